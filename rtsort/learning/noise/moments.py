"""Finds the moments of a stretch from which nothing is to be learned.

The engine blanks large disturbances as they come. Smaller ones show only in hindsight: the slow swings of a movement
by their lack of zero crossings (Franke et al. 2010, section 2.7), and sharp waves by the swell that they leave.
"""

import math

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, IntArray, UInt8Array
from rtsort.engine.conditioning.chain import ARTEFACT
from rtsort.learning.spikes.space import Space

WINDOW_MS = 10.0
FEWEST_CROSSINGS = 0.4
"""As a share of the median window's. The paper's 10% of all samples is about that at its rate and band."""
MOST_CHANNELS = 8
"""Crossings are counted on this many, spread over the probe."""
SWELL_MS = 2.0
"""Band-passed noise and spikes nearly cancel over this long. A slow wave does not."""
SWELL_BINS = 5
"""The swell is the median over this many such bins around a spike, so that another spike does not pass for one."""
CALM_SWELL = 0.5
CALM_RATIO = 4.0
"""A swell counts from this many noise deviations on, and from this many times the site's usual."""


class Swell:
    """How far a slow wave lifts the residual of each site. A spike that rides on one does not show its own shape."""

    def __init__(self, residual: Float32Array, space: Space) -> None:
        self._width = space.samples(SWELL_MS)
        if residual.shape[1] < self._width:
            residual = np.zeros((len(residual), self._width), np.float32)
        n_bins = residual.shape[1] // self._width
        bins = residual[:, : n_bins * self._width].reshape(len(residual), n_bins, self._width)
        means = bins @ np.full(self._width, 1 / self._width, np.float32)
        height = np.abs(means) * space.inverse_sigma[:, None]
        self._calm_height = np.maximum(CALM_SWELL, CALM_RATIO * np.median(height, axis=1))
        self._height = np.pad(height, ((0, 0), (SWELL_BINS // 2, SWELL_BINS)))

    def spoils(self, column: Float64Array, site: IntArray) -> BoolArray:
        """Which spikes ride on a swell."""
        first_bin = (column // self._width).astype(int).clip(0, self._height.shape[1] - SWELL_BINS)
        height = np.median(self._height[site[:, None], first_bin[:, None] + np.arange(SWELL_BINS)], axis=1)
        return np.asarray(height > self._calm_height[site])


def with_movement_blanked(blank: UInt8Array, residual: Float32Array, space: Space) -> UInt8Array:
    """`blank` (n_samples,), with the swings in `residual` (n_channels, n_samples) flagged too.

    It has to be the residual, since a burst of large spikes lacks zero crossings too.
    """
    width = space.samples(WINDOW_MS)
    n_samples = len(blank) // width * width
    if not n_samples:
        return blank
    good = np.flatnonzero(space.noise.good)
    channels = good[:: math.ceil(len(good) / MOST_CHANNELS)]
    is_negative = np.signbit(residual[channels, :n_samples])
    crossings_per_sample = (is_negative[:, 1:] ^ is_negative[:, :-1]).sum(axis=0, dtype=np.uint8)
    n_crossings = np.append(crossings_per_sample, np.uint8(0)).reshape(-1, width).sum(axis=1)
    is_swing = n_crossings < FEWEST_CROSSINGS * np.median(n_crossings)
    is_near_swing = np.convolve(is_swing, [1, 1, 1])[1:-1] > 0  # A swing builds up and dies down.

    flagged = blank.copy()
    flagged[:n_samples].reshape(-1, width)[is_near_swing] = ARTEFACT
    return flagged
