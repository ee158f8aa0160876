"""Subtractive Deconfusion, the remedy of Franke et al. (2010, section 4.3).

Every unit's filter runs on every sample of the residual. When one peaks over its threshold, the spikes around that
sample are fitted together. Those whose look-ahead is used up are accepted and subtracted from the residual, which
takes their responses out of every filter's output, future outputs included. The others wait for more signal.
"""

from typing import NamedTuple

import numpy as np

from rtsort.arrays import Array
from rtsort.engine.bank import Bank, Subtractive
from rtsort.engine.conditioning import Conditioner, condition
from rtsort.engine.credibility import credible_size
from rtsort.engine.fir import LONG_RUN, apply_filter
from rtsort.engine.jit import inlined, intp, kernel, step
from rtsort.engine.lanes import WIDTH, any_positive, first_lanes, load, new_flags, next_set, zeros
from rtsort.engine.pursuit import PLACE, SIZE, UNIT, Workspace, explain, n_active
from rtsort.engine.stream import (
    LAST_BLANK,
    N_FOUND,
    NEVER,
    NOW,
    ORIGIN,
    TILE,
    Found,
    Stream,
    admit,
    report,
    report_unsorted,
    subtract,
)
from rtsort.engine.timing import Timing

PLAIN_MARGIN = 15.0
"""A lone spike with this lead in log posterior is accepted at the first look."""


class Watch(NamedTuple):
    """Per unit, the state of its running filter."""

    outputs: Array
    """(n_units, TILE + slack): column 0 holds the last output of the tile before."""
    quiet_until: Array
    wake_at: Array
    """When a spike that a fit left waiting is due."""
    alert: Array
    """Whether the present tile can set off a fit."""


def new_watch(n_units: int) -> Watch:
    outputs = np.full((n_units, TILE + LONG_RUN + 1), -np.inf, np.float32)
    return Watch(outputs, np.full(n_units, NEVER), np.full(n_units, NEVER), new_flags(n_units))


@inlined
def _run_filter(stream: Stream, tables: Subtractive, timing: Timing, watch: Watch, u: int, first: int, n: int) -> None:
    """Compute unit `u`'s outputs for the tile's samples from `first` up to `n`."""
    peak = stream.clock[NOW] + first - timing.first_look + 1
    column = peak - timing.filter_before - stream.clock[ORIGIN]
    apply_filter(tables.filters, u, stream.residual, column, watch.outputs, u, first + 1, n - first)


@inlined
def _set_alert(stream: Stream, tables: Subtractive, watch: Watch, u: int, first: int, n: int) -> None:
    """Call this well after `_run_filter`, since reading what has just been written stalls the CPU."""
    over = zeros()
    for t in range(first, n, WIDTH):
        over = over + (load(watch.outputs, u, t) > tables.threshold[u]) * first_lanes(n - t)
    watch.alert[u] = any_positive(over) or watch.wake_at[u] >= stream.clock[NOW]


