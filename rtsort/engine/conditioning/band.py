"""The causal band-pass: a second-order Butterworth section at each edge.

It is gentle on purpose. Steeper edges would ring for longer and delay the spike, and the optimal filters reject
what is left of the noise anyway.
"""

from functools import cache

import numpy as np

from rtsort.core.arrays import ComplexArray, Float32Array, Float64Array, FloatArray
from rtsort.core.settings import Settings

HIGHEST_EDGE = 0.4
"""The upper edge, as a share of the rate, stays clear of the Nyquist frequency."""
TYPICAL_TROUGH_MS = 0.12
"""Deviation of the Gaussian pulse that stands in for a spike whose shape is not known."""
TYPICAL_WIDENING = 0.12
"""Late in a burst, a spike lasts about this share longer. The change with width is exact there and at 0."""
_HIGH_PASS_LOG_SLOPE = 2
"""`d log H / d log f` at 0 Hz, where a second-order high-pass rises with the square of the frequency."""
_LEAST_LOG_SLOPE = -4
"""The low-pass ends in a zero, where `d log H / d log f` has no bound."""


def pass_band_hz(settings: Settings, rate_hz: float) -> tuple[float, float]:
    return settings.high_pass_hz, min(settings.low_pass_hz, HIGHEST_EDGE * rate_hz)


def sections(band_hz: tuple[float, float], rate_hz: float) -> Float64Array:
    """(2, 5): b0, b1, b2, a1, a2 of the high-pass, then of the low-pass."""
    rows = []
    for edge_hz, is_high_pass in zip(band_hz, (True, False), strict=True):
        warped = np.tan(np.pi * edge_hz / rate_hz)  # The edge, for the bilinear transform.
        squared = warped * warped
        numerator = [1, -2, 1] if is_high_pass else [squared, 2 * squared, squared]
        a0 = 1 + 2**0.5 * warped + squared
        a1 = 2 * (squared - 1)
        a2 = 1 - 2**0.5 * warped + squared
        rows.append(np.array([*numerator, a1, a2]) / a0)
    return np.array(rows)


@cache
def response(band_hz: tuple[float, float], rate_hz: float, n_fft: int) -> ComplexArray:
    """(n_fft // 2 + 1,): the complex gain at the frequencies of a real FFT of `n_fft` samples."""
    return gain_at(band_hz, rate_hz, np.fft.rfftfreq(n_fft, 1 / rate_hz))


def gain_at(band_hz: tuple[float, float], rate_hz: float, frequency_hz: FloatArray) -> ComplexArray:
    """The complex gain, in the shape of `frequency_hz`."""
    angle = 2 * np.pi * frequency_hz / rate_hz
    delay = np.cos(angle) - 1j * np.sin(angle)
    gains = []
    for b0, b1, b2, a1, a2 in sections(band_hz, rate_hz):
        numerator = b0 + b1 * delay + b2 * delay * delay
        denominator = 1 + a1 * delay + a2 * delay * delay
        gains.append(numerator / denominator)
    return np.asarray(gains[0] * gains[1])


def typical_delay(band_hz: tuple[float, float], rate_hz: float) -> int:
    """How many samples the band-pass moves the extremum of a typical spike."""
    n_fft = 1024
    centre = n_fft // 2
    sd_samples = TYPICAL_TROUGH_MS * rate_hz / 1000
    pulse = np.exp(-0.5 * ((np.arange(n_fft) - centre) / sd_samples) ** 2)
    band_passed = np.fft.irfft(np.fft.rfft(pulse) * response(band_hz, rate_hz, n_fft))
    return int(band_passed.argmax()) - centre


@cache
def widening_matrix(band_hz: tuple[float, float], rate_hz: float, extremum: int, length: int) -> Float32Array:
    """(length, length): a band-passed spike times this is its change when the raw spike is stretched in time.

    Stretching `x(t)` by a small share `w` adds `-w t x'(t)`. The band-pass does not stretch with it, and making up
    for that is a filter of gain `d log H / d log f`.
    """
    n_fft = 4 * length
    gain = response(band_hz, rate_hz, n_fft)
    angle = 2 * np.pi * np.fft.rfftfreq(n_fft)
    impulse_response = np.fft.irfft(gain)
    gain_slope = -1j * np.fft.rfft(np.arange(n_fft) * impulse_response)
    log_slope = np.full(len(gain), _HIGH_PASS_LOG_SLOPE, complex)
    log_slope[1:-1] = angle[1:-1] * gain_slope[1:-1] / gain[1:-1]
    log_slope.real = np.maximum(log_slope.real, _LEAST_LOG_SLOPE)

    frequency_hz = np.fft.rfftfreq(n_fft, 1 / rate_hz)
    taper_edge_hz = 1.5 * band_hz[1]
    taper = 1 / (1 + (frequency_hz / taper_edge_hz) ** 8)
    impulses = np.fft.rfft(np.eye(length), n_fft) * taper
    slope = np.fft.irfft(impulses * 1j * angle)[:, :length]
    correction = np.fft.irfft(impulses * log_slope)[:, :length]
    rate_of_change = -(np.arange(length) - extremum) * slope - correction

    n_steps = 4096
    small_stretch = np.eye(length) + rate_of_change * TYPICAL_WIDENING / n_steps
    stretch = np.linalg.matrix_power(small_stretch, n_steps)
    return np.asarray((stretch - np.eye(length)) / TYPICAL_WIDENING, np.float32)
