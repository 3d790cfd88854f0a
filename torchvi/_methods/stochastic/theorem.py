"""The constants that DASA and ASA step by: those that the caller gave, and estimates."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..._noise.draws import Draws, length
from ..._runtime.checks import unknown
from ..._runtime.constant import exact
from ..._sampled.diagnosis import diagnose
from ..._sampled.problem import Problem
from ..._sets import Polyhedron
from ...optim._constants import NAMES, Request, given_constants, smoothed_lipschitz
from ...optim._sampled_map import SETTINGS as ESTIMATES
from ...optim._sampled_map import NotStronglyMonotone
from ...optim._schedules import Theorem
from ..base import Budget
from ..settings import Settings
from .constants import diameter, measure, pool_size


def find_constants(
    problem: Problem, budget: Budget, settings: Settings, method: str
) -> tuple[Theorem, dict[str, Any], int]:
    """The theorem's constants, a report on them, and the draws that estimating took."""
    given = given_constants({name: getattr(settings, name) for name in NAMES})
    estimated = [name for name in NAMES if name not in given]
    relaxed = settings.relaxed is not False
    share = 0.5 if method == "asa" else None
    if not estimated:
        c = settings.c if share is None else share * given["eta"]
        theorem = Theorem.checked(**given, c=c, relaxed=relaxed)
        return theorem, _report(theorem, {}, estimated), 0
    if problem.by_values:
        raise ValueError(
            f"{method} cannot estimate {', '.join(estimated)} under gradient='values'; "
            "pass them, or use method='auto'"
        )

    batch = problem.oracle.caller.batch or 1
    affordable = ESTIMATES.pool_share * budget.spendable(problem) / batch
    draws = problem.draw(batch * int(min(pool_size(batch), max(1, affordable))), "pilot")
    smoothing = problem.sampler.smoothing if "lipschitz" in estimated else None
    found, bounds = measure(problem, draws, bounded=bool(smoothing) and settings.bounds is None)
    if "eta" in estimated and found.eta <= 0:
        raise NotStronglyMonotone(_why_no_eta(problem, draws, method, found.eta))
    measured = {}
    if smoothing is not None:
        blocks = problem.layout.players
        sizes = [block.size for block in blocks for _ in range(block.members)]
        radii = smoothing._radii({block.name: block.members for block in blocks})
        each = settings.bounds if bounds is None else bounds
        lipschitz, measured["bounds"] = smoothed_lipschitz(smoothing, each, sizes, radii)
        found = found._replace(lipschitz=lipschitz)
        estimated += ["bounds"] * (bounds is not None)
    if "nu" in estimated:
        measured["noise"] = found.noise
    request = Request(given, settings.c, share, relaxed, settings.r is not None)
    theorem = request.theorem(found, diameter(problem))
    return theorem, _report(theorem, measured, estimated), length(draws)


def _report(theorem: Theorem, measured: dict[str, float], estimated: list[str]) -> dict[str, Any]:
    proved = theorem.holds and theorem.nu >= measured.get("noise", 0)
    guarantee = "the error bound of Theorem 1" if proved else "almost sure convergence"
    return {**asdict(theorem), **measured, "estimated": estimated, "guarantee": guarantee}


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
