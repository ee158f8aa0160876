"""Finds where and when each group of spikes peaks, from its plain mean on all sites. No alignment is assumed."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, Int32Array
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.snippets import MARGIN, on_sites
from rtsort.learning.spikes.space import Space
from rtsort.learning.stretch import Stretch
from rtsort.learning.units.templates import raw_extremum

FEWEST_SPIKES = 10
"""A mean of fewer is mostly noise, and whatever else happened to fire."""
MOST_OFFSET_MS = 3.0
"""A sorter may time a spike this far from its extremum: by another phase, or by the start or end of its window."""
COMPARED_SITES = 4
LEAST_AGREEMENT = 0.5
"""There is a waveform if the means of the odd and the even spikes have this cosine, on the sites nearest the peak."""
DUPLICATE_MS = 0.3
DUPLICATE_SHARE = 0.2
DUPLICATE_COSINE = 0.8
"""Two clusters report the same spikes if this share of one's are this close to the other's, and their means alike."""


@dataclass(frozen=True, eq=False)
class Group:
    """A cluster, or those of its spikes that have one shape. Times are in samples, as the sorter gave them."""

    cluster: int
    train: Float64Array
    measured: Float64Array
    """The spikes of `train` that the template is made of."""


@dataclass(frozen=True, eq=False)
class Mean:
    group: Group
    offset: int
    """Samples from the sorter's time to the extremum."""
    sites: Int32Array
    wave: Float32Array
    """(n_sites, template_length), laid out like a template."""


def are_whole(columns: Float64Array, n_before: int, n_after: int, stretch: Stretch) -> BoolArray:
    """Whether the samples around each of `columns` lie inside the stretch, with none of them blanked."""
    first = columns.astype(int) - n_before
    end = columns.astype(int) + n_after
    is_inside = (first >= MARGIN) & (end <= len(stretch.blank) - MARGIN)
    blanked = np.flatnonzero(stretch.blank)
    return is_inside & (np.searchsorted(blanked, first) == np.searchsorted(blanked, end))


def columns_in(train: Float64Array, stretch: Stretch) -> Float64Array:
    """The spikes that fall into the stretch, counted from its start."""
    first, end = np.searchsorted(train, [stretch.start, stretch.end])
    return train[first:end] - stretch.start


def find_means(groups: list[Group], stretches: Iterable[Stretch], space: Space) -> list[Mean]:
    """For those of `groups` that have a waveform."""
    slack = space.samples(MOST_OFFSET_MS) + space.n_before
    n_before = slack + space.n_before
    n_after = slack + space.template_length - space.n_before
    sums = np.zeros((len(groups), 2, space.probe.n_channels, n_before + n_after), np.float32)
    counts = np.zeros(len(groups), int)
    for stretch in stretches:
        for row, group in enumerate(groups):
            columns = columns_in(group.measured, stretch)
            if not len(columns):
                continue
            for column in columns[are_whole(columns, n_before, n_after, stretch)].astype(int).tolist():
                sums[row, counts[row] % 2] += stretch.signal[:, column - n_before : column + n_after]
                counts[row] += 1

    means = []
    for group, halves, n_spikes in zip(groups, sums, counts.tolist(), strict=True):
        mean = _centre(group, halves / n_spikes, n_before, space) if n_spikes >= FEWEST_SPIKES // 2 else None
        if mean:
            means.append(mean)
    return means


def _centre(group: Group, halves: Float32Array, spike_column: int, space: Space) -> Mean | None:
    """`halves` (2, n_channels, n_samples) sum to the mean, in which the sorter's time is at `spike_column`."""
    mean = halves.sum(axis=0)
    most_offset = space.samples(MOST_OFFSET_MS)
    first_searched = spike_column - most_offset
    size = np.abs(mean[:, first_searched : spike_column + most_offset + 1]) * space.noise.good[:, None]
    site, peak_index = np.unravel_index(size.argmax(), size.shape)
    start = first_searched + int(peak_index) - space.n_before
    extremum, _ = raw_extremum(mean[site, start : start + space.template_length], 0.0, 1.0, space)
    start += round(extremum) - space.n_before
    sites = space.probe.reach[site]
    centred = halves[:, sites, start : start + space.template_length] * space.noise.good[sites, None]

    even, odd = centred[:, :COMPARED_SITES, space.shape_window]
    if _cosine(even, odd) < LEAST_AGREEMENT:
        return None
    return Mean(group, start + space.n_before - spike_column, sites, centred.sum(axis=0))


def _cosine(first: Float32Array, second: Float32Array) -> float:
    norms = float(np.linalg.norm(first)) * float(np.linalg.norm(second))
    return float(np.vdot(first, second)) / norms if norms else 0.0


def without_duplicates(means: list[Mean], space: Space) -> tuple[list[Mean], dict[int, int]]:
    """A spike that two clusters report stays with the earlier in `means`, or it would be subtracted twice.

    Also returns the clusters that have too few spikes left, each with the cluster that has them.
    """
    most_lag = space.samples(DUPLICATE_MS)
    kept: list[Mean] = []
    duplicates = {}
    for mean in means:
        group = mean.group
        core = space.core(mean.sites).tolist()
        for other in kept:
            if other.sites[0] not in core:
                continue
            theirs = other.group.train + other.offset - mean.offset
            is_shared = trains.count_between(group.train, theirs, -most_lag, most_lag + 1) > 0
            their_wave = on_sites(other.wave, other.sites, mean.sites)
            if is_shared.mean() > DUPLICATE_SHARE and _cosine(mean.wave, their_wave) > DUPLICATE_COSINE:
                own_train = group.train[~is_shared]
                group = Group(group.cluster, own_train, np.intersect1d(group.measured, own_train))
            if len(group.measured) < FEWEST_SPIKES:
                duplicates[group.cluster] = other.group.cluster
                break
        else:
            kept.append(dataclasses.replace(mean, group=group))
    return kept, duplicates
