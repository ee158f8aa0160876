"""The one test behind births, splits and merges: are these spikes those of one neuron, or of two?

Each spike is projected on the line between the two groups' means, as these would be without that spike, so no spike
vouches for itself. One neuron explains the projections by its fatigue, the tissue's sway, the time and a spread.
Two add a gap. A spread that is much wider than the noise counts against a neuron, so few spikes settle a clear case.
"""

import math
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, FloatArray
from rtsort.engine.kernels.jit import kernel
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.axes import strongest_axes
from rtsort.learning.spikes.features import N_AXES, N_STATES, Features, chance_variance

TWO_NEURONS = 10.0
"""Evidence above this splits a unit, or admits a new one. Spike times alone never have more in favour of one neuron,
nor twice as much in favour of two, since neurons can also drive each other."""
ONE_NEURON = 2.0
"""Evidence below this merges two units."""
LEAST_GAP = 2.2
"""Two templates of one neuron cut its noise in half, and the halves' means are 1.6 deviations apart, or somewhat more
where the noise is not quite white. Two units that the engine's own labels put no further apart than this are one."""
FEWEST_GAP_SPIKES = 10
"""Of each unit."""
CLEAN_GAP = 6.0
"""Groups whose spread is not noise are two neurons only if they are this many of their deviations apart."""
RIDGE = 0.1
"""Keeps the slope on a covariate that hardly varies near 0."""
GAP_SCALE = 3
"""The regressor for the gap is this large, so that RIDGE shrinks its slope less than the others."""

STUDENT_DOF = 12
"""Degrees of freedom of the Student distribution of one neuron's spikes. It has to be even."""
LEAST_VARIANCE = 0.8
"""Of `Features.points`. A Student distribution's own variance is a little more than this figure of it."""
USUAL_VARIANCE = 1.15
USUAL_SIZE_SD = 0.1
"""A neuron's variance is up to the first figure times `Features.roughness`, plus what its sizes add by the second."""
LOG_VARIANCE_SD = 0.3
"""It exceeds that by a factor whose logarithm has this deviation."""
MOST_EM_ROUNDS = 10
EM_TOLERANCE = 0.1
"""Expectation-maximisation stops once the log-likelihood changes by less than this."""


class _Mixture(NamedTuple):
    log_posterior: float
    p_second: Float64Array
    """Each value's probability of being the second distribution's."""
    distance: float
    """Between the two means."""
    variance: float
    """The geometric mean of the two, as measured."""


def regression_slopes(values: FloatArray, covariates: Float64Array) -> FloatArray:
    """(n_covariates, ...): the ridge regression of `values` (n_spikes, ...) on centred (n_spikes, n_covariates)."""
    gram = covariates.T @ covariates
    gram.flat[:: len(gram) + 1] += RIDGE
    return np.linalg.solve(gram, covariates.T @ values)


@kernel
def _project_held_out(points: Float32Array, is_second: BoolArray, means: Float32Array, out: Float64Array) -> None:
    """Write the result of `held_out_projection` to `out`. `means` (2, n_dimensions) is scratch space, and zero."""
    n_second = 0
    for i in range(len(points)):
        n_second += is_second[i]
    counts = (len(points) - n_second, n_second)
    for i in range(len(points)):
        group = int(is_second[i])
        weight = np.float32(1 / counts[group])
        for d in range(points.shape[1]):
            means[group, d] += weight * points[i, d]
    for i in range(len(points)):
        group = int(is_second[i])
        leverage = np.float32(1 / max(1, counts[group] - 1))
        along = squared_length = np.float32(0)
        for d in range(points.shape[1]):
            own_mean = means[group, d] - leverage * (points[i, d] - means[group, d])
            other_mean = means[1 - group, d]
            along += (points[i, d] - np.float32(0.5) * (own_mean + other_mean)) * (own_mean - other_mean)
            squared_length += (own_mean - other_mean) ** 2
        out[i] = (2 * group - 1) * along / math.sqrt(squared_length + 1e-9)


