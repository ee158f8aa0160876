"""Everything that the daemon says: to subscribers, to the run folder and to the log."""

import logging
from typing import Any

import numpy as np

from rtsort.core.carry_over import CarryOverLog
from rtsort.core.records import Event, Spikes
from rtsort.core.trust import TrustLog
from rtsort.daemon.lsl_outlet import SpikeOutlet
from rtsort.daemon.merges import MergeLog
from rtsort.daemon.messages import Rendered
from rtsort.daemon.meters import Meters
from rtsort.sorting.pipeline import Pipeline
from rtsort.sources.timing.sample_times import SampleTimes
from rtsort.storage.counters import count_event
from rtsort.storage.recorder import Recorder
from rtsort.storage.run_folder import (
    EVENTS,
    HISTORY,
    HISTORY_INTERVAL_S,
    SPIKE_JOURNAL,
    json_line,
    rounded_position_um,
    spike_records,
)
from rtsort.system import clock
from rtsort.wire.publisher import Publisher

logger = logging.getLogger(__name__)

QUIET_KINDS = ("artefact", "gap", "overload", "samples_repeated", "counter_reset")
QUIET_INTERVAL_S = 5.0
"""These can come a hundred times a second, so the log has one of each this often. Subscribers get them all."""
OVERLOAD_SHOWN_S = 2.0
"""For this long after the bound on work was reached, `status` says so."""


