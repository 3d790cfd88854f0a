"""How many points and draws a search may use. A game whose costs are dear gets fewer."""

from dataclasses import dataclass

from .._noise.draws import Draws, length, take
from .deviations import Deviations


@dataclass(frozen=True)
class BudgetSettings:
    # A scan may compute so many numbers, and a round of hops or of descent so many, but each has
    # between so many points.
    numbers: int = 2**26
    numbers_in_round: int = 2**24
    points: tuple[int, int] = (64, 4096)
    # Keeping a point to its constraints takes about so many evaluations of them.
    restoring: int = 8
    # Batched costs take a call for each point, and get at most so many.
    points_if_batched: int = 512
    # Under noise, the search is made on so many draws.
    draws: int = 128


SETTINGS = BudgetSettings()


def points_for(deviations: Deviations, copies: int = 0, numbers: int = SETTINGS.numbers) -> int:
    """For a scan, if one check of a point takes so many evaluations of the constraints."""
    fewest, most = SETTINGS.points
    if deviations.problem.game.batched:
        most = SETTINGS.points_if_batched
    work = deviations.work * (1 + SETTINGS.restoring * copies)
    return min(max(numbers // work, fewest), most)


def points_in_round(deviations: Deviations, copies: int) -> int:
    return points_for(deviations, copies, SETTINGS.numbers_in_round) // 2


def guiding_draws(draws: Draws) -> Draws:
    return take(draws, 0, min(SETTINGS.draws, max(length(draws) // 2, 1)))
