"""When sample paths are redrawn, and how a new end is picked from running totals.

When mass δ joins a total μ, each path must move to the new points with probability δ/(μ + δ). None of L
paths moves with probability (μ/(μ + δ))**L, so one limit μ/U**(1/L) for each row tells when the first does.
"""

import math

import numpy as np

from dynkde_core._base.sums import MASS, REDRAW_AT, Sums
from dynkde_core._native.jit import inlined
from dynkde_core._native.random import uniform

DRAWS_PER_PATH = 4  # random numbers that a path may use: the first here, the others to pick its end


@inlined
def moving_path(sums: Sums, row: int, turn: int, salt: int) -> int:
    """Return the path that moves at a turn. Once a row has passed its limit, that of turn 0 does for sure."""
    width = sums.paths.shape[1]
    path = int(uniform(salt, row, -1) * width) + turn
    return path - width if path >= width else path


@inlined
def next_turn(sums: Sums, row: int, turn: int, salt: int) -> int:
    """Skip the paths that stay, each of which does so with the same chance."""
    staying = sums.totals[row, REDRAW_AT] / sums.totals[row, MASS]
    if staying < 1e-12:
        return turn + 1
    chance, rest = uniform(salt, row, DRAWS_PER_PATH * turn), sums.paths.shape[1] - turn - 1
    if chance <= 1 - rest * (1 - staying):  # which is at most staying**rest, and spares the logarithms
        return turn + 1 + rest
    skipped = math.log(chance) / min(math.log(staying), -1e-18)
    return turn + 1 + int(min(skipped, sums.paths.shape[1]))


@inlined
def set_limit(sums: Sums, row: int, salt: int) -> None:
    sums.totals[row, REDRAW_AT] = sums.totals[row, MASS] * uniform(salt, row, -2) ** (
        -1 / sums.paths.shape[1]
    )


@inlined
def pick(running: np.ndarray, count: int, lane: int, fraction: float) -> int:
    """Return the first of ``count`` rows at which a lane passes a fraction of its last value."""
    first, target = 0, fraction * running[count - 1, lane]
    while count > 1:
        half = count // 2
        first += half * (running[first + half - 1, lane] <= target)
        count -= half
    return first
