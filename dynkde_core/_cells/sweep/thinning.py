"""Spares the graph the visits that hardly matter to it, by Russian roulette.

The densities' wide kernel asks for many visits whose terms are tiny under the graph's narrow one. Once the
distances are known, such a visit is kept with a chance that follows its largest term, and then counts for as
many more. Sums stay unbiased, and draws fair.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dynkde_core._base.kernels import log2_kernel
from dynkde_core._base.sums import MASS, SHIFT, Sums
from dynkde_core._cells.sweep.credit_members import is_wanted
from dynkde_core._cells.sweep.visits import Visits
from dynkde_core._native.jit import inlined
from dynkde_core._native.lanes import (
    WIDTH,
    Lanes,
    greatest,
    lanes_less,
    leading_zeros,
    load,
    load_one,
    log2,
    maximum,
    store,
)
from dynkde_core._native.random import step

_RAREST = np.uint64(1 << 23)  # a chance is halved at most 40 times
_LOWEST = -1e37  # stands for the level of a sum of 0
_MASSES, _SHIFTS = 0, 1  # rows of ``Visits.spare``


class Thinning(NamedTuple):
    """Which visits matter.

    Attributes:
        levels: (points,) float32 rough binary logarithms of the points' sums. Empty if all visits are kept.
        sure: A visit is always kept if a term is within so many halvings of the sum at either end.
    """

    levels: np.ndarray
    sure: int

    @classmethod
    def of(cls, levels: np.ndarray, samples: float) -> Thinning:
        """Keep about the accuracy of so many equal samples."""
        return cls(np.maximum(levels, _LOWEST).astype(np.float32), round(math.log2(samples)))


NO_THINNING = Thinning(np.empty(0, np.float32), 0)


@inlined
def _levels_of(sums: Sums, wanted: np.ndarray, members: np.ndarray, spare: np.ndarray) -> Lanes:
    for lane in range(WIDTH):
        row = members[lane]
        asks = len(wanted) > 0 and is_wanted(wanted, row)
        spare[_MASSES, lane] = sums.totals[row, MASS] if asks else 1.0
        spare[_SHIFTS, lane] = sums.totals[row, SHIFT] if asks else -_LOWEST
    return maximum(log2(maximum(load(spare, _MASSES), 1e-30)) + load(spare, _SHIFTS), _LOWEST)


@inlined
def thin(
    thinning: Thinning,
    sums: Sums,
    wanted: np.ndarray,
    members: np.ndarray,
    logs: Lanes,
    own_logs: np.ndarray,
    visits: Visits,
    count: int,
    bits: np.uint64,
) -> int:
    """Keep some of ``count`` visits, in place, and return their number. Their weights go in ``raised``.

    Args:
        logs: The binary logarithms of the members' weights.
        own_logs: Those of the points' weights, if they are data.
    """
    stored, kept = _levels_of(sums, wanted, members, visits.spare), 0
    for visit in range(count):
        point, squared = visits.points[visit], load(visits.squared, visit)
        shares = logs - load_one(thinning.levels, point)
        if len(own_logs):
            shares = maximum(shares, load_one(own_logs, point) - stored)
        shares = shares + log2_kernel(sums.profile, squared)
        lead = (np.float32(visits.weights[point]).view(np.int32) >> 23) - 127 + thinning.sure
        bits = step(bits)
        luck, shares = leading_zeros(bits | _RAREST), shares + np.float32(lead)  # k or more, by chance 2**-k
        # Every visit is written down, as a branch on chance would often be mispredicted.
        visits.points[np.uint64(kept)] = point
        store(visits.squared, kept, squared)
        store(visits.running, kept, shares)
        kept += lanes_less(np.float32(-luck - 1), shares) != 0
    for visit in range(kept):
        point, halvings = visits.points[visit], int(max(-greatest(load(visits.running, visit)), 0.0))
        visits.raised[point] = visits.weights[point] * (1 << halvings)
    return kept
