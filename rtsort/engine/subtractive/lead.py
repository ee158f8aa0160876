"""How far a fitted spike is to be believed, given the other explanations that were tried and what the fit leaves."""

import numpy as np

from rtsort.engine.filters.timing import Timing
from rtsort.engine.kernels.jit import inlined, intp
from rtsort.engine.subtractive.candidates import SIZE, energy_of, power_under
from rtsort.engine.subtractive.pursuit import Workspace

USUAL_MISFIT = 2.0
"""Residual power under a spike, in noise variances, that chance explains."""
MISFIT_WEIGHT = 1.5
"""More counts as noise of this many times its power, since it looks more like a spike than white noise does."""
MOST_LEAD = 1e6
"""Stands for an infinite lead, where no other explanation was tried."""


@inlined
def gain_and_lead(work: Workspace, timing: Timing, members: int, score: float, i: int) -> tuple[float, float]:
    """The log-likelihood ratio of candidate `i` of the best set over no spike, and its lead in log posterior.

    The lead is over the best set that has no spike of that unit at about that time. What the set leaves under the
    spike counts as noise in both.
    """
    candidates = work.candidates
    counters = work.counters[0]
    spike = candidates.spikes[i]
    misfit = power_under(candidates, timing.n_seen, i, work.remainder, intp(0))
    noise = spike.noise + MISFIT_WEIGHT * max(0.0, misfit - USUAL_MISFIT * spike.noise)
    gain = 0.5 * spike.fitted[SIZE] ** 2 * energy_of(candidates, i)

    same_spike = spike.too_close | (1 << i)
    runner_up = -np.inf
    for k in range(counters.n_sets):
        if not work.sets[k] & same_spike:
            runner_up = max(runner_up, work.scores[k])
    return gain / noise, min((score - runner_up) / noise, MOST_LEAD)
