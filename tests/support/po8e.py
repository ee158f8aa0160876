"""The mock of TDT's PO8e library, and the RZ at the other end of its fibre."""

import contextlib
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

from rtsort.system import clock

PACKET_SAMPLES = 24
"""About a millisecond."""


def compile_mock(folder):
    """Returns the library's path."""
    if not shutil.which("cc"):
        pytest.skip("There is no C compiler.")
    library = folder / "libPO8eStreaming.so"
    source = Path(__file__).with_name("po8e_mock.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-pthread", "-Wall", "-Werror", source, "-o", library], check=True)
    return library


class Rz:
    """Writes to the file that the mock takes for its fibre. A process finds it by the variables in `environment`."""

    def __init__(self, fibre):
        self.fibre = fibre
        self.fibre.touch()
        self.environment = {"PO8E_MOCK_FIBRE": str(fibre)}
        self.to_drop = 0
        """Set it while playing, and that many samples are lost, as when the RZ's buffer overflows."""
        self.to_delay_s = 0.0
        """Set it while playing, and nothing is sent for that long. The samples then come late, but all of them."""
        self.n_played = 0
        """The place in the stream that `playing` has reached."""

    def send(self, samples, first_offset, step=1):
        """`samples` is (n_samples, n_channels). The mock cuts the offsets to 32 bits."""
        n_samples, n_channels = samples.shape
        header = [("offset", "i8"), ("n_channels", "i4"), ("sample_bytes", "i4")]
        frames = np.zeros(n_samples, [*header, ("samples", samples.dtype, (n_channels,))])
        frames["offset"] = first_offset + step * np.arange(n_samples)
        frames["n_channels"] = n_channels
        frames["sample_bytes"] = samples.itemsize
        frames["samples"] = samples
        with self.fibre.open("ab") as file:
            file.write(frames.tobytes())

    @contextlib.contextmanager
    def playing(self, traces, rate_hz, *, started=None, first_offset=1, repeats=True):
        """Stream `traces`, (n_samples, n_channels), in real time: round and round, or once if not `repeats`.

        Gives `started`, which is now unless it is stated. Sample i of the stream is acquired at `started + i / rate_hz`
        on rtsort's clock, is never sent before that, and has the offset `first_offset + i`.
        """
        should_stop = threading.Event()
        started = clock.now() if started is None else started
        n_samples = np.inf if repeats else len(traces)
        self.n_played = 0

        def play():
            while self.n_played < n_samples:
                first = self.n_played
                end = min(first + PACKET_SAMPLES, n_samples)
                delay_s = self.to_delay_s
                if should_stop.wait(max(0.0, started + end / rate_hz - clock.now()) + delay_s):
                    return
                if delay_s:
                    self.to_delay_s = 0.0
                if self.to_drop:
                    self.n_played += self.to_drop
                    self.to_drop = 0
                    continue
                self.send(traces[np.arange(first, end) % len(traces)], first_offset + first)
                self.n_played = end

        thread = threading.Thread(target=play)
        thread.start()
        try:
            yield started
        finally:
            should_stop.set()
            thread.join()
