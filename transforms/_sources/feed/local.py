"""Runs a feed on ``BundleBasedDirectRunner``, and makes the stream durable.

That runner moves no watermark for a splittable DoFn and finalizes no bundle, so the feed is a root step with
an evaluator of its own, as Beam's Pub/Sub read is there. Only this module and ``local_state`` use the
runner's internals.

The runner comes back to a root only when every other step has nothing left to do. So each poll has rounds:

1. Its elements go into the keys' buffers. The watermark stands still, so no model changes.
2. The state is synced, with the next watermark, and the poll is committed: messages are acknowledged.
3. The watermark moves, timers fire, and results are written.

After a kill in round 1 nothing has happened. After one in round 3 the same timers fire on the same state.
"""

from __future__ import annotations

import itertools
import logging
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.runners.direct.transform_evaluator import TransformEvaluatorRegistry, _TransformEvaluator
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms.userstate import is_stateful_dofn
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from dynkde.transforms._common.durable import begin_durable_stream
from dynkde.transforms._elements.block import NO_TIME
from dynkde.transforms._sources.feed.feed import Feed
from dynkde.transforms._sources.feed.local_state import Durability, KeyStates, LocalState, Place

_LOGGER = logging.getLogger(__name__)
_END = MAX_TIMESTAMP.micros
_LAST_CALL = _END - 1000  # past the global window, so every timer fires, yet the step runs once more

Rounds = Iterator[list[Any]]  # what the feed emits each time that the runner has caught up


class LocalFeed(beam.PTransform):
    """``WriteResults`` sets ``durability``, as its folder is where the state goes."""

    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self.feed = feed
        self.durability: Durability | None = None

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        TransformEvaluatorRegistry._test_evaluators_overrides[LocalFeed] = _Evaluator
        return beam.PCollection(begin.pipeline, is_bounded=False)

    def get_windowing(self, inputs: Any) -> beam.Windowing:
        return beam.Windowing(GlobalWindows())

    def infer_output_type(self, input_type: Any) -> Any:
        return self.feed.element_type


def has_state(transform: Any) -> bool:
    return isinstance(transform, beam.ParDo) and is_stateful_dofn(transform.dofn)


def has_our_state(transform: Any) -> bool:
    return has_state(transform) and type(transform.dofn).__module__.startswith("dynkde.")


class _Run:
    """A stream that is kept in memory alone. A poll is committed once every step has taken its elements."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.reader = feed.open()
        self.watermark = NO_TIME
        self._rounds = self._whole_run()
        self._error: Exception | None = None

    def step(self) -> list[Any]:
        try:
            if self._error is None:
                return next(self._rounds, [])
        except Exception as error:
            self._error = error
        raise self._error  # also each time that the runner tries again

    def _whole_run(self) -> Rounds:
        yield from self._read()
        self.watermark = _LAST_CALL
        yield []
        self.reader.close()
        self.watermark = _END

    def _read(self, mark: bytes = b"") -> Rounds:
        for number in itertools.count(1):
            poll = self.reader.poll(number, mark)
            if poll.elements:
                timestamp = Timestamp(micros=max(poll.earliest, self.watermark))
                yield [GlobalWindows.windowed_value(element, timestamp) for element in poll.elements]
            place = Place(poll.mark, max(self.watermark, poll.watermark), self._feed.ends_after(poll))
            self._save(place)
            self.reader.commit(number)
            mark, self.watermark = place.mark, place.watermark
            yield []
            if place.is_stopping:
                return

    def _save(self, place: Place) -> None:
        pass


class _DurableRun(_Run):
    """Its end is only a stop: the watermark that the keys see stays where it is, for the next run."""

    def __init__(self, feed: Feed, durability: Durability, steps: Mapping[str, KeyStates]) -> None:
        self._durability, self._state = durability, LocalState(durability, steps, feed.kind)
        self._stream = begin_durable_stream()
        super().__init__(feed)
        if not durability.has_deadlines:
            self.reader.expect_no_deadlines()

    def _read(self, mark: bytes = b"") -> Rounds:
        place = self._state.place
        self.watermark = place.watermark
        yield []
        if place.is_stopping:
            yield from self._stop()
        yield from super()._read(place.mark)
        yield from self._stop()
        self._state.drop_timers()
        self._durability.finish()

    def _stop(self) -> Rounds:
        place = self._state.place
        self._stream.is_stopping = True
        self._stream.files_read = place.mark if self._feed.kind == "files" else b""
        for _ in self._state.fire_timers_early():
            yield []
        self._stream.is_stopping = False
        self._save(place._replace(is_stopping=False))

    def _save(self, place: Place) -> None:
        self._state.save(place)
        while self._stream.after_sync:
            self._stream.after_sync.popitem()[1]()


_RUNS: weakref.WeakKeyDictionary[Any, dict[str, _Run]] = weakref.WeakKeyDictionary()


def _start(transform: LocalFeed, context: Any) -> _Run:
    if transform.durability is None:
        return _Run(transform.feed)
    if sum(isinstance(root.transform, LocalFeed) for root in context._root_transforms) > 1:
        _LOGGER.warning("This stream is not durable, as its pipeline has more than one source")
        return _Run(transform.feed)
    ours = (step for step in context._step_names if has_our_state(step.transform))  # upstream ones first
    states = {step.full_label: context._transform_keyed_states[step] for step in ours}
    return _DurableRun(transform.feed, transform.durability, states)


def _has_caught_up(context: Any) -> bool:
    """A bundle that has failed stays pending. So does one that waits for a side input, which is no harm."""
    return not any(
        step._pending or step._fired_timers
        for applied, step in context._watermark_manager._transform_to_watermarks.items()
        if not (isinstance(applied.transform, LocalFeed) or applied.side_inputs)
    )


class _Evaluator(_TransformEvaluator):
    """The runner makes one whenever it has nothing else to do, which is also so after a step has failed."""

    def process_element(self, element: Any) -> None:
        pass

    def finish_bundle(self) -> TransformResult:
        context, transform = self._evaluation_context, self._applied_ptransform.transform
        runs, feed = _RUNS.setdefault(context, {}), transform.feed
        if feed.name not in runs:
            runs[feed.name] = _start(transform, context)
            weakref.finalize(context, runs[feed.name].reader.close)
        run = runs[feed.name]
        bundle = context.create_bundle(next(iter(self._outputs)))
        for value in run.step() if _has_caught_up(context) else ():
            bundle.output(value)
        again = context.create_bundle(beam.pvalue.PBegin(transform.pipeline))
        again.output(GlobalWindows.windowed_value(b"", MAX_TIMESTAMP))  # an empty one would stay pending
        holds = {None: Timestamp(micros=run.watermark)}
        bundles = [bundle] if bundle.has_elements() else []  # the runner would set up every step for it
        return TransformResult(self, bundles, [again] if run.watermark < _END else [], None, holds)
