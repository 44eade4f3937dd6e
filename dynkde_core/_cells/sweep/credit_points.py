"""Adds the kernel terms of visits to the sums of the visiting points.

Any thread may meet any point, so terms are first accumulated for each chunk, and then collected in order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._base.kernels import Profile, log2_kernel
from dynkde_core._base.sums import HEADROOM, LOWEST_SHIFT, shift_for
from dynkde_core._cells.store.distances import Four
from dynkde_core._cells.sweep.visits import Visits
from dynkde_core._native.arrays import aligned, offsets_of
from dynkde_core._native.jit import inlined, outlined
from dynkde_core._native.lanes import (
    WIDTH,
    Lanes,
    exp2,
    greatest,
    lanes_less,
    load,
    load_one,
    multiply_add,
    ones_where_spanned,
    prefetch,
    splat,
    store,
)


class Accumulators(NamedTuple):
    """What the points have gained under one kernel. Point p has accumulator ``c * points + p`` in chunk c.

    Attributes:
        shifts: (accumulators,) float32; the amounts below are divided by 2**shift.
        by_lane: (accumulators, WIDTH) float32. No rows if ``by_leaf`` serves in its place.
        squares: Likewise, in squared units: Horvitz and Thompson's estimate of the variance. No rows if the
            sums have paths.
        by_leaf: Likewise, or no rows if the sums have no leaves.
        starts: (accumulators,) where each one's record of visits starts; empty if the sums have no paths.
        stops: (accumulators,) where it stops.
        running: (visits, WIDTH) the record: ``by_lane`` after each visit.
        tiles: (visits,) the record: the tile of each visit.
    """

    shifts: np.ndarray
    by_lane: np.ndarray
    squares: np.ndarray
    by_leaf: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    running: np.ndarray
    tiles: np.ndarray

    @classmethod
    def room_for(cls, accumulators: int, has_leaves: bool, most_visits: np.ndarray) -> Accumulators:
        starts = offsets_of(most_visits)
        has_paths = len(most_visits) > 0
        lanes = accumulators * (has_paths or not has_leaves)
        squared = lanes + accumulators * (not has_paths)
        ends = lanes, squared, squared + accumulators * has_leaves
        amounts = aligned((ends[-1] + int(starts[-1]), WIDTH))
        by_lane, squares = amounts[: ends[0]], amounts[ends[0] : ends[1]]
        by_leaf, running = amounts[ends[1] : ends[2]], amounts[ends[2] :]
        shifts, tiles = np.empty(accumulators, np.float32), np.empty(len(running), np.int32)
        return cls(shifts, by_lane, squares, by_leaf, starts[:-1], starts[:-1].copy(), running, tiles)


@inlined
def clear_accumulators(gains: Accumulators, first: int, count: int) -> None:
    for accumulator in range(first, min(first + count, len(gains.shifts))):
        gains.shifts[accumulator] = LOWEST_SHIFT
        for amounts in (gains.by_lane, gains.squares, gains.by_leaf):
            if len(amounts):
                store(amounts, accumulator, splat(0.0))


@inlined
def _raise_shift(gains: Accumulators, accumulator: int, shift: float) -> None:
    before, gains.shifts[accumulator] = gains.shifts[accumulator], shift
    if before == LOWEST_SHIFT:  # it holds only zeros
        return
    factor = exp2(splat(before) - shift)
    if len(gains.by_lane):
        store(gains.by_lane, accumulator, load(gains.by_lane, accumulator) * factor)
    if len(gains.squares):
        store(gains.squares, accumulator, load(gains.squares, accumulator) * factor * factor)
    if len(gains.by_leaf):
        store(gains.by_leaf, accumulator, load(gains.by_leaf, accumulator) * factor)
    if len(gains.starts):
        for place in range(gains.starts[accumulator], gains.stops[accumulator]):
            store(gains.running, place, load(gains.running, place) * factor)


@inlined
def _leaves_of(bounds: np.ndarray, members: np.ndarray, first: int) -> Four:
    """Return, for each of four members, 1 in the lane of its leaf."""
    return (
        ones_where_spanned(bounds, members[first]),
        ones_where_spanned(bounds, members[first + 1]),
        ones_where_spanned(bounds, members[first + 2]),
        ones_where_spanned(bounds, members[first + 3]),
    )


@inlined
def _by_leaf(leaves: Four, terms: np.ndarray, first: int) -> Lanes:
    summed = leaves[0] * load_one(terms, first)
    for place in range(1, 4):
        summed = multiply_add(leaves[place], load_one(terms, first + place), summed)
    return summed


@outlined
def credit_leaves(
    by_leaf: np.ndarray,
    first: int,
    bounds: np.ndarray,
    members: np.ndarray,
    points: np.ndarray,
    terms: np.ndarray,
    count: int,
) -> None:
    """Add the terms that ``credit_points`` left to the leaves of a tile's (WIDTH,) members."""
    a, b = _leaves_of(bounds, members, 0), _leaves_of(bounds, members, 4)
    c, d = _leaves_of(bounds, members, 8), _leaves_of(bounds, members, 12)
    for visit in range(count):
        accumulator, at = first + points[visit], visit * WIDTH
        low = _by_leaf(a, terms, at) + _by_leaf(b, terms, at + 4)
        high = _by_leaf(c, terms, at + 8) + _by_leaf(d, terms, at + 12)
        store(by_leaf, accumulator, load(by_leaf, accumulator) + (low + high))


@inlined
def find_leaf_bounds(leaf_of: np.ndarray, bounds: np.ndarray) -> None:
    """Fill in the first row of each leaf, and then the number of rows."""
    for leaf in range(len(bounds)):
        low, high = 0, len(leaf_of)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if leaf_of[middle] < leaf else (low, middle)
        bounds[leaf] = low


@outlined
def credit_points(
    gains: Accumulators,
    profile: Profile,
    first: int,
    tile: int,
    logs: Lanes,
    visits: Visits,
    weights: np.ndarray,
    count: int,
) -> bool:
    """Add up a tile's members for ``count`` visitors, whose accumulators start at ``first``.

    ``logs`` are the binary logarithms of the members' weights, and ``weights`` those of the visits, by point.
    The terms are left in ``visits.running``. Return whether none of them is shifted.
    """
    are_plain = True
    for visit in range(count):
        point = visits.points[visit]
        accumulator = first + point
        level = log2_kernel(profile, load(visits.squared, visit)) + logs
        shifted = level - load_one(gains.shifts, accumulator)
        if lanes_less(HEADROOM, shifted):
            _raise_shift(gains, accumulator, shift_for(greatest(level)))
            shifted = level - load_one(gains.shifts, accumulator)
        values = exp2(shifted)
        terms = values * load_one(weights, point)
        store(visits.running, visit, terms)
        are_plain &= gains.shifts[accumulator] == 0
        if len(gains.squares):
            squares = multiply_add(terms, terms - values, load(gains.squares, accumulator))
            store(gains.squares, accumulator, squares)
        if len(gains.by_leaf):
            prefetch(gains.by_leaf, accumulator * WIDTH)
        if len(gains.by_lane):
            running = load(gains.by_lane, accumulator) + terms
            store(gains.by_lane, accumulator, running)
            if len(gains.starts):
                place = gains.stops[accumulator]
                store(gains.running, place, running)
                gains.tiles[place], gains.stops[accumulator] = tile, place + 1
    return are_plain
