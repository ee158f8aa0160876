"""For opto-tagging: is the waveform that follows a marker the one that the unit has by itself?"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int64Array
from rtsort.core.model import Model, n_samples, template_span
from rtsort.core.records import Spikes, TrialMarker, clean_label
from rtsort.responses.measures import Response

EVOKED_MS = 15.0
"""A neuron that light drives directly fires within this time."""
SPONTANEOUS_MS = 50.0
"""A spike this long after the last marker is taken to be spontaneous."""
LATE_MARKER_MS = 150.0
"""Markers reach the daemon up to this late, so the spikes at the very end of a stretch are not used."""
ACTIVE_S = 60.0
"""Nothing is cut when there has been no marker for this long."""
WAVEFORM_MS = 2.6
N_SITES = 3
MOST_CUT = 100
"""Of each kind from a stretch, which bounds the time that this takes from sorting."""
MOST_MEANS = 4096
LEAST_SPIKES = 5
"""In each of two means, before they are compared."""


class Cutouts(NamedTuple):
    units: list[int]
    labels: list[str | None]
    """Of the marker that each spike follows. None for a spontaneous one."""
    sites: list[list[int]]
    """Each spike's channels. They stay the same for a unit."""
    values: Float32Array
    """(n_spikes, n_sites, n_samples) of the filtered signal, in the run's amplitude unit."""


class EndingStretch(Protocol):
    """What a `Pipeline` offers while it calls `on_stretch_end`."""

    @property
    def model(self) -> Model | None: ...

    def unbroken_signal(self) -> tuple[int, Float32Array]: ...

    def stretch_spikes(self) -> Spikes: ...


class Cutter:
    """Cuts evoked and spontaneous spikes out of each stretch of signal."""

    def __init__(self, rate_hz: float, gain: float) -> None:
        self._rate_hz = rate_hz
        self._gain = np.float32(gain)
        self._markers: deque[TrialMarker] = deque(maxlen=500)
        self._rows: dict[int, list[int]] = {}

    @property
    def has_markers(self) -> bool:
        return bool(self._markers)

    def add_markers(self, markers: Iterable[TrialMarker]) -> None:
        self._markers += (marker._replace(label=clean_label(marker.label)) for marker in markers)

    def cut_stretch(self, stretch: EndingStretch) -> Cutouts | None:
        """None if there is nothing to cut."""
        if not (self.has_markers and stretch.model):
            return None
        first_sample, signal = stretch.unbroken_signal()
        return self.cut(first_sample, signal, stretch.stretch_spikes(), stretch.model)

    def cut(self, first_sample: int, signal: Float32Array, spikes: Spikes, model: Model) -> Cutouts | None:
        """`signal` is (n_sites, n_samples), and `spikes` are those in it."""
        rate_hz = self._rate_hz
        if not self._markers or first_sample - self._markers[-1].sample > ACTIVE_S * rate_hz:
            self._markers.clear()
            return None
        self._rows = {unit.id: self._rows.get(unit.id) or unit.sites[:N_SITES].tolist() for unit in model.units}
        n_before, _ = template_span(rate_hz)
        column = spikes.sample - first_sample - n_before
        is_usable = (column >= 0) & (column < signal.shape[1] - n_samples(LATE_MARKER_MS, rate_hz))
        usable = np.flatnonzero(is_usable & np.isin(spikes.unit, list(self._rows)))
        chosen, labels = self._choose(spikes.sample[usable], spikes.unit[usable].astype(np.int64))
        if not len(chosen):
            return None
        chosen = usable[chosen]
        units = spikes.unit[chosen].tolist()
        rows = np.array([(self._rows[unit] * N_SITES)[:N_SITES] for unit in units])
        windows = np.lib.stride_tricks.sliding_window_view(signal, n_samples(WAVEFORM_MS, rate_hz), axis=1)
        values = windows[rows, column[chosen, None]] * self._gain
        return Cutouts(units, labels, model.probe.channels[rows].tolist(), values)

    def _choose(self, samples: Int64Array, units: Int64Array) -> tuple[Int64Array, list[str | None]]:
        """The indices of the evoked spikes and of one spontaneous spike of each unit, and their labels."""
        markers = sorted(self._markers)
        onsets = np.array([marker.sample for marker in markers])
        n_earlier = np.searchsorted(onsets, samples, "right")
        n_long_before = np.searchsorted(onsets, samples - n_samples(SPONTANEOUS_MS, self._rate_hz))
        first_evoking = np.searchsorted(onsets, samples - n_samples(EVOKED_MS, self._rate_hz))
        rng = np.random.default_rng(len(samples))

        spontaneous = rng.permutation(np.flatnonzero(n_long_before == n_earlier))
        _, one_of_each = np.unique(units[spontaneous], return_index=True)
        chosen = spontaneous[np.sort(one_of_each)[:MOST_CUT]].tolist()
        labels: list[str | None] = [None] * len(chosen)
        n_wanted = len(chosen) + MOST_CUT
        for spike in rng.permutation(np.flatnonzero(first_evoking < n_earlier)).tolist():
            # Several labels may mark one moment, such as a tone's pitch and its level.
            for label in sorted({marker.label for marker in markers[first_evoking[spike] : n_earlier[spike]]}):
                chosen.append(spike)
                labels.append(label)
            if len(chosen) >= n_wanted:
                break
        return np.array(chosen, np.int64), labels


