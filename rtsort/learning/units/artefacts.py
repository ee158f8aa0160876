"""Tells templates that no neuron could have made."""

import functools

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray, Int32Array
from rtsort.core.model import LOWEST_LINE_HZ
from rtsort.core.probe import CORE_UM
from rtsort.learning.spikes.snippets import Snippets
from rtsort.learning.spikes.space import Space, snippet_basis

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
SAME_COURSE_SHARE = 0.97
"""Where it is not, it has another time course. A transient's explains this share of the energy on those sites."""
LONGEST_SPIKE_MS = 1.3
"""No spike stays beyond half its peak for this long. The edge of a light pulse or of a movement does."""
PLATEAU_SD = 3.0
"""It has to do so by this many standard errors."""
LEAST_TEMPLATE_SNR = 25.0
"""A template is judged once its peak is this many times its own noise."""


def is_clockwork(intervals_s: Float64Array) -> bool:
    """Whether it is locked to the mains, or fires both faster and more regularly than a neuron does."""
    short_s = intervals_s[intervals_s < LONGEST_INTERVAL_S]
    if len(short_s) < FEWEST_INTERVALS:
        return False
    usual_s = np.sort(short_s)[len(short_s) // 2]
    if usual_s < 1 / LOWEST_LINE_HZ and np.mean(np.abs(short_s - usual_s) < LOCKED_WITHIN_S / 2) > LOCKED_SHARE:
        return True
    for period_s in LOCKED_PERIODS_S:
        n_periods = np.rint(short_s / period_s)
        is_locked = (np.abs(short_s - n_periods * period_s) < LOCKED_WITHIN_S) & (n_periods > 0)
        if is_locked.mean() > LOCKED_SHARE:
            return True
    return False


def is_uniform(template: Float32Array, sites: Int32Array, space: Space) -> bool:
    """Whether the waveform is the same on all its sites. In the middle of a tetrode, a neuron's can be."""
    waves = template[space.inverse_sigma[sites] > 0, space.shape_window]
    if len(waves) < UNIFORM_SITES:
        return False
    return bool(np.abs(waves - waves[0]).max() < UNIFORM_SPREAD * np.abs(waves[0]).max())


@functools.cache
def _restored_basis(band_hz: tuple[float, float], rate_hz: float) -> FloatArray:
    """The snippets' basis with a second-order Butterworth edge undone, by adding its first and second integrals."""
    waves = snippet_basis(rate_hz, band_hz[1])
    radians_per_sample = 2 * np.pi * band_hz[0] / rate_hz
    once = radians_per_sample * (np.cumsum(waves, axis=1) - waves / 2)
    twice = radians_per_sample * (np.cumsum(once, axis=1) - once / 2)
    return waves + np.sqrt(2) * once + twice


def _spreads_too_far(template: Float32Array, sites: Int32Array, space: Space) -> bool:
    """A neuron's spike falls off with distance. A lick or a sharp wave is nearly as large on distant sites."""
    is_good = space.inverse_sigma[sites] > 0
    waves = template[is_good, space.shape_window]
    is_far = space.probe.distances_um[sites[0], sites[is_good]] > CORE_UM
    if is_far.sum() < UNIFORM_SITES:
        return False
    shares = waves @ waves[0] / max(float(waves[0] @ waves[0]), np.finfo(np.float32).tiny)
    # A neuron at the rig's own reference site is on all other sites too, but with the other sign there.
    is_reference_copy = np.ptp(shares[is_far]) < FAR_SHARE and shares.min() < 0 < shares.max()
    explained_energy = np.square(shares[is_far]).sum() * (waves[0] @ waves[0])
    has_one_course = explained_energy > SAME_COURSE_SHARE * np.square(waves[is_far]).sum()
    return bool(np.median(np.abs(shares[is_far])) > FAR_SHARE and has_one_course and not is_reference_copy)


def _lasts_too_long(snippets: Snippets, space: Space) -> bool:
    """Undoing the band-pass restores much noise, so the mean has to stay high by more than its error."""
    restored_basis = _restored_basis(space.band_hz, space.rate_hz)
    mean = snippets.waves[:, 0].sum(axis=0) / len(snippets) @ restored_basis
    top = int(np.abs(mean[: 3 * space.n_before // 2]).argmax())
    plateau = slice(top, top + space.samples(LONGEST_SPIKE_MS))
    if (mean[plateau] / mean[top]).min() <= 0.5:
        return False
    raw = snippets.waves[:, 0] @ restored_basis
    over_half = np.sign(mean[top]) * (raw[:, plateau] - raw[:, top, None] / 2)
    return bool((over_half.mean(axis=0) > PLATEAU_SD * over_half.std(axis=0) / len(raw) ** 0.5).all())


def is_transient(template: Float32Array, snr_peak: float, snippets: Snippets, space: Space) -> bool:
    """Whether a template, which was made of `snippets`, lasts too long for a spike or reaches too far."""
    sites = snippets.sites
    if space.probe.distances_um[sites[0], sites].max() > CORE_UM and is_uniform(template, sites, space):
        return True
    if snr_peak * len(snippets) ** 0.5 < LEAST_TEMPLATE_SNR:
        return False
    return _spreads_too_far(template, sites, space) or _lasts_too_long(snippets, space)
