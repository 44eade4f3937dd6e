"""The state behind ``DynamicKDE`` and ``SimilarityGraph``: an estimator, with ids, units and expiry."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from dynkde_core._base.checks import as_ids
from dynkde_core._base.estimator import GRAPH, Estimator
from dynkde_core._base.sums import Sums
from dynkde_core._base.weights import as_weights
from dynkde_core._cells.warm_up import WORTH_WARMING, warm_up
from dynkde_core._model.bandwidth import SAMPLE_SIZE, in_canonical_order
from dynkde_core._model.frame import COARSE, NEAR, Frame, thinned
from dynkde_core._model.inputs import checked_points
from dynkde_core._model.methods import new_estimator
from dynkde_core._model.movement import Movement
from dynkde_core._model.rescaling import rescaled
from dynkde_core._model.settings import Settings
from dynkde_core._native.arrays import extended, places_of_ids
from dynkde_core._native.rows import Renumbering
from dynkde_core.features._space import FeatureSpace, features_of

_LOG = logging.getLogger("dynkde_core")
_PIECE = 8192  # rows converted at a time


@dataclass
class Model:
    """Until the first point has come, or the model is calibrated, its frame and estimator are placeholders.

    Attributes:
        ids: (rows,) int64, ascending.
        originals: (rows, d) float64 features as they came, until the frame is settled; then no rows.
        expired: Likewise for those of the first 1,000 data points that have left. Scales learn from them too.
        next_id: How many rows were ever added.
        seen: How many of those were data.
    """

    settings: Settings
    frame: Frame
    estimator: Estimator
    movement: Movement
    ids: np.ndarray
    originals: np.ndarray
    expired: np.ndarray
    next_id: int = 0
    seen: int = 0
    _has_warned: bool = field(default=False, init=False)

    @classmethod
    def empty(cls, settings: Settings) -> Model:
        return cls.in_frame(settings, Frame.placeholder(settings))

    @classmethod
    def in_frame(cls, settings: Settings, frame: Frame) -> Model:
        """Return a model with no rows."""
        ids, no_rows = np.empty(0, np.int64), np.empty((0, len(frame.space.scales)))
        return cls(settings, frame, new_estimator(settings, frame), Movement.empty(), ids, no_rows, no_rows)

    @property
    def dimension(self) -> int | None:
        return len(self.frame.space.scales) or None

    @property
    def move_factor(self) -> float:
        return self.settings.density.move_factor if self.settings.density else np.inf

    def bandwidth(self, part: int) -> float | None:
        return self.frame.bandwidths[part] if self.frame.fitted_at else self.settings.parts[part].bandwidth

    def query_rows(self, ids: ArrayLike | None) -> np.ndarray:
        """Return the rows of some live queries, or of all."""
        if ids is None:
            return np.flatnonzero(self.estimator.is_query)
        return self._rows_of(ids, self.estimator.is_query, "query")

    def check_weights(self, values: ArrayLike | None, count: int) -> np.ndarray | None:
        """Return what ``add`` takes as weights."""
        weights = as_weights(values, count)
        if weights is not None and self.settings.method == "lsh":
            raise ValueError("method lsh takes no sample_weight: use method cells or exact")
        return weights

    def add(
        self, points: np.ndarray, *, are_data: bool, are_queries: bool, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Add checked rows, and return their ids."""
        first_id = self.next_id
        if len(points):
            self._adapt_frame(points, are_data)
        while (start := self.next_id - first_id) < len(points):
            part = slice(start, start + self._room(are_data))
            self._add_piece(points[part], are_data, are_queries, None if weights is None else weights[part])
            self._follow_scale()
        if are_queries and self.settings.density:
            new_rows = np.arange(np.searchsorted(self.ids, first_id), len(self.ids))
            self.movement.watch(self.estimator, new_rows, self.move_factor)
        return np.arange(first_id, self.next_id)

    def calibrate(self, sample: np.ndarray, count: int | None) -> None:
        """Fit the frame to a checked sample of ``count`` points that are still to come."""
        if self.next_id:
            raise ValueError("calibrate can be called only before anything is added")
        if len(sample):
            sample, count = in_canonical_order(sample), count or len(sample)
            space = self.settings.space_for(sample, count)
            # With no bandwidth to learn, the first points set the origin, as they do in a stream.
            seen = count * any(part.bandwidth is None for part in self.settings.parts)
            self._start(Frame.fit(self.settings, space, space.transform(thinned(sample)), seen))

    def remove_queries(self, ids: ArrayLike) -> None:
        estimator, rows = self.estimator, self.query_rows(as_ids(ids))
        estimator.delete_queries(rows)
        if np.count_nonzero(estimator.is_data | estimator.is_query) < 0.75 * len(estimator):
            self._renumber(estimator.compact())

    def forget(self, before: int) -> None:
        """Drop the data whose ids are below ``before``."""
        leaving = np.flatnonzero(self.estimator.is_data[: np.searchsorted(self.ids, before)])
        is_early = self.seen < SAMPLE_SIZE and not self.frame.is_settled
        expired = np.concatenate([self.expired, self.originals[leaving]]) if is_early else self.expired
        self._remove(leaving)
        self.expired = expired

    def remove_points(self, ids: ArrayLike) -> None:
        self._remove(np.unique(self._rows_of(ids, self.estimator.is_data, "point")))

    def probe(self, part: int, values: ArrayLike, sources: np.ndarray | None = None) -> Sums:
        """Return one part's sums for points that are not stored."""
        return self.estimator.probe(part, self.stored(values), sources=sources)

    def stored(self, values: ArrayLike) -> np.ndarray:
        points = self._checked(values)
        return self.frame.stored(points) if self.dimension else np.zeros((len(points), 1), np.float32)

    def draws(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that some rows have drawn as their neighbours."""
        assert self.settings.graph
        return self.estimator.sums(GRAPH).paths[rows, : self.settings.graph.n_neighbors]

    def on_map(self, rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.empty((0, 2))
        frame, parts = self.frame, np.array_split(rows, len(rows) // _PIECE + 1)
        if len(self.originals):
            return frame.space.to_map(self.originals[rows])
        features = (
            features_of(frame.space, frame.transformed(self.estimator.points(part))) for part in parts
        )
        return np.concatenate([frame.space.to_map(part) for part in features])

    def _checked(self, values: ArrayLike) -> np.ndarray:
        return checked_points(self.settings, self.dimension, values)

    def _rows_of(self, ids: ArrayLike, among: np.ndarray, kind: str) -> np.ndarray:
        rows = places_of_ids(self.ids, wanted := as_ids(ids))
        found = (rows >= 0) & among[rows] if len(among) else rows >= 0
        if not found.all():
            raise ValueError(f"id {wanted[~found][0]} is not a live {kind}: unknown, removed or expired")
        return rows

    def _remove(self, rows: np.ndarray) -> None:
        if len(rows):
            self._renumber(self.estimator.remove(rows))
            self._review(np.arange(len(self.ids)))
            self._follow_drift(self.estimator)

    def _room(self, are_data: bool) -> int:
        """Return how many rows may be added in one piece."""
        return int(min(_PIECE, self.estimator.room(self.settings.max_points))) if are_data else _PIECE

    def _add_piece(
        self, points: np.ndarray, are_data: bool, are_queries: bool, weights: np.ndarray | None
    ) -> None:
        count, stored = len(points), self.frame.stored(points)
        self._warn_if_coarse(stored)
        if self.settings.method == "cells" and len(self.ids) + count > WORTH_WARMING:
            warm_up(self.settings.graph is not None)
        self.ids = extended(self.ids, count, np.arange(self.next_id, self.next_id + count))
        self.next_id += count
        self.seen += count * are_data
        self.movement.append(count)
        if not self.frame.is_settled:
            self.originals = extended(self.originals, count, points)
        if moved := self.estimator.add(stored, are_data, are_queries, weights):
            self._review(np.unique(np.concatenate(moved)))
        excess = self.estimator.n_data - (self.settings.max_points or self.estimator.n_data)
        if excess > 0:
            self.forget(self.ids[self.estimator.cheap_cut(excess)])

    def _adapt_frame(self, arriving: np.ndarray, are_data: bool) -> None:
        """Fit the frame to the data, these points included, as it doubles; rebuild if that changes much."""
        seen = self.seen + len(arriving) * are_data
        if self.dimension is None:
            space = self._space_for([arriving[: len(arriving) * are_data]], seen)
            self._start(Frame.fit(self.settings, space, space.transform(thinned(arriving)), seen))
        elif are_data and self.frame.is_outgrown(arriving, seen):
            known = [self.originals[self.estimator.is_data], arriving]
            old, space = self.frame, self._space_for([self.expired, *known], seen)
            self.frame = Frame.fit(
                self.settings,
                space,
                space.transform(thinned(np.concatenate(known))),
                seen,
                sum(map(len, known)),
            )
            if self.next_id and old.serves_as_well_as(self.frame) and not self.frame.is_blind:
                self.frame = replace(self.frame, origin=old.origin)
            else:
                self._rebuild(lambda start, stop: self.frame.space.transform(self.originals[start:stop]))
        if self.frame.is_settled and len(self.originals) + len(self.expired):
            self.originals, self.expired = np.empty((2, 0, arriving.shape[1]))

    def _space_for(self, data: list[np.ndarray], seen: int) -> FeatureSpace:
        """Return the space of some data, unless the present one was learnt from more."""
        if self.dimension and self.frame.space.fitted_at >= min(seen, SAMPLE_SIZE):
            return self.frame.space
        sample = data[0] if len(data) == 1 else np.concatenate(data)
        return self.settings.space_for(sample, seen)

    def _start(self, frame: Frame) -> None:
        self.frame, self.estimator = frame, new_estimator(self.settings, frame)
        self.originals, self.expired = np.empty((2, 0, len(frame.space.scales)))

    def _rebuild(self, transformed: Callable[[int, int], np.ndarray]) -> None:
        """Add every row again in the present frame, given the transformed points of any range of rows."""
        old, self.estimator = self.estimator, new_estimator(self.settings, self.frame)
        changes = np.flatnonzero(np.diff(old.is_data) | np.diff(old.is_query)) + 1
        for start, stop in itertools.pairwise([0, *changes, len(old)]):
            while start < stop:
                are_data, are_queries = bool(old.is_data[start]), bool(old.is_query[start])
                end = min(stop, start + self._room(are_data))
                weights = old.weights.values[start:end] if old.weights else None
                self.estimator.add(self.frame.scaled(transformed(start, end)), are_data, are_queries, weights)
                start = end
        self._review(np.arange(len(old)))

    def _review(self, rows: np.ndarray) -> None:
        if self.settings.density and len(rows):
            self.movement.review(self.estimator, rows, self.move_factor)

    def _renumber(self, renumbering: Renumbering) -> None:
        self.ids = renumbering.closed_up(self.ids)
        self.movement.renumber(renumbering)
        if not self.frame.is_settled:
            self.originals = renumbering.closed_up(self.originals)

    def _follow_scale(self) -> None:
        old, estimator = self.frame, self.estimator
        if frame := rescaled(self.settings, old, estimator, self.seen):
            self.frame = frame
            self._rebuild(lambda start, stop: old.transformed(estimator.points(np.arange(start, stop))))
            changes = (
                f"{a:.4g} to {b:.4g}" for a, b in zip(old.bandwidths, frame.bandwidths, strict=True) if a != b
            )
            _LOG.warning(
                "After %d points the data has changed scale, so the automatic bandwidth goes from %s.",
                self.seen,
                ", and the graph's from ".join(changes),
            )

    def _follow_drift(self, estimator: Estimator) -> None:
        """Keep the origin among the live points, so that a drifting stream keeps its precision."""
        rows = np.flatnonzero(estimator.is_data)
        if self.frame.is_settled and len(rows):
            middle = np.median(estimator.points(rows[:: len(rows) // 64 + 1]), axis=0)
            if NEAR < np.abs(middle).max() < 1e11:
                estimator.translate(middle)
                self.frame.origin = self.frame.origin + middle.astype(np.float64) * self.frame.unit

    def _warn_if_coarse(self, stored: np.ndarray) -> None:
        if self._has_warned or not self.frame.is_settled:
            return
        if (extent := max(stored.max(), -stored.min())) > COARSE:
            self._has_warned = True
            _LOG.warning(
                "A point lies %.3g bandwidths from the middle of the data. Points are stored as float32, "
                "so distances between points that far out are rounded by over 1%% of a bandwidth.",
                extent,
            )
