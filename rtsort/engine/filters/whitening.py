"""Applies the noise model to short waveforms, as the engine applies it to the stream."""

import numpy as np

from rtsort.core.arrays import Float32Array, FloatArray, Int32Array
from rtsort.core.model import Noise
from rtsort.engine.filters.fir import LONG_RUN, Filters, apply_filter
from rtsort.engine.kernels.jit import intp, kernel
from rtsort.engine.kernels.lanes import WIDTH, load_some, store, zeros


def stream_whitener(noise: Noise) -> Filters:
    n_channels, n_sites, n_taps = noise.taps.shape
    start = (n_sites * np.arange(n_channels + 1)).astype(np.int32)
    sites = noise.sites.ravel().astype(np.int32)
    taps = noise.taps.reshape(-1, n_taps).astype(np.float32)
    return Filters(start, sites, taps)


@kernel
def _whiten(
    whitener: Filters,
    waves: Float32Array,
    sites: Int32Array,
    wanted: Int32Array,
    first: int,
    signal: Float32Array,
    line: Float32Array,
    out: Float32Array,
) -> None:
    """Write the result of `whiten` to `out`. `signal`, which must be zero, and `line` are scratch space."""
    history = whitener.taps.shape[1] - 1
    length = out.shape[2]
    skipped = max(0, history - first)
    for i in range(len(waves)):
        for s in range(len(sites)):
            source = waves[i, s, first - history + skipped : first + length]
            target = signal[sites[s], skipped:]
            for t in range(len(source)):
                target[t] = source[t]
        for s in range(len(wanted)):
            apply_filter(whitener, intp(wanted[s]), signal, intp(0), line, intp(0), intp(0), length)
            for t in range(length):
                out[i, s, t] = line[0, t]


def whiten(
    whitener: Filters, waves: FloatArray, sites: Int32Array, wanted: Int32Array, first: int, length: int
) -> Float32Array:
    """Whiten `waves` (n_waves, len(sites), n_samples), taken as zero elsewhere.

    Returns (n_waves, len(wanted), length): the channels `wanted`, from sample `first` on, in noise deviations.
    """
    n_channels = len(whitener.start) - 1
    width = length + whitener.taps.shape[1] + LONG_RUN
    signal = np.zeros((n_channels, width), np.float32)
    line = np.empty((1, width), np.float32)
    out = np.empty((len(waves), len(wanted), length), np.float32)
    _whiten(whitener, np.ascontiguousarray(waves, np.float32), sites, wanted, first, signal, line, out)
    return out


@kernel
def _whiten_each(
    whitener: Filters, start: Int32Array, site: Int32Array, waves: Float32Array, signal: Float32Array, out: Float32Array
) -> None:
    """Write the result of `whiten_each` to `out`. `signal` is scratch space, and must be zero."""
    history = whitener.taps.shape[1] - 1
    length = waves.shape[1]
    for u in range(len(start) - 1):
        for k in range(start[u], start[u + 1]):
            for t in range(0, length, WIDTH):
                store(signal, site[k], history + t, load_some(waves, k, t, length - t))
        for k in range(intp(start[u]), intp(start[u + 1])):
            apply_filter(whitener, intp(site[k]), signal, intp(0), out, k, intp(0), length)
        for k in range(start[u], start[u + 1]):
            for t in range(0, length, WIDTH):
                store(signal, site[k], history + t, zeros())


def whiten_each(whitener: Filters, start: Int32Array, site: Int32Array, waves: Float32Array) -> Float32Array:
    """Whiten many templates at once. Template `u` is rows `start[u]` up to `start[u + 1]` of `waves`, on `site`.

    `waves` is (len(site), n_samples), and so is the result, in noise deviations.
    """
    n_channels = len(whitener.start) - 1
    length = waves.shape[1]
    signal = np.zeros((n_channels, whitener.taps.shape[1] + length + 2 * LONG_RUN), np.float32)
    out = np.empty((len(waves), length + LONG_RUN), np.float32)
    _whiten_each(whitener, start, site, np.ascontiguousarray(waves, np.float32), signal, out)
    return out[:, :length]
