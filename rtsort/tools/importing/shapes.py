"""Cuts out each group's spikes with all other spikes subtracted, and finds the shapes that a cluster is made of."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array
from rtsort.learning.clustering import splitting
from rtsort.learning.noise.levels import MEMORY_STRETCHES, NoiseTracker
from rtsort.learning.spikes.snippets import USUAL_MISFIT, Snippets, cut
from rtsort.learning.spikes.space import Space
from rtsort.learning.stretch import Stretch
from rtsort.sorting.schedule import STRETCH_S
from rtsort.tools.importing.means import FEWEST_SPIKES, Group, Mean, are_whole, columns_in

MOST_JITTER_MS = 0.3
"""A spike is moved by up to this much to fit its mean. Sorters round to whole samples, and some align loosely."""
ALIGNING_ROUNDS = 3
JITTER_RIDGE = 3.0
"""Keeps the spikes of a faint unit where the sorter put them, since moving those would only line up the noise."""
MOST_SHAPES = 4
LEAST_SHAPE_SHARE = 0.05
"""A cluster gets a template for each of this many shapes that has this share of its spikes."""


def cut_spikes(
    means: list[Mean], stretches: Iterable[Stretch], n_samples: int, space: Space
) -> tuple[dict[Mean, Snippets], Space]:
    """The measured spikes of each mean that has any, and the space of the noise that is left at the end.

    A snippet keeps the time that the sorter gave it. `n_samples` is the length of all stretches together.
    """
    noise = space.noise
    tracker = NoiseTracker(space.probe, space.rate_hz, noise)
    noise_from = n_samples - MEMORY_STRETCHES * STRETCH_S * space.rate_hz
    most_jitter = space.samples(MOST_JITTER_MS)
    waves: dict[Mean, list[Float32Array]] = {mean: [] for mean in means}
    times: dict[Mean, list[Float64Array]] = {mean: [] for mean in means}
    for stretch in stretches:
        for mean in means:
            _add(stretch, -mean.wave, mean, columns_in(mean.group.train, stretch), space)
        if stretch.end > noise_from:
            noise = tracker.update(stretch.signal, stretch.blank) or noise
        for mean in means:
            columns = columns_in(mean.group.measured, stretch)
            if not len(columns):
                continue
            starts = columns + mean.offset - space.n_before
            is_whole = are_whole(starts, most_jitter, space.template_length + most_jitter, stretch)
            if is_whole.any():
                _add(stretch, mean.wave, mean, columns[is_whole], space)
                waves[mean].append(space.compress(_cut_aligned(stretch.signal, starts[is_whole], mean, space)))
                times[mean].append(columns[is_whole] + stretch.start)
                _add(stretch, -mean.wave, mean, columns[is_whole], space)

    noise = dataclasses.replace(noise, lines_hz=space.noise.lines_hz, patterns=space.noise.patterns)
    space = dataclasses.replace(space, noise=noise)
    snippets = {}
    for mean in means:
        if waves[mean]:
            spikes = np.concatenate(waves.pop(mean))
            snippets[mean] = Snippets(mean.sites, spikes, np.concatenate(times[mean]), _misfit(spikes, mean, space))
    return snippets, space


def _add(stretch: Stretch, wave: Float32Array, mean: Mean, columns: Float64Array, space: Space) -> None:
    """Add `wave` to the signal for each spike, in so far as it lies inside the stretch."""
    for column in columns.astype(int).tolist():
        start = column + mean.offset - space.n_before
        first = max(start, 0)
        end = min(start + space.template_length, len(stretch.blank))
        if first < end:
            stretch.signal[mean.sites, first:end] += wave[:, first - start : end - start]


def _cut_aligned(signal: Float32Array, starts: Float64Array, mean: Mean, space: Space) -> Float32Array:
    """(n_spikes, n_sites, template_length). A spike that is late is its mean less a multiple of the mean's slope."""
    core = space.core(mean.sites)
    inverse_sigma = space.inverse_sigma[core, None]
    expected = mean.wave[: len(core)] * inverse_sigma
    slope = np.gradient(expected, axis=1)
    most_jitter = space.samples(MOST_JITTER_MS)
    lags = np.zeros(len(starts))
    for _ in range(ALIGNING_ROUNDS):
        errors = cut(signal, core, starts + lags, space.template_length) * inverse_sigma - expected
        along_slope = np.einsum("nst,st->n", errors, slope)
        lags -= (along_slope + JITTER_RIDGE * lags) / (np.vdot(slope, slope) + JITTER_RIDGE)
        lags = np.clip(lags, -most_jitter, most_jitter)
    return cut(signal, mean.sites, starts + lags, space.template_length)


def _misfit(spikes: Float32Array, mean: Mean, space: Space) -> Float64Array:
    """(n_spikes,): each one's squared distance from their median, scaled as `Snippets.misfit` is."""
    white = space.white_shapes(spikes, mean.sites)
    energy_left = np.square(white - np.median(white, axis=0), dtype=np.float64).sum(axis=(1, 2))
    return np.asarray(USUAL_MISFIT * energy_left / max(float(np.median(energy_left)), 1e-20))


def split_by_shape(group: Group, snippets: Snippets, space: Space) -> list[Group]:
    """A group for each shape, the commonest first. Spikes that were given to no other shape count as the first's."""
    parts = sorted(splitting.split(snippets, group.train, space), key=len, reverse=True)
    fewest = max(FEWEST_SPIKES, LEAST_SHAPE_SHARE * len(snippets))
    shape_trains = [np.sort(snippets.time[part]) for part in parts[:MOST_SHAPES] if len(part) >= fewest]
    if len(shape_trains) < 2:
        return [group]
    commonest, *others = shape_trains
    remaining = np.setdiff1d(group.train, np.concatenate(others))
    return [Group(group.cluster, remaining, commonest), *(Group(group.cluster, train, train) for train in others)]
