"""The entries of the Jacobian: all of them, those of a sparse pattern, or each member's own."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .derivative import Derivative, Operator

# Products that differ by more than so many roundings show an entry outside a pattern.
_ROUNDINGS = 1000


def in_batches(
    product: Operator, like: Tensor, labels: Tensor, count: int, at_once: int
) -> Iterator[Tensor]:
    """The products with the indicator of each label from 0 to count − 1."""
    for batch in torch.arange(count, device=like.device).split(at_once):
        seeds = (labels == batch[:, None, None]).to(like.dtype).expand(-1, *like.shape)
        yield product(seeds).nan_to_num(0.0, 0.0, 0.0)


def rows(derivative: Derivative, which: Tensor, at_once: int) -> Iterator[Tensor]:
    """The rows `which`, a batch at a time: (rows, runs, size)."""
    like = derivative.value
    return in_batches(derivative.pull, like, _labels(which, like), len(which), at_once)


def _labels(which: Tensor, like: Tensor) -> Tensor:
    labels = torch.full((like.shape[-1],), -1, device=like.device)
    labels[which] = torch.arange(len(which), device=like.device)
    return labels


def dense(derivative: Derivative, at_once: int) -> Tensor:
    """(runs, size, size)."""
    like = derivative.value
    every = torch.arange(like.shape[-1], device=like.device)
    return torch.cat(list(rows(derivative, every, at_once))).transpose(0, 1).contiguous()


def own_blocks(derivative: Derivative, blocks: list[Tensor], at_once: int) -> list[Tensor]:
    """For positions (members, k), each member's own entries: (runs, members, k, k).

    No member's own rows depend on another's own move, so k products serve them all.
    """
    like = derivative.value
    labels = torch.full((like.shape[-1],), -1, device=like.device)
    for block in blocks:
        labels[block] = torch.arange(block.shape[1], device=like.device)
    entries = [like.new_empty(len(like), *block.shape, block.shape[1]) for block in blocks]
    count = max((block.shape[1] for block in blocks), default=0)
    batches = in_batches(lambda v: derivative.pull(v, own=True), like, labels, count, at_once)
    for row, product in enumerate(p for batch in (batches if count else ()) for p in batch):
        for block, values in zip(blocks, entries, strict=True):
            if row < block.shape[1]:
                values[:, :, row] = product[:, block]
    return entries


class Pattern:
    """Where a sparse Jacobian has entries, ordered by row, and how to get them in few products.

    Rows that share no column have one colour, and come from one backward pass. Crowded columns
    would give every row a colour of its own, so each comes from a forward product instead.
    """

    def __init__(self, row: Tensor, column: Tensor, size: int) -> None:
        self.row, self.column, self.size = row, column, size
        self._plan: tuple[Tensor, Tensor] | None = None

    @classmethod
    def scan(cls, derivative: Derivative, at_once: int) -> tuple["Pattern", Tensor]:
        """The entries that are not zero here in some run, and their values (runs, entries)."""
        size, found, done = derivative.value.shape[-1], [], 0
        for batch in rows(derivative, torch.arange(size, device=derivative.value.device), at_once):
            row, column = batch.any(1).nonzero().unbind(1)
            found.append((row + done, column, batch[row, :, column]))
            done += len(batch)
        row, column, values = map(torch.cat, zip(*found, strict=True))
        return cls(row, column, size), values.T

    def __or__(self, other: "Pattern") -> "Pattern":
        places = torch.cat([p.row * p.size + p.column for p in (self, other)]).unique()
        return Pattern(places // self.size, places % self.size, self.size)

    def values(self, derivative: Derivative, at_once: int) -> Tensor:
        """(runs, entries). They are right only if no entry lies outside the pattern."""
        self._plan = self._plan or self._colour()
        (colours, crowded), like = self._plan, derivative.value
        values = like.new_zeros(len(self.row), len(like))
        for product, labels, of_entry, place in (
            (derivative.pull, colours, colours[self.row], self.column),
            (derivative.push, crowded, crowded[self.column], self.row),
        ):
            done, count = 0, int(labels.max()) + 1
            for batch in in_batches(product, like, labels, count, at_once) if count else ():
                here = ((of_entry >= done) & (of_entry < done + len(batch))).nonzero()[:, 0]
                values[here] = batch[of_entry[here] - done, :, place[here]]
                done += len(batch)
        return values.T

    def _colour(self) -> tuple[Tensor, Tensor]:
        """Each row's colour, and each column's place among the crowded ones or −1."""
        row, column = self.row.cpu().numpy(), self.column.cpu().numpy()
        counts = np.bincount(column, minlength=self.size)
        # Setting k columns aside costs k products, and leaves the next one's count in colours.
        order = np.argsort(-counts, kind="stable")
        aside = int(np.argmin(np.arange(self.size) * 2 + counts[order]))
        crowded = np.full(self.size, -1)
        crowded[order[:aside]] = np.arange(aside)
        kept = crowded[column] < 0
        starts, columns = (
            np.searchsorted(row[kept], np.arange(self.size + 1)),
            column[kept].tolist(),
        )
        used, colours = [0] * self.size, []
        for start, stop in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
            taken = 0
            for each in columns[start:stop]:
                taken |= used[each]
            free = ~taken & (taken + 1)
            for each in columns[start:stop]:
                used[each] |= free
            colours.append(free.bit_length() - 1)
        device = self.row.device
        return torch.tensor(colours, device=device), torch.from_numpy(crowded).to(device)


def glance(blocks: Derivative, at_once: int, turn: int) -> Pattern:
    """The sparsity that many blocks share, from few products: each shows another of its rows.

    The blocks come as runs. `turn` shifts which row each one shows.
    """
    (count, size), places = blocks.value.shape, []
    every = torch.arange(-(-size // count) * count, device=blocks.value.device)
    for shown in ((every + turn) % size).view(-1, count).split(at_once):
        seeds = blocks.value.new_zeros(*shown.shape, size).scatter_(-1, shown[..., None], 1.0)
        seed, block, column = blocks.pull(seeds).nan_to_num(0.0, 0.0, 0.0).nonzero().unbind(1)
        places.append(shown[seed, block] * size + column)
    found = torch.cat(places).unique()
    return Pattern(found // size, found % size, size)


class OwnMoves(Derivative):
    """Within each block of `positions` (blocks, k) while rivals stay, with the blocks as runs.

    That part is a Lagrangian's Hessian, so it is symmetric but for the `signs` of the multipliers.
    """

    def __init__(self, whole: Derivative, positions: Tensor, signs: Tensor | float = 1.0) -> None:
        self._whole, self._index, self._signs = whole, positions.flatten(), signs
        self.value = whole.value.new_zeros(()).expand(
            len(whole.value) * len(positions), positions.shape[1]
        )

    def pull(self, directions: Tensor, *, own: bool = True) -> Tensor:
        seeds = directions.new_zeros(len(directions), *self._whole.value.shape)
        index = self._index.expand(*seeds.shape[:2], -1)
        seeds.scatter_(-1, index, directions.reshape(index.shape))
        return self._whole.pull(seeds, own=True).gather(-1, index).view(directions.shape)

    def push(self, directions: Tensor) -> Tensor:
        return self._signs * self.pull(self._signs * directions)

    def entries(
        self, known: Pattern | None, probe: Tensor, at_once: int, eps: float
    ) -> tuple[Pattern, Tensor]:
        """(entries, blocks). They are checked by a product with `probe`, which is (runs, size)."""
        pattern = known or glance(self, at_once, 0)
        values = pattern.values(self, at_once).T
        probe = probe.expand_as(self._whole.value)[:, self._index].view(self.value.shape)
        pulled, terms = self.pull(probe[None])[0].T, probe.T.contiguous()[pattern.row].mul_(values)
        missed = pulled.contiguous().index_add_(0, pattern.column, terms, alpha=-1).abs_()
        sizes = torch.zeros_like(missed).index_add_(0, pattern.column, terms.abs_())
        if (missed > _ROUNDINGS * eps * sizes).any():
            found, values = Pattern.scan(self, at_once)
            return found, values.T.contiguous()
        return pattern, values
