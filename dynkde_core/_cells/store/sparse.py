"""Finds the axes on which all of a tile's members are 0, as with counts, one-hot columns and images.

The origin is the median, so any value that most points share is stored as 0. On such a *blank* axis all
sixteen gaps are the visitor's own coordinate, so one vector serves sixteen axes, and nothing cancels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import WIDTH, lanes_less, load

FEWEST_VISITORS = 8  # fewer do not repay the search for a tile's blank axes
_FEWEST_AXES = 2 * WIDTH
_FEWEST_BLANK = 0.3  # as a share of the axes


class Axes(NamedTuple):
    """One thread's working space; empty if the points are dense.

    Attributes:
        filled: (d,) uint32, whose start lists the present tile's axes that are not blank.
        blank: float32, 1 for each blank axis. The last vector ends at the last axis, so it may overlap the
            one before, and is 0 there.
    """

    filled: np.ndarray
    blank: np.ndarray

    @classmethod
    def room_for(cls, size: int) -> Axes:
        """``size`` is the dimension, or 0 if the points do not ``look_sparse``."""
        return cls(np.empty(size, np.uint32), np.zeros(size + -size % WIDTH, np.float32))


def look_sparse(points: np.ndarray) -> bool:
    if len(points) < WIDTH or points.shape[1] < _FEWEST_AXES:
        return False
    return bool(_count_blank(points) >= _FEWEST_BLANK * points.shape[1])


@compiled
def _count_blank(points: np.ndarray) -> int:
    """Count the axes on which an even sample, as large as a tile, is 0."""
    count = 0
    for axis in range(points.shape[1]):
        is_blank = True
        for lane in range(WIDTH):
            is_blank &= points[lane * (len(points) // WIDTH), axis] == 0
        count += is_blank
    return count


@inlined
def sort_axes(coordinates: np.ndarray, tile: int, axes: Axes) -> int:
    """Fill in ``axes``, and return how many are not blank. Axis 0 never is: it marks the empty lanes."""
    dimension, count = coordinates.shape[1], 1
    held = lanes_less(load(coordinates, tile * dimension), np.inf)
    whole, overlap = dimension - dimension % WIDTH, len(axes.blank) - dimension
    axes.filled[0] = 0
    for axis in range(1, dimension):
        stored = load(coordinates, tile * dimension + axis)
        is_filled = (lanes_less(0.0, stored) | lanes_less(stored, 0.0)) & held != 0
        axes.filled[np.uint64(count)] = axis
        axes.blank[np.uint64(axis if axis < whole else axis + overlap)] = not is_filled
        count += is_filled
    return count
