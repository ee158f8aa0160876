"""What the monitor remembers of a daemon's spikes and units."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtsort.core.arrays import Float32Array, RecordArray

CAPACITY = 1_000_000
"""Spikes, in 16 MB: half an hour of 70 units at 8 Hz."""
KEPT_WAVEFORMS = 100
"""Of each unit. Each is a point in the comparison of a pair."""
DRAWN_WAVEFORMS = 12
AVERAGED_PEAKS = 30
"""A unit's trend follows the mean peak of this many of its latest spikes."""
INTERVAL_BIN_MS = 1.0
INTERVAL_BINS = 50
TREND_POINTS = 240
_RECORD = np.dtype([("sample", np.int64), ("unit", np.int32), ("amplitude", np.float32)])


class SpikeHistory:
    """In the order of arrival, which is that of time to within a millisecond. When full, the oldest quarter goes."""

    def __init__(self) -> None:
        self._records = np.zeros(CAPACITY, _RECORD)
        self._count = 0
        self.forgotten_until = 0
        """Spikes before this sample have had to go."""

    @property
    def spikes(self) -> RecordArray:
        """(n_spikes,) records of `sample`, `unit` and `amplitude`. It is a view, which the next `add` may change."""
        return self._records[: self._count]

    def add(self, sample: Sequence[int], unit: Sequence[int], amplitude: Sequence[float]) -> None:
        if self._count + len(sample) > CAPACITY:
            kept = self.spikes[CAPACITY // 4 :]
            self._records[: len(kept)] = kept
            self._count = len(kept)
            self.forgotten_until = int(self._records["sample"][0])
        added = self._records[self._count : self._count + len(sample)]
        added["sample"] = sample
        added["unit"] = unit
        added["amplitude"] = amplitude
        self._count += len(sample)

    def merge(self, unit: int, into: int) -> None:
        labels = self.spikes["unit"]
        labels[labels == unit] = into

    def of_unit(self, unit: int) -> RecordArray:
        """A copy of its records, in time order."""
        own = self.spikes[self.spikes["unit"] == unit]
        return own[np.argsort(own["sample"], kind="stable")]


class Trend:
    """Points that start with the seconds into the stream. It covers the whole run, ever more thinly."""

    def __init__(self) -> None:
        self.points: list[tuple[float, ...]] = []
        self._spacing_s = 1.0

    def add(self, stream_s: float, *values: float) -> None:
        if not self.points or stream_s - self.points[-1][0] >= self._spacing_s:
            self.points.append((round(stream_s, 1), *values))
        if len(self.points) > TREND_POINTS:
            self._spacing_s = 2 * (self.points[-1][0] - self.points[0][0]) / TREND_POINTS
            self.points = self.points[::2]


class UnitLog:
    def __init__(self) -> None:
        self.intervals = [0] * INTERVAL_BINS
        self._last_spike_s = -np.inf
        self._peaks: deque[float] = deque(maxlen=AVERAGED_PEAKS)
        self.waveforms: deque[dict[str, Any]] = deque(maxlen=KEPT_WAVEFORMS)
        self.trend = Trend()
        """Of its amplitude and position."""

    def add_to_trend(self, stream_s: float, unit: dict[str, Any]) -> None:
        """The peak is that of the spikes, which goes on changing while the template is held still."""
        peak = sum(self._peaks) / len(self._peaks) if self._peaks else abs(unit["amplitude"])
        height_um = round(unit["position_um"][1], 1)
        self.trend.add(stream_s, peak, height_um)

    def add_spike(self, time_s: float, amplitude: float) -> None:
        self._peaks.append(abs(amplitude))
        interval_bin = 1000 * (time_s - self._last_spike_s) / INTERVAL_BIN_MS
        if 0 <= interval_bin < INTERVAL_BINS:
            self.intervals[int(interval_bin)] += 1
        self._last_spike_s = time_s

    def waveforms_by_site(self) -> list[dict[int, Float32Array]]:
        """The oldest first. Each has an (n_samples,) row for each of its channels."""
        by_site = []
        for waveform in self.waveforms:
            rows = np.frombuffer(waveform["values"], "<f4").reshape(len(waveform["sites"]), -1)
            by_site.append(dict(zip(waveform["sites"], rows, strict=True)))
        return by_site
