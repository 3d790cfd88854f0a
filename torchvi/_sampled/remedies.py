"""What a caller can change about a solve, so that no message names an option it would refuse."""

from typing import NamedTuple

from torch import Tensor

from .._model.game import Game
from .._noise.scenarios import Scenarios
from .._noise.source import parts_of_noise
from .problem import Problem

# A point of up to so many decisions is written out.
_WRITTEN = 6


class Steering(NamedTuple):
    """What the caller has chosen about the steps."""

    is_auto: bool = True
    stepsize: str = ""  # its name in a sentence, if the caller sets it


AUTO = Steering()


def obstacles_to_summing(game: Game, *, is_auto: bool, smoothed: bool, by_values: bool) -> str:
    """What must change before scenarios can be summed, as a list in words, or ""."""
    changes = {
        'use method="auto"': not is_auto,
        "leave out smoothing=": smoothed,
        'leave out gradient="values"': by_values,
        "leave out batched=True": game.batched and game._losses is None,
        "write the cost of one sample for each Player": game._losses is not None,
        "write joint= as constraints=": game.joint is not None,
    }
    return " and ".join(change for change, is_needed in changes.items() if is_needed)


def how_to_sum(problem: Problem, steering: Steering, *, has_samples: bool) -> str:
    """A sentence, for a problem whose noise is sampled."""
    changes = obstacles_to_summing(
        problem.game,
        is_auto=steering.is_auto,
        smoothed=problem.sampler.smoothing is not None and not problem.chooses_radius,
        by_values=problem.by_values,
    )
    # Over drawn scenarios the budget does not show whether their number was given.
    if has_samples or problem.tree:
        changes += " and " * bool(changes) + "leave out samples="
    if not all(isinstance(part, Scenarios) for part in parts_of_noise(problem.game.noise)):
        words = "Give the outcomes and their probabilities as Scenarios, which are summed exactly"
        return f"{words} if you {changes}." if changes else f"{words}."
    if changes:
        return f"To have the Scenarios summed exactly, {changes}."
    return "Merge the common rows of the Scenarios, which are summed exactly if they are few."


def judge_by_regret(problem: Problem) -> str:
    """A sentence with a space before it, unless the game is a map and has no regret."""
    call = 'regret(..., gradient="values")' if problem.by_values else "regret()"
    return f" Judge the point with {call}." * problem.game._has_costs


def written(problem: Problem, point: Tensor) -> str:
    """A whole point as `start=` takes it, or "" if that would be long."""
    players = problem.game.players
    if problem.layout.decisions > _WRITTEN or any(p._has_parts for p in players.values()):
        return ""
    parts = problem.layout.split(point)
    return repr({name: _rounded(parts[name].tolist()) for name in players})


def _rounded(values: object) -> object:
    if isinstance(values, list):
        return [_rounded(each) for each in values]
    return float(f"{values:.4g}")
