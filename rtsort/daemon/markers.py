"""Blanks the signal at the events of an LSL marker stream."""

import heapq
import math
import sys
import threading
from collections import deque

from rtsort.pipeline import Pipeline
from rtsort.sources.base import SourceLost
from rtsort.sources.lsl import Inlet, import_pylsl

LEAD_MS = 0.2
"""A blank starts this early, for the error in the two streams' stamps."""
MOST_WAITING = 10_000


class Markers:
    """A thread keeps the stream connected and collects its times. The sorting thread applies them."""

    def __init__(self, stream_name: str, blank_ms: float) -> None:
        import_pylsl()
        self._name, self._blank_s = stream_name, blank_ms / 1000
        self.news: deque[tuple[str, str]] = deque(maxlen=100)
        """Kind and message of events about the stream."""
        self._arrived: deque[float] = deque(maxlen=MOST_WAITING)
        self._planned: list[float] = []
        self._closed = threading.Event()
        threading.Thread(target=self._collect, name="markers", daemon=True).start()

    @property
    def is_pending(self) -> bool:
        return bool(self._arrived or self._planned)

    def apply(self, pipeline: Pipeline, epoch: float) -> int:
        """Start the blanks that are due. Returns how many samples can be sorted before the next."""
        while self._arrived and len(self._planned) < MOST_WAITING:
            heapq.heappush(self._planned, self._arrived.popleft())
        while self._planned:
            marked = (self._planned[0] - epoch) * pipeline.rate_hz - pipeline.next_sample
            if (before := math.floor(marked - LEAD_MS * pipeline.rate_hz / 1000)) > 0:
                return before
            heapq.heappop(self._planned)
            # A marker that comes late cannot call back spikes. Its event says how late it was.
            left = math.ceil(marked + self._blank_s * pipeline.rate_hz)
            pipeline.blank(max(1, left), late_samples=max(0, -math.ceil(marked)))
        return sys.maxsize

    def close(self) -> None:
        self._closed.set()

    def _collect(self) -> None:
        was_connected = True
        while not self._closed.is_set():
            try:
                link = Inlet(self._name)
                link.open()
                self.news.append(("markers_connected", f"Markers of lsl:{self._name} now blank the signal."))
                was_connected = True
                self._follow(link)
            except SourceLost as error:
                if was_connected:
                    self.news.append(("markers_lost", f"Stimulation is not being marked. {error}"))
                was_connected = False
                self._closed.wait(0.5)

    def _follow(self, link: Inlet) -> None:
        try:
            while not self._closed.is_set():
                if (stamp := link.inlet.pull_sample(0.2)[1]) is not None:
                    self._arrived.append(stamp + link.correction)
                link.correct(0.2)
        except link.errors as error:
            raise SourceLost(f"The sender of lsl:{self._name} is gone.") from error