@step
def _decide(stream: Stream, bank: Bank, tables: Subtractive, timing: Timing, watch: Watch, work: Workspace,
            found: Found, u: int, tick: int, n: int) -> None:  # fmt: skip
    """Fit the spikes around unit `u` at sample `tick` of the tile, and accept those that are due."""
    now = stream.clock[NOW] + tick
    lead = timing.look_ahead - timing.slack
    first = now - lead - timing.search_back
    column = first - timing.fit_before - stream.clock[ORIGIN]
    n_spikes = explain(work, tables, bank.templates, timing, stream.residual, u, first, column)

    work.measured[:] = 0
    quiet_until = now + (timing.quiet if n_spikes else timing.slack)
    for slot in range(n_active(work)):
        watch.wake_at[work.active[slot]] = NEVER
    for k in range(n_spikes):
        unit, sample = int(work.best[k, UNIT]), first + int(work.best[k, PLACE] + 0.5)
        looked = sample <= now - timing.first_look + timing.slack
        if sample > now - lead + timing.slack // 2 and not (looked and work.margin[0] > PLAIN_MARGIN):
            watch.wake_at[unit], watch.alert[unit] = sample + (lead if looked else timing.first_look), True
            quiet_until = min(quiet_until, watch.wake_at[unit])
        elif sample >= now - timing.look_ahead:
            work.measured[k] = credible_size(stream, bank, tables, timing, work, column, k, n_spikes)
    for k in range(tables.rivals.start[u], tables.rivals.start[u + 1]):
        watch.quiet_until[tables.rivals.item[k]] = quiet_until if n_spikes else NEVER
    watch.quiet_until[u] = quiet_until

    for k in range(n_spikes):
        if work.measured[k] > 0:
            unit, place, size = int(work.best[k, UNIT]), work.best[k, PLACE], work.best[k, SIZE]
            whole = int(place + 0.5)
            in_burst = first + whole - work.last_spike[unit] < timing.burst
            if in_burst or work.measured[k] >= tables.smallest_size[unit]:
                work.last_spike[unit] = first + whole
                report(stream, found, first + place, unit, work.measured[k])
            else:
                report(stream, found, first + place, unit + len(tables.cost), work.measured[k])
            subtract(stream, bank, timing, unit, first + whole, place - whole, size)
            for other in range(tables.touched.start[unit], tables.touched.start[unit + 1]):
                _run_filter(stream, tables, timing, watch, intp(tables.touched.item[other]), tick, n)
            for other in range(tables.touched.start[unit], tables.touched.start[unit + 1]):
                _set_alert(stream, tables, watch, intp(tables.touched.item[other]), tick, n)


@inlined
def _match(stream: Stream, bank: Bank, tables: Subtractive, timing: Timing, watch: Watch, work: Workspace,
           found: Found, signal: Array, blank: Array, at: int, count: int) -> None:  # fmt: skip
    outputs, alert, clock = watch.outputs, watch.alert, stream.clock
    for start in range(at, at + count, TILE):
        n = min(TILE, at + count - start)
        busy = admit(stream, bank, timing, signal, start, n)
        for u in range(len(alert)):
            _run_filter(stream, tables, timing, watch, u, intp(0), n)
        for u in range(len(alert)):
            _set_alert(stream, tables, watch, u, intp(0), n)
            busy |= alert[u]
        for tick in range(n):
            now = clock[NOW] + tick
            if blank[start + tick]:
                clock[LAST_BLANK] = now
            if not busy or now - clock[LAST_BLANK] <= timing.look_ahead:
                continue
            u = next_set(alert, intp(0))
            while u < len(alert):
                height = outputs[u, tick]
                peaks = height > tables.threshold[u] and outputs[u, tick + 1] <= height
                if (peaks and now >= watch.quiet_until[u]) or now == watch.wake_at[u]:
                    _decide(stream, bank, tables, timing, watch, work, found, u, tick, n)
                u = next_set(alert, u + 1)
            report_unsorted(stream, bank, timing, found, now)
        for u in range(len(alert)):
            outputs[u, 0] = outputs[u, n]
        clock[NOW] += n


@kernel
def advance(conditioner: Conditioner, stream: Stream, bank: Bank, tables: Subtractive, timing: Timing, watch: Watch,
            work: Workspace, found: Found, raw: Array, signal: Array, blank: Array, at: int,
            count: int) -> tuple[int, bool]:  # fmt: skip
    """Condition `raw` into `signal[:, at:]`, then sort `count` samples from there.

    Returns how many rows of `found` were filled, and whether any of `raw` was blanked.
    """
    stream.clock[N_FOUND] = 0
    any_blank = condition(conditioner, raw, signal, blank, at)
    _match(stream, bank, tables, timing, watch, work, found, signal, blank, at, count)
    return stream.clock[N_FOUND], any_blank
