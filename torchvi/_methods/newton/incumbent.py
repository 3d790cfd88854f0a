"""What the strategy remembers across phases: the best point, and what would explain a failure."""

import torch
from torch import Tensor

from ..._linear.system import System
from ..._runtime.vectors import inf_norm, repeated
from ..._sampled.diagnosis import unbounded
from ..._sampled.problem import Problem
from .. import formats
from ..formats import Stateful
from .phases import Trial
from .settings import STRATEGY


def has_run_away(problem: Problem, x: Tensor) -> Tensor:
    """The runs whose decisions have outgrown the start."""
    return _outgrown(problem, x[:, : problem.layout.decisions])


def _outgrown(problem: Problem, values: Tensor) -> Tensor:
    start = inf_norm(problem.start[:, : problem.layout.decisions]).clamp(min=1)
    return inf_norm(values) > STRATEGY.runaway * start


def _is_on_a_ray(system: System, z: Tensor) -> Tensor:
    """Whether a far point keeps to the constraints, and the costs alone push it further out.

    Far from a solution, a monotone map pushes back: F(x)·x > 0.
    """
    unknowns = system.unknowns
    z = z.masked_fill(unknowns.of_constraints, 0.0)
    value, matrix = system.linearize(z)
    pushes = value * z * unknowns.is_decision
    is_outward = pushes.sum(-1, keepdim=True) < -STRATEGY.ray * pushes.abs().sum(-1, keepdim=True)
    violations = system.unbalanced(z, value).abs() * unknowns.of_constraints
    allowed = STRATEGY.ray * matrix.magnitudes(unknowns.members.inf_norm(z))
    return is_outward & ~(violations > allowed).any(-1, keepdim=True)


class Incumbent(Stateful):
    """Each run's best point so far: by the error where there is one, and else by the residual.

    `unknowns` go with it. They are those of the first system (False) or of the spare one (True).
    """

    RECORD = formats.INCUMBENT

    def __init__(self, x: Tensor, unknowns: dict[bool, Tensor]) -> None:
        self.x = x
        self.unknowns = unknowns
        self.error = self._residual = torch.full_like(x[:, :1], torch.inf)
        self.solved = self.by_spare = torch.zeros_like(self.error, dtype=torch.bool)

    def offer(
        self, system: System, spare: bool, z: Tensor, error: Tensor, runs: Tensor, passed: Tensor
    ) -> None:
        x = system.mcp.defined_point(z)
        residual = inf_norm(z - system.clamp(z - system.value(z))).to(error)
        is_nearer = (
            self.error.isinf() & (residual < self._residual) & ~has_run_away(system.problem, x)
        )
        is_better = runs & (passed | (error < self.error) | is_nearer) & inf_norm(x).isfinite()
        self.x = torch.where(is_better, x, self.x)
        self.error = torch.where(is_better, error, self.error)
        self._residual = torch.where(is_better, residual, self._residual)
        self.by_spare = torch.where(is_better, spare, self.by_spare)
        self.solved = self.solved | passed
        self.unknowns = {
            **self.unknowns,
            spare: torch.where(is_better, z, self.unknowns.get(spare, z)),
        }

    def move_to(self, x: Tensor) -> None:
        self.x = x


class Trouble(Stateful):
    """Signs that a run has no solution. They count only once all its phases have failed."""

    RECORD = formats.TROUBLE

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._grown = repeated(0.0, problem.start)
        self._broken = torch.zeros_like(problem.start[:, :1], dtype=torch.bool)
        self._failure = ""
        self.is_infeasible = False  # for all the runs

    def note(self, system: System, trial: Trial, runs: Tensor) -> None:
        x = trial.z[:, : self._grown.shape[-1]].to(self._grown)
        is_far = runs & has_run_away(self._problem, x) & (inf_norm(x) > inf_norm(self._grown))
        if is_far.any():
            self._grown = torch.where(is_far & _is_on_a_ray(system, trial.z), x, self._grown)
        if trial.broken is None:
            return
        # Steps that blow up show a fault of the method, and none of the game.
        broken = runs & trial.broken & ~(_outgrown(self._problem, x) & inf_norm(x).isfinite())
        if broken.any():
            self.note_failure(broken, trial.failure)

    def note_failure(self, runs: Tensor, failure: str) -> None:
        self._broken = self._broken | runs
        self._failure = failure

    def note_contradiction(self, failure: str) -> None:
        self.is_infeasible = True
        self._failure = failure

    def explanation(self, hopeless: Tensor) -> tuple[Tensor, str]:
        """The runs among these that seem to have no solution, and why."""
        if self.is_infeasible:
            return torch.ones_like(hopeless), self._failure
        broken = hopeless & self._broken
        gone = hopeless & has_run_away(self._problem, self._grown)
        if not gone.any():
            return broken, self._failure if broken.any() else ""
        run = int(gone.int().argmax())
        return gone | broken, unbounded(self._problem, run, self._grown[run])
