"""Turns a model into the tables that the kernels read: filters, thresholds, templates and neighbour lists.

The signal is whitened first. After that the optimal filter of Franke et al. (2010, Eq. 4, with the noise
covariance) is the whitened template itself, and every likelihood is a plain sum of squares.
"""

from typing import NamedTuple

import numpy as np

from rtsort.arrays import Array
from rtsort.engine.fir import LONG_RUN, SHIFT_PAD, Filters, pack_filters, pack_lists, shift_table
from rtsort.engine.timing import Timing
from rtsort.engine.whitening import stream_whitener, whiten
from rtsort.model import Model

TEMPLATE_PAD = SHIFT_PAD + 1
FILTER_ENERGY_SHARE, FILTER_MOST_SITES = 0.9, 8
FILTER_ENOUGH_ENERGY = 400.0
"""A running filter with this much whitened energy cannot miss its spikes, so it takes no more sites."""
FIT_SPARE_ENERGY, FIT_SPARE_SHARE = 1.5, 0.002
"""A fit leaves out the sites that together hold less energy than this, in noise variances plus a share."""
RIVAL_OVERLAP = 0.08
"""Units whose spatial profiles overlap less than this cannot be mistaken for each other."""
SPIKE_WIDTH_S = 1e-4
"""The prior for a spike is the unit's rate times the span over which its filter's output is correlated."""
SLOWEST_RATE_HZ = 0.5
SMALLEST_FIRING_SIZE = 0.35
"""A running filter fires at this share of its unit's response, unless noise would reach that too."""
FIRING_MARGIN_SIGMA = 0.5
"""Filters fire this far under the threshold for a spike, since the fit sees more than they do."""
UNSORTED_SIGMA = 5.5
"""Gaussian noise passes this about once in ten minutes on a channel."""


class Templates(NamedTuple):
    """Unit `u` has rows `start[u]` up to `start[u + 1]`, padded by TEMPLATE_PAD."""

    start: Array
    site: Array
    row: Array
    wave: Array
    white: Array
    shifts: Array


class Lists(NamedTuple):
    start: Array
    item: Array


class Bank(NamedTuple):
    """What both forms of Deconfusion need."""

    whitener: Filters
    templates: Templates
    core: Lists
    """Per channel, the channels near it."""
    inverse_sigma: Array


class Subtractive(NamedTuple):
    """What subtractive Deconfusion needs besides."""

    filters: Filters
    """Run on every sample."""
    threshold: Array
    fit: Filters
    """Run around a sample at which a filter fired."""
    energy: Array
    """(n_units, n_positions): of the part of the fit filter that overlaps the signal seen so far."""
    size_prior: Array
    """(n_units, 2, 2): mean and precision of a spike's size, alone and soon after another."""
    cost: Array
    """Minus the log prior of a spike."""
    smallest_size: Array
    rivals: Lists
    """Per unit, those that could explain the same waveform, itself included."""
    touched: Lists
    """Per unit, those whose running filters read a site of its template."""


def white_templates(model: Model) -> list[Array]:
    whitener = stream_whitener(model.noise)
    return [
        whiten(whitener, unit.template[None], unit.sites, unit.sites, 0, unit.template.shape[1])[0]
        for unit in model.templates
    ]


def build_bank(model: Model, white: list[Array], timing: Timing) -> Bank:
    start, site = pack_lists([unit.sites for unit in model.templates])

    def padded(waves: list[Array]) -> Array:
        rows = np.zeros((len(site), timing.template_length + 2 * TEMPLATE_PAD + LONG_RUN), np.float32)
        if waves:
            rows[:, TEMPLATE_PAD : TEMPLATE_PAD + timing.template_length] = np.concatenate(waves)
        return rows

    templates = Templates(
        start, site, np.arange(len(site), dtype=np.int32), padded([unit.template for unit in model.templates]),
        padded(white), shift_table(),
    )  # fmt: skip
    return Bank(
        stream_whitener(model.noise), templates, Lists(*pack_lists(model.probe.core)), model.noise.inverse_sigma
    )


