"""Stores the raw stream in the run folder, with all that a replay needs. docs/signal.md describes the files."""

import os
import shutil
import threading
from collections import deque
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgpack
import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.records import Decision
from rtsort.storage.recorder import CLOSE_TIMEOUT_S, SYNC_INTERVAL_S, WRITE_INTERVAL_S
from rtsort.storage.run_folder import DECISIONS, SIGNAL, SIGNAL_GAPS
from rtsort.system import clock

MOST_WAITING_BYTES = 128_000_000
"""Held for a disk that stalls: a minute of 32 channels. What comes after becomes a gap."""
RESERVE_BYTES = 500_000_000
"""The signal leaves this much of the disk to the spikes: hours of them, and their arrays at the end."""
WARNING_S = 900.0
"""The user is warned when the disk has room for less signal than this, in time to clear some."""
MODEL_SHARE = 0.2
"""In crowded tissue the models add about this much to the signal's bytes."""


class _Piece(NamedTuple):
    first_sample: int
    data: bytes


def _in_words(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds > 7200 else f"{seconds / 60:.0f} min"


def _write_whole(file: BinaryIO, data: bytes, position: int) -> None:
    """If it fails, the file is left as it was."""
    size = file.seek(0, os.SEEK_END)
    try:
        file.seek(position)
        rest = memoryview(data)
        while rest:
            rest = rest[file.write(rest) :]
    except OSError:
        file.truncate(size)
        raise


def _append(file: BinaryIO, data: bytes) -> None:
    _write_whole(file, data, file.seek(0, os.SEEK_END))


class SignalKeeper:
    """The sorting thread only copies samples into a queue. A thread writes them, and leaves `events` to announce.

    A sample's place in the file is its index less `first_sample`, so a gap is a stretch of zeros.
    """

    def __init__(self, path: Path, rate_hz: float, n_channels: int, first_sample: int) -> None:
        self.events: deque[tuple[str, str]] = deque(maxlen=100)
        """Kind and message of events."""
        self.dtype: np.dtype | None = None
        """That of the first samples."""
        self._path = path
        self._rate_hz = rate_hz
        self._n_channels = n_channels
        self._first_sample = first_sample
        self._written_until = first_sample
        self._pieces: deque[_Piece] = deque()
        self._decisions: deque[Decision] = deque()
        self._n_bytes_given = 0
        self._n_bytes_taken = 0
        self._n_samples_given = 0
        self._n_samples_written = 0
        self._n_samples_refused = 0
        self._n_samples_failed = 0
        self._n_refusals_reported = 0
        self._n_decisions = 0
        self._state = "starting"
        """starting, roomy, low or stopped."""
        self._closing = threading.Event()
        try:
            self._files = {name: (path / name).open("xb", 0) for name in (SIGNAL, SIGNAL_GAPS, DECISIONS)}
            _append(self._files[SIGNAL_GAPS], b"first_sample,n_samples\n")
        except OSError as error:
            raise RtsortError(f"Cannot keep the signal in {path}: {error.strerror}. Give another --out.") from error
        self._thread = threading.Thread(target=self._serve, name="signal", daemon=True)
        self._thread.start()

    @property
    def has_stopped(self) -> bool:
        """Whether a full or failing disk is keeping the signal from being stored."""
        return self._state == "stopped"

    @property
    def n_not_stored(self) -> int:
        """Samples that arrived and are not in the file."""
        return self._n_samples_refused + self._n_samples_failed

    def add_samples(self, first_sample: int, samples: RawArray) -> None:
        """`samples` is (n_samples, n_channels), as the source gave it."""
        if self.dtype is None:
            self.dtype = samples.dtype.newbyteorder("<")
        self._n_samples_given += len(samples)
        fits_file = samples.dtype == self.dtype or np.can_cast(samples.dtype, self.dtype)
        if not fits_file or self._n_bytes_given - self._n_bytes_taken > MOST_WAITING_BYTES:
            self._n_samples_refused += len(samples)
            return
        data = samples.astype(self.dtype, copy=False).tobytes()
        self._n_bytes_given += len(data)
        self._pieces.append(_Piece(first_sample, data))

    def add_decision(self, decision: Decision) -> None:
        """They are numbered, so that a replay knows if one is missing."""
        if self._n_bytes_given - self._n_bytes_taken <= MOST_WAITING_BYTES:
            self._n_bytes_given += len(decision.model_file)
            self._decisions.append(decision._replace(number=self._n_decisions))
        self._n_decisions += 1

    def finish(self) -> dict[str, Any]:
        """Write what is left. Returns the summary for run.json."""
        self._closing.set()
        self._thread.join(CLOSE_TIMEOUT_S)
        if not self._thread.is_alive():
            for file in self._files.values():
                file.close()
        return {"samples_not_stored": self._n_samples_given - self._n_samples_written}

    @property
    def _frame_bytes(self) -> int:
        assert self.dtype is not None
        return self._n_channels * self.dtype.itemsize

    def _serve(self) -> None:
        sync_due = 0.0
        is_last = False
        while not is_last:
            is_last = self._closing.wait(WRITE_INTERVAL_S)
            decisions = [self._decisions.popleft() for _ in range(len(self._decisions))]
            pieces = [self._pieces.popleft() for _ in range(len(self._pieces))]
            n_bytes = sum(len(piece.data) for piece in pieces)
            n_written_before = self._n_samples_written
            try:
                self._write(decisions, pieces)
                if is_last or clock.now() >= sync_due:
                    sync_due = clock.now() + SYNC_INTERVAL_S
                    for file in self._files.values():
                        os.fsync(file.fileno())
            except OSError as error:
                self._stop(f"Writing to {self._path} failed: {error.strerror}")
            if pieces:
                n_written = self._n_samples_written - n_written_before
                self._n_samples_failed += n_bytes // self._frame_bytes - n_written
            self._n_bytes_taken += n_bytes + sum(len(decision.model_file) for decision in decisions)

    def _write(self, decisions: list[Decision], pieces: list[_Piece]) -> None:
        if self._n_samples_refused > self._n_refusals_reported:
            self._n_refusals_reported = self._n_samples_refused
            self._stop("The disk is too slow, or the stream has changed its sample type")
        spare_bytes = shutil.disk_usage(self._path).free - RESERVE_BYTES
        if pieces:  # Where the file system has no holes, a gap takes room too.
            spare_bytes -= (pieces[-1].first_sample - self._written_until) * self._frame_bytes
        if spare_bytes <= 0:
            self._stop(f"The disk of {self._path} is nearly full, and the rest is left to the spikes")
            return
        for decision in decisions:
            _append(self._files[DECISIONS], msgpack.packb(decision._asdict()))
        for first_sample, data in self._join(pieces):
            if first_sample > self._written_until:
                line = f"{self._written_until},{first_sample - self._written_until}\n"
                _append(self._files[SIGNAL_GAPS], line.encode())
                self._written_until = first_sample
            _write_whole(self._files[SIGNAL], data, (first_sample - self._first_sample) * self._frame_bytes)
            self._written_until += len(data) // self._frame_bytes
            self._n_samples_written += len(data) // self._frame_bytes
        if pieces:
            self._report_room(spare_bytes / (self._frame_bytes * self._rate_hz * (1 + MODEL_SHARE)))

    def _join(self, pieces: list[_Piece]) -> list[_Piece]:
        """One piece for each stretch without a gap."""
        stretches: list[tuple[int, list[bytes]]] = []
        expected = None
        for first_sample, data in pieces:
            if first_sample != expected:
                stretches.append((first_sample, []))
            stretches[-1][1].append(data)
            expected = first_sample + len(data) // self._frame_bytes
        return [_Piece(first_sample, b"".join(parts)) for first_sample, parts in stretches]

    def _report_room(self, room_s: float) -> None:
        room = f"The disk has room for about {_in_words(room_s)} of signal."
        if self._state == "starting":
            self.events.append(("signal_kept", f"The signal is kept in {self._path}. {room}"))
        elif self._state == "stopped":
            self.events.append(("signal_resumed", f"The signal is being stored again. {room}"))
        if room_s < WARNING_S and self._state != "low":
            self._state = "low"
            self.events.append(("disk_low", f"{room} Make room, or only the spikes will be stored after that."))
        elif self._state != "low" or room_s > 2 * WARNING_S:
            self._state = "roomy"

    def _stop(self, reason: str) -> None:
        if self._state != "stopped":
            self._state = "stopped"
            self.events.append(("signal_not_stored", f"The signal is not being stored. {reason}. Sorting goes on."))
