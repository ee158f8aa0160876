"""Turns a caller's block into the array that the engine reads."""

import numpy as np
from numpy.typing import ArrayLike

from rtsort.core.arrays import Float32Array, IntArray
from rtsort.core.errors import RtsortError
from rtsort.core.probe import Probe


def _columns_of(probe: Probe, n_channels: int) -> slice | IntArray | None:
    """The quickest way to take the probe's channels from a block. None if it has them all."""
    first = int(probe.channels[0])
    last = int(probe.channels[-1])
    if probe.n_channels == n_channels:
        return None
    return slice(first, last + 1) if last - first + 1 == probe.n_channels else probe.channels


class Inlet:
    def __init__(self, probe: Probe, n_channels: int) -> None:
        self._n_channels = n_channels
        self._frame_shape = (n_channels,)
        self._columns = _columns_of(probe, n_channels)

    def sites_of(self, block: ArrayLike) -> Float32Array:
        """From (n_samples, n_channels) of the source to C-ordered (n_samples, n_sites) of the probe."""
        raw = np.ascontiguousarray(block, np.float32)
        if raw.shape[1:] != self._frame_shape:
            raw = self._as_frames(raw)
        return raw if self._columns is None else np.ascontiguousarray(raw[:, self._columns])

    def _as_frames(self, raw: Float32Array) -> Float32Array:
        if raw.ndim == 1 and (self._n_channels == 1 or not raw.size):
            return raw.reshape(-1, self._n_channels)
        raise RtsortError(
            f"A block must have the shape (n_samples, {self._n_channels}), but this one is {raw.shape}. "
            "If channels come first, transpose it."
        )
