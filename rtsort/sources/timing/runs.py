"""What the ways of counting samples hand to the timeline."""

from typing import NamedTuple

from rtsort.core.arrays import Float64Array, RawArray


class Run(NamedTuple):
    """Samples without a gap among them."""

    n_missing: int
    """How many were lost just before the first."""
    samples: RawArray
    """(n_samples, n_channels)."""
    stamps: Float64Array
    """(n_samples,), in seconds."""
