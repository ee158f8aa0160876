"""How much a unit's spikes vary in size and width, after a rest and in bursts."""

import numpy as np

from rtsort.core.arrays import Float64Array
from rtsort.core.model import Sizes

REMEMBERED_SPIKES = 400
PRIOR_SPIKES = np.array([[6.0], [2.0]])
"""What was known before counts as this many spikes, rested and in bursts."""
LEAST_SD = np.array([0.055, 0.02])
"""Of size and widening. Even a perfectly steady unit needs some room, since its template lags behind any drift."""
MOST_SD = np.array([0.25, 0.1])
"""Of size and widening after a rest. In bursts the limit is twice this."""
SD_MARGIN = 1.1
"""Measured deviations are widened by this factor."""
OUTLIER_SD = 3.0
"""Sizes and widenings are clipped this many deviations from what is expected."""
RESTED_FATIGUE = 0.15
"""A spike with less fatigue counts as rested."""


class SizeRegression:
    """A regression of size and widening on fatigue.

    Means and deviations are (2, 2): rows are rested and in bursts, and columns are size and widening.
    """

    def __init__(self, prior: Sizes | None = None) -> None:
        prior = prior or Sizes()
        self.sizes = prior
        """As of the last call of `fit`."""
        self._prior_means = np.array([[prior.usual, prior.widening], [prior.in_burst, prior.burst_widening]])
        self._prior_sds = np.array([[prior.usual_sd, prior.widening_sd], [prior.in_burst_sd, prior.burst_widening_sd]])
        self._means = self._prior_means
        self._sds = self._prior_sds
        self._forms: list[Float64Array] = []

    def add(self, forms: Float64Array) -> None:
        """(n_spikes, 3): fatigue, size and widening."""
        self._forms.append(forms.copy())

    def fit(self, noise_variance: float) -> None:
        """Bring `sizes` up to date. `noise_variance` is the part of each size's variance that is only measurement."""
        forms = np.concatenate(self._forms)[-REMEMBERED_SPIKES:]
        self._forms = [forms]
        self._means, self._sds = self._regress(forms[:, :1], forms[:, 1:], noise_variance)

        (usual, widening), (in_burst, burst_widening) = self._means.tolist()
        (usual_sd, widening_sd), (in_burst_sd, burst_widening_sd) = self._sds.tolist()
        self.sizes = Sizes(
            usual=usual,
            usual_sd=usual_sd,
            in_burst=in_burst,
            in_burst_sd=in_burst_sd,
            widening=widening,
            widening_sd=widening_sd,
            burst_widening=burst_widening,
            burst_widening_sd=burst_widening_sd,
        )

    def _regress(
        self, fatigue: Float64Array, values: Float64Array, noise_variance: float
    ) -> tuple[Float64Array, Float64Array]:
        """The next means and deviations, from `fatigue` (n_spikes, 1) and the sizes and widenings (n_spikes, 2)."""
        mean_mix = np.hstack([1 - fatigue, fatigue])
        variance_mix = np.hstack([1 - fatigue**2, fatigue**2])
        expected = mean_mix @ self._means
        variance = variance_mix @ self._sds**2 + [noise_variance, 0]
        limit = OUTLIER_SD * np.sqrt(variance)
        values = np.minimum(np.maximum(values, expected - limit), expected + limit)

        prior_weight = PRIOR_SPIKES / PRIOR_SPIKES[0]
        gram = mean_mix.T @ mean_mix + np.diagflat(prior_weight)
        means = np.linalg.solve(gram, mean_mix.T @ values + prior_weight * self._prior_means)

        deviations = values - mean_mix @ means
        squares = deviations**2
        # Smaller neurons can only spoil the lower half of the sizes, so the unit's own spread is read from the upper.
        is_rested = fatigue[:, 0] < RESTED_FATIGUE
        squares[is_rested, 0] *= np.where(deviations[is_rested, 0] > 0, 2, 0)
        # Each spike speaks for the two variances by the shares that they have in its own.
        shares = variance_mix[:, :, None] * self._sds**2 / variance[:, None]
        measured = np.einsum("nkv,nv->kv", shares, squares / variance) * (SD_MARGIN * self._sds) ** 2
        sds = np.sqrt((measured + PRIOR_SPIKES * self._prior_sds**2) / (shares.sum(axis=0) + PRIOR_SPIKES))
        rested_sds = np.minimum(np.maximum(sds[0], LEAST_SD), MOST_SD)
        burst_sds = np.minimum(np.maximum(sds[1], rested_sds), 2 * MOST_SD)
        return means, np.array([rested_sds, burst_sds])