@dataclass
class _Sum:
    sites: list[int]
    total: Float64Array
    count: int = 0


@dataclass(frozen=True)
class Comparison:
    sites: list[int]
    evoked: Float64Array
    """(n_sites, n_samples), as is `spontaneous`."""
    spontaneous: Float64Array
    n_evoked: int
    n_spontaneous: int
    correlation: float


class MeanWaveforms:
    """For each unit, the mean of its spontaneous spikes, and of those that follow each label."""

    def __init__(self) -> None:
        self._sums: dict[tuple[int, str | None], _Sum] = {}

    def add(self, cutouts: Cutouts) -> None:
        for unit, label, sites, values in zip(*cutouts, strict=True):
            own = self._sums.pop((unit, label), None)  # It goes back in last, so the longest unused is the first.
            if own is None or own.sites != sites:
                own = _Sum(sites, np.zeros(values.shape))
            own.total += values
            own.count += 1
            self._sums[unit, label] = own
        while len(self._sums) > MOST_MEANS:
            del self._sums[next(iter(self._sums))]

    def compare(self, response: Response, label: str) -> Comparison | None:
        """None unless the unit answers the label early enough to be driven directly, and has enough spikes."""
        is_early = response.latency_ms is not None and response.latency_ms < EVOKED_MS
        evoked = self._sums.get((response.unit, label))
        spontaneous = self._sums.get((response.unit, None))
        if not (response.responds and response.extra_spikes > 0 and is_early and evoked and spontaneous):
            return None
        if min(evoked.count, spontaneous.count) < LEAST_SPIKES or evoked.sites != spontaneous.sites:
            return None
        n_sites = len(set(evoked.sites))  # A unit with fewer than N_SITES has them repeated.
        evoked_mean = evoked.total[:n_sites] / evoked.count
        spontaneous_mean = spontaneous.total[:n_sites] / spontaneous.count
        norms = np.linalg.norm(evoked_mean) * np.linalg.norm(spontaneous_mean)
        correlation = float(np.vdot(evoked_mean, spontaneous_mean) / norms) if norms else 0.0
        return Comparison(
            evoked.sites[:n_sites], evoked_mean, spontaneous_mean, evoked.count, spontaneous.count, correlation
        )

    def plain(self) -> list[dict[str, Any]]:
        """As the run folder stores them."""
        return [
            {
                "unit": unit,
                "label": label,
                "sites": own.sites,
                "n_spikes": own.count,
                "mean": [[float(f"{value:.4g}") for value in row] for row in (own.total / own.count).tolist()],
            }
            for (unit, label), own in self._sums.items()
        ]

    @staticmethod
    def from_plain(entries: Iterable[dict[str, Any]]) -> "MeanWaveforms":
        means = MeanWaveforms()
        for entry in entries:
            total = entry["n_spikes"] * np.array(entry["mean"], np.float64)
            means._sums[entry["unit"], entry["label"]] = _Sum(entry["sites"], total, entry["n_spikes"])
        return means