def held_out_projection(points: Float32Array, is_second: BoolArray) -> Float64Array:
    """Each point's place on the line from the first group's mean to the second's, neither of which includes it."""
    projection = np.empty(len(points))
    means = np.zeros((2, points.shape[1]), np.float32)
    _project_held_out(np.ascontiguousarray(points, np.float32), is_second, means, projection)
    return projection


@kernel
def _fit_students(values: Float64Array, p_second: Float64Array, weights: Float64Array) -> tuple[float, ...]:
    """Fits two Student distributions, `a` and `b`, by expectation-maximisation.

    Returns the log-likelihood, the distance of the means, and the arithmetic and geometric means of the variances.
    It updates
    `p_second`, each value's probability of being `b`'s. `weights` (3, n_values) is scratch space: values that lie far
    out in a distribution's tails count less, and the last row is each value's density.
    """
    likelihood = 0.0
    weights[:] = 1
    for _ in range(MOST_EM_ROUNDS):
        count_a = count_b = weight_a = weight_b = sum_a = sum_b = squares_a = squares_b = 1e-12
        for i in range(len(values)):
            count_a = count_a + 1 - p_second[i]
            count_b = count_b + p_second[i]
            in_a = (1 - p_second[i]) * weights[0, i]
            in_b = p_second[i] * weights[1, i]
            weight_a += in_a
            sum_a += in_a * values[i]
            squares_a += in_a * values[i] ** 2
            weight_b += in_b
            sum_b += in_b * values[i]
            squares_b += in_b * values[i] ** 2
        mean_a = sum_a / weight_a
        mean_b = sum_b / weight_b
        share_b = count_b / len(values)
        measured_a = (squares_a - mean_a * sum_a) / count_a
        measured_b = (squares_b - mean_b * sum_b) / count_b
        variance_a = max(measured_a, LEAST_VARIANCE)
        variance_b = max(measured_b, LEAST_VARIANCE)

        height_a = (1 - share_b) / math.sqrt(variance_a)
        height_b = share_b / math.sqrt(variance_b) * (share_b > 1e-6)
        for i in range(len(values)):
            near_a = 1 / (1 + (values[i] - mean_a) ** 2 * (1 / (variance_a * STUDENT_DOF)))
            near_b = 1 / (1 + (values[i] - mean_b) ** 2 * (1 / (variance_b * STUDENT_DOF)))
            p_a = height_a * near_a ** (STUDENT_DOF // 2) * math.sqrt(near_a) + 1e-100
            p_b = height_b * near_b ** (STUDENT_DOF // 2) * math.sqrt(near_b)
            weights[0, i] = near_a * ((STUDENT_DOF + 1) / STUDENT_DOF)
            weights[1, i] = near_b * ((STUDENT_DOF + 1) / STUDENT_DOF)
            weights[2, i] = p_a + p_b
            p_second[i] = p_b / (p_a + p_b)

        last_likelihood = likelihood
        likelihood = 0.0
        product = 1.0
        for i in range(len(values)):  # A logarithm for each value would take most of the time.
            product *= weights[2, i]
            if product < 1e-100 or i == len(values) - 1:
                likelihood += math.log(product)
                product = 1.0
        if abs(likelihood - last_likelihood) < EM_TOLERANCE:
            break
    mean_variance = variance_a + share_b * (variance_b - variance_a)
    return likelihood, abs(mean_b - mean_a), mean_variance, math.sqrt(max(measured_a * measured_b, 1e-18))


def _fit_mixture(values: Float64Array, is_second: BoolArray, usual_variance: float) -> _Mixture:
    """Two Student distributions. The fit starts from `is_second`, and if that is all False, there is only one."""
    p_second = is_second.astype(np.float64)
    likelihood, distance, mean_variance, measured = _fit_students(values, p_second, np.empty((3, len(values))))
    excess = max(0.0, math.log(mean_variance / usual_variance))
    log_prior = -0.5 * (excess / LOG_VARIANCE_SD) ** 2
    return _Mixture(likelihood + log_prior, p_second, distance, measured)


def shape_evidence(spikes: Features, is_second: BoolArray) -> tuple[float, Float64Array]:
    """The log odds of two neurons over one, and the probability that each spike is the second's."""
    evidence, two = _compare(spikes, is_second)
    if evidence > 0 and _is_continuum(two, spikes.noise_variance):
        # Two large neurons may each be drawn out, as by their bursts. The gap then shows only across that direction.
        sheared = spikes.points @ _across_spread(spikes.points, is_second)
        evidence, two = _compare(spikes._replace(points=sheared), is_second)
        if _is_continuum(two, spikes.noise_variance):
            evidence = min(evidence, 0.0)
    return evidence, two.p_second


def _across_spread(points: Float32Array, is_second: BoolArray) -> Float32Array:
    """The matrix that makes Fisher's discriminant the line between the groups' means, at its true scale."""
    first_mean = points[~is_second].mean(axis=0)
    second_mean = points[is_second].mean(axis=0)
    within = points - np.where(is_second[:, None], second_mean, first_mean)
    axes = strongest_axes(within, N_AXES)
    spread = np.sqrt(np.maximum(np.square(within @ axes).mean(axis=0) / chance_variance(points), 1))
    shrink = np.eye(len(axes)) - (axes * (1 - 1 / spread)) @ axes.T
    line = (second_mean - first_mean) @ shrink
    return np.asarray(shrink * (np.linalg.norm(line) / np.linalg.norm(line @ shrink)), np.float32)


def _compare(spikes: Features, is_second: BoolArray) -> tuple[float, _Mixture]:
    """Along the line between the groups: the log odds of two neurons over one, and the fit of two."""
    projection = held_out_projection(spikes.points, is_second)
    mean = spikes.points.sum(axis=0) / len(projection)
    line = is_second.astype(np.float32) @ spikes.points / np.count_nonzero(is_second) - mean
    line /= (line @ line + 1e-9) ** 0.5
    usual_variance = USUAL_VARIANCE * spikes.roughness + (USUAL_SIZE_SD * float(mean @ line)) ** 2

    design = np.column_stack([spikes.covariates, GAP_SCALE * is_second])
    design -= design.sum(axis=0) / len(design)
    states = design[:, :N_STATES]
    trends = design[:, N_STATES:-1]
    slopes_within = regression_slopes(projection, design)

    # Drift is measured within the groups for both hypotheses, since their snippets may cover different times.
    detrended = projection - trends @ slopes_within[N_STATES:-1]
    one = _fit_mixture(
        detrended - states @ regression_slopes(detrended, states), np.zeros_like(is_second), usual_variance
    )
    two = _fit_mixture(detrended - states @ slopes_within[:N_STATES], is_second, usual_variance)
    return two.log_posterior - one.log_posterior, two


def _is_continuum(two: _Mixture, noise_variance: float) -> bool:
    """Whether two groups run into each other for more than noise explains, as the spikes of a swaying neuron do."""
    return two.distance / math.sqrt(two.variance) < CLEAN_GAP * (1 - noise_variance / two.variance)


def are_halves_of_one(spikes: Features, is_second: BoolArray, is_fresh: BoolArray) -> bool:
    """Whether two units only share out one neuron's spikes, as after a split that chance brought about.

    The spikes that suggested the split go on vouching for it, so only those that are `is_fresh` count.
    """
    is_fresh_first = is_fresh & ~is_second
    is_fresh_second = is_fresh & is_second
    if min(np.count_nonzero(is_fresh_first), np.count_nonzero(is_fresh_second)) < FEWEST_GAP_SPIKES:
        return False
    projection = held_out_projection(spikes.points, is_second)
    return bool(projection[is_fresh_second].mean() - projection[is_fresh_first].mean() < LEAST_GAP)


def timing_evidence(train: Float64Array, other_train: Float64Array, rate_hz: float) -> float:
    """What the cross-correlogram adds to `shape_evidence`."""
    evidence = trains.correlogram_evidence(train, other_train, rate_hz)
    return min(max(evidence, -TWO_NEURONS), 2 * TWO_NEURONS)
