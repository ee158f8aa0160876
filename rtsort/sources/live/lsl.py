"""Lab Streaming Layer input."""

import contextlib
from typing import Any

import numpy as np

from rtsort.core.arrays import Float64Array, RawArray
from rtsort.core.errors import RtsortError
from rtsort.sources.base import Chunk, Source, SourceLost, StreamInfo, check_counter, spike_channels
from rtsort.sources.live.lsl_inlet import Inlet, UnstampedStart, import_pylsl, make_puller
from rtsort.system import clock

CORRECTION_TIMEOUT_S = 0.01
"""The clock's offset is renewed on the thread that sorts, which cannot wait long."""
_DTYPES = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}
"""By LSL's number for a channel format. 3 is text."""
_MICROVOLTS = {
    **dict.fromkeys(("microvolts", "microvolt", "uv", "µv", "μv", "-6"), 1.0),
    **dict.fromkeys(("millivolts", "mv", "-3"), 1e3),
    **dict.fromkeys(("volts", "v"), 1e6),
}


def _channel_fields(description: Any, field: str) -> list[str]:
    """Empty unless every channel has the field, as text."""
    values = []
    channel = description.desc().child("channels").child("channel")
    while not channel.empty():
        try:
            values.append(channel.child_value(field))
        except UnicodeDecodeError as error:  # Such as µV from a Windows program.
            values.append(error.object.decode("cp1252", "replace"))
        channel = channel.next_sibling("channel")
    is_complete = len(values) == description.channel_count() and all(values)
    return values if is_complete else []


def _uv_per_bit(description: Any) -> float | None:
    with contextlib.suppress(ValueError):
        return float(description.desc().child_value("uv_per_bit"))
    units = _channel_fields(description, "unit")
    return _MICROVOLTS.get(units[0].strip().lower()) if units else None


class LslSource(Source):
    def __init__(self, stream_name: str, counter_channel: int | None = None) -> None:
        self.name = f"lsl:{stream_name}"
        self._stream_name = stream_name
        self.counter_channel = counter_channel
        import_pylsl()

    def connect(self) -> StreamInfo:
        self._link = Inlet(self._stream_name)
        description = self._link.description
        rate_hz = float(description.nominal_srate())
        n_channels = description.channel_count()
        if description.channel_format() not in _DTYPES or not rate_hz:
            raise RtsortError(f"The LSL stream {self._stream_name!r} holds markers, not samples. Name the signal.")
        dtype = _DTYPES[description.channel_format()]
        check_counter(self.counter_channel, n_channels)
        self._unstamped_start = UnstampedStart(rate_hz)
        self._puller = make_puller(self._link.inlet, n_channels, dtype)
        names = tuple(_channel_fields(description, "label")) or None
        return StreamInfo(
            name=self.name,
            rate_hz=rate_hz,
            n_channels=n_channels,
            uv_per_bit=_uv_per_bit(description),
            channel_names=names,
            spike_channels=spike_channels(names, n_channels, self.counter_channel),
        )

    def start(self) -> None:
        self._link.open()

    def read(self, timeout_s: float) -> Chunk | None:
        samples, stamps = self._pull(timeout_s)
        return Chunk(samples, stamps, clock_offset_s=self._link.correction_s) if len(stamps) else None

    def close(self) -> None:
        """pylsl destroys an inlet once nothing refers to it, so the references go too."""
        link = vars(self).pop("_link", None)
        if link:
            vars(self).pop("_puller", None)
            link.inlet.close_stream()

    def _pull(self, timeout_s: float) -> tuple[RawArray, Float64Array]:
        """Samples, (n_samples, n_channels), and their stamps in seconds on the sender's clock."""
        try:
            samples, stamps = self._puller.pull(timeout_s)
            if len(stamps) and clock.now() > self._link.correct_at:
                self._link.correct(CORRECTION_TIMEOUT_S)
        except self._link.errors as error:
            raise SourceLost("The LSL stream's sender is gone.") from error
        if self._unstamped_start.is_over:
            return samples, stamps
        return self._unstamped_start.mend(samples, stamps)
