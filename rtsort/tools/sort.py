"""`rtsort sort`: a recording into a run folder."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.core.carry_over import Account, CarryOverLog, identities_of, ids_of
from rtsort.core.errors import RtsortError
from rtsort.core.model import Model, Unit
from rtsort.core.records import UNSORTED, Event, Spikes, TrialMarker, follow_merges
from rtsort.core.trust import Spell, TrustLog
from rtsort.engine.conditioning.band import response
from rtsort.responses.waveforms import Cutter, MeanWaveforms
from rtsort.sorting.offline import sort_blocks
from rtsort.sorting.pipeline import Pipeline
from rtsort.sorting.setup import Setup
from rtsort.sources.recording import Recording
from rtsort.sources.trials.collector import TrialCollector
from rtsort.storage.counters import count_event, new_counters
from rtsort.storage.model_file import model_bytes
from rtsort.storage.recorder import MOST_WAITING_BYTES, Recorder
from rtsort.storage.run_folder import (
    EVENTS,
    HISTORY,
    HISTORY_INTERVAL_S,
    SPIKE_JOURNAL,
    json_line,
    rounded_position_um,
    spike_records,
)

logger = logging.getLogger(__name__)

CHECKPOINT_INTERVAL_S = 60.0


@dataclass(frozen=True)
class Outcome:
    model: Model | None
    counts: Counter[int]
    """Spikes by final label."""
    counters: dict[str, int]
    seconds: float
    gain: float | None
    is_complete: bool
    markers: list[TrialMarker]
    spells: list[Spell]
    """In which sites could not be trusted."""
    carry_over: Account | None
    """None unless a model was loaded or the tissue has jumped."""

    @property
    def peaks(self) -> dict[int, float]:
        """By unit id, as `zero_phase_peak` gives it."""
        if not self.model:
            return {}
        return {unit.id: zero_phase_peak(unit, self.model) for unit in self.model.units}


def zero_phase_peak(unit: Unit, model: Model) -> float:
    """The unit's signed extremum, in input units, as a band-pass without phase shift would show it.

    The causal band-pass turns part of a wide trough into a rebound, which can be the larger of the two. Undoing its
    phase restores the shape that was recorded.
    """
    waveform = unit.template[0]
    n_fft = 4 * len(waveform)
    phase = np.angle(response(model.band_hz, model.rate_hz, n_fft))
    restored = np.fft.irfft(np.fft.rfft(waveform, n_fft) * (np.cos(phase) - 1j * np.sin(phase)))
    return float(restored[np.abs(restored).argmax()])


def _history_line(model: Model, sample: int) -> bytes:
    positions = [rounded_position_um(model.position_um(unit)) for unit in model.units]
    unit_ids = [unit.id for unit in model.units]
    return json_line({"sample": sample, "unit_ids": unit_ids, "positions_um": positions, "shift_um": model.shift_um})


class _Trials:
    """A recording's markers, and the waveforms that follow them."""

    def __init__(self, recording: Recording, setup: Setup, pipeline: Pipeline) -> None:
        if setup.trials.streams:
            raise RtsortError(
                f"lsl:{setup.trials.streams[0]} marks trials live, and cannot mark a recording. "
                "Give --trials a table of times, channel:N or epoc:NAME."
            )
        self._collector = TrialCollector(setup.trials, recording.info, recording, setup.config.input.first_sample)
        self._cutter = Cutter(pipeline.rate_hz, setup.gain(recording.info) or 1.0)
        self._pipeline = pipeline
        self.markers: list[TrialMarker] = []
        self._n_taken = 0
        self.mean_waveforms = MeanWaveforms()
        pipeline.on_stretch_end = self._cut_waveforms

    def add_samples(self, first_sample: int, block: RawArray) -> None:
        """Before the pipeline gets them."""
        self._collector.add_samples(first_sample, block)
        markers = self._collector.take_markers(first_sample + len(block))
        self._cutter.add_markers(markers)
        self.markers += markers

    def take_events(self) -> list[Event]:
        events = [marker.event() for marker in self.markers[self._n_taken :]]
        self._n_taken = len(self.markers)
        return events

    def finish(self) -> list[Event]:
        self.markers += self._collector.take_markers(self._pipeline.next_sample, is_last=True)
        self._collector.warn_of_what_is_missing()
        return self.take_events()

    def _cut_waveforms(self) -> None:
        if cutouts := self._cutter.cut_stretch(self._pipeline):
            self.mean_waveforms.add(cutouts)


