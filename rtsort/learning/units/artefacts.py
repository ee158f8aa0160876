"""Tells templates that no neuron could have made."""

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray
from rtsort.core.probe import CORE_UM
from rtsort.learning.spikes.space import Space
from rtsort.learning.units.track import Track

LOCKED_PERIODS_S = (1 / 100, 1 / 120)
"""Mains pulses come at multiples of these."""
LOCKED_WITHIN_S = 2e-4
LOCKED_SHARE = 0.7
"""A unit is locked to the mains if over this share of its intervals are this close to such a multiple."""
LONGEST_INTERVAL_S = 0.5
FEWEST_INTERVALS = 5
"""Only shorter intervals count, and it takes this many."""
UNIFORM_SITES = 3
UNIFORM_SPREAD = 0.05
"""A waveform is uniform if, on this many sites or more, none differs from the first by this share of its peak."""
FAR_SHARE = 0.3
"""Beyond the sites that hold its core, a spike is mostly under this share of its peak."""
LONGEST_SPIKE_MS = 1.3
"""No spike stays beyond half its peak for this long. The edge of a light pulse or of a movement does."""
LEAST_TEMPLATE_SNR = 25.0
"""Undoing the band-pass restores its noise, so it takes a peak of this many times the template's own noise."""


def is_locked_to_mains(intervals_s: Float64Array) -> bool:
    short_s = intervals_s[intervals_s < LONGEST_INTERVAL_S]
    if len(short_s) < FEWEST_INTERVALS:
        return False
    for period_s in LOCKED_PERIODS_S:
        n_periods = np.rint(short_s / period_s)
        is_locked = (np.abs(short_s - n_periods * period_s) < LOCKED_WITHIN_S) & (n_periods > 0)
        if is_locked.mean() > LOCKED_SHARE:
            return True
    return False


def is_uniform(track: Track, space: Space) -> bool:
    """Whether the waveform is the same on all its sites. In the middle of a tetrode, a neuron's can be."""
    waves = track.template[space.inverse_sigma[track.sites] > 0, space.shape_window]
    if len(waves) < UNIFORM_SITES:
        return False
    return bool(np.abs(waves - waves[0]).max() < UNIFORM_SPREAD * np.abs(waves[0]).max())


def _before_high_pass(wave: Float32Array, space: Space) -> FloatArray:
    """Undoes a second-order Butterworth edge, by adding the wave's first and second integrals."""
    radians_per_sample = 2 * np.pi * space.band_hz[0] / space.rate_hz
    once = radians_per_sample * (np.cumsum(wave) - wave / 2)
    twice = radians_per_sample * (np.cumsum(once) - once / 2)
    return wave + np.sqrt(2) * once + twice


def _spreads_too_far(track: Track, space: Space) -> bool:
    """A neuron's spike falls off with distance. A lick or a sharp wave is nearly as large on distant sites."""
    is_good = space.inverse_sigma[track.sites] > 0
    waves = track.template[is_good, space.shape_window]
    is_far = space.probe.distances_um[track.sites[0], track.sites[is_good]] > CORE_UM
    if is_far.sum() < UNIFORM_SITES:
        return False
    shares = waves @ waves[0] / max(float(waves[0] @ waves[0]), np.finfo(np.float32).tiny)
    # A neuron at the rig's own reference site is on all other sites too, but with the other sign there.
    is_reference_copy = np.ptp(shares[is_far]) < FAR_SHARE and shares.min() < 0 < shares.max()
    return bool(np.median(np.abs(shares[is_far])) > FAR_SHARE and not is_reference_copy)


def is_transient(track: Track, space: Space) -> bool:
    """Whether the template lasts too long for a spike, or reaches too far."""
    if is_uniform(track, space) and space.probe.distances_um[track.sites[0], track.sites].max() > CORE_UM:
        return True
    if track.white.snr_peak * len(track.snippets) ** 0.5 < LEAST_TEMPLATE_SNR:
        return False
    if _spreads_too_far(track, space):
        return True
    mean_wave = track.snippets.waves[:, 0].mean(axis=0) @ space.basis
    raw = _before_high_pass(mean_wave, space)
    top = int(np.abs(raw[: 3 * space.n_before // 2]).argmax())
    share_of_peak = raw[top : top + space.samples(LONGEST_SPIKE_MS)] / raw[top]
    return bool(share_of_peak.min() > 0.5)
