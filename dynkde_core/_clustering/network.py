"""An undirected graph with weighted edges, and the smaller graph that a grouping of its nodes gives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynkde_core._native.arrays import offsets_of
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import prefetch

_AHEAD = 4  # nodes


class Network(NamedTuple):
    """Compressed rows, with each edge at both of its ends.

    Attributes:
        starts: (nodes + 1,) int64.
        ends: int32.
        weights: float64.
        volumes: (nodes,) float64 weight of each node's edges, with those inside it, which are not listed.
    """

    starts: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    volumes: np.ndarray

    @classmethod
    def of(cls, adjacency: csr_array) -> Network:
        starts, ends = adjacency.indptr.astype(np.int64), adjacency.indices.astype(np.int32, copy=False)
        return cls(starts, ends, adjacency.data.astype(np.float64), adjacency.sum(axis=1, dtype=np.float64))

    @classmethod
    def of_dense(cls, adjacency: np.ndarray) -> Network:
        owners, ends = np.nonzero(adjacency)
        starts, weights = np.searchsorted(owners, np.arange(len(adjacency) + 1)), adjacency.astype(np.float64)
        return cls(starts, ends.astype(np.int32), weights[owners, ends], weights.sum(axis=1))

    @property
    def size(self) -> int:
        return len(self.volumes)

    def owners(self) -> np.ndarray:
        """Return the node at which each edge is listed."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    def matrix(self) -> csr_array:
        return csr_array((self.weights, self.ends, self.starts), shape=(self.size, self.size))

    def dense(self) -> np.ndarray:
        matrix = np.zeros((self.size, self.size))
        matrix[self.owners(), self.ends] = self.weights
        return matrix

    def grouped(self, groups: np.ndarray) -> Network:
        """Return the graph with a node for each group, where groups are numbered from 0 without gaps."""
        sizes = np.bincount(groups)
        count, room = len(sizes), min(len(self.ends), len(sizes) ** 2)
        starts, ends, weights = np.zeros(count + 1, np.int64), np.empty(room, np.int32), np.empty(room)
        result = Network(starts, ends, weights, np.bincount(groups, self.volumes))
        members = np.argsort(groups, kind="stable")
        _group(self, groups.astype(np.int32), members, offsets_of(sizes), np.full(count, -1), result)
        return result._replace(ends=ends[: starts[-1]], weights=weights[: starts[-1]])


def renumbered(labels: np.ndarray) -> np.ndarray:
    """Return labels that are not negative, numbered from 0 without gaps and in the same order."""
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]


@inlined
def fetch_edges(network: Network, nodes: np.ndarray, place: int) -> None:
    """Ask the cache for the edges of the nodes that follow a place in a list."""
    prefetch(network.starts, nodes[min(place + 2 * _AHEAD, len(nodes) - 1)])
    node = nodes[min(place + _AHEAD, len(nodes) - 1)]
    prefetch(network.volumes, node)
    for edge in (0, 16, 32):
        prefetch(network.ends, network.starts[node] + edge)
    for edge in (0, 8, 16, 24, 32):
        prefetch(network.weights, network.starts[node] + edge)


@compiled
def _group(
    network: Network,
    groups: np.ndarray,
    members: np.ndarray,
    firsts: np.ndarray,
    places: np.ndarray,
    result: Network,
) -> None:
    filled = 0
    for group in range(len(places)):
        for place in range(firsts[group], firsts[group + 1]):
            fetch_edges(network, members, place)
            node = members[place]
            for edge in range(network.starts[node], network.starts[node + 1]):
                other = groups[network.ends[edge]]
                if other == group:
                    continue
                if places[other] < result.starts[group]:
                    places[other], result.ends[filled], result.weights[filled] = filled, other, 0.0
                    filled += 1
                result.weights[places[other]] += network.weights[edge]
        result.starts[group + 1] = filled