class Reporter:
    def __init__(self, publisher: Publisher, source_name: str, loaded_ids: list[int] | None = None) -> None:
        """`loaded_ids` are the units of the model that the run starts with."""
        self.publisher = publisher
        self.meters = Meters()
        self.recorder: Recorder | None = None
        self.outlet: SpikeOutlet | None = None
        self.stream_fields: dict[str, Any] = {"source": source_name}
        self.gain = 1.0
        """Microvolts per unit of the input, or 1."""
        self.next_sample = 0
        self.times = SampleTimes()
        """Empty until samples have come."""
        self.status: dict[str, Any] = {}
        self.summaries: list[dict[str, Any]] = []
        self.learning_since = 0
        """How many samples had been sorted when learning last began afresh."""
        self.rendered: Rendered | None = None
        self._muted: list[int] = []
        self._interference: dict[str, str] = {}
        self._merges = MergeLog()
        self._trust = TrustLog(most_ended=0)
        self.carry_over = CarryOverLog(loaded_ids)
        self._log_due: dict[str, float] = {}
        self._history_due = 0.0
        self._has_disk_problem = False
        self._overloaded_until = 0.0

    def send_spikes(self, spikes: Spikes, began: float) -> None:
        """Publish those that are not muted, then count and store all. Work on their block `began` at that time."""
        public = spikes[~np.isin(spikes.unit, self._muted)] if self._muted else spikes
        samples = public.sample.tolist()
        units = public.unit.tolist()
        time_of = self.times.time_of
        times = [time_of(sample) for sample in samples]
        if samples:
            amplitudes = [amplitude * self.gain for amplitude in public.amplitude.tolist()]
            self.publisher.send(
                "spikes",
                {
                    "sample": samples,
                    "time": times,
                    "unit": units,
                    "channel": public.channel.tolist(),
                    "amplitude": amplitudes,
                    "confidence": public.confidence.tolist(),
                },
            )
            if self.outlet:
                self.outlet.send(public, times, self.gain)
        if self._muted:
            units = spikes.unit.tolist()
            times = [time_of(sample) for sample in spikes.sample.tolist()]
        self.meters.count_spikes(units, times[0], began, clock.now())
        if self.recorder:
            self.recorder.append(SPIKE_JOURNAL, spike_records(spikes, times, self.gain).tobytes())

    def publish_changes(self, pipeline: Pipeline) -> None:
        """Announce the pipeline's events, and then its model if that is new."""
        events = pipeline.take_events()
        rendered = pipeline.rendered
        for event in events:
            self.announce(event)
        if rendered is not self.rendered:
            if self.recorder:
                is_changed = not self.rendered or any("unit" in event.details for event in events)
                self.recorder.keep_model(rendered.model_file, urgent=is_changed)
            self.rendered = rendered
            self.summaries = rendered.summaries
            self._muted = [summary["id"] for summary in self.summaries if summary["muted"]]
            self.send_units()

    def send_units(self) -> None:
        fields = self.stream_fields | {"sample": self.next_sample}
        if self.rendered:
            fields["merges"] = self._merges.plain(self.rendered.merges)
            self.publisher.send("units", fields, self.rendered.units_fields)
        else:
            self.publisher.send("units", fields | {"units": []})

    def announce(self, event: Event) -> None:
        is_timed = self.times and not event.kind.startswith("source_")
        time = self.times.time_of(event.sample) if is_timed else clock.now()
        plain = event.plain() | {"time": time}
        self.publisher.send("event", plain)
        count_event(self.meters.counters, event)
        self._merges.take_event(plain, self.summaries)
        self._trust.take_event(plain)
        self.carry_over.take_event(plain)
        if event.kind == "interference":
            self._interference[event.details["cause"]] = event.message
        if event.kind == "overload":
            self._overloaded_until = clock.now() + OVERLOAD_SHOWN_S
        if event.kind == "relearn":
            self.learning_since = self.meters.counters["samples"]
        if self.recorder:
            self.recorder.append(EVENTS, json_line(plain))
        if event.kind == "marker":
            return
        if event.kind not in QUIET_KINDS or clock.now() >= self._log_due.get(event.kind, 0):
            self._log_due[event.kind] = clock.now() + QUIET_INTERVAL_S
            logger.log(logging.WARNING if event.is_trouble else logging.INFO, "%s", event.message)

    def tell(self, kind: str, message: str, **details: Any) -> None:
        """Announce an event at the present sample."""
        self.announce(Event(kind, self.next_sample, message, details))

    def check_disk(self) -> None:
        if not self.recorder:
            return
        problem = self.recorder.problem_or_delay
        if problem and not self._has_disk_problem:
            self.tell("disk_failed", f"Cannot write to {self.recorder.path}: {problem}. Publishing goes on.")
        elif not problem and self._has_disk_problem:
            self.tell("disk_recovered", f"Writing to {self.recorder.path} works again.")
        self._has_disk_problem = bool(problem)

    def send_status(self, fields: dict[str, Any], counters: dict[str, int]) -> None:
        recorder = self.recorder
        now = clock.now()
        self.status = self.meters.report([summary["id"] for summary in self.summaries]) | fields
        n_not_stored = recorder.n_not_stored[SPIKE_JOURNAL] if recorder else 0
        self.meters.counters["untrusted_samples"] = self._trust.n_samples(self.next_sample)
        identities = {summary["id"]: summary["quality"]["identity"] for summary in self.summaries}
        account = self.carry_over.account(identities)
        self.status |= {
            "time": now,
            "sample": self.next_sample,
            "source": self.stream_fields["source"],
            "counters": {**self.meters.counters, **counters, "spikes_not_stored": n_not_stored},
            "shift_um": self.rendered.shift_um if self.rendered else None,
            "interference": list(self._interference.values()),
            "untrusted": [spell.plain() for spell in self._trust.open],
            "carry_over": account.plain() if account else None,
            "overloaded": now < self._overloaded_until,
            "spikes_unwritten": recorder.n_spikes_waiting if recorder else 0,
        }
        self.publisher.send("status", self.status)
        if recorder and (now >= self._history_due or fields["state"] == "finished"):
            self._history_due = now + HISTORY_INTERVAL_S
            positions_um = [rounded_position_um(summary["position_um"]) for summary in self.summaries]
            recorder.append(HISTORY, json_line(self.status | {"positions_um": positions_um}))
