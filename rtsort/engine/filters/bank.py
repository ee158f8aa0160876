"""Turns a model into the templates that the kernels read, band-passed and whitened.

The signal is whitened first. After that the optimal filter of Franke et al. (2010, Eq. 4, with the noise
covariance) is the whitened template itself, and every likelihood is a plain sum of squares.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray, Int32Array, Int64Array
from rtsort.core.model import WHITENING_LOADING, Model, Noise, template_span
from rtsort.engine.conditioning import band
from rtsort.engine.filters.fir import LONG_RUN, SHIFT_PAD, Filters, pack_lists, shift_table
from rtsort.engine.filters.whitening import stream_whitener, whiten_each
from rtsort.engine.kernels.lanes import WIDTH

TEMPLATE_PAD = WIDTH + SHIFT_PAD
"""Zeros before a template, so that a shifted load of WIDTH samples may begin ahead of it."""
SPIKE_WIDTH_S = 1e-4
"""The prior for a spike is the unit's rate times the span over which its filter's output is correlated."""
SLOWEST_RATE_HZ = 0.5
"""A slower unit gets the prior of this rate, so that a silent one can still be matched."""
NEGLIGIBLE_ENERGY = 0.5
"""The sites of a template that together hold less than this, in noise variances, are left out.

That must hold for the template both as it is and whitened, since spikes are subtracted from both signals.
"""


class Templates(NamedTuple):
    """Unit `u` has sites `start[u]` up to `start[u + 1]`, the strongest first.

    Each site `k` has two rows, padded by TEMPLATE_PAD: `2 k` is the template, and `2 k + 1` is its change with width.
    """

    start: Int32Array
    site: Int32Array
    wave: Float32Array
    """Band-passed, in the units of the input."""
    white: Float32Array
    """Whitened, in noise deviations."""
    shifts: Float32Array
    """See `fir.shift_table`."""
    slopes: Float32Array
    """As `shifts`, for the signal's slope per sample."""


class Neighbours(NamedTuple):
    """The sites near channel `c` are `site[start[c] : start[c + 1]]`."""

    start: Int32Array
    site: Int32Array


class Bank(NamedTuple):
    """What both forms of Deconfusion need."""

    whitener: Filters
    templates: Templates
    core: Neighbours
    """See `Probe.core`."""
    inverse_sigma: Float32Array
    """(n_channels,): see `Noise.inverse_sigma`."""
    inverse_white_variance: Float32Array
    """(n_channels,): 1 over the variance that whitening gives the noise, and 0 on channels that are left out."""


def build_bank(model: Model) -> Bank:
    before, length = template_span(model.rate_hz)
    whitener = stream_whitener(model.noise)
    start, site = pack_lists([unit.sites for unit in model.templates])
    no_rows = np.empty((0, length), np.float32)
    wave = np.concatenate([no_rows, *(unit.template for unit in model.templates)], dtype=np.float32)
    widening = wave @ band.widening_matrix(model.band_hz, model.rate_hz, before, length)
    white = whiten_each(whitener, start, site, wave)
    white_widening = whiten_each(whitener, start, site, widening)

    # Where a site's share of a spike is just what its neighbours predict, whitening leaves none of it.
    white_energy = np.einsum("kt,kt->k", white, white)
    plain_energy = np.einsum("kt,kt->k", wave, wave) * model.noise.inverse_sigma[site] ** 2
    energy = np.maximum(white_energy, plain_energy)
    unit = np.repeat(np.arange(len(model.templates)), np.diff(start))
    weakest_first = np.lexsort((energy, unit))
    energy_so_far = np.cumsum(energy[weakest_first], dtype=np.float64)
    is_kept = energy_so_far - np.append(0, energy_so_far)[start[unit]] > NEGLIGIBLE_ENERGY
    is_kept[start[1:] - 1] = True
    rows = weakest_first[is_kept]
    rows = rows[np.lexsort((-white_energy[rows], unit[rows]))]
    kept_start = np.searchsorted(unit[rows], np.arange(len(start))).astype(np.int32)

    shifts = shift_table()
    templates = Templates(
        start=kept_start,
        site=site[rows],
        wave=_interleave(wave[rows], widening[rows]),
        white=_interleave(white[rows], white_widening[rows]),
        shifts=shifts,
        slopes=len(shifts) * np.gradient(shifts, axis=0),
    )
    core = Neighbours(*pack_lists(model.probe.core))
    return Bank(whitener, templates, core, model.noise.inverse_sigma, _inverse_white_variance(model.noise))


