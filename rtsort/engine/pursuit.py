"""Finds the few spikes that best explain the signal around a sample at which a filter fired.

It accepts the most likely spike, subtracts it and looks again. Each time a spike is added, the others are taken
out in turn and chosen afresh; where spikes overlap, other first choices are tried too. The newest spikes are cut
off by the present, and are fitted on the part that has arrived.

A spike's place is its position in the search window: position 0 is `search_back` before the sample that fired.
"""

from typing import NamedTuple

import numpy as np

from rtsort.arrays import Array
from rtsort.engine.bank import TEMPLATE_PAD, Subtractive, Templates
from rtsort.engine.fir import LONG_RUN, apply_filter, interpolate
from rtsort.engine.jit import inlined, intp, single, step
from rtsort.engine.lanes import WIDTH, any_positive, larger, load, load_some, store, total, zeros
from rtsort.engine.timing import Timing

MOST_SPIKES = 5
FIRST_CHOICES = 4
SMALLEST_SIZE, LARGEST_SIZE = 0.4, 2.3
OVERSIZE_COST = 12.0
"""A spike far larger than its template pays this much instead of the Gaussian prior on size."""
TRIAL_SCORE = -3.0
"""A further spike this close to paying its way is tried, since the earlier ones may have absorbed part of it."""
POOR_FIT = 1.6
"""Residual power under a spike, in noise variances, beyond which another explanation is sought."""
ENTANGLED = 0.05
"""Two spikes are entangled if refitting one changes it by this much, in size or in samples."""

UNIT, PLACE, SIZE, PENALTY = range(4)
"""Columns of a spike's row. PENALTY is minus the log prior of the spike and its size."""
_N_ACTIVE, _EPOCH, _COLUMN, _SAMPLE = range(4)


class Workspace(NamedTuple):
    window: Array
    """(n_channels, width): the residual less the spikes being tried, zero beyond the present."""
    loaded: Array
    """Per channel, the epoch in which it was last copied to `window`."""
    active: Array
    """The units that are being considered."""
    joined: Array
    """Per unit, the epoch in which it last became active."""
    candidates: Array
    """Per active unit, its best spike."""
    scores: Array
    starts: Array
    trial: Array
    best: Array
    measured: Array
    """Per row of `best`, its size without the prior."""
    margin: Array
    """One value: by how much the log posterior of a lone, well fitting spike beats every alternative. Else 0."""
    line: Array
    counters: Array
    last_spike: Array
    """Per unit, the sample of its latest accepted spike."""


def new_workspace(n_channels: int, timing: Timing, last_spike: Array) -> Workspace:
    n_units, width = len(last_spike), timing.n_positions + timing.fit_taps + timing.search_back + LONG_RUN
    return Workspace(
        np.zeros((n_channels, width), np.float32), np.zeros(n_channels, np.int64), np.zeros(n_units, np.int64),
        np.zeros(n_units, np.int64), np.zeros((n_units, 4)), np.zeros(n_units), np.zeros((FIRST_CHOICES, 4)),
        np.zeros((MOST_SPIKES, 4)), np.zeros((MOST_SPIKES, 4)), np.zeros(MOST_SPIKES), np.zeros(1),
        np.zeros((2, width), np.float32),
        np.zeros(4, np.int64), last_spike,
    )  # fmt: skip


@inlined
def _load(work: Workspace, residual: Array, sites: Array, first: int, end: int, n_seen: int) -> None:
    epoch, column = work.counters[_EPOCH], work.counters[_COLUMN]
    for k in range(first, end):
        c = sites[k]
        if work.loaded[c] != epoch:
            work.loaded[c] = epoch
            for t in range(0, n_seen, WIDTH):
                store(work.window, c, t, load_some(residual, c, column + t, n_seen - t))


@step
def _consider_rivals(work: Workspace, tables: Subtractive, residual: Array, u: int, n_seen: int) -> bool:
    """Make the rivals of unit `u` active. True if any was not."""
    before = work.counters[_N_ACTIVE]
    for k in range(tables.rivals.start[u], tables.rivals.start[u + 1]):
        rival = tables.rivals.item[k]
        if work.joined[rival] != work.counters[_EPOCH]:
            work.joined[rival] = work.counters[_EPOCH]
            work.active[work.counters[_N_ACTIVE]] = rival
            work.counters[_N_ACTIVE] += 1
            _load(work, residual, tables.fit.site, tables.fit.start[rival], tables.fit.start[rival + 1], n_seen)
    return work.counters[_N_ACTIVE] > before


@step
def _judge(match: float, energy: float, expected: float, precision: float) -> tuple[float, float]:
    """The most probable size of a spike whose filter output is `match`, and the penalty for that size."""
    size = min(max((match + precision * expected) / (energy + precision), SMALLEST_SIZE), LARGEST_SIZE)
    spread = 0.5 * np.log(1 + energy / precision)
    penalty = 0.5 * precision * (size - expected) ** 2 + spread
    if match > energy:
        free = min(match / energy, LARGEST_SIZE)
        if free * (match - free * energy / 2) - OVERSIZE_COST > size * (match - size * energy / 2) - penalty + spread:
            return free, OVERSIZE_COST + spread
    return size, penalty


