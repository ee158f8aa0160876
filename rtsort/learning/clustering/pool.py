"""Collects the spikes that no unit explains, site by site, and clusters them as evidence builds up."""

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array
from rtsort.core.model import round_up
from rtsort.core.probe import CORE_UM
from rtsort.detection.peaks import Peaks
from rtsort.engine.kernels.lanes import WIDTH
from rtsort.learning.clustering import density, splitting
from rtsort.learning.spikes import features
from rtsort.learning.spikes.snippets import USUAL_MISFIT, Snippets, cut_rows, transform
from rtsort.learning.spikes.space import Space

POOLED_SPIKES = 200
"""The most that are kept per site."""
OLDEST_S = 120.0
"""Older spikes are forgotten. A unit at 0.5 Hz leaves several times the spikes needed in that time."""
LARGE_SPIKES = 40
LARGE_SIGMA = 7.0
OLDEST_LARGE_S = 900.0
"""Besides, this many older spikes of this height are kept for this long, so that a rare unit is not crowded out."""
NOISE_DISTANCE = 5.5
"""Noise that happens to cross the threshold averages to a waveform nearly this far from zero."""
NEW_SHARE = 0.3
FEWEST_NEW = 4
"""A pool is clustered again once this share of its spikes, and this many, are new."""
OVERLAP_SIGMA = 3.5
OVERLAP_SHARE = 0.4
"""What departs further from a cluster's median than this noise plus this share of the median is another spike."""
MEDIAN_SPIKES = 11
"""That median is taken over an even sample of at least this many spikes, if there are as many."""


class Pools:
    """The unexplained spikes of each channel."""

    def __init__(self) -> None:
        self._pooled: dict[int, Snippets] = {}
        """In time order."""
        self._n_new: dict[int, int] = {}

    def add(self, peaks: Peaks, is_usable: BoolArray, residual: Float32Array, start: int, space: Space) -> None:
        """Keep the usable ones of the `peaks` of `residual` (n_channels, n_samples), whose first sample is `start`."""
        is_trough = residual[peaks.channel, np.rint(peaks.time).astype(int)] < 0
        # In a regular burst the next spike would become part of the template, so each is cut off before it.
        end = np.maximum(_interval_to_next(peaks, is_trough, space), space.shape_window.stop)
        samples = np.arange(round_up(space.template_length, WIDTH))
        for channel in np.unique(peaks.channel[is_usable]).tolist():
            chosen = np.flatnonzero((peaks.channel == channel) & is_usable)[-POOLED_SPIKES:]
            columns = peaks.time[chosen]
            sites = space.probe.reach[channel]
            rows = cut_rows(
                residual, sites[None].repeat(len(chosen), 0), columns - space.n_before, space.template_length
            )
            rows.reshape(len(chosen), len(sites), -1)[:] *= samples < end[chosen, None, None]
            waves = space.compress_rows(rows).reshape(len(chosen), len(sites), -1)

            new = Snippets(sites, waves, start + columns, np.full(len(columns), USUAL_MISFIT))
            pooled = self._pooled[channel] + new if channel in self._pooled else new
            self._pooled[channel] = _remembered(pooled, start, space)
            self._n_new[channel] = self._n_new.get(channel, 0) + len(new)

    def take_clusters(self, space: Space, thorough: bool) -> list[Snippets]:
        """Take out the groups that look like one neuron each. `thorough` looks in every pool that has a new spike."""
        clusters = []
        for channel in sorted(self._pooled):
            pooled = self._pooled[channel]
            n_needed = 1 if thorough else max(FEWEST_NEW, NEW_SHARE * len(pooled))
            if self._n_new[channel] < n_needed or len(pooled) < density.SMALLEST_CLUSTER:
                continue
            found, self._pooled[channel] = _cluster(pooled, space)
            clusters += found
            self._n_new[channel] = 0
        return clusters


def _remembered(pooled: Snippets, now: int, space: Space) -> Snippets:
    age_s = (now - pooled.time) / space.rate_hz
    is_recent = (age_s < OLDEST_S) & (np.arange(len(pooled)) >= len(pooled) - POOLED_SPIKES)
    if is_recent.all():
        return pooled
    older = np.flatnonzero(~is_recent & (age_s < OLDEST_LARGE_S))
    peak = pooled.waves[older, 0] @ space.basis[:, space.n_before] * space.inverse_sigma[pooled.sites[0]]
    large = older[np.abs(peak) > LARGE_SIGMA]
    return pooled[np.append(large[max(0, len(large) - LARGE_SPIKES) :], np.flatnonzero(is_recent))]


def _interval_to_next(peaks: Peaks, is_trough: BoolArray, space: Space) -> Float64Array:
    """Samples from each peak to the next one nearby, if within a template. One of the other sign is its own rebound."""
    interval = np.full(len(peaks.time), np.inf)
    for step in range(1, len(interval)):
        lag = peaks.time[step:] - peaks.time[:-step]
        earlier = np.flatnonzero(lag < space.template_length)
        if not len(earlier):
            break
        is_near = space.probe.distances_um[peaks.channel[earlier], peaks.channel[earlier + step]] <= CORE_UM
        earlier = earlier[is_near & (is_trough[earlier] == is_trough[earlier + step])]
        interval[earlier] = np.minimum(interval[earlier], lag[earlier])
    return interval


def _cluster(pooled: Snippets, space: Space) -> tuple[list[Snippets], Snippets]:
    """Each neuron's snippets, and those that are in no group."""
    if len(pooled) < density.SMALLEST_CLUSTER:
        return [], pooled
    white = space.white_shapes(pooled.waves, pooled.sites)
    points = features.project(white, features.temporal_components(white))
    groups, is_left = density.dense_groups(points, NOISE_DISTANCE**2)
    clusters = []
    for group in groups:
        for part in splitting.split(pooled[group], np.sort(pooled.time[group]), space):
            clusters.append(_without_overlaps(pooled[group[part]], space))
    return clusters, pooled[is_left]


def _without_overlaps(snippets: Snippets, space: Space) -> Snippets:
    waves = transform(snippets.waves, space.basis)
    sample = waves[:: max(1, len(snippets) // MEDIAN_SPIKES)]
    median = np.sort(sample, axis=0)[len(sample) // 2]
    limit = OVERLAP_SIGMA * space.noise.sigma[snippets.sites, None] + OVERLAP_SHARE * np.abs(median)
    waves = np.where(np.abs(waves - median) > limit, median, waves)
    return Snippets(snippets.sites, space.compress(waves), snippets.time, snippets.misfit)
