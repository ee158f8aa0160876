"""Subtractive Deconfusion, the remedy of Franke et al. (2010, section 4.3).

Every unit's filter runs on every sample of the residual. Every few samples, the engine looks at the outputs whose
look-ahead is running out. Where one promises a spike, the spikes around it are fitted together. Those that are due are
accepted and subtracted from the residual, which takes their responses out of every filter's output, future outputs
included. The others wait for more signal.

Fits draw on an allowance of operations that grows with each sample, so no signal can make the engine late.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, Int64Array, UInt8Array
from rtsort.engine.conditioning.chain import Conditioner, condition
from rtsort.engine.filters.bank import Bank
from rtsort.engine.filters.stream import (
    LAST_BLANK,
    LAST_SPIKE,
    N_FOUND,
    N_OVERLOADED,
    NEVER,
    NOW,
    ORIGIN,
    TILE,
    Found,
    Stream,
    append_tile,
    follow_levels,
    noise_before,
    report,
    subtract,
)
from rtsort.engine.filters.timing import RUN, Timing
from rtsort.engine.kernels.jit import inlined, intp, keep_small, kernel, step
from rtsort.engine.kernels.lanes import WIDTH, aligned_zeros, larger, load, lowest_bit, positive_bits, store, zeros
from rtsort.engine.kernels.pointers import by_reference
from rtsort.engine.subtractive.candidates import SIZE, WIDENING, energy_of
from rtsort.engine.subtractive.foreign import count_match, foreign_probability
from rtsort.engine.subtractive.lead import gain_and_lead
from rtsort.engine.subtractive.pursuit import Fit, Workspace, explain, fitted_position, sample_at
from rtsort.engine.subtractive.tables import Tables
from rtsort.engine.subtractive.unit_filters import add_samples, filter_afresh, new_filter_outputs, rough_gain
from rtsort.engine.unsorted import leftover, report_unsorted

OPERATIONS_PER_MS = 700_000
OPERATIONS_PER_MS_AND_CHANNEL = 3_000
"""The allowance for fits. An operation is about one multiply-add on sixteen values."""
SAVED_MS = 10.0
"""This much of the allowance can be saved up for a moment at which many neurons fire together."""
RESERVED_SHARE = 0.3
"""The last of the savings go to plain fits only, so that doubts over one spike do not cost the next its label."""
LARGE_SHARE = 0.7
LARGEST_RECOVERIES = 3
"""As those run out, a spike must come ever closer to this share of the largest in about that many recovery times."""
TOO_SMALL_SD = 4.0
"""A match this far under its unit's sizes is a smaller neuron of like shape. It is subtracted, but not labelled."""
MOST_FOREIGN = 0.8
"""Nor is a match that is this likely to be none of the model's doing."""
UNSORTED_GAIN = 18.0
"""A match that is no unit's goes out unsorted if it has this log-likelihood ratio, which is six noise deviations."""
FIRING_MARGIN = 1.0
"""A filter fires this far under the log prior of a spike, since the fit sees more of the template than it does."""
_OPERATIONS_PER_FIRING = 200
_OPERATIONS_PER_FIRING_AND_GROUP = 20
"""What picking out a filter that fires, and measuring the noise before it, is charged to the allowance."""
_UNDERFLOW_GUARD = 1e-9
"""Keeps a decaying value from reaching slow denormal numbers."""


class RunningFilters(NamedTuple):
    """The state of the filters that run on every sample."""

    outputs: Float32Array
    """Per group and position. See `new_filter_outputs`."""
    is_stale: BoolArray
    """Per group, whether the residual has changed under its outputs."""
    log_odds: Float32Array
    """(n_groups, WIDTH): the rough log posterior of a spike that is due, plus FIRING_MARGIN. Over 0, a filter fires."""
    quiet_until: Int64Array
    """(n_groups, WIDTH): a recent fit has found that nothing of this unit's is due before that sample."""
    largest: Float64Array
    """(1,): the size, as the root of its log odds, of the largest spike of late."""
    allowance_per_hop: int
    most_allowance: int


