"""The message of a run that has not converged: what happened, and what to do."""

import torch
from torch import Tensor

from .._methods.base import Claim, Flaw, Method
from .._methods.newton.settings import STRATEGY
from .._noise.draws import length, take
from .history import History
from .presenting import Axes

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
_NO_EQUILIBRIUM = (
    "The point is stationary but is no equilibrium: a player gains by a move. "
    "Check it with regret(), and try another start=."
)
INTERRUPTED = "Interrupted. A run with a logdir goes on with resume=True, or --resume."
_GROUPS = 8
# A gradient within this many standard errors of zero cannot be told from it.
_QUIET = 3.0


def why_stalled(method: Method, claim: Claim, flaw: int, error: float) -> str:
    if flaw:
        return _FLAWS.get(Flaw(flaw), _NO_EQUILIBRIUM)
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


def rest_and_map(method: Method, claim: Claim) -> tuple[str, Tensor]:
    """How each player's gradient compares with its sampling noise, and the map itself."""
    problem = method.problem
    x = claim.x
    count = length(claim.fresh)
    groups = min(_GROUPS, count // (problem.oracle.caller.batch or 1))
    if groups < 2:
        return "", problem.oracle(x, claim.fresh)
    space = problem.space
    each = count // groups
    parts = (take(claim.fresh, k * each, (k + 1) * each) for k in range(groups))
    means = torch.stack([problem.oracle(x, part) for part in parts])
    value = means.mean(0)
    # A short step shows what the bounds let through, whatever the units of the costs.
    step = (
        1e-3
        * space.members.inf_norm(x).clamp(min=1e-3)
        / space.members.inf_norm(value).clamp(min=1e-30)
    )
    signal = space.gather((x - space.project(x - step * value)) / step).square()
    noise = space.gather(means.var(0) / groups)
    ratios = {
        block.name: float((signal[:, block.span].sum() / noise[:, block.span].sum()).nan_to_num())
        for block in problem.layout.players
    }
    name = max(ratios, key=ratios.__getitem__)
    if (ratio := ratios[name] ** 0.5) <= _QUIET:
        return f"On {count:,} fresh samples no player's gradient stands out from noise. ", value
    size = f"{ratio:.2g} times its" if ratio < 100 else "far above any"
    return f"Player {name!r} is farthest from rest, with a gradient {size} sampling noise. ", value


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
