"""Lab Streaming Layer input."""

import contextlib
import ctypes
import socket
import time
from types import ModuleType
from typing import Any

import numpy as np

from rtsort import clock
from rtsort.arrays import Array
from rtsort.errors import RtsortError
from rtsort.sources.base import Chunk, Source, SourceLost, StreamInfo, check_counter, spike_channels
from rtsort.sources.timeline import CountedTimeline

SEARCH_S = 1.2
PULL_SAMPLES = 1024
INLET_BUFFER_S = 6
"""liblsl drops the oldest samples beyond this without a word, so the daemon empties it into its own buffer."""
CHUNK_PATIENCE_S = 5e-5
"""liblsl's thread hands a chunk over sample by sample. A reader that outranks it on one core is woken by each, and
would never keep up, so after a lone sample it steps aside for this long."""
CORRECTION_INTERVAL_S = 2.0
SAME_CLOCK_S = 3e-4
"""On one computer the true correction is zero, and a measured one this small is error."""
_DTYPES = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}
_MICROVOLTS = {"microvolts": 1.0, "microvolt": 1.0, "uv": 1.0, "µv": 1.0, "μv": 1.0, "millivolts": 1e3, "mv": 1e3,
               "volts": 1e6, "v": 1e6, "-6": 1.0, "-3": 1e3}  # fmt: skip


def import_pylsl() -> ModuleType:
    """Importing pylsl loads liblsl, which recordings can do without."""
    try:
        import pylsl
    except (ImportError, RuntimeError, OSError) as error:
        raise RtsortError(
            "The LSL library could not be loaded. pylsl brings it along only on x86-64 Linux with glibc 2.35 or later, "
            f"Windows and macOS. Install liblsl and set PYLSL_LIB to its file. ({str(error).splitlines()[0]})"
        ) from error
    return pylsl


def describe_visible(streams: list[Any]) -> str:
    names = sorted(f"{s.name()!r} ({s.channel_count()} channels, {s.nominal_srate():.10g} Hz)" for s in streams)
    return f"Visible streams: {', '.join(names)}." if names else "No stream is visible: is the sender running?"


def find_stream(name: str) -> Any:
    pylsl = import_pylsl()
    # XPath has no escapes, so a name with a quote in it is looked for among all streams.
    found = [] if "'" in name else pylsl.resolve_byprop("name", name, timeout=SEARCH_S)
    if not found:
        visible = pylsl.resolve_streams(SEARCH_S)
        found = [stream for stream in visible if stream.name() == name]
        if not found:
            raise SourceLost(f"There is no LSL stream named {name!r}. {describe_visible(visible)}")
    return found[0]


class Inlet:
    """A connection to one stream, and the offset of its clock."""

    def __init__(self, name: str) -> None:
        pylsl = import_pylsl()
        self.errors = (pylsl.util.LostError, pylsl.util.TimeoutError)
        # Without recovery a lost sender is an error here, rather than a silence with a hidden gap in it.
        self.inlet = pylsl.StreamInlet(find_stream(name), max_buflen=INLET_BUFFER_S, recover=False)
        try:
            self.description = self.inlet.info(3.0)  # Otherwise the first pull would fetch it, with no time limit.
            self._is_local = self.description.hostname() == socket.gethostname()
            self.correct(3.0)
        except self.errors as error:
            raise SourceLost(f"The LSL stream {name!r} is visible but does not answer. Check firewalls.") from error

    def correct(self, timeout_s: float) -> None:
        correction = self.inlet.time_correction(timeout_s)
        self.correction = 0.0 if self._is_local and abs(correction) < SAME_CLOCK_S else correction
        self.correct_at = clock.now() + CORRECTION_INTERVAL_S

    def open(self) -> None:
        try:
            self.inlet.open_stream(3.0)
        except self.errors as error:
            raise SourceLost("The LSL stream could not be opened.") from error


