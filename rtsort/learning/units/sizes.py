"""How much a unit's spikes vary in size and width, after a rest and in bursts, and where the background begins."""

import math

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array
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

LARGEST_BACKGROUND = 10.0
"""In deviations of a filter's output. A larger neuron would have a template of its own."""
LATEST_SPIKES = 60
SHRUNK_RATIO = 0.3
SHRUNK_SHARE = 0.01
"""A unit has shrunk if, among its latest spikes, large ones are down to this ratio of their usual share, plus this."""
MOST_OWN_SD = 0.1
"""In placing the cut-off, a unit's own sizes are taken to spread by no more than this."""
_CUTS_SD = np.arange(1.0, 4.1, 0.25)
"""The cut-offs that are tried, in deviations under the usual size."""
_SHARES_UNDER = np.array([0.5 * math.erfc(cut / math.sqrt(2)) for cut in _CUTS_SD])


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
        self._spikes = np.empty((0, 3))
        """Columns are fatigue, size and widening."""

    def add(self, fatigue: Float64Array, size: Float32Array, widening: Float32Array) -> None:
        """Each is (n_spikes,)."""
        new = np.column_stack([fatigue, size, widening])
        self._spikes = np.concatenate([self._spikes, new])[-REMEMBERED_SPIKES:]

    def expected_size(self, fatigue: Float64Array) -> Float64Array:
        return self.sizes.usual + fatigue * (self.sizes.in_burst - self.sizes.usual)

    def fit(self, noise_variance: float) -> None:
        """Bring `sizes` up to date. `noise_variance` is the part of each size's variance that is only measurement."""
        fatigue = self._spikes[:, 0]
        size = self._spikes[:, 1]
        smallest = self._smallest(size[fatigue < RESTED_FATIGUE], noise_variance)
        own = self._spikes[size >= smallest * (1 - fatigue)]
        self._means, self._sds = self._regress(own[:, :1], own[:, 1:], noise_variance)

        (usual, widening), (in_burst, burst_widening) = self._means.tolist()
        (usual_sd, widening_sd), (in_burst_sd, burst_widening_sd) = self._sds.tolist()
        self.sizes = Sizes(
            usual=usual,
            usual_sd=usual_sd,
            in_burst=in_burst,
            in_burst_sd=in_burst_sd,
            smallest=smallest,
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

    def _smallest(self, rested_sizes: Float64Array, noise_variance: float) -> float:
        """The size under which more matches are the background's than the unit's, or 0 if there is none."""
        usual = max(self.sizes.usual, 1.0)
        is_large = rested_sizes > usual
        if len(is_large) and is_large[-LATEST_SPIKES:].mean() <= SHRUNK_RATIO * is_large.mean() + SHRUNK_SHARE:
            return 0.0  # Its large spikes have stopped, so it is the unit itself that has shrunk.
        own_sd = math.sqrt(min(self.sizes.usual_sd, MOST_OWN_SD) ** 2 + noise_variance)
        cuts = usual - _CUTS_SD * own_sd
        n_under = np.searchsorted(np.sort(rested_sizes), cuts)
        n_own_under = 2 * is_large.sum() * _SHARES_UNDER
        could_be_background = cuts < LARGEST_BACKGROUND * math.sqrt(noise_variance)
        # The next template is the mean of the spikes above the cut-off, and has the size 1 whatever they had so far.
        spares_template = cuts <= 1 - own_sd
        n_errors_saved = np.where(could_be_background & spares_template, n_under - 2 * n_own_under, 0)
        return float(cuts[n_errors_saved.argmax()]) if n_errors_saved.max() > 1 else 0.0
