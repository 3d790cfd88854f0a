"""The message of a run that has not converged: what happened, and what to do."""

import torch
from torch import Tensor

from .._methods.base import Dynamics, Flaw, Method
from .._methods.newton.settings import STRATEGY
from .history import History
from .optimality import why_no_equilibrium
from .presenting import Axes
from .verdict import Conclusion

_FLAWS = {
    Flaw.TAIL: (
        "The map has faded to zero here, as a flat tail does, so the point is no equilibrium and "
        "the game may have none. Start nearer to where the costs change, or bound the domain."
    ),
    Flaw.JUMP: (
        "A cost has jumps that move with the noise. Its mean has a slope that autograd does not "
        'see, so the point need not be an equilibrium. Pass gradient="values", unless the game has '
        "recourse or risk."
    ),
}
_UNBOUNDED = 1e9
AT_REST = (
    "Best responses have come to rest at this point, and no player was found to gain. But its "
    "error cannot be bounded, as the KKT conditions do not hold: it lies on a kink that torchvi "
    "does not know, or on a jump that moves with another decision. Judge it with regret()."
)
INTERRUPTED = "Interrupted. A run with a logdir goes on with resume=True, or --resume."


def why_stalled(method: Method, end: Conclusion, run: int, error: float) -> str:
    claim = end.claim
    flaw = Flaw(int(end.flaw[run]))
    dynamics = Dynamics.UNKNOWN if claim.dynamics is None else Dynamics(int(claim.dynamics[run]))
    if flaw in _FLAWS:
        return _FLAWS[flaw]
    if flaw or (end.gains is not None and end.gains[run].any()):
        return why_no_equilibrium(method, claim, flaw, end.gains, run)
    if dynamics is Dynamics.AT_REST and error == torch.inf:
        return AT_REST
    if not claim.unknowns or method.problem.noisy or not error < STRATEGY.pinned:
        return claim.advice
    dtype = method.problem.like.dtype
    return (
        f"The residual is as small as {dtype} allows, but that leaves a relative error of up to "
        f"{error:.1e}. Loosen tol={' or use float64' * (dtype != torch.float64)}, or add "
        "regularization= if the game is badly conditioned."
    )


def why_unfinished(method: Method, history: History, *, late: bool, rest: str) -> str:
    """`rest` says how near to rest the players are, if the error is not known."""
    budget = method.budget
    reason = method.judge.traits.unjudged
    capped = method.problem.noisy and (method.finished or budget.samples is not None)
    more = "seconds=" if late else "samples=" if capped and budget.steps is None else "steps="
    spent = f"The {'time' if late else 'budget'} ran out"
    remedy = _circling(method, history) or f"Raise {more} for a closer answer."
    if reason:
        check = "Judge the point with regret() or metrics=."
        return f"{spent}. No bound on the error is known, as {reason}. {rest}{remedy} {check}"
    return f"{spent} before the relative error was shown to be under {method.tolerance:g}. {remedy}"


def _circling(method: Method, history: History) -> str:
    """A remedy for steps that have got nowhere, or ""."""
    residuals = history.series["residual"]
    if not method.divisible or method.steps < 100 or len(residuals) < 8:
        return ""
    first = max(residuals[:2])
    last = sorted(residuals[-3:])[1]
    if not last > 0.7 * first:
        return ""
    cause = "the players may be circling" + ", or noise may swamp it" * method.problem.noisy
    remedy = "method='auto' or a smaller stepsize" if method.stepsizes_are_fixed else "more steps"
    return (
        f"The residual has not fallen: it went from {first:.2g} to {last:.2g}, so {cause}. "
        f"Try {remedy}{', or a larger batch=' * method.problem.noisy}."
    )


def too_few_scenarios(count: int, error: float, tolerance: float) -> str:
    return (
        f"The game is solved for {count:,} drawn scenarios, which leave the first stage a relative "
        f"standard error of {error:.1e}, over the tolerance {tolerance:g}. Raise samples= or tol=."
    )


def runs_concerned(statuses: list[int], axes: Axes) -> str:
    """Which runs have the worst status, unless all do."""
    worst = max(statuses)
    if statuses.count(worst) == len(statuses):
        return ""
    kind = "cases" if axes.cases and not axes.runs else "runs"
    words = f" This concerns {statuses.count(worst)} of {len(statuses)} {kind}; see run_status."
    return words + (
        f" The first is case {statuses.index(worst) % axes.cases}." if axes.cases else ""
    )


def drawn(count: int) -> str:
    return f" It rests on {count:,} drawn scenarios, and the constraints hold in those alone."


def unbounded_duals(duals: dict[str, Tensor]) -> list[str]:
    return [
        f"Some duals of {name!r} are over {_UNBOUNDED:.0e}. A dual is divided by its scenario's "
        "risk-adjusted probability, and so has no bound where a scenario without weight binds."
        for name, dual in duals.items()
        if (dual.abs() > _UNBOUNDED).any()
    ]
