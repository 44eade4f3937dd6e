"""The ``Estimator`` of methods ``cells`` and ``exact``: rows in tiles, and their sums."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dynkde_core._base.archive import Members
from dynkde_core._base.estimator import DENSITY, GRAPH
from dynkde_core._base.nearest import Nearest
from dynkde_core._base.sums import MASS, SHIFT, Sums
from dynkde_core._base.weights import NO_LOGS, Weights
from dynkde_core._cells import saved
from dynkde_core._cells.nearest.index import NearestIndex
from dynkde_core._cells.removal import Removal
from dynkde_core._cells.sampling.losses import recount, renumbered, stale_rows
from dynkde_core._cells.sampling.needs import Needs
from dynkde_core._cells.sampling.probing import REHEARSED, Prober
from dynkde_core._cells.sampling.rates import BucketView
from dynkde_core._cells.sampling.sampler import AT_DATA, AT_QUERIES, BATCH, Channel, Sampler, every_pair
from dynkde_core._cells.sampling.weighing import Weighing
from dynkde_core._cells.store.cells import Cells, Placed
from dynkde_core._cells.store.shrinking import is_worth_shrinking, shrink
from dynkde_core._cells.store.tiles import Tiles
from dynkde_core._cells.store.tree import MAX_LEAVES, Tree
from dynkde_core._cells.sweep.credit_members import NO_LEAF, in_brief
from dynkde_core._cells.sweep.offers import NO_SEARCH, Search
from dynkde_core._cells.sweep.sweep import ALL_ROWS, NO_ROWS, Batch, Target, row_ranges, sweep
from dynkde_core._native.arrays import extended
from dynkde_core._native.random import RandomStream
from dynkde_core._native.rows import Renumbering

# From about twice this many rows, the tiles are far beyond the cache, and to read one costs more than to
# measure it, so more points have to share each read.
_ROWS_FOR_SHARING = 150_000
_ROWS_FOR_EACH_POINT = 800  # in a batch; beyond it, too, a tile has few visitors unless they come in groups
_MOST_BATCHES = 8  # in one sweep; it bounds the matrices of rates, which have a column for each point
# The errors of points that share their tiles go together. A graph samples more densely, so each weighs less.
_LARGEST_GROUP, _LARGEST_GROUP_WITH_GRAPH = 8, 32
_REHEARSALS = 16  # for the stored queries, while the data grows by a factor e
_ROUNDING = 1e-5  # share of a sum by which its float32 leaves may differ from it
_NO_ROW = np.iinfo(np.int32).max


@dataclass
class CellsEstimator:
    """Evaluates every pair until there are more than ``exact_rows`` rows, and samples cells from then on."""

    channels: list[Channel]
    exact_rows: float
    random: RandomStream
    tiles: Tiles
    cells: Cells
    tree: Tree
    is_data: np.ndarray
    is_query: np.ndarray
    index: NearestIndex = field(default_factory=NearestIndex)  # has no rows unless there is a graph
    weights: Weights = field(default_factory=Weights.none)

    @classmethod
    def empty(
        cls, dimension: int, channels: list[Channel], exact_rows: float, random: RandomStream
    ) -> CellsEstimator:
        roles = np.empty(0, bool), np.empty(0, bool)
        return cls(
            channels, exact_rows, random, Tiles.empty(dimension), Cells.empty(dimension), Tree.empty(), *roles
        )

    def __len__(self) -> int:
        return len(self.is_data)

    @property
    def n_data(self) -> int:
        return sum(self.tree.sizes.tolist())

    @property
    def leaf_masses(self) -> list[np.ndarray]:
        return [channel.sums.leaves for channel in self.channels if channel.sums.leaves.shape[1]]

    @property
    def nbytes(self) -> int:
        stored = (self.tiles.coordinates, self.tiles.members, self.tiles.slots, self.cells.copies)
        arrays = (*stored, self.weights.values, self.weights.logs)
        sums = sum(channel.sums.nbytes for channel in self.channels)
        return sum(array.nbytes for array in arrays) + sums + self.index.nbytes

    def sums(self, channel: int) -> Sums:
        return self.channels[channel].sums

    def room(self, max_points: int | None) -> float:
        """Open a new leaf if the last is full."""
        if not self.leaf_masses:
            return np.inf
        if self.tree.room(max_points) <= 0:
            self._settle()
            self.tree.open_leaf(self.leaf_masses)
        return self.tree.room(max_points)

    def wanted(self, channel: Channel) -> np.ndarray:
        """Return which rows a channel keeps sums for."""
        return self.is_data if channel.has_paths else self.is_query

    def add(
        self, points: np.ndarray, are_data: bool, are_queries: bool, weights: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Append rows to the last leaf, and return the older rows whose sums passed their limit."""
        sweeps, moved = math.ceil(len(points) / (BATCH * min(self._sharing, _MOST_BATCHES))), []
        for number in range(sweeps):
            part = slice(number * len(points) // sweeps, (number + 1) * len(points) // sweeps)
            own = None if weights is None else weights[part]
            moved.append(self._add_batch(points[part], are_data, are_queries, own))
        return [rows for rows in moved if len(rows)]

    def probe(self, channel: int, points: np.ndarray, *, sources: np.ndarray | None = None) -> Sums:
        return self._prober(self.random.fork(), sources).sums(self.channels[channel], points)

    def nearest(self) -> Nearest:
        """A model from a version-1 file has no lists until they are first needed."""
        if self.channels[GRAPH].has_paths:
            self.index.catch_up(self.tiles, self.is_data, self._draws)
        return self.index.lists

    def node_masses(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, sums = self.tree.nodes(depth), self.sums(GRAPH)
        leaves = sums.leaves[self.is_data]
        if self.cells.count:
            self.tree.settle(leaves, sums.totals[self.is_data, MASS], _ROUNDING)
        masses = np.add.reduceat(leaves.astype(np.float64), nodes, axis=1)
        scales = np.exp2(np.maximum(sums.totals[self.is_data, SHIFT], -1100))
        return np.add.reduceat(self.tree.sizes, nodes), np.maximum(masses, 0) * scales[:, None]

    def delete_queries(self, rows: np.ndarray) -> None:
        self.is_query[rows] = False

    def cheap_cut(self, count: int) -> int:
        """Return where a leaf ends."""
        last_to_go = np.searchsorted(np.cumsum(self.tree.sizes), count)
        return int(np.searchsorted(self.tree.leaf_of, last_to_go, side="right"))

    def remove(self, rows: np.ndarray) -> Renumbering:
        """Drop some data rows, given in ascending order. The work follows how many they are."""
        self.nearest()
        self._settle()
        self._split_by_leaf()
        for channel in self.channels:
            channel.efforts[AT_DATA] = max(channel.efforts[AT_DATA], 1)  # sums that fall have none to spare
        removal, prober = Removal.of(self.tree, self.is_data, rows), self._prober(self.random)
        for mass in self.leaf_masses:
            mass[:, removal.cleared] = 0
        wanted = [self.wanted(channel).copy() for channel in self.channels]
        for chosen in wanted:
            chosen[rows] = False
        prober.revise(self.channels, wanted, removal.rows, removal.revision)
        self.is_data[rows] = self.is_query[rows] = False
        self.tree.drop(rows, self.leaf_masses)
        renumbering, short = self._drop_unused_rows()
        prober = self._prober(self.random)
        for channel, is_short in zip(self.channels, short, strict=True):
            excess = np.where(self.wanted(channel), recount(channel.sums, removal.noise), 0)
            stale = stale_rows(excess, channel.has_paths, len(rows), removal.noise)
            for kind in (True, False):  # each at the effort that it needs
                prober.resample(channel, stale[self.is_data[stale] == kind])
            is_short[stale] = False
            prober.redraw(channel, np.flatnonzero(is_short & self.is_data))
        self._follow(renumbering)
        return renumbering

    def compact(self) -> Renumbering:
        self.nearest()
        self._settle()
        renumbering, _ = self._drop_unused_rows()
        self._follow(renumbering)
        return renumbering

    def points(self, rows: np.ndarray) -> np.ndarray:
        """Return the stored coordinates of some rows."""
        return self.tiles.points(rows)

    def translate(self, offset: np.ndarray) -> None:
        """Subtract a (d,) float32 offset from all stored coordinates."""
        self.tiles.coordinates -= offset[:, None]
        self.cells.centres -= offset
        self.cells.renew_copies(self.tiles)
        self.index.follow_translation(self.tiles)

    def saved_arrays(self) -> dict[str, np.ndarray]:
        return saved.arrays_of(self)

    def restore(self, members: Members) -> None:
        saved.restore(self, members)

    @property
    def _sharing(self) -> int:
        """Once the tiles outgrow the cache, more points must share each read: in a sweep, and in a group."""
        return max(len(self) // _ROWS_FOR_SHARING, 1)

    @property
    def _draws(self) -> np.ndarray | None:
        """The seeds of a search for nearest neighbours; None as long as every pair is evaluated."""
        return self.sums(GRAPH).paths if self.cells.count else None

    def _prober(self, random: RandomStream, sources: np.ndarray | None = None) -> Prober:
        sources = self._sources() if sources is None else sources
        weighing = Weighing.of(self.tiles, sources, self.weights)
        return Prober(self.tiles, self.cells, sources, self.weights, weighing, self.tree.leaf_of, random)

    def _review_queries(self, points: np.ndarray, are_data: bool) -> None:
        """Before points arrive, keep the effort for the queries that are not data up to date."""
        channel, effort = self.channels[DENSITY], 1.0
        if not are_data:
            effort = channel.efforts[AT_QUERIES]
        elif self.n_data < len(self) and self.random.chance(_REHEARSALS * len(points) / (self.n_data + 1)):
            rows = np.flatnonzero(self.is_query & ~self.is_data)
            points = self.points(rows[:: len(rows) // REHEARSED + 1])
        else:
            return
        channel.efforts[AT_QUERIES] = max(effort, self._prober(self.random).effort(channel, points))

    def _settle(self) -> None:
        """Bring the last leaf's masses up to date. A sampled sweep skips them, to save a cache miss."""
        for channel in self.channels:
            if self.cells.count and channel.sums.leaves.shape[1]:
                self.tree.settle(channel.sums.leaves, channel.sums.totals[:, MASS])

    def _split_by_leaf(self) -> None:
        """A model that was not expected to lose rows has no leaves until it does."""
        if len(self.leaf_masses) < len(self.channels):
            self.tree.merge_all(self.leaf_masses)
            for channel in self.channels:
                leaves = np.zeros((len(self), MAX_LEAVES), np.float32)
                leaves[:, 0] = channel.sums.totals[:, MASS]
                channel.sums = channel.sums._replace(leaves=extended(leaves, 0, 0))

    def _drop_unused_rows(self) -> tuple[Renumbering, list[np.ndarray]]:
        """Drop the rows that are neither data nor queries. Return too which rows lack paths, by channel."""
        renumbering = Renumbering(self.is_data | self.is_query)
        is_large = renumbering.count > self.exact_rows / 2
        if is_large and is_worth_shrinking(self.tiles, self.cells, renumbering.count):
            shrink(self.tiles, self.cells, renumbering, self.random)
        else:
            old, self.tiles = self.tiles, Tiles.empty(self.tiles.dimension)
            if is_large and self.cells.count:
                self.cells = self.cells.refitted(old, self.tiles, renumbering.numbers, self.random)
            else:
                self.cells, points = Cells.empty(old.dimension), old.points(np.flatnonzero(renumbering.stays))
                self.tiles.put_in_order(points, np.arange(len(points), dtype=np.int32), self.random.salt())
        by_row = self.is_data, self.is_query, self.tree.leaf_of
        self.is_data, self.is_query, self.tree.leaf_of = map(renumbering.closed_up, by_row)
        self.weights.renumber(renumbering)
        short = []
        for channel in self.channels:
            channel.sums, is_short = renumbered(channel.sums, channel.draws, renumbering)
            short.append(is_short)
            if len(channel.needs.lowest) != len(self.cells.inner):  # cells have come or gone
                channel.needs = Needs.none(len(self.cells.inner))
        return renumbering, short

    def _follow(self, renumbering: Renumbering) -> None:
        """Bring the lists and the needs in line with the rows and the sums."""
        if len(self.index):
            self.index.renumber(self.tiles, renumbering, self._draws)
        buckets = np.arange(len(self.cells.inner))
        for channel in self.channels:
            channel.needs = Needs.none(len(buckets))
            totals = channel.sums.totals
            channel.needs.refresh(totals, totals[:0], self.tiles, self.wanted(channel), buckets)

    def _add_batch(
        self, points: np.ndarray, are_data: bool, are_queries: bool, weights: np.ndarray | None
    ) -> np.ndarray:
        self.nearest()
        self._review_queries(points, are_data)
        first, count = len(self), len(points)
        rows = np.arange(first, first + count, dtype=np.int32)
        self.is_data = extended(self.is_data, count, are_data)
        self.is_query = extended(self.is_query, count, are_queries)
        self.tree.append(count, are_data)
        self.weights.append(first, count, weights)
        for channel in self.channels:
            channel.sums = channel.sums.extended(count)
        placed = self._store(points, rows)
        wanted, sources = [self.wanted(channel) for channel in self.channels], self._sources()
        logs = self.weights.logs, self.weights.logs_of(rows) if are_data else NO_LOGS
        leaf = self.tree.last if placed is None else NO_LEAF
        batch = Batch(points, row_ranges(rows, rows + 1), sources, self.tree.leaf_of, *logs, first, leaf)
        if placed is None:
            sample = every_pair(self.tiles, count)
        else:
            view = BucketView.of(
                self.cells,
                placed.to_centres,
                self.tiles.sizes,
                Weighing.of(self.tiles, sources, self.weights),
            )
            view = view if are_data else view.for_strangers(self.channels[DENSITY].budget)
            sample = Sampler(self.tiles, view, batch, self.random).for_new_rows(
                self.channels, wanted, placed, are_data
            )
            if self._sharing > 1 or count * _ROWS_FOR_EACH_POINT < len(self):
                largest = _LARGEST_GROUP_WITH_GRAPH if self.channels[GRAPH].has_paths else _LARGEST_GROUP
                sample = sample._replace(group_size=min(4 * self._sharing, largest), carries_on=are_data)
        targets = [
            Target(channel.sums, bool(kept[first]), in_brief(kept) if are_data else NO_ROWS)
            for channel, kept in zip(self.channels, wanted, strict=True)
        ]
        batch = batch._replace(hidden=row_ranges(rows, _NO_ROW))  # each pair is met once, by its younger row
        search, originals, few = NO_SEARCH, rows[:0], self.index.too_few()
        if self.channels[GRAPH].has_paths:
            originals = self.index.append(self.tiles, points, self.is_data[rows])
            search = Search.of(self.index.lists, rows, are_new=True)
        moved, variances = sweep(self.tiles, batch, sample, targets, self.random, search)
        if self._draws is not None and len(originals):
            self.index.improve(self.tiles, originals, self._draws)
            self.index.improve(self.tiles, few, None)  # the sample may have left far points out
        if are_data and are_queries:
            efforts = self.channels[DENSITY].efforts
            efforts[AT_DATA] = self.channels[DENSITY].budget.next_effort(efforts[AT_DATA], variances[DENSITY])
        return moved

    def _sources(self) -> np.ndarray:
        return ALL_ROWS if self.n_data == len(self) else self.is_data

    def _store(self, points: np.ndarray, rows: np.ndarray) -> Placed | None:
        """Store new rows, and return where they went if there are cells."""
        if self.cells.count:
            return self.cells.insert(self.tiles, points, rows, self.random)
        self.tiles.put_in_order(points, rows, self.random.salt())
        if len(self) <= self.exact_rows:
            return None
        everything = np.arange(len(self), dtype=np.int32)
        stored, self.tiles = self.points(everything), Tiles.empty(self.tiles.dimension)
        cells = self.cells.fit(self.tiles, stored, everything, self.random)
        return Placed(np.zeros(len(points), np.int64), cells, self.cells.distances_from(points))
