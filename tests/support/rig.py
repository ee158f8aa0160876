"""A stand-in for the acquisition rig: a real LSL outlet whose every sample the test decides."""

import itertools
import threading
import time

import numpy as np
import pylsl

from rtsort.system import clock

_NAMES = (f"rig-{number}" for number in itertools.count())


class Rig:
    """Plays `traces` round and round from when it is made, whether or not anyone listens."""

    def __init__(self, traces, rate_hz=30000.0, name=None, exact=True, start=None, delay_s=0.0):
        self.name, self.rate_hz, self.traces, self._exact = name or next(_NAMES), rate_hz, traces, exact
        self.start = start or clock.now()
        self._delay_s = delay_s
        self.frozen, self.to_drop = False, 0
        description = pylsl.StreamInfo(self.name, "ephys", traces.shape[1], rate_hz, traces.dtype.name, self.name)
        self._outlet, self._stop = pylsl.StreamOutlet(description, max_buffered=10), threading.Event()
        self._thread = threading.Thread(target=self._play, daemon=True)
        self._thread.start()

    def _play(self):
        sample = int((clock.now() - self.start) * self.rate_hz)
        while not self._stop.is_set():
            if self.to_drop:
                sample, self.to_drop = sample + self.to_drop, 0
            due = self.start + (sample + 29) / self.rate_hz
            time.sleep(max(0.0, due + self._delay_s - clock.now()))
            if not self.frozen:
                self._outlet.push_chunk(
                    self.traces[np.arange(sample, sample + 30) % len(self.traces)], due * self._exact
                )
            sample += 30

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._outlet = None

    def place(self, times):
        """Where in `traces` these times fall."""
        return np.rint((np.asarray(times) - self.start) * self.rate_hz).astype(np.int64) % len(self.traces)
