"""How densely each point of a batch samples each bucket.

One evaluated pair serves both of its ends, so a rate is the largest that either end asks for:

- bulk: a fixed number of samples, spread over the buckets in proportion to a flattened kernel.
- guard: the paper's rule, that no single term may be a large share of a sum.

Rates depend only on what came before, never on the samples that they govern. Any positive rates thus
give unbiased sums, and what is chosen here decides only variance and cost. A rate is 0 only where the
triangle inequality shows that every term is far below float32's precision.

Each vector holds sixteen points of the batch, and matrices are (buckets, blocks of points, WIDTH).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dynkde_core._base.kernels import Profile, log2_kernel
from dynkde_core._cells.sampling.budget import Budget
from dynkde_core._cells.sampling.needs import LOWEST_LEVEL, Needs
from dynkde_core._cells.sampling.weighing import Weighing
from dynkde_core._cells.store.cells import RINGS, Cells, CentreDistances
from dynkde_core._native.arrays import aligned
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import (
    WIDTH,
    Lanes,
    exp2,
    lanes_less,
    load,
    maximum,
    minimum,
    multiply_add,
    splat,
    store,
    where_less,
)
from dynkde_core._native.threads import in_parallel, split_evenly

# These decide only variance and cost, never bias. Unless it says otherwise, each was tuned for the
# least time at which epsilon held on the sets of docs/benchmarks.md and the awkward streams of the tests.

_PILOT_SHARE = 0.05  # of the bulk: rates need a sum only to within a factor of two or so
_SMALLEST_PILOT = 120.0  # samples; a point whose pilot misses every tile has to evaluate every pair
_PILOT_HOME_SHARE = 1 / 6  # of the bulk, from a point's own cell

# The bulk. Sampling in proportion to the kernel would be ideal if a bucket's terms were all alike.
_FLATTENING = 0.85  # it follows this power of the kernel, as a bucket's distance is known only roughly
_STEEPEST = 4.0  # halvings for each squared cell radius, at most: a narrow kernel must still reach next door
_UNIFORM_SHARE = 0.04  # part that is spread evenly over all data, so that no weight is huge
_LARGEST_BOOST = 5.0  # doublings for a bucket whose sums are below the point's, and so gain more from it

# The guard. A member's cosine with a point, seen from the centre, is about normal, so these are deviations.
_GOOD_COSINE = 2.0  # in units of a cell's typical cosine: how well some members line up with a point
_BEST_COSINE = 4.0  # and how well the very best does
_BEST_DISCOUNT = 4.0  # halvings by which that rare member counts for less
_TYPICAL_MARGIN = 2.5  # doublings for a typical sum, beyond what a bucket's lowest gets
_HOME_MARGIN = 2.0  # doublings in a point's own cell
_COMMON_COPIES = 0.02  # share of the points with a near copy that can spoil the 99th percentile
_COPY_MARGIN = 1.0  # doublings wherever a near copy could be, once copies are that common
# A limited guard may take its limit again from a point's own cell. Cells grow as the root of the data, and a
# batch would read nearly all their tiles. So that share falls once those are far beyond the cache.
_CACHED_ROWS, _LEAST_HOME_SHARE = 200_000, 1 / 3

# From float32, not from tuning.
_NEGLIGIBLE = 45.0  # halvings below the lowest sum: two million such terms stay below its 24 bits
_SMALLEST_RATE = 1e-9  # in the pilot, so that the square of a weight stays finite
_FAR = 3e38  # about the largest finite number

Ring = tuple[Lanes, Lanes, Lanes, Lanes]  # inner and outer radius, a cosine, and its squared sine
Ask = tuple[np.ndarray, float, float]  # of a pilot: ``Needs.lowest``, the guard, and the most samples at home


class RateRequest(NamedTuple):
    """What one kernel asks of a batch.

    Attributes:
        shares: From ``BucketView.shares``. Used up as scratch space.
        levels: (points,) binary logarithms of the pilot's sums.
        for_points: Whether the points' own sums are wanted.
        needs: Of the stored queries, if the points are data; otherwise none.
        efforts: By bucket, float32: a factor on the rates.
        own_logs: As in ``Batch``.
    """

    profile: Profile
    budget: Budget
    shares: np.ndarray
    levels: np.ndarray
    for_points: bool
    needs: Needs
    efforts: np.ndarray
    own_logs: np.ndarray


class BucketView(NamedTuple):
    """The buckets as one batch sees them.

    Attributes:
        to_centres: The cells' centres.
        buckets: Those that hold any row.
        sizes: As in ``Tiles``.
        sources, heft, heaviest, unit: As in ``Weighing``.
        scales: By point: the squared distance over which the bulk falls at its steepest.
        has_copies: Whether near copies are common. A point's may lie in any ring that it could itself.
        cosines, inner, outer: As in ``Cells``.
        lonely: The level below which a point's near copy is looked for all the same.
    """

    to_centres: CentreDistances
    buckets: np.ndarray
    sizes: np.ndarray
    sources: np.ndarray
    heft: np.ndarray
    heaviest: np.ndarray
    unit: float
    scales: np.ndarray
    has_copies: bool
    cosines: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    lonely: float = -np.inf

    @classmethod
    def of(
        cls, cells: Cells, to_centres: CentreDistances, sizes: np.ndarray, weighing: Weighing
    ) -> BucketView:
        median = np.partition(cells.spreads, cells.count // 2)[cells.count // 2]
        scales = np.maximum(
            np.maximum(cells.spreads[to_centres.homes.astype(np.int64)], to_centres.nearest), median
        )
        has_copies = bool(cells.copied.sum() > _COMMON_COPIES * cells.count)
        shapes = cells.cosines, cells.inner, cells.outer
        return cls(to_centres, sizes.nonzero()[0], sizes, *weighing, scales, has_copies, *shapes)

    def for_strangers(self, budget: Budget) -> BucketView:
        """Points that are not data may all be near copies of stored ones, and no cell would learn of it.

        So look for one wherever its term would be more than a sum may deviate by.
        """
        heaviest = self.unit + float(self.heaviest.max()) if len(self.heft) else 0.0
        return self._replace(lonely=heaviest - math.log2(budget.variance) / 2)

    def matrix(self) -> np.ndarray:
        return aligned((len(self.buckets), self.to_centres.distances.shape[1], WIDTH))

    def shares(self, profile: Profile) -> np.ndarray:
        """Return the rates that would take one sample in all."""
        shares, scratch = self.matrix(), (4, len(self.scales))
        in_parallel(
            lambda _, a, b: _fill_shares(self, profile, shares, aligned(scratch), a, b), self._bounds()
        )
        return shares

    def pilot_rates(self, shares: list[np.ndarray], budgets: list[Budget], needs: list[Needs]) -> np.ndarray:
        """Return rates for a rough first look at the points' sums under one or two kernels."""
        rates, samples = self.matrix(), max(_PILOT_SHARE * budgets[0].bulk, _SMALLEST_PILOT)
        asks = [
            (own.lowest, one.guard, _PILOT_HOME_SHARE * one.bulk)
            for one, own in zip(budgets, needs, strict=True)
        ]
        arrays = (self, shares[0], shares[-1], samples, (asks[0], asks[-1]), rates)
        in_parallel(lambda _, a, b: _fill_pilot(*arrays, a, b), self._bounds(0.2))
        return rates

    def raise_rates(self, rates: np.ndarray, request: RateRequest, *, is_first: bool) -> None:
        """Raise the rates to what one kernel asks for. The first kernel overwrites them."""
        levels, added, own_logs = np.zeros((3, len(self.scales)), np.float32)
        if len(self.heft):
            own_logs[:] = -np.inf
            own_logs[: len(request.own_logs)] = request.own_logs - self.unit
        levels[: len(request.levels)] = np.maximum(request.levels, LOWEST_LEVEL)
        request = request._replace(levels=levels, own_logs=own_logs)
        floor = _UNIFORM_SHARE * request.budget.bulk / max(float(self.sources.sum()), 1.0)
        arrays = (self, request, floor, is_first, rates, added)
        in_parallel(lambda _, a, b: _raise_rates(*arrays, a, b), self._bounds())

    def _bounds(self, effort: float = 1.0) -> list[int]:
        return split_evenly(self.to_centres.distances.shape[1], 6 * effort * len(self.buckets))


