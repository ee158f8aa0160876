"""The last few milliseconds of signal, what the accepted spikes explain of it, and the spikes themselves."""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, Int32Array, Int64Array
from rtsort.core.model import round_up
from rtsort.engine.filters.bank import TEMPLATE_PAD, Bank, Templates
from rtsort.engine.filters.fir import LONG_RUN, SHIFT_PAD, SHIFT_PHASES, SHIFT_TAPS, apply_filter
from rtsort.engine.filters.timing import Timing
from rtsort.engine.kernels.jit import inlined, intp, keep_small, single, step
from rtsort.engine.kernels.lanes import (
    WIDTH,
    Lanes,
    add_product,
    any_positive,
    first_lanes,
    highest,
    larger,
    load,
    load_one,
    load_some,
    new_flags,
    prefetch,
    store,
    total,
    zeros,
)

TILE = 2 * LONG_RUN
"""Samples that are filtered together, and then decided on one by one."""
SPAN = 512
"""Samples between two moves of the buffers' contents to their start."""
UNSORTED_SIGMA = 5.5
"""Gaussian noise passes this about once in ten minutes on a channel."""
CHANCE_LEVEL = 0.3
"""By this many variances the power just before a spike exceeds the usual, by chance."""
LEVEL_RECOVERIES = 2
BLANKED_RECOVERIES = 20
"""The level of the residual, and the share that is blanked, are averaged over this many recovery times."""
MOST_LEVEL_RISE = 3.0
"""No moment counts as more than this many times that level, so that a spike hardly raises it."""
LEAST_LEVEL = 0.1
HUGE_SIGMA = 70.0
"""No template describes a peak to better than one part in this many. So a larger one leaves more than the noise."""
NEVER = -(2**62)
"""A sample so long ago that no interval from it is short, yet differences from it do not overflow."""
_OPERATIONS_PER_SUBTRACTED_SAMPLE = 4
"""What `subtract` is charged to the allowance, on each site."""

NOW, ORIGIN, LAST_BLANK, N_FOUND, N_OVERLOADED = range(5)
"""Indices of `Stream.clock`. Column `k` of the buffers holds sample `ORIGIN + k`.

N_OVERLOADED counts the samples at which the bound on work cut a fit short.
"""
LAST_SPIKE, LAST_MATCH, N_MATCHES = range(3)
"""Columns of the units' `history`, which has a row for each template: the sample of its latest spike, the time of its
latest match whether or not that was labelled, and a fading count of its matches."""
BLANKED_SHARE = 0
"""Index of `Stream.recent`."""


class Stream(NamedTuple):
    """The first five are buffers of (n_channels, width)."""

    wave: Float32Array
    """The conditioned signal, in the units of the input."""
    wave_explained: Float32Array
    """The sum of the accepted spikes, with the parts that have yet to arrive."""
    white: Float32Array
    """The whitened signal, in noise deviations."""
    white_explained: Float32Array
    residual: Float32Array
    """`white` minus `white_explained`."""
    clock: Int64Array
    unsorted_time: Int64Array
    """Per channel, the sample at which an unexplained spike last reached it."""
    unsorted_size: Float32Array
    """Per channel, the height of that spike in noise deviations."""
    pending_until: Int64Array
    """Per channel, until when a fitted spike is about to be due. A wide spike's band-passed peak comes before that."""
    may_have_peak: BoolArray
    """Per channel, whether the present tile may hold an unexplained spike."""
    inverse_sigma: Float32Array
    level: Float32Array
    """Per channel, the variance of `residual` over the last few tens of milliseconds, relative to the model's."""
    recent: Float64Array
    """Other running means, as named above."""
    huge_until: Int64Array
    """Per channel, until when a fit may still see a huge peak. The last is the latest of them all."""
    n_kept: int
    """Columns of the past that are kept when the contents move."""


class Found(NamedTuple):
    """Output rows, of which `Stream.clock[N_FOUND]` are filled."""

    time: Float64Array
    """In samples, with a fraction."""
    sample: Int64Array
    """As it is published, or NEVER for a match that is subtracted but may be no spike at all."""
    which: Int32Array
    """The template's place in the model; that plus the number of templates for a match that is too small or too
    foreign to be the unit's; or -1 minus the channel for an unexplained spike."""
    size: Float32Array
    """Relative to the template, or for an unexplained spike its peak."""
    widening: Float32Array
    """The coefficient of the template's change with width."""
    lead: Float32Array
    """In log posterior, over the next best explanation."""
    foreign: Float32Array
    """The probability that it is none of the model's doing."""


def new_found(room: int) -> Found:
    return Found(
        time=np.zeros(room, np.float64),
        sample=np.zeros(room, np.int64),
        which=np.zeros(room, np.int32),
        size=np.zeros(room, np.float32),
        widening=np.zeros(room, np.float32),
        lead=np.zeros(room, np.float32),
        foreign=np.zeros(room, np.float32),
    )


