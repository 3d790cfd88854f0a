import torch
from torch import Tensor

from .base import ConvexSet

_MOST_SWEEPS = 10_000


class Intersection(ConvexSet):
    """The common part of two sets, by Dykstra's method. It reads the device once a sweep."""

    def __init__(self, first: ConvexSet, second: ConvexSet) -> None:
        super().__init__()
        self._first = first
        self._second = second
        self._is_users = first._is_users or second._is_users

    def _project(self, point: Tensor) -> Tensor:
        slack = 8 * torch.finfo(point.dtype).eps * point.abs().amax(-1, keepdim=True)
        first_push = second_push = torch.zeros_like(point)
        for _ in range(_MOST_SWEEPS):
            middle = self._first._project(point + first_push)
            nearest = self._second._project(middle + second_push)
            moved = torch.maximum((point - middle).abs(), (middle - nearest).abs())
            first_push = first_push + point - middle
            second_push = second_push + middle - nearest
            point = nearest
            if not (moved > slack + 8 * torch.finfo(point.dtype).eps * point.abs()).any():
                return point
        raise ValueError(
            "no point was found in the players' domains that is also in the joint set, and keeps "
            "the frozen weights; if there is one, write the joint set as shared= constraints"
        )

    def _members(self, rows: slice) -> ConvexSet:
        return Intersection(self._first._members(rows), self._second._members(rows))

    def _diameters(self, size: int | None) -> Tensor:
        return torch.minimum(self._first._diameters(size), self._second._diameters(size))
