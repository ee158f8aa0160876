"""From raw samples to the signal that is sorted: band-pass, cancelling, reference, and last of all blanking."""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, UInt8Array
from rtsort.core.model import Model, n_samples, round_up
from rtsort.engine.conditioning import band, periodic
from rtsort.engine.kernels.jit import inlined, single, step
from rtsort.engine.kernels.lanes import WIDTH, first_lanes, larger, load, load_some, only_where, store, total, zeros

CLEAR, ARTEFACT, NOT_FINITE, WITHHELD = range(4)
"""Why a sample is blanked. WITHHELD covers what the caller knows of: the start, gaps and marked stimulation."""

RECOVERY_MS = 1.0
"""A blank lasts this long after the last disturbed sample."""
MAJORITY = 0.6
"""The share of channels that must be disturbed at once."""
DISTURBED_SIGMA = 6.0
"""On a wide probe no spike lifts most channels this high."""
RINGING_SIGMA = 3.0
"""Keeps a blank going while an amplifier settles."""
JUMP_SIGMA = 15.0
JUMP_RATIO = 7.0
"""A step this large, and this many times the two before, rises faster than a membrane can."""
EVEN_SHARE = 0.2
"""Even a spike that lifts most channels leaves them under this share of its peak. An artefact does not."""
STUCK_MS = 1.0
"""Identical samples for this long mean a rail or a frozen converter."""
LEAST_STUCK_SAMPLES = 16
"""A floor under that, which takes effect at low rates."""
STILL_STUCK_DIVISOR = 4
"""A run this many times shorter keeps a blank going."""
LEAST_REFERENCE_CHANNELS = 12
"""Fewer good channels than this get no common average."""
REFERENCE_WIDTH_SIGMA = 3.0
"""Channels this far from the common average count a quarter in it, so spikes hardly leak into other channels."""
COMMON_MEMORY_S = 0.2
"""The time constant with which the power of the common average is followed."""
MOST_PATTERNS = 3
"""Of shared noise, besides the common average."""
PATTERN_ROUNDS = 4
"""Of the reweighted fit of the patterns. The weights narrow over the first three."""
ABSENT_PATTERN_POWER = 4.0
PATTERN_MEMORY_SHARE = 0.05
"""A pattern is left in the signal while its power, in noise variances, is no more than chance gives any pattern. That
power is followed over this share of COMMON_MEMORY_S."""
PATTERN_HOLD_SHARE = 5.0
"""The highest recent power counts, and fades over this many times COMMON_MEMORY_S. Taking a pattern out changes the
spikes a little, so between bouts of noise it stays out."""
MOST_PATTERN_RISE = 9.0
"""No sample counts as more than this many times the power, so that a spike does not bring a pattern back."""
LEAST_PATTERN_WEIGHT = 1e-3
"""Keeps that fit finite when all of a pattern's channels are ignored."""
UNDERFLOW = 1e-30
"""A dead channel's filter state is zeroed here, before it decays into slow denormal numbers."""
ABSURD = 1e15
"""No converter gives such a value, and its square would overflow, so it counts as infinite."""
_BATCH = 32
"""Samples that are conditioned, one row each, before they are written out by channel."""

_N_STATE_ROWS = 9
_RAW_1, _RAW_2, _OLD_STEP, _HIGH_1, _HIGH_2, _LOW_1, _LOW_2, _MISSING, _UNCHANGED = range(_N_STATE_ROWS)
"""Rows of `Conditioner.state`: the last two values of the input, the size of its step before those, the last two
outputs of each section, whether the input has no value, and for how many samples it has not changed."""
_BLANK_LEFT, _BLANK_KIND, _COMMON_POWER, _RESTART = range(4)
"""Indices of `Conditioner.status`: the samples left of a blank, its reason, the power of the common average, and the
samples that are still to be withheld."""
_PATTERN_RESIDUAL = MOST_PATTERNS + 1
"""The last row of `Conditioner.patterns`."""