def new_stream(n_channels: int, timing: Timing) -> Stream:
    before_window = max(2 * timing.level_window, timing.template_before, timing.tail)
    n_kept = round_up(timing.n_seen + before_window + WIDTH, WIDTH)
    least_width = n_kept + SPAN + timing.template_length + TILE + 2 * LONG_RUN
    # An odd number of cache lines per row spreads the channels over the cache.
    width = round_up(least_width, 2 * WIDTH) + WIDTH
    wave, wave_explained, white, white_explained, residual = np.zeros((5, n_channels, width), np.float32)
    clock = np.zeros(5, np.int64)
    clock[ORIGIN] = -n_kept
    return Stream(
        wave=wave,
        wave_explained=wave_explained,
        white=white,
        white_explained=white_explained,
        residual=residual,
        clock=clock,
        unsorted_time=np.full(n_channels, NEVER, np.int64),
        unsorted_size=np.zeros(n_channels, np.float32),
        pending_until=np.zeros(n_channels, np.int64),
        may_have_peak=new_flags(n_channels),
        inverse_sigma=np.zeros(n_channels, np.float32),
        level=np.ones(n_channels, np.float32),
        recent=np.zeros(1),
        huge_until=np.full(n_channels + 1, NEVER, np.int64),
        n_kept=n_kept,
    )


@step
def slide(buffer: Float32Array, by: int, n_kept: int) -> None:
    """Move `n_kept` columns of `buffer`, a whole number of lanes, `by` columns left to the start of each row."""
    for row in range(len(buffer)):
        for k in range(0, n_kept, WIDTH):
            store(buffer, row, k, load(buffer, row, k + by))


@step
def _make_room(stream: Stream, timing: Timing, by: int) -> None:
    keep_small()
    ahead = stream.n_kept + (timing.template_length + WIDTH - 1) // WIDTH * WIDTH
    for buffer in (stream.wave, stream.white, stream.residual):
        slide(buffer, by, stream.n_kept)
    for buffer in (stream.wave_explained, stream.white_explained):
        slide(buffer, by, ahead)
        for row in range(len(buffer)):
            buffer[row, ahead:] = 0
    stream.clock[ORIGIN] += by


@inlined
def append_tile(stream: Stream, bank: Bank, timing: Timing, signal: Float32Array, at: int, n_samples: int) -> None:
    """Append `signal[:, at : at + n_samples]`, at most a tile, to `stream`. Whiten it, and set `may_have_peak`."""
    column = stream.clock[NOW] - stream.clock[ORIGIN]
    wave = stream.wave
    if column > stream.n_kept + SPAN:
        _make_room(stream, timing, column - stream.n_kept)
        column = stream.n_kept
    due = column - timing.look_ahead + timing.band_delay
    for c in range(len(signal)):
        for t in range(0, n_samples, WIDTH):
            store(wave, c, column + t, load_some(signal, c, at + t, n_samples - t))
    if column // WIDTH != (column + n_samples) // WIDTH:  # The CPU cannot foresee this many rows by itself.
        for c in range(len(signal)):
            for buffer in (wave, stream.white, stream.white_explained, stream.residual):
                prefetch(buffer, c, column + n_samples + 2 * WIDTH)
            prefetch(stream.wave_explained, c, due + n_samples + 2 * WIDTH)
            prefetch(signal, c, at + n_samples + WIDTH)
    for c in range(len(signal)):
        window_start = column - bank.whitener.taps.shape[1] + 1
        apply_filter(bank.whitener, c, wave, window_start, stream.white, c, column, n_samples)
    for c in range(len(signal)):
        n_over = n_huge = zeros()
        for t in range(0, n_samples, WIDTH):
            n_huge = n_huge + (abs(load(wave, c, column + t)) * bank.inverse_sigma[c] > HUGE_SIGMA)
            unexplained = load(wave, c, due + t) - load(stream.wave_explained, c, due + t)
            n_over = n_over + (abs(unexplained) * bank.inverse_sigma[c] > UNSORTED_SIGMA)
            residual = load(stream.white, c, column + t) - load(stream.white_explained, c, column + t)
            store(stream.residual, c, column + t, residual)
        stream.may_have_peak[c] = any_positive(n_over)
        if any_positive(n_huge):
            stream.huge_until[c] = stream.huge_until[-1] = stream.clock[NOW] + n_samples + stream.n_kept


@step
def follow_levels(stream: Stream, bank: Bank, timing: Timing, now: int) -> None:
    """Add to the running means the WIDTH latest samples whose spikes have been decided."""
    n_back = timing.n_taps + WIDTH
    weight = WIDTH / timing.recovery
    is_blanked = now - stream.clock[LAST_BLANK] < n_back
    blanked_share = stream.recent[BLANKED_SHARE]
    if is_blanked or blanked_share > 1e-6:
        stream.recent[BLANKED_SHARE] += weight / BLANKED_RECOVERIES * (is_blanked - blanked_share)
    if not is_blanked:
        for c in range(len(stream.level)):
            values = load(stream.residual, c, now - stream.clock[ORIGIN] - n_back)
            power = total(values * values) / WIDTH * bank.inverse_white_variance[c]
            level = stream.level[c]
            change = min(power, MOST_LEVEL_RISE * level) - level
            stream.level[c] = max(LEAST_LEVEL, level + weight / LEVEL_RECOVERIES * change)


