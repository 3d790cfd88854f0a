"""Products with the Jacobian at one point, for which the game need not be traced.

Directions are (count, runs, size).
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import chain

import torch
from torch import Tensor

from .._runtime.clock import heed
from .._runtime.vectors import finite

Operator = Callable[[Tensor], Tensor]
# Up to so many unknowns, differences give the whole matrix, and so its transpose too.
MOST_BY_DIFFERENCES = 300


class Derivative:
    value: Tensor

    def push(self, directions: Tensor) -> Tensor:
        """J·v."""
        raise NotImplementedError

    def pull(self, directions: Tensor, *, own: bool = False) -> Tensor:
        """Jᵀ·v. With `own`, each player's rivals stay where they are."""
        raise NotImplementedError


def _backward(outputs: Tensor, inputs: list[Tensor], seeds: Tensor) -> list[Tensor]:
    if not outputs.requires_grad:
        return [x.new_zeros(len(seeds), *x.shape) for x in inputs]
    with torch.enable_grad():
        seeded = outputs.view_as(outputs)
        total = seeded.sum()

    heed()

    def one(seed: Tensor) -> list[Tensor]:
        # Passed as `grad_outputs`, the seed would make torch import sympy, for half a second.
        with seeded.register_hook(lambda _: seed):
            found = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True)
        return [torch.zeros_like(x) if g is None else g for g, x in zip(found, inputs, strict=True)]

    return [part[None] for part in one(seeds[0])] if len(seeds) == 1 else torch.vmap(one)(seeds)


def _joined(own: Tensor, others: Tensor) -> Tensor:
    if own.requires_grad or others.requires_grad:
        return own + torch.nn.functional.pad(others, (0, own.shape[-1] - others.shape[-1]))
    total = own.clone(memory_format=torch.contiguous_format)
    total[..., : others.shape[-1]] += others
    return total


class Autograd(Derivative):
    """`value` has a graph in `own` and `others`. `mean` averages over the ranks."""

    def __init__(self, value: Tensor, own: Tensor, others: Tensor, mean: Operator) -> None:
        self.value = value.detach()
        self._graph = value
        self._mean = mean
        self._leaves = [own, others]

    def pull(self, directions: Tensor, *, own: bool = False) -> Tensor:
        parts = _backward(self._graph, self._leaves[: 1 if own else 2], directions)
        return self._mean(parts[0] if own else _joined(*parts))

    def pull_both(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """`pull` without and with `own`, from one backward pass."""
        own, others = _backward(self._graph, self._leaves, directions)
        return self._mean(_joined(own, others)), self._mean(own)

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor]:
        """Jᵀv is linear in v, so a backward pass through it gives J. That needs no forward mode."""
        with torch.enable_grad():
            seed = torch.zeros_like(self.value).requires_grad_()
            if not self._graph.requires_grad:
                return seed.detach(), seed
            parts = torch.autograd.grad(
                (self._graph * seed).sum(), self._leaves, create_graph=True, materialize_grads=True
            )
            return _joined(*parts), seed

    def push(self, directions: Tensor) -> Tensor:
        pulled, seed = self._transposed
        return self._mean(_backward(pulled, [seed], directions)[0])


class Differences(Derivative):
    """The last resort, for a cost whose gradient autograd cannot differentiate again.

    That is so after `detach`, and for some of torch's functions and most custom ones. Beyond
    `MOST_BY_DIFFERENCES` unknowns there is no transpose, and the Jacobian stands in for it.
    """

    def __init__(self, function: Operator, z: Tensor, lower: Tensor, upper: Tensor, eps: float):
        self.value = function(z)
        self._function = function
        self._z = z
        self._bounds = (lower, upper)
        size = z.abs().amax(-1, keepdim=True)
        self._widths = eps ** (1 / 3) * (z.abs() + 1e-2 * torch.where(size > 0, size, 1.0))

    def _change(self, direction: Tensor) -> Tensor:
        """From a point moved off the bounds, so that both ends lie within them."""
        lower, upper = self._bounds
        widths = torch.minimum(self._widths, (upper - lower) / 2)
        reach = (direction / widths).nan_to_num(0.0, 0.0, 0.0).abs().amax(-1, keepdim=True)
        move = (direction / reach).nan_to_num(0.0, 0.0, 0.0) * (widths > 0)
        middle = self._z.clamp(lower + move.abs(), upper - move.abs())
        change = self._function(middle + move) - self._function(middle - move)
        return (change * reach / 2).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def _matrix(self) -> Tensor:
        identity = torch.eye(self._z.shape[-1], dtype=self._z.dtype, device=self._z.device)
        return torch.stack([self._change(column) for column in identity], -1)

    def push(self, directions: Tensor) -> Tensor:
        if "_matrix" not in vars(self):
            return torch.stack([self._change(direction) for direction in directions])
        return torch.einsum("rij,krj->kri", self._matrix, directions)

    def pull(self, directions: Tensor, *, own: bool = False) -> Tensor:
        if self._z.shape[-1] > MOST_BY_DIFFERENCES:
            return self.push(directions)
        return torch.einsum("rij,kri->krj", self._matrix, directions)


