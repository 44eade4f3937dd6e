"""``EstimateAndCluster``: blocks of points in, estimates and snapshots out."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import TestOptions
from apache_beam.transforms.window import FixedWindows, GlobalWindows

from dynkde.transforms._common.files import absolute, lies_in
from dynkde.transforms._common.runners import runs_on
from dynkde.transforms._elements.block import BLOCK_BYTES, PointBlock, Rejected
from dynkde.transforms._elements.parts import Part
from dynkde.transforms._key.options import Options, check_duration
from dynkde.transforms._queries import StandingQueries
from dynkde.transforms._read import ReadPoints
from dynkde.transforms._records.validate import Points
from dynkde.transforms._state.journal import Storage
from dynkde.transforms._state.model_folder import ModelFolder
from dynkde.transforms._state.track import track

Folder = str | os.PathLike[str]
_MOST_CACHE_BYTES = 1 << 50  # a petabyte


class Results(NamedTuple):
    """What ``EstimateAndCluster`` gives, all in the global window.

    Attributes:
        estimates: Arrow batches of a few MB at most, with the columns of ``estimates/``.
        snapshots: The same for ``snapshots/``.
        edges: The same for ``edges/``; empty unless they were asked for.
        rejected: ``Rejected`` records.
        parts: All the tables together, as ``WriteResults`` needs them. Its elements are not public.
    """

    estimates: beam.PCollection
    snapshots: beam.PCollection
    edges: beam.PCollection
    rejected: beam.PCollection
    parts: beam.PCollection

    @property
    def clusters(self) -> beam.PCollection:
        """Arrow batches with the columns of ``clusters/``. It is not one of the tuple's five fields."""
        # Kept on the parts, as Beam makes a new tuple from the fields whenever it is given one.
        parts: Any = self.parts
        if not hasattr(parts, "_dynkde_clusters"):
            label = f"Clusters({parts.producer.full_label.replace('/', '.')})"
            parts._dynkde_clusters = parts | label >> batches_of("clusters")
        return parts._dynkde_clusters


class EstimateAndCluster(beam.PTransform):
    """Keeps a KDE and a similarity graph for each key, and gives ``Results``.

    The input is a source's ``good`` blocks, or the source's whole result, whose ``bad`` records then join
    ``Results.rejected``. It may be bounded or not, and in the global window or in fixed windows, which
    act as ``window_size``. Times are in seconds of event time.

    Args:
        kernel, bandwidth, gamma, degrees_of_freedom, epsilon, method, max_points, seed: As in ``DynamicKDE``.
        metric: "euclidean"; "cosine" for directions; or "latlon" for a latitude and a longitude in degrees,
            with bandwidths in km.
        standardize: Divide each feature by its standard deviation within the key: over all of a bounded
            input, or over about the first 1,000 points of a stream.
        feature_names: Name the features in warnings and on the map, and must agree with a loaded model's.
        periodic: Maps the name or index of each feature that wraps around to its period: ``{"hour": 24}``.
        on_repeat: What a known id does when it comes with new features: "reject" the row, or "replace"
            the point.
        move_factor: An estimate is given again when its sum has moved by this factor.
        graph: False for densities alone.
        graph_bandwidth, n_neighbors, weights: As in ``SimilarityGraph``.
        n_clusters, min_cluster_size, resolution, clustering: As in ``SpectralClusterer``.
        edges: Give each snapshot's edges too.
        snapshot_every: Take a snapshot whenever a key has had a multiple of this many points.
        snapshot_interval: Take one at each multiple of this time, if the key has had points since its last.
        max_age: Drop points before they are older than this.
        idle_timeout: Drop a key's model when it has had no row for this long.
        window_size: Start a new model at each multiple of this time.
        allowed_lateness: How long a stream's points wait for earlier ones.
        queries: Files of points to watch, for each key or, with no key column, for all keys.
        load_models: A folder of final models to start from.
        save_models: A folder for the final model of each key. What it holds stays until the job has ended.
        checkpoint_location: A folder, shared by all workers, for the checkpoints of a stream's large
            models. Without one they go in state, or on Dataflow under ``temp_location``.
        checkpoint_retention: For how many seconds a replaced checkpoint is kept, for rollbacks.
            A durable local stream has none, and keeps none.
        cache_bytes: How much memory each worker process may spend on keeping a stream's models loaded.
    """

    def __init__(
        self,
        *,
        queries: ReadPoints | None = None,
        load_models: Folder | None = None,
        save_models: Folder | None = None,
        checkpoint_location: Folder | None = None,
        checkpoint_retention: float = 3600.0,
        cache_bytes: int = 4 << 30,
        **options: Any,
    ) -> None:
        super().__init__()
        if unknown := sorted(options.keys() - {option.name for option in fields(Options)}):
            raise TypeError(f"EstimateAndCluster has no option {unknown[0]!r}")
        self._options = Options(**options)
        check_duration("checkpoint_retention", checkpoint_retention, may_be_zero=True)
        check_cache_bytes(cache_bytes)
        checkpoints, load, save = (
            None if folder is None else absolute(os.fspath(folder)).rstrip("/")
            for folder in (checkpoint_location, load_models, save_models)
        )
        if load and save and lies_in(load, save) and lies_in(save, load):
            raise ValueError(
                "save_models must differ from load_models, or a retry would start from its own result"
            )
        if load is not None:
            ModelFolder(load).recover()
            ModelFolder(load).check(self._options)
        self._storage = Storage(checkpoints, checkpoint_retention, cache_bytes, load, save)
        self._queries = StandingQueries(queries, self._options.metric)

    def expand(self, points: Any) -> Any:  # Results; Beam warns of any hint but a PCollection
        blocks = blocks_of(points, "EstimateAndCluster")
        options, storage = _with_window_of(blocks, self._options), self._storage
        if storage.checkpoint_location is None and runs_on(blocks.pipeline, "DataflowRunner"):
            temporary = blocks.pipeline.options.get_all_options()["temp_location"]
            storage = replace(
                storage, checkpoint_location=temporary and FileSystems.join(temporary, "dynkde")
            )
        blocks = blocks | "Unwindow" >> beam.WindowInto(GlobalWindows())
        if storage.save_models and not blocks.pipeline.options.view_as(TestOptions).dry_run:
            ModelFolder(storage.save_models).recover()
        loaded = ModelFolder(storage.load_models).progress() if storage.load_models else ()
        queried = (
            [key for key, _ in loaded if self._queries.has_any_for(key)] if self._queries.checksum else []
        )
        parts, set_aside = track(blocks, options, storage, self._queries, queried)
        if isinstance(points, Points):
            set_aside.append(points.bad | "UnwindowRejected" >> beam.WindowInto(GlobalWindows()))
        rejected = set_aside | "Rejected" >> beam.Flatten().with_output_types(Rejected)
        tables = (parts | kind.title() >> batches_of(kind) for kind in ("estimates", "snapshots", "edges"))
        return Results(*tables, rejected, parts)  # type: ignore[call-arg]


