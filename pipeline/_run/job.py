"""Assembles the main job from the command's options. Every check happens here, before any work starts."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import TestOptions

from dynkde.pipeline._options.flags import FILES, MODEL, PUBSUB, SOURCE, Flag
from dynkde.pipeline._options.runner import new_pipeline
from dynkde.pipeline._results.output import REPORT
from dynkde.pipeline._run.earlier import padded_keys, saved_features, with_stored_keys
from dynkde.transforms import EstimateAndCluster, ReadPoints, ReadPointsFromPubSub, WriteResults
from dynkde.transforms._claim import OWN_FOLDERS
from dynkde.transforms._common.files import absolute, delete_file, lies_in
from dynkde.transforms._common.runners import runs_on
from dynkde.transforms._key.options import DURATIONS
from dynkde.transforms._read import ResumedFolder, file_tasks
from dynkde.transforms._records.columns import numbered
from dynkde.transforms._sink.folder import CHECKPOINTS
from dynkde.transforms._sink.marker import Run
from dynkde.transforms._state.model_folder import ModelFolder
from dynkde.transforms._write import claimed_run

_LOGGER = logging.getLogger(__name__)
PUBSUB_PATH = re.compile(r"projects/[^/]+/(subscriptions|topics)/[^/]+")
Source = ReadPoints | ReadPointsFromPubSub


@dataclass(frozen=True)
class Job:
    pipeline: beam.Pipeline
    source: Source
    output: str
    is_streaming: bool
    continues_models: bool
    run: Run = field(default_factory=Run)

    @property
    def is_local_stream(self) -> bool:
        return self.is_streaming and runs_on(self.pipeline, "BundleBasedDirectRunner")

    @property
    def is_dry_run(self) -> bool:
        return bool(self.pipeline.options.view_as(TestOptions).dry_run)


class Outlet(NamedTuple):
    """What any job starts with: an empty pipeline, its last step, and the run that it is to resume."""

    pipeline: beam.Pipeline
    is_streaming: bool
    write: WriteResults
    output: str
    earlier: Run | None

    @classmethod
    def of(cls, options: Mapping[str, Any], beam_flags: Sequence[str]) -> Outlet:
        is_streaming = bool(PUBSUB_PATH.fullmatch(options["input"])) or "watch_interval" in options
        pipeline = new_pipeline(beam_flags, options, streaming=is_streaming)
        resume, output = options.get("resume", False), options["output"]
        write = WriteResults(output, overwrite=options.get("overwrite", False), resume=resume)
        may_resume = resume and not pipeline.options.view_as(TestOptions).dry_run
        earlier = Run.read(absolute(output)) if may_resume else None
        return cls(pipeline, is_streaming, write, absolute(output), earlier)

    def claimed(self, job: Job, options: Mapping[str, Any]) -> Job:
        """Return a job with its run, once ``write`` has been applied."""
        if options.get("resume") and self.earlier is None and not job.is_dry_run:
            _LOGGER.warning("%s holds no run to resume, so this one starts anew", self.output)
        return replace(job, run=claimed_run(self.write))


def assemble(options: Mapping[str, Any], beam_flags: Sequence[str]) -> Job:
    """Return the job, with its output folder claimed, or raise ``ValueError``."""
    pipeline, is_streaming, write, output, earlier = outlet = Outlet.of(options, beam_flags)
    source = read_source(options, earlier)
    job = Job(pipeline, source, output, is_streaming, "load_models" in options)
    _check_together(options, job, earlier)
    check_paths(options, job)
    model = {"checkpoint_location": FileSystems.join(job.output, CHECKPOINTS), **chosen(options, MODEL)}
    feature_names = _feature_names(options, job.source)
    if "periodic" in model:
        model["periodic"] = _by_name_or_place(model["periodic"], feature_names or ())
    estimate = EstimateAndCluster(
        graph=not options.get("no_graph"),
        queries=_queries(options, job.source),
        feature_names=feature_names,
        **model,
    )
    points = with_stored_keys(pipeline | "ReadPoints" >> job.source, padded_keys(options, earlier))
    points | estimate | write
    if options.get("overwrite") and not job.is_dry_run:
        _retire_leftovers(options, job)
    return outlet.claimed(job, options)


def _feature_names(options: Mapping[str, Any], source: Source) -> list[str] | None:
    """Return a name for each feature, unless they come as one list or with no names."""
    names = list(source.features if isinstance(source, ReadPoints) else options.get("features", ()))
    is_list = len(names) == 1 and not (isinstance(source, ReadPoints) and source.dimension == 1)
    return None if is_list or names == numbered(len(names)) else names


def _by_name_or_place(periods: Mapping[str, float], names: Sequence[str]) -> dict[str | int, float]:
    """Features with no names are given by their place, from 0, or as ``column_1`` and so on."""

    def feature(name: str) -> str | int:
        if not names and (match := re.fullmatch(r"column_([1-9][0-9]*)", name)):
            return int(match[1]) - 1
        return int(name) if name.isdecimal() and name not in names else name

    return {feature(name): period for name, period in periods.items()}


def _retire_leftovers(options: Mapping[str, Any], job: Job) -> None:
    """The replaced run's report and models would pass for this run's. The models go once new ones exist."""
    if FileSystems.exists(report := FileSystems.join(job.output, REPORT)):
        delete_file(report)
    if "save_models" in options and (models := ModelFolder(absolute(options["save_models"]))).names():
        models.replace_next()


def chosen(options: Mapping[str, Any], flags: Iterable[Flag]) -> dict[str, Any]:
    return {flag.name: options[flag.name] for flag in flags if flag.name in options}


def read_source(options: Mapping[str, Any], earlier: Run | None = None) -> Source:
    """Return what reads the input. Files give the features of ``load_models``, unless others are named."""
    is_pubsub = bool(PUBSUB_PATH.fullmatch(options["input"]))
    kind, own, others = (ReadPointsFromPubSub, PUBSUB, FILES) if is_pubsub else (ReadPoints, FILES, PUBSUB)
    if misplaced := chosen(options, others):
        raise ValueError(f"{next(iter(misplaced))} does not apply to {'Pub/Sub' if is_pubsub else 'files'}")
    given = chosen(options, (*SOURCE, *own))
    if earlier and earlier.source and "watch_interval" in options:
        return ResumedFolder(earlier.source, options["input"], **given)
    if not is_pubsub and "features" not in given and (features := saved_features(options)):
        with suppress(ValueError):  # the default features then show the user how the two differ
            return kind(options["input"], features=features, **given)
    return kind(options["input"], **given)


def _check_together(options: Mapping[str, Any], job: Job, earlier: Run | None) -> None:
    # The files say which roles are filled, as those of rejected points bring their own ids and times.
    tasks = file_tasks(job.source) if isinstance(job.source, ReadPoints) else None
    roles = [task.layout.roles for task in tasks or ()]
    timed = [name for name in DURATIONS if options.get(name)]
    if timed and any(one.time is None for one in roles):
        raise ValueError(f"{timed[0]} needs event times: set time_column")
    if options.get("method") == "lsh" and "weight_column" in options:
        raise ValueError("method lsh takes no weights, so weight_column cannot be set: use method cells")
    if "load_models" in options and any(one.id is None for one in roles):
        raise ValueError("load_models needs id_column: positions would repeat the ids of the earlier job")
    has_state = job.is_streaming and not runs_on(job.pipeline, "PrismRunner")
    is_retry = earlier is not None and not (earlier.is_stream or earlier.is_finished(job.output))
    if options.get("resume") and not ("load_models" in options or has_state or is_retry):
        raise ValueError("resume needs load_models here: with no state, the job would write over the results")
    may_replace = job.is_dry_run or options.get("overwrite") or options.get("resume")
    if "save_models" in options and not may_replace and ModelFolder(absolute(options["save_models"])).names():
        raise ValueError(f"save_models {options['save_models']} holds another run's models: set overwrite")


def check_paths(options: Mapping[str, Any], job: Job) -> None:
    """Refuse a job that would delete what it reads, or read what it writes."""
    given = {
        name: absolute(options[name]) for name in ("queries", "load_models", "save_models") if name in options
    }
    paths = [("the input", path) for path in (job.source.files if isinstance(job.source, ReadPoints) else ())]
    own_folders = [FileSystems.join(job.output, folder) for folder in OWN_FOLDERS]
    by_folder = {FileSystems.split(path)[0]: (name, path) for name, path in paths}  # one look for each
    for name, path in (*by_folder.values(), *given.items()):
        if any(lies_in(path, folder) for folder in own_folders):
            raise ValueError(f"{name} {path} lies among the results: choose another output")
    if "watch_interval" in options and lies_in(job.output, absolute(options["input"])):
        raise ValueError("the output lies in the watched folder, so results would be read as points")


def _queries(options: Mapping[str, Any], source: Source) -> ReadPoints | None:
    """Read queries as the points are read, with those of their columns that the query files have."""
    if "queries" not in options:
        return None
    path, how = (
        options["queries"],
        chosen(options, (flag for flag in FILES if flag.name in ("encoding", "delimiter", "decimal"))),
    )
    how["missing_values"] = options.get("missing_values", ())
    features = source.features if isinstance(source, ReadPoints) else options.get("features")
    try:
        how["features"] = ReadPoints(path, features=features, **how).features
    except ValueError as error:
        how["features"] = _unnamed_features(path, how, error)
    for role in ("id_column", "key_column"):
        if role in options and _can_read(path, **how, **{role: options[role]}):
            how[role] = options[role]
    queries = ReadPoints(path, **how)
    if isinstance(source, ReadPoints) and source.dimension not in (None, queries.dimension):
        raise ValueError(f"queries have {queries.dimension} features, but the points have {source.dimension}")
    if isinstance(source, ReadPoints) and queries.id_type == pa.string() != source.id_type:
        raise ValueError("queries have text ids, but the points' ids are whole numbers")
    return queries


def _unnamed_features(path: str, how: Mapping[str, Any], error: ValueError) -> tuple[str, ...]:
    """Columns are matched by place only in files that give them no names, such as .npy."""
    features = ReadPoints(path, **how).features if _can_read(path, **how) else ()
    if not features or list(features) != numbered(len(features)):
        raise ValueError(f"queries: {error}") from error
    return features


def _can_read(path: str, **options: Any) -> bool:
    try:
        ReadPoints(path, **options)
    except ValueError:
        return False
    return True