class Conditioner(NamedTuple):
    """Rows of channels are padded with zeros to `width`, a whole number of lanes."""

    sections: Float32Array
    """See `band.sections`."""
    inverse_sigma: Float32Array
    """(1, width): 0 on channels that are left out, and everywhere until the noise is known."""
    state: Float32Array
    """(_N_STATE_ROWS, width): rows as named above."""
    passed: Float32Array
    """(_BATCH, width): the band-passed samples being worked on."""
    status: Float64Array
    """Scalars, as named above."""
    canceller: periodic.Canceller
    patterns: Float32Array
    """Shared noise in noise deviations, one orthonormal row each, and last a row for what their fit leaves."""
    pattern_sizes: Float32Array
    """(3, MOST_PATTERNS + 1): of each pattern, its size in the present sample, its power, and the highest of late."""
    n_lines: int
    n_patterns: int
    """With the common average as the first, or 0 if that is all."""
    n_good: int
    is_wide: bool
    referenced: bool
    recovery_samples: int
    stuck_samples: int
    common_rate: float
    """The weight of each new sample in the power of the common average."""


def new_conditioner(band_hz: tuple[float, float], rate_hz: float, n_channels: int) -> Conditioner:
    """One that only band-passes, since the noise is not known yet."""
    width = round_up(n_channels, WIDTH)
    status = np.zeros(4)
    status[_RESTART] = 1
    return Conditioner(
        sections=band.sections(band_hz, rate_hz).astype(np.float32),
        inverse_sigma=np.zeros((1, width), np.float32),
        state=np.zeros((_N_STATE_ROWS, width), np.float32),
        passed=np.zeros((_BATCH, width), np.float32),
        status=status,
        canceller=periodic.new_canceller(rate_hz, width),
        patterns=np.zeros((_PATTERN_RESIDUAL + 1, width), np.float32),
        pattern_sizes=np.ones((3, MOST_PATTERNS + 1), np.float32),
        n_lines=0,
        n_patterns=0,
        n_good=0,
        is_wide=False,
        referenced=False,
        recovery_samples=n_samples(RECOVERY_MS, rate_hz),
        stuck_samples=max(LEAST_STUCK_SAMPLES, n_samples(STUCK_MS, rate_hz)),
        common_rate=1 / (COMMON_MEMORY_S * rate_hz),
    )


def uses_reference(is_wide: bool, good: BoolArray, reference: str) -> bool:
    """Whether the common average is subtracted. `good` is (n_channels,)."""
    return reference == "auto" and is_wide and int(good.sum()) >= LEAST_REFERENCE_CHANNELS


class Cleaning(NamedTuple):
    """What a model's noise asks of the conditioner."""

    inverse_sigma: Float32Array
    """(n_channels,)."""
    common_sigma: float
    lines_hz: tuple[float, ...]
    patterns: Float32Array
    """(n_patterns, n_channels), as in `Conditioner`."""
    pattern_powers: Float32Array
    """(n_patterns,), in noise variances."""
    n_good: int
    is_wide: bool
    referenced: bool


def cleaning_for(model: Model, reference: str) -> Cleaning:
    noise = model.noise
    good = noise.good
    referenced = uses_reference(model.probe.is_wide, good, reference)
    shared = patterns = np.empty((0, len(good)), np.float32)
    if referenced and noise.patterns:
        shared = np.array([np.ones(len(good)), *noise.patterns[:MOST_PATTERNS]]) * noise.inverse_sigma
        patterns = np.linalg.qr(shared.T)[0].T * good
    return Cleaning(
        inverse_sigma=noise.inverse_sigma,
        common_sigma=noise.common_sigma,
        lines_hz=noise.lines_hz[: periodic.MOST_SOURCES],
        patterns=patterns,
        pattern_powers=np.square(shared).sum(axis=1),
        n_good=int(good.sum()),
        is_wide=uses_reference(model.probe.is_wide, good, "auto"),
        referenced=referenced,
    )


def with_cleaning(conditioner: Conditioner, cleaning: Cleaning, rate_hz: float) -> Conditioner:
    """The same running state, with other levels. It takes over the arrays of `conditioner`, and its place."""
    n_patterns, n_channels = cleaning.patterns.shape
    if not conditioner.n_good:
        conditioner.status[_COMMON_POWER] = cleaning.common_sigma**2
    conditioner.inverse_sigma[0, :n_channels] = cleaning.inverse_sigma
    if cleaning.lines_hz or conditioner.n_lines:
        periodic.tune(conditioner.canceller, cleaning.lines_hz, rate_hz)
    if n_patterns:
        conditioner.patterns[:n_patterns, :n_channels] = cleaning.patterns
        new = slice(conditioner.n_patterns, n_patterns)  # They have just been seen, so they start as present.
        conditioner.pattern_sizes[1, new] = cleaning.pattern_powers[new]
    return conditioner._replace(
        n_lines=len(cleaning.lines_hz),
        n_patterns=n_patterns,
        n_good=cleaning.n_good,
        is_wide=cleaning.is_wide,
        referenced=cleaning.referenced,
    )