class _Writer:
    """Puts what sorting gives into the run folder, and counts it."""

    def __init__(self, recorder: Recorder, rate_hz: float, gain: float, loaded_ids: list[int] | None) -> None:
        self._recorder = recorder
        self._rate_hz = rate_hz
        self._gain = gain
        self.counters = new_counters()
        self.trust = TrustLog()
        self.carry_over = CarryOverLog(loaded_ids)
        self._counts_by_live_label = Counter[int]()
        self._merges: list[dict[str, Any]] = []
        self._history_due_s = 0.0
        self._checkpoint_due_s = 0.0

    def add_spikes(self, spikes: Spikes) -> None:
        records = spike_records(spikes, spikes.sample / self._rate_hz, self._gain)
        self._recorder.append(SPIKE_JOURNAL, records.tobytes())
        self._counts_by_live_label.update(spikes.unit.tolist())
        self.counters["spikes"] += len(spikes)
        self.counters["unsorted"] = self._counts_by_live_label[UNSORTED]
        while self._recorder.waiting_bytes > MOST_WAITING_BYTES / 2 and not self._recorder.problem:
            time.sleep(0.05)  # Unlike a stream, a file can wait for the disk.

    def add_events(self, events: list[Event]) -> None:
        for event in events:
            time_s = event.sample / self._rate_hz
            self._recorder.append(EVENTS, json_line(event.plain() | {"time": time_s}))
            count_event(self.counters, event)
            self.trust.take_event(event.plain())
            self.carry_over.take_event(event.plain())
            if event.kind == "unit_merged":
                self._merges.append(event.plain())
            if event.is_trouble and event.kind not in ("gap", "overload"):
                logger.warning("At %.1f s: %s", time_s, event.message)

    def add_model(self, model: Model, sample: int) -> None:
        time_s = sample / self._rate_hz
        if time_s >= self._history_due_s:
            self._history_due_s = time_s + HISTORY_INTERVAL_S
            self._recorder.append(HISTORY, _history_line(model, sample))
        if time_s >= self._checkpoint_due_s:
            self._checkpoint_due_s = time_s + CHECKPOINT_INTERVAL_S
            self._recorder.keep_model(model_bytes(model), urgent=False)

    def counts_by_final_label(self) -> Counter[int]:
        live_labels = np.array(list(self._counts_by_live_label), np.int32)
        final_labels = follow_merges(live_labels, self._merges).tolist()
        counts = Counter[int]()
        for label, count in zip(final_labels, self._counts_by_live_label.values(), strict=True):
            counts[label] += count
        return counts


def sort_recording(
    recording: Recording,
    setup: Setup,
    out: Path,
    overwrite: bool,
    should_stop: Callable[[], bool],
    on_progress: Callable[[int, int], None],
) -> Outcome:
    """`on_progress` gets the samples read and the units known. Stopping early still finishes the folder."""
    info = recording.info
    gain = setup.gain(info)
    origin = setup.config.input.first_sample
    first_sample = origin + (recording.span_start or 0)
    pipeline = setup.pipeline(info, first_sample=first_sample)
    trials = _Trials(recording, setup, pipeline)
    description = setup.description("sort") | setup.stream_fields(info) | setup.file_fields(info)
    description["first_sample"] = first_sample
    loaded_ids = ids_of(setup.model)
    recorder = Recorder(out, description | {"loaded_units": loaded_ids}, overwrite)
    writer = _Writer(recorder, info.rate_hz, gain or 1.0, loaded_ids)
    counters = writer.counters
    n_passes = 0

    def read() -> Iterator[tuple[int, RawArray]]:
        """The opening is read twice."""
        nonlocal n_passes
        n_passes += 1
        is_first_pass = n_passes == 1
        for first, block in recording.blocks():
            if is_first_pass:
                if should_stop():
                    return
                counters["samples"] += len(block)
                trials.add_samples(origin + first, block)
            yield origin + first, block

    try:
        for spikes, events in sort_blocks(read, pipeline):
            writer.add_spikes(spikes)
            writer.add_events(events + trials.take_events())
            model = pipeline.model
            if model:
                writer.add_model(model, pipeline.next_sample)
            on_progress(counters["samples"], len(model.units) if model else 0)
        writer.add_events(trials.finish())
    finally:
        if pipeline.model:
            recorder.keep_model(model_bytes(pipeline.model), urgent=True)
        is_complete = counters["samples"] == recording.n_samples
        counters["untrusted_samples"] = writer.trust.n_samples(pipeline.next_sample)
        recorder.evoked_waveforms = trials.mean_waveforms.plain()
        is_whole = is_complete and recording.span_start is None
        recorder.finish(end_sample=pipeline.next_sample, counters=dict(counters), whole_recording=is_whole)
    seconds = counters["samples"] / info.rate_hz
    counts = writer.counts_by_final_label()
    spells = writer.trust.spells
    account = writer.carry_over.account(identities_of(pipeline.model))
    return Outcome(pipeline.model, counts, counters, seconds, gain, is_complete, trials.markers, spells, account)
