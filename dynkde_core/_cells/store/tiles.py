"""Point storage: buckets of tiles, each of which holds sixteen points transposed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dynkde_core._native.arrays import extended, offsets_of
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import WIDTH, splat, store
from dynkde_core._native.random import uniform
from dynkde_core._native.threads import in_parallel, split_by_work, split_evenly

EMPTY = -1
_PLAIN_BUCKET = 256  # rows; small enough that threads can share a small model
ANYWHERE = -1.0  # a cursor that is still to be drawn at random


def _tiles_for(sizes: np.ndarray) -> np.ndarray:
    return (sizes + (WIDTH - 1)) // WIDTH


@dataclass
class Tiles:
    """Stored points, in random order within each bucket. A point is known by its row in the model.

    Attributes:
        coordinates: (tiles, d, WIDTH) float32; infinite in an empty lane, which is thus far from all.
        members: (tiles, WIDTH) int32 rows, or ``EMPTY``.
        directory: int32 tiles in use, bucket after bucket. Only a bucket's last tile has empty lanes.
        spare: int32 tiles not in use.
        sizes: (buckets,) int64 points in each bucket.
        cursors: (buckets,) float64 in [0, 1), or ``ANYWHERE``: how far along its tiles the next visit starts.
        slots: (rows,) int32 tile × WIDTH + lane of each stored row.
    """

    coordinates: np.ndarray
    members: np.ndarray
    directory: np.ndarray
    spare: np.ndarray
    sizes: np.ndarray
    cursors: np.ndarray
    slots: np.ndarray

    @classmethod
    def empty(cls, dimension: int) -> Tiles:
        coordinates, members = np.empty((0, dimension, WIDTH), np.float32), np.empty((0, WIDTH), np.int32)
        directory, spare = np.empty(0, np.int32), np.empty(0, np.int32)
        return cls(
            coordinates, members, directory, spare, np.empty(0, np.int64), np.empty(0), np.empty(0, np.int32)
        )

    @property
    def dimension(self) -> int:
        return self.coordinates.shape[1]

    def starts(self) -> np.ndarray:
        """Return where each bucket starts in the directory, and where the last ends."""
        return offsets_of(_tiles_for(self.sizes))

    def reserve(self, buckets: int) -> None:
        """Make sure that there are at least this many buckets."""
        if (lacking := buckets - len(self.sizes)) > 0:
            self.sizes = extended(self.sizes, lacking, 0)
            self.cursors = extended(self.cursors, lacking, ANYWHERE)

    def put(self, points: np.ndarray, rows: np.ndarray, buckets: np.ndarray, salt: int) -> None:
        """Store each point in its bucket."""
        (starts, offsets), order = np.empty((2, len(self.sizes) + 1), np.int64), np.empty(len(rows), np.int64)
        _plan_places(self.sizes, buckets, starts, offsets, order)
        if count := starts[-1] - len(self.directory):
            old, self.directory = self.directory, np.empty(starts[-1], np.int32)
            _lengthen(old, self.sizes, starts, self._claim(int(count)), self.directory)
        self.slots = extended(self.slots, max(0, int(rows.max(initial=-1)) + 1 - len(self.slots)), 0)
        arrays = (self.coordinates, self.members, self.slots, self.directory, starts, self.sizes)
        # Bucket by bucket, so that its last tile stays in the cache, and no two threads share one.
        bounds = offsets[split_by_work(offsets, 50 + 6 * self.dimension)].tolist()
        in_parallel(lambda _, a, b: _shuffle_in(*arrays, points, rows, buckets, salt, order[a:b]), bounds)

    def put_in_order(self, points: np.ndarray, rows: np.ndarray, salt: int) -> None:
        """Store points in buckets by their rows, as long as there are no cells."""
        self.reserve(int(rows.max(initial=0)) // _PLAIN_BUCKET + 1)
        self.put(points, rows, rows.astype(np.int64) // _PLAIN_BUCKET, salt)

    def take(self, buckets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Empty some buckets, and return the points and rows that they held, bucket after bucket."""
        starts = self.starts()
        lengths = starts[buckets + 1] - starts[buckets]
        entries = np.repeat(starts[buckets] - offsets_of(lengths)[:-1], lengths) + np.arange(lengths.sum())
        tiles = self.directory[entries]
        count = int(self.sizes[buckets].sum())
        taken = np.empty((count, self.dimension), np.float32), np.empty(count, np.int32)
        _move_out(self.coordinates, self.members, tiles, *taken)
        self.sizes[buckets], self.cursors[buckets] = 0, ANYWHERE
        self.directory, self.spare = np.delete(self.directory, entries), np.concatenate([self.spare, tiles])
        return taken

    def find_slots(self, row_count: int) -> None:
        """Fill in ``slots``, which is not saved."""
        slots = np.zeros(row_count + 1, np.int32)
        slots[self.members.ravel()] = np.arange(self.members.size)  # empty lanes land in the extra last place
        self.slots = slots[:-1]

    def points(self, rows: np.ndarray) -> np.ndarray:
        slots, points = self.slots[rows], np.empty((len(rows), self.dimension), np.float32)
        order = np.argsort(slots)  # so that each tile is read once
        bounds = split_evenly(len(rows), 3 * self.dimension)
        in_parallel(lambda _, a, b: _copy_out(self.coordinates, slots, order[a:b], points), bounds)
        return points

    def count(self, chosen: np.ndarray) -> np.ndarray:
        """Return, for each bucket, how many of its rows are true in ``chosen``."""
        per_tile = np.append(chosen, False)[self.members[self.directory]].sum(axis=1)
        return np.diff(offsets_of(per_tile)[self.starts()]).astype(np.float32)

    def _claim(self, count: int) -> np.ndarray:
        if (lacking := count - len(self.spare)) > 0:
            fresh = np.arange(len(self.members), len(self.members) + lacking, dtype=np.int32)
            self.coordinates = extended(self.coordinates, lacking, np.inf)
            self.members = extended(self.members, lacking, EMPTY)
            self.spare = np.concatenate([self.spare, fresh])
        claimed, self.spare = self.spare[:count], self.spare[count:]
        return claimed