def withhold(conditioner: Conditioner, n_withheld: int) -> None:
    """Have `conditioner` blank the next `n_withheld` samples and the recovery after them, and restart its filters."""
    status = conditioner.status
    status[_RESTART] = max(status[_RESTART], n_withheld, 1)


@inlined
def _band_pass(conditioner: Conditioner, raw: Float32Array, row: int, t: int, stuck_samples: int) -> tuple[float, ...]:
    """Filter a row of `raw` into row `t` of `passed`, keeping NaN and infinity out of the filters.

    Returns how many channels have jumped, are unchanged for `stuck_samples`, without a value, and newly so.
    """
    sections = conditioner.sections
    state = conditioner.state
    passed = conditioner.passed
    n_channels = raw.shape[1]
    common_power = single(conditioner.status[_COMMON_POWER])
    n_sudden = n_stuck = n_missing = n_lost = zeros()
    for c in range(0, n_channels, WIDTH):
        is_channel = first_lanes(n_channels - c)
        scale = load(conditioner.inverse_sigma, 0, c)
        value = load_some(raw, row, c, n_channels - c)
        is_finite = (abs(value) < ABSURD) * is_channel
        was_missing = load(state, _MISSING, c)
        value = only_where(value, is_finite)
        is_running = is_finite * (1 - was_missing)

        # Differences come first, so that an offset or a field potential costs no precision.
        last_value = load(state, _RAW_1, c)
        change = only_where(value - last_value, is_running)
        last_change = only_where(last_value - load(state, _RAW_2, c), is_running)
        high_1 = load(state, _HIGH_1, c)
        high_2 = load(state, _HIGH_2, c)
        low_1 = load(state, _LOW_1, c)
        low_2 = load(state, _LOW_2, c)
        high = sections[0, 0] * (change - last_change) - sections[0, 3] * high_1 - sections[0, 4] * high_2
        high = only_where(high, (abs(high) + abs(high_1) > UNDERFLOW) * is_running)
        low = sections[1, 0] * (high + 2 * high_1 + high_2) - sections[1, 3] * low_1 - sections[1, 4] * low_2
        low = only_where(low, (abs(low) > UNDERFLOW) * is_running)
        store(state, _RAW_2, c, only_where(last_value, is_running) + only_where(value, 1 - is_running))
        store(state, _RAW_1, c, value)
        store(state, _HIGH_2, c, high_1 * is_running)
        store(state, _HIGH_1, c, high)
        store(state, _LOW_2, c, low_1 * is_running)
        store(state, _LOW_1, c, low)
        store(state, _MISSING, c, is_channel - is_finite)
        store(passed, t, c, low)

        jump = abs(change)
        is_good = scale > 0
        scaled_jump = jump * scale
        is_large_jump = scaled_jump * scaled_jump > JUMP_SIGMA**2 * (1 + common_power * scale * scale)
        is_abrupt = jump > JUMP_RATIO * larger(abs(last_change), load(state, _OLD_STEP, c))
        is_sudden = is_large_jump * is_abrupt
        store(state, _OLD_STEP, c, abs(last_change))
        n_sudden = n_sudden + is_sudden
        n_unchanged = (load(state, _UNCHANGED, c) + 1) * (jump == 0)
        store(state, _UNCHANGED, c, n_unchanged)
        n_stuck = n_stuck + (n_unchanged > stuck_samples - 1) * is_good
        n_missing = n_missing + is_channel - is_finite
        n_lost = n_lost + (is_channel - is_finite) * (1 - was_missing) * is_good
    if total(n_sudden + n_stuck + n_missing) == 0:  # As nearly always.
        return single(0), single(0), single(0), single(0)
    return total(n_sudden), total(n_stuck), total(n_missing), total(n_lost)


