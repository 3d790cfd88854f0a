"""What the loop needs from a method."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._linear.systems import Systems
from .._noise.draws import Draws
from .._runtime.checks import count, number
from .._sampled.means import Sample
from .._sampled.problem import Problem
from .._sampled.remedies import AUTO, how_to_sum
from .._sampled.traits import Traits
from . import formats
from .formats import Stateful


@dataclass(frozen=True)
class BudgetSettings:
    """What a budget is, where the caller leaves it open."""

    # The steps of the methods that stop by themselves.
    most_steps: int = 50_000
    # The relative error: under noise, where a tenth of it takes a hundred times the samples...
    tolerance_under_noise: float = 1e-3
    # ...and without, where it is some way above rounding...
    tolerance: float = 1e-9
    tolerance_in_float32: float = 1e-4
    # ...and yields to this once no step can do better, as in a badly conditioned game.
    last_tolerance: float = 1e-6
    last_tolerance_in_float32: float = 1e-3
    # So many noisy runs with given stepsizes share one linear model when they are judged.
    many_runs: int = 16
    # The fresh draws that judge an answer: so many over all the runs, but between these for each...
    fresh: int = 2**13
    fresh_by_run: tuple[int, int] = (64, 4096)
    # ...or fewer, down to this, if they would hold more than so many numbers...
    least_fresh: int = 8
    fresh_numbers: int = 2**22
    # ...and no more than one in so many of the caller's samples.
    fresh_one_in: int = 40


BUDGET = BudgetSettings()


@dataclass(frozen=True)
class Budget:
    """The caller's limits; None leaves one to the method."""

    steps: int | None = None
    samples: int | None = None
    batch: int | None = None
    tol: float | None = None
    seconds: float | None = None

    @classmethod
    def checked(cls, steps: Any, samples: Any, batch: Any, tol: Any, seconds: Any) -> "Budget":
        given = {"steps": steps, "samples": samples, "batch": batch}
        steps, samples, batch = (None if v is None else count(name, v) for name, v in given.items())
        tol = None if tol is None else number("tol", tol, zero=True)
        seconds = None if seconds is None else number("seconds", seconds)
        return cls(steps, samples, batch, tol, seconds)

    def stored(self) -> dict[str, Any]:
        """The seconds are those of one call, so a checkpoint leaves them out."""
        return {name: value for name, value in asdict(self).items() if name != "seconds"}

    def tolerance(self, problem: Problem) -> float:
        if self.tol is not None:
            return self.tol
        if problem.noisy:
            return BUDGET.tolerance_under_noise
        return BUDGET.tolerance if problem.is_float64 else BUDGET.tolerance_in_float32

    def last_tolerance(self, problem: Problem) -> float:
        """The default yields where rounding puts it out of reach."""
        if self.tol is not None or problem.noisy:
            return self.tolerance(problem)
        return BUDGET.last_tolerance if problem.is_float64 else BUDGET.last_tolerance_in_float32

    def fresh(self, problem: Problem) -> int:
        """How many draws each rank keeps back to judge the answer."""
        if not problem.noisy:
            return 0
        runs = problem.space.most_runs
        room = BUDGET.fresh_numbers // (runs * max(problem.sample_size, 1))
        fewest, most = BUDGET.fresh_by_run
        wanted = min(max(BUDGET.fresh // runs, fewest), most)
        wanted = max(min(wanted, room), BUDGET.least_fresh)
        if self.samples is not None:
            wanted = min(
                wanted, self.samples // BUDGET.fresh_one_in // problem.team.ways("samples")
            )
        whole = problem.oracle.caller.batch or 1
        return max(1, wanted // whole) * whole

    def spendable(self, problem: Problem) -> float:
        """The draws that each rank may solve with."""
        if self.samples is None or not problem.noisy:
            return math.inf
        ways = problem.team.ways("samples")
        left = (self.samples - checking_draws(problem)) // ways - self.fresh(problem)
        if left < (batch := self.batch or problem.oracle.caller.batch or 1):
            raise ValueError(
                f"samples={self.samples} is too few for one step of batch {batch}, since checking "
                f"the game and the answer take a {'batch' if problem.game.batched else 'draw'} each"
            )
        return left


def checking_draws(problem: Problem) -> int:
    return len(problem.examples[0]) if problem.examples else 0


class Dynamics(IntEnum):
    """Where best responses have led, in a run that found no equilibrium."""

    UNKNOWN = 0
    RESTLESS = 1  # they neither end nor repeat
    CYCLING = 2
    AT_REST = 3  # nobody gains, but the KKT conditions do not hold


@dataclass
class Claim:
    """A point that a method has reached, and what may help to judge it. Masks are (runs, 1)."""

    x: Tensor
    # Where more steps would not help. There the default tolerance yields to the last one.
    stuck: Tensor
    advice: str = ""  # what has happened to those
    # The MCP's unknowns, in the first system (False) or in the spare one (True).
    unknowns: Mapping[bool, Tensor] = field(default_factory=dict)
    asked: Tensor | None = None  # the runs to judge, if not all
    # Under noise: the draws whose mean `x` solves, if there are such, and others that it never saw.
    solved_on: Sample | None = None
    fresh: Draws = ()
    counted: bool = False  # whether the method's `drawn` includes `fresh`
    ready: bool = True  # whether the method has finished with the samples that it has
    reach: Tensor | None = None  # the largest size that each player has had
    # The steps so far, if judging must not take much longer than they did.
    steps_so_far: int | None = None
    dynamics: Tensor | None = None  # if the method goes on from better responses
    # If it began at a start that was given: the runs that have left the equilibrium there.
    has_left: Tensor | None = None


class Guess(IntEnum):
    """What is known of a method's start."""

    NONE = 0  # it is the game's own
    GIVEN = 1
    SOLUTION = 2  # of a game that is much the same


class Start(NamedTuple):
    """What goes with a problem's start. `z` are unknowns of the spare system, or of the first."""

    guess: Guess = Guess.NONE
    z: Tensor | None = None
    spare: bool = False
    is_lost: bool = False  # whether Newton's path from it is known to lead nowhere


class Flaw(IntEnum):
    """Why a stationary point is no solution."""

    NONE = 0
    TAIL = 1  # the map has faded to zero in the arithmetic alone
    GAIN = 2  # a player gains by a move
    SADDLE = 3  # its cost curves downwards
    JUMP = 4  # its cost has jumps that move with the noise, whose mean slope the map lacks


class Judgement(Protocol):
    """Each is (runs, 1), but for `escape`, which is a whole point."""

    error: Tensor
    passed: Tensor
    flaw: Tensor
    escape: Tensor  # where a flaw points to


class Judge(Protocol):
    """No method judges its own answer. It asks this, which the loop's caller hands it."""

    systems: Systems
    traits: Traits

    def __call__(self, claim: Claim) -> Judgement: ...

    def certify_exact(self, claim: Claim) -> Judgement:
        """For an exact game and a point with all the players, without meeting the other ranks."""

    def is_futile(self, x: Tensor, draws: Draws) -> bool:
        """Whether no point near the whole point `x` could pass, whatever the method does."""

    def contradiction(self, run: int = 0) -> str:
        """Why the constraints cannot be met, or ""."""


class Method(Stateful):
    RECORD = formats.METHOD
    # Whether the result is the same however the steps are cut into calls of `advance`.
    divisible = False
    # Whether its stepsizes are independent of its budget and of the size of the decisions.
    stepsizes_are_fixed = True
    # Whether it passes through far points by design, so that such a one shows no divergence.
    may_overshoot = False
    steering = AUTO
    x: Tensor

    def __init__(self, problem: Problem, budget: Budget, judge: Judge) -> None:
        self.problem = problem
        self.budget = budget
        self.judge = judge
        self.tolerance = budget.tolerance(problem)
        self.steps = 0
        self.drawn = 0  # by this rank, for each run
        self.finished = False
        self.failed = torch.zeros(problem.runs, 1, dtype=torch.bool, device=problem.like.device)
        self.failure = ""
        self.constants: dict[str, Any] = {}
        # The share of this call's seconds that has gone. The loop sets it.
        self.time_used = 0.0

    def begin_with(self, start: Start) -> None:
        """Before the first step."""

    def steps_left(self) -> int:
        raise NotImplementedError

    def planned_steps(self) -> int | None:
        """The length of the run, if it is known beforehand."""
        return None

    def advance(self, most: int) -> None:
        """Do a bounded piece of work, of at most `most` steps."""
        raise NotImplementedError

    def settle(self) -> None:
        """Make the checks that `advance` has put off. `steps` may fall back to a failed one."""

    def finish(self) -> None:
        """A last move, once the steps or the seconds have run out."""

    def take_reading(self) -> Tensor:
        """The map at or near `x`, without a new draw."""
        raise NotImplementedError

    def stepsizes(self) -> Tensor:
        raise NotImplementedError

    def recent_draws(self) -> Draws:
        """A few draws that were already made, to log costs with."""
        raise NotImplementedError

    def counters(self) -> dict[str, float]:
        """Anything else worth logging, by its tag."""
        return {}

    def warnings(self, violations: Mapping[str, Tensor]) -> list[str]:
        """Of those `violations` at its last point that the method knows to be large."""
        return []

    def summing(self) -> str:
        """How to have the noise summed in place of sampled, as a sentence."""
        has_samples = self.budget.samples is not None
        return how_to_sum(self.problem, self.steering, has_samples=has_samples)

    def move_to(self, x: Tensor) -> None:
        """Go on from a whole point, for want of the rest of the state."""
        raise NotImplementedError

    def reopen(self) -> None:
        """Go on after a change of budget or tolerance."""
        self.finished = False

    def claim(self) -> Claim:
        """The present point, to be judged. The state must not change, as a run can be extended."""
        raise NotImplementedError

    def glimpse(self) -> Claim:
        """As `claim`, but with no new draw, and without evaluating the game."""
        return self.claim()


def samples_used(method: Method) -> int:
    """The draws so far for each run, over all ranks."""
    return checking_draws(method.problem) + method.drawn * method.problem.team.ways("samples")
