"""Values for the added unknowns that go with given decisions."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._graph.lifting import Lifted
from .._graph.lifts import Role
from .._noise.draws import take
from .placement import Placement
from .scenario import Scenario, gathered
from .unknowns import Aversion, Limit, Span


def starts(
    placement: Placement,
    scenario: Scenario,
    lifted: Lifted | None,
    spans: list[Span],
    x: Tensor,
    central: bool,
) -> Iterator[tuple[Span, Tensor]]:
    """Each with (runs, copies, size). A span that is left out starts at zero."""
    formulation = placement.formulation
    examples = placement.examples if formulation.game.batched else take(placement.examples, 0, 1)
    caller, draws = scenario.batch(examples)
    is_moved = scenario.index is not None
    local = x if scenario.index is None else gathered(x, scenario.index.to(x.device))

    def in_each(
        function: Callable[[list[Tensor]], list[Tensor]], sizes: list[int]
    ) -> Sequence[Tensor]:
        """The function's outputs, each (scenarios, runs, size)."""

        def joined(own: Tensor, *data: Tensor) -> Tensor:
            return torch.cat(function([own, own, *data]))

        return caller.on_draws(joined, [local], draws, moved=is_moved).split(sizes, -1)

    if lifted is not None and lifted.added:
        span_of = {id(span.source): span for span in spans}
        values = in_each(
            partial(lifted.start, central=central), [added.size for added in lifted.added]
        )
        for added, value in zip(lifted.added, values, strict=True):
            span = span_of[id(added)]
            yield span, value[: span.copies].transpose(0, 1)

    of_risk = [span for span in spans if isinstance(span.source, Aversion | Limit)]
    if not of_risk:
        return
    assert formulation.tree is not None
    probabilities = formulation.tree.probabilities
    outputs = in_each(lambda inputs: scenario.outputs(caller, *inputs), formulation.output_sizes)
    players = list(formulation.game.players)
    for span in of_risk:
        if isinstance(span.source, Aversion):
            risk: Any = formulation.risks[span.source.player]
            outcomes = outputs[players.index(span.source.player)]
        else:
            risk = formulation.rows[span.source.rows].measure
            outcomes = outputs[len(players) + span.source.rows]
        shares, level = risk._tail(outcomes, probabilities)
        if span.copy is None:
            yield span, level[:, None]
        elif span.role is Role.VARIABLE:
            yield span, (outcomes - level).clamp(min=0).transpose(0, 1)
        elif span.role is Role.WEIGHT:
            even = torch.ones_like(shares) / risk._caps(probabilities).sum()
            yield span, (even if central else shares).transpose(0, 1)
