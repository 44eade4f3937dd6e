"""How low the stored queries' sums are in each bucket, which sets how densely new data must reach them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._base.sums import MASS, SHIFT
from dynkde_core._cells.store.tiles import EMPTY, Tiles
from dynkde_core._native.arrays import aligned, extended
from dynkde_core._native.jit import compiled
from dynkde_core._native.lanes import (
    WIDTH,
    least,
    load,
    log2,
    maximum,
    minimum,
    prefetch,
    splat,
    total,
    where_less,
)
from dynkde_core._native.threads import in_parallel, split_evenly

LOWEST_LEVEL = -1e36


class Needs(NamedTuple):
    """By bucket: binary logarithms of its queries' sums; infinite where it has no query.

    Sums grow, so needs that are out of date only ask for too much.
    """

    lowest: np.ndarray
    typical: np.ndarray

    @classmethod
    def none(cls, buckets: int) -> Needs:
        return cls(np.full(buckets, np.inf, np.float32), np.full(buckets, np.inf, np.float32))

    def covering(self, buckets: int) -> Needs:
        """Return these needs, with none in the buckets that they lack."""
        lacking = buckets - len(self.lowest)
        return Needs(*(extended(levels, lacking, np.inf) for levels in self)) if lacking else self

    def include(self, buckets: np.ndarray, levels: np.ndarray) -> None:
        """Allow for new queries without reading the old ones again."""
        _include(self, buckets, levels)

    def refresh(
        self, totals: np.ndarray, newest: np.ndarray, tiles: Tiles, wanted: np.ndarray, buckets: np.ndarray
    ) -> None:
        """Read some buckets' needs off the sums of their ``wanted`` rows.

        Those are the ``Sums.totals`` of the older rows, and then of the ``newest``, which a pilot may give.
        """
        if len(buckets):
            arrays = (self, totals, newest, tiles.members, tiles.directory, tiles.starts(), wanted, buckets)
            bounds = split_evenly(len(buckets), 4 * tiles.members.size / len(tiles.sizes))
            in_parallel(lambda _, start, stop: _refresh(*arrays, aligned((2, WIDTH)), start, stop), bounds)


@compiled
def _include(needs: Needs, buckets: np.ndarray, levels: np.ndarray) -> None:
    for place, bucket in enumerate(buckets):
        needs.lowest[bucket] = min(needs.lowest[bucket], max(levels[place], LOWEST_LEVEL))
    for bucket in buckets:
        if needs.typical[bucket] == np.inf:
            needs.typical[bucket] = needs.lowest[bucket]


@compiled
def _refresh(
    needs: Needs,
    totals: np.ndarray,
    newest: np.ndarray,
    members: np.ndarray,
    directory: np.ndarray,
    starts: np.ndarray,
    wanted: np.ndarray,
    buckets: np.ndarray,
    scratch: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        bucket, count = buckets[i], 0
        lowest, summed = splat(np.inf), splat(0.0)
        for entry in range(starts[bucket], starts[bucket + 1]):
            for row in members[directory[min(entry + 1, len(directory) - 1)]]:
                prefetch(totals, row * totals.shape[1])
            for lane in range(WIDTH):
                row = members[directory[entry], lane]
                asks = row != EMPTY and wanted[row]
                held, place = (totals, np.int64(row)) if row < len(totals) else (newest, row - len(totals))
                scratch[0, lane] = held[place, MASS] if asks else 1.0
                scratch[1, lane] = held[place, SHIFT] if asks else np.inf
                count += asks
            levels = maximum(log2(maximum(load(scratch, 0), 1e-30)) + load(scratch, 1), LOWEST_LEVEL)
            lowest = minimum(lowest, levels)
            summed = summed + where_less(levels, np.inf, levels, 0.0)
        needs.lowest[bucket] = least(lowest)
        needs.typical[bucket] = max(total(summed) / count, LOWEST_LEVEL) if count else np.inf
