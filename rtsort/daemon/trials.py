"""The daemon's trial markers: from the signal, from LSL streams and from requests, all onto the sample clock."""

import math
from collections import deque

from rtsort.core.errors import RtsortError
from rtsort.core.records import TrialMarker
from rtsort.daemon.reporter import Reporter
from rtsort.sources.live.lsl_markers import MarkerStream
from rtsort.sources.trials.collector import TrialCollector
from rtsort.system import clock

MOST_PER_TURN = 100
"""Bounds the time that a flood of markers can take from sorting."""
MOST_WAITING = 10_000
FURTHEST_AHEAD_S = 60.0
"""A sender may announce a stimulus shortly before it comes. A time further ahead is on another clock."""
COMPLAINT_INTERVAL_S = 5.0


class Trials:
    def __init__(self, reporter: Reporter, stream_names: list[str], first_sample: int) -> None:
        self._reporter = reporter
        self._first_sample = first_sample
        self._streams = [MarkerStream(name) for name in stream_names]
        self.collector: TrialCollector | None = None
        """Set once the source has been found."""
        self._waiting: deque[TrialMarker] = deque()
        self._n_dropped = 0
        self._reason_for_dropping = ""
        self._complaint_due = 0.0

    def mark(self, time: float, label: str, origin: str) -> int:
        """`time` is on the daemon's clock. Returns the marker's sample."""
        times = self._reporter.times
        if not times:
            raise RtsortError("There is no signal yet to place a marker in. Start the source first.")
        earliest = times.time_of(self._first_sample)
        if not (math.isfinite(time) and earliest <= time <= clock.now() + FURTHEST_AHEAD_S):
            raise RtsortError(
                f"The marker's time, {time:.3f}, lies outside the run, which began at {earliest:.3f}. "
                "Stamp markers with LSL's clock."
            )
        if len(self._waiting) >= MOST_WAITING:
            raise RtsortError("Markers come faster than they can be published. Send fewer than 1000 a second.")
        sample = round(times.sample_at(time))
        self._waiting.append(TrialMarker(sample, label, origin))
        return sample

    def publish(self, is_last: bool = False) -> list[TrialMarker]:
        """Announce the markers that have come in, and return them."""
        if self.collector:
            self._waiting += self.collector.take_markers(self._reporter.next_sample, is_last)
        for stream in self._streams:
            self._take_from(stream, is_last)
        count = len(self._waiting) if is_last else min(len(self._waiting), MOST_PER_TURN)
        markers = [self._waiting.popleft() for _ in range(count)]
        for marker in markers:
            self._reporter.announce(marker.event())
        if self._n_dropped and (is_last or clock.now() >= self._complaint_due):
            self._complaint_due = clock.now() + COMPLAINT_INTERVAL_S
            message = f"{self._n_dropped} trial markers were left out. {self._reason_for_dropping}"
            self._reporter.tell("markers_dropped", message, n_markers=self._n_dropped)
            self._n_dropped = 0
        if is_last and self.collector:
            self.collector.warn_of_what_is_missing()
        return markers

    def close(self) -> None:
        for stream in self._streams:
            stream.close()

    def _take_from(self, stream: MarkerStream, is_last: bool) -> None:
        while stream.changes:
            reason = stream.changes.popleft()
            if reason:
                self._reporter.tell("markers_lost", f"Trials are not being marked. {reason}")
            else:
                self._reporter.tell("markers_connected", f"Markers of lsl:{stream.name} now mark trials.")
        n_overflowed = stream.take_overflow()
        if n_overflowed:
            self._n_dropped += n_overflowed
            self._reason_for_dropping = f"lsl:{stream.name} sends too many. Check that it is the marker stream."
        count = len(stream.arrived) if is_last else min(len(stream.arrived), MOST_PER_TURN)
        for _ in range(count):
            time, label = stream.arrived.popleft()
            try:
                self.mark(time, label, f"lsl:{stream.name}")
            except RtsortError as error:
                self._n_dropped += 1
                self._reason_for_dropping = str(error)