@inlined
def _count_high(conditioner: Conditioner, t: int, limit: float) -> float:
    """How many channels in row `t` of `passed` are over `limit` deviations of their own and the common noise."""
    n_high = zeros()
    common_power = single(conditioner.status[_COMMON_POWER])
    for c in range(0, conditioner.passed.shape[1], WIDTH):
        scale = load(conditioner.inverse_sigma, 0, c)
        height = load(conditioner.passed, t, c) * scale
        n_high = n_high + (height * height > limit * limit * (1 + common_power * scale * scale))
    return total(n_high)


@step
def _is_even(conditioner: Conditioner, t: int) -> bool:
    """Whether most channels in row `t` of `passed` are of a size with the largest."""
    passed = conditioner.passed
    scale = conditioner.inverse_sigma
    peak = 0.0
    for c in range(passed.shape[1]):
        peak = max(peak, abs(passed[t, c]) * scale[0, c])
    n_large = 0
    for c in range(passed.shape[1]):
        n_large += abs(passed[t, c]) * scale[0, c] > EVEN_SHARE * peak
    return n_large > MAJORITY * conditioner.n_good


@inlined
def _filter_and_check(conditioner: Conditioner, raw: Float32Array, row: int, t: int) -> int:
    """Band-pass a row of `raw` into row `t` of `passed`, and cancel steady interference there.

    Returns why the sample starts or prolongs a blank, or CLEAR.
    """
    status = conditioner.status
    majority = MAJORITY * conditioner.n_good
    is_recovering = status[_BLANK_LEFT] > 0 and status[_BLANK_KIND] == ARTEFACT
    stuck_samples = conditioner.stuck_samples // (STILL_STUCK_DIVISOR if is_recovering else 1)
    n_sudden, n_stuck, n_missing, n_lost = _band_pass(conditioner, raw, row, t, stuck_samples)
    for k in range(conditioner.n_lines):
        learns = status[_BLANK_LEFT] == 0
        periodic.cancel(conditioner.canceller, k, conditioner.passed, t, conditioner.inverse_sigma, learns)
    if status[_RESTART] > 0:
        status[_RESTART] -= 1
        return WITHHELD
    if n_lost > 0 or n_missing >= MAJORITY * raw.shape[1]:
        return NOT_FINITE
    if n_sudden > majority or n_stuck > majority:
        return ARTEFACT
    if is_recovering:
        return ARTEFACT if _count_high(conditioner, t, single(RINGING_SIGMA)) > majority else CLEAR
    if conditioner.is_wide and _count_high(conditioner, t, single(DISTURBED_SIGMA)) > majority:
        return ARTEFACT if _is_even(conditioner, t) else CLEAR
    return CLEAR


@inlined
def _common_average(passed: Float32Array, inverse_sigma: Float32Array, t: int) -> float:
    """A mean of row `t` of `passed` that ignores the channels on which a spike is under way, by reweighting."""
    summed = weights = zeros()
    for c in range(0, passed.shape[1], WIDTH):
        scale = load(inverse_sigma, 0, c)
        summed = summed + scale * scale * load(passed, t, c)
        weights = weights + scale * scale
    average = total(summed) / total(weights)
    for inverse_width in (single(0.5 / REFERENCE_WIDTH_SIGMA), single(1 / REFERENCE_WIDTH_SIGMA)):
        summed = weights = zeros()
        for c in range(0, passed.shape[1], WIDTH):
            values = load(passed, t, c)
            scale = load(inverse_sigma, 0, c)
            deviation = (values - average) * (scale * inverse_width)
            weight = scale / (1 + deviation * deviation)
            summed = summed + weight * weight * values
            weights = weights + weight * weight
        average = total(summed) / total(weights)
    return average


