"""Finds what stands out of the residual: one event per spike, on the site where it is largest."""

import numpy as np

from rtsort.core.arrays import Float32Array
from rtsort.core.settings import Settings
from rtsort.detection.detector import Detector
from rtsort.detection.peaks import Peaks, join_peaks, neighbours, one_per_spike, robust_sigma
from rtsort.learning.spikes.space import Space

THRESHOLD_SIGMA = 4.2
"""A little over the usual 4, which lets twice as much noise through to be clustered."""
AROUND_MS = 8.0
AROUND_SAMPLES = 100
"""The noise around a peak is measured this far to either side, on this many samples."""
CHANCE_LEVEL = 1.5
"""Where it is over this many times the usual, the threshold rises with it, so that nothing is learned from a bout."""
UNSHARED_NOISE = 0.5
"""If less of the noise than this is left without the mean of all sites, spikes are also looked for that way."""
UNSHARED_SAMPLES = 1000
"""That is measured on about this many samples."""


def learners_detector(settings: Settings, space: Space) -> Detector:
    near = neighbours(space.probe)
    return Detector(
        settings.detector, settings.validation, "both", near, space.rate_hz, THRESHOLD_SIGMA, keeps_widths=True
    )


def find_peaks(detector: Detector, residual: Float32Array, space: Space) -> Peaks:
    """The spikes in `residual` (n_channels, n_samples), with its columns for times."""
    candidates = []
    if residual.shape[1] > space.template_length:
        candidates.append(detector.candidates(residual, space.inverse_sigma))
        referenced = _without_common_noise(residual, space.inverse_sigma)
        if referenced is not None:
            candidates.append(detector.candidates(*referenced))
    peaks = one_per_spike(join_peaks(candidates), detector.near, space.rate_hz)
    return peaks.at(peaks.height > THRESHOLD_SIGMA * _noise_around(peaks, residual, space))


def _without_common_noise(
    signal: Float32Array, inverse_sigma: Float32Array
) -> tuple[Float32Array, Float32Array] | None:
    """The signal less the mean of its channels, and its own `inverse_sigma`. None if that would gain little.

    On a probe too small for a reference, noise that all sites share can bury spikes that stand out between them.
    """
    is_good = inverse_sigma > 0
    if is_good.sum() < 2:
        return None
    sample = signal[:, :: max(1, signal.shape[1] // UNSHARED_SAMPLES)]
    sigma = robust_sigma(sample - sample[is_good].mean(axis=0))
    share_left = np.median((sigma * inverse_sigma)[is_good])
    if not 0 < share_left < UNSHARED_NOISE:
        return None
    referenced = signal - signal[is_good].mean(axis=0)
    return referenced, np.divide(1, sigma, out=np.zeros_like(sigma), where=is_good & (sigma > 0))


def _noise_around(peaks: Peaks, residual: Float32Array, space: Space) -> Float32Array:
    """The noise deviation around each peak as a multiple of the usual, or 0 where that is within chance."""
    half_width = space.samples(AROUND_MS)
    offsets = np.linspace(-half_width, half_width, AROUND_SAMPLES).astype(int)
    columns = np.clip(peaks.time.astype(int)[:, None] + offsets, 0, residual.shape[1] - 1)
    level = robust_sigma(residual[peaks.channel[:, None], columns]) * space.inverse_sigma[peaks.channel]
    return np.where(level > CHANCE_LEVEL, level, 0)
