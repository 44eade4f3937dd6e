"""Kernel sums for other points, each from a sample that only the point's own coordinates choose."""

from __future__ import annotations

import numpy as np

from dynkde_core._base.weights import NO_LOGS
from dynkde_core._cells.lookup.meetings import Findings, Shelf, meet_sample
from dynkde_core._cells.sampling.needs import Needs
from dynkde_core._cells.sampling.rates import BucketView, RateRequest
from dynkde_core._cells.sampling.sampler import AT_DATA, LARGEST_DOUBT, Channel
from dynkde_core._cells.store.copies import digests

# Times the variance that sums may have on average. Beside a dense group, a sample understates its own.
_DOUBTFUL = 0.5
_FIRST_EFFORT = 1.5  # with less, so many points need a second sample that it costs more in all
_MORE_EFFORT, _MOST_ATTEMPTS = 3.0, 5


def sampled_levels(shelf: Shelf, view: BucketView, channel: Channel, points: np.ndarray) -> np.ndarray:
    """Return the log₂ sums of the points that ``view`` is for.

    A batch cannot set one effort for all its points, as it does when it is added. So each point whose sample
    shows too much variance takes a new and denser one.
    """
    profile, budget, buckets = channel.sums.profile, channel.budget, len(view.sources)
    seeds = digests(points).view(np.int64)

    def sample(rates: np.ndarray, chosen: np.ndarray, salt: int) -> Findings:
        found = Findings.blank(points[chosen], profile, with_lists=False)
        by_point = rates.reshape(len(rates), -1)
        by_point = by_point if len(chosen) == len(points) else by_point.take(chosen, axis=1)
        meet_sample(shelf, found, view.buckets, by_point, seeds[chosen], salt)
        return found

    pending, shares = np.arange(len(points)), view.shares(profile)
    rates = view.pilot_rates([shares], [budget], [channel.needs.covering(buckets)])
    pilot = sample(rates, pending, 0)
    levels = pilot.levels() + np.log2(np.fmax(1 - pilot.variances(), LARGEST_DOUBT))
    efforts = np.full(buckets, _FIRST_EFFORT * max(channel.efforts[AT_DATA], 1), np.float32)
    request = RateRequest(profile, budget, shares, levels, True, Needs.none(buckets), efforts, NO_LOGS)
    view.for_strangers(budget).raise_rates(rates, request, is_first=True)
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        found = sample(rates, pending, attempt)
        levels[pending] = found.levels()
        if not len(pending := pending[found.variances() > _DOUBTFUL * budget.variance]):
            break
        np.minimum(np.multiply(rates, _MORE_EFFORT, out=rates), 1, out=rates)
    return levels
