"""The mean distance to the nearest few of a sample: the *distance to measure* of Chazal and others (2011)."""

from __future__ import annotations

import numpy as np

from dynkde_core._native.arrays import aligned
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import (
    WIDTH,
    Lanes,
    absolute,
    blocks_for,
    load,
    load_one,
    maximum,
    minimum,
    multiply_add,
    splat,
    store,
    where_less,
)
from dynkde_core._native.threads import in_parallel, split_evenly


def remoteness(
    points: np.ndarray, sample: np.ndarray, own: np.ndarray, nearest: int, is_straight: bool
) -> np.ndarray:
    """Return each float32 point's mean distance to the ``nearest`` of a sample.

    Args:
        own: Each point's own place in the sample, which is left out, or −1.
        is_straight: Whether distances are straight, or else city-block.
    """
    points, sample, means = np.ascontiguousarray(points), np.ascontiguousarray(sample), np.empty(len(points))

    def task(_: int, start: int, stop: int) -> None:
        room = aligned((points.shape[1] + nearest + 1, WIDTH))
        _fill_means(points, sample, own, is_straight, room, means, start, stop)

    in_parallel(task, split_evenly(blocks_for(len(points)), len(sample) * (nearest + points.shape[1]) / 2))
    return means


@inlined
def _plus(summed: Lanes, gap: Lanes, is_straight: bool) -> Lanes:
    return multiply_add(gap, gap, summed) if is_straight else summed + absolute(gap)


@inlined
def _to_four(tile: np.ndarray, sample: np.ndarray, first: int, is_straight: bool) -> tuple[Lanes, ...]:
    """Measure four of the sample, repeating the last, so that each load of the tile serves four sums."""
    size, last = sample.shape[1], len(sample) - 1
    starts = (
        first * size,
        min(first + 1, last) * size,
        min(first + 2, last) * size,
        min(first + 3, last) * size,
    )
    a = b = c = d = splat(0.0)
    for axis in range(size):
        stored = load(tile, axis)
        a = _plus(a, stored - load_one(sample, starts[0] + axis), is_straight)
        b = _plus(b, stored - load_one(sample, starts[1] + axis), is_straight)
        c = _plus(c, stored - load_one(sample, starts[2] + axis), is_straight)
        d = _plus(d, stored - load_one(sample, starts[3] + axis), is_straight)
    return a, b, c, d


@inlined
def _unless_own(distances: Lanes, places: Lanes, place: int, count: int) -> Lanes:
    return where_less(absolute(places - place), 0.5 if place < count else np.inf, np.inf, distances)


@inlined
def _exchange(held: Lanes, coming: Lanes) -> tuple[Lanes, Lanes]:
    return minimum(held, coming), maximum(held, coming)


@compiled
def _fill_means(
    points: np.ndarray,
    sample: np.ndarray,
    own: np.ndarray,
    is_straight: bool,
    room: np.ndarray,
    means: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Take blocks of points, one in each lane. Each distance sinks through its lane's sorted list."""
    tile, lists, count = room[: points.shape[1]], room[points.shape[1] : -1], len(sample)
    for block in range(start, stop):
        for lane in range(WIDTH):
            point = min(block * WIDTH + lane, len(points) - 1)
            room[-1, lane] = own[point]
            for axis in range(points.shape[1]):
                tile[axis, lane] = points[point, axis]
        lists[:], places = np.inf, load(room, len(room) - 1)
        for first in range(0, count, 4):
            a, b, c, d = _to_four(tile, sample, first, is_straight)
            a, b = _unless_own(a, places, first, count), _unless_own(b, places, first + 1, count)
            c, d = _unless_own(c, places, first + 2, count), _unless_own(d, places, first + 3, count)
            for rank in range(len(lists)):
                held, a = _exchange(load(lists, rank), a)
                held, b = _exchange(held, b)
                held, c = _exchange(held, c)
                held, d = _exchange(held, d)
                store(lists, rank, held)
        for lane in range(min(WIDTH, len(points) - block * WIDTH)):
            summed = 0.0
            for rank in range(len(lists)):
                summed += np.sqrt(lists[rank, lane]) if is_straight else lists[rank, lane]
            means[block * WIDTH + lane] = summed / len(lists)
