"""Blanks the signal at the events of an LSL marker stream."""

import heapq
import math
import sys
from collections.abc import Iterator

from rtsort.sorting.pipeline import Pipeline
from rtsort.sources.live.lsl_markers import MOST_WAITING, MarkerStream
from rtsort.sources.timing.sample_times import SampleTimes

LEAD_MS = 0.2
"""A blank starts this early, for the error in the two streams' stamps."""


class Blanking:
    def __init__(self, stream_name: str, blank_ms: float) -> None:
        self._stream = MarkerStream(stream_name)
        self._blank_s = blank_ms / 1000
        self._planned: list[float] = []
        """A heap of the times of markers whose blanks have not begun."""

    @property
    def is_pending(self) -> bool:
        return bool(self._stream.arrived or self._planned)

    def take_events(self) -> Iterator[tuple[str, str]]:
        """Kind and message of events about the stream."""
        while self._stream.changes:
            if reason := self._stream.changes.popleft():
                yield "markers_lost", f"Stimulation is not being marked. {reason}"
            else:
                yield "markers_connected", f"Markers of lsl:{self._stream.name} now blank the signal."

    def apply(self, pipeline: Pipeline, times: SampleTimes) -> int:
        """Start the blanks that are due. Returns how many samples can be sorted before the next."""
        while self._stream.arrived and len(self._planned) < MOST_WAITING:
            heapq.heappush(self._planned, self._stream.arrived.popleft().time)
        while self._planned:
            samples_to_marker = times.sample_at(self._planned[0]) - pipeline.next_sample
            samples_to_blank = math.floor(samples_to_marker - LEAD_MS * pipeline.rate_hz / 1000)
            if samples_to_blank > 0:
                return samples_to_blank
            heapq.heappop(self._planned)
            # A marker that comes late cannot call back spikes. Its event says how late it was.
            samples_to_end = math.ceil(samples_to_marker + self._blank_s * pipeline.rate_hz)
            late_samples = max(0, -math.ceil(samples_to_marker))
            pipeline.blank(max(1, samples_to_end), late_samples=late_samples)
        return sys.maxsize

    def close(self) -> None:
        self._stream.close()
