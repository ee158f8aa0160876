"""Finds what the engine can cancel in the residual: steady lines, and noise that distant sites share.

Signals are band-passed and (n_channels, n_samples), in the units of the input.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray, Int32Array, IntArray
from rtsort.core.model import LOWEST_LINE_HZ
from rtsort.core.records import Event
from rtsort.engine.conditioning import band
from rtsort.engine.conditioning.chain import MOST_PATTERNS
from rtsort.engine.conditioning.periodic import MOST_SOURCES, MOST_WANDER, table_hz
from rtsort.learning.spikes.space import Space

SEARCHED_CHANNELS = 4
SHORTEST_SEARCH_S = 0.7
"""Lines are looked for on this many of the noisiest channels, in stretches at least this long."""
LINE_RATIO = 40.0
"""A line has this many times the median power around it, which noise reaches once in a million million bins."""
FLOOR_BINS = 64
"""That median is over runs of this many bins."""
LEAST_LINE_SHARE = 0.04
"""Of a channel's variance. Weaker lines do less harm than cancelling them would."""
MANY_LINES = 12
LEAST_HARMONIC_SHARE = 0.5
"""With fewer of many lines at its harmonics, a source is slower than LOWEST_LINE_HZ, and may be a neuron."""
MAINS_HZ = (50.0, 60.0)
MAINS_PREFERENCE = 1.01
"""Of fundamentals that explain as much, the mains is the likeliest, and then the highest."""
STEADY_HZ = 0.15
"""From one stretch to the next, a machine keeps its frequency this well. A pacemaker neuron does not."""
STEADY_UP_TO_HZ = 200
"""Above this, that tolerance grows in proportion."""
STEADY_SHARE = 0.7
"""Any but the mains must also keep this share of its power. The common beat of neurons fades from the residual as
they get templates."""
REPORTED_HARMONICS = 40
CYCLE_POINTS = 1000
"""A source's size is read from one cycle, drawn at this many points from this many of its lowest lines."""

FAR_UM = 200.0
"""Sites this far apart share no spikes to speak of, so what they do share is noise."""
LEAST_SHARED_POWER = 6.0
"""In noise variances, summed over the sites."""
MOST_LOCAL_SHARE = 0.5
"""A pattern with more of its energy within one spike's reach cannot be taken out without taking spikes too."""
PATTERN_SAMPLES = 4000
PATTERN_ROUNDS = 30
"""A pattern is found from about this many samples, by this many rounds of power iteration."""

FIRST_STRETCHES = 5
SEARCH_EVERY = 3
"""Lines are looked for in each of the first stretches, and then in one of this many, unless one is suspected."""
SETTLING_STRETCHES = 2
"""The next search comes this many stretches after a find, when the engine has had time to cancel it."""


class Line(NamedTuple):
    frequency_hz: float
    """The fundamental."""
    harmonics_hz: Float64Array
    """Those that were seen."""
    share: float
    """Of the variance."""


class InterferenceTracker:
    """Keeps the list of what the engine is to cancel."""

    def __init__(self, space: Space, cancels_shared: bool) -> None:
        self.lines_hz = space.noise.lines_hz
        self.patterns = space.noise.patterns
        self._cancels_shared = cancels_shared
        self._n_stretches = 0
        self._search_due = 0
        """A value of `_n_stretches`."""
        self._suspected: Line | None = None
        """A line that has been seen once. It counts if the next search finds it unchanged."""

    def rescale(self, gains: Float64Array) -> None:
        self.patterns = tuple(np.asarray(pattern * gains, np.float32) for pattern in self.patterns)

    def update(self, residual: Float32Array, space: Space, is_troubled: bool, is_spoilt: bool) -> list[Event]:
        """While the signal `is_troubled`, every stretch is searched. A residual that `is_spoilt`, by blanks or by
        templates that may not fit, is searched for lines alone.
        """
        self._n_stretches += 1
        if self._n_stretches < self._search_due or residual.shape[1] < SHORTEST_SEARCH_S * space.rate_hz:
            return []
        event = self._look_for_line(residual, space, is_troubled)
        if event is None and self._suspected is None and self._cancels_shared and space.probe.is_wide and not is_spoilt:
            event = self._look_for_pattern(residual, space)
        if event is None:
            return []
        self._search_due = self._n_stretches + SETTLING_STRETCHES
        return [event]

    def _look_for_line(self, residual: Float32Array, space: Space, is_troubled: bool) -> Event | None:
        suspected = self._suspected
        is_due = is_troubled or self._n_stretches <= FIRST_STRETCHES or self._n_stretches % SEARCH_EVERY == 0
        if suspected is None and not is_due:
            return None
        self._suspected = None
        line = find_line(residual[noisiest_channels(space)], space)
        if line is None or any(_is_harmonic(line.frequency_hz, table_hz(known_hz)) for known_hz in self.lines_hz):
            return None
        if suspected is None or not _is_steady(line, suspected):
            self._suspected = line
            if self._n_stretches == 1 and not _is_mains(line.frequency_hz):  # No template is in use yet.
                self._search_due = self._n_stretches + SETTLING_STRETCHES
            return None
        others = [known_hz for known_hz in self.lines_hz if not _is_harmonic(known_hz, line.frequency_hz)]
        self.lines_hz = (*others, line.frequency_hz)[-MOST_SOURCES:]
        return line_event(line, residual, space)

    def _look_for_pattern(self, residual: Float32Array, space: Space) -> Event | None:
        pattern = find_pattern(residual, space)
        if pattern is None:
            return None
        self.patterns = (*self.patterns, pattern)[-MOST_PATTERNS:]
        return pattern_event(pattern, space)