class Puller:
    """Pulls from an inlet into fixed buffers. `pull_chunk` prepares its call anew each time, which takes longer than
    sorting a small block."""

    def __init__(self, inlet: Any, n_channels: int, dtype: type) -> None:
        self._samples: Array = np.empty((PULL_SAMPLES, n_channels), dtype)
        self._stamps, self._n_channels = np.empty(PULL_SAMPLES), n_channels
        self._inlet, self._error, self._timeout = inlet, ctypes.c_int(), ctypes.c_double()
        self._raise = import_pylsl().util.handle_error
        self._first = self._arguments(slice(1), self._timeout)
        self._rest = self._arguments(slice(1, None), ctypes.c_double(0))

    def pull(self, timeout_s: float) -> tuple[Array, Array]:
        """Wait for one sample, and take what else is there. Returns samples and stamps, valid until the next call."""
        self._timeout.value = timeout_s
        pull = self._inlet.do_pull_chunk
        n_values = pull(*self._first)
        if n_values:
            if not (n_more := pull(*self._rest)):  # If the sender is gone, the next call tells again.
                time.sleep(CHUNK_PATIENCE_S)
                n_more = pull(*self._rest)
            n_values += n_more
        elif self._error.value:
            self._raise(self._error)
        count = n_values // self._n_channels
        return self._samples[:count], self._stamps[:count]

    def _arguments(self, rows: slice, timeout: ctypes.c_double) -> tuple[Any, ...]:
        buffers = self._samples[rows], self._stamps[rows]
        pointers = (ctypes.c_void_p(buffer.ctypes.data) for buffer in buffers)
        sizes = (ctypes.c_size_t(buffer.size) for buffer in buffers)
        return self._inlet.obj, *pointers, *sizes, timeout, ctypes.byref(self._error)


def _channel_fields(description: Any, field: str) -> list[str]:
    values, channel = [], description.desc().child("channels").child("channel")
    while not channel.empty():
        values.append(channel.child_value(field))
        channel = channel.next_sibling("channel")
    return values if len(values) == description.channel_count() and all(values) else []


class LslSource(Source):
    def __init__(self, stream_name: str, counter_channel: int | None = None) -> None:
        self.name, self._stream_name, self._counter = f"lsl:{stream_name}", stream_name, counter_channel
        import_pylsl()

    def connect(self) -> StreamInfo:
        self._link = Inlet(self._stream_name)
        description = self._link.description
        rate_hz, n_channels = float(description.nominal_srate()), description.channel_count()
        if description.channel_format() not in _DTYPES or not rate_hz:
            raise RtsortError(f"The LSL stream {self._stream_name!r} holds markers, not samples. Name the signal.")
        dtype = _DTYPES[description.channel_format()]
        check_counter(self._counter, n_channels)
        self._timeline = CountedTimeline(rate_hz, np.dtype(dtype))
        self._puller = Puller(self._link.inlet, n_channels, dtype)
        self._samples: Array = np.empty((0, n_channels), dtype)
        self._stamps: Array = np.empty(0)
        units = _channel_fields(description, "unit")
        gain = _MICROVOLTS.get(units[0].strip().lower()) if units else None
        with contextlib.suppress(ValueError):
            gain = float(description.desc().child_value("uv_per_bit"))
        names = tuple(_channel_fields(description, "label")) or None
        return StreamInfo(
            self.name, rate_hz, n_channels, gain, names, None, spike_channels(names, n_channels, self._counter)
        )

    def start(self) -> None:
        self._link.open()

    def read(self, timeout_s: float) -> Chunk | None:
        link, samples, stamps = self._link, self._samples, self._stamps
        if not len(stamps):
            try:
                samples, stamps = self._puller.pull(timeout_s)
                if not len(stamps):
                    return None
                if clock.now() > link.correct_at:
                    link.correct(0.01)
            except link.errors as error:
                raise SourceLost("The LSL stream's sender is gone.") from error
        if self._counter is None:
            first, count, began = self._timeline.place(stamps)
        else:
            first, count, began = self._timeline.place_counted(stamps, samples[:, self._counter])
        self._samples, self._stamps = samples[count:], stamps[count:]
        return Chunk(first, samples[:count], self._timeline.epoch + link.correction, began)

    def close(self) -> None:
        if link := self.__dict__.pop("_link", None):
            self.__dict__.pop("_puller", None)
            link.inlet.close_stream()