@step
def _scan(work: Workspace, tables: Subtractive, timing: Timing, n_placed: int) -> int:
    """Find each active unit's best spike, given the first `n_placed` of the trial. Returns the best unit's slot."""
    match, rough, n, zero, best = work.line[0], work.line[1], timing.n_positions, intp(0), 0
    for slot in range(work.counters[_N_ACTIVE]):
        u = work.active[slot]
        apply_filter(tables.fit, u, work.window, zero, work.line, zero, zero, n)
        energy, since = tables.energy[u], work.counters[_SAMPLE] - work.last_spike[u]
        expected, precision = tables.size_prior[u, intp(since < timing.burst)]
        promising = zeros()
        for j in range(0, n, WIDTH):
            matches, energies = load(work.line, 0, j), load(tables.energy, u, j)
            size = larger((matches + precision * expected) / (energies + precision), SMALLEST_SIZE)
            doubled = size * (2 * matches - size * energies) - precision * (size - expected) * (size - expected)
            store(work.line, 1, j, doubled)
            promising = promising + (doubled > 2 * (tables.cost[u] + TRIAL_SCORE))
        if not any_positive(promising):
            work.scores[slot] = -np.inf
            continue
        first = min(n, max(0, timing.refractory - since))
        rough[:first] = -np.inf
        for k in range(n_placed):
            if work.trial[k, UNIT] == u:
                place = int(work.trial[k, PLACE] + 0.5)
                rough[max(0, place - timing.refractory + 1) : place + timing.refractory] = -np.inf
        top = 0
        for j in range(1, n):
            if rough[j] > rough[top]:
                top = j

        offset, output, power = 0.0, np.float64(match[top]), np.float64(energy[top])
        if 0 < top < n - 1 and rough[top - 1] + rough[top + 1] > -np.inf:
            left, right = np.float64(rough[top - 1] - rough[top]), np.float64(rough[top + 1] - rough[top])
            offset = min(0.49, max(-0.49, 0.5 * (right - left) / -(left + right))) if left + right < 0 else 0.0
            early, late = match[top - 1], match[top + 1]
            output += offset * (late - early) / 2 + offset**2 * (early + late - 2 * match[top]) / 2
            power += offset * (energy[top + 1] - energy[top - 1]) / 2
        fitted, penalty = _judge(output, power, np.float64(expected), np.float64(precision))
        penalty += tables.cost[u]
        row = work.candidates[slot]
        row[UNIT], row[PLACE], row[SIZE], row[PENALTY] = u, top + offset, fitted, penalty
        work.scores[slot] = fitted * (output - fitted * power / 2) - penalty if rough[top] > -np.inf else -np.inf
        if work.scores[slot] > work.scores[best]:
            best = slot
    return best


@inlined
def _draw(work: Workspace, templates: Templates, timing: Timing, k: int, place: float) -> tuple[int, int]:
    """Put template row `k` of a spike at `place` into `line[0]`. Returns its first column and its length."""
    shift = timing.template_before - timing.fit_before - place
    first = max(0, int(np.ceil(-shift - 0.5)))
    n, zero = timing.n_seen - first, intp(0)
    interpolate(templates.shifts, templates.white, templates.row, k, TEMPLATE_PAD + shift + first, work.line, zero, n)
    return first, n


@step
def _take(work: Workspace, templates: Templates, timing: Timing, residual: Array, spike: Array, sign: float) -> float:
    """Subtract a spike from the window, or with `sign` -1 put it back. Returns the gain in log posterior."""
    u, scale, doubled = int(spike[UNIT]), single(sign * spike[SIZE]), zeros()
    _load(work, residual, templates.site, templates.start[u], templates.start[u + 1], timing.n_seen)
    for k in range(intp(templates.start[u]), intp(templates.start[u + 1])):
        first, n = _draw(work, templates, timing, k, spike[PLACE])
        for t in range(0, n, WIDTH):
            before = load(work.window, templates.site[k], first + t)
            taken = scale * load_some(work.line, 0, t, n - t)
            doubled = doubled + taken * (before + before - taken)
            store(work.window, templates.site[k], first + t, before - taken)
    return 0.5 * total(doubled) - sign * spike[PENALTY]


@inlined
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@step
def under_spike(
    work: Workspace, tables: Subtractive, timing: Timing, signal: Array, column: int, spike: Array
) -> float:
    """The mean power of `signal` under a spike, weighted by the power of its template."""
    u, place = int(spike[UNIT]), int(spike[PLACE] + 0.5)
    power, weights, n = zeros(), zeros(), min(timing.fit_taps, timing.n_seen - place)
    for k in range(tables.fit.start[u], tables.fit.start[u + 1]):
        for t in range(0, n, WIDTH):
            taps = load_some(tables.fit.taps, k, t, n - t)
            weighted = taps * load_some(signal, tables.fit.site[k], column + place + t, n - t)
            power, weights = power + weighted * weighted, weights + taps * taps
    return total(power) / total(weights) if total(weights) > 0 else 0.0


