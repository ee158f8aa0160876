"""The probability that a fitted spike is none of the model's doing.

A fit compares explanations that all assume the model. If none is true, as in hum or at a lick, the best still leads by
far. So "something else" is one more explanation, and its odds are read from what a true spike would not come with.
The weights are a logistic regression on simulated disturbances and crowded tissue.
"""

import numpy as np

from rtsort.engine.filters.bank import Bank
from rtsort.engine.filters.stream import BLANKED_SHARE, LAST_MATCH, N_MATCHES, ORIGIN
from rtsort.engine.kernels.jit import keep_small, step
from rtsort.engine.kernels.lanes import WIDTH, add_product, any_positive, larger, load, total, zeros
from rtsort.engine.subtractive.candidates import SIZE, energy_of
from rtsort.engine.subtractive.pursuit import FULL_RECOVERIES, Fit

USUAL_ENERGY = 100.0
USUAL_LOG_ODDS = -6.1
"""Of a spike of this energy, in noise variances, that fits perfectly in a calm signal."""
LEFT_WEIGHT = 2.35
"""Per logarithm of the power that the fit leaves on the spike's sites, in noise variances."""
PARTNER_SHARE = 0.7
"""Several spikes can mimic almost anything. So for each that is fitted on top of this one, what they leave beyond the
noise before them counts this share more."""
ENERGY_WEIGHT = -2.5
"""Per logarithm of the spike's energy. Little else looks so much like a template by chance."""
MOST_ENERGY = 400.0
"""More than this, times the noise before the spike, counts for nothing, since a disturbance can be of any size."""
FIRING_WEIGHT = 4.0
FASTEST_FIRING = 5.0
"""Per recent match of the unit beyond this many. See `count_match`. A tone is matched once in every cycle."""
SHAPE_WEIGHT = 1.95
"""Per logarithm of 1 plus the cost of its size and width."""
BLANKED_WEIGHT = 3.5
"""Per share of the recent signal that was blanked."""
DISTANT_WEIGHT = 2.2
DISTANT_SIGMA = 4.0
"""Per share of the other sites that have an unexplained peak this high at the same time."""
CALM_SITES = 2
"""That share is taken as if this many more sites were calm, so that one of few does not decide."""


@step
def count_match(fit: Fit, unit: int, time: float) -> None:
    """Count a match of a unit. Each counts as 1 at first, and fades over a recovery time."""
    history = fit.work.history
    interval = max(0.0, time - history[unit, LAST_MATCH])
    fading = np.exp(-min(interval / fit.timing.recovery, FULL_RECOVERIES))
    history[unit, N_MATCHES] = 1 + history[unit, N_MATCHES] * fading
    history[unit, LAST_MATCH] = time


@step
def foreign_probability(fit: Fit, bank: Bank, members: int, i: int) -> float:
    """For candidate `i` of the set `members`, which was fitted last."""
    keep_small()
    work = fit.work
    stream = fit.stream
    n_seen = fit.timing.n_seen
    spike = work.candidates.spikes[i]
    column = work.counters[0].now + 1 - n_seen - stream.clock[ORIGIN]

    left = zeros()
    for s in range(spike.n_sites):
        site = work.candidates.sites[i, s]
        for t in range(0, n_seen, WIDTH):
            values = load(work.remainder, site, t)
            left = add_product(left, values, values * bank.inverse_white_variance[site])
    left_power = max(1.0, total(left) / (spike.n_sites * n_seen))

    n_partners = 0
    for j in range(work.counters[0].n_candidates):
        if j != i and (members & spike.entangled) >> j & 1:
            n_partners += 1

    n_disturbed = 0
    for site in range(len(stream.wave)):
        peak = zeros()
        for t in range(column, column + n_seen, WIDTH):
            peak = larger(peak, abs(load(stream.wave, site, t) - load(stream.wave_explained, site, t)))
        if any_positive(peak * bank.inverse_sigma[site] - DISTANT_SIGMA):
            n_disturbed += 1
            for s in range(spike.n_sites):
                n_disturbed -= work.candidates.sites[i, s] == site
    disturbed_share = n_disturbed / (len(stream.wave) - spike.n_sites + CALM_SITES)

    noise = np.sqrt(spike.noise * (1 + spike.shadow))  # A noise that has lasted shows in `left_power` as well.
    energy = spike.fitted[SIZE] ** 2 * energy_of(work.candidates, i) / noise
    log_odds = (
        USUAL_LOG_ODDS
        + LEFT_WEIGHT * np.log(left_power)
        + LEFT_WEIGHT * PARTNER_SHARE * n_partners * np.log(max(1.0, left_power / spike.noise))
        + ENERGY_WEIGHT * np.log(min(energy, MOST_ENERGY * spike.noise) / USUAL_ENERGY)
        + FIRING_WEIGHT * max(0.0, work.history[spike.unit, N_MATCHES] - FASTEST_FIRING)
        + SHAPE_WEIGHT * np.log(1 + spike.shape_cost)
        + BLANKED_WEIGHT * stream.recent[BLANKED_SHARE]
        + DISTANT_WEIGHT * disturbed_share
    )
    return 1 / (1 + np.exp(-log_odds))
