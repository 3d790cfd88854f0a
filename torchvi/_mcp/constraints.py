"""A game's constraints, whoever they belong to, each with what is known of it."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._graph.program import Program
from .._model.game import Game, as_rows
from .._model.players import Population
from .._model.risk import Risk, Worst
from .._model.tails import over_batch
from .._noise.nested import leaves
from .tree import ScenarioTree

# Decisions by player, as the user's functions get them.
Named = dict[str, Any]


@dataclass(frozen=True)
class NamedConstraint:
    name: str
    owner: str | None  # the player that it binds, or None for all
    function: Callable[..., Any]  # the user's
    equal: bool = False
    risk: Risk | None = None
    of_members: bool = False  # whether the function takes `own` first
    is_shared: bool = False  # whether it is `shared` or `shared_equal`, which take x alone
    shape: tuple[int, ...] = ()  # in one scenario
    varies: bool = False  # whether it differs between the scenarios
    on_recourse: bool = False  # whether its owner can meet it within a scenario
    # Its two pieces, if it is the larger of two. They become a row each.
    pieces: Program | None = None
    # In a batched game: whether the function has a value for each sample, which `risk` measures,
    by_sample: bool = False
    # and the most samples that it can be given at once, or 0 if it needs a batch of the usual size.
    most_samples: int = 0
    # Of a game's constraint: the leaders and the readers of its price, whom it does not bind,
    exempt: frozenset[str] = frozenset()
    # and the player and the key of that price's copy. See `_model/prices`.
    copy: tuple[str, str] | None = None

    def binds(self, player: str) -> bool:
        return player == self.owner or (self.owner is None and player not in self.exempt)

    @property
    def label(self) -> str:
        return f"{self.name}=" if self.is_shared else f"the constraint {self.name!r}"

    @property
    def holds_in_each(self) -> bool:
        """A limit on the worst case is a limit in each scenario."""
        return self.varies and (self.risk is None or isinstance(self.risk, Worst))

    @property
    def has_duals_in_each(self) -> bool:
        """Whether the user gets a dual for each scenario. Those of `Worst` are summed."""
        return self.varies and self.risk is None

    def value(self, own: Named, x: Named, xi: Any) -> Tensor:
        """It reads `own` for the players that it binds, and `x` for the others."""
        values = self.returned(own, x, xi)
        if self.copy is not None:
            holder, key = self.copy
            values = values - (own[holder][key] - x[holder][key])
        if self.by_sample and self.risk is not None:
            return over_batch(self.risk, values, f"constraint {self.name}")
        return values

    def returned(self, own: Named, x: Named, xi: Any) -> Tensor:
        """What the function returns, as one tensor."""
        if self.exempt:
            own = type(own)({name: (x if name in self.exempt else own)[name] for name in own})
        if self.is_shared:
            return as_rows(self.name, self.function(type(own)(own)))
        if self.owner is None:
            values = self.function(type(own)(own), xi)
        elif self.of_members:
            values = self.function(own[self.owner], type(x)(x), xi)
        else:
            values = self.function(type(x)(x, **{self.owner: own[self.owner]}), xi)
        if isinstance(values, Tensor) and values.is_floating_point():
            return values
        if (self.of_members or self.by_sample) and isinstance(values, list | tuple):
            return torch.cat([part.reshape(len(part), -1) for part in values], 1)
        return as_rows(self.label, values)

    def violation(self, value: Tensor) -> Tensor:
        """The largest over its rows."""
        return (value.abs() if self.equal else value.clamp(min=0)).max()

    def rows(self, own: Named, x: Named, xi: Any) -> Tensor:
        """The value, or its two pieces along a new first axis."""
        if self.pieces is None:
            return self.value(own, x, xi)
        return torch.stack(self.pieces(*tensors_of(own, x, xi)))


def tensors_of(own: Named, x: Named, xi: Any) -> list[Tensor]:
    return leaves([own, x] if xi is None else [own, x, xi])


class Rows(NamedTuple):
    """A constraint's place among the prices."""

    constraint: NamedConstraint
    first: int
    scenarios: int | None  # their number, if it holds in each and has a price in each
    measure: Risk | None  # or else the measure of it that is limited, if it varies

    @property
    def in_each(self) -> bool:
        return self.scenarios is not None

    @property
    def shape_in_one(self) -> tuple[int, ...]:
        return (2,) * (self.constraint.pieces is not None) + self.constraint.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return self.shape_in_one if self.scenarios is None else (self.scenarios, *self.shape_in_one)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))


def placed_rows(constraints: list[NamedConstraint], tree: ScenarioTree | None) -> list[Rows]:
    """The inequalities come first."""
    placed: list[Rows] = []
    for constraint in sorted(constraints, key=lambda each: each.equal):
        first = placed[-1].span.stop if placed else 0
        if tree is None or not constraint.varies:
            placed.append(Rows(constraint, first, None, None))
        elif constraint.holds_in_each:
            placed.append(Rows(constraint, first, tree.count, None))
        else:
            placed.append(Rows(constraint, first, None, constraint.risk))
    return placed


def constraints_of(game: Game) -> list[NamedConstraint]:
    constraints = list(_named(game))
    for name, count in Counter(each.name for each in constraints).items():
        if count > 1:
            raise ValueError(f"two constraints would both be reported as {name!r}; rename one")
    return constraints


def _named(game: Game) -> Iterator[NamedConstraint]:
    leaders = frozenset(game.leaders)
    for name, equal in (("shared", False), ("shared_equal", True)):
        if (function := getattr(game, name)) is not None:
            yield NamedConstraint(name, None, function, equal, is_shared=True, exempt=leaders)
    for name, each in game.constraints.items():
        exempt = leaders | each._exempt
        yield NamedConstraint(
            name, None, each.fn, each.equal, each.risk, exempt=exempt, copy=each._copy
        )
    for owner, player in game.players.items():
        of_members = isinstance(player, Population)
        for name, each in player.constraints.items():
            yield NamedConstraint(
                f"{owner}/{name}", owner, each.fn, each.equal, each.risk, of_members
            )
