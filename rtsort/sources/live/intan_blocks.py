"""The waveform port of Intan's RHX software: from its bytes to numbered samples.

A block is a magic number and 128 frames. A frame is a 32-bit sample number and an unsigned 16-bit value for each signal
that is switched on. The stream does not say how many those are, so every block is checked against what is expected.
"""

import numpy as np

from rtsort.core.arrays import RecordArray
from rtsort.sources.base import Chunk, SourceLost
from rtsort.sources.live.connection import Connection, acquired_by
from rtsort.system import clock

MAGIC = (0x2EF07A08).to_bytes(4, "little")
FRAMES_PER_BLOCK = 128
ZERO_LEVEL = 32768
NUMBER_RANGE = 2**32
"""Sample numbers start again from 0 here, after 40 hours at 30 kHz."""
MOST_JUMPS_PER_BLOCK = 4
"""Read with the wrong number of signals, nearly every frame's number is a jump. A real loss makes one."""
MISFIT_S = 0.3
"""Blocks that do not fit are dropped, which makes a gap. If none fits for this long, the signals have changed."""
LONGEST_BACKLOG_S = 60.0
"""More than RHX can buffer. A number that has run further ahead of the clock than this belongs to a new run."""
LONGEST_CHUNK_S = 0.1
"""A backlog is handed on in pieces, so that the daemon's buffer does not overflow."""


class OtherSignals(SourceLost):
    """The blocks do not hold the expected number of signals."""


class BlockReader:
    def __init__(self, connection: Connection, n_channels: int, rate_hz: float) -> None:
        self._connection = connection
        self._n_channels = n_channels
        self._rate_hz = rate_hz
        self._frame_type = np.dtype([("number", "<u4"), ("values", "<u2", (n_channels,))])
        self._block_bytes = len(MAGIC) + FRAMES_PER_BLOCK * self._frame_type.itemsize
        self._frames: RecordArray = np.empty(0, self._frame_type)
        """Those that have been checked, but not yet handed on."""
        self._misfit_since: float | None = None
        self._next_number: int | None = None
        """It does not wrap."""
        self._last_read = clock.now()

    def read(self, timeout_s: float) -> Chunk | None:
        deadline = clock.now() + timeout_s
        is_late = False
        while not len(self._frames):
            if is_late or not self._connection.receive(deadline):
                return None
            self._take_blocks()
            is_late = clock.now() > deadline
        return self._next_chunk()

    def _take_blocks(self) -> None:
        unread = self._connection.unread
        blocks = []
        while len(unread) >= self._block_bytes:
            frames = np.frombuffer(unread[len(MAGIC) : self._block_bytes], self._frame_type)
            n_jumps = np.count_nonzero(np.diff(frames["number"]) != 1)
            if unread.startswith(MAGIC) and n_jumps <= MOST_JUMPS_PER_BLOCK:
                blocks.append(frames)
                del unread[: self._block_bytes]
                self._misfit_since = None
            else:
                next_start = unread.find(MAGIC, 1)
                del unread[: next_start if next_start > 0 else -len(MAGIC)]
                if self._misfit_since is None:
                    self._misfit_since = self._connection.arrived
        if blocks:
            self._frames = np.concatenate(blocks)
        elif self._misfit_since is not None and self._connection.arrived - self._misfit_since > MISFIT_S:
            raise OtherSignals(f"Its waveform output does not hold the {self._n_channels} signals that are expected.")

    def _next_chunk(self) -> Chunk:
        """The waiting frames, up to the first jump in their numbers."""
        frames = self._frames[: round(LONGEST_CHUNK_S * self._rate_hz)]
        jumps = np.flatnonzero(np.diff(frames["number"]) != 1)  # Unsigned differences wrap as the numbers do.
        if len(jumps):
            frames = frames[: jumps[0] + 1]
        self._frames = self._frames[len(frames) :]
        number = self._unwrapped(int(frames["number"][0]))
        self._next_number = number + len(frames)
        self._last_read = clock.now()
        samples = (frames["values"] - np.uint16(ZERO_LEVEL)).view(np.int16)
        stamp = acquired_by(self._connection.arrived, len(self._frames), self._rate_hz)
        return Chunk(samples, stamps=stamp, number=number)

    def _unwrapped(self, sent_number: int) -> int:
        if self._next_number is None:
            return sent_number
        n_missing = (sent_number - self._next_number) % NUMBER_RANGE
        longest_gap_s = clock.now() - self._last_read + LONGEST_BACKLOG_S
        if n_missing and (sent_number == 0 or n_missing > longest_gap_s * self._rate_hz):
            raise SourceLost("Acquisition was restarted.")
        return self._next_number + n_missing
