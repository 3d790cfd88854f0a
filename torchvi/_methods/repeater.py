"""Decides whether to compile a step, and keeps what it compiled."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._model.game import Game
from .._model.recorder import Recorder
from .._runtime.control_flow import Loop, State, Step
from .._runtime.signals import fragile
from .._sampled.problem import Problem

Mode = bool | Literal["auto"]


@dataclass(frozen=True)
class CompileSettings:
    """A model of the costs, in seconds.

    A clock would make the choice, and so the last bits of the answer, differ between two runs with
    one seed.
    """

    # An eager step has so many operations beside the user's, and each has these costs.
    step_operations: int = 50
    per_operation: float = 7e-6
    per_element: float = 1e-8
    # The share of that time which a compiled loop saves.
    saved: float = 0.7
    compiling: float = 25.0
    compiling_per_operation: float = 0.1
    # Beyond this the eager path, which works in slices, needs much less memory.
    most_variables: int = 2**19
    # A loop over more numbers than this uses several threads.
    parallel_from: int = 200_000
    loops_per_game: int = 8


SETTINGS = CompileSettings()

_loops: WeakKeyDictionary[Game, dict[Any, tuple[Loop, list[Tensor]]]] = WeakKeyDictionary()


class Repeater:
    def __init__(self, problem: Problem, mode: Mode) -> None:
        self._problem = problem
        self._mode = mode
        self._ready: dict[Any, Loop] = {}
        self.used = False
        if problem.team.split in ("players", "samples"):
            self.refuse(f"split={problem.team.split!r} communicates within each step")
        if (
            problem.game.batched
            or problem.by_values
            or problem.sampler.loader
            or problem.cases is not None
        ):
            self.refuse("batched costs, a DataLoader, cases and gradient='values' are not compiled")

    def refuse(self, reason: str, *, tried: bool = False) -> None:
        if (self._mode is True or tried) and self._problem.team.rank == 0:
            warnings.warn(f"torchvi runs this solve eagerly: {reason}", stacklevel=2)
        self._mode = False

    def pays(self, evaluations: int, samples: int) -> bool:
        """Whether compiling is worth it for so many calls of the map on so many samples each."""
        if self._mode != "auto":
            return bool(self._mode)
        problem = self._problem
        if (
            problem.like.is_cpu
            and problem.layout.size * problem.space.most_runs > SETTINGS.most_variables
        ):
            return False
        operations = problem.recorder.operations
        elements = problem.elements * problem.space.most_runs * samples
        call = (
            SETTINGS.per_operation * (2 * operations + SETTINGS.step_operations)
            + SETTINGS.per_element * elements
        )
        return (
            evaluations * call * SETTINGS.saved
            > SETTINGS.compiling + SETTINGS.compiling_per_operation * operations
        )

    def compiled(
        self, step: Step, state: State, fixed: State, stream: State, first: int, count: int
    ) -> State | None:
        """Take `count` steps from row `first` of the stream. None means: go on eagerly."""
        shapes = tuple((t.shape, t.dtype, t.device) for t in (*state, *fixed, *stream))
        key = (step.__qualname__, shapes)
        try:
            if key not in self._ready:
                self._ready[key] = self._loop(key, step, state, fixed, stream, first)
            result = self._ready[key](state, fixed, stream, first, count)
        except Exception as error:
            cause = str(error).strip().partition("\n")[0][:200]
            self.refuse(f"compiling failed with {type(error).__name__}: {cause}", tried=True)
            return None
        self.used = True
        return result

    def _loop(
        self, key: Any, step: Step, state: State, fixed: State, stream: State, first: int
    ) -> Loop:
        problem = self._problem
        radius = self._problem.oracle.radius
        projections, captured = _projections(problem)
        # The trace tells when a number or a tensor that the costs capture has been replaced.
        key = (
            key,
            tuple(problem.recorder.trace),
            projections,
            problem.game.regularization,
            None if radius is None else radius.cpu().numpy().tobytes(),
            torch.get_num_threads(),
        )
        known = _loops.setdefault(problem.game, {})
        evaluations = problem.work.evaluations
        try:
            expected = step(state, fixed, tuple(leaf[first] for leaf in stream))
            if key not in known or not _agree(
                known[key][0](state, fixed, stream, first, 1), expected
            ):
                from .._runtime.compile.build import build_loop

                large = problem.elements * problem.runs > SETTINGS.parallel_from
                with fragile() if problem.team.size == 1 else nullcontext():
                    loop = build_loop(step, state, fixed, stream, problem.runs, parallel=large)
                if not _agree(loop(state, fixed, stream, first, 1), expected):
                    raise RuntimeError("a compiled step differs from the eager one")
                if len(known) >= SETTINGS.loops_per_game:
                    del known[next(iter(known))]
                known[key] = loop, problem.recorder.captured + captured
        finally:
            problem.work.reset(evaluations)
        return known[key][0]


def _projections(problem: Problem) -> tuple[tuple[object, ...], list[Tensor]]:
    """The trace of the user's own projections, which may capture numbers too."""
    recorder = Recorder()
    point = torch.cat([part.flatten() for part in problem.trial.values()])
    parts = [(b.domain, point[b.span].reshape(b.members, -1)) for b in problem.layout.players]
    for domain, rows in (*parts, (problem.game._joint, point[None])):
        if domain is not None and not domain._described:
            # The first call makes what the set keeps.
            domain._project(rows)
            recorder.know(rows)
            with recorder:
                domain._project(rows)
    return tuple(recorder.trace), recorder.captured


def _agree(found: State, expected: State) -> bool:
    """Compare the points, which come first, in the runs where both are finite."""
    finite = (found[0] + expected[0]).isfinite()
    gap, size = (
        torch.where(finite, t, 0.0).abs().max() for t in (found[0] - expected[0], expected[0])
    )
    return bool(gap <= torch.finfo(gap.dtype).eps ** 0.5 * size)


def repeat(step: Step, state: State, fixed: State, count: int) -> State:
    for _ in range(count):
        state = step(state, fixed, ())
    return state
