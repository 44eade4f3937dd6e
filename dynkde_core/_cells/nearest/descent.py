"""Neighbour descent (Dong, Charikar and Li, 2011): a neighbour's neighbour is likely to be a neighbour.

To measure one stored point costs as much as to measure its whole tile, so candidates are tiles. The other
fifteen members come free, and lie in the same cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._base.nearest import LENGTH, NO_LISTS, VACANT, Nearest, fetch_list, holds
from dynkde_core._cells.store.distances import SLACK, measure
from dynkde_core._cells.store.tiles import Tiles
from dynkde_core._cells.sweep.offers import Search, offer_visits
from dynkde_core._native.arrays import aligned, offsets_of
from dynkde_core._native.jit import compiled
from dynkde_core._native.lanes import WIDTH, prefetch
from dynkde_core._native.threads import in_parallel, split_by_work, split_evenly

# Tuned for a recall of about 0.95 on MNIST, the hardest of the benchmarks' sets, at the least cost.
_ASKED = 10  # of a row's nearest neighbours, whose lists are read
_TAKEN = 16  # from each of those lists
_SEEDS = 8  # of its draws, which lead out of a list that is short
_MOST_ROUNDS = 12  # lists that start from nothing need about six
_UNSETTLED = LENGTH // 3  # a list that gained this many in one round gets another


class _Plan(NamedTuple):
    """The visitors of ``tiles[i]`` are ``visitors[starts[i]:stops[i]]``."""

    tiles: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    visitors: np.ndarray


def descend(tiles: Tiles, lists: Nearest, rows: np.ndarray, draws: np.ndarray) -> None:
    """Try rounds of candidates for some originals, each for as long as its list changes much."""
    points, asked = tiles.points(rows), NO_LISTS.entries
    for _ in range(_MOST_ROUNDS):
        search, news = Search.of(lists, rows), np.zeros(len(rows), np.int64)
        _run(tiles, search, points, _plan(tiles, search, asked, draws))
        _count_new(lists.entries, search.rows, search.known, news)
        if not len(again := np.flatnonzero(news >= _UNSETTLED)):
            return
        rows, points, asked = rows[again], points[again], search.known[again]


def _plan(tiles: Tiles, search: Search, asked: np.ndarray, draws: np.ndarray) -> _Plan:
    rows, bounds = search.rows, split_evenly(len(search.rows), 2000)
    chosen = np.empty((len(rows), (_ASKED + _SEEDS) * (_TAKEN + 1) + 2), np.int32)
    counts = np.empty(len(rows), np.int64)
    marks, tallies = np.zeros((2, len(bounds) - 1, len(tiles.members)), np.int32)
    arrays = search.lists, tiles.slots, rows, asked, draws, chosen, counts
    in_parallel(lambda part, a, b: _choose(*arrays, marks[part], tallies[part], a, b), bounds)
    visitors = np.empty(counts.sum(), np.uint32)
    used, starts = np.empty((2, min(len(visitors), len(tiles.members)) + 1), np.int64)
    count = _make_places(tallies, used, starts)
    in_parallel(lambda part, a, b: _by_tile(chosen, counts, tallies[part], visitors, a, b), bounds)
    return _Plan(used[:count], starts[:count], starts[1 : count + 1], visitors)


def scan(tiles: Tiles, lists: Nearest, rows: np.ndarray, points: np.ndarray) -> None:
    """Let some originals meet every stored point."""
    used, everyone = tiles.directory.astype(np.int64), np.arange(len(rows), dtype=np.uint32)
    _run(
        tiles, Search.of(lists, rows), points, _Plan(used, 0 * used, np.full(len(used), len(rows)), everyone)
    )


def _run(tiles: Tiles, search: Search, points: np.ndarray, plan: _Plan) -> None:
    work = offsets_of(plan.stops - plan.starts + 4)  # to read a tile costs about four visits
    bounds, room = split_by_work(work, 10 + tiles.dimension / 4), len(points) + SLACK
    rooms = [(search.for_thread(), np.empty(room, np.uint32), aligned((room, WIDTH))) for _ in bounds[1:]]
    in_parallel(
        lambda i, a, b: _visit(tiles.coordinates, tiles.members, points, plan, *rooms[i], a, b), bounds
    )
    search.take_in([own for own, _, _ in rooms])


@compiled
def _choose(
    lists: Nearest,
    slots: np.ndarray,
    rows: np.ndarray,
    earlier: np.ndarray,
    draws: np.ndarray,
    chosen: np.ndarray,
    counts: np.ndarray,
    marks: np.ndarray,
    tally: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """List the distinct tiles that hold each row's candidates.

    Args:
        earlier: The rows' lists before their last round, whose members need not be asked again; or no rows.
        marks, tally: Zeros, by tile. The latter comes to count its visits.
    """
    for place in range(start, stop):
        coming = rows[min(place + 1, stop - 1)]
        fetch_list(lists, rows[min(place + 2, stop - 1)])
        for turn in range(_ASKED):
            fetch_list(lists, np.int32(lists.entries[coming, turn]))
        row, count = rows[place], 1
        chosen[place, 0] = slots[row] // WIDTH
        marks[chosen[place, 0]] = place + 1
        seeds = min(_SEEDS, draws.shape[1]) if lists.entries[row, _ASKED] == VACANT else 0
        for turn in range(_ASKED + seeds):
            asked = np.int32(lists.entries[row, turn]) if turn < _ASKED else draws[row, turn - _ASKED]
            if asked < 0 or (len(earlier) and holds(earlier, place, asked)):
                continue
            asked = asked if turn < _ASKED else lists.originals[asked]
            for rank in range(-1, _TAKEN):
                other = asked if rank < 0 else np.int32(lists.entries[asked, rank])
                is_news = (other >= 0) & (not holds(lists.entries, row, other))
                tile = slots[np.uint32(other if is_news else row)] // WIDTH
                chosen[place, count] = tile
                count += marks[tile] != place + 1
                marks[tile] = place + 1
        counts[place] = count
        for turn in range(count):
            tally[np.uint32(chosen[place, turn])] += 1


@compiled
def _make_places(tallies: np.ndarray, used: np.ndarray, starts: np.ndarray) -> int:
    """Turn each thread's tally into where its visits go. List the tiles that have any, and count them."""
    count = place = 0
    for tile in range(tallies.shape[1]):
        used[count], starts[count] = tile, place
        for part in range(len(tallies)):
            tallies[part, tile], place = place, place + tallies[part, tile]
        count += place > starts[count]
    starts[count] = place
    return count