class ThroughProjections(Derivative):
    """J·T + (I − T)/γ, where T is the derivative of the projections."""

    def __init__(self, inner: Derivative, tangent: Operator, stiffness: Tensor) -> None:
        self.value = inner.value
        self._inner = inner
        self._tangent = tangent
        self._stiffness = stiffness.nan_to_num(0.0, 0.0)

    def push(self, directions: Tensor) -> Tensor:
        moves = self._tangent(directions)
        return self._inner.push(moves) + self._stiffness * (directions - moves)

    def pull(self, directions: Tensor, *, own: bool = False) -> Tensor:
        stiff = self._stiffness * directions
        return self._tangent(self._inner.pull(directions, own=own)) + stiff - self._tangent(stiff)


def in_batches(
    product: Operator, like: Tensor, labels: Tensor, count: int, at_once: int
) -> Iterator[Tensor]:
    """The products with the indicator of each label from 0 to count − 1."""
    for batch in torch.arange(count, device=like.device).split(at_once):
        seeds = (labels == batch[:, None, None]).to(like.dtype).expand(-1, *like.shape)
        yield finite(product(seeds))


def jacobian_rows(
    derivative: Derivative, which: Tensor, at_once: int, *, own: bool = False
) -> Iterator[Tensor]:
    """The rows `which`, a batch at a time: (rows, runs, size)."""
    like = derivative.value
    labels = torch.full((like.shape[-1],), -1, device=like.device)
    labels[which] = torch.arange(len(which), device=like.device)
    return in_batches(partial(derivative.pull, own=own), like, labels, len(which), at_once)


def dense_jacobian(derivative: Derivative, at_once: int, *, own: bool = False) -> Tensor:
    """(runs, size, size)."""
    every = torch.arange(derivative.value.shape[-1], device=derivative.value.device)
    rows = jacobian_rows(derivative, every, at_once, own=own)
    return torch.cat(list(rows)).transpose(0, 1).contiguous()


def mirrored(rows: Tensor) -> Tensor:
    """[[H, Aᵀ], [−A, 0]], from the rows [H, Aᵀ] of the decisions."""
    count = rows.shape[-2]
    rest = torch.nn.functional.pad(-rows[..., count:].mT, (0, rows.shape[-1] - count))
    return torch.cat([rows, rest], -2)


def own_blocks(
    derivative: Derivative, blocks: list[Tensor], at_once: int, *, own: bool = True
) -> list[Tensor]:
    """For positions (count, k), the entries within each block: (runs, count, k, k).

    No block's rows may depend on another block, at least while rivals stay if `own`. Then k
    products serve them all.
    """
    like = derivative.value
    labels = torch.full((like.shape[-1],), -1, device=like.device)
    for block in blocks:
        labels[block] = torch.arange(block.shape[1], device=like.device)
    entries = [like.new_empty(len(like), *block.shape, block.shape[1]) for block in blocks]
    count = max((block.shape[1] for block in blocks), default=0)
    batches = (
        in_batches(partial(derivative.pull, own=own), like, labels, count, at_once) if count else ()
    )
    for row, product in enumerate(chain.from_iterable(batches)):
        for block, values in zip(blocks, entries, strict=True):
            if row < block.shape[1]:
                values[:, :, row] = product[:, block]
    return entries
