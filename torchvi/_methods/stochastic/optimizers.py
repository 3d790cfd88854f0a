"""The torch optimizers of a solve: which players and runs each one steps, and in what shapes."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._mcp.layout import Block
from ..._model.modules import sizes
from ..._noise.draws import Draws
from ..._sampled.problem import Problem
from ...optim._base import ProjectedOptimizer
from . import one_optimizer
from .stepper import Factory, Group, Place, Stepper


class Optimizers:
    """`factories` and `rates` are by block. Players of one factory share its optimizer.

    Each run has optimizers of its own, since a norm or a clip would tie the runs together.
    """

    def __init__(
        self, problem: Problem, factories: Mapping[str, Factory], rates: Mapping[str, float]
    ) -> None:
        if problem.team.split == "players":
            raise ValueError("split='players' needs a named method; an optimizer cannot be divided")
        self._problem = problem
        self._factories = factories
        self._rates = rates
        # The point that the optimizers change in place.
        self.x = problem.start.clone(memory_format=torch.contiguous_format)
        self._stacks = self._runs_and_steppers()

    def _runs_and_steppers(self) -> list[tuple[slice, list[Stepper]]]:
        problem = self._problem
        if problem.runs > 1 and not problem.game.batched:
            # Under vmap many runs cost little more than one.
            every = slice(0, problem.runs)
            steppers = self._steppers(every)
            if all(stepper.is_elementwise for stepper in steppers):
                return [(every, steppers)]
        each = (slice(run, run + 1) for run in range(problem.runs))
        return [(runs, self._steppers(runs)) for runs in each]

    def _steppers(self, runs: slice) -> list[Stepper]:
        by_factory: dict[int, list[Block]] = {}
        for block in self._problem.layout.blocks:
            player = self._problem.game.players.get(block.name)
            is_fixed = self._has_shapes(block) and player is not None and player._is_frozen
            if block.name in self._factories and not is_fixed:
                by_factory.setdefault(id(self._factories[block.name]), []).append(block)
        return [self._stepper(blocks, self.x[runs]) for blocks in by_factory.values()]

    def _stepper(self, blocks: list[Block], x: Tensor) -> Stepper:
        factory = self._factories[blocks[0].name]
        groups = [Group(self._places(b, len(x)), self._rates.get(b.name)) for b in blocks]
        try:
            stepper = Stepper(factory, groups, x)
        except ValueError:
            if not any(map(self._has_shapes, blocks)):
                raise
            # Some optimizers, such as Muon, take nothing but matrices.
            stepper = Stepper(factory, list(map(_as_matrices, groups)), x)
        if isinstance(stepper.optimizer, ProjectedOptimizer):
            return Stepper(factory, self._projected_groups(blocks, len(x)), x)
        return stepper

    def _has_shapes(self, block: Block) -> bool:
        losses = self._problem.game._losses
        return losses is not None and block.name in losses.modules

    def _places(self, block: Block, runs: int) -> list[Place]:
        """A module that is called as one has its own tensors. Any other block is a row per run."""
        if not self._has_shapes(block):
            return [_in_rows(block.span, runs)]
        module = self._problem.game.players[block.name]._module
        assert module is not None
        places = []
        first = block.start
        for parameter, size in zip(module.parameters(), sizes(module), strict=True):
            shape = (*parameter.shape, *[2] * parameter.is_complex())
            places += [Place(slice(first, first + size), shape)] * parameter.requires_grad
            first += size
        return places

    def _projected_groups(self, blocks: list[Block], runs: int) -> list[Group]:
        """Ours project their inner points too, which a projection after the step cannot do."""
        space = self._problem.space
        rate, *other_rates = {self._rates.get(block.name) for block in blocks}
        if len(blocks) == len(space.layout.blocks) and not other_rates:
            return [Group([_in_rows(slice(0, space.size), runs)], rate, space.project)]
        return [
            Group([_in_rows(b.span, runs)], self._rates.get(b.name), partial(onto_domain, b))
            for b in blocks
        ]

    def step(self, draws: Draws, note: Callable[[slice, Tensor], None]) -> None:
        """`note(runs, value)` gets the map at the start, before an optimizer can change it."""
        problem = self._problem
        for runs, steppers in self._stacks:
            first: list[Tensor] = []

            def evaluate(is_first: bool, runs: slice = runs, first: list[Tensor] = first) -> Tensor:
                if not is_first:
                    return self._map(runs, draws, is_first=False)
                # All the players move at once, so they share one value.
                if not first:
                    first.append(self._map(runs, draws, is_first=True))
                    note(runs, first[0])
                return first[0]

            # Evaluations are counted for one run.
            with problem.work.uncounted() if runs.start else nullcontext():
                for stepper in steppers:
                    stepper.step(evaluate)
                evaluate(True)

    def step_with(self, draws: Draws, value: Tensor) -> None:
        """From the map's `value` at `x`, which another method has evaluated."""
        for runs, steppers in self._stacks:

            def evaluate(is_first: bool, runs: slice = runs) -> Tensor:
                return value[runs].clone() if is_first else self._map(runs, draws, is_first=False)

            for stepper in steppers:
                stepper.step(evaluate)

    def _map(self, runs: slice, draws: Draws, *, is_first: bool) -> Tensor:
        oracle = self._problem.oracle
        if len(self._stacks) > 1:
            oracle = oracle.of_runs(runs)
            draws = tuple(leaf[:, runs] for leaf in draws)
        with oracle.caller.learning() if is_first else oracle.caller.looking_ahead():
            return oracle(self.x[runs], draws).contiguous()

    def write_rates(self, rates: Tensor) -> Tensor:
        """Into a tensor like `x`, at the coordinates that the optimizers step."""
        for runs, steppers in self._stacks:
            for stepper in steppers:
                stepper.write_rates(rates[runs])
        return rates

    def _all(self) -> list[Stepper]:
        return [stepper for _, steppers in self._stacks for stepper in steppers]

    def state_dict(self) -> list[dict[str, Any]]:
        return [stepper.state_dict() for stepper in self._all()]

    def load_state_dict(self, states: list[dict[str, Any]], resumed_steps: int) -> None:
        """`resumed_steps` are those that an earlier call took, or 0 if this call made the state."""
        steppers = self._all()
        if len(states) != len(steppers):
            raise ValueError(
                "the checkpoint was made with other optimizers than method= gives now. It was left "
                "as it is; to go on from its point, pass its folder as start="
            )
        for stepper, state in zip(steppers, states, strict=True):
            if resumed_steps:
                stepper.prepare_resume(state, resumed_steps)
            stepper.load_state_dict(state)

    def of_version_4(self, stored: dict[str, Any]) -> list[dict[str, Any]]:
        """The states that take the place of the one optimizer's."""
        spans = [block.span for block in self._problem.layout.blocks]
        states = []
        for runs, (stepper,) in self._stacks:
            state = stored
            if len(self._stacks) > 1:
                state = one_optimizer.of_run(state, runs.start, self._problem.runs)
            is_ours = isinstance(stepper.optimizer, ProjectedOptimizer)
            if self._problem.game._losses is not None and not is_ours:
                state = one_optimizer.in_shapes(state, spans, [g.places for g in stepper.groups])
            states.append({"optimizer": state})
        return states


def _in_rows(span: slice, runs: int) -> Place:
    return Place(span, (runs, span.stop - span.start))


def _as_matrices(group: Group) -> Group:
    def matrix(shape: tuple[int, ...]) -> tuple[int, ...]:
        return (shape[0], math.prod(shape[1:])) if len(shape) > 1 else (1, math.prod(shape))

    return group._replace(places=[Place(span, matrix(shape)) for span, shape in group.places])


def onto_domain(block: Block, rows: Tensor) -> Tensor:
    return block.domain._project(rows.unflatten(-1, (block.members, block.size))).flatten(-2)
