"""Finds in a pattern many small blocks that only a border connects.

The border is what scenarios share, and any row that is dense, such as a market's total. Without
it, the pattern falls apart: into scenarios, or members, or something finer still. Blocks of one
size form a family, which has one pattern of *slots* and is eliminated as one batch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._graph.forms import row_of_entry
from .._mcp.assembly import Pattern
from .._runtime.limits import check_room
from .ordering import dense_rows


@dataclass(frozen=True)
class BlockSettings:
    # A batch of fewer blocks, over all the runs, does not repay the launches of its operations.
    least_batch: int = 16
    # The schedule of a block is worked out in Python, which takes too long for a larger one.
    most_slots: int = 3000
    # The border is factored as a dense matrix.
    most_border: int = 4000


SETTINGS = BlockSettings()


class Family(NamedTuple):
    """A block's first slots are its own unknowns, and the rest its unknowns of the border."""

    own: np.ndarray  # (own slots, blocks): the unknowns
    border: np.ndarray  # (border slots, blocks): their places in the border
    row: np.ndarray  # of each entry that any block has, as a slot
    column: np.ndarray
    places: np.ndarray  # (entries, blocks): in the pattern, or −1 if the block has none


class Partition(NamedTuple):
    families: list[Family]
    border: np.ndarray  # its unknowns
    corner: (
        np.ndarray
    )  # (3, entries): within the border, the row, the column and the place in the pattern


def partition(pattern: Pattern, runs: int) -> Partition | None:
    """None if the blocks are too few or too large, or the border is too wide."""
    row = pattern.rows()
    column = pattern.columns
    in_border = pattern.is_shared | dense_rows(
        np.diff(pattern.starts) + np.bincount(column, minlength=pattern.size)
    )
    if in_border.sum() > SETTINGS.most_border:
        return None
    block = _components(pattern, row, in_border)
    sizes = np.bincount(block)
    # Blocks that have too few of their size beside them join the border.
    unknowns_by_size = np.bincount(sizes[block], ~in_border)
    in_border |= runs * unknowns_by_size[sizes[block]] < SETTINGS.least_batch * sizes[block]
    if (
        in_border.all()
        or in_border.sum() > SETTINGS.most_border
        or sizes[block[~in_border]].max() > SETTINGS.most_slots
    ):
        return None

    border = np.flatnonzero(in_border)
    place_in_border = np.cumsum(in_border, dtype=np.int32) - 1
    size_of = np.where(in_border, 0, sizes[block]).astype(np.int16)
    size_of_entry = np.maximum(size_of[row], size_of[column])
    families = []
    for size in np.flatnonzero(np.bincount(size_of))[1 if len(border) else 0 :]:
        unknowns = np.flatnonzero(size_of == size)
        own = unknowns[block[unknowns].argsort(kind="stable")].reshape(-1, size).T
        entries = np.flatnonzero(size_of_entry == size).astype(np.int32)
        families.append(_family(pattern, own, entries, row[entries], place_in_border))
    corner = np.flatnonzero(size_of_entry == 0)
    return Partition(
        families,
        border,
        np.stack([place_in_border[row[corner]], place_in_border[column[corner]], corner]),
    )


def _components(pattern: Pattern, row: np.ndarray, in_border: np.ndarray) -> np.ndarray:
    """A label for each unknown. One of the border is a component of its own."""
    # An entry that touches the border is moved onto the diagonal.
    columns = np.where(in_border[row] | in_border[pattern.columns], row, pattern.columns)
    graph = csr_array(
        (np.ones(len(columns)), columns, pattern.starts), (pattern.size, pattern.size)
    )
    return connected_components(graph, connection="weak")[1]  # type: ignore[no-any-return]


def _family(
    pattern: Pattern,
    own: np.ndarray,
    entries: np.ndarray,
    row: np.ndarray,
    place_in_border: np.ndarray,
) -> Family:
    size, count = own.shape
    column = pattern.columns[entries]
    block_of = np.full(pattern.size, -1, np.int32)
    block_of[own] = np.arange(count, dtype=np.int32)
    slot_of = np.full(pattern.size, -1, np.int32)
    slot_of[own] = np.arange(size, dtype=np.int32)[:, None]
    block = np.maximum(block_of[row], block_of[column])
    slots = [slot_of[row], slot_of[column]]

    # A block's border slots are the unknowns of the border that it touches, in their order.
    outer = [np.flatnonzero(side < 0) for side in slots]
    touched = [place_in_border[side[at]] for side, at in zip((row, column), outer, strict=True)]
    pairs = block[np.concatenate(outer)], np.concatenate(touched)
    touches = csr_array(
        (np.ones(len(pairs[0]), bool), pairs), (count, max(int(place_in_border[-1]) + 1, 1))
    )
    rank = np.arange(touches.nnz, dtype=np.int32) - touches.indptr[:-1].repeat(
        np.diff(touches.indptr)
    )
    width = int(rank.max(initial=-1)) + 1
    border = np.zeros((width, count), np.int64)
    border[rank, row_of_entry(touches)] = touches.indices
    ranks = csr_array((rank, touches.indices, touches.indptr), touches.shape)
    for side, at, places in zip(slots, outer, touched, strict=True):
        side[at] = size + (ranks[block[at], places] if len(at) else 0)

    keys = slots[0] * np.int32(size + width) + slots[1]
    is_present = np.zeros((size + width) ** 2, bool)
    is_present[keys] = True
    distinct = np.flatnonzero(is_present)
    number = np.zeros(len(is_present), np.int32)
    number[distinct] = np.arange(len(distinct))
    check_room("the Jacobian's blocks", 12 * len(distinct) * count)
    places = np.full((len(distinct), count), -1, np.int32)
    places[number[keys], block] = entries
    return Family(own, border, *np.divmod(distinct, size + width), places)
