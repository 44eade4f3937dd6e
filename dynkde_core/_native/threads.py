"""Runs serial compiled loops side by side.

Numba's own ``parallel=True`` can abort a process that calls it from two threads, as Beam's workers do.
One pool serves every model of the process, and ``NUMBA_NUM_THREADS`` sets its size.
"""

import functools
import itertools
import os
import queue
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic

T = TypeVar("T")

_NANOSECONDS_PER_TASK = 200_000  # less work than this is not worth waking a thread for


class _Call(Generic[T]):
    """Made once, by whichever thread comes first. A ``Future`` would cost a small batch much more."""

    result: T

    def __init__(self, task: Callable[[], T]) -> None:
        self.error = list[BaseException]()
        self._task, self._is_open = task, True
        self._lock = threading.RLock()  # so that a caller that is interrupted cannot wait for itself

    def make(self) -> None:
        if self._lock.acquire(blocking=False):
            try:
                if self._is_open:
                    self._is_open = False
                    self.result = self._task()
            except BaseException as error:
                self.error.append(error)
            finally:
                self._lock.release()

    def cancel_or_await(self) -> None:
        with self._lock:
            self._is_open = False


def _serve(calls: queue.SimpleQueue[_Call[Any]]) -> None:
    while True:
        calls.get().make()


@functools.cache
def _pool() -> queue.SimpleQueue[_Call[Any]]:
    calls = queue.SimpleQueue[_Call[Any]]()
    for number in range(max(1, numba.config.NUMBA_NUM_THREADS - 1)):
        threading.Thread(target=_serve, args=(calls,), name=f"dynkde_{number}", daemon=True).start()
    return calls


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _task_count(nanoseconds: float) -> int:
    return max(1, min(numba.config.NUMBA_NUM_THREADS, int(nanoseconds / _NANOSECONDS_PER_TASK)))


def split_evenly(count: int, nanoseconds_each: float) -> list[int]:
    """Return the bounds of one range of items for each thread worth using."""
    if count * nanoseconds_each < 2 * _NANOSECONDS_PER_TASK:
        return [0, count]
    tasks = _task_count(count * nanoseconds_each)
    return [count * task // tasks for task in range(tasks + 1)]


def split_by_work(offsets: np.ndarray, nanoseconds_each: float) -> list[int]:
    """Like ``split_evenly``, where item i has ``offsets[i + 1] - offsets[i]`` units of work."""
    inner = split_evenly(int(offsets[-1]), nanoseconds_each)[1:-1]
    if not inner:
        return [0, len(offsets) - 1]
    return [0, *np.searchsorted(offsets, np.array(inner, offsets.dtype)).tolist(), len(offsets) - 1]


def in_parallel(task: Callable[[int, int, int], T], bounds: list[int]) -> list[T]:
    """Call ``task(number, start, stop)`` for each range, and return the results in order.

    The caller works too, and takes back whatever the pool has not started, so models that run at the
    same time share the cores without waiting for each other.
    """
    if len(bounds) == 2:
        return [task(0, *bounds)]
    calls = [_Call(functools.partial(task, i, *ends)) for i, ends in enumerate(itertools.pairwise(bounds))]
    try:
        for call in calls[1:]:
            _pool().put(call)
        for call in (calls[0], *reversed(calls[1:])):
            call.make()
    finally:
        for call in calls:
            call.cancel_or_await()
    for call in calls:
        if call.error:
            raise call.error.pop()
    return [call.result for call in calls]


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """In compiled code, add 1 to an int64 array's first item and return what it was. Safe among threads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(numba.int64, 1), "monotonic")

    return numba.int64(counter), generate
