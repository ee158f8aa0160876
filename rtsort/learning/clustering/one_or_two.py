"""The one test behind births, splits and merges: are these spikes those of one neuron, or of two?

Each spike is projected on the line between the two groups' means, as these would be without that spike, so no spike
vouches for itself. One neuron explains the projections by its fatigue, the tissue's sway, the time and a spread.
Two add a gap.
"""

import math

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, FloatArray
from rtsort.engine.kernels.jit import kernel
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.features import N_STATES, Features, squared_norms

TWO_NEURONS = 10.0
"""Evidence above this splits a unit, or admits a new one."""
ONE_NEURON = 2.0
"""Evidence below this merges two units."""
MOST_CORRELOGRAM_EVIDENCE = 10.0
"""Spike times weigh in when shapes leave doubt. They cannot overrule them, since neurons can also drive each other.

This is the limit in favour of one neuron. In favour of two it is twice as much.
"""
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
MOST_SD_RATIO = 2.0
"""The most that two neurons' spreads differ."""
MOST_EM_ROUNDS = 10
EM_TOLERANCE = 0.1
"""Expectation-maximisation stops once the log-likelihood changes by less than this."""


def regression_slopes(values: FloatArray, covariates: Float64Array) -> FloatArray:
    """(n_covariates, ...): the ridge regression of `values` (n_spikes, ...) on centred (n_spikes, n_covariates)."""
    gram = covariates.T @ covariates + RIDGE * np.eye(covariates.shape[1])
    return np.linalg.solve(gram, covariates.T @ values)


def held_out_projection(points: Float32Array, is_second: BoolArray) -> Float64Array:
    """Each point's place on the line from the first group's mean to the second's, neither of which includes it."""
    n_second = int(is_second.sum())
    n_first = len(points) - n_second
    first_mean = ~is_second @ points / n_first
    second_mean = is_second @ points / n_second
    deviation = points - np.where(is_second[:, None], second_mean, first_mean)
    leverage = np.where(is_second, 1 / max(1, n_second - 1), -1 / max(1, n_first - 1))[:, None]
    line = second_mean - first_mean - leverage * deviation
    middle = (first_mean + second_mean - np.abs(leverage) * deviation) / 2
    return np.einsum("nd,nd->n", points - middle, line) / np.sqrt(squared_norms(line) + 1e-9)


@kernel
def _fit_students(values: Float64Array, p_second: Float64Array, weights: Float64Array) -> float:
    """Fits two Student distributions, `a` and `b`, by expectation-maximisation. Returns the log-likelihood.

    It updates `p_second`, each value's probability of being `b`'s, and writes to `weights` (2, n_values), in which
    values that lie far out in a distribution's tails count less.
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
        variance_a = max((squares_a - mean_a * sum_a) / count_a, LEAST_VARIANCE)
        variance_b = max((squares_b - mean_b * sum_b) / count_b, LEAST_VARIANCE)
        has_b = share_b > 1e-6
        if has_b:
            variance_a = min(variance_a, MOST_SD_RATIO**2 * variance_b)
            variance_b = min(variance_b, MOST_SD_RATIO**2 * variance_a)

        last_likelihood = likelihood
        likelihood = 0.0
        for i in range(len(values)):
            weights[0, i] = 1 / (1 + (values[i] - mean_a) ** 2 / (variance_a * STUDENT_DOF))
            weights[1, i] = 1 / (1 + (values[i] - mean_b) ** 2 / (variance_b * STUDENT_DOF))
            p_a = (1 - share_b) * weights[0, i] ** (STUDENT_DOF // 2) * math.sqrt(weights[0, i] / variance_a) + 1e-300
            p_b = share_b * weights[1, i] ** (STUDENT_DOF // 2) * math.sqrt(weights[1, i] / variance_b) * has_b
            weights[0, i] *= (STUDENT_DOF + 1) / STUDENT_DOF
            weights[1, i] *= (STUDENT_DOF + 1) / STUDENT_DOF
            p_second[i] = p_b / (p_a + p_b)
            likelihood += math.log(p_a + p_b)
        if abs(likelihood - last_likelihood) < EM_TOLERANCE:
            break
    return likelihood


def _fit_mixture(values: Float64Array, is_second: BoolArray) -> tuple[float, Float64Array]:
    """The log-likelihood of two Student distributions, and each value's probability of being the second's.

    The fit starts from `is_second`. If that is all False, one distribution is fitted.
    """
    p_second = is_second.astype(np.float64)
    likelihood = _fit_students(values, p_second, np.empty((2, len(values))))
    return likelihood, p_second


def shape_evidence(spikes: Features, is_second: BoolArray) -> tuple[float, Float64Array]:
    """The log-likelihood ratio of two neurons over one, and the probability that each spike is the second's."""
    projection = held_out_projection(spikes.points, is_second)
    covariates = spikes.covariates - spikes.covariates.mean(axis=0)
    states = covariates[:, :N_STATES]
    trends = covariates[:, N_STATES:]
    gap = GAP_SCALE * (is_second - is_second.mean())
    slopes_within = regression_slopes(projection, np.column_stack([covariates, gap]))

    # Drift is measured within the groups for both hypotheses, since their snippets may cover different times.
    detrended = projection - trends @ slopes_within[N_STATES:-1]
    rested_if_one = detrended - states @ regression_slopes(detrended, states)
    rested_if_two = detrended - states @ slopes_within[:N_STATES]
    likelihood_of_one, _ = _fit_mixture(rested_if_one, np.zeros_like(is_second))
    likelihood_of_two, p_second = _fit_mixture(rested_if_two, is_second)
    if likelihood_of_two > likelihood_of_one and _is_continuum(rested_if_two, p_second > 0.5, spikes.noise_variance):
        return 0.0, p_second
    return likelihood_of_two - likelihood_of_one, p_second


def _is_continuum(projection: Float64Array, is_second: BoolArray, noise_variance: float) -> bool:
    """Whether two groups run into each other for more than noise explains, as the spikes of a swaying neuron do."""
    first = projection[~is_second]
    second = projection[is_second]
    if min(len(first), len(second)) < 2:
        return True
    variance = max(float(first.std() * second.std()), 1e-9)
    separation = abs(first.mean() - second.mean()) / variance**0.5
    return bool(separation < CLEAN_GAP * (1 - noise_variance / variance))


def are_halves_of_one(spikes: Features, is_second: BoolArray, is_fresh: BoolArray) -> bool:
    """Whether two units only share out one neuron's spikes, as after a split that chance brought about.

    The spikes that suggested the split go on vouching for it, so only those that are `is_fresh` count.
    """
    projection = held_out_projection(spikes.points, is_second)
    first = projection[is_fresh & ~is_second]
    second = projection[is_fresh & is_second]
    if min(len(first), len(second)) < FEWEST_GAP_SPIKES:
        return False
    return bool(second.mean() - first.mean() < LEAST_GAP)


def timing_evidence(train: Float64Array, other_train: Float64Array, rate_hz: float) -> float:
    """What the cross-correlogram adds to `shape_evidence`."""
    evidence = trains.correlogram_evidence(train, other_train, rate_hz)
    return min(max(evidence, -MOST_CORRELOGRAM_EVIDENCE), 2 * MOST_CORRELOGRAM_EVIDENCE)
