"""Communities by modularity, with the Leiden algorithm of Traag, Waltman and van Eck (2019).

The libraries that can start from a given partition are under the GPL, so it is written out here.
"""

from typing import NamedTuple

import numpy as np

from dynkde_core._clustering.network import Network, fetch_edges, renumbered
from dynkde_core._native.jit import compiled, inlined


class _Partition(NamedTuple):
    """Each node's community, and working space. Every array has an item for each node or community.

    Attributes:
        volumes, sizes: Of each community.
        links: The present node's weight into each community; zeros between nodes.
        met: The communities in which ``links`` is not zero.
    """

    labels: np.ndarray
    volumes: np.ndarray
    sizes: np.ndarray
    links: np.ndarray
    met: np.ndarray

    @classmethod
    def of(cls, network: Network, labels: np.ndarray) -> "_Partition":
        size = network.size
        totals = np.bincount(labels, network.volumes, size), np.bincount(labels, minlength=size)
        return cls(labels.astype(np.int32), *totals, np.zeros(size), np.empty(size + 1, np.int32))


def communities(
    network: Network, start: np.ndarray, resolution: float, rng: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Improve on a partition by one round, and return it with the ever coarser parts that were moved whole.

    A community of volume V pays ``resolution`` × V² / (the total volume) against the weight inside it.
    """
    price, labels = resolution / max(network.volumes.sum(), 1e-300), renumbered(start)
    nodes, levels = np.arange(network.size), list[np.ndarray]()
    while True:
        order = rng.permutation(network.size).astype(np.int32)
        moved = _Partition.of(network, labels)
        _move(network, moved, price, order.copy(), np.ones(network.size, bool), np.empty_like(order))
        refined = _Partition.of(network, np.arange(network.size))
        _refine(network, moved.labels, refined, price, order)
        parts = renumbered(refined.labels)
        nodes = parts[nodes]
        if parts.max() + 1 == network.size:
            return nodes, levels
        levels.append(nodes)
        network, labels = network.grouped(parts), np.empty(parts.max() + 1, np.int32)
        labels[parts] = renumbered(moved.labels)


@inlined
def _best_community(
    network: Network, node: int, state: _Partition, price: float, within: np.ndarray
) -> tuple[int, float]:
    """Take a node out of its community, and return the one where it would gain most, with that gain.

    Unless ``within`` is empty, only neighbours that share the node's value in it are looked at.
    """
    own, volume, count = state.labels[node], network.volumes[node], 0
    state.volumes[own] -= volume
    state.sizes[own] -= 1
    for edge in range(np.uint64(network.starts[node]), np.uint64(network.starts[node + 1])):
        other = np.uint32(network.ends[edge])  # unsigned, so that no index is tested for a negative
        if not len(within) or within[other] == within[node]:
            label = np.uint32(state.labels[other])
            state.met[np.uint64(count)] = label
            count += state.links[label] == 0
            state.links[label] += network.weights[edge]
    best, most = own, state.links[own] - price * volume * state.volumes[own] + 1e-9 * volume
    for label in state.met[:count]:
        gain = state.links[label] - price * volume * state.volumes[label]
        if gain > most:
            best, most = label, gain
        state.links[label] = 0
    return best, most


@inlined
def _join(network: Network, node: int, state: _Partition, label: int) -> None:
    state.labels[node] = label
    state.volumes[label] += network.volumes[node]
    state.sizes[label] += 1


@compiled
def _move(
    network: Network,
    state: _Partition,
    price: float,
    queue: np.ndarray,
    is_queued: np.ndarray,
    vacant: np.ndarray,
) -> None:
    """Move nodes until none gains by it. The neighbours of one that moved are looked at again."""
    size, vacancies, head, waiting = len(queue), 0, 0, len(queue)
    for label in range(size):
        if not state.sizes[label]:
            vacant[vacancies] = label
            vacancies += 1
    while waiting:
        fetch_edges(network, queue, head)
        node, head, waiting = queue[head], head + 1 if head + 1 < size else 0, waiting - 1
        own, is_queued[node] = state.labels[node], False
        best, gain = _best_community(network, node, state, price, queue[:0])
        if gain < 0 and state.sizes[own]:
            vacancies -= 1
            best = vacant[vacancies]
        _join(network, node, state, best)
        if best == own:
            continue
        if not state.sizes[own]:
            vacant[vacancies], state.volumes[own] = own, 0.0
            vacancies += 1
        for other in network.ends[network.starts[node] : network.starts[node + 1]]:
            if not is_queued[other] and state.labels[other] != best:
                queue[(head + waiting) % size], is_queued[other] = other, True
                waiting += 1


@compiled
def _refine(network: Network, labels: np.ndarray, parts: _Partition, price: float, order: np.ndarray) -> None:
    """Let each node that is still alone join the best connected part of its own community."""
    for place, node in enumerate(order):
        fetch_edges(network, order, place)
        if parts.sizes[parts.labels[node]] == 1:
            _join(network, node, parts, _best_community(network, node, parts, price, labels)[0])
