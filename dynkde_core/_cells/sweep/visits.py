"""Turns sampling rates into visits, each of which pairs one point of a batch with one stored tile.

Sampling is systematic at both ends. A point lays its buckets' rates end to end, and takes a tile at every
whole step from a random start. A bucket gives its tiles to its visitors in turn, from a random tile,
so every tile gets its fair number, and none becomes a hub of the graph.

To read a tile from memory costs more than several visits to it. So visitors may come in groups, to a part
of the tiles. If the next sweep starts where this one stopped, every tile still gets its fair number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._cells.store.distances import SLACK
from dynkde_core._cells.store.products import Packed, Workspace
from dynkde_core._cells.store.sparse import Axes
from dynkde_core._cells.store.tiles import ANYWHERE
from dynkde_core._cells.sweep.schedule import Schedule
from dynkde_core._native.arrays import aligned
from dynkde_core._native.jit import inlined
from dynkde_core._native.lanes import (
    WIDTH,
    fill,
    first_lane,
    floor,
    greatest,
    lanes_less,
    load,
    maximum,
    prefetch,
    splat,
    store,
    where_less,
)
from dynkde_core._native.random import uniform


class Visits(NamedTuple):
    """One thread's working space.

    Attributes:
        ahead: By point: how far it is from taking its next tile.
        weights: By point: 1 / its rate in the present bucket.
        raised: By point: its weight at the present tile, if it was kept there by ``thin``.
        queue: The present bucket's visitors, each once for every tile that it takes.
        points: The present tile's visitors.
        squared: (visitors, WIDTH) their squared distances to that tile.
        running: (visitors, WIDTH) running totals.
        spare: (2, WIDTH) room for two vectors.
        leaf_bounds: (WIDTH + 1,) int32 rows at which the leaves start.
    """

    ahead: np.ndarray
    weights: np.ndarray
    raised: np.ndarray
    queue: np.ndarray
    points: np.ndarray
    squared: np.ndarray
    running: np.ndarray
    spare: np.ndarray
    leaf_bounds: np.ndarray
    axes: Axes
    workspace: Workspace

    @classmethod
    def room_for(cls, schedule: Schedule, sparse_axes: int, packed: Packed) -> Visits:
        count = schedule.rates.shape[1] * WIDTH
        floats = aligned((2 * (count + SLACK) + 2, WIDTH))
        ahead, weights, raised = np.empty((3, count), np.float32)
        return cls(
            ahead,
            weights,
            raised,
            np.empty(count * int(schedule.lengths.max()) + WIDTH, np.uint32),
            np.empty(count + SLACK, np.uint32),
            floats[: count + SLACK],
            floats[count + SLACK : -2],
            floats[-2:],
            np.empty(WIDTH + 1, np.int32),
            Axes.room_for(sparse_axes),
            Workspace.room_for(packed),
        )


@inlined
def start_chunk(visits: Visits, chunk: int, salt: int) -> None:
    for point in range(len(visits.ahead)):
        visits.ahead[point] = uniform(salt, chunk, point)


@inlined
def queue_up(visits: Visits, schedule: Schedule, place: int, points: int) -> tuple[int, int]:
    """Fill in one stop's queue and weights. Return the queue's length, and how many tiles get visitors."""
    blocks, queued, most = schedule.rates.shape[1], 0, splat(0.0)
    stop, next_stop = schedule.stops[place], schedule.stops[min(place + 1, len(schedule.stops) - 1)]
    for block in range(blocks):
        prefetch(schedule.rates, (next_stop * blocks + block) * WIDTH)
        rates = load(schedule.rates, stop * blocks + block)
        wanted = rates * schedule.lengths[stop]
        whole = floor(wanted)
        ahead = load(visits.ahead, block) - (wanted - whole)
        one_more = where_less(ahead, 0.0, 1.0, 0.0)
        store(visits.ahead, block, ahead + one_more)
        takers = lanes_less(0.0, whole + one_more) & ((1 << min(points - block * WIDTH, WIDTH)) - 1)
        if takers:
            store(visits.weights, block, 1.0 / rates)
            store(visits.spare, 0, whole + one_more)
            most = maximum(most, whole + one_more)
        while takers:
            lane = first_lane(takers)
            takers &= takers - 1
            end = queued + int(visits.spare[0, lane])
            while queued < end:
                fill(visits.queue, queued, block * WIDTH + lane)
                queued += WIDTH
            queued = end
    groups = (queued + schedule.group_size - 1) // schedule.group_size
    return queued, min(max(groups, int(greatest(most))), schedule.lengths[stop], queued)


@inlined
def first_entry(schedule: Schedule, stop: int, used_tiles: int, salt: int) -> int:
    """Return which of a stop's tiles is visited first, and move its cursor past those that are visited."""
    cursor, length = schedule.cursors[stop], schedule.lengths[stop]
    if cursor == ANYWHERE:
        cursor = uniform(salt, stop, 0)
    schedule.cursors[stop] = (cursor + used_tiles / length) % 1
    return int(cursor * length)


@inlined
def list_group(visits: Visits, group: int, groups: int, queued: int) -> int:
    """List the visitors in one group, and return their number. The first groups may have one more."""
    count, place = 0, group
    while place < queued:
        visits.points[np.uint64(count)] = visits.queue[np.uint64(place)]
        count, place = count + 1, place + groups
    return count
