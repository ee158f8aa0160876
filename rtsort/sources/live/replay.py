"""A recording played in real time."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.sources.base import Chunk, EndOfStream, Source, StreamInfo
from rtsort.sources.recording import Recording
from rtsort.system import clock

CHUNK_MS = 0.25
"""The shortest chunk. A reader that comes late gets all the samples of the block that are due."""


class ReplaySource(Source):
    """Gives each chunk when its last sample would have been acquired. A thread reads a block ahead."""

    can_vanish = False
    knows_exact_times = True

    def __init__(self, recording: Recording, chunk_ms: float = CHUNK_MS) -> None:
        self.name = recording.info.name
        self.recording = recording
        self._chunk_samples = max(1, math.ceil(chunk_ms * recording.info.rate_hz / 1000))
        self._reader = ThreadPoolExecutor(1, "replay")

    def connect(self) -> StreamInfo:
        self._blocks = self.recording.blocks()
        self._next_sample = 0
        self._unplayed: RawArray = np.empty((0, 0))
        """The rest of the current block."""
        self._next_block = self._reader.submit(next, self._blocks, None)
        return self.recording.info

    def start(self) -> None:
        self._next_block.result()
        self._epoch = clock.now()

    def read(self, timeout_s: float) -> Chunk | None:
        if not len(self._unplayed):
            block = self._next_block.result()
            if block is None:
                raise EndOfStream
            self._next_sample, self._unplayed = block
            self._next_block = self._reader.submit(next, self._blocks, None)
        rate_hz = self.recording.info.rate_hz
        first_sample = self._next_sample
        fewest_samples = min(self._chunk_samples, len(self._unplayed))
        due_at = self._epoch + (first_sample + fewest_samples - 1) / rate_hz
        wait_s = due_at - clock.now()
        if wait_s > 0 and timeout_s > 0:
            time.sleep(min(wait_s, timeout_s))
        if wait_s > timeout_s:
            return None
        n_acquired = int((clock.now() - self._epoch) * rate_hz) + 1
        count = max(fewest_samples, n_acquired - first_sample)
        samples = self._unplayed[:count]
        self._unplayed = self._unplayed[count:]
        self._next_sample += len(samples)
        return Chunk(samples, self._epoch + (self._next_sample - 1) / rate_hz, first_sample)

    def close(self) -> None:
        self._reader.shutdown(wait=False, cancel_futures=True)
