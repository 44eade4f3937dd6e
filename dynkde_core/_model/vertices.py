"""A model's live data points, as a clusterer sees them: numbered from 0, oldest first."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynkde_core._base.estimator import GRAPH
from dynkde_core._base.nearest import NO_LIST, SHORTEST
from dynkde_core._base.sums import NO_NEIGHBOR, Sums
from dynkde_core._model.model import Model
from dynkde_core._native.arrays import offsets_of, places_of_ids


class Distinct(NamedTuple):
    """The vertices, with equal ones counted as one point.

    Attributes:
        vertices: (points,) the oldest vertex at each.
        of: (vertices,) the point of each.
        neighbors: (points, LENGTH) int32 points, nearest first.
        distances: (points, LENGTH) float32 in stored units; infinite where there is no neighbour.
    """

    vertices: np.ndarray
    of: np.ndarray
    neighbors: np.ndarray
    distances: np.ndarray


class Vertices:
    """Good until the model next changes. Where there is no vertex to give, ``NO_NEIGHBOR`` stands in."""

    def __init__(self, model: Model) -> None:
        self._model, self._estimator = model, model.estimator
        self._rows = np.flatnonzero(model.estimator.is_data)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def ids(self) -> np.ndarray:
        return self._model.ids[self._rows]

    @property
    def weights(self) -> np.ndarray | None:
        """None if all are 1."""
        return self._estimator.weights.values[self._rows] if self._estimator.weights else None

    @property
    def has_normalized_weights(self) -> bool:
        graph = self._model.settings.graph
        return graph is not None and graph.weights == "normalized"

    def points(self, vertices: np.ndarray) -> np.ndarray:
        """Return stored coordinates."""
        return self._estimator.points(self._rows[vertices])

    def distinct(self) -> Distinct:
        lists = self._estimator.nearest()
        rows = np.flatnonzero(lists.reach != NO_LIST)
        numbers = np.full(len(self._estimator) + 1, NO_NEIGHBOR, np.int32)
        numbers[rows] = np.arange(len(rows))
        chosen = slice(None) if len(rows) == len(lists.reach) else rows
        neighbors, distances = numbers[lists.rows()[chosen]], np.sqrt(lists.squared()[chosen])
        return Distinct(
            np.searchsorted(self._rows, rows), numbers[lists.originals[self._rows]], neighbors, distances
        )

    def nearest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what ``SimilarityGraph.nearest`` does, with vertices for ids."""
        if not len(self):
            return np.empty((0, SHORTEST), np.int64), np.empty((0, SHORTEST))
        distinct = self.distinct()
        neighbors = np.append(distinct.vertices, NO_NEIGHBOR)[distinct.neighbors[:, :SHORTEST]][distinct.of]
        distances = distinct.distances[distinct.of, :SHORTEST].astype(np.float64)
        by_point, counts = np.argsort(distinct.of, kind="stable"), np.bincount(distinct.of)
        firsts = offsets_of(counts)
        if len(counts) <= SHORTEST:  # too few to fill a list, so it has room for more copies
            copies = np.split(by_point, firsts[1:-1])
            for point, vertices in enumerate(copies):
                neighbors[vertices], distances[vertices] = _with_copies(distinct, point, copies)
        else:
            copied = np.flatnonzero(counts[distinct.of] > 1)
            oldest = firsts[distinct.of[copied]]
            neighbors[copied, 1:], distances[copied, 1:] = neighbors[copied, :-1], distances[copied, :-1]
            neighbors[copied, 0], distances[copied, 0] = by_point[oldest + (by_point[oldest] == copied)], 0
        return neighbors, distances * self._model.frame.unit

    def drawn(self, vertices: np.ndarray) -> np.ndarray:
        """Return the neighbours that some vertices have drawn."""
        return places_of_ids(self._rows, self._model.draws(self._rows[vertices]))

    def draw(self, vertices: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return neighbours that are drawn afresh from the vertices true in ``among``, and the log₂ sums."""
        sums = self._estimator.probe(GRAPH, self.points(vertices), sources=self._by_row(among))
        return self._ends(sums), sums.levels()

    def _ends(self, sums: Sums) -> np.ndarray:
        return places_of_ids(self._rows, sums.paths)

    def _by_row(self, chosen: np.ndarray) -> np.ndarray:
        by_row = np.zeros(len(self._estimator), bool)
        by_row[self._rows] = chosen
        return by_row


def _with_copies(distinct: Distinct, point: int, copies: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lists of one point's vertices: a vertex of each point, then a second of each, and so on."""
    is_listed = distinct.neighbors[point] != NO_NEIGHBOR
    others = zip(distinct.neighbors[point, is_listed], distinct.distances[point, is_listed], strict=True)
    pool = [(turn, 0.0, vertex) for turn, vertex in enumerate(copies[point][1 : SHORTEST + 1])]
    pool += [
        (turn, far, vertex) for other, far in others for turn, vertex in enumerate(copies[other][:SHORTEST])
    ]
    chosen = sorted(entry[1:] for entry in sorted(pool)[:SHORTEST])
    distances, vertices = np.array(chosen + [(np.inf, NO_NEIGHBOR)] * (SHORTEST - len(chosen))).T
    own = copies[point]
    return np.where(vertices == own[:, None], own[0], vertices), distances
