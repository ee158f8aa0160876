"""What sorting produces: spikes and events."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Int32Array, Int64Array, IntArray

UNSORTED = -1
WARNING_KINDS = (
    "gap",
    "bad_channel",
    "no_signal",
    "source_lost",
    "source_waiting",
    "source_mismatch",
    "behind",
    "disk_failed",
    "learner_restarted",
    "markers_lost",
    "overload",
    "interference",
    "markers_dropped",
    "disk_low",
    "signal_not_stored",
    "model_refused",
    "model_outdated",
    "clock_stepped",
    "rate_wrong",
    "stamps_late",
    "counter_lost",
    "counter_reset",
    "samples_repeated",
    "sites_untrusted",
)
LONGEST_LABEL = 100
"""Characters. Some programs send a page of JSON as a marker."""


@dataclass(frozen=True, slots=True)
class Spikes:
    """Equal-length arrays, one entry per spike."""

    sample: Int64Array
    """int64: index of the waveform's extremum in the raw stream, gaps counted."""
    unit: Int32Array
    """int32: the unit's id, or -1 if no unit explains the spike."""
    channel: Int32Array
    """int32: the channel on which the waveform is largest, counted from 0."""
    amplitude: Float32Array
    """float32: the band-passed waveform's signed peak on that channel, in the units of the input."""
    confidence: Float32Array = field(default_factory=lambda: np.empty(0, np.float32))
    """float32: the probability that the spike is its unit's. 0 if it is unsorted, and NaN where it is not known."""

    def __post_init__(self) -> None:
        if len(self.confidence) != len(self.sample):
            object.__setattr__(self, "confidence", np.full(len(self.sample), np.nan, np.float32))

    def __len__(self) -> int:
        return len(self.sample)

    def __getitem__(self, which: BoolArray | IntArray | slice) -> "Spikes":
        return Spikes(
            self.sample[which], self.unit[which], self.channel[which], self.amplitude[which], self.confidence[which]
        )

    def _columns(self) -> tuple[Int64Array, Int32Array, Int32Array, Float32Array, Float32Array]:
        return self.sample, self.unit, self.channel, self.amplitude, self.confidence

    def in_time_order(self) -> "Spikes":
        return self[np.argsort(self.sample, kind="stable")]

    @staticmethod
    def join(parts: Iterable["Spikes"]) -> "Spikes":
        columns = [part._columns() for part in (NO_SPIKES, *parts)]
        return Spikes(*(np.concatenate(column) for column in zip(*columns, strict=True)))


NO_SPIKES = Spikes(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened at `sample`. docs/protocol.md lists the kinds and their details."""

    kind: str
    sample: int
    message: str
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def is_trouble(self) -> bool:
        return self.kind in WARNING_KINDS

    def plain(self) -> dict[str, Any]:
        """The event as it is published and stored."""
        return {"kind": self.kind, "sample": self.sample, "message": self.message, **self.details}


def clean_label(text: str) -> str:
    """One line, of bounded length."""
    letters = [letter if letter.isprintable() else " " for letter in text[:LONGEST_LABEL]]
    return "".join(letters).strip() or "marker"


class TrialMarker(NamedTuple):
    """A moment of the experiment, such as the onset of a stimulus."""

    sample: int
    label: str
    origin: str

    def shifted(self, n_samples: int) -> "TrialMarker":
        return self._replace(sample=self.sample + n_samples)

    def event(self) -> Event:
        label = clean_label(self.label)
        return Event("marker", self.sample, f"Marker: {label}", {"label": label, "origin": self.origin})


def markers_among(events: Iterable[Mapping[str, Any]]) -> list[TrialMarker]:
    """In time order. The events are in their plain form."""
    marks = [event for event in events if event["kind"] == "marker"]
    return sorted(TrialMarker(event["sample"], event["label"], event["origin"]) for event in marks)


class Decision(NamedTuple):
    """Something other than samples that changed what the engine does, from `sample` on. A replay does it again."""

    sample: int
    kind: Literal["model", "no_signal", "blank", "gap"]
    """As the run folder stores it. `no_signal` puts in the empty model, with which the engine finds no spikes."""
    n_samples: int = 0
    model_file: bytes = b""
    number: int = 0
    """Its place among those of the run."""


def verdict_word(quality: Mapping[str, Any]) -> str:
    """What viewers call a unit. `multi-unit` would say more than is known of one that is not judged yet."""
    if quality.get("provisional") and quality["verdict"] != "artefact":
        return "provisional"
    return str(quality["verdict"])


def follow_merges(unit: Int32Array, events: Iterable[Mapping[str, Any]]) -> Int32Array:
    """The (n_spikes,) labels after every merge among `events`, which are in their plain form and in order."""
    merges = [(event["unit"], event["into"]) for event in events if event["kind"] == "unit_merged"]
    highest_merged = max((merged for merged, _ in merges), default=0)
    highest_id = max(int(unit.max(initial=0)), highest_merged)
    final_labels = np.arange(UNSORTED, highest_id + 1, dtype=np.int32)
    for merged, into in merges:
        final_labels[final_labels == merged] = into
    return final_labels[unit - UNSORTED]
