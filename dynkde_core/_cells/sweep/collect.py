"""Moves what the points of a batch have accumulated in each chunk into their sums, and draws their paths."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._base.sums import LOWEST_SHIFT, MASS, REDRAW_AT, Sums, make_room
from dynkde_core._cells.sweep.credit_points import Accumulators
from dynkde_core._cells.sweep.paths import DRAWS_PER_PATH, moving_path, next_turn, set_limit
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import (
    WIDTH,
    exp2,
    first_lane,
    lanes_less,
    load,
    load_one,
    multiply_add,
    prefetch,
    splat,
    store,
    total,
)
from dynkde_core._native.random import uniform
from dynkde_core._native.threads import in_parallel, split_evenly

_BELOW_ONE = np.float32(1 - 2.0**-22)
_PATH, _LANE, _FIRST, _COUNT = range(4)  # columns of ``_Scratch.searches``


class _Scratch(NamedTuple):
    """One thread's working space.

    Attributes:
        running: (chunks + 1, WIDTH) float32 a point's gains after each chunk, and then after each lane.
        searches: (paths, 4) int64 for each moving path, its lane and the part of the record where it ends.
        targets: (paths,) the running total that it is looked for at.
    """

    running: np.ndarray
    searches: np.ndarray
    targets: np.ndarray


def collect(
    sums: Sums, first_row: int, gains: Accumulators, members: np.ndarray, salt: int, variances: np.ndarray
) -> None:
    """Update the sums from ``first_row`` on, and their relative ``variances``."""
    chunks, paths = len(gains.shifts) // len(variances), sums.paths.shape[1]

    def task(_: int, start: int, stop: int) -> None:
        running = np.empty((chunks + 1, WIDTH), np.float32)
        scratch = _Scratch(running, np.empty((paths, 4), np.int64), np.empty(paths))
        _collect(sums, first_row, gains, members, salt, variances, scratch, start, stop)

    in_parallel(task, split_evenly(len(variances), 10 * chunks + 60 * paths))


@compiled
def _collect(
    sums: Sums,
    first_row: int,
    gains: Accumulators,
    members: np.ndarray,
    salt: int,
    variances: np.ndarray,
    scratch: _Scratch,
    start: int,
    stop: int,
) -> None:
    chunks, points = len(scratch.running) - 1, len(variances)
    for point in range(start, stop):
        row, top = first_row + point, LOWEST_SHIFT
        for chunk in range(chunks):
            top = max(top, gains.shifts[chunk * points + point])
            _fetch_record(gains, chunk * points + min(point + 1, stop - 1))
        shift, gained, by_leaf = make_room(sums, row, top), splat(0.0), splat(0.0)
        squares = splat(0.0)
        for chunk in range(chunks):
            accumulator = chunk * points + point
            factor = exp2(load_one(gains.shifts, accumulator) - shift)
            if len(gains.by_leaf):
                by_leaf = multiply_add(load(gains.by_leaf, accumulator), factor, by_leaf)
            if len(gains.squares):
                squares = multiply_add(load(gains.squares, accumulator) * factor, factor, squares)
            if len(gains.by_lane):
                gained = multiply_add(load(gains.by_lane, accumulator), factor, gained)
            else:
                gained = by_leaf
            store(scratch.running, chunk, gained)
        variance = variances[point] * sums.totals[row, MASS] ** 2 + total(squares)
        sums.totals[row, MASS] += total(gained)
        variances[point] = variance / max(sums.totals[row, MASS] ** 2, 1e-300)
        if len(gains.by_leaf):
            store(sums.leaves, row, load(sums.leaves, row) + by_leaf)
        if len(gains.starts) and total(gained) > 0 and sums.totals[row, MASS] > sums.totals[row, REDRAW_AT]:
            moving = _start_searches(sums, row, gains, (point, points), salt, scratch)
            _narrow_down(gains.running, scratch, moving)
            for search in scratch.searches[:moving]:
                sums.paths[row, search[_PATH]] = members[gains.tiles[search[_FIRST]], search[_LANE]]
            set_limit(sums, row, salt)


@inlined
def _fetch_record(gains: Accumulators, accumulator: int) -> None:
    if len(gains.starts):
        prefetch(gains.tiles, gains.starts[accumulator])
        for place in range(gains.starts[accumulator], gains.stops[accumulator]):
            prefetch(gains.running, place * WIDTH)


@inlined
def _start_searches(
    sums: Sums, row: int, gains: Accumulators, place: tuple[int, int], salt: int, scratch: _Scratch
) -> int:
    """Choose a lane and a chunk for each path that moves, and return how many do.

    ``place`` is the point, and how many the batch has.
    """
    running, chunks, whole = scratch.running, len(scratch.running) - 1, np.float32(0)
    for lane in range(WIDTH):
        whole += running[chunks - 1, lane]
        running[chunks, lane] = whole
    turn = moving = 0
    while turn < sums.paths.shape[1]:
        path = moving_path(sums, row, turn, salt)
        draw, search = DRAWS_PER_PATH * path, scratch.searches[moving]
        mark = min(np.float32(uniform(salt, row, draw + 1)), _BELOW_ONE) * whole
        lane = first_lane(lanes_less(mark, load(running, chunks)) | 1 << WIDTH - 1)
        target, accumulator = uniform(salt, row, draw + 2) * running[chunks - 1, lane], place[0]
        for chunk in range(chunks - 1):
            accumulator += place[1] * (running[chunk, lane] <= target)
        first, stop = gains.starts[accumulator], gains.stops[accumulator]
        search[_PATH], search[_LANE], search[_FIRST], search[_COUNT] = path, lane, first, stop - first
        scratch.targets[moving] = uniform(salt, row, draw + 3) * gains.running[stop - 1, lane]
        turn, moving = next_turn(sums, row, turn, salt), moving + 1
    return moving


@inlined
def _narrow_down(record: np.ndarray, scratch: _Scratch, moving: int) -> None:
    """Bisect all searches in step, so that none waits for its own loads. Each ends at its first place."""
    is_open = True
    while is_open:
        is_open = False
        for number in range(moving):
            search = scratch.searches[number]
            first, half = search[_FIRST], search[_COUNT] >> 1
            below = record[np.uint64(max(first + half - 1, 0)), np.uint64(search[_LANE])]
            search[_FIRST] += half * (below <= scratch.targets[number])
            search[_COUNT] -= half
            is_open |= search[_COUNT] > 1
