"""Finds the few spikes that best explain the signal around a unit whose filter fired.

The filters' outputs shortlist candidates, and `candidates.solve` judges sets of them exactly. The best set is
subtracted, and what is left is filtered for further candidates. Only where spikes are entangled or the fit is poor
are other explanations sought. The newest spikes are cut off by the present, and are fitted on what has arrived.

A set of candidates is an integer: `members >> i & 1` tests for candidate `i`, and `members &= members - 1` drops the
first. Every step writes only to the `Workspace`, and charges its operations to the allowance there.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int64Array, RecordArray
from rtsort.engine.filters.bank import Templates
from rtsort.engine.filters.stream import LAST_SPIKE, ORIGIN, Stream, noise_before, shadow_on
from rtsort.engine.filters.timing import RUN, Timing
from rtsort.engine.kernels.jit import inlined, intp, keep_small, step
from rtsort.engine.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    larger,
    load,
    load_some,
    lowest_bit,
    positive_bits,
    store,
    zeros,
)
from rtsort.engine.subtractive.candidates import (
    ADVANCE,
    MOST_CANDIDATES,
    MOST_SETS,
    MOST_SPIKES,
    N_TERMS,
    SIZE,
    TEMPLATE_ERROR,
    WIDENING,
    Candidates,
    lay_out_terms,
    multiply_pair,
    new_candidates,
    power_under,
    solve,
    subtract_candidate,
)
from rtsort.engine.subtractive.tables import Tables
from rtsort.engine.subtractive.unit_filters import MOST_SHAPE_COST, filter_afresh, new_filter_outputs, rough_gain

FIRST_SHORTLIST = 4
LATER_SHORTLIST = 3
"""How many candidates are taken from the running filters, and from each later look at what a set leaves."""
SHORTLIST_SHARE = 0.6
"""A unit whose filter promises less than this share of the best one's gain is not shortlisted."""
TRIAL_SCORE = -3.0
"""A further spike this close to paying its way is tried, since the earlier ones may have absorbed part of it."""
SAME_POSITION_SAMPLES = 0.3
"""Candidates of one unit that are closer than this are one."""
POOR_FIT = 1.5
"""Residual power under a spike, in noise variances, beyond which another explanation is sought."""
SHORT_INTERVAL_REFRACTORIES = 3
SHORT_INTERVAL_COST = 3.0
"""A spike within this many of the engine's refractory periods of its unit's last is possible, but this much rarer."""
FULL_RECOVERIES = 30.0
"""After this many recovery times no fatigue is left to speak of. The cap keeps it from underflowing."""
_OPERATIONS_PER_GAIN = 20
"""What one group's rough gains at one position are charged to the allowance."""

COUNTERS = np.dtype(
    [
        ("n_fits", np.int64),  # So far, which also identifies the present one.
        ("now", np.int64),  # The newest sample of this one.
        ("n_candidates", np.int64),
        ("n_sets", np.int64),
        ("filtered_set", np.int64),  # `outputs` are those of what this set leaves as it fits best, or of none if 0.
        ("allowance", np.int64),  # Operations that may still be spent.
        ("is_cut_short", np.int64),  # Whether a fit has gone without a step for lack of them.
    ]
)


class Workspace(NamedTuple):
    candidates: Candidates
    counters: RecordArray
    """(1,) of COUNTERS."""
    window: Float32Array
    """(n_channels, n_seen): the whitened residual that is to be explained."""
    remainder: Float32Array
    """The same, less a set of candidates."""
    loaded_in_fit: Int64Array
    """Per channel, the fit for which it was last copied to `window`."""
    noise_level: Float64Array
    """Per channel, the noise variance just before the window, or -1 until that is needed."""
    active: Int64Array
    """Per group, bits for the lanes that are being considered."""
    outputs: Float32Array
    """Of the filters, on `remainder`."""
    gains: Float32Array
    """Per group and position, the rough gain of a spike. One more row for each group has the best, less its cost."""
    sets: Int64Array
    """(MOST_SETS,): the sets that have been solved in this fit."""
    scores: Float64Array
    """(MOST_SETS,): their log posteriors."""
    history: Float64Array
    """See `stream.LAST_SPIKE`."""


