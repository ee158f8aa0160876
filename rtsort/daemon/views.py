"""What the daemon takes from the filtered signal for people: traces, sound, and evoked waveforms."""

from collections import deque
from collections.abc import Iterable

from rtsort.core.records import TrialMarker
from rtsort.daemon.reporter import Reporter
from rtsort.daemon.sound import Sound
from rtsort.daemon.traces import traces_fields
from rtsort.responses.waveforms import Cutouts, Cutter, MeanWaveforms
from rtsort.sorting.pipeline import Pipeline
from rtsort.system import clock
from rtsort.wire import protocol

TRACES_INTERVAL_S = 0.5
MOST_WAITING_CUTOUTS = 4
"""Stretches whose waveforms wait their turn to be sent. Older ones are dropped."""


class Views:
    def __init__(self, reporter: Reporter, pipeline: Pipeline) -> None:
        self._reporter = reporter
        self._publisher = reporter.publisher
        self._pipeline = pipeline
        self._sound = Sound(reporter.publisher)
        self._cutter = Cutter(pipeline.rate_hz, reporter.gain)
        self._cutouts: deque[Cutouts] = deque(maxlen=MOST_WAITING_CUTOUTS)
        self.mean_waveforms = MeanWaveforms()
        self._traces_due = 0.0
        self._n_traces = 0
        pipeline.on_stretch_end = self._use_stretch

    def add_markers(self, markers: Iterable[TrialMarker]) -> None:
        self._cutter.add_markers(markers)

    def send_sound(self) -> None:
        if self._publisher.heard_channels and self._pipeline.model:
            self._sound.send(*self._pipeline.unbroken_signal(), self._pipeline.model)

    def send_one_view(self, has_time_for_traces: bool) -> None:
        """Each takes some tenths of a millisecond, for which the next spike waits. So they take turns."""
        if self._cutouts:
            self._send_cutouts(self._cutouts.popleft())
        elif has_time_for_traces and protocol.TRACES in self._publisher.watched and clock.now() >= self._traces_due:
            self._send_traces()

    def _use_stretch(self) -> None:
        """The last chance, before the learner gets its signal."""
        self.send_sound()
        if cutouts := self._cutter.cut_stretch(self._pipeline):
            self._cutouts.append(cutouts)

    def _send_cutouts(self, cutouts: Cutouts) -> None:
        if self._reporter.recorder:
            self.mean_waveforms.add(cutouts)
        if protocol.WAVEFORMS in self._publisher.watched:
            fields = {
                "unit": cutouts.units,
                "label": cutouts.labels,
                "sites": cutouts.sites,
                "values": cutouts.values.astype("<f4").tobytes(),
            }
            self._publisher.send(protocol.WAVEFORMS, fields)

    def _send_traces(self) -> None:
        fields = traces_fields(self._pipeline, self._reporter.gain, self._n_traces)
        if fields:
            self._publisher.send(protocol.TRACES, fields)
            self._traces_due = clock.now() + TRACES_INTERVAL_S
            self._n_traces += 1
