"""Cuts spike trains into trials. Times are in samples unless their name says otherwise."""

from dataclasses import dataclass, replace

import numpy as np

from rtsort.core.arrays import BoolArray, Float64Array, Int64Array

WINDOWS_MS = (10, 25, 50, 100, 250, 500, 1000)
LONGEST_USUAL_WINDOW_MS = 250
"""Long enough for most sensory responses. Longer windows are the user's choice."""
_SLACK = 0.98
"""Markers that are meant to be evenly spaced come a little early or late."""


def usual_window_ms(onsets: Int64Array, rate_hz: float) -> int:
    """The longest of WINDOWS_MS that keeps the time before a marker clear of the time after the one before it."""
    onsets = np.unique(onsets)
    if len(onsets) < 2:
        return LONGEST_USUAL_WINDOW_MS
    interval_ms = 1000 * np.median(np.diff(onsets)) / rate_hz
    longest_ms = min(LONGEST_USUAL_WINDOW_MS, interval_ms / 2 / _SLACK)
    return max((window for window in WINDOWS_MS if window <= longest_ms), default=WINDOWS_MS[0])


class Spans:
    """Stretches of the stream, such as the gaps and blanks in which no spike could be seen."""

    def __init__(self, spans: list[tuple[int, int]]) -> None:
        """Each span is its first sample and its length."""
        ordered = np.array([(-(2**62), 0), *sorted(spans)], np.int64)
        self._starts = ordered[:, 0]
        self._ends = np.maximum.accumulate(ordered.sum(axis=1))

    def contain(self, samples: Int64Array) -> BoolArray:
        latest = np.searchsorted(self._starts, samples, "right") - 1
        return samples < self._ends[latest]

    def overlap(self, starts: Int64Array, ends: Int64Array) -> BoolArray:
        """Whether any span reaches in between each start and its end."""
        latest = np.searchsorted(self._starts, ends) - 1
        return starts < self._ends[latest]


@dataclass(frozen=True)
class Trials:
    """The markers of one label. Each trial reaches `window_ms` to either side of its onset, and none overlap."""

    onsets: Int64Array
    window_ms: int
    rate_hz: float
    unseen: Spans

    @property
    def reach(self) -> int:
        return round(self.window_ms * self.rate_hz / 1000)

    def outside(self, spells: list[tuple[int, int]]) -> "Trials":
        """The trials that touch none of a unit's spells of untrusted sites, each a first sample and a length.

        A blank only hides spikes, and the test allows for that. In a spell they can also be false, so the trial goes.
        """
        is_touched = Spans(spells).overlap(self.onsets - self.reach, self.onsets + self.reach)
        return replace(self, onsets=self.onsets[~is_touched])


def make_trials(
    onsets: Int64Array, seen: tuple[int, int], unseen: Spans, rate_hz: float, window_ms: int | None = None
) -> Trials:
    """`onsets` are ascending, and `seen` is the first and last sample for which the spikes are known.

    A marker within the trial before it is passed over: a spike that counted twice would mislead the test.
    So is one whose trial is not all known, or lies mostly in a gap.
    """
    window_ms = window_ms or usual_window_ms(onsets, rate_hz)
    reach = round(window_ms * rate_hz / 1000)
    whole = onsets[(onsets - reach >= seen[0]) & (onsets + reach <= seen[1])]
    probes = np.linspace(-reach, reach, 21).astype(np.int64)
    unseen_share = unseen.contain(whole[:, None] + probes).mean(axis=1)
    kept: list[int] = []
    for onset in whole[unseen_share < 0.5].tolist():
        if not kept or onset - kept[-1] >= 2 * reach * _SLACK:
            kept.append(onset)
    return Trials(np.array(kept, np.int64), window_ms, rate_hz, unseen)


@dataclass(frozen=True)
class Raster:
    """One unit's spikes in the trials of one label, by trial and then by time."""

    first_trial: int
    """Trials from before the unit's first spike are left out, since it may not have been found yet."""
    n_trials: int
    window_ms: int
    trial: Int64Array
    """(n_spikes,) from 0 to `n_trials`."""
    time_ms: Float64Array
    """(n_spikes,) from the onset."""
    has_mirror: BoolArray
    """(n_spikes,) whether the signal was also sorted as far on the other side of the onset."""

    def rates_hz(self, n_bins: int) -> Float64Array:
        """The PSTH: (n_bins,) over the whole trial."""
        counts, _ = np.histogram(self.time_ms, n_bins, (-self.window_ms, self.window_ms))
        bin_s = 2 * self.window_ms / 1000 / n_bins
        return counts / (bin_s * max(1, self.n_trials))


def make_raster(train: Int64Array, trials: Trials, has_ended: bool = False) -> Raster:
    """`train` is ascending. If the unit `has_ended`, the trials after its last spike are left out too."""
    onsets = trials.onsets
    first_trial = int(np.searchsorted(onsets + trials.reach, train[0])) if len(train) else 0
    end_trial = int(np.searchsorted(onsets - trials.reach, train[-1])) if has_ended and len(train) else len(onsets)
    onsets = onsets[first_trial:end_trial]
    firsts = np.searchsorted(train, onsets - trials.reach, "right")
    counts = np.searchsorted(train, onsets + trials.reach) - firsts
    trial = np.repeat(np.arange(len(onsets)), counts)
    place_in_trial = np.arange(len(trial)) - (np.cumsum(counts) - counts)[trial]
    lags = train[firsts[trial] + place_in_trial] - onsets[trial]
    has_mirror = ~trials.unseen.contain(onsets[trial] - lags)
    return Raster(first_trial, len(onsets), trials.window_ms, trial, 1000 * lags / trials.rate_hz, has_mirror)
