"""Fits what all units share, a gain or a shift of the tissue, to spikes that were detected without any template.

Each guess turns the templates into what they should look like now. It scores one point for every spike that one of
those explains in shape and in size, and less for a poorer match.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, FloatArray, Int32Array, IntArray
from rtsort.detection.peaks import extrema, neighbours, one_per_spike
from rtsort.learning.spikes import point_source
from rtsort.learning.spikes.snippets import cut
from rtsort.learning.spikes.space import Space

LARGE_PEAK = 6.0
"""In noise deviations. Smaller spikes say too little of their shape."""
MOST_SPIKES = 300
"""The latest of them are kept."""
HALF_WIDTH_MS = 0.4
COMPARED_SITES = 7
"""Spikes and templates are compared this far to either side of their extrema, on this many sites around the peak."""
SHAPE_TOLERANCE = 0.05
NOISE_TOLERANCE = 0.2
"""A match scores 1/e if it leaves the first share of the spike's energy, plus the second of its noise, beyond noise."""
SIZE_SD = 0.13
CHANGED_SIZE_SD = 0.2
"""Of the logarithm of a spike's size: if only the gain has changed, and on another day or after a jump."""

GAIN_FACTORS = np.geomspace(1 / 1.35, 1.35, 13)
"""The noise tells a change of gain only roughly, since spikes add to it, so these multiples of that are tried."""
SAME_GAIN_RATIO = 1.12
"""Sites whose noise has changed alike within this factor have had the same change of gain."""
NEAREST_SITES = 4
"""A spike tells of the gain on this many sites around its peak."""
FEWEST_POINTS = 4.0
LEAST_SHARE = 0.08
LEAD_RATIO = 1.6
"""A guess is believed if it has this many points, this share of the most possible, and this many times its rival's."""

SHIFTS_UM = np.arange(-60.0, 61.0, 3.0)
WRONG_SHIFT_UM = 24.0
CHANCE_RATIO = 1.5
LEAD_SD = 3.5
"""Shifts this far from the best show what chance gives. The best has to beat this multiple by these standard errors."""
FEWEST_PLACES = 3
"""It takes spikes on this many sites to say that the tissue has moved."""


class Shape(NamedTuple):
    """A template, or several guesses at it."""

    sites: Int32Array
    waves: Float32Array
    """(..., n_sites, template_length), in the units of the input."""


class Sightings(NamedTuple):
    """Large spikes, cut from the signal before anything was subtracted."""

    channel: IntArray
    waves: Float32Array
    """(n_spikes, n_channels, n_samples), in the units of the input, and zero beyond COMPARED_SITES."""

    def then(self, later: "Sightings") -> "Sightings":
        channel = np.concatenate([self.channel, later.channel])
        return Sightings(channel[-MOST_SPIKES:], np.concatenate([self.waves, later.waves])[-MOST_SPIKES:])

    def at(self, which: BoolArray) -> "Sightings":
        return Sightings(self.channel[which], self.waves[which])


def sight(signal: Float32Array, is_usable: BoolArray, inverse_level: FloatArray, space: Space) -> Sightings:
    """From `signal` (n_channels, n_samples). `is_usable` (n_samples,) says where a spike may lie."""
    peaks = extrema(signal, inverse_level.astype(np.float32), LARGE_PEAK)
    peaks = one_per_spike(peaks, neighbours(space.probe), space.rate_hz)
    peaks = peaks.at(np.flatnonzero(is_usable[peaks.time.astype(int)])[-MOST_SPIKES:])
    half_width = space.samples(HALF_WIDTH_MS)
    waves = np.zeros((len(peaks.time), len(signal), 2 * half_width), np.float32)
    for channel in np.unique(peaks.channel).tolist():
        spikes = np.flatnonzero(peaks.channel == channel)
        sites = space.probe.core[channel][:COMPARED_SITES]
        waves[spikes[:, None], sites] = cut(signal, sites, peaks.time[spikes] - half_width, 2 * half_width)
    return Sightings(peaks.channel, waves)


def _around_extremum(guesses: FloatArray, half_width: int) -> FloatArray:
    """Each of (n_guesses, n_sites, template_length), cut around its own largest value, between samples."""
    n_guesses, _, length = guesses.shape
    each = np.arange(n_guesses)
    main = np.abs(guesses[each, np.abs(guesses).max(axis=2).argmax(axis=1)])
    top = np.clip(main.argmax(axis=1), half_width + 1, length - half_width - 2)
    left, middle, right = (main[each, top + step] for step in (-1, 0, 1))
    centre = top + np.clip(0.5 * (right - left) / np.maximum(2 * middle - left - right, 1e-20), -0.5, 0.5)
    columns = (centre.astype(int)[:, None] + np.arange(-half_width, half_width))[:, None]
    later_share = (centre % 1)[:, None, None]
    earlier, later = (np.take_along_axis(guesses, columns + step, axis=2) for step in (0, 1))
    return np.asarray(earlier + later_share * (later - earlier), np.float32)


