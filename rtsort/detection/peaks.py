"""Peaks in a multichannel signal, and how those of one spike are reduced to one."""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import (
    BoolArray,
    Float32Array,
    Float64Array,
    FloatArray,
    Int32Array,
    Int64Array,
    IntArray,
    RawArray,
)
from rtsort.core.model import n_samples
from rtsort.core.probe import Probe
from rtsort.engine.kernels.jit import kernel, single

MAD_TO_SIGMA = 1 / 0.6745
"""The deviation of Gaussian noise over its median absolute value."""
SAME_SPIKE_MS = 1.0
"""Peaks this close in time, on neighbouring sites, are one spike."""
LOBE_MS = 3.0
LOBE_SHARE = 0.4
"""A peak this soon after a larger one, and under this share of it, is that spike's overshoot."""
SIGNS = {"negative": (-1,), "positive": (1,), "both": (-1, 1)}
_EDGE_PAD_MS = 20
"""A signal is mirrored this far at each end, so that filtering by FFT does not wrap one end into the other."""
_BLOCK = 64
"""Samples that are tested against the threshold at once. Most blocks need no closer look."""
_SAMPLES_PER_EXTREMUM = 16
"""At first there is room for one extremum in this many samples."""


class Peaks(NamedTuple):
    """Each (n_peaks,)."""

    time: Float64Array
    """In samples, with a fraction."""
    channel: IntArray
    height: FloatArray
    """In noise deviations, and positive."""

    def at(self, which: IntArray | BoolArray) -> "Peaks":
        return Peaks(self.time[which], self.channel[which], self.height[which])


def join_peaks(parts: list[Peaks]) -> Peaks:
    nothing = np.empty(0)
    time = np.concatenate([nothing, *(part.time for part in parts)])
    channel = np.concatenate([nothing, *(part.channel for part in parts)])
    height = np.concatenate([nothing, *(part.height for part in parts)])
    return Peaks(time, channel.astype(np.int32), height.astype(np.float32))


