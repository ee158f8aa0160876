"""Sorts a whole recording as fast as it can go, and otherwise as the daemon would."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtsort.core.arrays import RawArray
from rtsort.core.model import Model
from rtsort.core.probe import Probe
from rtsort.core.records import Event, Spikes, follow_merges
from rtsort.core.settings import Settings
from rtsort.sorting.pipeline import Pipeline
from rtsort.sorting.schedule import CALIBRATION_S, OPENING_S

Blocks = Iterable[tuple[int, RawArray]]
"""(index of the first sample, (n_samples, n_channels) of the source). A jump in the index is a gap."""
_BLOCK_SAMPLES = 16384
_LASTING_CHANGES = ("tissue_jumped", "gain_changed")


@dataclass(frozen=True)
class SortResult:
    spikes: Spikes
    """In time order. Units that were merged carry the id they were merged into."""
    model: Model | None
    """The last one. None if the recording held no signal."""
    events: list[Event]


def _feed(pipeline: Pipeline, first: int, block: RawArray) -> Spikes:
    pipeline.skip(first - pipeline.next_sample)
    return pipeline.process(block)


def _cut_at(blocks: Blocks, n_samples: int) -> Iterator[tuple[int, RawArray]]:
    """The same samples, with a block ending after `n_samples` of them."""
    n_left = n_samples
    for first, block in blocks:
        if 0 < n_left < len(block):
            yield first, block[:n_left]
            yield first + n_left, block[n_left:]
        else:
            yield first, block
        n_left -= len(block)


def sort_blocks(read: Callable[[], Blocks], pipeline: Pipeline) -> Iterator[tuple[Spikes, list[Event]]]:
    """Yield spikes and events as the recording goes by. `read` starts it from the beginning.

    The spikes of the opening stretch are held back, and found again with the model that was learned from it.
    If the signal has changed for good in it, that model does not fit what came before, and they stay as first found.
    """
    first_sample = pipeline.next_sample
    n_opening = pipeline.schedule.samples(OPENING_S) if pipeline.settings.learn else 0
    n_calibrating = 0 if pipeline.model else pipeline.schedule.samples(CALIBRATION_S)
    calibrated_from = first_sample + n_calibrating

    first_pass: list[tuple[Spikes, list[Event]]] = []
    has_changed = False

    def opening() -> Iterable[tuple[Spikes, list[Event]]]:
        return first_pass if has_changed else _sort_again(read, pipeline, first_sample, n_seen, calibrated_from)

    n_seen = 0
    for first, block in _cut_at(read(), n_opening):
        spikes = _feed(pipeline, first, block)
        n_seen += len(block)
        events = pipeline.take_events()
        if n_seen > n_opening:
            yield spikes, events
        else:  # Overloads are held back too, since each pass has its own.
            first_pass.append((spikes, [event for event in events if event.kind == "overload"]))
            kinds = {event.kind for event in events}
            has_lost_signal = "no_signal" in kinds and bool(pipeline.model and pipeline.model.units)
            has_changed |= has_lost_signal or not kinds.isdisjoint(_LASTING_CHANGES)
            yield spikes[:0], [event for event in events if event.kind != "overload"]
        if n_seen == n_opening and len(block):
            yield from opening()
    if 0 < n_seen < n_opening:
        pipeline.learn_now()
        yield from opening()
    pipeline.close()
    yield Spikes.join([]), pipeline.take_events()


def _sort_again(
    read: Callable[[], Blocks], pipeline: Pipeline, first_sample: int, n_samples: int, calibrated_from: int
) -> Iterator[tuple[Spikes, list[Event]]]:
    """Sort the first `n_samples` with the model of `pipeline`, which then goes on from where that ends.

    The first pass has told of everything but overloads, and artefacts before the sample `calibrated_from`.
    """
    if not pipeline.model:
        return
    second_pass = Pipeline(
        pipeline.rate_hz,
        pipeline.n_channels,
        channels=pipeline.model.probe.channels.tolist(),
        settings=pipeline.settings.model_copy(update={"learn": False}),
        model=pipeline.model,
        first_sample=first_sample,
        checks=False,
    )

    def is_news(event: Event) -> bool:
        return event.kind == "overload" or (event.kind == "artefact" and event.sample < calibrated_from)

    n_seen = 0
    for first, block in _cut_at(read(), n_samples):
        spikes = _feed(second_pass, first, block)
        yield spikes, [event for event in second_pass.take_events() if is_news(event)]
        n_seen += len(block)
        if n_seen >= n_samples:
            break
    pipeline.take_over(second_pass)


def sort_all(read: Callable[[], Blocks], pipeline: Pipeline) -> SortResult:
    parts = []
    events = []
    for new_spikes, new_events in sort_blocks(read, pipeline):
        parts.append(new_spikes)
        events += new_events
    spikes = Spikes.join(parts).in_time_order()
    spikes.unit[:] = follow_merges(spikes.unit, (event.plain() for event in events))
    return SortResult(spikes, pipeline.model, events)


def sort(
    traces: ArrayLike,
    rate_hz: float,
    *,
    probe: Probe | None = None,
    settings: Settings | None = None,
    model: Model | None = None,
) -> SortResult:
    """Sort `traces`, (n_samples, n_channels), as `rtsort sort` does. The other arguments are those of `Sorter`."""
    array = np.asarray(traces)
    if array.ndim == 1:
        array = array[:, None]

    def read() -> Blocks:
        for first in range(0, len(array), _BLOCK_SAMPLES):
            yield first, array[first : first + _BLOCK_SAMPLES]

    return sort_all(read, Pipeline(rate_hz, array.shape[-1], probe=probe, settings=settings, model=model))
