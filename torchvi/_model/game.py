"""A game: players, noise and shared constraints."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._noise import source
from .._noise.nested import leaves, rebuild
from .._runtime import checks
from .._sets import Domain, as_set
from .constraints import Constraint, Constraints, checked_constraints
from .decisions import Decisions
from .losses import Losses
from .players import Map, Participant, Player, Population
from .risk import Risk
from .tails import over_batch
from .variables import Shape, Variable

Shared = Callable[[dict[str, Any]], Any]


class Game:
    """A Nash game among `players`, a dict of `Player` and `Population` objects by name.

    noise: a `torch.distributions` object, `Scenarios`, a `Dataset` or `DataLoader`, a function that
        returns `count` samples along the first axis, or a dict of these.
    shared, shared_equal: functions of `x` whose values must be ≤ 0 and = 0. They get prices.
    constraints: `Constraint`s by name, which bind all the players at one price. A player that
        reads that price, as `x.duals[name]`, pays only what its cost says.
    leaders: the names of the players that move first, and foresee the equilibrium of the others.
    joint: a set that holds all decisions, flattened and joined in the players' order.
    regularization: η, which adds ηx to the map.
    batched: `xi` is a whole batch, and a cost returns its mean over it. Costs then run under plain
        autograd, so they may branch, draw random numbers, and call any module. A constraint on the
        noise then holds in the mean. Under `CVaR`, a function returns a value for each sample.
    """

    # The search for what cannot be met takes a solve for each case, and serves only the message.
    _names_contradictions = True
    # The one function behind all the costs, if there is such.
    _losses: Losses | None = None
    # The player that has been added to hold copies of the prices, if any; see `prices`.
    _holder: str | None = None
    # Why its noise must be summed over scenarios even without recourse or risk, or "".
    _why_summed = ""
    # Whether recourse is also sought in the rows of weight 0.
    _fills_absent_rows = True
    leaders: tuple[str, ...] = ()

    def __init__(
        self,
        players: Mapping[str, Player | Population],
        *,
        noise: Any = None,
        shared: Shared | None = None,
        shared_equal: Shared | None = None,
        constraints: Constraints | None = None,
        joint: Domain = None,
        regularization: float = 0.0,
        batched: bool = False,
        leaders: Iterable[str] = (),
    ) -> None:
        if not isinstance(players, Mapping):
            raise TypeError(f"players must be a dict by name, got a {type(players).__name__}")
        if not players:
            raise ValueError("a game needs at least one player")
        for name, player in players.items():
            if not isinstance(name, str) or not name:
                raise TypeError(f"a player's name must be a string, got {name!r}")
            if not isinstance(player, Participant):
                raise TypeError(f"{name!r} must be a Player or a Population, got {player!r}")
        for name, function in (("shared", shared), ("shared_equal", shared_equal)):
            if function is not None and not callable(function):
                raise TypeError(
                    f"{name} must be one function of x, which may return a list; sets go in joint="
                )
        if noise is not None:
            source.check(noise)
        if not isinstance(batched, bool):
            raise TypeError(f"batched must be True or False, got {batched!r}; the size is batch=")
        self.batched = batched
        self.constraints = checked_constraints(constraints)
        self.players: dict[str, Participant] = dict(players)
        self.leaders = _checked_leaders(leaders, self.players)
        self.noise = noise
        self.shared = shared
        self.shared_equal = shared_equal
        self.joint = joint
        self.regularization = checks.number("regularization", regularization, zero=True)
        size = sum(player._full_shape.numel() for player in self.players.values())
        self._joint = None if joint is None else as_set(joint)
        if self._joint is not None and self._joint._size not in (None, size):
            raise ValueError(f"the joint set has {self._joint._size} variables, the game {size}")

    @classmethod
    def from_map(
        cls,
        fn: Callable[[Tensor, Any], Tensor],
        domain: Domain = None,
        *,
        shape: Shape,
        start: Any = None,
        noise: Any = None,
        shared: Shared | None = None,
        shared_equal: Shared | None = None,
        regularization: float = 0.0,
        batched: bool = False,
        constraints: Constraints | None = None,
    ) -> "Game":
        """The variational inequality with the map `fn(x, xi)`. Its one block is named "x"."""
        block: Any = Map(fn, domain, None, shape, start)
        return cls(
            {"x": block},
            constraints=constraints,
            noise=noise,
            shared=shared,
            shared_equal=shared_equal,
            regularization=regularization,
            batched=batched,
        )

    @classmethod
    def from_losses(
        cls,
        fn: Callable[[dict[str, Any], Any], Mapping[str, Tensor]],
        players: Mapping[str, torch.nn.Module | Variable | Mapping[str, Variable]],
        *,
        noise: Any = None,
        constraints: Constraints | None = None,
        risk: Mapping[str, Risk] | None = None,
    ) -> "Game":
        """The batched game in which `fn(x, batch)` returns a dict of all the players' losses.

        A player is a module, or a `Variable`. A module's `x[name]` is that module with the present
        weights, in `constraints` and in metrics too. Each loss is differentiated in its own
        player alone, so nothing needs `detach()`. `risk` has a measure for some players by name.

        >>> def losses(x, batch):
        ...     output = x["net"](torch.ones(1)).sum()
        ...     return {"net": (output - x["goal"]) ** 2, "goal": (x["goal"] - 2) ** 2}
        >>> game = Game.from_losses(losses, {"net": torch.nn.Linear(1, 1), "goal": Variable()})
        >>> game.map({"net": [1.0, 2.0], "goal": 0.0})
        {'net': tensor([6., 6.]), 'goal': tensor(-4.)}
        """
        losses = Losses(fn, players)
        game = cls(
            losses.players(risk),
            noise=noise,
            constraints=losses.constraints(constraints),
            batched=True,
        )
        game._losses = losses
        return game

    def map(self, x: Mapping[str, Any], xi: Any = None) -> dict[str, Any]:
        """Each player's gradient in its own decision, plus ηx, at one point and sample or batch."""

        def copied(decision: Any, differentiable: bool) -> Any:
            parts = (torch.as_tensor(part).detach().clone() for part in leaves(decision))
            return rebuild(decision, (part.requires_grad_(differentiable) for part in parts))

        given = {
            n: x[n] if p._has_parts else torch.as_tensor(x[n]) for n, p in self.players.items()
        }
        point = Decisions({name: copied(given[name], self.batched) for name in given})
        gradients = {}
        with torch.enable_grad():
            for name, player in self.players.items():
                own = copied(given[name], True)
                cost = self._measured(name, player._cost(name, own, point, xi)).sum()
                slopes = torch.autograd.grad(cost, leaves(own), materialize_grads=True)
                pairs = zip(slopes, leaves(own), strict=True)
                gradients[name] = rebuild(
                    own, (s + self.regularization * v.detach() for s, v in pairs)
                )
        return gradients

    def __repr__(self) -> str:
        shapes = {name: tuple(player._full_shape) for name, player in self.players.items()}
        leaders = f", leaders={list(self.leaders)}" * bool(self.leaders)
        return f"Game({shapes}, {'exact' if self.noise is None else 'noisy'}{leaders})"

    def _takes_tail(self, name: str) -> bool:
        """Whether that player's cost has a value for each sample of a batch."""
        risk = self.players[name].risk
        return self.batched and self.noise is not None and bool(risk and risk.weight)

    def _measured(self, name: str, cost: Tensor) -> Tensor:
        """What the player minimises, from what its cost returns."""
        risk = self.players[name].risk
        return over_batch(risk, cost, f"cost {name}") if risk and self._takes_tail(name) else cost

    def _with_modules(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A user's function of `x`, such as a metric, which sees modules if the losses do."""
        return function if self._losses is None else self._losses.with_modules(function)

    def _without_holder(self, by_player: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in by_player.items() if name != self._holder}

    def _with_holder(self, x: Mapping[str, Any], duals: Mapping[Any, Any]) -> dict[str, Any]:
        """A result's decisions, with the copies of those `duals` that it has."""
        if self._holder is None or self._holder in x:
            return dict(x)
        names = self.players[self._holder]._variables
        return {**x, self._holder: {name: duals[name] for name in names if name in duals}}

    @property
    def _named_constraints(self) -> list[Constraint]:
        """The game's and the players'."""
        own = (each for player in self.players.values() for each in player.constraints.values())
        return [*self.constraints.values(), *own]

    @property
    def _has_costs(self) -> bool:
        return not any(isinstance(player, Map) for player in self.players.values())

    @property
    def _observed(self) -> list[tuple[str, str | None, Any]]:
        """The player, key and `observes` of each variable that observes the noise."""
        return [
            (name, key, bound.observes)
            for name, player in self.players.items()
            for key, bound in player._variables.items()
            if bound.observes is not None
        ]

    @property
    def _has_recourse_or_risk(self) -> bool:
        """Then it is solved over all its scenarios at once, which rules out some options."""
        is_averse = any(player.risk and player.risk.weight for player in self.players.values())
        return bool(self._observed) or (is_averse and self.noise is not None)

    @property
    def _is_plain(self) -> bool:
        """Whether it has no variables, named constraints or risk, and need not be summed."""
        players = self.players.values()
        return not (self.constraints or self._why_summed) and not any(
            p._has_parts or p.constraints or p.risk for p in players
        )

    def _shared_values(self, x: dict[str, Tensor]) -> list[Tensor]:
        """Those of shared= and of shared_equal=, each as one vector."""
        like = next(iter(x.values()))
        return [
            like.new_zeros(0) if function is None else as_rows(name, function(type(x)(x)))
            for name, function in (("shared", self.shared), ("shared_equal", self.shared_equal))
        ]


def _checked_leaders(leaders: Any, players: Mapping[str, Participant]) -> tuple[str, ...]:
    if isinstance(leaders, str) or not isinstance(leaders, Iterable | None):
        raise TypeError(f"leaders must be a list of players' names, got {leaders!r}")
    names = list(leaders or ())
    for name in names:
        if not isinstance(name, str) or name not in players:
            raise ValueError(f"in leaders, {checks.unknown('player', name, players)}")
    if len(set(names)) == len(players):
        raise ValueError("every player is a leader; leave out leaders= if all move at once")
    return tuple(name for name in players if name in names)


def as_rows(name: str, values: Any) -> Tensor:
    parts = list(values) if isinstance(values, tuple | list) else [values]
    if not parts or not all(isinstance(p, Tensor) and p.is_floating_point() for p in parts):
        raise ValueError(
            f"{name} must return a float tensor or a list of them, such as total - limit; "
            f"got {values!r}"
        )
    return torch.cat([part.reshape(-1) for part in parts])
