"""What spike times alone say. Times are in samples, and a train is in ascending order."""

import numpy as np

from rtsort.core.arrays import BoolArray, Float64Array, IntArray
from rtsort.engine.filters.timing import RECOVERY_MS
from rtsort.engine.kernels.jit import kernel

COINCIDENT_MS = 0.8
"""Two spikes this close may be one, centred on different phases."""
REFRACTORY_WINDOW_MS = (1.0, 2.0)
"""Lags that one neuron hardly makes, and at which the spikes of two are both seen."""
CHANCE_WINDOW_MS = (30.0, 80.0)
"""Lags beyond a burst, but within the rise and fall of rates that neighbours share."""
LEAST_VIOLATION_SHARE = 0.1
"""One neuron has this share of the short intervals of a train without any rule, as its unit is never quite pure."""
FEWEST_ALTERNATIONS = 4
ALTERNATIONS_PER_SPIKE = 0.15
"""Two groups are interleaved if they change over this often: in all, and per spike of the smaller."""


def count_between(times: Float64Array, train: Float64Array, first_lag: float, last_lag: float) -> IntArray:
    """For each of `times`, how many spikes of `train` lie from `first_lag` to `last_lag` samples after it."""
    return train.searchsorted(times + last_lag) - train.searchsorted(times + first_lag)


@kernel
def mostly_near(times: Float64Array, train: Float64Array, most_lag: float, share: float) -> bool:
    """Whether over `share` of `times` have a spike of `train` within `most_lag` samples. It gives up early."""
    n_alone = 0
    for time in times:
        first, end = 0, len(train)
        while first < end:
            middle = (first + end) // 2
            first, end = (middle + 1, end) if train[middle] < time - most_lag else (first, middle)
        n_alone += first == len(train) or train[first] > time + most_lag
        if n_alone >= (1 - share) * len(times):
            return False
    return True


def coincide(times: Float64Array, train: Float64Array, rate_hz: float) -> BoolArray:
    """At which of `times` the train has a spike too."""
    most_lag = COINCIDENT_MS * rate_hz / 1000
    return count_between(times, train, -most_lag, most_lag) > 0


def fatigue_after(interval: Float64Array, rate_hz: float) -> Float64Array:
    """From 1 at once after a spike to 0 after a rest."""
    return np.exp(interval * (-1000 / (RECOVERY_MS * rate_hz)))


def fatigue(times: Float64Array, train: Float64Array, rate_hz: float, n_back: int = 1) -> Float64Array:
    """At each of `times`, from the train's last spike. `n_back` 2 looks at the spike before that."""
    earlier = train.searchsorted(times - COINCIDENT_MS * rate_hz / 1000) - n_back
    interval = times - train.take(earlier, mode="clip") if len(train) else times
    return fatigue_after(np.where(earlier >= 0, interval, np.inf), rate_hz)


def _count_pairs(train: Float64Array, other: Float64Array, window_ms: tuple[float, float], rate_hz: float) -> float:
    first_ms, last_ms = window_ms
    return float(count_between(train, other, first_ms * rate_hz / 1000, last_ms * rate_hz / 1000).sum())


def _short_intervals(pairs: list[tuple[Float64Array, Float64Array]], rate_hz: float) -> tuple[float, float]:
    """How often the second train of a pair follows the first within a refractory period, and how often by chance."""
    width_ratio = (REFRACTORY_WINDOW_MS[1] - REFRACTORY_WINDOW_MS[0]) / (CHANCE_WINDOW_MS[1] - CHANCE_WINDOW_MS[0])
    n_seen = n_by_chance = 0.0
    for first, second in pairs:
        n_seen += _count_pairs(first, second, REFRACTORY_WINDOW_MS, rate_hz)
        n_by_chance += width_ratio * _count_pairs(first, second, CHANCE_WINDOW_MS, rate_hz)
    return n_seen, n_by_chance


def correlogram_evidence(train: Float64Array, other: Float64Array, rate_hz: float) -> float:
    """The log-likelihood ratio of two neurons over one, from the centre of the cross-correlogram.

    Two neurons fire within 2 ms of each other as often as at other lags. One does so as seldom between the trains as
    within them.
    """
    n_between, between_by_chance = _short_intervals([(train, other), (other, train)], rate_hz)
    n_within, within_by_chance = _short_intervals([(train, train), (other, other)], rate_hz)
    violation_share = (n_within + 1) / (within_by_chance + 1 / LEAST_VIOLATION_SHARE)
    violation_share = min(max(LEAST_VIOLATION_SHARE, violation_share), 1.0)
    # More than two deviations over chance is no sign of two independent neurons.
    n_between = min(n_between, between_by_chance + 2 * between_by_chance**0.5)
    return float(-n_between * np.log(violation_share) - (1 - violation_share) * between_by_chance)


def are_interleaved(times: Float64Array, is_second: BoolArray) -> bool:
    """Whether two groups of spikes alternate, as two neurons do. One neuron that has moved changes over just once."""
    n_alternations = np.count_nonzero(np.diff(is_second[np.argsort(times)]))
    n_in_smaller = min(is_second.sum(), (~is_second).sum())
    return bool(n_alternations >= max(FEWEST_ALTERNATIONS, ALTERNATIONS_PER_SPIKE * n_in_smaller))
