"""A run folder read back, for the exports and the report."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtsort.core.arrays import Float32Array, FloatArray, Int32Array, Int64Array
from rtsort.core.carry_over import Account, CarryOverLog, identities_of
from rtsort.core.model import Model
from rtsort.core.records import markers_among
from rtsort.core.trust import Spell, trust_among
from rtsort.storage import model_file, run_folder
from rtsort.storage.run_folder import ARRAYS, EVENTS


@dataclass(frozen=True)
class UnitRecord:
    id: int
    name: str
    verdict: str
    """As in `Quality`, or `retired`."""
    quality: dict[str, Any]
    channels: list[int]
    template: FloatArray
    """(len(channels), n_samples), in the run's amplitude unit. Empty if it was lost in a crash."""


class FinishedRun:
    """Opening a run that did not finish makes its arrays from the journals first."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.description = run_folder.read_description(path)
        self.is_going_on = run_folder.is_being_written(path)
        has_arrays = all((path / name).is_file() for name in ARRAYS)
        self.was_recovered = not (self.description["finished"] and has_arrays)
        if self.was_recovered:
            run_folder.write_arrays(path)
        self.rate_hz: float = self.description["rate_hz"]
        # Each of these is (n_spikes,), in time order.
        self.sample: Int64Array = np.load(path / "spike_times.npy")
        self.unit: Int32Array = np.load(path / "spike_clusters.npy")
        """After every merge."""
        self.live_unit: Int32Array = np.load(path / "spike_clusters_live.npy")
        """As it was published."""
        self.channel: Int32Array = np.load(path / "spike_channels.npy")
        self.amplitude: Float32Array = np.load(path / "spike_amplitudes.npy")
        """In the run's amplitude unit."""
        self.events = list(run_folder.read_lines(path / EVENTS))
        self.markers = markers_among(self.events)
        self.model: Model | None = model_file.load_model(path) if (path / model_file.FILE_NAME).is_file() else None
        self.first_sample: int = self.description.get("first_sample", 0)
        self.end_sample: int = self.description.get("end_sample") or int(self.sample.max(initial=self.first_sample)) + 1
        self.length_s = max(float(self.seconds(self.end_sample)), 1e-3)
        self.trust = trust_among(self.events)
        told_at = [event["sample"] for event in self.events if event["kind"] == "sites_untrusted"]
        self.untrusted_until: int = max([self.end_sample, *told_at])
        """Where a spell ends that was left open. A run that crashed in silence went on beyond its last spike."""
        self.carry_over = self._carry_over()
        self.units = [self._record(int(label)) for label in np.unique(self.unit[self.unit >= 0])]

    def seconds(self, sample: Any) -> Any:
        """Since the start of the run."""
        return (sample - self.first_sample) / self.rate_hz

    def spans_s(self, kind: str) -> list[tuple[float, float]]:
        """Start and length of each event of this kind: a gap, an artefact or an overload."""
        events = [event for event in self.events if event["kind"] == kind]
        return [(self.seconds(event["sample"]), event["n_samples"] / self.rate_hz) for event in events]

    def spell_span_s(self, spell: Spell) -> tuple[float, float]:
        """Its start and length."""
        return self.seconds(spell.began_at), spell.n_samples(self.untrusted_until) / self.rate_hz

    def _carry_over(self) -> Account | None:
        if "loaded_units" not in self.description:
            return None  # Older releases did not look for units again, so their ids vouch for nothing.
        log = CarryOverLog(self.description["loaded_units"])
        for event in self.events:
            log.take_event(event)
        return log.account(identities_of(self.model))

    def _record(self, label: int) -> UnitRecord:
        """From the last model, or else from what the events say of the unit."""
        gain = self.description["uv_per_bit"] or 1
        if self.model:
            for unit in self.model.templates:
                if unit.id == label:
                    channels = self.model.probe.channels[unit.sites].tolist()
                    verdict = "retired" if unit.hidden else unit.quality.verdict
                    return UnitRecord(label, unit.name, verdict, vars(unit.quality), channels, unit.template * gain)
        name = ""
        last_with_template: dict[str, Any] = {}
        for event in self.events:
            if event.get("unit") != label:
                continue
            if event["kind"] == "unit_named":
                name = event["name"]
            if "template" in event:
                last_with_template = event
        template = np.array(last_with_template.get("template", np.empty((0, 0))))
        return UnitRecord(label, name, "retired", {}, last_with_template.get("sites", []), gain * template)
