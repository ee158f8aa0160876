"""From a unit's snippets to its template, which is (n_sites, template_length) in the units of the input."""

import functools
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray, Int32Array
from rtsort.core.model import template_span
from rtsort.engine.conditioning import band
from rtsort.learning.spikes.features import squared_norms
from rtsort.learning.spikes.snippets import Snippets, three_sums
from rtsort.learning.spikes.space import Space

SLOW_MEMORY_S = 20.0
SLOW_MEMORY_SPIKES = 50
"""The shape of a spike changes slowly, so it is averaged over this long, or this many spikes if that is longer."""
FAST_MEMORY_S = 3.0
FAST_MEMORY_SPIKES = 8
"""Its size on each site changes as the tissue moves, and is taken from the latest spikes."""
OUTLIER_MISFIT = 1.6
"""Snippets whose misfit is this many times the median hold another spike."""
FATIGUE_RIDGE = 0.01
"""Where fatigue hardly varies, this keeps the correction for it near 0."""
FLOOR_MARGIN = 1.15
"""A component of the mean is kept in so far as it exceeds the strongest that noise makes, times this."""
FAST_RANK = 3
"""The recent change is sought in this many of the mean's strongest components."""
LEAST_NOISE_VARIANCE = 2.0
"""Of one spike along such a component, in variances of a sample."""
COMPONENT_MARGIN = 1.5
SITE_MARGIN = 0.5
"""The change is kept in so far as it exceeds these multiples of its noise: over the core sites, and on each site."""
FRANKE_SPIKES = 350
"""The paper's template is the mean of this many."""
RESTORE_FLOOR = 0.02
"""Frequencies whose power gain in the band-pass is under this are not restored."""
_ROUNDING = 1e-5
"""A component with less than this share of the strongest one's power is rounding error."""


class WhiteTemplate(NamedTuple):
    """A template, measured against the noise."""

    waves: Float32Array
    """(n_sites, template_length), whitened, in noise deviations."""
    energy: float
    """Of `waves` within `Space.shape_window`: the square of the template's distance from the noise."""
    footprint: Float32Array
    """(n_channels,): the size of `waves` on each channel of the probe, with a norm of 1."""
    site_bits: int
    """Bit `c` is set if channel `c` is among its sites."""
    snr_peak: float
    """The band-passed peak, in noise deviations."""


def whiten_template(template: Float32Array, sites: Int32Array, space: Space) -> WhiteTemplate:
    waves = space.white_template(template, sites)
    shape = waves[:, space.shape_window]
    energy_per_site = squared_norms(waves)
    footprint = np.zeros(space.probe.n_channels, np.float32)
    footprint[sites] = np.sqrt(energy_per_site / max(float(energy_per_site.sum()), 1e-20))
    site_bits = sum(1 << site for site in sites.tolist())
    snr_per_site = np.abs(template).max(axis=1) * space.inverse_sigma[sites]
    return WhiteTemplate(waves, float(np.vdot(shape, shape)), footprint, site_bits, float(snr_per_site.max()))


def franke_template(snippets: Snippets, space: Space) -> Float32Array:
    """The plain mean of the latest isolated spikes (Franke et al. 2010, section 2.9)."""
    is_good = space.inverse_sigma[snippets.sites, None] > 0
    return snippets.waves.mean(axis=0) @ space.basis * is_good


def adaptive_template(snippets: Snippets, fatigue: Float64Array, space: Space) -> Float32Array:
    """A denoised long-term mean, corrected by as much of the recent change as stands out from noise.

    `fatigue` is each snippet's.
    """
    slow, fast, plus_minus = _averaging_weights(snippets, fatigue, space.rate_hz)
    inverse_sigma = space.inverse_sigma[snippets.sites, None]
    mean, change, noise = three_sums(np.array([slow, fast - slow, plus_minus]), snippets.waves) * inverse_sigma

    power, spatial = np.linalg.eigh(mean @ mean.T)
    temporal = spatial.T @ mean
    noise_floor = FLOOR_MARGIN * _largest_power(noise) if len(snippets.sites) > 1 else 0.0
    template = (spatial * _signal_share(power, noise_floor)) @ temporal

    strongest = np.flatnonzero(power > _ROUNDING * power[-1])[-FAST_RANK:]
    components = temporal[strongest] / np.sqrt(power[strongest, None])
    change = change @ components.T
    spike_variance = np.maximum(((noise @ components.T) ** 2).mean(axis=0) / (slow @ slow), LEAST_NOISE_VARIANCE)
    change_variance = spike_variance * ((fast - slow) @ (fast - slow))
    core_change = change[: len(space.core(snippets.sites))]
    component_share = _signal_share((core_change**2).mean(axis=0), COMPONENT_MARGIN * change_variance)
    site_share = _signal_share(change**2, SITE_MARGIN * change_variance)
    template += (change * component_share * site_share) @ components

    in_input_units = (template @ space.basis) * space.noise.sigma[snippets.sites, None]
    return np.asarray(in_input_units * (inverse_sigma > 0), np.float32)


