"""The sparse Jacobian of the MCP: one scenario's, read from its graph, and repeated for them all.

The map is traced after autograd has formed it, which keeps a custom `backward`. Rows and columns
from `mcp.size` on are those of the wide sums; see `_graph/sparsity`.

An unknown or a sum is *common* if all the scenarios see the same one. An entry between two of those
is stored once, with the mean over the scenarios. Every other entry is stored for each scenario,
times its probability.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from torch import Tensor

from .._graph.fidelity import agrees
from .._graph.forms import to_numpy
from .._graph.program import Unreadable
from .._graph.reading import read
from .._graph.sparsity import Entries, SparseJacobian
from .._graph.tracing import trace
from .._noise.draws import Draws, length, take
from .._runtime import memory
from .._runtime.clock import heed
from .._runtime.limits import check_room
from .mcp import MCP
from .scenario import Batch, gathered


@dataclass(frozen=True)
class AssemblySettings:
    # The numbers that are held while the entries of some samples are computed.
    numbers_at_once: int = 2**24
    # The bytes that an entry takes, with its index and the copies that a step makes of it.
    bytes_per_entry: int = 60


SETTINGS = AssemblySettings()


class Pattern(NamedTuple):
    """Where a square matrix has entries, in compressed rows. The diagonal is among them."""

    starts: np.ndarray
    columns: np.ndarray
    unknowns: int  # the first so many rows and columns; the rest are sums
    depth: int  # of the sums that are made of other sums
    is_shared: np.ndarray  # by row: whether more than one scenario sees it

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.size, dtype=self.columns.dtype), np.diff(self.starts))

    def dense(self, values: Tensor) -> Tensor:
        """From its entries (runs, entries) to (runs, size, size), with the rows of the sums."""
        row = torch.from_numpy(self.rows()).to(values.device)
        column = torch.from_numpy(self.columns).to(values.device)
        entries = values.new_zeros(len(values), self.size, self.size)
        entries[:, row, column] = values
        return entries


class Assembly:
    """Raises `Unreadable` if the map has no graph that agrees with it, or no sparse one."""

    def __init__(self, mcp: MCP) -> None:
        self._local = local = _local_jacobian(mcp)
        constant = local.constant.tocoo()
        local.drop_constant()
        fixed = Entries(constant.row, constant.col)
        is_common = self._common(mcp, fixed)
        index = self._index(mcp, is_common)
        size = int(index.max()) + 1 if local.sums else mcp.size
        # A sum's own row defines it, and so is not weighted.
        self._is_weighted = np.arange(index.shape[1]) < local.size
        probabilities = to_numpy(mcp.probabilities)

        def placed(entries: Entries) -> tuple[np.ndarray, Entries]:
            """Which entries all the scenarios share, and where those and then the others go."""
            shared = is_common[entries.row] & is_common[entries.column]
            check_room("the Jacobian", SETTINGS.bytes_per_entry * len(index) * int((~shared).sum()))
            places = (
                np.r_[index[0, side[shared]], index[:, side[~shared]].ravel()] for side in entries
            )
            return shared, Entries(*places)

        shared, at = placed(fixed)
        weights = np.where(self._is_weighted[fixed.row[~shared]], probabilities[:, None], 1.0)
        values = np.r_[constant.data[shared], (weights * constant.data[~shared]).ravel()]
        heed()
        self._is_stored_once, moving = placed(local.varying)
        diagonal = np.arange(size, dtype=index.dtype)
        places = np.r_[at.row, moving.row, diagonal], np.r_[at.column, moving.column, diagonal]
        del at, weights
        whole = coo_array(
            (np.r_[values, np.zeros(len(moving.row) + size)], places), (size, size)
        ).tocsr()
        del places, values
        heed()
        is_shared = np.bincount(index.ravel(), minlength=size) > 1
        self.pattern = Pattern(
            whole.indptr, whole.indices.copy(), mcp.size, self._depth(fixed), is_shared
        )
        like = mcp.lower
        self._constant = torch.from_numpy(whole.data.copy()).to(like.dtype).to(like.device)
        self._places = torch.from_numpy(_positions(self.pattern, moving)).to(like.device)

    def _sum_entries(self, fixed: Entries) -> Entries:
        """Those in the rows of the sums, off the diagonal."""
        row, column = (np.r_[a, b] for a, b in zip(fixed, self._local.varying, strict=True))
        kept = (row >= self._local.size) & (row != column)
        return Entries(row[kept], column[kept])

    def _depth(self, fixed: Entries) -> int:
        row, column = self._sum_entries(fixed)
        pending = np.arange(self._local.size + self._local.sums) >= self._local.size
        depth = 0
        while pending.any():
            waiting = row[pending[column]]
            pending[:] = False
            pending[waiting] = True
            depth += 1
        return depth

    def _common(self, mcp: MCP, fixed: Entries) -> np.ndarray:
        """By local unknown and sum: whether it is the same in all the scenarios or samples."""
        local = self._local
        is_common = np.r_[mcp.unknowns.is_common.cpu().numpy(), np.ones(local.sums, bool)]
        if mcp.placement.formulation.tree is None and not mcp.data.draws:
            return is_common
        is_common[local.varying.row[local.varying.row >= local.size]] = False
        row, column = self._sum_entries(fixed)
        for _ in range(self._depth(fixed)):
            is_common[row[~is_common[column]]] = False
        if mcp.data.draws and not is_common.all():
            raise Unreadable("a wide sum differs between the samples")
        return is_common

    def _index(self, mcp: MCP, is_common: np.ndarray) -> np.ndarray:
        """The place in the whole of each scenario's unknowns and sums."""
        count = mcp.placement.formulation.scenarios
        index = mcp.unknowns.index
        unknowns = np.arange(mcp.size)[None] if index is None else index.cpu().numpy()
        shared = is_common[self._local.size :]
        sums = np.empty((count, len(shared)), np.int64)
        sums[:, shared] = mcp.size + np.arange(shared.sum())
        sums[:, ~shared] = (
            mcp.size + shared.sum() + np.arange(count * (~shared).sum()).reshape(count, -1)
        )
        if is_common.all():
            return np.c_[unknowns[:1], sums[:1]].astype(np.int32)
        return np.c_[np.broadcast_to(unknowns, (count, unknowns.shape[1])), sums].astype(np.int32)

    def values(self, mcp: MCP, inside: Tensor) -> Tensor:
        """The entries at a point of the domains, (runs, entries), with the data of `mcp`."""
        runs = len(inside)
        if not len(self._places):
            return self._constant.expand(runs, -1)
        moving = mcp.placement.team.mean(self._varying(mcp, inside), "samples")
        whole = self._constant.repeat(runs, 1)
        return whole.scatter_add_(1, self._places.expand(runs, -1), moving)

    def _varying(self, mcp: MCP, inside: Tensor) -> Tensor:
        """(runs, entries), in the order of `_places`."""
        caller, draws = mcp.batch()
        runs = len(inside)
        count = max(length(draws), 1)
        if mcp.placement.formulation.tree is None:
            mine = slice(0, count)
            weights = inside.new_full((count,), 1 / count)
        else:
            mine, weights = mcp.my_scenarios()
        shared = torch.from_numpy(self._is_stored_once).to(inside.device)
        is_sum = torch.from_numpy(~self._is_weighted[self._local.varying.row]).to(inside.device)
        ranks = mcp.placement.team.size if count < mcp.placement.formulation.scenarios else 1
        means = inside.new_zeros(int(self._is_stored_once.sum()), runs)
        apart = inside.new_zeros(
            runs, mcp.placement.formulation.scenarios, len(shared) - len(means)
        )
        at_once = max(1, SETTINGS.numbers_at_once // (runs * self._local.numbers))
        for start in range(0, count, at_once):
            some = slice(start, min(start + at_once, count))
            whole = slice(mine.start + some.start, mine.start + some.stop)
            index = mcp.unknowns.index
            points = inside if index is None else gathered(inside, index[whole])
            values = self._in_samples(
                points, [mcp.widths(runs), *caller.data], take(draws, some.start, some.stop)
            )
            if count > 1 or ranks > 1:
                values = values * torch.where(is_sum[:, None], ranks, weights[some])[..., None]
            means += (values if self._is_stored_once.all() else values[shared]).sum(1)
            if apart.shape[-1]:
                apart[:, whole] = values[~shared].permute(2, 1, 0)
        return torch.cat([means.T, apart.flatten(1)], 1)

    def _in_samples(self, points: Tensor, of_runs: list[Tensor], draws: Draws) -> Tensor:
        """(entries, samples, runs)."""
        count = max(length(draws), 1)
        runs = len(of_runs[0])
        inputs = []
        axes: list[int | None] = []
        for place, tensor in enumerate([points, *of_runs, *draws]):
            by_sample = tensor.ndim == 3 if place == 0 else place > len(of_runs)
            if by_sample:
                inputs.append(tensor.flatten(0, 1))
            else:
                inputs.append(tensor[0] if runs == 1 else torch.cat([tensor] * count))
            axes.append(0 if by_sample or runs > 1 else None)
        return self._local.values(inputs, axes, count * runs).unflatten(1, (count, runs))


def _positions(pattern: Pattern, entries: Entries) -> np.ndarray:
    if not len(entries.row):
        return np.zeros(0, np.int64)
    keys = pattern.rows().astype(np.int64) * pattern.size + pattern.columns
    return np.searchsorted(keys, entries.row.astype(np.int64) * pattern.size + entries.column)


def _local_jacobian(mcp: MCP) -> SparseJacobian:
    placement = mcp.placement
    if mcp.domains.opaque or not placement.is_traceable:
        raise Unreadable("it has no graph")
    caller, draws = mcp.batch()

    # Some operations, such as logdet, have a quicker backward pass that cannot be differentiated.
    create_graph = not mcp.traced.structure.is_ordinary

    def local_map(z: Tensor, widths: Tensor, *data: Tensor, use_trace: bool = True) -> list[Tensor]:
        def evaluate(function: Callable[..., Tensor], *given: Tensor) -> Tensor:
            return function(*given, *data)

        with torch.enable_grad():
            own = z.detach().requires_grad_()
            others = z[: mcp.scenario.size].detach()
            game_function = mcp.game_function(caller, use_trace=use_trace)
            return [
                mcp.conditions.rows(
                    own, others, widths, evaluate, game_function, create_graph=create_graph
                )[0].detach()
            ]

    def example(place: int) -> list[Tensor]:
        x = mcp.traced.example(Batch(caller, draws), place)[0]
        size = len(mcp.unknowns.is_common) - len(x)
        rest = (placement.random((size,), "example", place) + 2) / 4
        z = torch.cat([x.to(mcp.lower), rest.to(mcp.lower)])
        widths = torch.ones_like(mcp.widths(1)[0])
        return [
            z,
            widths,
            *(leaf[place] for leaf in caller.data),
            *(leaf[place, place] for leaf in draws),
        ]

    program = trace(local_map, example(0), may_branch=placement.formulation.game.batched)
    if not agrees(program, partial(local_map, use_trace=False), example(-1), variables=0):
        raise Unreadable("its graph differs from it")
    memory.release(mcp.size)
    return SparseJacobian(program, read(program, example(0)), mcp.lower)
