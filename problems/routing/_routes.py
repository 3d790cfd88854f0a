"""Shortest routes, and the set of routes in use."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ._tntp import Network

_TREE_NODES = 2**22


def shortest(
    network: Network, times: np.ndarray, beat: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Each pair's least time, and in its row the links of that route if it is under `beat`."""
    # A zone that routes may not pass through is left from a twin of it, which no link enters.
    size = network.nodes + 1

    def leaving(node: np.ndarray) -> np.ndarray:
        return np.where(node < network.first_through, node + size, node)

    width = size + min(network.first_through, size)
    keys = leaving(network.tail) * width + network.head
    order = np.lexsort((times, keys))
    keys, first = np.unique(keys[order], return_index=True)
    quickest = order[first]  # of parallel links
    ends = tuple(end.astype(np.int32) for end in divmod(keys, width))
    graph = sparse.csr_array((np.maximum(times[quickest], 1e-300), ends), (width, width))
    sources, source_of = np.unique(leaving(network.origin), return_inverse=True)
    least = np.empty(len(beat))
    rows = [source_of[:0]]
    links = [source_of[:0]]
    chunk = max(1, _TREE_NODES // width)
    for start in range(0, len(sources), chunk):
        distance, before = dijkstra(
            graph, indices=sources[start : start + chunk], return_predecessors=True
        )
        pairs = np.flatnonzero((source_of >= start) & (source_of < start + chunk))
        least[pairs] = distance[source_of[pairs] - start, network.destination[pairs]]
        pairs = pairs[least[pairs] < beat[pairs]]
        node = network.destination[pairs]
        while len(pairs):
            previous = before[source_of[pairs] - start, node].astype(np.int64)
            rows.append(pairs)
            links.append(quickest[np.searchsorted(keys, previous * width + node)])
            going = previous != sources[source_of[pairs]]
            pairs = pairs[going]
            node = previous[going]
    for pair in np.flatnonzero(np.isinf(least))[:1]:
        origin, destination = network.in_file(
            np.r_[network.origin[pair], network.destination[pair]]
        )
        raise ValueError(
            f"destination {destination} cannot be reached from origin {origin}, which sends it "
            f"{network.demand[pair]:g} trips"
        )
    entries = np.concatenate(rows), np.concatenate(links)
    return least, sparse.csr_array((np.ones(len(entries[0])), entries), (len(beat), len(times)))


@dataclass
class Routes:
    """One row for each route, ordered by pair."""

    pair: np.ndarray
    links: sparse.csr_array
    flow: np.ndarray

    @classmethod
    def at_free_flow(cls, network: Network) -> "Routes":
        times = network.times(np.zeros(len(network.tail)))
        count = len(network.demand)
        links = shortest(network, times, np.full(count, np.inf))[1]
        return cls(np.arange(count), links, network.demand.copy())

    def link_flows(self) -> np.ndarray:
        return self.flow @ self.links

    def renewed(self, network: Network) -> tuple["Routes", float]:
        """With better routes added and idle ones dropped; and the relative gap."""
        times = network.times(self.link_flows())
        costs = self.links @ times
        best = np.minimum.reduceat(costs, np.flatnonzero(np.diff(self.pair, prepend=-1)))
        least, found = shortest(network, times, best * (1 - 1e-12))
        new = np.flatnonzero(np.diff(found.indptr))
        kept = np.flatnonzero((self.flow > 0) | (costs <= 1.01 * least[self.pair]))
        pair = np.concatenate([self.pair[kept], new])
        order = np.argsort(pair, kind="stable")
        links = sparse.vstack([self.links[kept], found[new]], format="csr")[order]
        flow = np.concatenate([self.flow[kept], np.zeros(len(new))])[order]
        total = self.flow @ costs
        gap = max(float(1 - least @ network.demand / total), 0.0) if total > 0 else 0.0
        return Routes(pair[order], links, flow), gap
