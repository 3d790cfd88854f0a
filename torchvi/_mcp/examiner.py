"""Tries each constraint once: to name a mistake, and to learn its shape and what it depends on."""

import warnings
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._graph.forking import forked
from .._graph.kinks import KINKED_FUNCTIONS
from .._graph.program import Program
from .._model.audit import GameError, check_rows, check_signature, explained, vectorised
from .._model.game import Game
from .._model.players import Population
from .._model.recorder import Recorder
from .._noise.nested import leaves, mapped, merged, rebuild
from .._runtime.introspection import is_batched
from .batches import in_batches
from .constraints import Named, NamedConstraint, tensors_of


@dataclass
class Examiner:
    """`points` are two points of the domains, and `samples` has as many along a first axis."""

    game: Game
    points: list[Named]
    samples: Any
    case: Any
    recorder: Recorder

    def _xi(self, index: int) -> Any:
        sample = self.samples if self.game.batched else mapped(itemgetter(index), self.samples)
        return merged(sample, self.case)

    def examined(self, constraint: NamedConstraint) -> NamedConstraint:
        x = self.points[0]
        xi = self._xi(0)
        arguments = (
            ("x",) if constraint.is_shared else ("own", "x", "xi")[not constraint.of_members :]
        )
        check_signature(
            constraint.label, constraint.function, arguments, "xi is None without noise"
        )

        def at(point: Named) -> Tensor:
            return constraint.value(_like(x, point), _like(x, point), xi)

        with explained(
            self.game, constraint.label, constraint.function, leaves(x)[0], xi, shapes=x
        ):
            if self.game.batched and self._reads_batch(constraint):
                constraint = in_batches(constraint, x, self.samples, self.case)
                return replace(constraint, shape=self._checked_shape(constraint, x, xi))
            shape = self._checked_shape(constraint, x, xi)
            calls_before = len(self.recorder.trace)
            if not self.game.batched:
                vectorised(at, x, self.recorder)
            observed = self.game._observed
            recourse = [
                each for each in observed if each[0] == constraint.owner and each[2] == "all"
            ]
            varies = self._depends(constraint, observed, noise=not self.game.batched)
            on_recourse = self._depends(constraint, recourse, noise=False)
        may_fork = not (constraint.equal or (varies and constraint.risk))
        is_kinked = bool(self.recorder.names_since(calls_before) & KINKED_FUNCTIONS)
        pieces = self._pieces(constraint) if may_fork and is_kinked else None
        return replace(
            constraint, shape=shape, varies=varies, on_recourse=on_recourse, pieces=pieces
        )

    def _checked_shape(self, constraint: NamedConstraint, x: Named, xi: Any) -> tuple[int, ...]:
        owner = constraint.owner
        with torch.enable_grad():
            own = _like(x, mapped(lambda leaf: leaf.clone().requires_grad_(), x))
            rest = _like(x, mapped(lambda leaf: leaf.clone().requires_grad_(), x))
            value = constraint.value(own, rest, xi)
            mine = leaves(own if owner is None else own[owner])
            slopes = value.requires_grad and torch.autograd.grad(
                value.sum(), mine, retain_graph=True, allow_unused=True
            )
            if not slopes or all(slope is None for slope in slopes):
                whose = "x" if owner is None else f"the decision of player {owner!r}"
                raise GameError(
                    f"{constraint.label} does not depend on {whose} by torch operations; a "
                    "comparison has no gradient, so limit a chance with risk=CVaR(level)",
                    constraint.function,
                )
            if owner is not None and isinstance(crowd := self.game.players[owner], Population):
                if value.shape[:1] != (crowd.count,):
                    raise GameError(
                        f"{constraint.label} returned shape {tuple(value.shape)}; it must have the "
                        f"{crowd.count} members along its first axis",
                        constraint.function,
                    )
                totals = value.reshape(crowd.count, -1).sum(1)
                for pair in zip(mine, leaves(rest[owner]), strict=True):
                    check_rows(constraint.label, owner, crowd, totals, *pair, constraint.function)
        return tuple(value.shape)

    def _reads_batch(self, constraint: NamedConstraint) -> bool:
        """Whether it may. One that branches on the decisions could, in a branch not yet taken."""
        if self.samples is None or constraint.is_shared:
            return False
        x = self.points[0]

        def at(point: Named) -> Tensor:
            return constraint.value(_like(x, point), _like(x, point), self._xi(0))

        try:
            # A batch of one has no spread, which torch would warn of.
            with warnings.catch_warnings(action="ignore"):
                vectorised(at, x, Recorder())
                return self._depends(constraint, [], noise=True)
        except Exception:  # vmap cannot follow it
            return True

    def _depends(
        self, constraint: NamedConstraint, variables: list[tuple[str, Any, Any]], *, noise: bool
    ) -> bool:
        """On these variables, or on the `noise`. vmap batches all that is computed from them."""
        x = self.points[0]
        sample = mapped(itemgetter(0), self.samples)
        with_noise = noise and sample is not None
        given = [x[name] if key is None else x[name][key] for name, key, _ in variables]
        given += leaves(sample) if with_noise else []
        if not given:
            return False

        def is_reached(*tensors: Tensor) -> Tensor:
            point = _like(x, x)
            values = iter(tensors)
            for name, key, _ in variables:
                place, slot = (point, name) if key is None else (point[name], key)
                place[slot] = next(values)
            drawn = rebuild(sample, values) if with_noise else sample
            if self.game.batched:
                drawn = mapped(lambda leaf: leaf[None], drawn)
            rows = constraint.value(point, point, merged(drawn, self.case))
            return torch.tensor(is_batched(rows), device="cpu")

        return bool(torch.vmap(is_reached)(*(torch.stack([each, each]) for each in given)).any())

    def _pieces(self, constraint: NamedConstraint) -> Program | None:
        x = self.points[0]
        xi = self._xi(0)

        def value(*tensors: Tensor) -> list[Tensor]:
            given = iter(tensors)
            own = _like(x, rebuild(x, given))
            others = _like(x, rebuild(x, given))
            return [constraint.value(own, others, None if xi is None else rebuild(xi, given))]

        examples = [tensors_of(point, point, self._xi(at)) for at, point in enumerate(self.points)]
        return forked(value, examples)


def _like(model: Named, point: Named) -> Named:
    """A copy with the dicts of `model`, which explain a wrong name."""
    parts = {
        name: type(part)(point[name]) if isinstance(part, dict) else point[name]
        for name, part in model.items()
    }
    return type(model)(parts)
