"""Connections to LSL streams: finding one, its clock, and pulling from it."""

import ctypes
import socket
import time
from types import ModuleType
from typing import Any

import numpy as np

from rtsort.core.arrays import Float64Array, RawArray
from rtsort.core.errors import RtsortError
from rtsort.sources.base import SourceLost
from rtsort.system import clock

SEARCH_S = 1.2
ANSWER_S = 3.0
"""How long a stream that was found may take over each step of connecting."""
PULL_SAMPLES = 1024
INLET_BUFFER_S = 6
"""liblsl drops the oldest samples beyond this without a word, so the daemon empties it into its own buffer."""
CHUNK_PATIENCE_S = 5e-5
"""liblsl's thread hands a chunk over sample by sample. A reader that outranks it on one core is woken by each, and
would never keep up, so after a lone sample it steps aside for this long."""
CORRECTION_INTERVAL_S = 2.0
SAME_COMPUTER_S = 0.5
"""On one computer the true correction is zero, and what liblsl measures is its own error: milliseconds under load.
Two computers of one name differ by far more, since each clock counts from its boot."""
LONGEST_CHUNK_S = 1.0
_ROUNDING_S = 1e-9


def import_pylsl() -> ModuleType:
    """Importing pylsl loads liblsl, which recordings can do without."""
    try:
        import pylsl
    except (ImportError, RuntimeError, OSError) as error:
        raise RtsortError(
            "The LSL library could not be loaded. pylsl brings it along only on x86-64 Linux with glibc 2.35 or later, "
            f"Windows and macOS. Install liblsl and set PYLSL_LIB to its file. ({str(error).splitlines()[0]})"
        ) from error
    clock.agree_with(pylsl.local_clock)
    return pylsl


def describe_visible(streams: list[Any]) -> str:
    names = sorted(
        f"{stream.name()!r} ({stream.channel_count()} channels, {stream.nominal_srate():.10g} Hz)" for stream in streams
    )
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
    """A connection to one stream, and the offset of its clock. Text comes as bytes, which need not be UTF-8."""

    def __init__(self, name: str) -> None:
        pylsl = import_pylsl()
        self.errors = (pylsl.util.LostError, pylsl.util.TimeoutError)
        # Without recovery a lost sender is an error here, rather than a silence with a hidden gap in it.
        self.inlet = pylsl.StreamInlet(find_stream(name), max_buflen=INLET_BUFFER_S, recover=False, as_numpy=True)
        try:
            # Otherwise the first pull would fetch the description, with no time limit.
            self.description = self.inlet.info(ANSWER_S)
            # Windows gives the name in capitals to some callers.
            self._has_our_name = self.description.hostname().lower() == socket.gethostname().lower()
            self.correct(ANSWER_S)
        except self.errors as error:
            raise SourceLost(f"The LSL stream {name!r} is visible but does not answer. Check firewalls.") from error
        if self.description.channel_format() == pylsl.cf_int64:
            _enable_int64(self.inlet)

    def correct(self, timeout_s: float) -> None:
        """Measure what must be added to the stream's stamps."""
        measured = self.inlet.time_correction(timeout_s)
        is_on_this_computer = self._has_our_name and abs(measured) < SAME_COMPUTER_S
        self.correction_s = 0.0 if is_on_this_computer else measured
        self.correct_at = clock.now() + CORRECTION_INTERVAL_S

    def open(self) -> None:
        try:
            self.inlet.open_stream(ANSWER_S)
        except self.errors as error:
            raise SourceLost("The LSL stream could not be opened.") from error


def _enable_int64(inlet: Any) -> None:
    """On Windows pylsl refuses int64, which liblsl itself reads."""
    if _is_c_function(getattr(inlet, "do_pull_chunk", None)):
        return
    try:
        inlet.do_pull_chunk = import_pylsl().lib.lib.lsl_pull_chunk_l
    except AttributeError:
        return  # Another make of pylsl. If it refuses too, the first pull says so.


def _is_c_function(function: object) -> bool:
    return hasattr(function, "restype")


