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
"""A new template starts at least this far from the noise."""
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
PROOF_SPIKES = 4
"""It takes the first number of spikes. With the second, a quarter of that doubt is allowed."""
HIDING_DOUBT = 0.43
PROBATION_SPIKES = 10
"""A published unit is hidden again beyond this doubt, once it has this many spikes."""
FADING_SPIKES = 30
FADING_DOUBT = 2 * MOST_FAINT_DOUBT
FADING_RATIO = 1.25
"""So is a faint one whose latest spikes have this mean doubt, and this many times what it was published with."""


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


def _noise_distance(track: Track) -> float:
    return float(np.sqrt(track.white.energy / max(track.noise_gain, 1.0)))


def _slowest_rate_hz(track: Track) -> float:
    return SLOWEST_RATE_HZ * (RARE_DISTANCE / max(_noise_distance(track), RARE_DISTANCE)) ** 2


def reason_to_retire(track: Track, age_s: float, space: Space) -> str | None:
    least_distance = BACKGROUND_DISTANCE if track.status.hidden else FADED_DISTANCE
    if track.white.energy < least_distance**2:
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
    allowed_share = (n_spikes / (n_spikes + PROOF_SPIKES)) ** 2
    return track.mean_doubt <= _most_doubt(track) * allowed_share


def _most_doubt(track: Track) -> float:
    beyond_faded = max(0.0, _noise_distance(track) - FADED_DISTANCE)
    return min(MOST_DOUBT, MOST_FAINT_DOUBT + DOUBT_PER_DISTANCE * beyond_faded)


def is_lost_in_background(track: Track) -> bool:
    if len(track.doubts) < PROBATION_SPIKES:
        return False
    fading_doubt = max(FADING_DOUBT, FADING_RATIO * _most_doubt(track))
    is_fading = is_faint(track) and track.doubts[-FADING_SPIKES:].mean() > fading_doubt
    return bool(is_fading or track.mean_doubt > HIDING_DOUBT)
