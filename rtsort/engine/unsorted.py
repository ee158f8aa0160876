"""Reports the large peaks that no template explains, as spikes of no unit."""

import numpy as np

from rtsort.engine.filters.bank import Bank
from rtsort.engine.filters.stream import LAST_BLANK, ORIGIN, UNSORTED_SIGMA, Found, Stream, noise_before, report
from rtsort.engine.filters.timing import Timing
from rtsort.engine.kernels.jit import inlined, intp, keep_small, step
from rtsort.engine.kernels.lanes import WIDTH, highest, larger, load, next_set, zeros

MISFIT_SHARE = 0.5
"""What is left after subtracting a spike is no spike of its own unless it passes this share of what was taken."""
LEFTOVER_SHARE = 0.2
"""Nor unless it passes this share of the largest spike that was taken nearby in the last few ms: it may be its lobe."""
REBOUND_SHARE = 0.65
"""The high-pass adds to a spike's rebound and takes from its extremum, so the rebound counts only this much."""
OVERSHOOT_RATIO = 2.0
"""Soon after an unexplained spike, only a peak this many times as large is a new one."""


@inlined
def report_unsorted(stream: Stream, bank: Bank, timing: Timing, found: Found, now: int) -> None:
    """Add to `found` the peaks that no unit explains, and that reach the end of their look-ahead at sample `now`."""
    column = now - stream.clock[ORIGIN] - timing.look_ahead + timing.band_delay
    channel = next_set(stream.may_have_peak, intp(0))
    while channel < len(stream.may_have_peak):
        unexplained = stream.wave[channel, column] - stream.wave_explained[channel, column]
        if abs(unexplained) * bank.inverse_sigma[channel] > UNSORTED_SIGMA:
            _report_if_new(stream, bank, timing, found, channel, now)
        channel = next_set(stream.may_have_peak, channel + 1)


@step
def _report_if_new(stream: Stream, bank: Bank, timing: Timing, found: Found, channel: int, now: int) -> None:
    """Add a peak to `found` unless it is part of another spike, and note it in `stream` on the channels nearby."""
    sample = now - timing.look_ahead
    newest = now - stream.clock[ORIGIN]
    column = newest - timing.look_ahead + timing.band_delay
    peak = stream.wave[channel, column] - stream.wave_explained[channel, column]
    height = abs(peak) * bank.inverse_sigma[channel]
    if sample - stream.clock[LAST_BLANK] < timing.template_before:
        return  # It may be the overshoot of a spike that the blank hid.
    if now < stream.pending_until[channel]:
        return
    interval = sample - stream.unsorted_time[channel]
    if interval < timing.unsorted_dead and height < OVERSHOOT_RATIO * stream.unsorted_size[channel]:
        return
    if interval < 2 * timing.unsorted_dead and height < MISFIT_SHARE * stream.unsorted_size[channel]:
        return
    if _stands_alone(stream, bank, timing, channel, column, newest, height):
        report(stream, found, np.float64(sample), sample, -1 - channel, np.float64(peak), 0.0, 0.0, 0.0)
        for k in range(bank.core.start[channel], bank.core.start[channel + 1]):
            site = bank.core.site[k]
            stream.unsorted_time[site] = sample
            stream.unsorted_size[site] = height


@step
def _stands_alone(
    stream: Stream, bank: Bank, timing: Timing, channel: int, column: int, newest: int, height: float
) -> bool:
    """Whether a peak of `height` noise deviations is the largest nearby, and too large to be a fit's leftovers."""
    keep_small()
    is_trough = stream.wave[channel, column] < stream.wave_explained[channel, column]
    for k in range(bank.core.start[channel], bank.core.start[channel + 1]):
        site = bank.core.site[k]
        scale = bank.inverse_sigma[site]
        for t in range(column - timing.template_before, newest + 1):
            other = (stream.wave[site, t] - stream.wave_explained[site, t]) * scale
            is_rebound = t > column and (other < 0) != is_trough
            weight = REBOUND_SHARE if is_rebound else 1.0
            if abs(other) * weight > height:
                return False
    subtracted = 0.0
    for t in range(column - timing.fit_before, column + timing.fit_before):
        subtracted = max(subtracted, abs(stream.wave_explained[channel, t]) * bank.inverse_sigma[channel])
    noise_variance = noise_before(stream, timing, channel, column - timing.fit_before)
    threshold = UNSORTED_SIGMA * np.sqrt(noise_variance)
    misfit = max(MISFIT_SHARE * subtracted, leftover(stream, bank, timing, channel, column))
    return height > threshold + misfit


@step
def leftover(stream: Stream, bank: Bank, timing: Timing, channel: int, column: int) -> float:
    """How much the spikes that were subtracted around a channel may have left at `column`, in noise deviations."""
    largest = zeros()
    for k in range(bank.core.start[channel], bank.core.start[channel + 1]):
        site = bank.core.site[k]
        for t in range(column - timing.tail, column + timing.look_ahead, WIDTH):
            largest = larger(largest, abs(load(stream.wave_explained, site, t)) * stream.inverse_sigma[site])
    return LEFTOVER_SHARE * highest(largest)