@compiled
def _plan_places(
    sizes: np.ndarray, buckets: np.ndarray, starts: np.ndarray, offsets: np.ndarray, order: np.ndarray
) -> None:
    """Fill in ``starts`` as it will be, the new points' ``order`` by bucket, and its ``offsets``."""
    offsets[:] = starts[0] = 0
    for bucket in buckets:
        offsets[bucket] += 1
    for bucket, size in enumerate(sizes):
        starts[bucket + 1] = starts[bucket] + (size + offsets[bucket] + WIDTH - 1) // WIDTH
    for bucket in range(len(sizes)):
        offsets[bucket + 1] += offsets[bucket]
    for point in range(len(buckets) - 1, -1, -1):
        offsets[buckets[point]] -= 1
        order[offsets[buckets[point]]] = point


@compiled
def _lengthen(
    old: np.ndarray, sizes: np.ndarray, starts: np.ndarray, claimed: np.ndarray, directory: np.ndarray
) -> None:
    """Fill in a directory with each bucket's old tiles, and then as many claimed ones as it lacks."""
    kept = used = 0
    for bucket, size in enumerate(sizes):
        middle = starts[bucket] + (size + WIDTH - 1) // WIDTH
        for entry in range(starts[bucket], middle):
            directory[entry], kept = old[kept], kept + 1
        for entry in range(middle, starts[bucket + 1]):
            directory[entry], used = claimed[used], used + 1


@compiled
def _shuffle_in(
    coordinates: np.ndarray,
    members: np.ndarray,
    slots: np.ndarray,
    directory: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    points: np.ndarray,
    rows: np.ndarray,
    buckets: np.ndarray,
    salt: int,
    order: np.ndarray,
) -> None:
    """Give each point in ``order`` a random place, whose holder moves to the bucket's end."""
    first = 0
    while first < len(order):
        bucket, stop = buckets[order[first]], first + 1
        while stop < len(order) and buckets[order[stop]] == bucket:
            stop += 1
        tiles, own, size = directory[starts[bucket] :], order[first:stop], sizes[bucket]
        first, sizes[bucket] = stop, size + len(own)
        if not size:
            _fill_bucket(coordinates, members, slots, tiles, points, rows, salt, own)
            continue
        for end, i in enumerate(own, size):
            place = int(uniform(salt, rows[i], 0) * (end + 1))
            end_tile, end_lane = tiles[end // WIDTH], end % WIDTH
            tile, lane = tiles[place // WIDTH], place % WIDTH
            for axis in range(points.shape[1]):
                coordinates[end_tile, axis, end_lane] = coordinates[tile, axis, lane]
                coordinates[tile, axis, lane] = points[i, axis]
            members[end_tile, end_lane] = members[tile, lane]
            if place != end:
                slots[members[tile, lane]] = end_tile * WIDTH + end_lane
            members[tile, lane], slots[rows[i]] = rows[i], tile * WIDTH + lane


@inlined
def _fill_bucket(
    coordinates: np.ndarray,
    members: np.ndarray,
    slots: np.ndarray,
    tiles: np.ndarray,
    points: np.ndarray,
    rows: np.ndarray,
    salt: int,
    order: np.ndarray,
) -> None:
    """Do the same for an empty bucket. Its points are shuffled first, so that each is written once."""
    for end in range(len(order)):
        place = int(uniform(salt, rows[order[end]], 0) * (end + 1))
        order[place], order[end] = order[end], order[place]
    for first in range(0, len(order), WIDTH):
        tile, own = tiles[first // WIDTH], order[first : first + WIDTH]
        for lane, i in enumerate(own):
            members[tile, lane], slots[rows[i]] = rows[i], tile * WIDTH + lane
        for axis in range(points.shape[1]):
            for lane, i in enumerate(own):
                coordinates[tile, axis, lane] = points[np.uint64(i), axis]


@compiled
def _move_out(
    coordinates: np.ndarray, members: np.ndarray, tiles: np.ndarray, points: np.ndarray, rows: np.ndarray
) -> None:
    count, dimension = 0, points.shape[1]
    for tile in tiles:
        for lane in range(WIDTH):
            if members[tile, lane] != EMPTY:
                for axis in range(dimension):
                    points[count, axis] = coordinates[tile, axis, lane]
                rows[count], members[tile, lane] = members[tile, lane], EMPTY
                count += 1
        for axis in range(dimension):
            store(coordinates, tile * dimension + axis, splat(np.inf))


@compiled
def _copy_out(coordinates: np.ndarray, slots: np.ndarray, order: np.ndarray, points: np.ndarray) -> None:
    for i in order:
        tile, lane = slots[i] // WIDTH, slots[i] % WIDTH
        for axis in range(points.shape[1]):
            points[i, axis] = coordinates[tile, axis, lane]