@inlined
def _ring(view: BucketView, bucket: int, cosine: float) -> Ring:
    cosine = min(cosine, 1.0)
    return splat(view.inner[bucket]), splat(view.outer[bucket]), splat(cosine), splat(1 - cosine * cosine)


@inlined
def _nearest_possible(ring: Ring, distance: Lanes) -> Lanes:
    """Return the least squared distance to a member of a ring that lines up no better than its cosine."""
    inner, outer, cosine, squared_sine = ring
    along = distance * cosine
    gap = along - minimum(maximum(along, inner), outer)
    return minimum(multiply_add(gap, gap, distance * distance * squared_sine), _FAR)


@inlined
def _largest_term(profile: Profile, good: Ring, best: Ring, distance: Lanes) -> Lanes:
    """Return the binary logarithm of the term that a ring should be sampled for.

    A member that lines up exceptionally well is rare, and counts for less. Under a narrow kernel it is
    still what matters.
    """
    rare = log2_kernel(profile, _nearest_possible(best, distance)) - _BEST_DISCOUNT
    return maximum(log2_kernel(profile, _nearest_possible(good, distance)), rare)


@inlined
def _at_home(view: BucketView, block: int, bucket: int, then: Lanes, otherwise: Lanes) -> Lanes:
    apart = load(view.to_centres.homes, block) - bucket // RINGS
    return where_less(apart * apart, 0.5, then, otherwise)


