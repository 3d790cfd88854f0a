"""The constants that DASA and ASA step by: those that the caller gave, and estimates."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..._noise.draws import Draws, length
from ..._runtime.checks import number, unknown
from ..._runtime.constant import exact
from ..._sampled.diagnosis import diagnose
from ..._sampled.problem import Problem
from ..._sets import Polyhedron
from ...optim._schedules import Theorem
from ..base import Budget
from ..settings import Settings
from .constants import SETTINGS as ESTIMATES
from .constants import estimate


class NotStronglyMonotone(ValueError):
    pass


def find_constants(
    problem: Problem, budget: Budget, settings: Settings, method: str
) -> tuple[Theorem, dict[str, Any], int]:
    """The theorem's constants, a report on them, and the draws that estimating took."""
    names = ("eta", "lipschitz", "nu", "diameter")
    known = {name: number(name, v) for name in names if (v := getattr(settings, name)) is not None}
    estimated = [name for name in names if name not in known]
    report = {}
    drawn = 0
    found = None
    if estimated and problem.by_values:
        raise ValueError(
            f"{method} cannot estimate {', '.join(estimated)} under gradient='values'; "
            "pass them, or use method='auto'"
        )
    if estimated:
        affordable = min(ESTIMATES.pilot_samples, max(1, budget.spendable(problem) / 10))
        draws = problem.draw(problem.oracle.caller.batch or int(affordable), "pilot")
        found = estimate(problem, draws)
        drawn = length(draws)
        if "eta" in estimated and not found.eta > 1e-7 * found.lipschitz:
            raise NotStronglyMonotone(_why_no_eta(problem, draws, method, found.eta))
        lipschitz = found.lipschitz
        smoothing = problem.sampler.smoothing
        if smoothing is not None and "lipschitz" in estimated:
            blocks = problem.layout.players
            sizes = exact([block.size for block in blocks for _ in range(block.members)])
            bounds = found.bounds if settings.bounds is None else exact(settings.bounds, "bounds")
            if bounds.numel() not in (1, len(sizes)):
                raise ValueError(
                    f"bounds needs one number, or one for each of {len(sizes)} players"
                )
            radii = smoothing._radii({block.name: block.members for block in blocks})
            lipschitz = smoothing._lipschitz(bounds.expand(len(sizes)), sizes, radii)
            report["bounds"] = float(bounds.expand(len(sizes)).norm())
            estimated += ["bounds"] * (settings.bounds is None)
        known.setdefault("eta", min(found.eta, known.get("lipschitz", math.inf)))
        known.setdefault("lipschitz", max(lipschitz, known["eta"]))
        known.setdefault("diameter", found.diameter)
    c = known["eta"] / 2 if method == "asa" else settings.c
    if found is not None and "nu" in estimated:
        trial = Theorem.checked(**known, nu=1e50 * known["diameter"], c=c, relaxed=True)
        report["noise"] = found.noise
        if settings.relaxed is False:
            known["nu"] = max(found.noise, trial.least_nu)
        else:
            # The theorem's ν gives steps too small to arrive. Take the one that starts them as
            # large as is safe.
            safe = found.safe_step if found.safe_step > 0 else trial.eta / trial.lipschitz**2
            first = min(safe / (1 + trial.beta), 0.5 / trial.c)
            known["nu"] = trial.diameter / (1 + trial.beta) * math.sqrt(trial.c / first)
    theorem = Theorem.checked(**known, c=c, relaxed=settings.relaxed is not False)
    proved = theorem.holds and theorem.nu >= report.get("noise", 0)
    guarantee = "the error bound of Theorem 1" if proved else "almost sure convergence"
    return (
        theorem,
        {**asdict(theorem), **report, "estimated": estimated, "guarantee": guarantee},
        drawn,
    )


def _why_no_eta(problem: Problem, draws: Draws, method: str, eta: float) -> str:
    value = problem.oracle(problem.start, draws)
    broken = ~problem.space.inf_norm(value).isfinite()
    if problem.team.any(broken):
        why = diagnose(problem, 1, broken, problem.start, value, draws) if broken.any() else ""
        return f"{method} cannot estimate eta. {next(filter(None, problem.team.collect(why)))}"
    enough = f" of more than {problem.game.regularization - eta:.2g}" * (eta < -1e-6)
    return (
        f"{method} needs a strongly monotone map, but the estimate of eta is {eta:.2g}; use "
        f"method='auto', give the game a regularization={enough}, or pass eta= if you know it"
    )


def ratios(problem: Problem, theorem: Theorem, r: Any) -> Tensor | None:
    """Each coordinate's r, from one number or from a dict by player."""
    if r is None:
        return None
    layout = problem.layout
    players = problem.game.players
    by_name = r if isinstance(r, Mapping) else dict.fromkeys(players, r)
    for name in by_name.keys() - players.keys():
        raise ValueError(f"in r, {unknown('player', name, players)}")
    parts = []
    for block in layout.blocks:
        given = exact(by_name.get(block.name, 1.0), "r").reshape(-1)
        if len(given) not in (1, block.members):
            raise ValueError(f"r needs one number for {block.name!r}, or one for each member")
        for extreme in (given.min(), given.max()):
            theorem.ratio(extreme)
        parts.append(given.expand(block.members).repeat_interleave(block.size))
    joined = torch.cat(parts)
    joint = problem.space.joint
    if joint is not None and not isinstance(joint, Polyhedron) and len(joined.unique()) > 1:
        raise ValueError("unequal r would bias the solution on a joint set other than a Polyhedron")
    return problem.space.local(problem.placed(joined))[None]
