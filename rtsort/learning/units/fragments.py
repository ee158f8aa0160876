"""Tells templates that are only a part of a larger unit's spikes, by when they fire."""

from collections.abc import Sequence

import numpy as np

from rtsort.core.arrays import Float64Array
from rtsort.engine.subtractive.tables import RIVAL_OVERLAP
from rtsort.learning.clustering.density import SMALLEST_CLUSTER
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import pairs
from rtsort.learning.units.track import Track

JUDGED_SPIKES = 30
"""A template is judged on this many of its latest spikes."""
LOCKED_SHARE = 0.75
"""A part of a larger unit's spikes has over this share of them together with that unit's. For leftovers and spikelets,
whose windows are long, it is the share of those that chance does not account for."""
LEFTOVER_ENERGY_RATIO = 2.0
FAR_FIELD_ENERGY_RATIO = 4.0
SPIKELET_ENERGY_RATIO = 3.0
"""The larger unit has over this many times the energy."""
LEFTOVER_MOST_CHANCE = 0.5
SPIKELET_MOST_CHANCE = 0.7
"""Where chance alone puts this share of the spikes with the larger unit's, their timing shows nothing."""
FAR_FIELD_MS = 0.7
"""A far field peaks within this time of its spike."""
COPY_JITTER_MS = 0.1
"""A copy keeps its lag this well."""
SPIKELET_MS = 6.0
"""Spikelets come within this time after a large spike."""
SPIKELET_CHANCE_WINDOWS = 5
"""Chance is judged this many such times earlier."""


def _share_near(times: Float64Array, train: Float64Array, first_lag: int, last_lag: int) -> float:
    """The share of `times` that have a spike of `train` from `first_lag` to `last_lag` samples after them."""
    return float(np.mean(trains.count_between(times, train, first_lag, last_lag) > 0))


def _is_locked(share: float, by_chance: float) -> bool:
    return share > by_chance + LOCKED_SHARE * (1 - by_chance)


def _larger(track: Track, others: Sequence[Track], energy_ratio: float) -> list[Track]:
    return [other for other in others if other.white.energy > energy_ratio * track.white.energy]


def is_leftover(track: Track, others: Sequence[Track], space: Space) -> bool:
    """Whether a unit nearly always fires within a larger spike. It is then what that one's template leaves over."""
    times = track.train[-JUDGED_SPIKES:]
    larger = _larger(track, pairs.neighbours(track, others, RIVAL_OVERLAP), LEFTOVER_ENERGY_RATIO)
    if not larger or len(times) < SMALLEST_CLUSTER:
        return False
    length = space.template_length
    recent_trains = [other.train[np.searchsorted(other.train, times[0] - length) :] for other in larger]
    train = np.sort(np.concatenate(recent_trains))

    def share_within_spikes(lag: int) -> float:
        return _share_near(times + lag, train, space.n_before - length, space.n_before)

    # Chance is judged close by, so that neurons that fire in joint bursts do not pass for each other's leftovers.
    by_chance = max(share_within_spikes(-length), share_within_spikes(length))
    return by_chance < LEFTOVER_MOST_CHANCE and _is_locked(share_within_spikes(0), by_chance)


def is_copy(track: Track, others: Sequence[Track], space: Space) -> bool:
    """Whether a unit is another one over again, on sites that its template does not reach.

    That is so for the far field of a large spike, for a cell that two wires hear, and for what the rig's reference
    copies to other channels. Two neurons never keep step as precisely as a unit of the same size has to.
    """
    times = track.train[-JUDGED_SPIKES:]
    if len(times) < SMALLEST_CLUSTER:
        return False
    most_lag = space.samples(FAR_FIELD_MS)
    earliest = times - most_lag
    for other in others:
        energy_ratio = other.white.energy / track.white.energy
        is_senior = (other.is_published, energy_ratio) > (track.is_published, 1) and not other.status.silent
        is_much_larger = energy_ratio > FAR_FIELD_ENERGY_RATIO
        if not (is_senior or is_much_larger) or not len(other.train):
            continue
        lags = other.train.take(other.train.searchsorted(earliest), mode="clip") - times
        if np.count_nonzero(np.abs(lags) <= most_lag) <= LOCKED_SHARE * len(times):
            continue
        is_in_step = np.abs(lags - np.median(lags)) < COPY_JITTER_MS * space.rate_hz / 1000
        if is_much_larger or is_in_step.mean() > LOCKED_SHARE:
            return True
    return False


def is_spikelet(track: Track, others: Sequence[Track], space: Space) -> bool:
    """Whether a unit only ever fires in the few milliseconds after a much larger one on the same sites."""
    times = track.train[-JUDGED_SPIKES:]
    if len(times) < SMALLEST_CLUSTER:
        return False
    larger = _larger(track, pairs.neighbours(track, others, pairs.MOVED_COSINE), SPIKELET_ENERGY_RATIO)
    if not larger:
        return False
    # The spike that leads spikelets may have a template of its own, so the larger units count as one.
    train = np.sort(np.concatenate([other.train for other in larger]))
    window = space.samples(SPIKELET_MS)
    following = _share_near(times, train, -window, 0)
    by_chance = _share_near(times - SPIKELET_CHANCE_WINDOWS * window, train, -window, 0)
    return by_chance < SPIKELET_MOST_CHANCE and _is_locked(following, by_chance)