def new_workspace(n_channels: int, n_groups: int, timing: Timing, history: Float64Array) -> Workspace:
    return Workspace(
        candidates=new_candidates(timing),
        counters=np.zeros(1, COUNTERS),
        window=aligned_zeros(n_channels, timing.n_seen),
        remainder=aligned_zeros(n_channels, timing.n_seen),
        loaded_in_fit=np.zeros(n_channels, np.int64),
        noise_level=np.ones(n_channels),
        active=np.zeros(n_groups, np.int64),
        outputs=new_filter_outputs(n_groups, timing),
        gains=aligned_zeros(n_groups * (timing.n_positions + 1), WIDTH),
        sets=np.zeros(MOST_SETS, np.int64),
        scores=np.zeros(MOST_SETS),
        history=history,
    )


class Fit(NamedTuple):
    """Everything that a fit reads and writes."""

    work: Workspace
    stream: Stream
    templates: Templates
    tables: Tables
    timing: Timing


@inlined
def sample_at(timing: Timing, now: int, position: float) -> float:
    return now - timing.look_ahead - timing.search_back + position


@step
def _load_site(fit: Fit, site: int) -> None:
    """Copy a channel of the residual to `window` and `remainder`, unless this fit has done so."""
    keep_small()
    work = fit.work
    n_seen = fit.timing.n_seen
    if work.loaded_in_fit[site] != work.counters[0].n_fits:
        work.loaded_in_fit[site] = work.counters[0].n_fits
        work.noise_level[site] = -1.0
        column = work.counters[0].now + 1 - n_seen - fit.stream.clock[ORIGIN]
        for t in range(0, n_seen, WIDTH):
            values = load_some(fit.stream.residual, site, column + t, n_seen - t)
            store(work.window, site, t, values)
            store(work.remainder, site, t, values)


@step
def _activate_rivals(fit: Fit, unit: int) -> None:
    keep_small()
    for group in range(len(fit.work.active)):
        fit.work.active[group] |= fit.tables.rivals[unit, group]


@step
def _add_candidate(fit: Fit, unit: int, position: float) -> int:
    """Returns its index, which is that of an earlier one if that is at the same position. -1 if there is no room."""
    keep_small()
    work = fit.work
    timing = fit.timing
    counters = work.counters[0]
    prior = fit.tables.units[unit]
    candidates = work.candidates
    i = counters.n_candidates
    too_close = 0
    for j in range(i):
        if candidates.spikes[j].unit == unit:
            distance = abs(candidates.spikes[j].position - position)
            if distance < SAME_POSITION_SAMPLES:
                return j
            too_close |= intp(distance < timing.refractory) << j
    if i == MOST_CANDIDATES:
        return -1
    counters.n_candidates += 1
    for j in range(i):
        candidates.spikes[j].too_close |= (too_close >> j & 1) << i

    spike = candidates.spikes[i]
    interval = sample_at(timing, counters.now, position) - work.history[unit, LAST_SPIKE]
    spike.unit = unit
    spike.position = position
    spike.n_sites = prior.n_fit_sites
    spike.too_close = too_close
    spike.template_error = prior.template_error
    fatigue = np.exp(-min(interval / timing.recovery, FULL_RECOVERIES))
    for term in range(N_TERMS):
        spike.mean[term] = prior.mean[0, term] + fatigue * (prior.mean[1, term] - prior.mean[0, term])
        variance = prior.variance[0, term] + fatigue**2 * (prior.variance[1, term] - prior.variance[0, term])
        spike.precision[term] = 1 / variance

    first_site = fit.templates.start[unit]
    for k in range(first_site, first_site + spike.n_sites):
        _load_site(fit, intp(fit.templates.site[k]))
    counters.allowance -= lay_out_terms(candidates, fit.templates, timing, i, work.window)

    main_site = intp(fit.templates.site[first_site])
    end_column = counters.now + 1 - fit.stream.clock[ORIGIN]
    if work.noise_level[main_site] < 0:
        work.noise_level[main_site] = noise_before(fit.stream, timing, main_site, end_column - timing.n_taps)
    explained = power_under(candidates, timing.n_seen, i, fit.stream.white_explained, end_column - timing.n_seen)
    spike.shadow = 0.0
    if counters.now < fit.stream.huge_until[-1]:
        spike.shadow = shadow_on(fit.stream, timing, counters.now)
    spike.noise = work.noise_level[main_site] + TEMPLATE_ERROR * explained + spike.shadow
    is_short_interval = interval < SHORT_INTERVAL_REFRACTORIES * timing.refractory
    spike.cost = (prior.cost + SHORT_INTERVAL_COST * is_short_interval) * spike.noise
    return i


