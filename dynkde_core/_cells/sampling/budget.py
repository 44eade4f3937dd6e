"""How epsilon sets the number of samples, and how that follows the variance that sums turn out to have."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_USUAL_EPSILON = 0.1
# Tuned for the fewest samples at which epsilon held on the sets of docs/benchmarks.md. For scale:
# normal errors would keep 99% of the sums within epsilon at a deviation of 0.39 epsilon.
_BULK, _GUARD = 18, 0.15  # over epsilon squared
_ALLOWED_DEVIATION = 0.3  # of epsilon, as a root mean square over the sums
_WORST_COUNTED = 25.0  # times the allowed variance: a few wild sums must not slow down all the others
_TRUSTED = 256  # sums whose variances are enough to set the effort
_LEAST_EFFORT, _CAUTION = 0.6, 1.5  # below 1, it is so many times what the variance would allow
_MOST_EFFORT = 100.0  # a bound, so that an effort that ran away can come down again soon


class Budget(NamedTuple):
    """What one kernel may spend on a point.

    Attributes:
        bulk: Samples.
        guard: No term should add more than 1/guard of a sum.
        guard_limit: Samples that the guard may add to the bulk, from beyond a point's own cell.
        variance: The relative variance that sums may have on average; infinite if none is promised.
    """

    bulk: float
    guard: float
    guard_limit: float
    variance: float

    @classmethod
    def for_error(cls, epsilon: float, *, limit_guard: bool) -> Budget:
        """Return the budget that keeps 99% of the sums within 1 ± epsilon, unless the guard is limited."""
        aim = min(epsilon, epsilon * (_USUAL_EPSILON / epsilon) ** 0.25)  # fewer samples have heavier tails
        bulk, guard = _BULK / aim**2, _GUARD / aim**2
        if limit_guard:
            return cls(bulk, guard, bulk, np.inf)
        return cls(bulk, guard, np.inf, (_ALLOWED_DEVIATION * aim) ** 2)

    def scaled(self, factor: float) -> Budget:
        return Budget(self.bulk * factor, self.guard * factor, self.guard_limit * factor, self.variance)

    def needed_effort(self, effort: float, variances: np.ndarray) -> float:
        """Return the factor by which to raise rates, given the relative variances seen at ``effort``."""
        return max(1.0, min(effort * self._excess(variances) / len(variances), _MOST_EFFORT))

    def next_effort(self, effort: float, variances: np.ndarray) -> float:
        """Like ``needed_effort``, but a few variances move it only a little, and it may fall below 1."""
        if self.variance == np.inf:
            return 1.0
        lacking = max(0, _TRUSTED - len(variances))
        settled = 1.0 if effort >= 1 else 1 / _CAUTION  # an excess that would leave the effort where it is
        needed = effort * (self._excess(variances) + lacking * settled) / (len(variances) + lacking)
        if needed >= 1:
            return min(needed, _MOST_EFFORT)
        return max(_LEAST_EFFORT, min(needed * _CAUTION, 1.0))

    def _excess(self, variances: np.ndarray) -> float:
        return float(np.fmin(variances / self.variance, _WORST_COUNTED).sum())
