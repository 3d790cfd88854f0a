"""`Solver`: a game that is prepared once, and solved for many data."""

from os import PathLike
from typing import Any

from .._leaders.solver import LeaderSolver
from .._methods import choose
from .._model.game import Game
from .._nash.options import Options, Point
from .._nash.preparing import checked_cases
from .._nash.running import delivered
from .._nash.solver import NashSolver
from .._solve.result import Result


class Solver:
    """Solves one game again and again, each time from its last solution and with new data.

    The options are those of `solve`, and hold for every call. A `start` serves the first call;
    `data` and `cases` serve until a call gives others. One thread at a time may use a solver.

    >>> from torchvi import Game, Player
    >>> solver = Solver(Game({"a": Player(lambda x, goal: (x["a"] - goal) ** 2)}))
    >>> [round(solver.solve(goal).x["a"].item(), 3) for goal in (3.0, 3.5)]
    [3.0, 3.5]
    """

    # Without it, the work that only a further call would gain from is left out.
    _is_used_again = True

    def __init__(self, game: Game, method: choose.Choice = "auto", **options: Any) -> None:
        self._first_start = options.pop("start", None)
        self._data = options.pop("data", None)
        self._cases = checked_cases(options.pop("cases", None))
        checked = Options.checked(game, method, options)
        self._solver: LeaderSolver | NashSolver
        if game.leaders:
            self._solver = LeaderSolver(game, checked)
        else:
            self._solver = NashSolver(game, checked, is_used_again=self._is_used_again)

    def solve(
        self,
        data: Any = None,
        *,
        start: Point | None = None,
        cases: Any = None,
        search: bool = False,
    ) -> Result:
        """Find an equilibrium near the last one.

        data: a tensor, an array, a number or a dict of them, which the costs get as `xi`. With
            noise or cases too, all are dicts, and are merged. It adds no axis to the result.
        start: decisions that replace those of the last solution, whose duals stay. A `Result`
            replaces its duals too.
        cases: as in `solve`.
        search: seek better responses far away, even if an earlier answer has withstood that.
        """
        if not isinstance(search, bool):
            raise TypeError(f"search must be True or False, got {search!r}")
        start = self._first_start if start is None else start
        start = Result.load(start) if isinstance(start, str | PathLike) else start
        data = self._data if data is None else data
        cases = self._cases if cases is None else checked_cases(cases)
        if isinstance(self._solver, LeaderSolver):
            result, signal = self._solver.solve(data, start, cases)
        else:
            result, _, signal = self._solver.solve(data, start, cases, search)
        self._first_start = None
        self._data = data
        self._cases = cases
        return delivered(result, signal)


class OneCall(Solver):
    _is_used_again = False