@inlined
def _weights_of_pairs(view: BucketView, request: RateRequest, bucket: int, block: int) -> tuple[Lanes, Lanes]:
    """Return the factor on the bulk, and the log of the largest weight, for the heavier end of the pairs."""
    if not len(view.heft):
        return splat(1.0), splat(0.0)
    own = load(request.own_logs, block)
    if not request.for_points:
        return maximum(exp2(own), 1e-12), own + view.unit
    return maximum(exp2(own), view.heft[bucket]), maximum(own, view.heaviest[bucket]) + view.unit


@compiled
def _fill_shares(
    view: BucketView, profile: Profile, shares: np.ndarray, scratch: np.ndarray, start: int, stop: int
) -> None:
    blocks = shares.shape[1]
    nearest, top, slope, weight_of_all = scratch[0], scratch[1], scratch[2], scratch[3]
    for block in range(start, stop):
        store(nearest, block, splat(_FAR))
        store(weight_of_all, block, splat(0.0))
    for place, bucket in enumerate(view.buckets):
        cell, barred = bucket // RINGS, 0.0 if view.sources[bucket] else np.inf
        ring = _ring(view, bucket, view.cosines[cell])
        for block in range(start, stop):
            likely = _nearest_possible(ring, load(view.to_centres.distances, cell * blocks + block))
            store(shares, place * blocks + block, likely)
            store(nearest, block, minimum(load(nearest, block), likely + barred))
    for block in range(start, stop):
        store(top, block, maximum(log2_kernel(profile, load(nearest, block)), LOWEST_LEVEL))
        store(slope, block, -_STEEPEST / maximum(load(view.scales, block), 1e-30))
    for place, bucket in enumerate(view.buckets):
        sources = view.sources[bucket]
        for block in range(start, stop):
            likely = load(shares, place * blocks + block)
            flattened = (log2_kernel(profile, likely) - load(top, block)) * _FLATTENING
            straight = (likely - load(nearest, block)) * load(slope, block)
            weight = exp2(minimum(maximum(flattened, straight), 30.0))
            store(shares, place * blocks + block, weight)
            store(weight_of_all, block, multiply_add(weight, sources, load(weight_of_all, block)))
    for block in range(start, stop):
        store(weight_of_all, block, 1.0 / maximum(load(weight_of_all, block), 1e-12))
    for place in range(len(view.buckets)):
        for block in range(start, stop):
            here = place * blocks + block
            store(shares, here, load(shares, here) * load(weight_of_all, block))


@inlined
def _share_of_cell(view: BucketView, bucket: int, samples: float) -> float:
    """Return the rate that takes so many samples from a bucket's cell, or all if near copies are common."""
    first, size = bucket - bucket % RINGS, 0
    for ring in range(RINGS):
        size += view.sizes[first + ring]
    return np.inf if view.has_copies else samples / size


@inlined
def _pilot_at_home(view: BucketView, bucket: int, ask: Ask) -> float:
    """A near copy can matter only in a bucket that has low sums, or whose sums are not known."""
    lowest, guard, samples = ask
    level = lowest[bucket] - (view.heaviest[bucket] + view.unit if len(view.heft) else 0.0)
    rate = guard * 2.0 ** -min(max(level, -30.0), 60.0) if level < np.inf else 1.0
    return min(rate, _share_of_cell(view, bucket, samples))


