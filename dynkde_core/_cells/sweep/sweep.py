"""One pass of a batch over the stored points. Its distances feed every kernel, at both ends of each pair.

A tile is read once, and all its visitors are measured and credited while it is in the nearest cache.
"""

from typing import NamedTuple

import numpy as np

from dynkde_core._base.sums import Sums
from dynkde_core._base.weights import NO_LOGS
from dynkde_core._cells.store.distances import measure
from dynkde_core._cells.store.products import NOT_PACKED, Packed, measure_by_products
from dynkde_core._cells.store.sparse import FEWEST_VISITORS, look_sparse
from dynkde_core._cells.store.tiles import Tiles
from dynkde_core._cells.sweep.collect import collect
from dynkde_core._cells.sweep.credit_members import NewData, credit_members
from dynkde_core._cells.sweep.credit_points import (
    Accumulators,
    clear_accumulators,
    credit_leaves,
    credit_points,
    find_leaf_bounds,
)
from dynkde_core._cells.sweep.offers import NO_SEARCH, Search, offer_visits
from dynkde_core._cells.sweep.revise_members import NO_REVISION, Revision, revise_members
from dynkde_core._cells.sweep.schedule import Schedule
from dynkde_core._cells.sweep.thinning import NO_THINNING, Thinning, thin
from dynkde_core._cells.sweep.visits import Visits, first_entry, list_group, queue_up, start_chunk
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import (
    WIDTH,
    Lanes,
    infinite_where_between,
    lanes_less,
    load,
    prefetch,
    splat,
    store,
)
from dynkde_core._native.random import RandomStream, scramble, uniform
from dynkde_core._native.threads import claim, in_parallel, split_evenly

ALL_ROWS = NO_ROWS = np.empty(0, bool)

_LONGEST_RECORD = 400_000  # visits, which take 27 MB
_NO_VISITS = np.empty(0, np.int64)
_NO_ACCUMULATORS = Accumulators.room_for(0, False, _NO_VISITS)


class Batch(NamedTuple):
    """Points, and what they may see.

    Attributes:
        points: (points, d) float32 stored coordinates.
        hidden: (points, 2) int32 start and stop of the rows that each point must not meet.
        sources: (rows,) bool, the rows that count towards the points' sums, or ``ALL_ROWS``.
        leaf_of: (rows,) uint8.
        row_logs: As ``Weights.logs``.
        own_logs: (points,) float32 binary logarithms of the points' weights, if they are data.
        first_row: Where the batch starts in the sums that it is swept for.
        leaf: The leaf that it lies in, if it is data.
    """

    points: np.ndarray
    hidden: np.ndarray
    sources: np.ndarray
    leaf_of: np.ndarray
    row_logs: np.ndarray
    own_logs: np.ndarray = NO_LOGS
    first_row: int = 0
    leaf: int = 0
    revision: Revision = NO_REVISION


def row_ranges(starts: np.ndarray, stops: np.ndarray | int) -> np.ndarray:
    """Return ``Batch.hidden``."""
    ranges = np.empty((len(starts), 2), np.int32)
    ranges[:, 0], ranges[:, 1] = starts, stops
    return ranges


class Target(NamedTuple):
    """One kernel's sums, and which of them a sweep adds to.

    Attributes:
        for_points: Whether the batch's own rows gain the stored points.
        wanted: (rows,) bool, the stored rows that gain the batch, which may be ``in_brief``; or ``NO_ROWS``.
    """

    sums: Sums
    for_points: bool = True
    wanted: np.ndarray = NO_ROWS


class PairSample(NamedTuple):
    """Which pairs to evaluate.

    Attributes:
        buckets: The buckets that hold any row.
        rates: (buckets, blocks, WIDTH) float32 chance that each point meets a given row of each.
        group_size: As in ``Schedule``.
        carries_on: Whether to start at the tiles' cursors, and move them on, or else to start anywhere.
        is_rough: Whether distances may be off by about 1e-4.
        thinning: For the last target, if it may do with some of the visits.
    """

    buckets: np.ndarray
    rates: np.ndarray
    group_size: int = 1
    carries_on: bool = False
    is_rough: bool = False
    thinning: Thinning = NO_THINNING


class Outcome(NamedTuple):
    """What a sweep found, beside the sums.

    Attributes:
        moved: The stored rows that passed their limit, in sums without paths.
        variances: (targets, points) the relative variance of each point's sum, as its sample shows it.
    """

    moved: np.ndarray
    variances: np.ndarray


class _Job(NamedTuple):
    coordinates: np.ndarray
    members: np.ndarray
    directory: np.ndarray
    batch: Batch
    packed: Packed
    thinning: Thinning
    schedule: Schedule
    targets: tuple[Target, Target]
    accumulated: tuple[Accumulators, Accumulators]
    new_data: NewData
    salts: tuple[int, int, int]
    next_chunk: np.ndarray