def _inverse_white_variance(noise: Noise) -> Float32Array:
    """Whitening makes a variance of 1 of the noise together with its loading, which the signal does not have."""
    scaled_taps = noise.taps * noise.sigma[noise.sites][:, :, None]
    variance = 1 - WHITENING_LOADING * np.square(scaled_taps).sum(axis=(1, 2))
    return np.asarray(noise.good / np.maximum(variance, WHITENING_LOADING), np.float32)


def _interleave(template: Float32Array, widening: Float32Array) -> Float32Array:
    """Two arrays of (n_rows, length) as the padded rows that `Templates` describes."""
    n_rows, length = template.shape
    end = TEMPLATE_PAD + length
    both = np.zeros((2 * n_rows, end + SHIFT_PAD + LONG_RUN), np.float32)
    both[0::2, TEMPLATE_PAD:end] = template
    both[1::2, TEMPLATE_PAD:end] = widening
    return both


def white_template(templates: Templates, unit: int, length: int) -> tuple[Int32Array, Float32Array]:
    """A unit's sites (n_sites,), and its whitened template (n_sites, length) on them."""
    first, end = templates.start[unit : unit + 2]
    return templates.site[first:end], templates.white[2 * first : 2 * end : 2, TEMPLATE_PAD : TEMPLATE_PAD + length]


def plain_template(templates: Templates, unit: int, length: int) -> tuple[Int32Array, Float32Array]:
    """As `white_template`, but only band-passed, and in the units of the input."""
    first, end = templates.start[unit : unit + 2]
    return templates.site[first:end], templates.wave[2 * first : 2 * end : 2, TEMPLATE_PAD : TEMPLATE_PAD + length]


def spike_cost(rate_hz: FloatArray | float, noise_gain: FloatArray | float) -> Float64Array:
    """Per unit, the log-likelihood ratio that a spike must reach: the point of fewest misses plus false alarms."""
    prior = np.maximum(rate_hz, SLOWEST_RATE_HZ) * SPIKE_WIDTH_S
    return np.asarray(-np.log(prior) * np.maximum(noise_gain, 1))


def strongest_sites(energy: Float32Array, enough: float) -> Int64Array:
    """Indices into `energy` (n_sites,) of the fewest sites that hold `enough` of it, the strongest first."""
    order = np.argsort(-energy, kind="stable")
    n_needed = int(np.searchsorted(np.cumsum(energy[order]), enough)) + 1
    return order[:n_needed]


def site_sizes(templates: Templates, n_channels: int) -> Float32Array:
    """(n_units, n_channels): the root of each whitened template's energy on each channel, in noise deviations."""
    n_sites = np.diff(templates.start)
    unit_of_row = np.repeat(np.arange(len(n_sites)), n_sites)
    white = templates.white[0::2]
    sizes = np.zeros((len(n_sites), n_channels), np.float32)
    sizes[unit_of_row, templates.site] = np.sqrt(np.einsum("kt,kt->k", white, white))
    return sizes


def spatial_overlap(sizes: Float32Array) -> Float32Array:
    """(n_units, n_units): the cosine between the units' `site_sizes`, which bounds that of their waveforms."""
    norms = np.linalg.norm(sizes, axis=1, keepdims=True)
    profiles = sizes / np.maximum(norms, np.finfo(np.float32).tiny)
    return np.asarray(profiles @ profiles.T)