@compiled
def _fill_pilot(
    view: BucketView,
    shares: np.ndarray,
    other_shares: np.ndarray,
    samples: float,
    asks: tuple[Ask, Ask],
    rates: np.ndarray,
    start: int,
    stop: int,
) -> None:
    blocks = rates.shape[1]
    for place, bucket in enumerate(view.buckets):
        highest = 1.0 if view.sources[bucket] else 0.0
        wanted = samples * view.heft[bucket] if len(view.heft) else samples
        home_rate = max(_pilot_at_home(view, bucket, asks[0]), _pilot_at_home(view, bucket, asks[1]))
        for block in range(start, stop):
            here = place * blocks + block
            rate = maximum(load(shares, here), load(other_shares, here)) * wanted
            rate = maximum(rate, _at_home(view, block, bucket, home_rate, 0.0))
            store(rates, here, where_less(rate, _SMALLEST_RATE, 0.0, minimum(rate, highest)))


@compiled
def _raise_rates(
    view: BucketView,
    request: RateRequest,
    floor: float,
    is_first: bool,
    rates: np.ndarray,
    added: np.ndarray,
    start: int,
    stop: int,
) -> None:
    blocks, budget, needs, shares = rates.shape[1], request.budget, request.needs, request.shares
    is_limited = budget.guard_limit < np.inf
    home_limit = budget.guard_limit * min(max(_CACHED_ROWS / view.sizes.sum(), _LEAST_HOME_SHARE), 1.0)
    lonely = -np.inf if is_limited else np.inf if view.has_copies else view.lonely
    unasked = 0.0 if request.for_points else np.inf
    for place, bucket in enumerate(view.buckets):
        sources, lowest_stored, typical_stored = (
            view.sources[bucket],
            needs.lowest[bucket],
            needs.typical[bucket],
        )
        # Strays need not share their cell's shape, so they may lie in any direction.
        cosine = 1.0 if bucket % RINGS == RINGS - 1 else view.cosines[bucket // RINGS]
        good, best = _ring(view, bucket, cosine * _GOOD_COSINE), _ring(view, bucket, cosine * _BEST_COSINE)
        any_way, effort = _ring(view, bucket, 1.0), request.efforts[bucket]
        most_at_home = _share_of_cell(view, bucket, home_limit)
        for block in range(start, stop):
            here, level = place * blocks + block, load(request.levels, block)
            lowest = minimum(lowest_stored, level + (unasked if sources else np.inf))
            typical = minimum(typical_stored, level + unasked)
            distance = load(view.to_centres.distances, bucket // RINGS * blocks + block)
            heft, heaviest = _weights_of_pairs(view, request, bucket, block)
            bound = log2_kernel(request.profile, _nearest_possible(any_way, distance))
            # The factor allows for rounding, which for a far outlier is many halvings.
            margin = _at_home(view, block, bucket, 0.0, bound * 0.999) + heaviest - lowest + _NEGLIGIBLE
            if not lanes_less(0.0, margin):
                store(shares, here, splat(0.0))
                if is_first:
                    store(rates, here, splat(0.0))
                continue
            boost = exp2(minimum((level - typical) * _FLATTENING, _LARGEST_BOOST))
            bulk = multiply_add(load(shares, here) * boost, budget.bulk, floor) * heft
            unboosted = minimum(bulk, multiply_add(load(shares, here), budget.bulk, floor) * heft)
            # A copy is most likely in the point's own cell, where no summary of the cell would give it away.
            guarded = minimum(lowest, typical - _TYPICAL_MARGIN)
            largest = _largest_term(request.profile, good, best, distance)
            largest = _at_home(view, block, bucket, _HOME_MARGIN, largest)
            threat = largest - guarded
            if lonely > -np.inf:
                threat = where_less(level, lonely, maximum(threat, bound - level + _COPY_MARGIN), threat)
            guard = exp2(minimum(threat + heaviest, 30.0)) * budget.guard
            ideal = maximum(bulk, guard)
            rate = ideal
            if is_limited:
                sure = maximum(load(view.to_centres.copies, block), most_at_home)
                rate = _at_home(view, block, bucket, maximum(bulk, minimum(guard, sure)), unboosted)
            rate = where_less(0.0, margin, minimum(rate * effort, 1.0), 0.0)
            rate = rate if is_first else maximum(rate, load(rates, here))
            store(rates, here, rate)
            if is_limited:
                extra = where_less(0.0, margin, maximum(minimum(ideal, 1.0) - rate, 0.0), 0.0)
                store(shares, here, extra)
                store(added, block, multiply_add(extra, sources, load(added, block)))
    if is_limited:
        for block in range(start, stop):
            store(added, block, minimum(budget.guard_limit / maximum(load(added, block), 1.0), 1.0))
        for place in range(len(view.buckets)):
            for block in range(start, stop):
                here = place * blocks + block
                rate = multiply_add(load(shares, here), load(added, block), load(rates, here))
                store(rates, here, minimum(rate, 1.0))
