"""Cells: buckets that are fitted to the data as it arrives.

A point joins its home: the cell that holds a copy of it, or else the one with the nearest centre. Within
that it joins a ring, by its distance from the centre.
Each ring is a bucket of ``Tiles``. The last ring is for strays, far outside the cell as it was fitted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynkde_core._cells.store.copies import NO_CELL, empty_table, fingerprints, look_up, recorded, table_of
from dynkde_core._cells.store.distances import SLACK, measure
from dynkde_core._cells.store.shapes import find_centre, find_radii, find_sides, share_with_near_copies
from dynkde_core._cells.store.tiles import Tiles
from dynkde_core._native.arrays import aligned, extended
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import WIDTH, blocks_for, load, minimum, splat, sqrt, store, where_less
from dynkde_core._native.random import RandomStream
from dynkde_core._native.threads import in_parallel, split_evenly

# Tuned for time and error on the sets of docs/benchmarks.md.
_RING_QUANTILES = (0.6, 0.9)  # of the members' radii; the thin outer rings hold the low sums
RINGS = len(_RING_QUANTILES) + 2
_STRAY_FACTOR = 2.0  # times the squared radius of the last quantile
_NOTICES_PER_DOUBLING = 8  # how often a growing cell has its needs read again
_CRAMPED_COSINE = 0.3  # above it, a cell has so few dimensions that close neighbours are usual
_LONG = 128  # dimensions
_SLIGHT, _NOTICEABLE, _OUTGROWN = range(3)
_NO_CELLS = np.empty(0, np.int64)
_BY_CELL = ("centres", "edges", "spreads", "cosines", "copied", "fitted_sizes")


def _capacity(population: int, dimension: int) -> int:
    """Smaller cells need fewer samples, but each costs a rate. For long points, samples cost the most."""
    return max(128, int((4 if dimension >= _LONG else 6) * math.sqrt(population)))


def smallest_cell(population: int, dimension: int) -> int:
    """Return the size below which a cell that has lost rows is not worth its rates."""
    return _capacity(population, dimension) // 8


def buckets_of(cells: np.ndarray) -> np.ndarray:
    """Return the (len(cells), RINGS) buckets of some cells."""
    return cells[:, None] * RINGS + np.arange(RINGS)


class CentreDistances(NamedTuple):
    """The centres as a batch sees them. All is float32, and the last point is repeated to fill a block.

    Attributes:
        distances: (cells, blocks, WIDTH), not squared.
        homes: (blocks * WIDTH,) each point's home.
        nearest: (blocks * WIDTH,) the squared distance to it.
        copies: (blocks * WIDTH,) 1 if that is known to hold an exact copy, and otherwise 0.
    """

    distances: np.ndarray
    homes: np.ndarray
    nearest: np.ndarray
    copies: np.ndarray


class Placed(NamedTuple):
    """What storing a batch did.

    Attributes:
        buckets: (points,) where each went, unless its cell was then fitted again.
        changed: The cells that were fitted, or have grown by a noticeable step.
        to_centres: The centres as they now are.
    """

    buckets: np.ndarray
    changed: np.ndarray
    to_centres: CentreDistances


@dataclass
class Cells:
    """The geometry of the buckets.

    Attributes:
        centres: (cells, d) float32.
        edges: (cells, RINGS - 1) float32 squared radii at which each ring ends.
        spreads: (cells,) float32 median squared radius.
        cosines: (cells,) float32 root mean square cosine between two members, to_centres from the centre.
        copied: (cells,) float32 share of the members with an unusually close neighbour, when it was fitted.
        fitted_sizes: (cells,) int64 members when the cell was fitted, less half of those that left since.
        inner: (buckets,) float32 smallest radius of a member.
        outer: (buckets,) float32 largest radius of a member.
        copies: The table of ``copies``.
    """

    centres: np.ndarray
    edges: np.ndarray
    spreads: np.ndarray
    cosines: np.ndarray
    copied: np.ndarray
    fitted_sizes: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    copies: np.ndarray

    @classmethod
    def empty(cls, dimension: int) -> Cells:
        def none(*shape: int) -> np.ndarray:
            return np.empty((0, *shape), np.float32)

        by_cell = none(dimension), none(RINGS - 1), none(), none(), none(), np.empty(0, np.int64)
        return cls(*by_cell, none(), none(), empty_table())

    @property
    def count(self) -> int:
        return len(self.centres)

    def distances_from(self, points: np.ndarray) -> CentreDistances:
        return self._measure_centres(fingerprints(points), _as_tiles(points), np.arange(self.count), None)

    def insert(self, tiles: Tiles, points: np.ndarray, rows: np.ndarray, random: RandomStream) -> Placed:
        """Store points in their homes, and fit again those that have outgrown their shape."""
        transposed, prints = _as_tiles(points), fingerprints(points)
        to_centres = self._measure_centres(prints, transposed, np.arange(self.count), None)
        homes = to_centres.homes[: len(points)].astype(np.int64)
        buckets = self._put(tiles, points, rows, homes, to_centres.nearest[: len(points)], random)
        population, sizes = int(tiles.sizes.sum()), np.empty(self.count, np.int64)
        self._record(prints, homes, population)
        growth, capacity = np.zeros(self.count, np.int64), _capacity(population, tiles.dimension)
        _judge_growth(tiles.sizes, homes, self.fitted_sizes, capacity, sizes, growth)
        changed = (growth == _NOTICEABLE).nonzero()[0]
        if len(outgrown := (growth == _OUTGROWN).nonzero()[0]):
            fitted = self.fit(
                tiles, *tiles.take(buckets_of(outgrown).ravel()), random, outgrown, sizes[outgrown]
            )
            changed, to_centres = (
                np.concatenate([changed, fitted]),
                self._measure_centres(prints, transposed, fitted, to_centres),
            )
        return Placed(buckets, changed, to_centres)

    def fit(
        self,
        tiles: Tiles,
        points: np.ndarray,
        rows: np.ndarray,
        random: RandomStream,
        vacant: np.ndarray = _NO_CELLS,
        groups: np.ndarray | None = None,
        population: int = 0,
    ) -> np.ndarray:
        """Store points in cells of their own, starting with the ``vacant`` ones, and return those cells.

        Args:
            groups: The sizes of consecutive groups of points that must not share a cell.
            population: How many points there will be in all, if more are still to be stored.
        """
        capacity = _capacity(max(population, int(tiles.sizes.sum()) + len(points)), tiles.dimension)
        cells, squared = np.empty(len(points), np.int64), np.empty(len(points), np.float32)
        pending = np.split(np.arange(len(points)), [] if groups is None else np.cumsum(groups)[:-1])
        parts = list(_partition(points, pending, capacity))
        made = np.concatenate([vacant, self._new_cells(len(parts) - len(vacant))])
        for cell, (part, centre) in zip(made.tolist(), parts, strict=True):
            cells[part] = cell
            self._describe(cell, centre, find_radii(points, part, centre, squared), squared[part])
            is_roomy = self.cosines[cell] < _CRAMPED_COSINE
            self.copied[cell] = share_with_near_copies(points, part, squared) if is_roomy else 0
        tiles.reserve(len(self.inner))
        self._put(tiles, points, rows, cells, squared, random)
        self._record(fingerprints(points), cells, int(tiles.sizes.sum()))
        return made

    def refitted(self, old: Tiles, new: Tiles, renumbered: np.ndarray, random: RandomStream) -> Cells:
        """Move the rows that stay, whose new numbers are not negative, into new cells in ``new``."""
        cells = Cells.empty(old.dimension)
        population = int((renumbered >= 0).sum())
        homeless = []
        for buckets in buckets_of(np.arange(self.count)):
            points, rows = old.take(buckets)
            stays = renumbered[rows] >= 0
            points, rows = points[stays], renumbered[rows[stays]]
            if len(rows) >= smallest_cell(population, old.dimension):
                cells.fit(new, points, rows, random, population=population)
            else:
                homeless.append((points, rows))
        if sum(len(rows) for _, rows in homeless):
            points, rows = map(np.concatenate, zip(*homeless, strict=True))
            (cells.insert if cells.count else cells.fit)(new, points, rows, random)
        return cells

    def keep(self, stays: np.ndarray) -> None:
        """Drop the cells that are false in ``stays``. The table of copies must then be renewed."""
        for name in _BY_CELL:
            setattr(self, name, getattr(self, name)[stays])
        self.inner, self.outer = (radii[np.repeat(stays, RINGS)] for radii in (self.inner, self.outer))

    def renew_copies(self, tiles: Tiles) -> None:
        """Fill the table of copies anew, after points have left or their coordinates have changed."""
        if self.count:
            self.copies = table_of(tiles, np.repeat(np.arange(self.count), np.diff(tiles.starts()[::RINGS])))

    def _measure_centres(
        self,
        prints: np.ndarray | None,
        transposed: np.ndarray,
        moved: np.ndarray,
        earlier: CentreDistances | None,
    ) -> CentreDistances:
        """Measure the distances to the ``moved`` centres, and take the others from an earlier result."""
        blocks = len(transposed)
        to_centres = CentreDistances(aligned((self.count, blocks, WIDTH)), *aligned((3, blocks * WIDTH)))
        to_centres.copies[:] = 0 if earlier is None else earlier.copies
        if earlier is not None:
            to_centres.distances[: len(earlier.distances)] = earlier.distances

        def task(_: int, start: int, stop: int) -> None:
            which, squared = np.empty(len(moved) + SLACK, np.uint32), aligned((len(moved) + SLACK, WIDTH))
            which[: len(moved)] = moved
            _measure_centres(transposed, self.centres, which, squared, to_centres, start, stop)

        in_parallel(task, split_evenly(blocks, self.count + len(moved) * (3 + transposed.shape[1] / 6)))
        cells = _NO_CELLS if prints is None else look_up(self.copies, prints)
        if len(copies := np.flatnonzero(cells != NO_CELL)):
            to_centres.homes[copies] = cells[copies]
            if earlier is None:  # otherwise the points are stored, and each has found itself
                to_centres.copies[copies] = 1
            to_centres.nearest[copies] = (
                to_centres.distances.reshape(self.count, -1)[cells[copies], copies] ** 2
            )
        return to_centres

    def _new_cells(self, count: int) -> np.ndarray:
        for name in _BY_CELL:
            setattr(self, name, extended(getattr(self, name), count, 0))
        self.inner, self.outer = (extended(radii, count * RINGS, 0) for radii in (self.inner, self.outer))
        return np.arange(self.count - count, self.count)

    def _describe(self, cell: int, centre: np.ndarray, cosine: float, squared: np.ndarray) -> None:
        """Record the shape of a cell whose members have these squared radii. Its rings are still empty."""
        ranked = np.sort(squared)
        edges = [ranked[int(quantile * len(ranked))] for quantile in _RING_QUANTILES]
        self.centres[cell], self.cosines[cell], self.fitted_sizes[cell] = centre, cosine, len(ranked)
        self.edges[cell] = (*edges, _STRAY_FACTOR * edges[-1])
        self.spreads[cell] = ranked[len(ranked) // 2]
        buckets = slice(cell * RINGS, (cell + 1) * RINGS)
        self.inner[buckets], self.outer[buckets] = np.inf, 0

    def _put(
        self,
        tiles: Tiles,
        points: np.ndarray,
        rows: np.ndarray,
        cells: np.ndarray,
        squared: np.ndarray,
        random: RandomStream,
    ) -> np.ndarray:
        buckets = np.empty(len(points), np.int64)
        _file_in_rings(self.edges, self.inner, self.outer, cells, squared, buckets)
        tiles.put(points, rows, buckets, random.salt())
        return buckets

    def _record(self, prints: np.ndarray | None, cells: np.ndarray, population: int) -> None:
        if prints is not None:
            self.copies = recorded(self.copies, prints, cells, population)


def _as_tiles(points: np.ndarray) -> np.ndarray:
    transposed = aligned((blocks_for(len(points)), points.shape[1], WIDTH))
    _transpose(points, transposed)
    return transposed


def _partition(
    points: np.ndarray, pending: list[np.ndarray], capacity: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Halve the ``pending`` parts until none is over capacity, and yield their indices and centres."""
    dimension = points.shape[1]
    while pending:
        part, centre = pending.pop(), np.empty(dimension, np.float32)
        find_centre(points, part, np.zeros(dimension), centre)
        if len(part) <= capacity:
            yield part, centre
            continue
        beyond = np.empty(len(part), bool)
        find_sides(points, part, centre, np.empty((2, dimension), np.float32), beyond)
        if not 0 < np.count_nonzero(beyond) < len(part):  # identical points
            beyond = np.arange(len(part)) % 2 == 0
        pending += [part[beyond], part[~beyond]]