def _averaging_weights(
    snippets: Snippets, fatigue: Float64Array, rate_hz: float
) -> tuple[Float64Array, Float64Array, Float64Array]:
    """Each snippet's weight in the long-term mean, in the recent mean, and in a sum that holds only noise."""
    n_spikes = len(snippets)
    age_s = (snippets.time.max() - snippets.time) / rate_hz
    age_spikes = np.empty(n_spikes)
    age_spikes[np.argsort(-snippets.time)] = np.arange(n_spikes)

    recent_misfit = np.sort(snippets.misfit[age_spikes < FAST_MEMORY_SPIKES])
    median_misfit = max(np.sort(snippets.misfit)[n_spikes // 2], recent_misfit[len(recent_misfit) // 2])
    is_clean = snippets.misfit <= OUTLIER_MISFIT * median_misfit

    def decaying(memory_s: float, memory_spikes: float) -> Float64Array:
        weights = np.exp(-np.minimum(age_s / memory_s, age_spikes / memory_spikes)) * is_clean
        return weights / weights.sum()

    slow = decaying(SLOW_MEMORY_S, SLOW_MEMORY_SPIKES)
    fast = decaying(FAST_MEMORY_S, FAST_MEMORY_SPIKES)

    # A recent burst is no change of the template, so the latest spikes are taken at the usual fatigue.
    extra_fatigue = fatigue - slow @ fatigue
    fast -= slow * extra_fatigue * (fast @ extra_fatigue) / (slow @ extra_fatigue**2 + FATIGUE_RIDGE)

    # Alternating signs cancel the spike and keep the noise, with its colour.
    plus_minus = slow * (1 - 2 * (age_spikes % 2))
    plus_minus -= slow * plus_minus.sum()
    return slow, fast, plus_minus


def _signal_share(power: Float32Array, noise_power: Float64Array | float) -> FloatArray:
    """The Wiener gain: the share to keep of something whose `power` includes `noise_power`."""
    return np.maximum(0, 1 - noise_power / np.maximum(power, 1e-20))


def _largest_power(noise: Float32Array) -> float:
    """The top eigenvalue of `noise @ noise.T`, from above and closely enough, by repeated squaring."""
    gram = noise @ noise.T
    scale = float(gram.trace()) or 1.0
    gram = gram / scale
    squared = gram @ gram
    fourth_power = squared @ squared
    return scale * float(np.vdot(fourth_power, fourth_power)) ** (1 / 8)


@functools.cache
def _restoring_matrix(band_hz: tuple[float, float], rate_hz: float) -> Float32Array:
    """A template times this is its part around the extremum, as it was before the band-pass.

    Only the filter's phase is undone in full: restoring the frequencies that it removed would restore their noise.
    """
    n_before, length = template_span(rate_hz)
    response = band.response(band_hz, rate_hz, 2 * length)
    spectra = np.fft.rfft(np.eye(length), 2 * length) * response.conj() / (np.abs(response) ** 2 + RESTORE_FLOOR)
    return np.fft.irfft(spectra)[:, : 2 * n_before + 1].astype(np.float32)


def raw_extremum(wave: Float32Array, polarity: float, margin: float, space: Space) -> tuple[float, float]:
    """Where a band-passed waveform had its extremum before filtering, as a fractional index, and the sign there.

    The phase of sign `polarity` counts `margin` times its size.
    """
    raw = wave @ _restoring_matrix(space.band_hz, space.rate_hz)
    height = np.abs(raw) * np.where(raw * polarity > 0, margin, 1.0)
    top = int(height[1:-1].argmax()) + 1
    left, middle, right = raw[top - 1 : top + 2]
    curvature = 2 * middle - left - right
    offset = min(max(0.5 * (right - left) / curvature, -0.5), 0.5) if curvature else 0
    return top + float(offset), float(np.sign(middle))
