"""Traces a game's scenario, and tells the analyses what its inputs and outputs are."""

import copy
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._graph.chains import Output
from .._graph.fidelity import agrees, is_close
from .._graph.forms import to_numpy
from .._graph.intervals import Interval
from .._graph.kinks import with_primitives
from .._graph.program import Program, Unreadable
from .._graph.structure import Input, Source, Structure, analyse
from .._graph.thresholds import Thresholds
from .._graph.tracing import trace
from .._noise.draws import Draws
from .._runtime.vectors import padded
from .data_ranges import DataRanges
from .domains import Domains
from .packing import Part
from .placement import Placement
from .risk import averse_members
from .scenario import Batch, Scenario, gathered


class TracedGame:
    """`program` is None if the game has no graph that agrees with its functions.

    Then nothing is known of it: no kink is treated, no player is proved convex.
    """

    def __init__(self, placement: Placement, scenario: Scenario, domains: Domains) -> None:
        self._placement = placement
        self.scenario = scenario
        self._domains = domains
        self.program: Program | None = None
        self._recorded: Program | None = None  # before its kinks were written with primitives
        self.structure = Structure([], [], is_affine=False, is_ordinary=False)
        self._versions: list[int] = []
        self._ranges = DataRanges()

    def placed(self, placement: Placement, scenario: Scenario) -> "TracedGame":
        """In a placement that differs only in the data of its runs; see `structure_holds`."""
        other = copy.copy(self)
        other._placement = placement
        other.scenario = scenario
        return other

    def read(self) -> None:
        placement = self._placement
        batch = self.scenario.batch(placement.examples)
        function = partial(self.scenario.outputs, batch.caller)
        first, second = (self.example(batch, index) for index in (0, -1))
        try:
            recorded = trace(function, first, may_branch=placement.formulation.game.batched)
            program = with_primitives(recorded)
            if agrees(program, function, second, variables=1):
                self.structure = self._analysed(program, _ranges_of(batch.caller.data))
                self.program = program
                self._recorded = recorded
                self._versions = program.versions()
        except Unreadable:
            return

    def example(self, batch: Batch, index: int) -> list[Tensor]:
        """Inputs of the traced function. There are two, for the `index` 0 and −1.

        The first has the trial point, which has no special structure, with the data of the first
        run and sample. The second has a point near it, with the data of the last.
        """
        placement = self._placement
        point = placement.trial
        if index:
            moves = placement.random((len(point),), "trace").to(point) / 20
            moved = padded(point * (1 + moves), placement.start.shape[-1])
            point = placement.project(moved[None])[0]
        local = self.scenario.in_first(point)
        data = [leaf[index] for leaf in batch.caller.data]
        return [local, local, *data, *(leaf[index, index] for leaf in batch.draws)]

    def structure_holds(self) -> bool:
        """Whether what was read from the graph is true of the present data too."""
        program = self.program
        data = self.scenario.batch(self._placement.examples).caller.data
        if program is None or not data:
            return True

        def holds(ranges: list[Interval]) -> bool:
            return self._analysed(program, ranges).is_same(self.structure)

        return self._ranges.admit(_ranges_of(data), holds)

    def _analysed(self, program: Program, of_cases: list[Interval]) -> Structure:
        batch = self.scenario.batch(self._placement.examples)
        example = self.example(batch, 0)
        formulation = self._placement.formulation
        players = formulation.game.players
        outputs = [Output(False, name in formulation.risks) for name in players]
        outputs += [Output(rows.constraint.equal, True) for rows in formulation.rows]
        labels = averse_members(formulation, self.scenario).numpy() if formulation.risks else None
        return analyse(
            program,
            [*self._decisions(example[0]), *self._data(batch, example[2:], of_cases)],
            outputs,
            costs=len(players),
            is_map=not formulation.game._has_costs,
            labels=labels,
        )

    def _decisions(self, example: Tensor) -> list[Input]:
        scenario = self.scenario
        ends = (self._domains.lower, self._domains.upper)
        bounds = Interval(*(to_numpy(scenario.in_first(end)) for end in ends))

        def sources(who: Source, of_recourse: Source) -> np.ndarray:
            def of(part: Part) -> int:
                observed = Source.SCENARIO if part.bound.observes is not None else 0
                return int(who | observed | (of_recourse if part.is_recourse else 0))

            values = {name: list(map(of, parts)) for name, parts in scenario.parts.items()}
            return scenario.by_part(values, torch.uint8).numpy()

        own = Input(example, bounds, sources(Source.OWN, Source.RECOURSE))
        return [own, Input(example, bounds, sources(Source.RIVALS, Source.RIVALS))]

    def _data(self, batch: Batch, examples: list[Tensor], of_cases: list[Interval]) -> list[Input]:
        """Scenarios have the ranges of their values. Noise can be anything."""
        if self._placement.formulation.tree is None:
            of_draws = [Interval.filled(each.numel()) for each in examples[len(of_cases) :]]
            source = Source.SAMPLE
        else:
            of_draws = _ranges_of(tuple(leaf.flatten(0, 1) for leaf in batch.draws))
            source = Source.SCENARIO
        sources = [Source(0)] * len(of_cases) + [source] * len(of_draws)
        values = [*batch.caller.data, *batch.draws]
        return [
            Input(example, known, source, source is not Source.SAMPLE and bool(leaf.isinf().any()))
            for example, known, source, leaf in zip(
                examples, [*of_cases, *of_draws], sources, values, strict=True
            )
        ]

    @property
    def convex_players(self) -> set[str]:
        """Those whose cost and constraints are proved convex in their decision, on a convex set."""
        formulation = self._placement.formulation
        # A batched cost can branch in ways that a trace does not show.
        if not self.structure.is_ordinary or formulation.game.batched:
            return set()
        names = list(formulation.game.players)
        owners = [*names, *(rows.constraint.owner for rows in formulation.rows)]
        unproved = {
            owner
            for owner, proved in zip(owners, self.structure.is_convex, strict=True)
            if not proved
        }
        unproved.update(self._placement.hollow_sets)
        return set() if None in unproved else set(names) - unproved

    @property
    def has_convex_constraints(self) -> bool:
        """Whether all are proved convex in the decisions of the players that they bind."""
        formulation = self._placement.formulation
        of_constraints = self.structure.is_convex[len(formulation.game.players) :]
        return not formulation.rows or (self.program is not None and all(of_constraints))

    @property
    def has_bent_constraints(self) -> bool:
        """Whether the graph was read, and some constraint is not proved convex by it."""
        return self.program is not None and not self.has_convex_constraints

    @cached_property
    def has_lost_gradients(self) -> bool:
        """Whether the trace has changed a gradient, as it does past `no_grad` or a custom one."""
        return self._recorded is not None and not self._has_their_gradients(self._recorded)

    @cached_property
    def has_same_gradients(self) -> bool:
        """Whether `program` has the gradients of the user's functions.

        It may not even if the trace has lost none: on a kink, a primitive picks its own slope.
        """
        return self.program is not None and self._has_their_gradients(self.program)

    def _has_their_gradients(self, program: Program) -> bool:
        """Those of the user's functions, in their data and in the tensors that they capture."""
        batch = self.scenario.batch(self._placement.examples)
        function = partial(self.scenario.outputs, batch.caller)
        learned = [tensor for tensor in program.captured if tensor.requires_grad]
        return agrees(program, function, self.example(batch, -1), captured=learned)

    @cached_property
    def thresholds(self) -> Thresholds | None:
        return None if self.program is None else Thresholds(self.program, self.structure.kinks)

    def still_holds(self, x: Tensor, draws: Draws) -> bool:
        """Whether the graph gives the user's costs and constraints at the points `x`."""
        if self.program is None:
            return True
        if self.program.versions() != self._versions:
            return False
        scenario = self.scenario
        caller, draws = scenario.batch(draws)
        is_moved = scenario.index is not None
        local = x[:, : scenario.size]
        if scenario.index is not None:
            local = gathered(x, scenario.index.to(x.device))

        def values(function: Callable[..., list[Tensor]]) -> Tensor:
            def joined(own: Tensor, *data: Tensor) -> Tensor:
                return torch.cat(function(own, own, *data))

            return caller.on_draws(joined, [local], draws, moved=is_moved)

        # Output by output, so that a large cost does not hide a change in a small one.
        sizes = self._placement.formulation.output_sizes
        found = values(self.program).split(sizes, -1)
        expected = values(partial(scenario.outputs, caller)).split(sizes, -1)
        return all(map(is_close, found, expected))


def _ranges_of(data: Draws) -> list[Interval]:
    """Of each entry, over the first axis."""
    tables = (to_numpy(leaf).reshape(len(leaf), leaf[0].numel()) for leaf in data)
    return [Interval.of(table.min(0), table.max(0)) for table in tables]
