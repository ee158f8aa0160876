"""Tells templates that are only a part of a larger unit's spikes, by when they fire."""

from collections.abc import Sequence

import numpy as np

from rtsort.core.arrays import Float64Array
from rtsort.engine.filters.timing import TAIL_MS
from rtsort.engine.subtractive.tables import RIVAL_OVERLAP
from rtsort.engine.unsorted import LEFTOVER_SHARE
from rtsort.learning.clustering.density import SMALLEST_CLUSTER
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import pairs
from rtsort.learning.units.track import Track

JUDGED_SPIKES = 30
"""A template is judged on this many of its latest spikes."""
COPIED_SHARE = 0.75
"""A copy has over this share of its spikes together with the original's."""
FOLLOWING_SHARE = 0.55
"""Leftovers and spikelets come after larger spikes: over this share of those that chance does not put there anyway."""
LEFTOVER_ENERGY_RATIO = 2.0
FAR_FIELD_ENERGY_RATIO = 4.0
SPIKELET_ENERGY_RATIO = 3.0
"""The larger unit has over this many times the energy."""
MOST_CHANCE = 0.6
"""Where chance alone puts this share of the spikes with the larger unit's, their timing shows nothing."""
FAR_FIELD_MS = 0.7
"""A far field peaks within this time of its spike."""
COPY_JITTER_MS = 0.1
"""A copy keeps its lag this well."""
SPIKELET_MS = 6.0
SPIKELET_OVERLAP = 0.9
"""Spikelets come within this time after a large spike, and their footprints have this cosine."""


def _larger(track: Track, others: Sequence[Track], energy_ratio: float) -> list[Track]:
    return [other for other in others if other.white.energy > energy_ratio * track.white.energy]


def is_leftover(track: Track, others: Sequence[Track], space: Space) -> bool:
    """Whether a unit mostly fires within a larger spike or its tail. It is then what that template leaves."""
    times = track.train[-JUDGED_SPIKES:]
    if len(times) < SMALLEST_CLUSTER:
        return False
    near = pairs.neighbours(track, others, RIVAL_OVERLAP)
    within_template = (LEFTOVER_ENERGY_RATIO, space.template_length - space.n_before)
    within_tail = (LEFTOVER_SHARE**-2, space.samples(TAIL_MS))
    for energy_ratio, most_lag in (within_template, within_tail):
        larger = _larger(track, near, energy_ratio)
        if larger and _follows(times, larger, -space.n_before, most_lag):
            return True
    return False


def _follows(times: Float64Array, others: list[Track], first_lag: int, last_lag: int) -> bool:
    """Whether most `times` that chance does not account for lie at these lags after a spike of the `others`."""
    width = last_lag - first_lag
    earliest = times[0] - last_lag - width
    train = np.sort(np.concatenate([other.train[other.train.searchsorted(earliest) :] for other in others]))
    # Chance is judged close by, so that neurons that fire in joint bursts do not pass for each other's leftovers.
    edges = times - last_lag + width * np.arange(-1, 3)[:, None]
    before, within, after = (np.diff(train.searchsorted(edges), axis=0) > 0).mean(axis=1)
    by_chance = max(before, after)
    return bool(by_chance < MOST_CHANCE and within > by_chance + FOLLOWING_SHARE * (1 - by_chance))


def is_copy(track: Track, others: Sequence[Track], space: Space) -> bool:
    """Whether a unit is another one over again, on sites that its template does not reach.

    That is so for the far field of a large spike, for a cell that two wires hear, and for what the rig's reference
    copies to other channels. Two neurons never keep step as precisely as a unit of the same size has to.
    """
    times = track.train[-JUDGED_SPIKES:]
    if len(times) < SMALLEST_CLUSTER:
        return False
    most_lag = float(space.samples(FAR_FIELD_MS))
    for other in [other for other in others if trains.mostly_near(times, other.train, most_lag, COPIED_SHARE)]:
        energy_ratio = other.white.energy / track.white.energy
        is_senior = (other.is_published, energy_ratio) > (track.is_published, 1) and not other.status.silent
        is_much_larger = energy_ratio > FAR_FIELD_ENERGY_RATIO
        lags = other.train.take(other.train.searchsorted(times - most_lag), mode="clip") - times
        is_in_step = np.abs(lags - np.median(lags)) < COPY_JITTER_MS * space.rate_hz / 1000
        if is_much_larger or (is_senior and is_in_step.mean() > COPIED_SHARE):
            return True
    return False


def is_spikelet(track: Track, others: Sequence[Track], space: Space) -> bool:
    """Whether a unit mostly fires in the few milliseconds after a much larger one on the same sites."""
    times = track.train[-JUDGED_SPIKES:]
    if len(times) < SMALLEST_CLUSTER:
        return False
    larger = _larger(track, pairs.neighbours(track, others, SPIKELET_OVERLAP), SPIKELET_ENERGY_RATIO)
    # The spike that leads spikelets may have a template of its own, so the larger units count as one.
    return bool(larger) and _follows(times, larger, 0, space.samples(SPIKELET_MS))
