import copy

import torch
from torch import Tensor

from .._runtime.constant import exact
from .base import ConvexSet, Linear
from .polyhedron import Polyhedron


class Repeated(ConvexSet):
    """`copies` points of a bound set, side by side in each member's vector."""

    def __init__(self, base: ConvexSet, copies: int, size: int) -> None:
        super().__init__()
        self._base = base
        self._copies = copies
        self._size = copies * size
        self._described = base._described
        self._curved = base._curved
        self._is_users = base._is_users
        self._wants_gradient = base._wants_gradient

    def _apart(self, point: Tensor) -> Tensor:
        return point.unflatten(-1, (self._copies, -1)).movedim(-2, 0)

    @staticmethod
    def _together(points: Tensor) -> Tensor:
        return points.movedim(0, -2).flatten(-2)

    def _project(self, point: Tensor) -> Tensor:
        return self._together(self._base._project(self._apart(point)))

    def _tangent(self, point: Tensor) -> Linear:
        # The copies go just before the members, so that directions may have further axes.
        tangent = self._base._tangent(self._apart(point).movedim(0, -3))
        return lambda way: self._together(tangent(self._apart(way).movedim(0, -3)).movedim(-3, 0))

    def _diameters(self, size: int | None) -> Tensor:
        if isinstance(self._base, Polyhedron) or self._size is None:
            return exact(torch.inf)
        return self._base._diameters(self._size // self._copies) * self._copies**0.5

    def _bounds(self) -> tuple[Tensor, Tensor]:
        assert self._size is not None
        lower, upper = (
            bound.expand(*bound.shape[:-1], self._size // self._copies).tile(self._copies)
            for bound in self._base._bounds()
        )
        return lower, upper

    def _rows(self, point: Tensor) -> tuple[Tensor, Tensor]:
        below, equal = self._base._rows(self._apart(point))
        return self._together(below), self._together(equal)

    def _bind(self, members: int, shape: torch.Size) -> ConvexSet:
        return self

    def _members(self, rows: slice) -> ConvexSet:
        changed = copy.copy(self)
        changed._base = self._base._members(rows)
        return changed
