"""What a warning goes on to say, which depends on the method and on what the judge has seen."""

from .._evidence.certificate import Certificate
from .._evidence.jumps import Jumps
from .._methods.base import Claim, Method
from .._noise.draws import length
from .._sampled.problem import Problem
from .._sampled.remedies import judge_by_regret

# So many players are warned of.
_NAMED = 4
_NONE_FOUND = "No better response was found by the costs' values, but that search can miss one."
_SAMPLED_ACTIONS = "If it samples actions, write it as in 'Sampled actions' of docs/training.md."


def of_jumps(method: Method, found: Certificate | None, jumps: Jumps) -> list[str]:
    if method.judge.traits.trained and method.problem.tree:
        sequel = "Write a continuous cost, such as a share between 0 and 1 for a switch."
    elif jumps.are_moving or method.judge.traits.trained:
        sequel = by_values(method)
    elif _has_withstood_search(found):
        sequel = _NONE_FOUND
    elif method.steering.is_auto:
        sequel = "Only the search for best responses does, by the costs' values."
    else:
        sequel = 'Use method="auto", which compares the costs on both sides.'
    if method.problem.game.batched and method.problem.noisy:
        sequel = f"{_SAMPLED_ACTIONS} For any other jump: {sequel}"
    # Where a bound on the error is at stake, no surrogate is taken on trust.
    trusted = jumps.surrogates if method.judge.traits.unjudged else ()
    players = [name for name in jumps.players if name not in trusted]
    return [
        f"The cost of player {name!r} jumps as its decision changes, and autograd does not see a "
        f"jump. {sequel}"
        for name in players[:_NAMED]
    ]


def of_hollow_sets(problem: Problem) -> list[str]:
    labels = [
        "The joint set" if name is None else f"The domain of player {name!r}"
        for name in problem.hollow_sets[:_NAMED]
    ]
    return [
        f"{label} is not convex: a point between two of its points is outside. The methods need "
        "convex sets, and may not reach or confirm an answer. Write it as constraints=, which "
        "need not be convex."
        for label in labels
    ]


def by_values(method: Method) -> str:
    """DASA and ASA cannot estimate their constants from values."""
    auto = ' and method="auto"' * bool(method.constants.get("estimated"))
    return f'Solve with gradient="values"{auto}, which does.'


def after_curvature(problem: Problem, found: Certificate) -> str:
    if found.flaw.any():
        return ""
    return f" {_NONE_FOUND}" if _has_withstood_search(found) else judge_by_regret(problem)


def _has_withstood_search(found: Certificate | None) -> bool:
    return found is not None and found.searched is not None and bool(found.passed.all())


def for_rare_events(method: Method, claim: Claim) -> str:
    """More samples show a rare event only if they are among those that are looked at."""
    sample = claim.solved_on
    has_room = sample is not None and method.drawn == length(sample.draws) and not claim.stuck.any()
    return method.summing() + " Or raise samples=." * bool(has_room or method.problem.tree)
