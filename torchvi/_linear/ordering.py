"""The order in which to eliminate a sparse matrix's unknowns, and the fill that it makes.

Both depend on the pattern alone, so the fill is counted before any of it is made.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, identity, tril
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spilu

from .._mcp.assembly import Pattern
from .._runtime.limits import short_of_memory


@dataclass(frozen=True)
class OrderingSettings:
    # Minimum degree is quadratic in a row's length. So a row with more entries than both this
    # multiple of √size, and this multiple of the mean, is not ordered but goes last.
    dense_by_size: float = 2.0
    dense_by_mean: float = 10.0
    # Further rows go last until the squares of the others' lengths add up to at most this. That
    # takes about a second, in which SuperLU lets no other thread run, and so no clock.
    most_work: float = 1e9


SETTINGS = OrderingSettings()


class Ordering(NamedTuple):
    order: np.ndarray  # the unknown that is eliminated at each turn
    entries: float  # of one triangular factor
    updates: float  # the multiplications of an LU factorisation


def _marks(pattern: Pattern) -> csr_array:
    marks = np.ones(len(pattern.columns), np.int8)
    return csr_array((marks, pattern.columns, pattern.starts), (pattern.size, pattern.size))


def graph_of(pattern: Pattern) -> csr_array:
    """The symmetric pattern, with its diagonal."""
    matrix = _marks(pattern)
    return csr_array(matrix + matrix.T)


def dense_rows(degrees: np.ndarray) -> np.ndarray:
    by_size = SETTINGS.dense_by_size * len(degrees) ** 0.5
    return degrees > max(by_size, SETTINGS.dense_by_mean * degrees.mean())  # type: ignore[no-any-return]


def ordering(graph: csr_array) -> Ordering:
    """By minimum degree, for pivots on the diagonal."""
    is_dense = dense_rows(np.diff(graph.indptr))
    while True:
        sparse = np.flatnonzero(~is_dense)
        rest = graph[sparse][:, sparse]
        work = np.diff(rest.indptr).astype(float) ** 2
        if work.sum() <= SETTINGS.most_work:
            break
        # The longest rows that make half of the work.
        longest = np.argsort(-work, kind="stable")
        count = np.searchsorted(work[longest].cumsum(), work.sum() / 2) + 1
        is_dense[sparse[longest[:count]]] = True
    order = np.r_[sparse[_order_by("MMD_AT_PLUS_A", rest)], np.flatnonzero(is_dense)]
    return _counted(order, csr_array(graph[order][:, order]))


def ordering_for_pivots(pattern: Pattern) -> Ordering:
    """By COLAMD, with the fill of AᵀA. A dense row has small entries, and so is chosen last."""
    matrix = _marks(pattern)
    order = _order_by("COLAMD", matrix)
    rank = np.argsort(order)[pattern.columns]
    # A row joins all its columns in AᵀA. Joining each to its first one makes the same fill.
    lengths = np.diff(pattern.starts)
    first = np.minimum.reduceat(rank, pattern.starts[:-1]).repeat(lengths)
    kept = ~dense_rows(lengths).repeat(lengths)
    stars = csr_array((np.ones(kept.sum(), bool), (rank[kept], first[kept])), matrix.shape)
    return _counted(order, csr_array(stars + identity(pattern.size, bool)))


def _counted(order: np.ndarray, graph: csr_array) -> Ordering:
    """`graph` is in that order. Its lower triangle will do."""
    counts = column_counts(graph).astype(float)
    return Ordering(order, counts.sum(), np.square(counts).sum())


def _order_by(method: str, graph: csr_array) -> np.ndarray:
    """One of SuperLU's orderings. It comes with an incomplete factorisation, which drops all."""
    size = graph.shape[0]
    matrix = (graph.astype(float) + 1e9 * identity(size, format="csr")).tocsc()
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    with short_of_memory("ordering the Jacobian"):
        factors = spilu(
            matrix,
            drop_tol=0.5,
            fill_factor=1,
            permc_spec=method,
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options=options,
        )
    return np.argsort(factors.perm_c)


def elimination_tree(graph: csr_array) -> np.ndarray:
    """Each node's parent, which is the first later one that it fills in. Roots get `size`.

    That is the tree in which Kruskal's algorithm joins the nodes, if an edge weighs as its later
    end. So only the edges of a spanning tree need be walked.
    """
    size = graph.shape[0]
    lower = csr_array(tril(graph, -1))
    later = np.repeat(np.arange(size), np.diff(lower.indptr))
    # Older releases of scipy find the tree only for indices of 32 bits.
    places = (lower.indices.astype(np.int32), lower.indptr.astype(np.int32))
    weighted = csr_array((later.astype(float), *places), lower.shape)
    spanning = minimum_spanning_tree(weighted).tocoo()
    ends = np.sort([spanning.row, spanning.col], 0)
    parent = [size] * size
    ancestor = list(range(size))
    for earlier, node in zip(*ends[:, ends[1].argsort()].tolist(), strict=True):
        root = earlier
        while ancestor[root] != root:
            ancestor[root], root = node, ancestor[root]
        ancestor[root] = parent[root] = node
    return np.array(parent)


def column_counts(graph: csr_array) -> np.ndarray:
    """The entries in each column of the Cholesky factor, after Gilbert, Ng and Peyton (1994).

    Row i of the factor is the subtree that joins the entries of row i of the matrix. With those in
    preorder, put +1 on each, −1 on the common ancestor of each two neighbours, and −1 above i. The
    marks in the subtree of j then sum to 1 if j is in that row, and else to 0.
    """
    size = graph.shape[0]
    parent = np.r_[elimination_tree(graph), size]
    preorder = _preorder(parent)
    rank = np.argsort(preorder)
    lower = csr_array(tril(graph))
    ranked = csr_array((lower.data, rank[lower.indices], lower.indptr), (size, size + 1))
    ranked.sort_indices()
    is_first = np.zeros(ranked.nnz, bool)
    is_first[ranked.indptr[:-1]] = True
    second = ranked.indices[~is_first]
    first = ranked.indices[np.flatnonzero(~is_first) - 1]
    # Ancestors have greater numbers, so the common one is the greatest parent in between.
    common = _greatest_between(parent[preorder], first + 1, second + 1)
    marks = np.bincount(lower.indices, minlength=size + 1) - np.bincount(common, minlength=size + 1)
    marks -= np.bincount(parent[:-1], minlength=size + 1)
    return _subtree_sums(parent, marks)[:-1]


def _subtree_sums(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = values.tolist()
    for node, above in enumerate(parent[:-1].tolist()):
        sums[above] += sums[node]
    return np.array(sums)


def _preorder(parent: np.ndarray) -> np.ndarray:
    """Each node before its subtree. The last node is the root."""
    sizes = _subtree_sums(parent, np.ones(len(parent), int)).tolist()
    above = parent.tolist()
    rank = [0] * len(parent)
    vacant = [1] * len(parent)  # the first rank that is still free in each subtree
    for node in range(len(parent) - 2, -1, -1):
        rank[node] = vacant[above[node]]
        vacant[above[node]] += sizes[node]
        vacant[node] = rank[node] + 1
    return np.argsort(rank)


def _greatest_between(values: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """max(values[start:stop]) for many ranges, each as two that overlap and have a length 2^k."""
    level = np.frexp(stop - start)[1] - 1
    found = np.empty(len(start), values.dtype)
    for power in range(int(level.max(initial=-1)) + 1):
        here = np.flatnonzero(level == power)
        found[here] = np.maximum(values[start[here]], values[stop[here] - 2**power])
        values = np.maximum(values[: -(2**power)], values[2**power :])
    return found
