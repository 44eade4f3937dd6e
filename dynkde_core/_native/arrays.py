"""Arrays that start on a cache line, and that grow at amortised constant cost."""

import ctypes
import math

import numpy as np
from numpy.typing import DTypeLike

from dynkde_core._native.threads import in_parallel, split_evenly

_CACHE_LINE = 64
_SMALL = 8192  # bytes, which cost less to copy each time than to make room for
_GENEROUS = 2**29
_LARGE = 2**20
_FEW = 256  # values, which are found by a search sooner than by several passes


class _Room(np.ndarray):
    """Marks bytes that this module allocated, which may reach past the array that uses them."""

    start: int


def _room(size: int) -> _Room:
    room = _Room(size + _CACHE_LINE, np.uint8)
    room.start = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _CACHE_LINE
    return room


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """Like ``np.empty``, but no vector load from it straddles two cache lines."""
    room = _room(math.prod(shape) * np.dtype(dtype).itemsize)
    return np.ndarray(shape, dtype, room, room.start)


def extended(array: np.ndarray, count: int, fill: object) -> np.ndarray:
    """Return ``array`` with ``count`` more rows of ``fill``. The result takes over its memory."""
    shape = (len(array) + count, *array.shape[1:])
    size = math.prod(shape) * array.itemsize
    room = array.base
    if isinstance(room, _Room) and room.start + size <= len(room):
        longer = np.ndarray(shape, array.dtype, room, room.start)
    elif size <= _SMALL:
        longer = np.empty(shape, array.dtype)
        longer[: len(array)] = array
    else:
        # It costs nothing until it is written, and a copy of a large array waits for new pages.
        spare = max(array.nbytes // 2, min((7 if array.nbytes > _LARGE else 2) * array.nbytes, _GENEROUS))
        room = _room(max(size, array.nbytes + spare))
        longer = np.ndarray(shape, array.dtype, room, room.start)
        # New pages are slow to touch, so every core takes some.
        bounds = split_evenly(len(array), array[:1].nbytes / 4)
        in_parallel(lambda _, start, stop: np.copyto(longer[start:stop], array[start:stop]), bounds)
    added = longer[len(array) :]
    if added.nbytes > _LARGE and np.isscalar(fill):
        in_parallel(
            lambda _, start, stop: added[start:stop].fill(fill), split_evenly(count, added[0].nbytes / 2)
        )
    else:
        added[:] = fill
    return longer


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """Return where each of several runs starts when they are laid end to end, and where the last ends."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=offsets[1:])
    return offsets


def places_in(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return where each value stands in an ascending array, or -1 if it is not there."""
    if not len(ascending):
        return np.full(values.shape, -1)
    places = np.minimum(np.searchsorted(ascending, values), len(ascending) - 1)
    return np.where(ascending[places] == values, places, -1)


def places_of_ids(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Like ``places_in``, among distinct ids or rows. Unless some were removed, they need no search."""
    if wanted.size > _FEW and len(ids) and ids[-1] - ids[0] == len(ids) - 1:
        return np.where((ids[0] <= wanted) & (wanted <= ids[-1]), wanted - np.int64(ids[0]), -1)
    return places_in(ids, wanted)
