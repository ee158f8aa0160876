"""Proposes ways to cut a group of spikes in two, for `one_or_two` to judge. Points are (n_spikes, n_dimensions)."""

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, IntArray
from rtsort.learning.clustering import density, one_or_two
from rtsort.learning.clustering.density import SMALLEST_CLUSTER
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.axes import strongest_axes
from rtsort.learning.spikes.features import N_AXES, Features, extract_features, squared_norms
from rtsort.learning.spikes.snippets import Snippets
from rtsort.learning.spikes.space import Space

REFIT_EVIDENCE_PER_SPIKE = -0.02
"""A cut with more evidence than this is judged once more, with the spikes on the sides that its fit gave them."""
CHOICE_EVIDENCE = 0.0012
"""Even noise has a best cut. Its evidence is up to this, times the spikes, their dimensions and both sides' shares."""


def _best_gap(along_axes: Float32Array) -> BoolArray:
    """The cut across one of the axes that two Gaussians of one width fit best. The values (n_axes, n) are centred."""
    n_values = along_axes.shape[1]
    ordered = np.sort(along_axes).astype(np.float64)
    n_left = np.arange(SMALLEST_CLUSTER, n_values - SMALLEST_CLUSTER + 1)
    n_right = n_values - n_left
    total = squared_norms(ordered)[:, None] + 1e-9
    between = np.cumsum(ordered, axis=1)[:, n_left - 1] ** 2 * (n_values / (n_left * n_right))
    within_share = np.maximum(1 - between / total, 1e-9)
    scores = n_left * np.log(n_left) + n_right * np.log(n_right) - n_values / 2 * np.log(within_share)
    axis, cut = divmod(int(scores.argmax()), len(n_left))
    return along_axes[axis] > ordered[axis, n_left[cut] - 1]


def _has_two_sides(is_second: BoolArray) -> bool:
    return SMALLEST_CLUSTER <= int(np.count_nonzero(is_second)) <= len(is_second) - SMALLEST_CLUSTER


def _proposed_cuts(spikes: Features) -> list[BoolArray]:
    """From the ways in which the spikes vary, once fatigue, sway and time are allowed for."""
    n_spikes = len(spikes.time)
    covariates = spikes.covariates - spikes.covariates.sum(axis=0) / n_spikes
    centred = spikes.points - spikes.points.sum(axis=0) / n_spikes
    points = (centred - covariates @ one_or_two.regression_slopes(centred, covariates)).astype(np.float32)
    along_axes = strongest_axes(points, N_AXES).T @ points.T
    cuts = [_best_gap(along_axes), along_axes[0] > 0]
    return [is_second for is_second in cuts if _has_two_sides(is_second)]


def _judge_cut(spikes: Features, proposed: BoolArray, rate_hz: float) -> tuple[float, BoolArray]:
    """The evidence for two neurons, and which spikes are then the second's."""
    from_shapes, p_second = one_or_two.shape_evidence(spikes, proposed)
    is_second = p_second > 0.5
    is_promising = from_shapes > REFIT_EVIDENCE_PER_SPIKE * len(proposed)
    if is_promising and _has_two_sides(is_second) and (is_second != proposed).any():
        from_shapes, p_second = one_or_two.shape_evidence(spikes, is_second)
        is_second = p_second > 0.5

    is_possible = from_shapes > -one_or_two.TWO_NEURONS and _has_two_sides(is_second)
    if not (is_possible and trains.are_interleaved(spikes.time, is_second)):
        return -np.inf, is_second
    from_timing = one_or_two.timing_evidence(np.sort(spikes.time[is_second]), np.sort(spikes.time[~is_second]), rate_hz)
    by_choice = CHOICE_EVIDENCE * spikes.points.size * float(is_second.var())
    return from_shapes + from_timing - by_choice, is_second


def bisect(spikes: Features, rate_hz: float) -> tuple[IntArray, IntArray] | None:
    """The indices of two groups, if the spikes come from more than one neuron."""
    kept = density.inliers(spikes.points, spikes.noise_variance)
    if len(kept) < 2 * SMALLEST_CLUSTER:
        return None
    spikes = spikes.at(kept)
    halves = None
    best_evidence = one_or_two.TWO_NEURONS
    for proposed in _proposed_cuts(spikes):
        for_two, is_second = _judge_cut(spikes, proposed, rate_hz)
        if for_two > best_evidence:
            best_evidence = for_two
            halves = (kept[~is_second], kept[is_second])
    return halves


def split(snippets: Snippets, train: Float64Array, space: Space) -> list[IntArray]:
    """The indices of each neuron's snippets. `train` has the times of these spikes, and of any that were not stored."""
    halves = None
    if len(snippets) >= 2 * SMALLEST_CLUSTER:
        halves = bisect(extract_features(snippets, train, space), space.rate_hz)
    if halves is None:
        return [np.arange(len(snippets))]
    groups = []
    for half, other_half in (halves, halves[::-1]):
        is_others = trains.coincide(train, np.sort(snippets.time[other_half]), space.rate_hz)
        for part in split(snippets[half], train[~is_others], space):
            groups.append(half[part])
    return groups
