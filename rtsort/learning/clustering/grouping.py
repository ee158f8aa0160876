"""Proposes groups among spikes, for `one_or_two` to judge.

Whitened noise has unit variance in every direction, so no step needs a scale or a number of clusters.
Its energy in `n` dimensions has the mean `n` and the deviation `sqrt(2 n)`. Points are (n_spikes, n_dimensions).
"""

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, IntArray
from rtsort.learning.clustering import one_or_two
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.features import Features, extract_features, squared_norms
from rtsort.learning.spikes.snippets import Snippets
from rtsort.learning.spikes.space import Space

SMALLEST_CLUSTER = 6
"""In spikes."""
OUTLIER_NEIGHBOUR = 3
OUTLIER_RATIO = 1.5
"""A point is an outlier if its third nearest neighbour is this many times the median squared distance away."""
COPY_SHARE = 0.03
"""Points that are closer than this share of the usual squared distance have the same noise, so they are one spike seen
twice, as in a recording that is played in a loop. A copy would vouch for any cut that its original suggests."""

N_AXES = 3
"""Principal axes along which cuts are tried."""
TWO_CUTS_SPIKES = 100
"""With more spikes than this, the second best of those cuts is tried too."""
K_MEANS_ROUNDS = 4
REFIT_EVIDENCE_PER_SPIKE = -0.05
"""A cut with more evidence than this is judged once more, with the spikes on the sides that its fit gave them."""
CHOICE_EVIDENCE = 0.0012
"""Even noise has a best cut. Its evidence is up to this, times the spikes, their dimensions and both sides' shares."""

SHAPE_TOLERANCE = 0.02
"""Spikes of one neuron differ from their mean by up to this share of its energy, besides noise and size."""
MEMBER_SD = 3.5
MEMBER_SIZES = (0.6, 1.4)
"""A member of a dense group is its mean at one of these sizes, plus noise within these deviations of its energy."""
MEMBER_ROUNDS = 3
"""Times that a dense group's mean and members are estimated from each other."""


def _squared_distances(points: Float32Array) -> Float32Array:
    gram = points @ points.T
    energy = np.diag(gram)
    return energy[:, None] + energy - 2 * gram


def _are_copies(distances: Float32Array, usual_distance: float) -> BoolArray:
    """Which points repeat an earlier one. `distances` is (n_points, n_points), and both arguments are squared."""
    first_twin = (distances <= COPY_SHARE * usual_distance).argmax(axis=1)
    return first_twin < np.arange(len(distances))


def inliers(points: Float32Array) -> IntArray:
    """The indices of the points that have close neighbours, and are no copies. Overlapping spikes have none."""
    n_dimensions = points.shape[1]
    distances = _squared_distances(points - points.mean(axis=0))
    originals = np.flatnonzero(~_are_copies(distances, min(float(np.median(distances[0])), 2 * n_dimensions)))
    if len(originals) < len(points):
        distances = distances[np.ix_(originals, originals)]
    kth = min(OUTLIER_NEIGHBOUR, len(originals) - 1)
    to_neighbour = np.partition(distances, kth, axis=1)[:, kth]
    by_noise = 2 * n_dimensions + 4 * np.sqrt(2 * n_dimensions)  # With few dimensions the median is far less.
    return originals[to_neighbour <= max(OUTLIER_RATIO * np.median(to_neighbour), by_noise)]


def _best_cut(values: Float32Array) -> tuple[float, BoolArray]:
    """A rough score of the cut of a line that two Gaussians of one width fit best, and which values lie above it."""
    n_values = len(values)
    centred = values - values.mean()
    ordered = np.sort(centred).astype(np.float64)
    n_left = np.arange(SMALLEST_CLUSTER, n_values - SMALLEST_CLUSTER + 1)
    n_right = n_values - n_left
    total = ordered @ ordered
    between = np.cumsum(ordered)[n_left - 1] ** 2 * n_values / (n_left * n_right)
    within = np.maximum(total - between, 1e-9)
    scores = n_left * np.log(n_left) + n_right * np.log(n_right) - n_values / 2 * np.log(within / (total + 1e-9))
    highest_left = ordered[n_left[scores.argmax()] - 1]
    return float(scores.max()), centred > highest_left


def _has_two_sides(is_second: BoolArray) -> bool:
    return bool(SMALLEST_CLUSTER <= is_second.sum() <= len(is_second) - SMALLEST_CLUSTER)