def robust_sigma(signal: FloatArray, most: int = 1500) -> Float32Array:
    """(n_rows,): the deviation that the median absolute value implies (Martinez et al. 2009, Eq. 1).

    `signal` is (n_rows, n_samples). Long rows are thinned to between `most` samples and twice that.
    """
    stride = max(1, signal.shape[1] // most)
    size = np.abs(signal[:, ::stride])
    if not size.size:
        return np.zeros(len(signal), np.float32)
    middle = size.shape[1] // 2
    median = np.partition(size, middle, axis=1)[:, middle]
    return np.asarray(median * MAD_TO_SIGMA, np.float32)


def zero_phase_band_pass(signal: RawArray, band_hz: tuple[float, float], rate_hz: float) -> Float32Array:
    """Along the last axis, with the gain of second-order Butterworth edges run forth and back."""
    from scipy import fft

    length = signal.shape[-1]
    pad = min(n_samples(_EDGE_PAD_MS, rate_hz), length - 1)
    centred = signal - signal.mean(axis=-1, keepdims=True)
    pad_per_axis = [(0, 0)] * (signal.ndim - 1) + [(pad, pad)]
    padded = np.pad(centred.astype(np.float32), pad_per_axis, "reflect")

    n_fft = fft.next_fast_len(padded.shape[-1], real=True)
    frequency_hz = fft.rfftfreq(n_fft, 1 / rate_hz).astype(np.float32)
    over_lower_edge = (frequency_hz / band_hz[0]) ** 4
    over_upper_edge = (frequency_hz / band_hz[1]) ** 4
    gain = over_lower_edge / (1 + over_lower_edge) / (1 + over_upper_edge)
    filtered = fft.irfft(fft.rfft(padded, n_fft) * gain, n_fft)
    return np.asarray(filtered[..., pad : pad + length])


def interpolate_peaks(values: FloatArray, at: IntArray) -> tuple[Float64Array, Float64Array]:
    """The time in samples, and the value, of a parabola's vertex at each extremum `at` of `values` (length,)."""
    at = np.clip(at, 1, len(values) - 2)
    left, middle, right = values[at - 1], values[at], values[at + 1]
    curvature = 2 * middle - left - right
    offset = np.divide(0.5 * (right - left), curvature, out=np.zeros(len(at)), where=curvature != 0)
    offset = np.where(np.abs(offset) <= 0.5, offset, 0)
    time = at.astype(np.float64) + offset
    value = middle + 0.25 * (right - left) * offset
    return time, value


def local_maxima(values: FloatArray) -> Int64Array:
    """Their indices in `values` (length,). Of a plateau, the first."""
    inner = values[1:-1]
    return np.flatnonzero((inner > values[:-2]) & (inner >= values[2:])) + 1


@kernel
def _extrema(
    signal: FloatArray,
    inverse_sigma: FloatArray,
    threshold_sigma: float,
    time: Float64Array,
    channel: Int32Array,
    height: Float32Array,
) -> int:
    """Write the result of `extrema` to `time`, `channel` and `height`. Returns how many there are, room or not."""
    n_found = 0
    for c in range(len(signal)):
        scale = inverse_sigma[c] / single(threshold_sigma)
        for start in range(1, signal.shape[1] - 1, _BLOCK):
            block = signal[c, start : min(start + _BLOCK, signal.shape[1] - 1)]
            any_over = False
            for k in range(len(block)):
                any_over |= abs(block[k]) * scale > 1
            if not any_over:
                continue
            for t in range(start, start + len(block)):
                left = abs(signal[c, t - 1])
                middle = abs(signal[c, t])
                right = abs(signal[c, t + 1])
                if middle * scale > 1 and left < middle >= right:
                    if n_found < len(time):
                        time[n_found] = t + 0.5 * (right - left) / (2 * middle - left - right)
                        channel[n_found] = c
                        height[n_found] = middle * inverse_sigma[c]
                    n_found += 1
    return n_found


def extrema(signal: FloatArray, inverse_sigma: FloatArray, threshold_sigma: float) -> Peaks:
    """Every extremum of either sign beyond the threshold, in `signal` (n_channels, n_samples)."""
    room = signal.size // _SAMPLES_PER_EXTREMUM + 1
    while True:
        time = np.empty(room)
        channel = np.empty(room, np.int32)
        height = np.empty(room, np.float32)
        n_found = _extrema(signal, inverse_sigma, threshold_sigma, time, channel, height)
        if n_found <= room:
            return Peaks(time[:n_found], channel[:n_found], height[:n_found])
        room = n_found


@kernel
def _dominant(
    time: Float64Array,
    channel: IntArray,
    height: FloatArray,
    near: BoolArray,
    same_spike_samples: float,
    lobe_samples: float,
    keep: BoolArray,
) -> None:
    """Of peaks in time order, clear `keep` for each that belongs to a larger one nearby."""
    first = 0
    for i in range(len(time)):
        while time[i] - time[first] > lobe_samples:
            first += 1
        for j in range(first, len(time)):
            if time[j] - time[i] > same_spike_samples or not keep[i]:
                break
            if j != i and near[channel[i], channel[j]]:
                if time[i] - time[j] <= same_spike_samples:
                    keep[i] = height[i] > height[j] or (height[i] == height[j] and i < j)
                else:
                    keep[i] = height[i] > LOBE_SHARE * height[j]


def neighbours(probe: Probe) -> BoolArray:
    """(n_channels, n_channels): whether two sites see the same spikes."""
    near = np.zeros((probe.n_channels, probe.n_channels), bool)
    for c, sites in enumerate(probe.core):
        near[c, sites] = True
    return near | near.T


def one_per_spike(peaks: Peaks, near: BoolArray, rate_hz: float) -> Peaks:
    """In time order, the peaks that are the largest of their spike. `near` is from `neighbours`."""
    peaks = peaks.at(np.argsort(peaks.time, kind="stable"))
    same_spike_samples = float(n_samples(SAME_SPIKE_MS, rate_hz))
    lobe_samples = float(n_samples(LOBE_MS, rate_hz))
    keep = np.ones(len(peaks.time), bool)
    _dominant(peaks.time, peaks.channel, peaks.height, near, same_spike_samples, lobe_samples, keep)
    return peaks.at(keep)
