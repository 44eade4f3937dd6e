"""Each row's nearest neighbours, as sorted lists.

An entry is one int64: the float32 bits of a squared distance, and then a row. Entries thus sort by distance
and break ties by row, so a list does not depend on the order in which its candidates were offered.

Equal points count as one. The oldest is their *original*, and only originals have lists or are in them.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dynkde_core._native.arrays import extended
from dynkde_core._native.jit import compiled, inlined
from dynkde_core._native.lanes import prefetch, repeated
from dynkde_core._native.rows import Renumbering
from dynkde_core._native.threads import in_parallel, split_evenly

LENGTH = 24  # three cache lines. Densities from fewer neighbours are too noisy to part touching clusters
SHORTEST = 16  # a list that expiry has cut to fewer is filled again
ANY_DISTANCE, NO_LIST = np.float32(3e38), np.float32(-1)  # values of ``reach``
VACANT = 0x7F800000_FFFFFFFF  # an infinite distance, and row -1
NOT_DATA = -1


class Nearest(NamedTuple):
    """Arrays by row.

    Attributes:
        entries: (rows, LENGTH) int64, ascending.
        reach: (rows,) float32 squared distance beyond which a list takes no one. It stays as it is when
            neighbours expire, because older points beyond it are no longer known.
        originals: (rows,) int32, or ``NOT_DATA``.
    """

    entries: np.ndarray
    reach: np.ndarray
    originals: np.ndarray

    @classmethod
    def blank(cls, reach: np.ndarray) -> Nearest:
        """Return empty lists to collect candidates in."""
        entries = np.empty((len(reach), LENGTH), np.int64)
        entries.fill(VACANT)
        return cls(entries, reach.astype(np.float32), np.empty(0, np.int32))

    def extended(self, count: int) -> Nearest:
        """Return these lists with ``count`` more rows that take no part yet."""
        fills = zip(self, (VACANT, NO_LIST, NOT_DATA), strict=True)
        return Nearest(*(extended(array, count, fill) for array, fill in fills))

    def renumbered(self, renumbering: Renumbering) -> Nearest:
        """Drop rows in place. The oldest copy that stays inherits from an original that goes."""
        heirs = np.full(len(self.reach) + 1, NOT_DATA, np.int32)
        _hand_on(self, renumbering.numbers, heirs)
        result = Nearest(*map(renumbering.closed_up, self))
        bounds = split_evenly(renumbering.count, 2 * LENGTH)
        in_parallel(lambda _, start, stop: _renumber(result.entries, heirs, start, stop), bounds)
        return result

    def rows(self) -> np.ndarray:
        """Return the (rows, LENGTH) neighbours as a view, with -1 in vacant places."""
        return self.entries.view(np.int32)[:, int(not np.little_endian) :: 2]

    def squared(self) -> np.ndarray:
        """Return their squared distances likewise, with infinity."""
        return self.entries.view(np.float32)[:, int(np.little_endian) :: 2]


NO_LISTS = Nearest.blank(np.empty(0))
_INT = ir.IntType(32)
_PART = ir.VectorType(_INT, 8)  # four entries
# Entries sort as float64 numbers just as they do as integers, and processors find the least of those faster.
_LIST = ir.VectorType(ir.DoubleType(), LENGTH)


def _list_at(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    first = builder.gep(data, [builder.mul(values[1], ir.IntType(64)(LENGTH))])
    return builder.bitcast(first, kind.as_pointer())


@intrinsic
def holds(_: Any, entries: Any, row: Any, other: Any) -> Any:
    """Return whether a row's list has another row in it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, wanted = _list_at(context, builder, signature, values, _PART), repeated(builder, values[2], 8)
        parts = (builder.load(builder.gep(first, [_INT(part)]), align=8) for part in range(LENGTH // 4))
        matches = functools.reduce(builder.or_, [builder.icmp_signed("==", part, wanted) for part in parts])
        byte = ir.IntType(8)
        in_rows = builder.and_(builder.bitcast(matches, byte), byte(0x55))  # the others are distances
        return builder.icmp_unsigned("!=", in_rows, byte(0))

    return types.boolean(entries, types.int64, types.int32), generate


def _extreme(builder: Any, which: str, one: Any, other: Any) -> Any:
    """Not by a comparison, which LLVM would turn into a masked store: that is very slow on AMD."""
    kind = ir.FunctionType(_LIST, [_LIST, _LIST])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{which}num.v{LENGTH}f64")
    return builder.call(function, [one, other], fastmath=("nnan", "nsz"))


@intrinsic
def _sort_in(_: Any, entries: Any, row: Any, entry: Any) -> Any:
    """Without a branch: each place takes the middle one of its own entry, the one before and the new one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _list_at(context, builder, signature, values, _LIST)
        old = builder.load(place, align=8)
        new = repeated(builder, builder.bitcast(values[2], ir.DoubleType()), LENGTH)
        before = builder.shuffle_vector(old, new, ir.VectorType(_INT, LENGTH)([LENGTH, *range(LENGTH - 1)]))
        builder.store(_extreme(builder, "min", old, _extreme(builder, "max", before, new)), place, align=8)

    return types.void(entries, types.int64, types.int64), generate


@inlined
def _squared_in(entry: int) -> np.float32:
    return np.int32(entry >> 32).view(np.float32)


@inlined
def fetch_list(lists: Nearest, row: int) -> None:
    for line in range(0, LENGTH, 8):
        prefetch(lists.entries, row * LENGTH + line)


@inlined
def offer_new(lists: Nearest, row: int, other: int, squared: np.float32) -> None:
    """Put another row in a list that cannot have it yet, if it is near enough."""
    if squared <= lists.reach[row]:
        _sort_in(lists.entries, row, np.int64(np.float32(squared).view(np.int32)) << 32 | other)
        lists.reach[row] = min(lists.reach[row], _squared_in(lists.entries[row, LENGTH - 1]))


@inlined
def offer(lists: Nearest, row: int, other: int, squared: np.float32) -> None:
    """Put another row in a list, if it is near enough and not there yet."""
    if squared <= lists.reach[row] and not holds(lists.entries, row, other):
        offer_new(lists, row, other, squared)


@compiled
def merge(lists: Nearest, rows: np.ndarray, found: Nearest, start: int, stop: int) -> None:
    """Offer each of ``rows[start:stop]`` the candidates that were collected for it."""
    for place in range(start, stop):
        row = rows[place]
        fetch_list(lists, rows[min(place + 2, stop - 1)])
        for entry in found.entries[place]:
            if _squared_in(entry) > lists.reach[row]:  # and so are the rest
                break
            offer(lists, row, np.int32(entry), _squared_in(entry))


@compiled
def _hand_on(lists: Nearest, numbers: np.ndarray, heirs: np.ndarray) -> None:
    """Find the new number of each original's heir, and move the list there."""
    for row, original in enumerate(lists.originals):
        if numbers[row] < 0 or original == NOT_DATA:
            continue
        if heirs[original] < 0:
            heirs[original], lists.reach[row] = numbers[row], lists.reach[original]
            for rank in range(LENGTH if original != row else 0):
                lists.entries[row, rank] = lists.entries[original, rank]
        lists.originals[row] = heirs[original]


@compiled
def _renumber(entries: np.ndarray, heirs: np.ndarray, start: int, stop: int) -> None:
    for row in range(start, stop):
        own, count = entries[row], 0
        for rank in range(LENGTH):
            entry, own[rank] = own[rank], VACANT
            heir = heirs[np.int32(entry)]
            own[count] = entry >> 32 << 32 | heir if heir >= 0 else VACANT
            place, count = count, count + (heir >= 0)
            while place and own[place] < own[place - 1]:  # among ties, an heir may belong later
                own[place], own[place - 1], place = own[place - 1], own[place], place - 1
