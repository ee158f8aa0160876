"""Tells the spikes that have others like them from those that stand alone, as overlaps do.

Whitened noise has unit variance in every direction, so no step needs a scale or a number of clusters.
Its energy in `n` dimensions has the mean `n` and the deviation `sqrt(2 n)`. Points are (n_spikes, n_dimensions).
"""

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, IntArray
from rtsort.engine.kernels.jit import kernel
from rtsort.learning.spikes.features import squared_norms

SMALLEST_CLUSTER = 6
"""In spikes."""
OUTLIER_RATIO = 2.0
"""A point is an outlier if its third nearest neighbour is this many times the median squared distance away."""
COPY_SHARE = 0.03
"""Points that are closer than this share of the noise's squared distance have the same noise, so they are one spike
seen twice, as in a recording that is played in a loop. A copy would vouch for any cut that its original suggests."""

SHAPE_TOLERANCE = 0.02
"""Spikes of one neuron differ from their mean by up to this share of its energy, besides noise and size."""
MEMBER_SD = 3.5
MEMBER_SIZES = (0.6, 1.4)
"""A member of a dense group is its mean at one of these sizes, plus noise within these deviations of its energy."""
MEMBER_ROUNDS = 3
"""Times that a dense group's mean and members are estimated from each other."""


@kernel
def _look_around(
    products: Float32Array, energy: Float32Array, copy_limit: float, is_copy: BoolArray, to_third: Float32Array
) -> None:
    """Write which points repeat an earlier one, and each one's squared distance to the third nearest that does not."""
    for i in range(len(energy)):
        n_twins = 0
        for j in range(i):
            n_twins += energy[i] + energy[j] - np.float32(2) * products[i, j] <= copy_limit
        is_copy[i] = n_twins > 0
    for i in range(len(to_third)):
        first = second = third = np.float32(1e30)
        for j in range(len(energy)):
            distance = energy[i] + energy[j] - np.float32(2) * products[i, j]
            if distance < third and j != i and not is_copy[j]:
                first, second, third = min(first, distance), max(first, min(second, distance)), max(second, distance)
        to_third[i] = third


def inliers(points: Float32Array, noise_variance: float) -> IntArray:
    """The indices of the points that have close neighbours, and are no copies."""
    n_points, n_dimensions = points.shape
    centred = points - points.sum(axis=0) / n_points
    energy = squared_norms(centred)
    copy_limit = COPY_SHARE * 2 * n_dimensions * noise_variance
    is_copy = np.empty(n_points, bool)
    to_third = np.empty(n_points, np.float32)
    _look_around(centred @ centred.T.copy(), energy, copy_limit, is_copy, to_third)
    originals = np.flatnonzero(~is_copy)
    to_third = to_third[originals]
    by_noise = 2 * n_dimensions + 4 * (2 * n_dimensions) ** 0.5  # With few dimensions the median is far less.
    return originals[to_third <= max(OUTLIER_RATIO * np.sort(to_third)[len(originals) // 2], by_noise)]


def _gather(points: Float32Array, energy: Float32Array, seed: BoolArray, is_free: BoolArray) -> tuple[BoolArray, float]:
    """The free points that are like those of `seed` but for noise and size, and the energy of their mean."""
    n_dimensions = points.shape[1]
    by_noise = n_dimensions + MEMBER_SD * (2 * n_dimensions) ** 0.5
    is_member = seed
    for _ in range(MEMBER_ROUNDS):
        mean = is_member.astype(np.float32) @ points / np.count_nonzero(is_member)
        mean_energy = float(mean @ mean)
        product = points @ mean
        size = np.minimum(np.maximum(product / mean_energy, MEMBER_SIZES[0]), MEMBER_SIZES[1])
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
    by_noise = 2 * (n_dimensions + (2 * n_dimensions) ** 0.5)
    by_shape = 2 * SHAPE_TOLERANCE * np.minimum(energy[:, None], energy)
    products = points @ points.T.copy()
    adjacency = (energy[:, None] + energy - 2 * products < by_noise + by_shape).astype(np.float32)
    is_copy = np.empty(n_points, bool)
    _look_around(products, energy, COPY_SHARE * 2 * n_dimensions, is_copy, np.empty(0, np.float32))

    groups: list[IntArray] = []
    is_free = ~is_copy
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