@step
def _shortlist(fit: Fit, outputs: Float32Array, count: int) -> int:
    """Make candidates of the `count` active units whose filters' `outputs` peak highest, and return them as a set."""
    keep_small()
    work = fit.work
    timing = fit.timing
    filters = fit.tables.filters
    gains = work.gains
    n_positions = timing.n_positions
    n_groups = len(work.active)
    best_rows = n_groups * n_positions
    for group in range(n_groups):
        if work.active[group]:
            best = zeros()
            for position in range(n_positions):
                output = load(outputs, group * (timing.n_taps + RUN) + position, 0)
                gain = rough_gain(output, load(filters.energy, group * n_positions + position, 0))
                store(gains, group * n_positions + position, 0, gain)
                best = larger(best, gain)
            store(gains, best_rows + group, 0, best - load(filters.cost, group, 0))
            work.counters[0].allowance -= _OPERATIONS_PER_GAIN * n_positions

    chosen = 0
    least_score = TRIAL_SCORE
    while count:
        # The best unit that has not been taken.
        top_group = -1
        top_lane = 0
        top_score = least_score
        for group in range(n_groups):
            if not work.active[group]:
                continue
            lanes = work.active[group] & positive_bits(load(gains, best_rows + group, 0) - top_score)
            while lanes:
                lane = lowest_bit(lanes)
                lanes &= lanes - 1
                if gains[best_rows + group, lane] > top_score:
                    top_group = group
                    top_lane = lane
                    top_score = gains[best_rows + group, lane]
        if top_group < 0:
            break
        gains[best_rows + top_group, top_lane] = -np.inf
        unit = intp(filters.unit[top_group, top_lane])

        # Where its gain peaks, by a parabola through three positions.
        row = top_group * n_positions
        top = 0
        for position in range(1, n_positions):
            if gains[row + position, top_lane] > gains[row + top, top_lane]:
                top = position
        peak_position = np.float64(top)
        if 0 < top < n_positions - 1:
            rise = gains[row + top, top_lane] - gains[row + top - 1, top_lane]
            fall = gains[row + top, top_lane] - gains[row + top + 1, top_lane]
            peak_position += 0.5 * (rise - fall) / (rise + fall)

        interval = sample_at(timing, work.counters[0].now, peak_position) - work.history[unit, LAST_SPIKE]
        if interval >= timing.refractory:
            i = _add_candidate(fit, unit, peak_position)
            if i >= 0:
                chosen |= 1 << i
            least_score = max(least_score, SHORTLIST_SHARE * top_score + 2 * TRIAL_SCORE)
            count -= 1
    return chosen


@step
def _score(work: Workspace, members: int) -> float:
    """The log posterior of a set. It is solved only the first time, so `fitted` may be another set's."""
    keep_small()
    counters = work.counters[0]
    for k in range(counters.n_sets):
        if work.sets[k] == members:
            return work.scores[k]
    if counters.n_sets == MOST_SETS:
        return -np.inf
    score, n_operations = solve(work.candidates, members)
    work.sets[counters.n_sets] = members
    work.scores[counters.n_sets] = score
    counters.n_sets += 1
    counters.allowance -= n_operations + counters.n_sets
    return score


