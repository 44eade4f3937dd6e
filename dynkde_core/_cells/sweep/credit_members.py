"""Adds the kernel terms of one tile's visits to the sums of the tile's members."""

from typing import NamedTuple

import numpy as np

from dynkde_core._base.kernels import log2_kernel
from dynkde_core._base.sums import HEADROOM, LIMIT, MASS, SHIFT, SPENT, Sums, make_room
from dynkde_core._cells.store.tiles import EMPTY
from dynkde_core._cells.sweep.paths import DRAWS_PER_PATH, moving_path, next_turn, pick, set_limit
from dynkde_core._cells.sweep.visits import Visits
from dynkde_core._native.jit import inlined, outlined
from dynkde_core._native.lanes import (
    WIDTH,
    Lanes,
    exp2,
    first_lane,
    lanes_less,
    lanes_set,
    load,
    load_one,
    maximum,
    multiply_add,
    prefetch,
    splat,
    store,
    where_less,
)
from dynkde_core._native.random import uniform
from dynkde_core._native.threads import claim

NO_LEAF = -1
_SHIFTS, _TOPS = 0, 1  # rows of ``Visits.spare``


class NewData(NamedTuple):
    """A batch of data, as the stored rows see it.

    Attributes:
        first_row: The batch is the rows from here on.
        leaf: The leaf that it lies in, or ``NO_LEAF`` to leave the rows' leaf masses as they are.
        logs: (points,) float32 binary logarithms of its weights.
        moved: Room for the rows that pass their limit, in sums without paths.
        count_moved: (1,) int64 how many of them there are.
    """

    first_row: int
    leaf: int
    logs: np.ndarray
    moved: np.ndarray
    count_moved: np.ndarray


def in_brief(wanted: np.ndarray) -> np.ndarray:
    """Return what ``is_wanted`` takes. If all rows are, one item says so, and costs no cache miss."""
    return wanted[:1] if wanted.all() else wanted


@inlined
def is_wanted(wanted: np.ndarray, row: int) -> bool:
    """The last item stands for any further rows."""
    return row != EMPTY and wanted[min(np.uint64(row), np.uint64(len(wanted) - 1))]


@inlined
def _add_up(sums: Sums, visits: Visits, weights: np.ndarray, count: int, logs: np.ndarray) -> Lanes:
    """Fill in the running totals, and return each member's largest level."""
    shifts, running, top = load(visits.spare, _SHIFTS), splat(0.0), splat(-np.inf)
    for visit in range(count):
        point = visits.points[visit]
        level = log2_kernel(sums.profile, load(visits.squared, visit)) + load_one(logs, point)
        top = maximum(top, level)
        running = multiply_add(exp2(level - shifts), load_one(weights, point), running)
        store(visits.running, visit, running)
    return top


@outlined
def credit_members(
    sums: Sums,
    wanted: np.ndarray,
    members: np.ndarray,
    visits: Visits,
    weights: np.ndarray,
    count: int,
    new_data: NewData,
    salt: int,
    has_terms: bool,
) -> None:
    """Add ``count`` visitors to those of the (WIDTH,) rows ``members`` that are true in ``wanted``.

    With ``has_terms``, ``visits.running`` holds the terms already, with no shift.
    """
    for lane in range(WIDTH):
        row = members[lane]
        visits.spare[_SHIFTS, lane] = sums.totals[row, SHIFT] if is_wanted(wanted, row) else np.inf
    shifts = load(visits.spare, _SHIFTS)
    has_terms &= not lanes_set(where_less(shifts, np.inf, shifts, 0.0))
    if has_terms:
        running, are_wanted = splat(0.0), where_less(shifts, np.inf, 1.0, 0.0)
        for visit in range(count):
            running = running + load(visits.running, visit)
            store(visits.running, visit, running * are_wanted)
    while not has_terms:
        top = _add_up(sums, visits, weights, count, new_data.logs)
        if not lanes_less(2 * HEADROOM, top - load(visits.spare, _SHIFTS)):
            break
        store(visits.spare, _TOPS, top)
        for lane in range(WIDTH):
            if visits.spare[_SHIFTS, lane] < np.inf:
                visits.spare[_SHIFTS, lane] = make_room(sums, members[lane], visits.spare[_TOPS, lane])
    moving = 0
    for lane in range(WIDTH):
        row, gained = members[lane], visits.running[count - 1, lane]
        if gained == 0:
            continue
        sums.totals[row, MASS] += gained
        if sums.leaves.shape[1] and new_data.leaf != NO_LEAF:
            sums.leaves[row, new_data.leaf] += gained
        if sums.totals[row, MASS] <= sums.totals[row, LIMIT]:
            continue
        if sums.paths.shape[1]:
            moving |= 1 << lane
            prefetch(sums.paths, row * sums.paths.shape[1] + moving_path(sums, row, 0, salt))
        else:
            new_data.moved[claim(new_data.count_moved)] = row
    while moving:
        lane, turn = first_lane(moving), 0
        row, moving = members[lane], moving & moving - 1
        while turn < sums.paths.shape[1]:
            path = moving_path(sums, row, turn, salt)
            visit = pick(visits.running, count, lane, uniform(salt, row, DRAWS_PER_PATH * path + 1))
            # Not a branch, which would wait for the path to arrive from memory.
            old, end = sums.paths[row, path], new_data.first_row + visits.points[visit]
            sums.paths[row, path] = old + (old != SPENT) * (end - old)
            turn = next_turn(sums, row, turn, salt)
        set_limit(sums, row, salt)