def check_cache_bytes(cache_bytes: object) -> None:
    if type(cache_bytes) is not int or not 0 <= cache_bytes <= _MOST_CACHE_BYTES:
        raise ValueError(f"cache_bytes must be a whole number from 0 to 2**50, not {cache_bytes!r}")


def blocks_of(points: Any, transform: str) -> beam.PCollection:
    """Return the blocks in what a transform was given."""
    blocks, types = (
        points.good if isinstance(points, Points) else points,
        (PointBlock, Any, beam.typehints.Any),
    )
    if not isinstance(blocks, beam.PCollection) or blocks.element_type not in types:
        raise TypeError(f"{transform} takes blocks of points: put ToPoints before it")
    return blocks


def _with_window_of(blocks: beam.PCollection, options: Options) -> Options:
    """The tracker keeps windows itself: a runner drops, unseen, what comes late for one of its own."""
    windows = blocks.windowing.windowfn
    if isinstance(windows, GlobalWindows):
        return options
    if not isinstance(windows, FixedWindows) or windows.offset.micros:
        raise ValueError(
            f"the points must be in the global window or in FixedWindows with no offset, not {windows!r}"
        )
    size = windows.size.micros / 1e6
    if options.window_size not in (None, size):
        raise ValueError(
            f"window_size is {options.window_size}, but the points are in windows of {size} seconds"
        )
    return replace(options, window_size=size)


def batches_of(kind: str) -> beam.PTransform:
    """Takes parts, and gives the Arrow batches of one table."""
    return beam.FlatMap(_batches, kind).with_output_types(pa.RecordBatch)


def _batches(part: Part, kind: str) -> Iterator[pa.RecordBatch]:
    if part.kind != kind or not len(part.rows):
        return
    if part.rows.get_total_buffer_size() <= BLOCK_BYTES:  # much quicker than nbytes
        yield part.rows
    else:
        step = max(1, len(part.rows) * BLOCK_BYTES // part.rows.nbytes)
        for start in range(0, len(part.rows), step):
            # A slice would take its whole parent along when it is encoded.
            yield part.rows if step >= len(part.rows) else pa.concat_batches([part.rows.slice(start, step)])