def _two_means(points: Float32Array, is_second: BoolArray) -> BoolArray:
    for _ in range(K_MEANS_ROUNDS):
        if not _has_two_sides(is_second):
            break
        first_mean = ~is_second @ points / (~is_second).sum()
        second_mean = is_second @ points / is_second.sum()
        is_second = points @ (second_mean - first_mean) > (second_mean @ second_mean - first_mean @ first_mean) / 2
    return is_second


def _principal_axes(points: Float32Array) -> Float32Array:
    """(n_dimensions, N_AXES), the strongest last. Power iteration finds them far sooner than a full decomposition."""
    covariance = points.T @ points
    covariance /= covariance.trace() + 1e-9
    furthest = points[np.argsort(squared_norms(points))[-2 * N_AXES :]].T
    subspace, _ = np.linalg.qr(covariance @ (covariance @ (covariance @ furthest)))
    _, rotation = np.linalg.eigh(subspace.T @ covariance @ subspace)
    return subspace @ rotation[:, -N_AXES:]


def _proposed_cuts(spikes: Features) -> list[BoolArray]:
    """Ways to cut in two, from the directions in which the spikes vary most, once fatigue and time are allowed for."""
    covariates = spikes.covariates - spikes.covariates.mean(axis=0)
    centred = spikes.points - spikes.points.mean(axis=0)
    points = (centred - covariates @ one_or_two.regression_slopes(centred, covariates)).astype(np.float32)
    along_axes = points @ _principal_axes(points)

    scored_cuts = [_best_cut(values) for values in along_axes.T]
    scored_cuts.sort(key=lambda scored: -scored[0])
    n_cuts = 2 if len(points) > TWO_CUTS_SPIKES else 1
    cuts = [is_second for _, is_second in scored_cuts[:n_cuts]]
    cuts.append(_two_means(points, along_axes[:, -1] > 0))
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
    kept = inliers(spikes.points)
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


def _gather(points: Float32Array, energy: Float32Array, seed: BoolArray, is_free: BoolArray) -> tuple[BoolArray, float]:
    """The free points that are like those of `seed` but for noise and size, and the energy of their mean."""
    n_dimensions = points.shape[1]
    by_noise = n_dimensions + MEMBER_SD * np.sqrt(2 * n_dimensions)
    is_member = seed
    for _ in range(MEMBER_ROUNDS):
        mean = points[is_member].mean(axis=0)
        mean_energy = mean @ mean
        product = points @ mean
        size = np.clip(product / mean_energy, *MEMBER_SIZES)
        misfit = energy - 2 * size * product + size**2 * mean_energy
        is_member = is_free & (misfit < by_noise + SHAPE_TOLERANCE * mean_energy)
        if not is_member.any():
            break
    return is_member, mean_energy


def dense_groups(points: Float32Array, least_energy: float) -> tuple[list[IntArray], BoolArray]:
    """The indices of groups whose members differ by little more than noise and size, amid any amount of clutter.

    Groups whose mean has less than `least_energy` are noise. Also returns which points are in no group at all.
    """
    n_points, n_dimensions = points.shape
    energy = squared_norms(points)
    by_noise = 2 * (n_dimensions + np.sqrt(2 * n_dimensions))
    by_shape = 2 * SHAPE_TOLERANCE * np.minimum(energy[:, None], energy)
    distances = _squared_distances(points)
    adjacency = (distances < by_noise + by_shape).astype(np.float32)

    groups: list[IntArray] = []
    is_free = ~_are_copies(distances, 2 * n_dimensions)
    is_untried = np.ones(n_points, bool)
    while True:
        n_neighbours = np.where(is_untried & is_free, adjacency @ is_free.astype(np.float32), 0)
        densest = n_neighbours.argmax()
        if n_neighbours[densest] <= SMALLEST_CLUSTER // 2:
            return groups, is_free
        seed = (adjacency[densest] > 0) & is_free
        is_untried &= ~seed
        is_member, mean_energy = _gather(points, energy, seed, is_free)
        if is_member.sum() >= SMALLEST_CLUSTER:
            energy_above_noise = mean_energy - n_dimensions / is_member.sum()
            if energy_above_noise >= least_energy:
                groups.append(np.flatnonzero(is_member))
            is_free &= ~is_member
