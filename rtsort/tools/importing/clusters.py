"""Another sorter's result, and whether its description agrees with a recording."""

from dataclasses import dataclass, field

import numpy as np

from rtsort.core.arrays import Int64Array
from rtsort.core.errors import RtsortError

NOISE = "noise"
GOOD = "good"
"""Two of Phy's groups."""
LARGEST_ID = 2_000_000_000
"""Ids are 32-bit integers, and the units that are found later need room above the imported ones."""
RATE_SLACK = 1e-3
"""Sorters are often told the nominal rate, such as 24414 for 24414.0625 Hz. Their sample indices are right anyway."""
OVERHANG_S = 3.0
OVERHANG_SHARE = 0.02
"""A sorter that pads its last batch can report spikes after the end: up to this long after, and this share of all."""


@dataclass(frozen=True, eq=False)
class Clusters:
    source: str
    """What messages call the sorting."""
    sample: Int64Array
    cluster: Int64Array
    """Each (n_spikes,), in any order. A spike with a negative cluster is unsorted."""
    groups: dict[int, str] = field(default_factory=dict)
    """By cluster id: `good`, `mua`, `noise` or any other label, in lower case."""
    names: dict[int, str] = field(default_factory=dict)
    rate_hz: float | None = None
    n_channels: int | None = None
    """These two are of the recording that was sorted, if the sorting tells of it."""
    counts_gaps: bool = False
    """rtsort's sample indices count the samples that were lost. Other sorters count only those that were stored."""

    def __post_init__(self) -> None:
        if not (self.cluster >= 0).any():
            raise RtsortError(f"{self.source} has no sorted spikes, so there is nothing to import. Check the sorting.")
        if self.cluster.max() > LARGEST_ID:
            raise RtsortError(
                f"{self.source} has the cluster id {self.cluster.max()}, and a unit's id can be at most {LARGEST_ID}. "
                "Number the clusters afresh."
            )

    @property
    def ids(self) -> list[int]:
        return [cluster for cluster in np.unique(self.cluster).tolist() if cluster >= 0]

    def check_rate(self, rate_hz: float) -> None:
        if self.rate_hz and abs(self.rate_hz / rate_hz - 1) > RATE_SLACK:
            raise RtsortError(
                f"{self.source} was sorted at {self.rate_hz:.10g} Hz, but the recording is at {rate_hz:.10g} Hz. "
                "Give the recording that was sorted, or correct the rate that is wrong."
            )

    def check_length(self, end_sample: int, rate_hz: float) -> None:
        """`end_sample` is the index that follows the recording's last."""
        last_spike = int(self.sample.max())
        late_share = np.mean(self.sample >= end_sample)
        if last_spike > end_sample + OVERHANG_S * rate_hz or late_share > OVERHANG_SHARE:
            raise RtsortError(
                f"{self.source} has spikes until {last_spike / rate_hz:.1f} s, but the recording ends at "
                f"{end_sample / rate_hz:.1f} s, so it is a sorting of another recording. {self.cure()}"
            )

    def cure(self, n_channels: int | None = None) -> str:
        """What to try if the spikes are not in a recording of `n_channels`."""
        if self.n_channels and n_channels and self.n_channels != n_channels:
            return (
                f"The file that was sorted had {self.n_channels} channels, and this one is read with {n_channels}. "
                "Give that file, or correct --channels."
            )
        return (
            "Give the very recording that was sorted, with all of its files in the same order, "
            "and check --channels, --dtype and --select."
        )
