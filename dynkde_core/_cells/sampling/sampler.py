"""Chooses the pairs that a batch evaluates: a pilot sample first, and the real rates from what it found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynkde_core._base.sums import MASS, Sums
from dynkde_core._base.weights import NO_LOGS
from dynkde_core._cells.sampling.budget import Budget
from dynkde_core._cells.sampling.needs import Needs
from dynkde_core._cells.sampling.rates import BucketView, RateRequest
from dynkde_core._cells.store.cells import Placed, buckets_of
from dynkde_core._cells.store.tiles import Tiles
from dynkde_core._cells.sweep.sweep import Batch, PairSample, Target, sweep
from dynkde_core._cells.sweep.thinning import NO_THINNING, Thinning
from dynkde_core._native.lanes import WIDTH, blocks_for
from dynkde_core._native.random import RandomStream

BATCH = 1024  # points in one sweep
AT_DATA, AT_QUERIES = range(2)  # places in ``Channel.efforts``

_EFFORT_OF_BULK_ALONE = 2.0  # up to this, more samples for the guard seldom lower the variance of new sums
LARGEST_DOUBT = 1e-5  # the factor by which a pilot that rests on one term may be marked down


@dataclass
class Channel:
    """One kernel's sums. With sample paths it serves the data rows; without, the query rows.

    Attributes:
        efforts: (2,) float64 factors on the rates: for sums at data points, and for sums at other queries.
        draws: How many of the paths are the graph's. The others are spares, which replace lost ones.
    """

    sums: Sums
    budget: Budget
    needs: Needs
    efforts: np.ndarray
    draws: int

    @classmethod
    def empty(cls, sums: Sums, budget: Budget, spares: int = 0) -> Channel:
        return cls(sums, budget, Needs.none(0), np.ones(2), sums.paths.shape[1] - spares)

    @property
    def has_paths(self) -> bool:
        return self.sums.paths.shape[1] > 0


def every_pair(tiles: Tiles, count: int) -> PairSample:
    buckets = np.flatnonzero(tiles.sizes)
    rates = np.ones((len(buckets), blocks_for(count), WIDTH), np.float32)
    return PairSample(buckets, rates)


class Sampler(NamedTuple):
    """One batch, and the buckets as it sees them.

    Attributes:
        batch: Its points must see every stored row but their own.
    """

    tiles: Tiles
    view: BucketView
    batch: Batch
    random: RandomStream

    def for_probe(
        self, channel: Channel, budget: Budget, effort: float, levels: np.ndarray | None
    ) -> PairSample:
        """Choose the pairs for points whose sums start afresh. Without ``levels``, a pilot finds them."""
        if levels is None:
            (shares,), (pilot,), rates = self._pilot([channel], budget)
            levels = pilot.levels()
        else:
            shares, rates = self.view.shares(channel.sums.profile), self.view.matrix()
        buckets = len(self.view.sources)
        efforts = np.full(buckets, effort, np.float32)
        request = RateRequest(
            channel.sums.profile, budget, shares, levels, True, Needs.none(buckets), efforts, NO_LOGS
        )
        self.view.raise_rates(rates, request, is_first=True)
        return self._sample(rates, channel, levels)

    def for_new_rows(
        self, channels: list[Channel], wanted: list[np.ndarray], placed: Placed, are_data: bool
    ) -> PairSample:
        """Choose the pairs for the newest rows. Each channel keeps sums for its ``wanted`` rows."""
        first, buckets, budget = self.batch.first_row, len(self.view.sources), channels[0].budget
        for channel in channels:
            channel.needs = channel.needs.covering(buckets)
        all_shares, pilots, rates = self._pilot(channels, budget)
        holds_queries = self._holds_queries() if are_data else np.ones(buckets, bool)
        changed = buckets_of(placed.changed).ravel()
        for channel, rows, shares, pilot in zip(channels, wanted, all_shares, pilots, strict=True):
            levels = pilot.levels()
            if rows[first]:
                channel.needs.include(placed.buckets, levels)
            channel.needs.refresh(channel.sums.totals[:first], pilot.totals, self.tiles, rows, changed)
            needs = channel.needs if are_data else Needs.none(buckets)
            request = self._request(channel, shares, levels, bool(rows[first]), needs, holds_queries)
            of_bulk_alone = min(
                channel.efforts[AT_DATA], 1.0 if holds_queries.any() else _EFFORT_OF_BULK_ALONE
            )
            own = channel.budget._replace(guard=float(channel.budget.guard / of_bulk_alone))
            self.view.raise_rates(rates, request._replace(budget=own), is_first=channel is channels[0])
        return self._sample(rates, channels[-1], levels)

    def for_old_rows(self, channels: list[Channel], known: list[np.ndarray] | None) -> PairSample:
        """Choose the pairs that revise the stored sums. ``known`` are the points' levels in each channel."""
        if known is None:
            all_shares, pilots, rates = self._pilot(channels, channels[0].budget)
            known = [pilot.levels() for pilot in pilots]
        else:
            all_shares, rates = [self.view.shares(one.sums.profile) for one in channels], self.view.matrix()
        holds_queries = self._holds_queries()
        for channel, shares, levels in zip(channels, all_shares, known, strict=True):
            request = self._request(channel, shares, levels, False, channel.needs, holds_queries)
            self.view.raise_rates(rates, request, is_first=channel is channels[0])
        return PairSample(self.view.buckets, rates, is_rough=True)

    def _sample(self, rates: np.ndarray, last: Channel, levels: np.ndarray) -> PairSample:
        thinning = Thinning.of(levels, last.budget.bulk) if last.has_paths else NO_THINNING
        return PairSample(self.view.buckets, rates, is_rough=True, thinning=thinning)

    def _holds_queries(self) -> np.ndarray:
        """Return which buckets have rows that are not data."""
        sources = self.batch.sources
        return self.tiles.sizes > (self.tiles.count(sources) if len(sources) else self.tiles.sizes)

    def _request(
        self,
        channel: Channel,
        shares: np.ndarray,
        levels: np.ndarray,
        for_points: bool,
        needs: Needs,
        holds_queries: np.ndarray,
    ) -> RateRequest:
        efforts = np.array([channel.efforts[AT_DATA], max(channel.efforts)], np.float32).take(holds_queries)
        profile, own_logs = channel.sums.profile, self.batch.own_logs
        return RateRequest(profile, channel.budget, shares, levels, for_points, needs, efforts, own_logs)

    def _pilot(
        self, channels: list[Channel], budget: Budget
    ) -> tuple[list[np.ndarray], list[Sums], np.ndarray]:
        """Return each kernel's shares, its rough sums from a sample that is thrown away, and spent rates."""
        shares = [self.view.shares(channel.sums.profile) for channel in channels]
        pilots = [Sums.blank(channel.sums.profile, len(self.batch.points)) for channel in channels]
        budgets = [budget, *(channel.budget for channel in channels[1:])]
        rates = self.view.pilot_rates(shares, budgets, [channel.needs for channel in channels])
        sample = PairSample(self.view.buckets, rates, group_size=len(self.batch.points), is_rough=True)
        found = sweep(
            self.tiles, self.batch._replace(first_row=0), sample, list(map(Target, pilots)), self.random
        )
        # A sum that is too high would starve its point. This undoes the weight of one lucky term.
        for pilot, variances in zip(pilots, found.variances, strict=True):
            pilot.totals[:, MASS] *= np.fmax(1 - variances, LARGEST_DOUBT)
        return shares, pilots, rates
