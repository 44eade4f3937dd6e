"""Splits the buckets of one sweep into chunks, which threads take one after another.

Chunks do not depend on the number of threads, and each is summed apart, so neither do results. They get
smaller towards the end, so that the threads finish together even if one is slower.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dynkde_core._cells.store.tiles import ANYWHERE, Tiles
from dynkde_core._native.jit import compiled
from dynkde_core._native.lanes import WIDTH, load, multiply_add, splat, store, total

_MOST_CHUNKS = 32  # and so the most threads that one sweep can use
_BLOCKS_LOOKED_AT = 4  # of the batch, to estimate each bucket's work
# Nanoseconds. More chunks share the work more evenly, but each has an accumulator for every point.
_CHUNK, _CHUNK_FOR_A_POINT = 40_000, 400


class Schedule(NamedTuple):
    """The buckets that one sweep visits. Chunk c has ``stops[bounds[c]:bounds[c + 1]]``.

    Attributes:
        rates: (buckets, blocks, WIDTH) float32 chance that each point meets a given tile of the bucket.
        starts: (buckets,) where the bucket's tiles start in the directory.
        lengths: (buckets,) how many tiles it has.
        stops: Indices into the three.
        group_size: How many visitors should share a tile. Their errors then go together.
        cursors: (buckets,) as in ``Tiles``; the sweep moves them on.
        nanoseconds: About how long one thread would take.
    """

    rates: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    stops: np.ndarray
    bounds: np.ndarray
    group_size: int
    cursors: np.ndarray
    nanoseconds: float

    @classmethod
    def of(
        cls,
        tiles: Tiles,
        buckets: np.ndarray,
        rates: np.ndarray,
        points: int,
        group_size: int,
        carries_on: bool,
    ) -> Schedule:
        """The arguments are as in ``PairSample``."""
        places, floats = np.empty((3, len(buckets)), np.int64), np.empty((2, len(buckets)))
        floats[0] = tiles.cursors[buckets] if carries_on else ANYWHERE
        bounds, costs = (
            np.empty(_MOST_CHUNKS + 1, np.int64),
            (12 + tiles.dimension / 4, 200.0 + 4 * tiles.dimension),
        )
        chunks, time = _lay_out(
            rates, tiles.sizes, buckets, points, group_size, costs, places, floats[1], bounds
        )
        return cls(rates, places[0], places[1], places[2], bounds[: chunks + 1], group_size, floats[0], time)

    @property
    def chunks(self) -> int:
        return len(self.bounds) - 1

    def part(self, number: int, parts: int) -> Schedule:
        """Return one of some parts that have every chunk in common, and no stop."""
        stops, bounds = self.stops[number::parts].copy(), (self.bounds - number + parts - 1) // parts
        return self._replace(stops=stops, bounds=bounds, nanoseconds=self.nanoseconds / parts)

    def most_visits(self, points: int) -> np.ndarray:
        """Return a bound on each point's visits, chunk after chunk."""
        most = np.empty(self.chunks * points, np.int64)
        _bound_visits(self, np.empty(self.rates.shape[1] * WIDTH, np.float32), most.reshape(-1, points))
        return most


@compiled
def _lay_out(
    rates: np.ndarray,
    sizes: np.ndarray,
    buckets: np.ndarray,
    points: int,
    group_size: int,
    costs: tuple[float, float],
    places: np.ndarray,
    elapsed: np.ndarray,
    bounds: np.ndarray,
) -> tuple[int, float]:
    """Fill in the starts, lengths and stops in ``places``, and ``bounds``. Return the chunks and the time.

    ``costs`` are those of a visit, and of reading a tile, which is what a small batch waits for.
    """
    blocks, start, time = rates.shape[1], 0, 0.0
    looked_at = range(0, blocks, blocks // _BLOCKS_LOOKED_AT + 1)
    for stop, bucket in enumerate(buckets):  # the others have no tiles
        length, summed = (sizes[bucket] + WIDTH - 1) // WIDTH, splat(0.0)
        for block in looked_at:
            summed = summed + load(rates, stop * blocks + block)
        visits = total(summed) * length * points / (len(looked_at) * WIDTH)
        own = visits * costs[0] + min(visits / min(group_size, 2), length) * costs[1] + points / 4
        places[0, stop], places[1, stop], places[2, stop], elapsed[stop] = start, length, stop, time + own / 2
        start, time = start + length, time + own
    pairs = min(int(math.sqrt(time / (_CHUNK + _CHUNK_FOR_A_POINT * points))), _MOST_CHUNKS // 2)
    chunks, stop, due = max(2 * pairs, 1), 0, 0.0
    for chunk in range(chunks):
        while stop < len(buckets) and elapsed[stop] < due:
            stop += 1
        bounds[chunk] = stop
        due += time * (pairs - chunk // 2) / max(pairs * (pairs + 1), 1)
    bounds[chunks] = len(buckets)
    return chunks, time


@compiled
def _bound_visits(schedule: Schedule, expected: np.ndarray, most: np.ndarray) -> None:
    blocks = schedule.rates.shape[1]
    for chunk in range(len(most)):
        expected[:] = 0
        for stop in schedule.stops[schedule.bounds[chunk] : schedule.bounds[chunk + 1]]:
            for block in range(blocks):
                rates = load(schedule.rates, stop * blocks + block)
                store(expected, block, multiply_add(rates, schedule.lengths[stop], load(expected, block)))
        for point in range(most.shape[1]):
            # Systematic sampling rounds the expected count up or down; the rest allows for float error.
            most[chunk, point] = int(expected[point] * 1.01) + 2
