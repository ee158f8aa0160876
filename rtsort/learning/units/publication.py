"""When a template is kept, published, hidden again or retired, as far as it alone shows that."""

import numpy as np

from rtsort.learning.spikes.space import Space
from rtsort.learning.units.track import Track

FADED_DISTANCE = 5.3
"""A template this close to noise, in deviations of its filter's output, finds as much noise as spikes.

It is the limit of Franke et al. (SNRm 0.65 on 67 samples of one channel) without the division by the number of
samples, so that it means the same for any number of sites and taps.
"""
BACKGROUND_DISTANCE = 4.5
"""Down to here an unpublished template is of use, since it keeps the background from the units that are published."""
BIRTH_DISTANCE = 5.0
"""A new template starts at least this far from the noise, and a unit that comes closer is hidden again."""
LOUDEST_EDGE = 0.5
"""The start and the end of a spike's template stay under this share of its peak."""
LOWEST_PEAK = 2.5
"""On a wide probe, a spike's template peaks at least this many noise deviations high."""
SLOWEST_RATE_HZ = 0.2
RARE_DISTANCE = 8.0
"""A template has to find spikes at that rate. Beyond this distance from the noise, the larger it is, the fewer."""
PATIENCE_SPIKES = 8
"""An unpublished template that is slower is dropped, once it should have found this many."""

CLEAR_PEAK = 3.7
"""A template that peaks this many noise deviations high would be picked out by eye. The others are faint."""
MOST_DOUBT = 0.38
"""A template is published if its spikes leave less doubt than this. Beyond it, most are no single neuron."""
MOST_FAINT_DOUBT = 0.14
DOUBT_PER_DISTANCE = 0.3
"""One at FADED_DISTANCE may be only the background's larger peaks, and is allowed the first. Each deviation
further from the noise allows it the second more."""
FEWEST_SPIKES = 3
PROOF_SPIKES = 3
"""It takes the first number of spikes. With the second, a quarter of that doubt is allowed."""
HIDING_MARGIN = 0.1
PROBATION_SPIKES = 10
LATEST_SPIKES = 50
"""A published unit is hidden again at this much more doubt than it is allowed, over these numbers of latest spikes."""


def is_faint(track: Track) -> bool:
    return track.white.snr_peak < CLEAR_PEAK


def is_spike_like(track: Track, space: Space) -> bool:
    """A spike begins, ends and peaks somewhere. A piece of an oscillation does not."""
    if space.probe.is_wide and track.white.snr_peak < LOWEST_PEAK:
        return False
    size = np.abs(track.template[0])
    at_edges = max(size[: space.n_before // 4].max(), size[-space.n_before :].max())
    return bool(at_edges < LOUDEST_EDGE * size.max())


def can_be_born(track: Track, space: Space) -> bool:
    if track.white.energy < BIRTH_DISTANCE**2:
        return False
    return is_spike_like(track, space)


def _slowest_rate_hz(track: Track) -> float:
    return SLOWEST_RATE_HZ * (RARE_DISTANCE / max(track.noise_distance, RARE_DISTANCE)) ** 2


def reason_to_retire(track: Track, age_s: float, space: Space) -> str | None:
    if track.white.energy < BACKGROUND_DISTANCE**2:
        return "faded into the noise"
    if not is_spike_like(track, space):
        return "no longer looks like a spike"
    n_expected = _slowest_rate_hz(track) * age_s
    if track.status.hidden and n_expected > max(PATIENCE_SPIKES, track.n_matched):
        return "finds no spikes"
    return None


def has_proved_itself(track: Track, age_s: float) -> bool:
    """Whether a hidden template has matched enough spikes, with little enough doubt, to be published."""
    n_spikes = len(track.doubts)
    if n_spikes < FEWEST_SPIKES or track.n_matched < _slowest_rate_hz(track) * age_s:
        return False
    if track.white.energy < FADED_DISTANCE**2:
        return False
    allowed_share = (n_spikes / (n_spikes + PROOF_SPIKES)) ** 2
    return track.mean_doubt <= _most_doubt(track) * allowed_share


def _most_doubt(track: Track) -> float:
    beyond_faded = max(0.0, track.noise_distance - FADED_DISTANCE)
    return min(MOST_DOUBT, MOST_FAINT_DOUBT + DOUBT_PER_DISTANCE * beyond_faded)


def is_lost_in_background(track: Track) -> bool:
    doubts = track.doubts[-LATEST_SPIKES:, 0]
    is_doubted = len(doubts) >= PROBATION_SPIKES and doubts.sum() / len(doubts) > _most_doubt(track) + HIDING_MARGIN
    return is_doubted or track.white.energy < BIRTH_DISTANCE**2