@step
def _grow(work: Workspace, tables: Subtractive, templates: Templates, timing: Timing, residual: Array,
          start: Array, record: float) -> tuple[float, int, int, bool]:  # fmt: skip
    """Build an explanation from the spike `start`, and copy it to `best` if it beats `record`.

    Returns the new record, the spikes in `best` (0 if it did not), those left in `trial`, and whether any
    were entangled.
    """
    trial, n, n_best, entangled, reached = work.trial, 1, 0, False, -np.inf
    _copy(start, trial[0])
    posterior = _take(work, templates, timing, residual, trial[0], 1.0)
    while posterior > reached + 0.5:
        reached = posterior
        if posterior > record:
            record, n_best = posterior, n
            for k in range(n):
                _copy(trial[k], work.best[k])
        if n == MOST_SPIKES:
            break
        slot = _scan(work, tables, timing, n)
        if not work.scores[slot] > TRIAL_SCORE:
            break
        if _consider_rivals(work, tables, residual, work.active[slot], timing.n_seen):
            slot = _scan(work, tables, timing, n)
        _copy(work.candidates[slot], trial[n])
        posterior += _take(work, templates, timing, residual, trial[n], 1.0)
        n += 1
        settled = 1
        for _ in range(3 * n):  # Choose the oldest spike afresh and move it to the end, until none changes.
            if settled >= n:
                break
            unit, place, size = trial[0, UNIT], trial[0, PLACE], trial[0, SIZE]
            posterior += _take(work, templates, timing, residual, trial[0], -1.0)
            n -= 1
            for k in range(n):
                _copy(trial[k + 1], trial[k])
            slot = _scan(work, tables, timing, n)
            if work.scores[slot] > 0 or n == 0:
                _copy(work.candidates[slot], trial[n])
                posterior += _take(work, templates, timing, residual, trial[n], 1.0)
                moved = abs(trial[n, PLACE] - place) + 2 * abs(trial[n, SIZE] - size)
                same = trial[n, UNIT] == unit and moved < ENTANGLED
                settled, entangled = settled + 1 if same else 1, entangled or not same
                n += 1
            else:
                settled = 0
    return record, n_best, n, entangled


@step
def explain(work: Workspace, tables: Subtractive, templates: Templates, timing: Timing, residual: Array,
            u: int, sample: int, column: int) -> int:  # fmt: skip
    """Fit the signal around unit `u`. Position 0 is `sample`, and its window starts at `column` of `residual`.

    Returns how many rows of `work.best` hold spikes. `work.window` is left holding what they do not explain.
    """
    work.counters[_EPOCH] += 1
    work.counters[_N_ACTIVE], work.counters[_COLUMN], work.counters[_SAMPLE] = 0, column, sample
    _consider_rivals(work, tables, residual, u, timing.n_seen)
    slot = _scan(work, tables, timing, intp(0))
    if _consider_rivals(work, tables, residual, work.active[slot], timing.n_seen):
        slot = _scan(work, tables, timing, intp(0))
    n_starts, first_score, second_score, work.margin[0] = 0, work.scores[slot], 0.0, 0.0
    while n_starts < FIRST_CHOICES and work.scores[slot] > 0:
        _copy(work.candidates[slot], work.starts[n_starts])
        n_starts += 1
        work.scores[slot] = -np.inf
        for other in range(work.counters[_N_ACTIVE]):
            if work.scores[other] > work.scores[slot]:
                slot = other
        second_score = max(second_score, work.scores[slot])

    record, n_best = 0.0, 0
    for choice in range(n_starts):
        start = work.starts[choice]
        if choice > 0 and start[SIZE] > 1:
            start[SIZE], start[PENALTY] = 1.0, tables.cost[int(start[UNIT])] + 1
        record, n_better, n_left, entangled = _grow(work, tables, templates, timing, residual, start, record + 1e-3)
        n_best = n_better or n_best
        plain = choice == 0 and n_best > 0 and not entangled
        if plain and under_spike(work, tables, timing, work.window, intp(0), work.best[0]) < POOR_FIT:
            if n_left == n_best == 1 and work.trial[0, PLACE] == work.best[0, PLACE]:
                work.margin[0] = first_score - second_score
                return n_best
            n_starts = 0
        for k in range(n_left):
            _take(work, templates, timing, residual, work.trial[k], -1.0)
        if not n_starts:
            break
    for k in range(n_best):
        _take(work, templates, timing, residual, work.best[k], 1.0)
    return n_best


@inlined
def n_active(work: Workspace) -> int:
    return work.counters[_N_ACTIVE]
