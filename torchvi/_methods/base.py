"""What the loop needs from a method."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._problem.draws import Draws
from .._problem.metric import Metric
from .._problem.problem import Problem
from .._runtime.checks import count, number


@dataclass(frozen=True)
class Budget:
    """The caller's limits; None leaves one to the method."""

    steps: int | None = None
    samples: int | None = None
    batch: int | None = None
    tol: float | None = None

    @classmethod
    def checked(cls, steps: Any, samples: Any, batch: Any, tol: Any) -> "Budget":
        given = {"steps": steps, "samples": samples, "batch": batch}
        steps, samples, batch = (None if v is None else count(name, v) for name, v in given.items())
        return cls(steps, samples, batch, None if tol is None else number("tol", tol, zero=True))

    def tolerance(self, problem: Problem) -> float:
        if self.tol is not None:
            return self.tol
        return 1e-3 if problem.noisy else 1e-9 if problem.eps < 1e-10 else 1e-4

    def fresh(self, problem: Problem) -> int:
        """How many draws each rank keeps back to judge the answer."""
        if not problem.noisy:
            return 0
        runs = problem.space.most_runs
        room = 2**22 // (runs * max(problem.sample_size, 1))
        wanted = max(8, min(4096, max(64, 2**13 // runs), room))
        if self.samples is None:
            return wanted
        return max(1, min(wanted, self.samples // 40 // problem.team.ways("samples")))

    def spendable(self, problem: Problem) -> float:
        """The draws that each rank may solve with."""
        if self.samples is None or not problem.noisy:
            return math.inf
        ways = problem.team.ways("samples")
        left = (self.samples - checking_draws(problem)) // ways - self.fresh(problem)
        if left < (self.batch or 1):
            raise ValueError(
                f"samples={self.samples} is too few for one step of batch {self.batch or 1}, "
                "since checking the game and the answer take a draw each"
            )
        return left


def checking_draws(problem: Problem) -> int:
    return int(problem.game.noise is not None)


@dataclass
class Conclusion:
    """The masks and `error` are (runs, 1)."""

    x: Tensor
    value: Tensor  # the map at x, on `fresh`
    fresh: Draws
    metric: Metric
    error: Tensor
    stderr: Tensor
    converged: Tensor
    stalled: Tensor
    tolerance: float
    groups: int = 0  # of samples, behind stderr
    kinked: bool = False
    why_stalled: str = ""
    counted: bool = False  # whether the method's `drawn` includes `fresh`
    support: Draws = ()  # more samples than `fresh`, if the method has kept them


class Stateful:
    """`SAVED` names the attributes that a checkpoint holds; they are part of its format."""

    SAVED: ClassVar[tuple[str, ...]] = ()

    def state_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.SAVED}
        return {k: v.state_dict() if isinstance(v, Stateful) else v for k, v in values.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.SAVED:
            current = getattr(self, name)
            if isinstance(current, Stateful):
                current.load_state_dict(state[name])
            else:
                setattr(self, name, state[name])


class Method(Stateful):
    SAVED: ClassVar[tuple[str, ...]] = (
        "steps",
        "drawn",
        "finished",
        "failed",
        "failure",
        "constants",
    )
    # Whether the result is the same however the steps are cut into calls of `advance`.
    divisible = False
    x: Tensor

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.tolerance = budget.tolerance(problem)
        self.steps = 0
        self.drawn = 0  # by this rank, for each run
        self.finished = False
        self.failed = torch.zeros(problem.runs, 1, dtype=torch.bool, device=problem.like.device)
        self.failure = ""
        self.constants: dict[str, Any] = {}

    def steps_left(self) -> int:
        raise NotImplementedError

    def planned_steps(self) -> int | None:
        """The length of the run, if it is known beforehand."""
        return None

    def advance(self, most: int) -> None:
        """Do a bounded piece of work, of at most `most` steps."""
        raise NotImplementedError

    def take_reading(self) -> Tensor:
        """The map near `x` as the method last saw it, at no further evaluation."""
        raise NotImplementedError

    def stepsizes(self) -> Tensor:
        raise NotImplementedError

    def recent_draws(self) -> Draws:
        """A few draws that were already made, to log costs with."""
        raise NotImplementedError

    def reopen(self) -> None:
        """Go on after a change of budget or tolerance."""
        self.finished = False

    def conclude(self) -> Conclusion:
        """Judge the present point. The state must not change, as a run can be extended."""
        raise NotImplementedError


def samples_used(method: Method) -> int:
    """The draws so far for each run, over all ranks."""
    return checking_draws(method.problem) + method.drawn * method.problem.team.ways("samples")