class UnstampedStart:
    """liblsl sends one stamp for each chunk, and counts on from it. Joined in the middle of a chunk, it counts from
    zero. Those samples are held until a real stamp tells their time."""

    def __init__(self, rate_hz: float) -> None:
        self.is_over = False
        self._rate_hz = rate_hz
        self._samples: list[RawArray] = []
        self._stamps: Float64Array = np.empty(0)

    def mend(self, samples: RawArray, stamps: Float64Array) -> tuple[RawArray, Float64Array]:
        """Takes (n_samples, n_channels) and their stamps. Returns nothing while it holds them, and then all."""
        self._samples.append(samples.copy())
        self._stamps = np.concatenate([self._stamps, stamps])
        from_zero = np.arange(1, len(self._stamps) + 1) / self._rate_hz
        is_real = np.abs(self._stamps - from_zero) > _ROUNDING_S
        if is_real.any():
            n_unstamped = int(is_real.argmax())
            self._stamps[:n_unstamped] += self._stamps[n_unstamped] - from_zero[n_unstamped]
        elif len(self._stamps) < LONGEST_CHUNK_S * self._rate_hz:  # Beyond it, the sender itself counts from zero.
            return samples[:0], stamps[:0]
        self.is_over = True
        return np.concatenate(self._samples), self._stamps


class Puller:
    """Pulls samples through pylsl's public interface."""

    def __init__(self, inlet: Any) -> None:
        self._inlet = inlet

    def pull(self, timeout_s: float) -> tuple[RawArray, Float64Array]:
        """Wait for one sample, and take what else is there.

        Returns samples, (n_samples, n_channels), and their stamps in seconds. Both are valid until the next call.
        """
        try:
            samples, stamps = self._inlet.pull_chunk(timeout_s, PULL_SAMPLES, min_samples=1)
        except NotImplementedError as error:
            raise RtsortError(f"This pylsl cannot read the stream: {error}. Send int32 or float32.") from error
        if len(stamps) == 1:
            time.sleep(CHUNK_PATIENCE_S)
        return samples, stamps


class DirectPuller(Puller):
    """Calls liblsl through two private attributes of pylsl's inlet.

    `pull_chunk` prepares its call anew each time, which takes longer than sorting a small block.
    """

    def __init__(self, inlet: Any, n_channels: int, dtype: type) -> None:
        super().__init__(inlet)
        self._samples: RawArray = np.empty((PULL_SAMPLES, n_channels), dtype)
        self._stamps = np.empty(PULL_SAMPLES)
        self._n_channels = n_channels
        self._error = ctypes.c_int()
        self._timeout = ctypes.c_double()
        self._first = self._arguments(slice(1), self._timeout)
        self._rest = self._arguments(slice(1, None), ctypes.c_double(0))

    def pull(self, timeout_s: float) -> tuple[RawArray, Float64Array]:
        self._timeout.value = timeout_s
        pull = self._inlet.do_pull_chunk
        n_values = pull(*self._first)
        if n_values:
            n_more = pull(*self._rest)  # If the sender is gone, the next call tells again.
            if not n_more:
                time.sleep(CHUNK_PATIENCE_S)
                n_more = pull(*self._rest)
            n_values += n_more
        elif self._error.value:
            return super().pull(0.0)  # It raises the error as pylsl names it.
        count = n_values // self._n_channels
        return self._samples[:count], self._stamps[:count]

    def _arguments(self, rows: slice, timeout: ctypes.c_double) -> tuple[Any, ...]:
        buffers = self._samples[rows], self._stamps[rows]
        pointers = (ctypes.c_void_p(buffer.ctypes.data) for buffer in buffers)
        sizes = (ctypes.c_size_t(buffer.size) for buffer in buffers)
        return self._inlet.obj, *pointers, *sizes, timeout, ctypes.byref(self._error)


def make_puller(inlet: Any, n_channels: int, dtype: type) -> Puller:
    """The quick one, if this pylsl has the private attributes in the form that it knows."""
    has_function = _is_c_function(getattr(inlet, "do_pull_chunk", None))
    has_handle = isinstance(getattr(inlet, "obj", None), ctypes.c_void_p)
    if has_function and has_handle:
        return DirectPuller(inlet, n_channels, dtype)
    return Puller(inlet)