def match_scores(
    guesses: Sequence[Shape],
    spikes: Sightings,
    inverse_level: FloatArray,
    gains: Float64Array,
    size_sd: float,
    space: Space,
) -> Float64Array:
    """(n_spikes, n_guesses, n_gains): from 0 to 1, how well the best template explains each spike.

    The waves of each of `guesses` are (n_guesses, n_sites, template_length). Each is tried at all `gains`.
    """
    scaled = spikes.waves * inverse_level[:, None].astype(np.float32)
    energy_per_site = np.einsum("nst,nst->ns", scaled, scaled)
    is_seen = energy_per_site > 0
    energy = np.maximum(energy_per_site.sum(axis=1), 1.0)  # A spike may lie wholly on sites that are left out.
    noise_share = np.minimum(is_seen.sum(axis=1) * scaled.shape[2] / energy, 0.9)
    tolerance = SHAPE_TOLERANCE + NOISE_TOLERANCE * noise_share

    scores = np.zeros((len(energy), len(guesses[0].waves) if guesses else 1, len(gains)))
    for sites, waves in guesses:
        near = np.flatnonzero(np.isin(spikes.channel, space.core(sites)))
        if not len(near):
            continue
        expected = _around_extremum(waves * inverse_level[sites, None], scaled.shape[2] // 2)
        products = scaled[near[:, None], sites].reshape(len(near), -1) @ expected.reshape(len(expected), -1).T
        expected_energy = is_seen[near[:, None], sites] @ np.einsum("gst,gst->sg", expected, expected) + 1e-30
        size = np.maximum(products / expected_energy, 1e-20)
        left_share = 1 - size * products.clip(0) / energy[near, None]
        shape_cost = np.maximum(0, left_share - noise_share[near, None]) / tolerance[near, None]
        size_cost = 0.5 * (np.log(size[:, :, None] / gains) / size_sd) ** 2
        scores[near] = np.maximum(scores[near], np.exp(-shape_cost[:, :, None] - size_cost))
    return scores


def is_believed(points: float, rival_points: float, n_spikes: float) -> bool:
    return points >= max(FEWEST_POINTS, LEAST_SHARE * n_spikes, LEAD_RATIO * rival_points)


def fit_gains(
    templates: Sequence[Shape], spikes: Sightings, level: Float64Array, ratio: Float64Array, space: Space
) -> Float64Array | None:
    """(n_channels,): the factor by which the spikes have grown on each site, or None if they do not tell yet.

    The noise has changed by `ratio` to `level`. Either the spikes have changed with it, or they have not.
    """
    is_unchanged = np.abs(np.log(ratio)) < np.log(SAME_GAIN_RATIO)
    if is_unchanged.all():
        return np.ones(len(ratio))
    shared_ratio = np.median(ratio[~is_unchanged])
    is_shared = np.abs(np.log(ratio / shared_ratio)) < np.log(SAME_GAIN_RATIO)
    by_noise = np.where(is_shared, shared_ratio, ratio)
    guessed_gains = np.where(is_unchanged, 1.0, GAIN_FACTORS[:, None] * by_noise)
    guessed_gains = np.vstack([np.ones(len(ratio)), guessed_gains])

    is_reached = np.array([not is_unchanged[core[:NEAREST_SITES]].all() for core in space.probe.core])
    spikes = spikes.at(is_reached[spikes.channel])
    guesses = [Shape(sites, waves * guessed_gains[:, sites, None]) for sites, waves in templates]
    points = match_scores(guesses, spikes, 1 / level, np.ones(1), SIZE_SD, space).sum(axis=(0, 2))
    if len(points) == 1:
        return None
    is_other_gain = np.abs(np.log(GAIN_FACTORS * shared_ratio)) > np.log(SAME_GAIN_RATIO)
    best = 1 + int(np.argmax(points[1:] * is_other_gain))
    if is_believed(points[best], points[0], len(spikes.channel)):
        return guessed_gains[best]
    by_noise_points = points[1 + int(np.abs(GAIN_FACTORS - 1).argmin())]
    return guessed_gains[0] if is_believed(points[0], by_noise_points, len(spikes.channel)) else None


class Fit(NamedTuple):
    """How a model's templates have to change to explain the spikes best."""

    shift_um: float
    gain: float
    explained_share: float
    """Of the large spikes that its units should have fired, weighted by how well they match."""
    is_believed: bool


def fit_shift_and_gain(
    templates: Sequence[Shape],
    spikes: Sightings,
    n_expected: float,
    inverse_level: FloatArray,
    gains: Float64Array,
    can_move: bool,
    space: Space,
) -> Fit:
    """The best of `gains` and, if the probe shows it, of SHIFTS_UM. The templates should explain `n_expected` spikes.

    Crowded tissue has something like any template somewhere. But only in the same tissue does one shift stand out.
    """
    shifts_um = SHIFTS_UM if can_move else np.zeros(1)
    guesses = [
        Shape(sites, point_source.moved(waves, sites, shifts_um, space) if can_move else waves[None])
        for sites, waves in templates
    ]
    scores = match_scores(guesses, spikes, inverse_level, gains, CHANGED_SIZE_SD, space)
    points = scores.sum(axis=0)
    shift, gain = np.unravel_index(points.argmax(), points.shape)
    best = scores[:, shift, gain]
    n_possible = max(1.0, min(len(best), n_expected))
    stands_out = is_believed(best.sum(), 0.0, n_possible)
    if can_move:
        is_wrong = np.abs(shifts_um - shifts_um[shift]) >= WRONG_SHIFT_UM
        by_chance = scores[:, is_wrong, gain].mean(axis=1)
        lead = best - CHANCE_RATIO * by_chance
        n_places = len(np.unique(spikes.channel[best > 0.5 * best.max(initial=0)]))
        has_witnesses = abs(shifts_um[shift]) < WRONG_SHIFT_UM / 4 or n_places >= FEWEST_PLACES
        stands_out = stands_out and has_witnesses and lead.sum() > LEAD_SD * np.linalg.norm(lead)
    return Fit(float(shifts_um[shift]), float(gains[gain]), float(best.sum() / n_possible), bool(stands_out))