@step
def _improve(work: Workspace, members: int, offered: int) -> tuple[int, float]:
    """Add, swap and drop candidates while that helps. Only those `offered` can come in. Returns a set and its score."""
    keep_small()
    spikes = work.candidates.spikes
    counters = work.counters[0]
    best = members
    best_score = _score(work, members)
    is_first = True
    while is_first or (best != members and counters.allowance > 0):
        members = best
        is_first = False
        untried = offered | members
        while untried:
            i = lowest_bit(untried)
            untried &= untried - 1
            changed = members ^ (1 << i)
            is_addition = changed > members
            # A newcomer is tried beside the members, and then in place of each that it competes with.
            replaced = 0
            while True:
                trial = changed & ~replaced
                score = _score(work, trial)
                if score > best_score:
                    best = trial
                    best_score = score
                competitors = members & (spikes[i].entangled | spikes[i].too_close)
                up_to_replaced = 2 * replaced - (replaced > 0)  # Its bit, and all below.
                replaceable = competitors & ~up_to_replaced
                if not (is_addition and replaceable):
                    break
                replaced = replaceable & -replaceable  # The lowest bit.
    return best, best_score


@step
def _set_remainder(fit: Fit, members: int) -> None:
    """Set `remainder` to the window less these candidates, as they were last fitted."""
    keep_small()
    work = fit.work
    n_seen = fit.timing.n_seen
    for site in range(len(work.loaded_in_fit)):
        if work.loaded_in_fit[site] == work.counters[0].n_fits:
            for t in range(0, n_seen, WIDTH):
                store(work.remainder, site, t, load(work.window, site, t))
    while members:
        work.counters[0].allowance -= subtract_candidate(work.candidates, n_seen, lowest_bit(members), work.remainder)
        members &= members - 1


@step
def _search_remainder(fit: Fit) -> int:
    """Filter `remainder`, and return the set that is shortlisted from that."""
    keep_small()
    work = fit.work
    timing = fit.timing
    filters = fit.tables.filters
    work.counters[0].filtered_set = 0
    for group in range(len(work.active)):
        if work.active[group]:
            for k in range(filters.start[group], filters.start[group + 1]):
                _load_site(fit, intp(filters.site[k]))
            n_operations = filter_afresh(filters, timing.n_taps, group, work.remainder, timing.n_seen - 1, work.outputs)
            work.counters[0].allowance -= n_operations
    return _shortlist(fit, work.outputs, intp(LATER_SHORTLIST))


@inlined
def _can_afford_more(work: Workspace, reserve: int) -> bool:
    """Whether more than `reserve` operations are left. If not, the fit is marked as cut short."""
    if work.counters[0].allowance > reserve:
        return True
    work.counters[0].is_cut_short = 1
    return False


@step
def _grow(fit: Fit, members: int, score: float) -> tuple[int, float]:
    """Look for spikes in what a set leaves, until there are none. Returns a set and its score.

    `remainder` and `fitted` are then those of that set.
    """
    keep_small()
    work = fit.work
    for turn in range(MOST_SPIKES + 1):
        work.counters[0].allowance -= solve(work.candidates, members)[1]
        _set_remainder(fit, members)
        if not members or turn == MOST_SPIKES or not _can_afford_more(work, 0):
            break
        for i in range(work.counters[0].n_candidates):
            if members >> i & 1:
                _activate_rivals(fit, work.candidates.spikes[i].unit)
        offered = _search_remainder(fit)
        work.counters[0].filtered_set = members
        if not offered:
            break
        all_candidates = (1 << work.counters[0].n_candidates) - 1
        grown, grown_score = _improve(work, members, all_candidates)
        if grown == members:
            solve(work.candidates, members)
            break
        members = grown
        score = grown_score
    return members, score


@inlined
def fitted_position(candidates: Candidates, i: int) -> float:
    """Candidate `i`'s position, corrected by its fitted advance, up to one sample."""
    spike = candidates.spikes[i]
    return spike.position - max(-1.0, min(1.0, spike.fitted[ADVANCE] / spike.fitted[SIZE]))


