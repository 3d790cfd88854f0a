"""What a result must own up to, where a scenario's weight was too small to count as it should."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._model.risk import Worst, by_scenario
from .._noise.nested import leaves
from .._noise.scenarios import Scenarios
from .._noise.source import parts_of_noise
from .._sampled.problem import Problem
from .presenting import Axes, all_runs
from .result import Result


@dataclass(frozen=True)
class RareSettings:
    # Raising a probability may change a mean by so many roundings.
    roundings: float = 100.0
    # A row that is expected in fewer draws than these may well be missing from them.
    expected_draws: float = 10.0


SETTINGS = RareSettings()

_UNDRAWN = (
    "Worst() is over the drawn scenarios, which may lack rows of the Scenarios. It counts every "
    "row of positive weight only where they are summed; leave out samples=, or give fewer rows."
)
_RAISED = (
    "A weight under {least:.0e} was raised so that the steps can work with it, and its scenario's "
    "values are so large that this changes the answer. {remedy}"
)


def with_caveats(result: Result, problem: Problem, x: Tensor) -> Result:
    """`x` are this rank's whole points."""
    tree = problem.tree
    if tree is not None and tree.is_drawn and _may_lack_the_worst(problem):
        return replace(result, warnings=[*result.warnings, _UNDRAWN])
    if tree is None or tree.raised_by is None:
        return result
    shows = all_runs(problem, _raising_shows(problem, x, tree.raised_by)).tolist()
    before = leaves(result.run_status)
    pairs = zip(before, shows, strict=True)
    after = ["stalled" if is_off and was == "converged" else was for was, is_off in pairs]
    if after == before:
        return result
    result = replace(
        result, error=torch.inf, run_status=Axes(result.runs, result.cases).nested(after)
    )
    if result.status not in ("converged", "budget"):
        return result
    least = float(tree.probabilities.cpu()[tree.raised_by > 0].max())
    remedy = (
        "Rescale its values, or give it the weight 0."
        if problem.is_float64
        else "Pass dtype=torch.float64."
    )
    return replace(result, status="stalled", message=_RAISED.format(least=least, remedy=remedy))


def _may_lack_the_worst(problem: Problem) -> bool:
    formulation = problem.formulation
    risks = [*formulation.risks.values(), *(each.risk for each in formulation.constraints)]
    parts = parts_of_noise(problem.game.noise)
    weights = [part._probabilities() for part in parts if isinstance(part, Scenarios)]
    least = torch.tensor([each[each > 0].min() for each in weights], device="cpu").prod()
    is_rare = bool(least * problem.scenarios < SETTINGS.expected_draws)
    return bool(weights) and is_rare and any(isinstance(risk, Worst) for risk in risks)


def _raising_shows(problem: Problem, x: Tensor, raised_by: Tensor) -> Tensor:
    """By run, whether Σ raised_s·|v_s| exceeds the rounding of Σ p_s·|v_s|, for some mean of v.

    The latter is taken at the trial point too, as a cost may vanish at the solution.
    """
    assert problem.tree is not None
    caller = problem.oracle.caller
    added = raised_by.to(problem.tree.probabilities)
    true = problem.tree.probabilities - added

    def sums(point: dict[str, Tensor], data: tuple[Tensor, ...], weights: Tensor) -> Tensor:
        values = problem.formulation.averaged_values(point, caller.case(data))
        totals = [(by_scenario(weights, v) * v.abs()).sum(0).flatten() for v in values]
        return torch.cat([weights[:0], *totals])

    def of_run(flat: Tensor, *data: Tensor) -> Tensor:
        point = problem.layout.split(flat)
        usual = sums(point, data, true) + sums(problem.trial, data, true).nan_to_num(0.0, 0.0)
        is_off = sums(point, data, added) > SETTINGS.roundings * problem.eps * usual
        return is_off.any(0, keepdim=True).to(flat.dtype)

    return caller.on_draws(of_run, [x], ())[0, :, 0] > 0