class _State(NamedTuple):
    fit: Fit
    conditioner: Conditioner
    bank: Bank
    running: RunningFilters
    found: Found


def new_running_filters(n_channels: int, n_groups: int, timing: Timing, rate_hz: float) -> RunningFilters:
    operations_per_ms = OPERATIONS_PER_MS + OPERATIONS_PER_MS_AND_CHANNEL * n_channels
    return RunningFilters(
        outputs=new_filter_outputs(n_groups, timing),
        is_stale=np.ones(n_groups, bool),
        log_odds=aligned_zeros(n_groups, WIDTH),
        quiet_until=np.zeros((n_groups, WIDTH), np.int64),
        largest=np.zeros(1),
        allowance_per_hop=round(operations_per_ms * 1000 * timing.hop / rate_hz),
        most_allowance=round(operations_per_ms * SAVED_MS),
    )


def restart(running: RunningFilters) -> None:
    """Have the filters run again over the residual, as they must for another model."""
    running.is_stale.fill(True)
    running.quiet_until.fill(0)
    running.largest.fill(0)


@inlined
def _update_log_odds(tables: Tables, timing: Timing, running: RunningFilters, group: int) -> bool:
    """Write a group's `log_odds`. True if any of its filters fires."""
    best = zeros()
    for position in range(timing.search_back, timing.first_waiting):
        output = load(running.outputs, group * (timing.n_taps + RUN) + position, 0)
        energy = load(tables.filters.energy, group * timing.n_positions + position, 0)
        best = larger(best, rough_gain(output, energy))
    log_odds = best - load(tables.filters.cost, group, 0) + FIRING_MARGIN
    store(running.log_odds, group, 0, log_odds)
    return positive_bits(log_odds) != 0


@inlined
def _highest_firing(running: RunningFilters, now: int) -> tuple[int, int]:
    """The group and lane of the filter that fires highest, of those that have not had a fit. Else group -1."""
    top_group = -1
    top_lane = 0
    top_log_odds = 0.0
    for group in range(len(running.log_odds)):
        lanes = positive_bits(load(running.log_odds, group, 0))
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            if running.log_odds[group, lane] > top_log_odds and running.quiet_until[group, lane] <= now:
                top_group = group
                top_lane = lane
                top_log_odds = running.log_odds[group, lane]
    return top_group, top_lane


@inlined
def _accept(
    fit: Fit, bank: Bank, running: RunningFilters, found: Found, members: int, i: int, gain: float, lead: float
) -> None:
    """Add candidate `i` to `found`, subtract it from the stream, and mark the outputs that this makes stale."""
    work = fit.work
    timing = fit.timing
    tables = fit.tables
    spike = work.candidates.spikes[i]
    unit = spike.unit
    size = spike.fitted[SIZE]
    now = work.counters[0].now
    time = sample_at(timing, now, fitted_position(work.candidates, i))
    sample = max(int(np.floor(time + 0.5)), now - timing.look_ahead)

    noise_variance = 1 / energy_of(work.candidates, i)
    pull_of_prior = (size - spike.mean[SIZE]) * spike.precision[SIZE] * noise_variance
    measured_size = size + pull_of_prior
    least_own_size = spike.mean[SIZE] - TOO_SMALL_SD * np.sqrt(1 / spike.precision[SIZE] + noise_variance)
    is_too_small = measured_size < least_own_size
    count_match(fit, unit, time)
    foreign = foreign_probability(fit, bank, members, i)
    is_disowned = is_too_small or foreign > MOST_FOREIGN
    if not is_disowned:
        work.history[unit, LAST_SPIKE] = sample
    if is_disowned or tables.units[unit].is_hidden:
        main_site = intp(bank.templates.site[bank.templates.start[unit]])
        column = sample - fit.stream.clock[ORIGIN]
        height = measured_size * tables.units[unit].peak
        is_leftover = height < leftover(fit.stream, bank, timing, main_site, column)
        if is_leftover or gain < UNSORTED_GAIN or tables.units[unit].is_silent:
            sample = NEVER

    which = unit + len(tables.units) if is_disowned else unit
    report(fit.stream, found, time, sample, which, measured_size, spike.fitted[WIDENING], lead, foreign)
    work.counters[0].allowance -= subtract(fit.stream, bank, timing, unit, time, size, spike.fitted[WIDENING])
    for group in range(len(running.is_stale)):
        running.is_stale[group] |= tables.touched[unit, group]


