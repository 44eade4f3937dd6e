"""Keeps the lists of nearest neighbours right as stored rows come and go."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dynkde_core._base.archive import Members, check_indices, check_lengths
from dynkde_core._base.nearest import (
    ANY_DISTANCE,
    NO_LIST,
    NO_LISTS,
    NOT_DATA,
    SHORTEST,
    VACANT,
    Nearest,
)
from dynkde_core._cells.nearest.descent import descend, scan
from dynkde_core._cells.nearest.originals import Originals
from dynkde_core._cells.store.tiles import Tiles
from dynkde_core._native.rows import Renumbering

_PASSES = 2  # over lists that all start from nothing, as the first parts have few others to ask
_AT_ONCE = 4096  # rows; enough to share the reading of each tile


@dataclass
class NearestIndex:
    """Covers the first ``len(self)`` rows of some tiles.

    Where a method takes ``draws``, they are the rows' sample paths, and the search is approximate. With None
    in their place it is exact.
    """

    lists: Nearest = NO_LISTS
    originals: Originals = field(default_factory=Originals.empty)

    def __len__(self) -> int:
        return len(self.lists.reach)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.lists, self.originals.prints, self.originals.table))

    def append(self, tiles: Tiles, points: np.ndarray, is_data: np.ndarray) -> np.ndarray:
        """Take in the next stored rows, and return the originals among them, whose lists are still empty."""
        rows = len(self) + np.flatnonzero(is_data)
        self.lists = self.lists.extended(len(points))
        self.originals.append(points)
        self.lists.originals[rows] = self.originals.enter(tiles, rows)
        fresh = rows[self.lists.originals[rows] == rows]
        self.lists.reach[fresh] = ANY_DISTANCE
        return fresh

    def too_few(self) -> np.ndarray:
        """Return all the originals if they are too few to fill each other's lists, and otherwise none."""
        originals = self.lists.originals
        first = int(np.argmax(originals != NOT_DATA)) if len(self) and originals[0] == NOT_DATA else 0
        is_short = len(self) and self.lists.entries[first, SHORTEST - 1] == VACANT
        return np.flatnonzero(self.lists.reach != NO_LIST) if is_short else np.empty(0, np.int64)

    def catch_up(self, tiles: Tiles, is_data: np.ndarray, draws: np.ndarray | None) -> None:
        """Take in all further rows, and find their neighbours."""
        if len(self) < len(is_data):
            parts = _parts(np.arange(len(self), len(is_data)))
            fresh = [self.append(tiles, tiles.points(rows), is_data[rows]) for rows in parts]
            for _ in range(1 if draws is None else _PASSES):
                self.improve(tiles, np.concatenate(fresh), draws)

    def improve(self, tiles: Tiles, rows: np.ndarray, draws: np.ndarray | None) -> None:
        """Search for the neighbours of some originals. Any whose list stays short then meets every point."""
        if draws is not None and len(rows):
            for part in _parts(rows if len(rows) <= _AT_ONCE else rows[np.argsort(tiles.slots[rows])]):
                descend(tiles, self.lists, part, draws)
            rows = rows[self.lists.entries[rows, SHORTEST - 1] == VACANT]
        for part in _parts(rows):
            scan(tiles, self.lists, part, tiles.points(part))

    def renumber(self, tiles: Tiles, renumbering: Renumbering, draws: np.ndarray | None) -> None:
        """Follow the tiles in dropping rows, and fill the lists that this leaves short."""
        self.lists = self.lists.renumbered(renumbering)
        self._enter_again(tiles, renumbering.closed_up(self.originals.prints))
        reach = self.lists.reach
        short = np.flatnonzero((self.lists.entries[:, SHORTEST - 1] == VACANT) & (reach != NO_LIST))
        reach[short] = ANY_DISTANCE
        self.improve(tiles, short, draws)

    def follow_translation(self, tiles: Tiles) -> None:
        moved = Originals.empty()
        for rows in _parts(np.arange(len(self))):
            moved.append(tiles.points(rows))
        self._enter_again(tiles, moved.prints)

    def saved_arrays(self) -> dict[str, np.ndarray]:
        lists = {"nearest.entries": self.lists.entries, "nearest.reach": self.lists.reach}
        return lists | {"nearest.originals": self.lists.originals, "nearest.prints": self.originals.prints}

    def restore(self, members: Members, tiles: Tiles, row_count: int) -> None:
        entries, reach, originals, prints = (members.take(*member) for member in self.saved_arrays().items())
        self.lists = Nearest(entries, reach, originals)
        check_lengths(*((array, row_count if len(reach) else 0) for array in (*self.lists, prints)))
        check_indices((self.lists.rows(), -1, row_count), (originals, NOT_DATA, row_count))
        self._enter_again(tiles, prints)

    def _enter_again(self, tiles: Tiles, prints: np.ndarray) -> None:
        self.originals = Originals(prints, np.empty(0, np.int32))
        self.originals.enter(tiles, np.flatnonzero(self.lists.reach != NO_LIST))


def _parts(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[start : start + _AT_ONCE] for start in range(0, len(rows), _AT_ONCE))


class ExactSearch:
    """Lists for an estimator that keeps no tiles. They are exact, so they can be made at any time."""

    def __init__(self, dimension: int) -> None:
        self._tiles, self._index = Tiles.empty(dimension), NearestIndex()

    @property
    def nbytes(self) -> int:
        return self._tiles.coordinates.nbytes + self._index.nbytes

    def reset(self) -> None:
        self._tiles, self._index = Tiles.empty(self._tiles.dimension), NearestIndex()

    def lists(self, points: np.ndarray, is_data: np.ndarray) -> Nearest:
        """Return the lists of all rows, of which the earlier ones must be as at the last call."""
        rows = np.arange(len(self._index), len(is_data), dtype=np.int32)
        self._tiles.put_in_order(points[rows], rows, 0)
        self._index.catch_up(self._tiles, is_data, None)
        return self._index.lists