def sweep(
    tiles: Tiles,
    batch: Batch,
    sample: PairSample,
    targets: list[Target],
    random: RandomStream,
    search: Search = NO_SEARCH,
) -> Outcome:
    """Add a sample of pairs to one or two kernels' sums, and offer them to a search for neighbours."""
    count = len(batch.points)
    schedule = Schedule.of(tiles, sample.buckets, sample.rates, count, sample.group_size, sample.carries_on)
    room = len(batch.leaf_of) if any(len(target.wanted) for target in targets) else 0
    new_data = NewData(
        batch.first_row, batch.leaf, batch.own_logs, np.empty(room, np.int32), np.zeros(1, np.int64)
    )
    variances = np.zeros((len(targets), count))
    packed = Packed.of(batch.points, targets[0].sums.profile.steepness) if sample.is_rough else NOT_PACKED
    sparse_axes = tiles.dimension * look_sparse(batch.points)
    for one, most_visits in _passes(schedule, count, targets):
        accumulated = [_accumulators_for(target, schedule.chunks * count, most_visits) for target in targets]
        job = _Job(
            tiles.coordinates,
            tiles.members,
            tiles.directory,
            batch,
            packed,
            sample.thinning,
            one,
            # The compiled code always takes two targets, so that it is compiled once.
            (targets[0] if len(targets) > 1 else Target(targets[0].sums, for_points=False), targets[-1]),
            (accumulated[0] if len(targets) > 1 else _NO_ACCUMULATORS, accumulated[-1]),
            new_data,
            (random.salt(), random.salt(), random.salt()),
            np.zeros(1, np.int64),
        )
        _run(job, search, sparse_axes)
        for target, gains, spread in zip(targets, accumulated, variances, strict=True):
            if target.for_points:
                collect(target.sums, batch.first_row, gains, tiles.members, random.salt(), spread)
    if sample.carries_on:
        tiles.cursors[sample.buckets] = schedule.cursors
    return Outcome(new_data.moved[: new_data.count_moved[0]], variances)


