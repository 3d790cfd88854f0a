"""A population's cost for some of its members alone.

The cost is one function of all the rows. It is given fewer, and whatever has a row for each member
is cut to those where it meets them. That is a guess at the user's code, so it is tried first.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._model.game import Game
from .._noise.nested import leaves, rebuild


class _Cutting(TorchFunctionMode):
    def __init__(self, rows: slice, count: int) -> None:
        super().__init__()
        self._rows = rows
        self._count = count

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        given = leaves(args)
        lengths = [len(v) if isinstance(v, Tensor) and v.ndim else None for v in given]
        if self._count in lengths and self._rows.stop - self._rows.start in lengths:
            pairs = zip(given, lengths, strict=True)
            args = rebuild(args, (v[self._rows] if n == self._count else v for v, n in pairs))
        return func(*args, **kwargs or {})


def cost_of(
    game: Game, name: str, rows: slice, own: Tensor, x: dict[str, Tensor], xi: Any
) -> Tensor:
    """For all the members, with zeros outside `rows`."""
    some = own[rows]
    count = len(own)
    with _Cutting(rows, count):
        cost = game.players[name]._cost(name, some, x, xi)
    return torch.nn.functional.pad(cost, (rows.start, count - rows.stop))


def is_divisible(game: Game, name: str, rows: slice, x: dict[str, Tensor], xi: Any) -> bool:
    """Whether those members get the same costs and gradients that way."""

    def outcome(cost: Callable[[Tensor], Tensor]) -> Tensor:
        own = x[name].clone().requires_grad_()
        paid = cost(own)[rows]
        return torch.cat([paid, torch.autograd.grad(paid.sum(), own)[0].flatten()]).detach()

    with torch.enable_grad():
        whole = outcome(lambda own: game.players[name]._cost(name, own, x, xi))
        try:
            part = outcome(lambda own: cost_of(game, name, rows, own, x, xi))
        except Exception:
            return False
    share = 1000 * torch.finfo(whole.dtype).eps
    return part.shape == whole.shape and torch.allclose(
        part, whole, share, share * float(whole.abs().median())
    )