def spike_cost(rate_hz: Array | float, noise_gain: Array | float) -> Array:
    """The log-likelihood ratio that a spike must reach: the point of fewest misses plus false alarms."""
    return np.asarray(-np.log(np.maximum(rate_hz, SLOWEST_RATE_HZ) * SPIKE_WIDTH_S) * np.maximum(noise_gain, 1))


def strongest_sites(window: Array, enough: float, most: int) -> Array:
    """The fewest rows of `window` that hold `enough` energy."""
    energy = np.einsum("st,st->s", window, window)
    order = np.argsort(-energy, kind="stable")
    return order[: min(most, int(np.searchsorted(np.cumsum(energy[order]), enough)) + 1)]


def spatial_overlap(sites: list[Array], white: list[Array], n_channels: int) -> Array:
    """(n_units, n_units): the cosine between the units' sizes per site, which bounds that of their waveforms."""
    profiles = np.zeros((len(white), n_channels), np.float32)
    for profile, rows, wave in zip(profiles, sites, white, strict=True):
        profile[rows] = np.sqrt(np.einsum("st,st->s", wave, wave))
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), np.finfo(np.float32).tiny)
    return profiles @ profiles.T


def _lists(related: Array) -> Lists:
    return Lists(np.cumsum([0, *related.sum(axis=1)]).astype(np.int32), np.nonzero(related)[1].astype(np.int32))


def build_subtractive(model: Model, white: list[Array], timing: Timing) -> Subtractive:
    units, peak, sizes = model.templates, timing.template_before, [unit.sizes for unit in model.templates]
    filter_sites, filter_taps, fit_sites, fit_taps = [], [], [], []
    filter_energy, energy = np.zeros(len(units)), np.zeros((len(units), timing.n_positions), np.float32)
    reads, covers = np.zeros((2, len(units), model.probe.n_channels), np.float32)
    seen_taps = np.clip(timing.n_seen - np.arange(timing.n_positions), 1, timing.fit_taps)
    for u, (unit, wave) in enumerate(zip(units, white, strict=True)):
        window = wave[:, peak - timing.filter_before :][:, : timing.filter_taps]
        enough = min(FILTER_ENERGY_SHARE * float(np.vdot(window, window)), FILTER_ENOUGH_ENERGY)
        rows = strongest_sites(window, enough, FILTER_MOST_SITES)
        filter_sites.append(unit.sites[rows])
        filter_taps.append(window[rows])
        filter_energy[u] = np.vdot(filter_taps[-1], filter_taps[-1])
        reads[u, filter_sites[-1]] = covers[u, unit.sites] = 1

        window = wave[:, peak - timing.fit_before :][:, : timing.fit_taps]
        enough = (1 - FIT_SPARE_SHARE) * float(np.vdot(window, window)) - FIT_SPARE_ENERGY
        rows = strongest_sites(window, enough, len(window))
        fit_sites.append(unit.sites[rows])
        fit_taps.append(window[rows])
        energy[u] = np.cumsum((fit_taps[-1] ** 2).sum(axis=0))[seen_taps - 1]

    cost = spike_cost(np.array([unit.rate_hz for unit in units]), np.array([unit.noise_gain for unit in units]))
    above_noise = (np.sqrt(2 * cost) - FIRING_MARGIN_SIGMA) * np.sqrt(filter_energy)
    threshold = np.where(filter_energy > 0, np.maximum(above_noise, SMALLEST_FIRING_SIZE * filter_energy), np.inf)
    overlap = spatial_overlap([unit.sites for unit in units], white, model.probe.n_channels)
    priors = [(s.usual, s.usual_sd**-2, s.in_burst, s.in_burst_sd**-2) for s in sizes]
    return Subtractive(
        pack_filters(filter_sites, filter_taps, timing.filter_taps),
        threshold.astype(np.float32),
        pack_filters(fit_sites, fit_taps, timing.fit_taps),
        energy,
        np.array(priors, np.float32).reshape(-1, 2, 2),
        cost.astype(np.float32),
        np.array([s.smallest for s in sizes], np.float32),
        _lists((overlap > RIVAL_OVERLAP) | np.eye(len(units), dtype=bool)),
        _lists(covers @ reads.T > 0),
    )
