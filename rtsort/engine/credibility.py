"""Checks a fitted spike against what the fit's Gaussian noise leaves out: misfit, neighbours' errors, disturbances."""

import numpy as np

from rtsort.engine.bank import Bank, Subtractive
from rtsort.engine.jit import inlined, intp, step
from rtsort.engine.pursuit import PENALTY, PLACE, SIZE, UNIT, Workspace, under_spike
from rtsort.engine.stream import Stream, unrest
from rtsort.engine.timing import Timing

TEMPLATE_ERROR = 0.004
"""Error of a subtracted template, as a share of its power. A spike on top of it must stand out from that too."""
USUAL_MISFIT = 2.0
"""Residual power under a spike, in noise variances, that chance explains. More counts as extra noise."""
UNREST_DOUBT = 5.0
"""Likewise for a disturbance just before the spike, which is seldom as harmless as noise of that power."""
WORST_MISFIT = 0.3
"""A template that leaves more than this share of its own power behind belongs to another neuron."""
ODD_SIZE, ODD_UNREST, WORST_ODD_MISFIT = 0.38, 4.0, 0.03
"""A match this far from the unit's usual size, or right after a disturbance this large, has to fit much better."""
SHRUNKEN_SIZE, SHRUNKEN_COMPANY, SHRUNKEN_IN_UNREST = 0.6, 0.3, 0.75
"""A match this small has to stand alone. Otherwise it is more likely what a neighbour or an artefact left."""


@inlined
def _measure(stream: Stream, tables: Subtractive, timing: Timing, work: Workspace, column: int, k: int,
             n_spikes: int) -> tuple[float, float, float]:  # fmt: skip
    """For spike `k` of the fit: its filter's output on what the fit leaves, its power, and that of others under it."""
    spike, fit = work.best[k], tables.fit
    u, place, size = int(spike[UNIT]), int(spike[PLACE] + 0.5), spike[SIZE]
    n, energy = min(timing.fit_taps, timing.n_seen - place), np.float64(tables.energy[u, place])
    match, own, others = 0.0, 0.0, under_spike(work, tables, timing, stream.white_explained, column, spike)
    for row in range(fit.start[u], fit.start[u + 1]):
        taps, left = fit.taps[row], work.window[fit.site[row], place:]
        before = stream.residual[fit.site[row], column + place :]
        for t in range(n):
            power = taps[t] * taps[t]
            own += power * power * size * size / energy
            match += taps[t] * left[t]
            if n_spikes > 1:
                others += power * (before[t] - left[t] - size * taps[t]) ** 2 / energy
    return match, own, others


@step
def credible_size(stream: Stream, bank: Bank, tables: Subtractive, timing: Timing, work: Workspace, column: int,
                  k: int, n_spikes: int) -> float:  # fmt: skip
    """The measured size of spike `k` of the fit, or 0 if it is not to be believed."""
    spike = work.best[k]
    u, place, size = int(spike[UNIT]), int(spike[PLACE] + 0.5), spike[SIZE]
    energy, site = np.float64(tables.energy[u, place]), intp(tables.fit.site[tables.fit.start[u]])
    match, own, others = _measure(stream, tables, timing, work, column, k, n_spikes)
    misfit = max(0.0, under_spike(work, tables, timing, work.window, intp(0), spike) - USUAL_MISFIT)
    noisier = unrest(stream, bank, timing, site, column + timing.fit_before + place)
    measured, gain = size + match / energy, size * (match + size * energy / 2)

    extra_noise = misfit + TEMPLATE_ERROR * others + UNREST_DOUBT * (noisier - 1) ** 2
    stands_out = gain > spike[PENALTY] + extra_noise * tables.cost[u]
    is_odd = abs(size - 1) >= ODD_SIZE or noisier >= ODD_UNREST
    fits = misfit < (WORST_ODD_MISFIT if is_odd else WORST_MISFIT) * own
    smallest = SHRUNKEN_IN_UNREST if noisier > 1 else SHRUNKEN_SIZE if others > SHRUNKEN_COMPANY * own else 0.0
    return measured if stands_out and fits and measured >= smallest else 0.0