@compiled
def _by_tile(
    chosen: np.ndarray, counts: np.ndarray, places: np.ndarray, visitors: np.ndarray, start: int, stop: int
) -> None:
    for visitor in range(start, stop):
        for turn in range(counts[visitor]):
            tile = np.uint32(chosen[visitor, turn])
            visitors[np.uint32(places[tile])] = visitor
            places[tile] += 1


@compiled
def _visit(
    coordinates: np.ndarray,
    members: np.ndarray,
    points: np.ndarray,
    plan: _Plan,
    search: Search,
    which: np.ndarray,
    squared: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for place in range(start, stop):
        tile, count = plan.tiles[place], plan.stops[place] - plan.starts[place]
        for visit in range(count):
            which[visit] = plan.visitors[plan.starts[place] + visit]
        following = plan.tiles[min(place + 1, stop - 1)]
        prefetch(members, plan.tiles[min(place + 2, stop - 1)] * WIDTH)
        for member in members[following]:
            prefetch(search.lists.reach, member)
        measure(coordinates, (tile, following), points, which, count, squared, None)
        offer_visits(search, members[tile], which, squared, count)


@compiled
def _count_new(entries: np.ndarray, rows: np.ndarray, known: np.ndarray, counts: np.ndarray) -> None:
    for place, row in enumerate(rows):
        for rank in range(LENGTH):
            counts[place] += entries[row, rank] != VACANT and not holds(
                known, place, np.int32(entries[row, rank])
            )
