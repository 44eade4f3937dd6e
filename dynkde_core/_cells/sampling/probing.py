"""Sweeps that bring no new data: for other points, for rows in repair, and for rows that leave."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._base.sums import Sums
from dynkde_core._base.weights import Weights
from dynkde_core._cells.sampling.budget import Budget
from dynkde_core._cells.sampling.rates import BucketView
from dynkde_core._cells.sampling.sampler import AT_DATA, BATCH, Channel, Sampler, every_pair
from dynkde_core._cells.sampling.weighing import Weighing
from dynkde_core._cells.store.cells import Cells
from dynkde_core._cells.store.tiles import Tiles
from dynkde_core._cells.sweep.revise_members import Revision
from dynkde_core._cells.sweep.sweep import Batch, Target, row_ranges, sweep
from dynkde_core._native.lanes import WIDTH
from dynkde_core._native.random import RandomStream

REHEARSED = 128  # queries that stand for the others when their effort is found
# On the budget. Beside a dense group, a sum rests on a few whole tiles, whose variance the sample does not
# show, and no later points even it out.
_MARGIN = 2.0
_MOST_ATTEMPTS = 3
_DOUBTFUL = 2.0  # times the variance that is aimed at
_REDRAW_SHARE = 1 / 3  # of the budget: a path needs fewer samples than a sum


def _part_of(batch: Batch, chosen: np.ndarray) -> Batch:
    return batch._replace(points=batch.points[chosen], hidden=batch.hidden[chosen])


class Prober(NamedTuple):
    """The stored points, and which of them count.

    Attributes:
        sources, leaf_of: As in ``Batch``.
        strangers: The budget of the points' sums, if they are not stored.
    """

    tiles: Tiles
    cells: Cells
    sources: np.ndarray
    weights: Weights
    weighing: Weighing
    leaf_of: np.ndarray
    random: RandomStream
    strangers: Budget | None = None

    def sums(self, channel: Channel, points: np.ndarray) -> Sums:
        """Return sums and paths for points that are not stored."""
        sums = Sums.empty(channel.sums.profile, 0, channel.draws).extended(len(points))
        share = 1.0 if channel.has_paths else _MARGIN
        prober = self._replace(strangers=channel.budget)
        prober._sample_into(sums, np.arange(len(points)), channel, self._batch(points, None), share)
        return sums

    def effort(self, channel: Channel, points: np.ndarray) -> float:
        """Return the effort that some queries need."""
        return self._effort(channel, self._batch(points, None))

    def resample(self, channel: Channel, rows: np.ndarray) -> None:
        """Replace some rows' sums and paths by fresh ones."""
        if len(rows):
            rows, share = self._in_stored_order(rows), _REDRAW_SHARE if channel.has_paths else _MARGIN
            self._sample_into(channel.sums, rows, channel, self._batch(self.tiles.points(rows), rows), share)

    def redraw(self, channel: Channel, rows: np.ndarray) -> None:
        """Draw those of some rows' paths that have no end, spares included."""
        if len(rows):
            rows = self._in_stored_order(rows)
            paths, batch = channel.sums.paths[rows], self._batch(self.tiles.points(rows), rows)
            fresh = Sums.empty(channel.sums.profile, 0, paths.shape[1]).extended(len(rows))
            self._fill(fresh, channel, batch, share=_REDRAW_SHARE, levels=channel.sums.levels(rows))
            channel.sums.paths[rows] = np.where(paths < 0, fresh.paths, paths)

    def revise(
        self, channels: list[Channel], wanted: list[np.ndarray], rows: np.ndarray, revision: Revision
    ) -> None:
        """Bring some data rows to the leaf masses of each channel's ``wanted`` rows, as ``revision`` says."""
        targets = [Target(one.sums, False, kept) for one, kept in zip(channels, wanted, strict=True)]
        for start in range(0, len(rows), BATCH):
            part, leaves = rows[start : start + BATCH], revision.leaves[start : start + BATCH]
            batch = self._batch(self.tiles.points(part), part)._replace(own_logs=self.weights.logs_of(part))
            if self.cells.count:
                levels = [channel.sums.levels(part) for channel in channels]
                sample = self._sampler(batch).for_old_rows(
                    channels, levels if np.isfinite(levels).all() else None
                )
            else:
                sample = every_pair(self.tiles, len(part))
            batch = batch._replace(revision=revision._replace(leaves=leaves))
            sweep(self.tiles, batch, sample, targets, self.random)

    def _effort(self, channel: Channel, batch: Batch) -> float:
        """Find it from trial sums. To keep those would bias them."""
        if not self.cells.count or channel.budget.variance == np.inf or not len(batch.points):
            return 1.0
        effort = max(float(channel.efforts[AT_DATA]), 1.0)
        trial = _part_of(batch, np.arange(0, len(batch.points), len(batch.points) // REHEARSED + 1))
        sums = Sums.blank(channel.sums.profile, len(trial.points))
        return channel.budget.needed_effort(effort, self._fill(sums, channel, trial, effort=effort))

    def _sample_into(
        self, sums: Sums, rows: np.ndarray, channel: Channel, batch: Batch, share: float
    ) -> None:
        """Overwrite some rows of sums with those of a batch.

        A few sums can be much harder than the others, as beside a dense group. So any whose own sample shows
        too much variance is sampled again, more densely.
        """
        effort, budget = self._effort(channel, batch), channel.budget
        for _ in range(_MOST_ATTEMPTS):
            fresh = Sums.empty(sums.profile, sums.leaves.shape[1], sums.paths.shape[1]).extended(len(rows))
            variances = share * self._fill(fresh, channel, batch, effort=effort, share=share)
            sums.totals[rows], sums.leaves[rows], sums.paths[rows] = fresh.totals, fresh.leaves, fresh.paths
            if not len(again := np.flatnonzero(variances > _DOUBTFUL * budget.variance)):
                return
            rows, batch = rows[again], _part_of(batch, again)
            effort *= _MARGIN * budget.needed_effort(1.0, variances[again])

    def _in_stored_order(self, rows: np.ndarray) -> np.ndarray:
        """Points that lie together visit the same tiles, which are then read less often."""
        places = np.empty(len(self.tiles.members), np.int32)
        places[self.tiles.directory] = np.arange(len(self.tiles.directory))
        return rows[np.argsort(places[self.tiles.slots[rows] // WIDTH], kind="stable")]

    def _batch(self, points: np.ndarray, rows: np.ndarray | None) -> Batch:
        hidden = np.zeros((len(points), 2), np.int32) if rows is None else row_ranges(rows, rows + 1)
        return Batch(points, hidden, self.sources, self.leaf_of, self.weights.logs)

    def _sampler(self, batch: Batch) -> Sampler:
        to_centres = self.cells.distances_from(batch.points)
        view = BucketView.of(self.cells, to_centres, self.tiles.sizes, self.weighing)
        view = view.for_strangers(self.strangers) if self.strangers else view
        return Sampler(self.tiles, view, batch, self.random)

    def _fill(
        self,
        sums: Sums,
        channel: Channel,
        batch: Batch,
        *,
        effort: float = 1.0,
        share: float = 1.0,
        levels: np.ndarray | None = None,
    ) -> np.ndarray:
        """Fill in empty sums for any number of points, and return their relative variances.

        Args:
            share: Part of the channel's budget to spend.
            levels: The points' sums, if they are roughly known. That saves the pilot.
        """
        variances = np.zeros(len(batch.points))
        for start in range(0, len(variances) if self.weighing.sources.any() else 0, BATCH):
            rows = slice(start, start + BATCH)
            part = batch._replace(points=batch.points[rows], hidden=batch.hidden[rows], first_row=start)
            if self.cells.count:
                sample = self._sampler(part).for_probe(
                    channel, channel.budget.scaled(share), effort, None if levels is None else levels[rows]
                )
            else:
                sample = every_pair(self.tiles, len(part.points))
            variances[rows] = sweep(self.tiles, part, sample, [Target(sums)], self.random).variances[0]
        return variances
