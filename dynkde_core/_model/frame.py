"""The scales, the origin and the bandwidths, which take features to stored float32 coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dynkde_core._model.bandwidth import SAMPLE_SIZE, Distances, distinct_sample, spacing_of
from dynkde_core._model.settings import GraphSettings, Settings
from dynkde_core._native.order import lower_median
from dynkde_core._native.threads import in_parallel, split_evenly
from dynkde_core.features._space import FeatureSpace, fit_space, measures_alike

COARSE = 2.0**17  # this many bandwidths from the origin, float32 steps are 1/64 of one
NEAR = 2.0**8  # an origin this close to the data's middle is as good as any
_FARTHEST = 1e12  # farther coordinates are drawn in, or their squares would overflow
_ENOUGH_DISTINCT = 100  # points for a bandwidth to be final; a stuck sensor gives fewer
_LONGEST_WAIT = 100_000  # points after which it is final all the same, as they are all kept in float64
_LOOKED_AT = 20_000  # rows among which distinct ones are looked for


def thinned(rows: np.ndarray) -> np.ndarray:
    """Return as many rows as ``Frame.fit`` needs, spread over them all."""
    return rows[:: len(rows) // _LOOKED_AT + 1]


@dataclass
class Frame:
    """Provisional until enough data has come; the model keeps its points in float64 until then.

    Attributes:
        origin: float64, among the points that ``space`` transforms the features to.
        bandwidths: One for each of the settings' parts. The smallest is the unit of stored coordinates.
        fitted_at: How many data points had come when it was fitted.
        is_blind: Whether a bandwidth had to be found from fewer than two distinct points, and so is 1.
        is_settled: Whether the bandwidths stay, unless the data changes scale.
        spacing: The ``spacing_of`` the points that automatic bandwidths were found from, if it is known.
        reviewed_at: How many data points had come when that was last compared with the live ones.
    """

    space: FeatureSpace
    origin: np.ndarray
    bandwidths: list[float]
    fitted_at: int
    is_blind: bool
    is_settled: bool
    spacing: float | None = None
    reviewed_at: int = 0

    @classmethod
    def placeholder(cls, settings: Settings) -> Frame:
        """Return the frame of a model that does not know its number of features yet."""
        space = fit_space(settings.metric, settings.standardize, np.empty((0, 0)), 0)
        return cls(space, np.zeros(1), [part.bandwidth or 1.0 for part in settings.parts], 0, True, False)

    @classmethod
    def fit(
        cls, settings: Settings, space: FeatureSpace, points: np.ndarray, seen: int, live: int | None = None
    ) -> Frame:
        """Fit a frame to some transformed points, when ``seen`` data points have come and ``live`` remain."""
        points = points.astype(np.float64)
        origin = lower_median(points[:: len(points) // 256 + 1])
        given = [part.bandwidth for part in settings.parts if part.bandwidth is not None]
        if len(given) == len(settings.parts):
            return cls(space, origin, given, seen, False, seen >= SAMPLE_SIZE)
        sample = distinct_sample(points if seen else points[:1])
        if len(sample) < 2:
            return cls(space, origin, [part.bandwidth or 1.0 for part in settings.parts], seen, True, False)
        distances, kernel = Distances(sample), settings.kernel_in(len(origin))
        live = min(live or seen, settings.max_points or seen)
        # Values that are mostly repeats, such as counts, have no smooth density to suit.
        live *= 4 * len(sample) >= min(len(points), SAMPLE_SIZE)
        varies = (sample != sample[0]).any(axis=0)
        circles = varies[list(space.periods)] & varies[len(varies) - len(space.periods) :]
        dimension = int(varies.sum() - circles.sum()) - (settings.metric != "euclidean")
        bandwidths = [
            part.bandwidth
            or (
                distances.for_graph(kernel)
                if isinstance(part, GraphSettings)
                else distances.for_density(kernel, live, dimension)
            )
            for part in settings.parts
        ]
        varied = len(sample) >= min(_ENOUGH_DISTINCT, (settings.max_points or np.inf) / 2)
        is_settled = seen >= (SAMPLE_SIZE if varied else _LONGEST_WAIT)
        return cls(
            space, origin, bandwidths, seen, False, is_settled, spacing_of(sample) if is_settled else None
        )

    @property
    def unit(self) -> float:
        return min(self.bandwidths)

    def is_outgrown(self, arriving: np.ndarray, seen: int) -> bool:
        """Whether to fit again, now that data has come that makes ``seen`` points in all."""
        if self.is_settled:
            return False
        if self.is_blind:
            return bool((self.space.transform(arriving) != self.origin).any()) or not self.fitted_at
        return seen >= 2 * self.fitted_at or self.fitted_at < SAMPLE_SIZE <= seen

    def serves_as_well_as(self, other: Frame) -> bool:
        """Whether points that were stored in this frame may stay as they are in another."""
        has_same_units = self.bandwidths == other.bandwidths and measures_alike(self.space, other.space)
        return bool(has_same_units and np.abs(self.scaled(other.origin[None])).max() < NEAR)

    def stored(self, features: np.ndarray) -> np.ndarray:
        """Return rows in stored coordinates."""
        return self.scaled(self.space.transform(features))

    def transformed(self, stored: np.ndarray) -> np.ndarray:
        """Return stored points as ``space`` gave them, but for rounding."""
        return stored.astype(np.float64) * self.unit + self.origin

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Return transformed points in stored coordinates."""
        stored = np.empty(points.shape, np.float32)
        bounds = split_evenly(len(points), points.shape[1])
        in_parallel(lambda _, start, stop: self._scale(points[start:stop], stored[start:stop]), bounds)
        return stored

    def _scale(self, points: np.ndarray, stored: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            shifted = np.subtract(points, self.origin, dtype=np.float64)
            np.divide(shifted, self.unit, out=stored)
            if max(stored.max(initial=0), -stored.min(initial=0)) > _FARTHEST:
                far = np.abs(stored) > _FARTHEST
                ratio = np.minimum(np.abs(shifted[far]) / self.unit, 1e308) / _FARTHEST
                stored[far] = np.copysign(_FARTHEST * (1 + np.log(ratio)), shifted[far])
