"""Takes the kernel terms of one tile's visits out of its members' leaf masses, or puts them in afresh."""

from typing import NamedTuple

import numpy as np

from dynkde_core._base.kernels import log2_kernel
from dynkde_core._base.sums import HEADROOM, PEAK, SHIFT, Sums
from dynkde_core._cells.sweep.credit_members import is_wanted
from dynkde_core._cells.sweep.visits import Visits
from dynkde_core._native.jit import outlined
from dynkde_core._native.lanes import WIDTH, exp2, load, load_one, minimum, multiply_add, splat, store

_SHIFTS, _AMOUNTS = 0, 1  # rows of ``Visits.spare``
_TOO_LARGE = 2.0 ** (2 * HEADROOM - 1)


class Revision(NamedTuple):
    """Marks a batch as old data, which changes leaf masses alone.

    Attributes:
        leaves: (points,) uint8, ascending: where each point lies. Empty if the batch is new.
        signs: (leaves,) float32: −1 if its points are to be subtracted, and 1 if the leaf is summed afresh.
    """

    leaves: np.ndarray
    signs: np.ndarray


NO_REVISION = Revision(np.empty(0, np.uint8), np.empty(0, np.float32))


@outlined
def revise_members(
    sums: Sums,
    wanted: np.ndarray,
    members: np.ndarray,
    visits: Visits,
    count: int,
    logs: np.ndarray,
    revision: Revision,
) -> None:
    """Like ``credit_members``. ``logs`` are those of the points' weights."""
    for lane in range(WIDTH):
        row = members[lane]
        visits.spare[_SHIFTS, lane] = sums.totals[row, SHIFT] if is_wanted(wanted, row) else np.inf
    shifts, amounts = load(visits.spare, _SHIFTS), splat(0.0)
    for visit in range(count):
        point = visits.points[visit]
        level = log2_kernel(sums.profile, load(visits.squared, visit)) + load_one(logs, point)
        terms = exp2(minimum(2 * HEADROOM, level - shifts))
        amounts, leaf = multiply_add(terms, load_one(visits.weights, point), amounts), revision.leaves[point]
        if visit + 1 < count and revision.leaves[visits.points[visit + 1]] == leaf:
            continue
        store(visits.spare, _AMOUNTS, amounts)
        amounts = splat(0.0)
        for lane in range(WIDTH):
            amount = visits.spare[_AMOUNTS, lane]
            if amount > _TOO_LARGE:  # a term that the sum never saw, and has no room for
                sums.totals[members[lane], PEAK] = np.inf
            elif amount > 0:
                sums.leaves[members[lane], leaf] += revision.signs[leaf] * amount