@compiled
def _judge_growth(
    by_bucket: np.ndarray,
    homes: np.ndarray,
    fitted_sizes: np.ndarray,
    capacity: int,
    sizes: np.ndarray,
    growth: np.ndarray,
) -> None:
    """Fill in each cell's size and growth, once points have joined ``homes``. ``growth`` starts as zeros."""
    for home in homes:
        growth[home] += 1
    for cell, added in enumerate(growth):
        size = 0
        for ring in range(RINGS):
            size += by_bucket[cell * RINGS + ring]
        sizes[cell], growth[cell] = size, _SLIGHT
        if size > min(capacity, 2 * fitted_sizes[cell] + WIDTH):
            growth[cell] = _OUTGROWN
        elif added and _notices(size) != _notices(size - added):
            growth[cell] = _NOTICEABLE


@inlined
def _notices(size: int) -> int:
    return int(math.log2(1 + size) * _NOTICES_PER_DOUBLING)


@compiled
def _transpose(points: np.ndarray, transposed: np.ndarray) -> None:
    for block in range(len(transposed)):
        for axis in range(points.shape[1]):
            for lane in range(WIDTH):
                point = np.uint64(min(block * WIDTH + lane, len(points) - 1))
                transposed[block, axis, lane] = points[point, axis]


@compiled
def _measure_centres(
    transposed: np.ndarray,
    centres: np.ndarray,
    which: np.ndarray,
    squared: np.ndarray,
    to_centres: CentreDistances,
    start: int,
    stop: int,
) -> None:
    blocks, count = len(transposed), len(which) - SLACK
    for block in range(start, stop):
        measure(transposed, (block, block), centres, which, count, squared, None)
        for place in range(count):
            store(to_centres.distances, which[place] * blocks + block, sqrt(load(squared, place)))
        nearest, homes = splat(np.inf), splat(0.0)
        for cell in range(len(centres)):
            distance = load(to_centres.distances, cell * blocks + block)
            nearest, homes = minimum(nearest, distance), where_less(distance, nearest, cell, homes)
        store(to_centres.homes, block, homes)
        store(to_centres.nearest, block, nearest * nearest)


@compiled
def _file_in_rings(
    edges: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    cells: np.ndarray,
    squared: np.ndarray,
    buckets: np.ndarray,
) -> None:
    """Find each point's bucket, and widen the bucket's radii to hold it."""
    for point, cell in enumerate(cells):
        bucket, radius = cell * RINGS, math.sqrt(squared[point])
        for ring in range(RINGS - 1):
            bucket += squared[point] > edges[cell, ring]
        inner[bucket], outer[bucket] = min(inner[bucket], radius), max(outer[bucket], radius)
        buckets[point] = bucket