# Steady lines.


def noisiest_channels(space: Space) -> IntArray:
    good = np.flatnonzero(space.noise.good)
    return good[np.argsort(-space.noise.sigma[good])[:SEARCHED_CHANNELS]]


def find_line(signal: Float32Array, space: Space) -> Line | None:
    """The strongest steady source in some channels of a signal."""
    if signal.shape[1] < SHORTEST_SEARCH_S * space.rate_hz:
        return None
    lines_hz, shares = _spectral_lines(signal, space.rate_hz)
    if not len(lines_hz):
        return None
    strongest_hz = lines_hz[shares.argmax()]
    fundamentals_hz = strongest_hz / np.arange(1, int(strongest_hz / LOWEST_LINE_HZ) + 1)
    orders = np.rint(lines_hz / fundamentals_hz[:, None])
    tolerance_hz = 0.5 * (1 + lines_hz / strongest_hz) * space.rate_hz / signal.shape[1]
    is_harmonic = np.abs(lines_hz - orders * fundamentals_hz[:, None]) < tolerance_hz
    preference = [MAINS_PREFERENCE if _is_mains(frequency_hz) else 1.0 for frequency_hz in fundamentals_hz]
    best = int(np.argmax(is_harmonic @ shares * preference))

    is_own = is_harmonic[best]
    is_weak = shares[is_own].sum() < LEAST_LINE_SHARE
    is_slower = len(lines_hz) > MANY_LINES and is_own.mean() < LEAST_HARMONIC_SHARE
    if is_weak or is_slower:
        return None
    own_orders = orders[best, is_own]
    weights = shares[is_own] * own_orders
    return Line(
        float(weights @ lines_hz[is_own] / (weights @ own_orders)), lines_hz[is_own], float(shares[is_own].sum())
    )


def _fast_fft_length(n_samples: int) -> int:
    """The largest power of two, or one and a half times that, within `n_samples`."""
    power_of_two = 1 << (n_samples.bit_length() - 1)
    half_again = power_of_two + power_of_two // 2
    return half_again if half_again <= n_samples else power_of_two


