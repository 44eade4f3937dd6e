"""One KDE with its graph and clusterer, addressed by the user's ids and fed with the user's features."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import triu

from dynkde.transforms._elements.block import PointBlock
from dynkde.transforms._key import advice
from dynkde.transforms._key.calibration import Calibration
from dynkde.transforms._key.kept_columns import KeptColumns
from dynkde.transforms._key.options import Options
from dynkde_core import DynamicKDE, SpectralClusterer
from dynkde_core.features import FeatureSpace

_NO_CLUSTER = -1
_OF_QUERY = -1  # its arrival number


def _rows(
    core_ids: np.ndarray,
    ids: pa.Array,
    times: np.ndarray,
    arrivals: np.ndarray,
    places: np.ndarray,
    clusters: np.ndarray | None = None,
) -> pa.RecordBatch:
    clusters = np.full(len(ids), _NO_CLUSTER) if clusters is None else clusters
    columns = {"core_id": core_ids, "id": ids, "time": times, "is_query": arrivals == _OF_QUERY}
    columns |= {"map_x": places[:, 0], "map_y": places[:, 1], "cluster": clusters, "arrival": arrivals}
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def _with(rows: pa.RecordBatch, **columns: np.ndarray) -> pa.RecordBatch:
    arrays = [columns.get(name, old) for name, old in zip(rows.schema.names, rows.columns, strict=True)]
    return pa.RecordBatch.from_arrays(arrays, schema=rows.schema)


@dataclass
class KeyModel:
    """The core's objects for one key, and what the pipeline knows of each of their points.

    Attributes:
        rows: For each live point and query, oldest first: the KDE's id, the user's id, the key's clock
            when it came, whether it is a query, its place on the map, its latest cluster, and its
            arrival number: how many points the key had taken before it.
        kept: The user's own columns.
    """

    options: Options
    kde: DynamicKDE
    clusterer: SpectralClusterer
    rows: pa.RecordBatch
    kept: KeptColumns = field(default_factory=KeptColumns)

    @classmethod
    def empty(
        cls, options: Options, id_type: pa.DataType, width: int, calibration: Calibration | None
    ) -> KeyModel:
        """Return a model that learns from its first points, unless the calibration is for their width."""
        nothing = np.empty(0, np.int64)
        rows = _rows(nothing, pa.array([], id_type), nothing, nothing, np.empty((0, 2)))
        kde = calibration.blank if calibration and calibration.width == width else options.new_kde()
        return cls(options, kde, options.new_clusterer(), rows)

    @property
    def core_ids(self) -> np.ndarray:
        return self.rows["core_id"].to_numpy()

    @property
    def arrivals(self) -> np.ndarray:
        """The arrival numbers of the live points, which ascend."""
        return self._of_points(self.rows["arrival"].to_numpy())

    @property
    def point_ids(self) -> np.ndarray:
        """The KDE's ids of the live points."""
        return self._of_points(self.core_ids)

    @property
    def nbytes(self) -> int:
        return self.kde.nbytes + self.rows.get_total_buffer_size() + self.kept.nbytes

    def ids_of(self, core_ids: np.ndarray) -> pa.Array:
        """Return the user's ids of some points or queries."""
        return self.rows["id"].take(np.searchsorted(self.core_ids, core_ids))

    def add(self, block: PointBlock, arrivals: np.ndarray) -> np.ndarray:
        """Add any points. Return the KDE's ids of these, and of the rows that they or a removal moved."""
        if not len(block):
            return self.kde.pop_moved()
        earlier_space = self.kde.feature_space
        new = self.kde.add_points(block.vectors, block.weights)
        clusters = self._provisional(new, block.vectors) if self.options.graph else None
        rows = _rows(new, block.ids, block.times, arrivals, self._space.to_map(block.vectors), clusters)
        self.rows = pa.concat_batches([self.rows, rows])
        if block.kept is not None:
            self.kept.add(new, block.kept)
        self._drop_expired_rows()
        moved = self.kde.pop_moved()
        if earlier_space in (None, self._space) or not (
            self.options.standardize or block.vectors.shape[1] > 2
        ):
            return np.concatenate([moved, new])
        places = self.kde.map_coordinates()  # new scales or a new map have moved every row
        self.rows = _with(self.rows, map_x=places[:, 0], map_y=places[:, 1])
        return self.core_ids

    def remove(self, arrivals: np.ndarray) -> None:
        """Take out the points with these arrival numbers, but for any that have expired."""
        live = self.arrivals
        places = live.searchsorted(arrivals)
        places = np.sort(places[live.searchsorted(arrivals, "right") > places])
        if len(places):
            self.kde.remove_points(self.point_ids[places])
            self._drop_expired_rows()

    def watch(self, block: PointBlock) -> np.ndarray:
        """Add queries, and return the KDE's ids of them."""
        new, arrivals = self.kde.add_queries(block.vectors), np.full(len(block), _OF_QUERY)
        rows = _rows(new, block.ids, block.times, arrivals, self._space.to_map(block.vectors))
        self.rows = pa.concat_batches([self.rows, rows])
        return new

    def unwatch(self, ids: pa.Array) -> None:
        goes = pc.and_(self.rows["is_query"], pc.is_in(self.rows["id"], ids))
        self.kde.remove_queries(self.rows["core_id"].filter(goes).to_numpy())
        self.rows = self.rows.filter(pc.invert(goes))

    def expire(self, now: int, max_age: int) -> None:
        """If a point is older than ``max_age``, drop the oldest eighth of that span."""
        is_point = self._is_point()
        times = self.rows["time"].to_numpy()[is_point]
        if len(times) and times[0] < now - max_age:
            newest_to_go = np.searchsorted(times, now - max_age * 7 // 8) - 1
            self.kde.forget(int(self.core_ids[is_point][newest_to_go]) + 1)
            self._drop_expired_rows()

    def estimates(self, core_ids: np.ndarray) -> dict[str, Any]:
        """Return the columns that describe some points or queries; a cluster is −1 where there is none."""
        kde, live = self.kde, self.core_ids
        ids = None if np.array_equal(core_ids, live) else core_ids  # None saves looking for each
        rows = self.rows if ids is None else self.rows.take(live.searchsorted(ids))
        return {
            **{name: rows[name] for name in ("id", "is_query", "map_x", "map_y")},
            "cluster": rows["cluster"].to_numpy(),
            "kernel_sum": kde.kernel_sums(ids),
            "log_density": kde.log_densities(ids),
            "log_density_loo": kde.log_densities(ids, leave_one_out=True),
            "density_percentile": kde.density_percentiles(ids) if kde.n_points else None,
            "anomaly_score": kde.anomaly_scores(ids),
            "bandwidth": kde.bandwidth,
            "kept": self.kept.take(core_ids),
        }

    def snapshot(self) -> dict[str, Any]:
        """Cluster the live points, if there is a graph, and return their columns."""
        if (graph := self.kde.graph) is not None:
            clusters = np.full(len(self.rows), _NO_CLUSTER)
            clusters[self._is_point()] = self.clusterer.update(graph)
            self.rows = _with(self.rows, cluster=clusters)
        return self.estimates(self.point_ids) | {"graph_bandwidth": graph and graph.bandwidth}

    def edges(self, ids: pa.Array) -> dict[str, Any]:
        """Return the columns of each edge, once and from its older end, given the live points' ids."""
        upper = triu(self.kde.graph.adjacency(), format="coo")  # type: ignore[union-attr]
        return {"source": ids.take(upper.row), "target": ids.take(upper.col), "weight": upper.data}

    def notes(self) -> dict[str, Any]:
        """Return what a part says of the model as a whole."""
        warnings = advice.on_scales(self.options, self._space)
        warnings |= advice.on_bandwidth(self.kde, self.point_ids)
        return {
            "live_points": self.kde.n_points,
            "bandwidth": self.kde.bandwidth,
            "dimension": len(self._space.scales),
            "metric": self.options.metric,
            "standardize": self.options.standardize,
            "map_axes": self._axis_names(),
            "kept": self.kept.schema.names if self.kept.schema else [],
            "warnings": warnings,
        }

    def with_graph_notes(self, notes: dict[str, Any]) -> dict[str, Any]:
        """Return the ``notes``, and what only a snapshot says."""
        if (graph := self.kde.graph) is None:
            return notes
        return notes | {
            "graph_bandwidth": graph.bandwidth,
            "eigenvalues": self.clusterer.eigenvalues.tolist(),
            "warnings": notes["warnings"] | advice.on_graph_bandwidth(self.options, graph),
        }

    def _provisional(self, core_ids: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Ask the neighbours that each new point has drawn, or else draw some from the last snapshot."""
        clusters = self.clusterer.provisional(core_ids)
        if (is_open := clusters == _NO_CLUSTER).any():
            with contextlib.suppress(ValueError):  # there is no snapshot yet, or none of its points is live
                clusters[is_open] = self.clusterer.predict(vectors[is_open])
        return clusters

    def _axis_names(self) -> list[str | None]:
        """Return what the map's axes show; the second is None if there is only one feature."""
        options, width = self.options, len(self._space.scales)
        if options.metric == "latlon":
            return ["longitude", "latitude"]
        if width > 2:
            return ["principal component 1", "principal component 2"]
        return [options.feature_name(0), options.feature_name(1) if width == 2 else None]

    def _of_points(self, column: np.ndarray) -> np.ndarray:
        return column[self._is_point()] if self.rows["is_query"].true_count else column

    @property
    def _space(self) -> FeatureSpace:
        if (space := self.kde.feature_space) is None:
            raise RuntimeError("the model has had no rows")
        return space

    def _is_point(self) -> np.ndarray:
        return ~self.rows["is_query"].to_numpy(zero_copy_only=False)

    def _drop_expired_rows(self) -> None:
        if self.rows["is_query"].false_count > self.kde.n_points:
            self.rows = self.rows.take(np.searchsorted(self.core_ids, self.kde.ids))
            self.kept.shrink_to(self.core_ids)