def _passes(schedule: Schedule, count: int, targets: list[Target]) -> list[tuple[Schedule, np.ndarray]]:
    """Split a schedule so that the record of visits, from which paths are drawn, stays small."""
    if not any(target.for_points and target.sums.paths.shape[1] for target in targets):
        return [(schedule, _NO_VISITS)]
    most_visits = schedule.most_visits(count)
    parts = min(int(most_visits.sum()) // _LONGEST_RECORD + 1, len(schedule.stops))
    if parts == 1:
        return [(schedule, most_visits)]
    passes = [schedule.part(number, parts) for number in range(parts)]
    return [(one, one.most_visits(count)) for one in passes]


def _accumulators_for(target: Target, accumulators: int, most_visits: np.ndarray) -> Accumulators:
    if not target.for_points:
        return _NO_ACCUMULATORS
    sums = target.sums
    return Accumulators.room_for(
        accumulators, sums.leaves.shape[1] > 0, most_visits if sums.paths.shape[1] else _NO_VISITS
    )


def _run(job: _Job, search: Search, sparse_axes: int) -> None:
    chunks = job.schedule.chunks
    threads = split_evenly(chunks, job.schedule.nanoseconds / chunks)[: chunks + 1]

    # Threads that made their own room would keep handing Python's lock back and forth.
    rooms = [
        (Visits.room_for(job.schedule, sparse_axes, job.packed), search.for_thread()) for _ in threads[1:]
    ]
    in_parallel(lambda number, *_: _work(job, *rooms[number]), threads)
    search.take_in([own for _, own in rooms])


@compiled
def _work(job: _Job, visits: Visits, search: Search) -> None:
    """Take chunks until none is left."""
    schedule, count = job.schedule, len(job.batch.points)
    find_leaf_bounds(job.batch.leaf_of, visits.leaf_bounds)
    hidden = _all_hidden(job.batch.hidden)
    while True:
        chunk = claim(job.next_chunk)
        if chunk >= len(schedule.bounds) - 1:
            return
        start_chunk(visits, chunk, job.salts[0])
        for gains in job.accumulated:
            clear_accumulators(gains, chunk * count, count)
        for place in range(schedule.bounds[chunk], schedule.bounds[chunk + 1]):
            stop = schedule.stops[place]
            queued, used_tiles = queue_up(visits, schedule, place, count)
            first, length = schedule.starts[stop], schedule.lengths[stop]
            entry = first_entry(schedule, stop, used_tiles, job.salts[1]) if used_tiles else 0
            # The first group is random, so that no tile always gets a larger one.
            group = int(uniform(job.salts[1], stop, 1) * used_tiles)
            by_products = len(job.packed.words) > 0
            for turn in range(used_tiles):
                tile = job.directory[first + entry]
                group = group + 1 if group + 1 < used_tiles else 0
                entry = entry + 1 if entry + 1 < length else 0
                following = job.directory[first + entry] if turn + 1 < used_tiles else tile
                prefetch(job.members, job.directory[first + (entry + 1 if entry + 1 < length else 0)] * WIDTH)
                if turn == 0:
                    _fetch_rows(job, search, tile)
                if following != tile:
                    _fetch_rows(job, search, following)
                visitors = list_group(visits, group, used_tiles, queued)
                by_products = _measure(job, (tile, following), visits, visitors, by_products)
                _hide(job, hidden, tile, visits, visitors)
                _credit(job, search, tile, visits, visitors, chunk * count)


@inlined
def _fetch_rows(job: _Job, search: Search, tile: int) -> None:
    for target in job.targets:
        if len(target.wanted):
            for lane in range(WIDTH):
                prefetch(target.sums.totals, job.members[tile, lane] * target.sums.totals.shape[1])
    if len(search.rows):
        for lane in range(WIDTH):
            prefetch(search.lists.reach, job.members[tile, lane])


@inlined
def _measure(job: _Job, tiles: tuple[int, int], visits: Visits, count: int, by_products: bool) -> bool:
    """Measure the first of two tiles, and return whether products are still worth trying in its bucket."""
    batch, which = job.batch, visits.points
    if by_products and count >= FEWEST_VISITORS:
        by_products = measure_by_products(
            job.coordinates, tiles, batch.points, job.packed, which, count, visits.squared, visits.workspace
        )
    elif len(visits.axes.filled) and count >= FEWEST_VISITORS:
        measure(job.coordinates, tiles, batch.points, which, count, visits.squared, visits.axes)
    else:
        measure(job.coordinates, tiles, batch.points, which, count, visits.squared, None)
    return by_products


@inlined
def _all_hidden(hidden: np.ndarray) -> tuple[int, int]:
    """Return a range that holds every row that any point must not meet."""
    low, high = hidden[0, 0], hidden[0, 1]
    for point in range(len(hidden)):
        low, high = min(low, hidden[point, 0]), max(high, hidden[point, 1])
    return low, high


@inlined
def _hide(job: _Job, hidden: tuple[int, int], tile: int, visits: Visits, count: int) -> None:
    if lanes_less(0.0, infinite_where_between(job.members, tile, hidden[0], hidden[1], splat(0.0))):
        for visit in range(count):
            low, high = job.batch.hidden[visits.points[visit], 0], job.batch.hidden[visits.points[visit], 1]
            squared = infinite_where_between(job.members, tile, low, high, load(visits.squared, visit))
            store(visits.squared, visit, squared)


@inlined
def _credit(job: _Job, search: Search, tile: int, visits: Visits, count: int, first_accumulator: int) -> None:
    batch, members, weights = job.batch, job.members[tile], visits.weights
    if len(search.rows):
        offer_visits(search, members, visits.points, visits.squared, count)
    logs = _logs_of(batch, members, visits.spare)
    for number in range(2):
        target, gains = job.targets[number], job.accumulated[number]
        sums, wanted = target.sums, target.wanted
        if number and len(job.thinning.levels):
            bits, weights = scramble(np.uint64(job.salts[1]), -1 - tile), visits.raised
            count = thin(job.thinning, sums, wanted, members, logs, batch.own_logs, visits, count, bits)
        has_terms = False
        if count and len(gains.shifts):
            has_terms = credit_points(
                gains, sums.profile, first_accumulator, tile, logs, visits, weights, count
            )
            if len(gains.by_leaf):
                bounds, terms = visits.leaf_bounds, visits.running
                credit_leaves(gains.by_leaf, first_accumulator, bounds, members, visits.points, terms, count)
            has_terms &= not len(batch.sources) and not len(batch.row_logs)  # both ends then gain the same
        if len(wanted) and len(batch.revision.leaves):
            revise_members(sums, wanted, members, visits, count, batch.own_logs, batch.revision)
        elif len(wanted) and count:
            credit_members(
                sums, wanted, members, visits, weights, count, job.new_data, job.salts[2], has_terms
            )


@inlined
def _logs_of(batch: Batch, members: np.ndarray, spare: np.ndarray) -> Lanes:
    """Return the binary logarithms of the members' weights; minus infinity for those that are not sources."""
    if not len(batch.sources) and not len(batch.row_logs):
        return splat(0.0)
    for lane in range(WIDTH):
        is_source = batch.sources[members[lane]] if len(batch.sources) else True
        log = batch.row_logs[members[lane]] if len(batch.row_logs) else np.float32(0)
        spare[0, lane] = log if is_source else -np.inf
    return load(spare, 0)
