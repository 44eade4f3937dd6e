"""What a model keeps for each row under one kernel: its sum, its leaf masses and its sample paths."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dynkde_core._base.archive import Members, check_indices, check_lengths
from dynkde_core._base.kernels import Profile
from dynkde_core._native.arrays import extended
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.threads import in_parallel, split_evenly

# Columns of ``Sums.totals``.
MASS = 0  # the sum without the row's own term, divided by 2**SHIFT
SHIFT = (
    1  # 0, or near the binary logarithm of the largest term if that is tiny or huge, to keep MASS in range
)
LIMIT = 2  # the MASS beyond which the row needs attention. Sums have paths or not, so it has one of two uses:
REDRAW_AT = LIMIT  # with paths, one of them is redrawn
REPORT_AT = LIMIT  # without, the row is reported as moved
PEAK = 3  # binary logarithm of the sum for which the error that the row's samples left would be usual

NO_LIMIT = 1e300
NO_NEIGHBOR = -1
SPENT = -2  # a spare path that is lost or used up. It stays so until the row's paths are drawn again
LOWEST_SHIFT = float(np.finfo(np.float32).min)
HEADROOM = 32.0  # how many doublings a term may lie above its shift
_BLANK, _BLANK_WITH_PATHS = (np.array([[0, LOWEST_SHIFT, limit, -np.inf]]) for limit in (NO_LIMIT, 0))


class Sums(NamedTuple):
    """Arrays by row.

    Attributes:
        profile: The kernel.
        totals: (rows, 4) float64; see the column names above.
        leaves: (rows, leaves) float32 part of MASS from each leaf of the tree. May have no columns.
        paths: (rows, paths) int32 row in which each sample path ends. May have no columns.
    """

    profile: Profile
    totals: np.ndarray
    leaves: np.ndarray
    paths: np.ndarray

    @classmethod
    def empty(cls, profile: Profile, leaves: int = 0, paths: int = 0) -> Sums:
        return cls(
            profile, np.empty((0, 4)), np.empty((0, leaves), np.float32), np.empty((0, paths), np.int32)
        )

    @classmethod
    def blank(cls, profile: Profile, count: int) -> Sums:
        """Return rows that have met no data, and have neither leaves nor paths."""
        leaves, paths = np.empty((count, 0), np.float32), np.empty((count, 0), np.int32)
        return cls(profile, _BLANK.repeat(count, axis=0), leaves, paths)

    def extended(self, count: int) -> Sums:
        """Return these sums with ``count`` more rows that have met no data."""
        return Sums(
            self.profile,
            extended(self.totals, count, _BLANK_WITH_PATHS if self.paths.shape[1] else _BLANK),
            extended(self.leaves, count, 0),
            extended(self.paths, count, NO_NEIGHBOR),
        )

    def kept(self, renumbered: np.ndarray) -> Sums:
        """Return the rows whose new numbers are not negative; paths to the others end nowhere."""
        stays = renumbered >= 0
        paths = np.append(renumbered, np.int32(NO_NEIGHBOR))[self.paths[stays]]
        return Sums(self.profile, self.totals[stays], self.leaves[stays], paths)

    @property
    def nbytes(self) -> int:
        return self.totals.nbytes + self.leaves.nbytes + self.paths.nbytes

    def saved_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {
            f"{prefix}.totals": self.totals,
            f"{prefix}.leaves": self.leaves,
            f"{prefix}.paths": self.paths,
        }

    def restored(self, members: Members, prefix: str, rows: int) -> Sums:
        """Return these empty sums with the rows of ``saved_arrays``."""
        totals, leaves, paths = (members.take(*member) for member in self.saved_arrays(prefix).items())
        check_lengths((totals, rows), (leaves, rows), (paths, rows))
        check_indices((paths, SPENT, rows))
        return Sums(self.profile, totals, leaves, paths)

    def levels(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the binary logarithm of each sum without its own term."""
        totals = self.totals[rows] if isinstance(rows, slice) else self.totals.take(rows, axis=0)
        with np.errstate(divide="ignore"):
            return np.log2(totals[:, MASS]) + totals[:, SHIFT]

    def logs(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Like ``levels``, in natural logarithms."""
        return self.levels(rows) * math.log(2)

    def values(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return each sum without its own term."""
        totals = np.ascontiguousarray(self.totals[rows])
        values = np.empty(len(totals))
        in_parallel(lambda _, a, b: _unshift(totals[a:b], values[a:b]), split_evenly(len(values), 3))
        return values


@compiled
def _unshift(totals: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(values)):
        mass, shift = totals[row, MASS], totals[row, SHIFT]
        values[row] = mass if shift == 0 else mass * 2.0 ** max(shift, -1100.0)


@inlined
def shift_for(level: float) -> float:
    """Return the shift that suits a largest term of 2**level."""
    return 0.0 if abs(level) < HEADROOM else level


@inlined
def make_room(sums: Sums, row: int, level: float) -> float:
    """Raise a row's shift if a term of 2**level needs it, and return the shift."""
    if level > sums.totals[row, SHIFT] + HEADROOM:
        shift = shift_for(level)
        if sums.totals[row, MASS] > 0 or 0 < sums.totals[row, LIMIT] < NO_LIMIT:
            factor = 2.0 ** max(sums.totals[row, SHIFT] - shift, -1100.0)
            sums.totals[row, MASS] *= factor
            for leaf in range(sums.leaves.shape[1]):
                sums.leaves[row, leaf] *= factor
            if sums.totals[row, LIMIT] < NO_LIMIT:
                sums.totals[row, LIMIT] *= factor
        sums.totals[row, SHIFT] = shift
    return sums.totals[row, SHIFT]