@inlined
def report(
    stream: Stream,
    found: Found,
    time: float,
    sample: int,
    which: int,
    size: float,
    widening: float,
    lead: float,
    foreign: float,
) -> None:
    """Fill the next row of `found`."""
    row = stream.clock[N_FOUND]
    found.time[row] = time
    found.sample[row] = sample
    found.which[row] = which
    found.size[row] = size
    found.widening[row] = widening
    found.lead[row] = lead
    found.foreign[row] = foreign
    stream.clock[N_FOUND] = row + 1


@inlined
def spike_samples(
    templates: Templates, rows: Float32Array, template_site: int, start: float, size: float, widening: float
) -> Lanes:
    """WIDTH samples of a spike, from the fractional column `start` of its template on.

    `rows` is `templates.wave` or `templates.white`, and `template_site` is an index of `templates.site`.
    """
    steps = int(np.floor((TEMPLATE_PAD + start) * SHIFT_PHASES + 0.5))
    column = steps // SHIFT_PHASES
    phase = steps % SHIFT_PHASES
    shifted = zeros()
    for tap in range(SHIFT_TAPS):
        values = load(rows, 2 * template_site, column + tap - (SHIFT_PAD - 1))
        shifted = add_product(shifted, values, load_one(templates.shifts, phase, tap))
    earlier = load(rows, 2 * template_site + 1, column)
    later_share = single(phase / SHIFT_PHASES)
    later = load(rows, 2 * template_site + 1, column + 1)
    change = earlier + later_share * (later - earlier)
    return size * shifted + widening * change


@step
def subtract(stream: Stream, bank: Bank, timing: Timing, unit: int, time: float, size: float, widening: float) -> int:
    """Count a whole spike as explained in `stream`, with the part that has yet to arrive. Returns the operations."""
    templates = bank.templates
    length = timing.template_length
    sample = int(np.floor(time + 0.5))
    column = sample - timing.template_before - stream.clock[ORIGIN]
    for k in range(intp(templates.start[unit]), intp(templates.start[unit + 1])):
        site = templates.site[k]
        for t in range(0, length, WIDTH):
            start = t + (sample - time)
            inside = first_lanes(length - t)
            wave = inside * spike_samples(templates, templates.wave, k, start, size, widening)
            store(stream.wave_explained, site, column + t, load(stream.wave_explained, site, column + t) + wave)
            white = inside * spike_samples(templates, templates.white, k, start, size, widening)
            explained = load(stream.white_explained, site, column + t) + white
            store(stream.white_explained, site, column + t, explained)
            store(stream.residual, site, column + t, load(stream.white, site, column + t) - explained)
        stream.may_have_peak[site] = True
    return _OPERATIONS_PER_SUBTRACTED_SAMPLE * length * (templates.start[unit + 1] - templates.start[unit])


@inlined
def noise_before(stream: Stream, timing: Timing, channel: int, column: int) -> float:
    """How many times the usual variance a channel had just before `column`, or 1 if that is within chance.

    It is the lesser of two windows' power, so that one unexplained spike does not pass for noise. A noise that
    has lasted is known better from `level`.
    """
    earlier = later = zeros()
    for t in range(column - timing.level_window, column, WIDTH):
        unexplained = load(stream.wave, channel, t) - load(stream.wave_explained, channel, t)
        scaled = unexplained * stream.inverse_sigma[channel]
        later = add_product(later, scaled, scaled)
        before = t - timing.level_window
        unexplained = load(stream.wave, channel, before) - load(stream.wave_explained, channel, before)
        scaled = unexplained * stream.inverse_sigma[channel]
        earlier = add_product(earlier, scaled, scaled)
    power = min(total(earlier), total(later)) / timing.level_window
    return max(1.0, max(power, stream.level[channel]) - CHANCE_LEVEL)


@step
def shadow_on(stream: Stream, timing: Timing, now: int) -> float:
    """The noise variance that a huge peak of the last few milliseconds adds on every channel.

    Its far field, its share in the reference and its slow tail all lie beyond its template.
    """
    keep_small()
    end = now + 1 - stream.clock[ORIGIN]
    largest = zeros()
    for c in range(len(stream.wave)):
        if now < stream.huge_until[c]:
            for t in range(end - timing.n_seen - 2 * timing.level_window, end, WIDTH):
                largest = larger(largest, abs(load(stream.wave, c, t)) * stream.inverse_sigma[c])
    return max(0.0, (highest(largest) / HUGE_SIGMA) ** 2 - 1)