@step
def _remove_patterns(conditioner: Conditioner, t: int) -> None:
    """Fit the shared noises to row `t` of `passed` and subtract them. Channels with a spike under way are ignored."""
    passed = conditioner.passed
    patterns = conditioner.patterns
    width = passed.shape[1]
    for c in range(0, width, WIDTH):
        store(patterns, _PATTERN_RESIDUAL, c, load(passed, t, c) * load(conditioner.inverse_sigma, 0, c))
    sizes = conditioner.pattern_sizes
    sizes[0] = 0
    for turn in range(PATTERN_ROUNDS):
        inverse_width = single(min(turn, 2) / (2 * REFERENCE_WIDTH_SIGMA))
        for k in range(conditioner.n_patterns):
            summed = weights = zeros()
            for c in range(0, width, WIDTH):
                residual = load(patterns, _PATTERN_RESIDUAL, c)
                pattern = load(patterns, k, c)
                closeness = 1 / (1 + residual * residual * (inverse_width * inverse_width))
                weighted = closeness * closeness * pattern
                summed = summed + weighted * residual
                weights = weights + weighted * pattern
            size = total(summed) / (total(weights) + single(LEAST_PATTERN_WEIGHT))
            for c in range(0, width, WIDTH):
                residual = load(patterns, _PATTERN_RESIDUAL, c)
                store(patterns, _PATTERN_RESIDUAL, c, residual - size * load(patterns, k, c))
            sizes[0, k] += size

    # Taking out a pattern whose noise has stopped would only take a part of the spikes. The first is the reference.
    for k in range(1, conditioner.n_patterns):
        power = sizes[1, k]
        change = min(sizes[0, k] ** 2, MOST_PATTERN_RISE * power) - power
        sizes[1, k] = max(1.0, power + change * conditioner.common_rate / PATTERN_MEMORY_SHARE)
        sizes[2, k] = max(sizes[1, k], sizes[2, k] * (1 - conditioner.common_rate / PATTERN_HOLD_SHARE))
        kept = single(sizes[0, k] * min(1.0, (ABSENT_PATTERN_POWER / sizes[2, k]) ** 2))
        for c in range(0, width, WIDTH):
            store(patterns, _PATTERN_RESIDUAL, c, load(patterns, _PATTERN_RESIDUAL, c) + kept * load(patterns, k, c))
    for c in range(0, width, WIDTH):
        scale = load(conditioner.inverse_sigma, 0, c)
        values = load(passed, t, c)
        on_good_channels = only_where(load(patterns, _PATTERN_RESIDUAL, c) / scale, scale)
        cleaned = on_good_channels + only_where(values, scale == 0)
        store(passed, t, c, only_where(cleaned, abs(values)))


@step
def condition(conditioner: Conditioner, raw: Float32Array, out: Float32Array, blank: UInt8Array, at: int) -> bool:
    """Write `raw` (n_samples, n_channels) to `out[:, at:]`, and its blanking to `blank[at:]`. True if any is blanked.

    `out` is (n_channels, length), in the units of `raw`.
    """
    state = conditioner.state
    status = conditioner.status
    passed = conditioner.passed
    n_channels = raw.shape[1]
    any_blank = False
    for first in range(0, len(raw), _BATCH):
        n_in_batch = min(_BATCH, len(raw) - first)
        for t in range(n_in_batch):
            kind = _filter_and_check(conditioner, raw, first + t, t)
            if kind != CLEAR:
                status[_BLANK_LEFT] = conditioner.recovery_samples
                status[_BLANK_KIND] = kind
                for c in range(n_channels):  # As if the input had always stood here, so that nothing rings.
                    state[_RAW_2, c] = state[_RAW_1, c]
                state[_HIGH_1:_MISSING] = 0
            blank[at + first + t] = status[_BLANK_KIND] if status[_BLANK_LEFT] > 0 else CLEAR
            if status[_BLANK_LEFT] > 0:
                status[_BLANK_LEFT] -= 1
                passed[t] = 0
                any_blank = True
            elif conditioner.is_wide:
                common = _common_average(passed, conditioner.inverse_sigma, t)
                status[_COMMON_POWER] += conditioner.common_rate * (common * common - status[_COMMON_POWER])
                if conditioner.n_patterns:
                    _remove_patterns(conditioner, t)
                elif conditioner.referenced:
                    for c in range(0, n_channels, WIDTH):
                        values = load(passed, t, c)
                        store(passed, t, c, only_where(values - common, abs(values)))  # A dead channel stays flat.
        for c in range(n_channels):
            line = out[c, at + first :]
            for t in range(n_in_batch):
                line[t] = passed[t, c]
    return any_blank