def _spectral_lines(signal: Float32Array, rate_hz: float) -> tuple[Float64Array, Float64Array]:
    """The frequency of each line in hertz, and its share of the variance on the channel where that is largest."""
    from scipy import fft

    n_fft = _fast_fft_length(signal.shape[1])
    power = np.abs(fft.rfft(signal[:, -n_fft:] * np.hanning(n_fft).astype(np.float32))) ** 2
    power = power[:, : power.shape[1] // FLOOR_BINS * FLOOR_BINS]
    runs = power.reshape(len(power), -1, FLOOR_BINS)
    medians = np.partition(runs, FLOOR_BINS // 2, axis=2)[:, :, FLOOR_BINS // 2]
    # The band-pass's edge is steep, so the floor is the higher of two neighbouring runs of bins.
    floor = np.repeat(np.maximum(medians, np.roll(medians, -1, axis=1)), FLOOR_BINS, axis=1)
    stands_out = (power > LINE_RATIO * floor).any(axis=0)

    total_power = power.sum(axis=1, keepdims=True) + np.finfo(np.float32).tiny
    share = (power / total_power).max(axis=0).astype(np.float64)
    is_peak = (share[1:-1] > share[:-2]) & (share[1:-1] >= share[2:])
    bins = np.flatnonzero(stands_out[1:-1] & is_peak) + 1
    left, middle, right = (np.log(share[bins + step] + 1e-30) for step in (-1, 0, 1))
    frequency_hz = (bins + 0.5 * (right - left) / (2 * middle - left - right)) * rate_hz / n_fft
    line_share = share[bins - 1] + share[bins] + share[bins + 1]
    is_fast_enough = frequency_hz >= LOWEST_LINE_HZ
    return frequency_hz[is_fast_enough], line_share[is_fast_enough]


def _is_mains(frequency_hz: float) -> bool:
    return any(abs(frequency_hz / mains_hz - 1) < MOST_WANDER for mains_hz in MAINS_HZ)


def _is_steady(line: Line, last: Line) -> bool:
    tolerance_hz = STEADY_HZ * max(1, last.frequency_hz / STEADY_UP_TO_HZ)
    has_kept_power = _is_mains(line.frequency_hz) or line.share > STEADY_SHARE * last.share
    return abs(line.frequency_hz - last.frequency_hz) <= tolerance_hz and has_kept_power


def _is_harmonic(frequency_hz: float, fundamental_hz: float) -> bool:
    order = max(1, round(frequency_hz / fundamental_hz))
    return abs(frequency_hz / order / fundamental_hz - 1) < MOST_WANDER / 2 and order < 1 / MOST_WANDER / 2


def _raw_cycle(line: Line, signal: Float32Array, space: Space) -> Float64Array:
    """(n_channels, CYCLE_POINTS): one cycle of a source, as it was before the band-pass."""
    n_samples = signal.shape[1]
    window = np.hanning(n_samples) / np.hanning(n_samples).sum()
    harmonics_hz = line.harmonics_hz[:REPORTED_HARMONICS]
    gains = band.gain_at(space.band_hz, space.rate_hz, harmonics_hz)
    cycle_s = np.linspace(0, 1 / line.frequency_hz, CYCLE_POINTS)
    cycle = np.zeros((len(signal), CYCLE_POINTS))
    for seen_hz, gain in zip(harmonics_hz, gains, strict=True):
        exact_hz = round(seen_hz / line.frequency_hz) * line.frequency_hz
        signal_phase = 2 * np.pi * exact_hz * np.arange(n_samples) / space.rate_hz
        cosine = signal @ (2 * window * np.cos(signal_phase)).astype(np.float32)
        sine = signal @ (2 * window * np.sin(signal_phase)).astype(np.float32)
        amplitude = (cosine - 1j * sine) / gain
        cycle_phase = 2 * np.pi * exact_hz * cycle_s
        cycle += np.outer(amplitude.real, np.cos(cycle_phase)) - np.outer(amplitude.imag, np.sin(cycle_phase))
    return cycle


# Shared noise.


def find_pattern(residual: Float32Array, space: Space) -> Float32Array | None:
    """(n_channels,): the deviation on each channel of the strongest noise that distant sites share."""
    scaled = residual[:, :: max(1, residual.shape[1] // PATTERN_SAMPLES)] * space.inverse_sigma[:, None]
    covariance = scaled @ scaled.T / scaled.shape[1]
    is_far = space.probe.distances_um > FAR_UM
    far_covariance = covariance * is_far
    if np.square(far_covariance).sum() < (LEAST_SHARED_POWER / 2) ** 2:
        return None

    # The covariance of near sites is unknown, since spikes add to it, so it is filled in from the pattern so far.
    loudest = covariance.diagonal().argmax()
    pattern = np.linalg.norm(far_covariance, axis=1) * np.sign(covariance[loudest])
    power = 0.0
    for _ in range(PATTERN_ROUNDS):
        direction = pattern / (np.linalg.norm(pattern) + 1e-20)
        pattern = far_covariance @ direction + power * direction * (~is_far @ direction**2)
        power = float(np.linalg.norm(pattern))

    energy_share = (pattern / (power + 1e-20)) ** 2
    if power < LEAST_SHARED_POWER or max(energy_share[core].sum() for core in space.probe.core) > MOST_LOCAL_SHARE:
        return None
    return np.asarray(pattern / power**0.5 * space.noise.sigma, np.float32)


# Events. Their messages have a place for the size, which `with_size` fills.


def line_event(line: Line, signal: Float32Array, space: Space) -> Event:
    """Says how large the source is before the band-pass, and where."""
    peaks = np.abs(_raw_cycle(line, signal, space)).max(axis=1) * space.noise.good
    frequency_hz = line.frequency_hz
    what = f"{frequency_hz:.0f} Hz mains" if _is_mains(frequency_hz) else f"A {frequency_hz:.1f} Hz line"
    return _event("periodic", what, peaks, "cancelled", space, frequency_hz=frequency_hz)


def pattern_event(pattern: Float32Array, space: Space) -> Event:
    return _event("shared", "Noise that distant sites share", np.abs(pattern), "cancelled", space)


def transient_event(template: Float32Array, sites: Int32Array, space: Space) -> Event:
    peaks = np.zeros(space.probe.n_channels)
    peaks[sites] = np.abs(template).max(axis=1)
    return _event("transient", "Transients that no neuron makes", peaks, "subtracted, and not published", space)


def _event(cause: str, what: str, sizes: FloatArray, remedy: str, space: Space, **details: float) -> Event:
    """`sizes` is (n_channels,), in the units of the input."""
    channel = int(space.probe.channels[sizes.argmax()])
    known = {"cause": cause, "amplitude": float(sizes.max()), "channel": channel}
    return Event("interference", 0, f"{what}, {{size}}, worst on channel {channel}; {remedy}.", known | details)


def with_size(event: Event, uv_per_bit: float | None) -> Event:
    """The event with its size in microvolts, or in the units of the input if the gain is not known."""
    amplitude = event.details["amplitude"] * (uv_per_bit or 1)
    two_digits = float(f"{amplitude:.2g}")
    unit = "µV" if uv_per_bit else "input units"
    message = event.message.format(size=f"{two_digits:g} {unit}")
    return Event(event.kind, event.sample, message, event.details | {"amplitude": amplitude})
