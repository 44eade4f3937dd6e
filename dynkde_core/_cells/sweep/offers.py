"""Offers the distances of one tile's visits to the lists of nearest neighbours, at both ends of each pair.

One thread has the tile, so it may change the members' lists. Any thread may meet any visitor, so each
collects the visitors' candidates in lists of its own, which are merged afterwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._base.nearest import NO_LIST, NO_LISTS, Nearest, fetch_list, holds, merge, offer, offer_new
from dynkde_core._cells.store.tiles import EMPTY
from dynkde_core._native.jit import outlined
from dynkde_core._native.lanes import WIDTH, first_lane, lanes_less, load, load_one, maximum
from dynkde_core._native.threads import in_parallel, split_evenly


def _scratch(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(WIDTH, np.float32), np.empty(points, np.uint32), np.empty(points * WIDTH, np.uint32)


_NO_SCRATCH = _scratch(0)


class Search(NamedTuple):
    """One thread's part in finding the neighbours of some rows, which are a batch's points in order.

    Attributes:
        known: (points, LENGTH) their lists as they were. A pair that is measured again may round otherwise.
            No rows if they were all empty.
        found: What this thread has found for them beyond that. Before ``for_thread``, only their reach.
        spare: (WIDTH,) float32.
        hits, waiting: Room for each visit to one tile, and for each pair.
    """

    lists: Nearest
    rows: np.ndarray
    known: np.ndarray
    found: Nearest
    spare: np.ndarray
    hits: np.ndarray
    waiting: np.ndarray

    @classmethod
    def of(cls, lists: Nearest, rows: np.ndarray, *, are_new: bool = False) -> Search:
        found = NO_LISTS._replace(reach=lists.reach[rows])
        known = NO_LISTS.entries if are_new else lists.entries[rows]
        return cls(lists, rows.astype(np.int32), known, found, *_NO_SCRATCH)

    def for_thread(self) -> Search:
        if not len(self.rows):
            return self
        return Search(*self[:3], Nearest.blank(self.found.reach), *_scratch(len(self.rows)))

    def take_in(self, parts: list[Search]) -> None:
        """Once all threads have stopped, hand over what each of them found."""

        def task(_: int, start: int, stop: int) -> None:
            for part in parts:
                merge(self.lists, self.rows, part.found, start, stop)

        if len(self.rows):
            in_parallel(task, split_evenly(len(self.rows), 250 * len(parts)))


NO_SEARCH = Search.of(NO_LISTS, np.empty(0, np.int32))


@outlined
def offer_visits(
    search: Search, members: np.ndarray, visitors: np.ndarray, squared: np.ndarray, count: int
) -> None:
    """``squared`` has a run of distances to the (WIDTH,) ``members`` for each of ``count`` visitors.

    No pair may come twice in one search.
    """
    lists, are_new = search.lists, not len(search.known)
    for lane in range(WIDTH):
        search.spare[lane] = NO_LIST if members[lane] == EMPTY else lists.reach[members[lane]]
    reach, waiting = load(search.spare, 0), 0
    have_lists = lanes_less(NO_LIST, reach)
    hits = 0
    for visit in range(count):  # with no branch, which would often be mispredicted
        own, distances = search.found.reach[visitors[visit]], load(squared, visit)
        search.hits[np.uint64(hits)] = visit
        hits += (have_lists & ~lanes_less(maximum(reach, own), distances) != 0) & (own != NO_LIST)
    for visit in search.hits[:hits]:
        point, distances = visitors[visit], load(squared, visit)
        for_point = ~lanes_less(load_one(search.found.reach, point), distances)
        for_members = ~lanes_less(reach, distances)
        near = have_lists & (for_point | for_members)
        while near:
            lane = first_lane(near)
            near &= near - 1
            member = members[lane]
            if not are_new and (member == search.rows[point] or holds(search.known, point, member)):
                continue  # that pair was offered to both ends before
            if for_point >> lane & 1:
                offer_new(search.found, point, member, squared[visit, lane])
            if for_members >> lane & 1:
                fetch_list(lists, member)
                search.waiting[waiting], waiting = visit * WIDTH + lane, waiting + 1
    for place in search.waiting[:waiting]:  # their lists have had time to arrive
        visit, lane = place // WIDTH, place % WIDTH
        offer(lists, members[lane], search.rows[visitors[visit]], squared[visit, lane])
