"""Assembles the job of ``dynkde score``, and tells the user what came of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
from apache_beam.io.filesystems import FileSystems

from dynkde.pipeline._results.output import read_columns, table_parts
from dynkde.pipeline._results.summary import printable, rejection_lines
from dynkde.pipeline._run.earlier import padded_keys, saved_features, with_stored_keys
from dynkde.pipeline._run.job import PUBSUB_PATH, Job, Outlet, Source, check_paths, read_source
from dynkde.transforms import ReadPoints, ScorePoints
from dynkde.transforms._common.files import absolute
from dynkde.transforms._common.text import listed
from dynkde.transforms._elements.block import DEFAULT_KEY
from dynkde.transforms._read import file_tasks
from dynkde.transforms._scoring.key_scorer import places_of
from dynkde.transforms._sink.folder import write_empty
from dynkde.transforms._state.model_folder import ModelFolder

_UNUSUAL = 4.0  # an anomaly score that is seldom chance
_REJECTED_SHOWN = 3


def assemble_scoring(options: Mapping[str, Any], beam_flags: Sequence[str]) -> Job:
    """Return the job, with its output folder claimed, or raise ``ValueError``."""
    pipeline, is_streaming, write, output, earlier = outlet = Outlet.of(options, beam_flags)
    score = ScorePoints(
        options["load_models"], **{name: options[name] for name in options.keys() & {"cache_bytes"}}
    )
    if earlier and not (is_streaming and earlier.is_stream) and earlier.is_finished(output):
        raise ValueError(
            f"the run in {output} has finished, so resume would score rows twice: choose another output"
        )
    is_pubsub = PUBSUB_PATH.fullmatch(options["input"])
    if is_pubsub and "features" not in options and (features := saved_features(options)):
        options = {**options, "features": features}
    job = Job(pipeline, read_source(options, earlier), output, is_streaming, continues_models=True)
    _check_suits_models(options, job.source)
    check_paths(options, job)
    with_stored_keys(pipeline | "ReadPoints" >> job.source, padded_keys(options, None)) | score | write
    return outlet.claimed(job, options)


def _check_suits_models(options: Mapping[str, Any], source: Source) -> None:
    """Refuse an input of which every row would be rejected, for want of a key or of a feature."""
    models = ModelFolder(absolute(options["load_models"]))
    tasks = file_tasks(source) if isinstance(source, ReadPoints) else None
    has_keys = any(task.layout.roles.key for task in tasks) if tasks else "key_column" in options
    if not (has_keys or FileSystems.exists(models.path_of(DEFAULT_KEY))):
        raise ValueError(
            f"the models in {models.path} are for keys such as {next(models.progress())[0]!r}: set key_column"
        )
    if isinstance(source, ReadPoints) and source.dimension:
        try:
            places_of(saved_features(options), source.features, source.dimension)
        except ValueError as error:
            given = "features" if "features" in options else "the input"
            raise ValueError(f"{given} {error}; it has {listed(source.features)}") from None


def conclude_scoring(job: Job, _: Container[str]) -> None:
    """Print a summary. It comes from the files, as not every runner reports its metrics."""
    keys, scored, unusual = set[str](), 0, 0
    for part in table_parts(job.output, "scores"):
        rows = read_columns(part, ["key", "anomaly_score"])
        keys.update(rows["key"].unique().to_pylist())
        scored += len(rows)
        unusual += int(np.count_nonzero(rows["anomaly_score"].to_numpy() > _UNUSUAL))
    if not scored and isinstance(job.source, ReadPoints):
        write_empty(job.output, "scores", job.source.id_type)
    reasons, first = Counter[str](), list[dict[str, str]]()
    for part in table_parts(job.output, "rejected"):
        rows = read_columns(part, ["source", "reason"])
        reasons.update(rows["reason"].to_pylist())
        first += rows.slice(0, _REJECTED_SHOWN - len(first)).to_pylist()
    lines = [
        f"Scored: {scored:,}. Rejected: {reasons.total():,}. Keys: {len(keys):,}.",
        *(printable(f"  {bad['source']}: {bad['reason']}") for bad in first),
        *rejection_lines(reasons, scored + reasons.total()),
    ]
    if scored:
        lines.append(
            f"Unusual, with an anomaly score above {_UNUSUAL:g}: {unusual:,} ({unusual / scored:.1%})."
        )
    print("\n".join([*lines, f"Results: {FileSystems.join(job.output, 'scores')}"]), flush=True)
    if not job.is_streaming and reasons.total() > scored:
        raise RuntimeError(
            f"most records were rejected; see why in {FileSystems.join(job.output, 'rejected')}"
        )
