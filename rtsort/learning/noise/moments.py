"""Finds the moments of a stretch from which nothing is to be learned.

The engine blanks large disturbances as they come. The slow swings of a movement show only in hindsight, by
their lack of zero crossings (Franke et al. 2010, section 2.7).
"""

import math

import numpy as np

from rtsort.core.arrays import Float32Array, UInt8Array
from rtsort.engine.conditioning.chain import ARTEFACT
from rtsort.learning.spikes.space import Space

WINDOW_MS = 10.0
FEWEST_CROSSINGS = 0.4
"""As a share of the median window's. The paper's 10% of all samples is about that at its rate and band."""
MOST_CHANNELS = 8
"""Crossings are counted on this many, spread over the probe."""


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
