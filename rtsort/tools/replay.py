"""`rtsort replay`: a run's spikes made again from its kept signal and models, and compared with those it stored."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np

from rtsort.core.arrays import Float32Array
from rtsort.core.errors import RtsortError
from rtsort.core.records import Decision, Spikes
from rtsort.core.settings import Settings
from rtsort.engine.compiled import compile_model
from rtsort.engine.engine import LONGEST_BLOCK, Engine
from rtsort.sources.files.kept_signal import is_run_with_signal, open_kept_signal
from rtsort.storage import run_folder
from rtsort.storage.model_file import model_from
from rtsort.storage.run_folder import DECISIONS, SPIKE_JOURNAL, SPIKE_RECORD

_COMPARED = ["sample", "unit", "channel", "amplitude"]
DECIDED_WITHIN_S = 0.01
"""A spike that the replay has passed by this much, without finding it, is a difference."""


def read_decisions(run: Path) -> Iterator[Decision]:
    """In order, up to any that a crash cut short."""
    if is_run_with_signal(run) and not (run / DECISIONS).is_file():
        raise RtsortError(f"{run} lacks its {DECISIONS}, which holds the models. Copy the whole run folder.")
    if not is_run_with_signal(run):
        raise RtsortError(f"{run} holds no signal to replay. Only `rtsort run --keep-signal` stores it.")
    with (run / DECISIONS).open("rb") as file:
        try:
            for fields in msgpack.Unpacker(file):
                yield Decision(**fields)
        except (TypeError, ValueError, msgpack.UnpackException):
            return


def model_file_at(run: Path, sample: int) -> Decision:
    """The decision that put in place the model with which `sample` was taken in."""
    end_sample = run_folder.read_description(run).get("end_sample")
    if end_sample is not None and sample >= end_sample:
        raise RtsortError(f"The run ended at sample {end_sample}. Give an earlier one.")
    latest = None
    for number, decision in enumerate(read_decisions(run)):
        if decision.sample > sample:
            if decision.number != number:
                raise RtsortError(f"The models around sample {sample} could not be stored. Give another sample.")
            break
        if decision.kind in ("model", "no_signal"):
            latest = decision
    if not (latest and latest.model_file):
        raise RtsortError(f"No model was in use at sample {sample}. Give a later one.")
    return latest


class Replay:
    """Gives a new engine the samples and the decisions of the live one, each at the same sample."""

    def __init__(self, run: Path) -> None:
        self.description = run_folder.read_description(run)
        self._run = run
        self._decisions = read_decisions(run)
        self._next_decision = next(self._decisions, None)
        self._n_decisions = 0
        self.recording = open_kept_signal(run)
        self.next_sample: int = self.description["first_sample"]
        self._settings = Settings(**self.description["config"]["sorting"])
        self._channels = self.description["signal"]["channels"]
        self._engine = Engine(len(self._channels), self.description["rate_hz"], self._settings)
        self._signal = np.empty((len(self._channels), LONGEST_BLOCK), np.float32)
        self._blank = np.empty(LONGEST_BLOCK, np.uint8)

    def spikes(self) -> Iterator[Spikes]:
        """In order of decision. They end where the signal does, or where any of it could not be stored."""
        for first, block in self.recording.blocks():
            first += self.description["first_sample"]
            raw = np.ascontiguousarray(block[:, self._channels], np.float32)
            while True:
                self._apply_due_decisions()
                position = self.next_sample - first
                if position < 0:
                    return
                if position >= len(raw):
                    break
                count = min(LONGEST_BLOCK, len(raw) - position)
                if self._next_decision:
                    count = min(count, self._next_decision.sample - self.next_sample)
                if count <= 0:
                    return
                yield self._sort(raw[position : position + count])
        self._apply_due_decisions()

    def _sort(self, raw: Float32Array) -> Spikes:
        """`raw` is (n_samples, n_channels)."""
        offset = self.next_sample - self._engine.now
        spikes, _ = self._engine.process(raw, self._signal, self._blank, 0, offset)
        self.next_sample += len(raw)
        return spikes

    def _apply_due_decisions(self) -> None:
        """Take the decisions that are due, unless one before them is missing."""
        while decision := self._next_decision:
            if decision.sample != self.next_sample or decision.number != self._n_decisions:
                return
            if decision.kind == "model":
                model = model_from(io.BytesIO(decision.model_file), self._run / DECISIONS)
                self._engine.install(compile_model(model, self._settings))
            elif decision.kind == "no_signal":
                self._engine.install(self._engine.band_pass_only)
            elif decision.kind == "blank":
                self._engine.withhold(decision.n_samples)
            else:
                self._engine.skip(decision.n_samples)
                self.next_sample += decision.n_samples
            self._n_decisions += 1
            self._next_decision = next(self._decisions, None)


@dataclass
class Audit:
    n_stored: int
    n_same: int = 0
    """Spikes that agree in sample, unit, channel and amplitude, before any that does not."""
    first_difference: int | None = None
    """The sample of that one."""


def audit(run: Path, replay: Replay, on_spikes: Callable[[Spikes], None]) -> Audit:
    journal = run / SPIKE_JOURNAL
    result = Audit(n_stored=journal.stat().st_size // SPIKE_RECORD.itemsize)
    gain = replay.description["uv_per_bit"] or 1.0
    for spikes in replay.spikes():
        on_spikes(spikes)
        count = min(len(spikes), result.n_stored - result.n_same)
        if result.first_difference is not None or not len(spikes):
            continue
        stored = np.fromfile(journal, SPIKE_RECORD, count, offset=result.n_same * SPIKE_RECORD.itemsize)
        replayed = run_folder.spike_records(spikes, np.zeros(len(spikes)), gain)[:count]
        differs = np.any([stored[name] != replayed[name] for name in _COMPARED], axis=0)
        if differs.any():
            count = int(differs.argmax())
            result.first_difference = int(min(stored["sample"][count], replayed["sample"][count]))
        elif count < len(spikes) and replay.description["finished"]:
            result.first_difference = int(spikes.sample[count])
        result.n_same += count
    if result.first_difference is None and result.n_same < result.n_stored:
        [missing] = np.fromfile(journal, SPIKE_RECORD, 1, offset=result.n_same * SPIKE_RECORD.itemsize)
        decided_until = replay.next_sample - DECIDED_WITHIN_S * replay.description["rate_hz"]
        if missing["sample"] < decided_until:
            result.first_difference = int(missing["sample"])
    return result