@step
def _in_doubt(fit: Fit, members: int) -> int:
    """The spikes that are due and fit poorly or are entangled, with those that they are entangled with."""
    keep_small()
    work = fit.work
    doubtful = 0
    for i in range(work.counters[0].n_candidates):
        spike = work.candidates.spikes[i]
        if members >> i & 1 and spike.position < fit.timing.first_waiting:
            misfit = power_under(work.candidates, fit.timing.n_seen, i, work.remainder, intp(0))
            is_poor = misfit > POOR_FIT * spike.noise or spike.shape_cost > MOST_SHAPE_COST / 2
            entangled = spike.entangled & members
            if is_poor or entangled:
                doubtful |= (1 << i) | entangled
    return doubtful


@step
def _try_instead(fit: Fit, kept: int, first: int) -> tuple[int, float]:
    """The best set, and its score, that starts from the set `kept` and candidate `first` at its usual size."""
    keep_small()
    work = fit.work
    spike = work.candidates.spikes[first]
    with_first = kept | (1 << first)
    work.counters[0].allowance -= solve(work.candidates, with_first)[1]
    spike.fitted[SIZE] = min(spike.fitted[SIZE], spike.mean[SIZE])
    spike.fitted[ADVANCE] = 0.0
    spike.fitted[WIDENING] = 0.0
    _set_remainder(fit, with_first)

    offered = _search_remainder(fit)
    partner = 0
    partner_score = -np.inf
    for i in range(work.counters[0].n_candidates):
        if offered >> i & 1 and i != first:
            score = _score(work, with_first | (1 << i))
            if score > partner_score:
                partner = 1 << i
                partner_score = score
    if not partner:
        return kept, -np.inf

    # The first was placed while its partner was in the way, so it is placed again.
    work.counters[0].allowance -= solve(work.candidates, with_first | partner)[1]
    _set_remainder(fit, kept | partner)
    offered |= _search_remainder(fit)
    return _improve(work, with_first | partner, offered)


@step
def explain(fit: Fit, running_outputs: Float32Array, unit: int, now: int, reserve: int) -> tuple[int, float]:
    """Fit the signal around `unit`, up to sample `now`. Returns the best set of candidates and its log posterior.

    `remainder` and `fitted` are then those of that set. `running_outputs` are those of the filters on the residual.
    Doubts are not looked into with less than `reserve` operations left.
    """
    keep_small()
    work = fit.work
    counters = work.counters[0]
    spikes = work.candidates.spikes
    counters.n_fits += 1
    counters.now = now
    counters.n_candidates = 0
    counters.n_sets = 0
    counters.filtered_set = 0
    work.active[:] = 0
    _activate_rivals(fit, unit)
    first_choices = _shortlist(fit, running_outputs, intp(FIRST_SHORTLIST))
    members, score = _improve(work, intp(0), first_choices)
    members, score = _grow(fit, members, score)
    doubtful = _in_doubt(fit, members)
    if not doubtful:
        return members, score
    first_answer = members
    kept = members & ~doubtful

    # Search again for each doubtful spike, now that the others are out of its way.
    for i in range(counters.n_candidates):
        if (doubtful & members) >> i & 1 and members != 1 << i and _can_afford_more(work, reserve):
            counters.allowance -= solve(work.candidates, members)[1]
            _set_remainder(fit, members & ~(1 << i))
            members, score = _improve(work, members, _search_remainder(fit))

    # Start again from each first choice that competes with a doubtful spike.
    for i in range(FIRST_SHORTLIST):
        if (first_choices & ~kept) >> i & 1 and _can_afford_more(work, reserve):
            for j in range(counters.n_candidates):
                if (doubtful & ~spikes[i].paired) >> j & 1:
                    counters.allowance -= multiply_pair(work.candidates, i, j)
            if (spikes[i].entangled | (1 << i)) & doubtful:
                other, other_score = _try_instead(fit, kept, i)
                if other_score > score:
                    members = other
                    score = other_score

    if members != first_answer:
        return _grow(fit, members, score)
    solve(work.candidates, members)
    _set_remainder(fit, members)
    return members, score