@inlined
def _mark_pending(stream: Stream, bank: Bank, unit: int, until: int) -> None:
    """Keep the peak of a spike that is not due yet from going out unsorted, on the channels around `unit`."""
    main_site = bank.templates.site[bank.templates.start[unit]]
    for k in range(bank.core.start[main_site], bank.core.start[main_site + 1]):
        stream.pending_until[bank.core.site[k]] = until


@step
def _decide(fit: Fit, bank: Bank, running: RunningFilters, found: Found, unit: int, now: int) -> None:
    """Fit the spikes around `unit`, accept those that are due, and bring `running` up to date."""
    keep_small()
    work = fit.work
    timing = fit.timing
    tables = fit.tables
    reserve = int(RESERVED_SHARE * running.most_allowance)
    members, score = explain(fit, running.outputs, unit, now, reserve)
    quiet_until = now + (timing.quiet if members else 1)
    accepted = 0
    for i in range(work.counters[0].n_candidates):
        if not members >> i & 1:
            continue
        member = tables.units[work.candidates.spikes[i].unit]
        if not tables.rivals[unit, member.group] >> member.lane & 1:
            continue  # Those that are no rivals get a fit of their own.
        position = int(np.floor(fitted_position(work.candidates, i) + 0.5))
        if position >= timing.first_waiting:
            due = now + position - timing.first_waiting + 1
            quiet_until = min(quiet_until, due)
            if due - now <= timing.fit_before:
                _mark_pending(fit.stream, bank, intp(work.candidates.spikes[i].unit), due + timing.hop)
        elif position >= timing.search_back - 2 * timing.slack:
            gain, lead = gain_and_lead(work, timing, members, score, i)
            if gain > member.cost:
                _accept(fit, bank, running, found, members, i, gain, lead)
                accepted |= 1 << i

    is_filtered = accepted == work.counters[0].filtered_set  # The fit has already looked at what these leave.
    for group in range(len(running.is_stale)):
        rivals = tables.rivals[unit, group]
        if rivals:
            for lane in range(WIDTH):
                if rivals >> lane & 1:
                    running.quiet_until[group, lane] = quiet_until
        if not running.is_stale[group]:
            continue
        if is_filtered and work.active[group]:
            first_row = group * (timing.n_taps + RUN)
            for row in range(first_row, first_row + timing.n_taps):
                store(running.outputs, row, 0, load(work.outputs, row, 0))
        else:
            column = now - fit.stream.clock[ORIGIN]
            spent = filter_afresh(tables.filters, timing.n_taps, group, fit.stream.residual, column, running.outputs)
            work.counters[0].allowance -= spent
        running.is_stale[group] = False
        _update_log_odds(tables, timing, running, group)


