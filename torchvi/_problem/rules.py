"""Named constraints as blocks of rows, and what each depends on."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._model.audit import GameError, check_rows, check_signature, explained, vectorised
from .._model.game import Game, as_rows
from .._model.players import Population
from .._model.recorder import Recorder
from .._model.risk import Risk
from .._noise.nested import leaves, mapped, merged, rebuild
from .kinks import Branch, Catcher

Point = dict[str, Any]


@dataclass(frozen=True)
class Rule:
    name: str
    owner: str | None  # the player that it binds, or None for all
    function: Callable[..., Any]  # the user's
    equal: bool = False
    risk: Risk | None = None
    of_members: bool = False  # whether the function takes `own` first
    is_priced: bool = False  # whether it is `shared` or `shared_equal`, which take x alone
    shape: tuple[int, ...] = ()  # in one scenario
    moves: bool = False  # whether it differs between the scenarios
    on_recourse: bool = False  # whether its owner can meet it within a scenario
    forks: bool = False  # whether it is the larger of two pieces, which become a row each
    # What turns its value into its rows, with the help of further variables.
    around: Callable[[Tensor, Any], Tensor] | None = None
    is_hidden: bool = False  # whether it only defines those

    @property
    def label(self) -> str:
        return f"{self.name}=" if self.is_priced else f"the constraint {self.name!r}"

    def value(self, own: Point, x: Point, xi: Any) -> Tensor:
        if self.is_priced:
            return as_rows(self.name, self.function(type(own)(own)))
        if self.owner is None:
            values = self.function(type(own)(own), xi)
        elif self.of_members:
            values = self.function(own[self.owner], type(x)(x), xi)
        else:
            values = self.function(type(x)(x, **{self.owner: own[self.owner]}), xi)
        if isinstance(values, Tensor) and values.is_floating_point():
            return values
        if self.of_members and isinstance(values, list | tuple):
            return torch.cat([part.reshape(len(part), -1) for part in values], 1)
        return as_rows(self.label, values)

    def pieces(self, own: Point, x: Point, xi: Any) -> tuple[Tensor, list[Tensor]]:
        """The values with either piece of each kink, and the gaps between the pieces."""
        values = []
        for first in (True, False):
            catcher = Catcher(lambda number, first=first: Branch(first))  # type: ignore[misc]
            with catcher.catching():
                values.append(self.value(own, x, xi))
        return torch.stack(values), [gap for _, site in catcher.sites.values() for gap in site.gaps]


def rules_of(game: Game) -> list[Rule]:
    rules = list(_rules(game))
    for name, count in Counter(rule.name for rule in rules).items():
        if count > 1:
            raise ValueError(f"two constraints would both be reported as {name!r}; rename one")
    return rules


def _rules(game: Game) -> Iterator[Rule]:
    for name, equal in (("shared", False), ("shared_equal", True)):
        if (function := getattr(game, name)) is not None:
            yield Rule(name, None, function, equal, is_priced=True)
    for name, each in game.constraints.items():
        yield Rule(name, None, each.fn, each.equal, each.risk)
    for owner, player in game.players.items():
        for name, each in player.constraints.items():
            stacked = isinstance(player, Population)
            yield Rule(f"{owner}/{name}", owner, each.fn, each.equal, each.risk, stacked)


@dataclass
class Examiner:
    """Tries rules at `points`, with as many `samples` along a first axis."""

    game: Game
    points: list[Point]
    samples: Any
    case: Any
    recorder: Recorder

    def _xi(self, index: int) -> Any:
        whole = self.game.batched
        return merged(mapped(lambda v: v if whole else v[index], self.samples), self.case)

    def examined(self, rule: Rule) -> Rule:
        x, xi = self.points[0], self._xi(0)
        arguments = ("x",) if rule.is_priced else ("own", "x", "xi")[not rule.of_members :]
        check_signature(rule.label, rule.function, arguments, "xi is None without noise")
        with explained(rule.label, rule.function, leaves(x)[0], xi, shapes=x):
            rule = replace(rule, shape=self._checked_shape(rule, x, xi))
            if not self.game.batched:
                vectorised(
                    lambda point: rule.value(_like(x, point), _like(x, point), xi), x, self.recorder
                )
            observed = self.game._observed
            own = [entry for entry in observed if entry[0] == rule.owner and entry[2] == "all"]
            moves = self._varies(rule, observed, noise=True)
            on_recourse = bool(own) and self._varies(rule, own, noise=False)
            forks = not (rule.equal or (moves and rule.risk)) and self._forks(rule)
        return replace(rule, moves=moves, on_recourse=on_recourse, forks=forks)

    def _checked_shape(self, rule: Rule, x: Point, xi: Any) -> tuple[int, ...]:
        with torch.enable_grad():
            own, rest = (
                _like(x, mapped(lambda v: v.clone().requires_grad_(), x)) for _ in range(2)
            )
            value = rule.value(own, rest, xi)
            mine = leaves(own if rule.owner is None else own[rule.owner])
            slopes = value.requires_grad and torch.autograd.grad(
                value.sum(), mine, retain_graph=True, allow_unused=True
            )
            if not slopes or all(slope is None for slope in slopes):
                whose = "x" if rule.owner is None else f"the decision of player {rule.owner!r}"
                problem = f"does not depend on {whose} by torch operations"
                problem += "; a comparison has no gradient, so limit a chance with risk=CVaR(level)"
                raise GameError(f"{rule.label} {problem}", rule.function)
            if rule.owner is not None and isinstance(
                crowd := self.game.players[rule.owner], Population
            ):
                if value.shape[:1] != (crowd.count,):
                    raise GameError(
                        f"{rule.label} returned shape {tuple(value.shape)}; it must have the "
                        f"{crowd.count} members along its first axis",
                        rule.function,
                    )
                totals = value.reshape(crowd.count, -1).sum(1)
                for pair in zip(mine, leaves(rest[rule.owner]), strict=True):
                    check_rows(rule.label, rule.owner, crowd, totals, *pair, rule.function)
        return tuple(value.shape)

    def _varies(self, rule: Rule, observed: list[tuple[str, Any, Any]], *, noise: bool) -> bool:
        """vmap repeats, without copying, what does not depend on the batch."""
        x, sample = self.points[0], mapped(lambda leaf: leaf[0], self.samples)
        given = [x[name] if key is None else x[name][key] for name, key, _ in observed]
        given += leaves(sample) if noise and sample is not None else []
        if not given:
            return False

        def value(*tensors: Tensor) -> Tensor:
            point, values = _like(x, mapped(lambda leaf: leaf, x)), iter(tensors)
            for name, key, _ in observed:
                place, slot = (point, name) if key is None else (point[name], key)
                place[slot] = next(values)
            drawn = rebuild(sample, values) if noise and sample is not None else sample
            drawn = mapped(lambda leaf: leaf[None], drawn) if self.game.batched else drawn
            return rule.value(point, point, merged(drawn, self.case))

        return bool(torch.vmap(value)(*(torch.stack([v, v]) for v in given)).stride(0))

    def _forks(self, rule: Rule) -> bool:
        """Whether each row is c·max(a, b) and a smooth rest, for a constant c > 0."""
        slopes = []
        for index, x in enumerate(self.points):
            (first, second), gaps = rule.pieces(x, x, xi := self._xi(index))
            if len(gaps) != 1 or gaps[0].numel() != first.numel() or self.game.batched:
                return False
            if not torch.equal(torch.maximum(first, second), rule.value(x, x, xi)):
                return False
            slopes.append((first - second).flatten() / gaps[0].flatten())
        seen = torch.stack(slopes)
        usual = seen.nanmedian(0).values
        return bool((usual > 0).all() and not ((seen - usual).abs() > 1e-2 * usual).any())


def _like(model: Point, point: Point) -> Point:
    """With the dicts of `model`, which explain a wrong name."""
    return type(model)(
        {
            name: type(v)(point[name]) if isinstance(v, dict) else point[name]
            for name, v in model.items()
        }
    )