@inlined
def _hop(fit: Fit, bank: Bank, running: RunningFilters, found: Found, now: int) -> None:
    """Filter the samples up to `now`, and decide the spikes that cannot wait, the most probable first."""
    stream = fit.stream
    timing = fit.timing
    tables = fit.tables
    counters = fit.work.counters[0]
    n_taps = timing.n_taps
    column = now - stream.clock[ORIGIN]
    any_fires = False
    for group in range(len(running.is_stale)):
        if running.is_stale[group]:
            filter_afresh(tables.filters, n_taps, group, stream.residual, column, running.outputs)
            running.is_stale[group] = False
        else:
            add_samples(tables.filters, n_taps, group, stream.residual, column, running.outputs, n_taps, timing.hop)
        any_fires |= _update_log_odds(tables, timing, running, group)
    counters.allowance = min(counters.allowance + running.allowance_per_hop, running.most_allowance)
    decay = 1 - timing.hop / (LARGEST_RECOVERIES * timing.recovery)
    running.largest[0] = running.largest[0] * decay + _UNDERFLOW_GUARD
    if not any_fires or now - stream.clock[LAST_BLANK] <= timing.look_ahead:
        return

    counters.is_cut_short = 0
    while True:
        group, lane = _highest_firing(running, now)
        if group < 0:
            break
        size = np.sqrt(running.log_odds[group, lane])
        running.largest[0] = max(running.largest[0], size)
        shortage = 1 - counters.allowance / (RESERVED_SHARE * running.most_allowance)
        if counters.allowance <= 0 or size < shortage * LARGE_SHARE * running.largest[0]:
            counters.is_cut_short = 1
            break
        unit = intp(tables.filters.unit[group, lane])
        main_site = intp(bank.templates.site[bank.templates.start[unit]])
        extra_noise = noise_before(stream, timing, main_site, column + 1 - n_taps) - 1
        counters.allowance -= _OPERATIONS_PER_FIRING + _OPERATIONS_PER_FIRING_AND_GROUP * len(running.is_stale)
        if running.log_odds[group, lane] > extra_noise * tables.units[unit].cost:
            _decide(fit, bank, running, found, unit, now)
        else:
            running.log_odds[group, lane] = 0
    if counters.is_cut_short:
        stream.clock[N_OVERLOADED] += timing.hop


@kernel
def advance(
    conditioner: Conditioner,
    stream: Stream,
    bank: Bank,
    tables: Tables,
    timing: Timing,
    running: RunningFilters,
    work: Workspace,
    found: Found,
    raw: Float32Array,
    signal: Float32Array,
    blank: UInt8Array,
    at: int,
    n_samples: int,
) -> tuple[int, bool]:
    """Condition `raw` into `signal[:, at:]` and `blank[at:]`, then sort `n_samples` from there into `found`.

    `raw` is (n_samples, n_channels), or empty if `signal` (n_channels, length) is conditioned already.
    Returns how many rows of `found` are filled now, and whether any of `raw` was blanked.
    """
    fit = Fit(work, stream, bank.templates, tables, timing)
    state = by_reference(_State(fit, conditioner, bank, running, found))
    return _advance(
        state.fit, state.conditioner, state.bank, state.running, state.found, raw, signal, blank, at, n_samples
    )


@inlined
def _advance(
    fit: Fit,
    conditioner: Conditioner,
    bank: Bank,
    running: RunningFilters,
    found: Found,
    raw: Float32Array,
    signal: Float32Array,
    blank: UInt8Array,
    at: int,
    n_samples: int,
) -> tuple[int, bool]:
    """As `advance`, with its tuples by reference."""
    stream = fit.stream
    timing = fit.timing
    clock = stream.clock
    any_blank = condition(conditioner, raw, signal, blank, at)
    for start in range(at, at + n_samples, TILE):
        n_in_tile = min(TILE, at + n_samples - start)
        append_tile(stream, bank, timing, signal, start, n_in_tile)
        until_hop = timing.hop - clock[NOW] % timing.hop
        for t in range(n_in_tile):
            now = clock[NOW] + t
            if blank[start + t]:
                clock[LAST_BLANK] = now
            if now % WIDTH == 0:
                follow_levels(stream, bank, timing, now)
            until_hop -= 1
            if until_hop == 0:
                until_hop = timing.hop
                _hop(fit, bank, running, found, now)
            if now - clock[LAST_BLANK] > timing.look_ahead:
                report_unsorted(stream, bank, timing, found, now)
        clock[NOW] += n_in_tile
    return clock[N_FOUND], any_blank
