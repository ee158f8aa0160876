"""A probe as a file lists it, and the checks that turn that into a `Probe`."""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtsort.errors import RtsortError
from rtsort.limits import MOST_CHANNELS
from rtsort.probe.geometry import MAX_BUNDLE, Probe, bundle

logger = logging.getLogger(__name__)

CLOSEST_UM, FURTHEST_UM = 3.0, 2000.0
"""Real sites have their nearest neighbour within this range, which tells micrometres from millimetres and metres."""
BUNDLE_PITCH_UM = 300.0


@dataclass
class Sites:
    source: str
    """The file or name, for messages."""
    positions: list[tuple[float, float]] = field(default_factory=list)
    places: list[str] = field(default_factory=list)
    """Where each site stands in the file."""
    shanks: list[Any] = field(default_factory=list)
    channels: list[int] | None = None
    """None if the file does not say. A negative one is not connected."""
    numbers: list[int] | None = None
    """The maker's site numbers, from 1, if they are not simply the order."""
    um_per_unit: float | None = None

    def add(self, place: str, x: float, y: float, shank: Any = 0, channel: int | None = None) -> None:
        if len(self.places) >= MOST_CHANNELS:
            raise RtsortError(
                f"{self.source} has more than {MOST_CHANNELS} sites, which is the limit. Split it by shank."
            )
        if not (abs(x) < 1e7 and abs(y) < 1e7 and abs(channel or 0) <= 100 * MOST_CHANNELS):
            raise RtsortError(
                f"{self.source}, {place}: the position or the channel is not a usable number. Correct it."
            )
        self.places.append(place)
        self.positions.append((x, y))
        self.shanks.append(shank)
        if channel is not None:
            self.channels = self.channels or []
            self.channels.append(channel)

    def probe(self, name: str = "custom") -> Probe:
        channels = np.array(self.channels or [n - 1 for n in self.numbers or range(1, len(self.places) + 1)], np.int64)
        rows = np.flatnonzero(channels >= 0)
        if not len(rows):
            raise RtsortError(f"{self.source} lists no connected site. Give each site a position and a channel.")
        self._refuse_repeats(rows, channels[rows].tolist(), "channel")
        labels = [str(self.shanks[row]) for row in rows]
        shanks = np.array([*map(list(dict.fromkeys(labels)).index, labels)])
        return Probe(self._in_micrometres(rows, shanks), shanks, name, channels[rows])

    def _refuse_repeats(self, rows: Any, values: list[Any], what: str) -> None:
        seen: dict[Any, int] = {}
        for row, value in zip(rows, values, strict=True):
            if seen.setdefault(value, row) != row:
                shown = value if what == "channel" else self.positions[row]
                raise RtsortError(
                    f"{self.source}: {self.places[row]} has the same {what}, {shown}, as {self.places[seen[value]]}. "
                    "Give each site its own."
                )

    def _in_micrometres(self, rows: Any, shanks: Any) -> Any:
        positions = np.array(self.positions, float)[rows] * (self.um_per_unit or 1)
        apart = Probe(positions, shanks).distances_um + np.diag(np.full(len(rows), np.inf))
        nearest = apart.min(axis=1)[np.isfinite(apart.min(axis=1))]
        spacing = float(np.median(nearest)) if len(nearest) else CLOSEST_UM
        is_schematic = spacing == 0 or CLOSEST_UM / 4 < spacing < CLOSEST_UM
        if is_schematic and np.bincount(shanks).max() <= MAX_BUNDLE:  # As tetrode maps are often written.
            for shank in np.unique(shanks):
                own = shanks == shank
                positions[own] = bundle(int(own.sum())).positions_um + np.array([BUNDLE_PITCH_UM * shank, 0])
            return positions
        self._refuse_repeats(
            rows, [(shank, *position) for shank, position in zip(shanks, positions, strict=True)], "position"
        )
        for unit, factor in (("", 1.0), ("millimetres", 1e3), ("metres", 1e6)):
            if CLOSEST_UM <= spacing * factor <= FURTHEST_UM and not is_schematic:
                if unit:
                    logger.warning(
                        "The sites in %s are %g apart, so positions are taken as %s.", self.source, spacing, unit
                    )
                return positions * factor
        raise RtsortError(
            f"{self.source}: neighbouring sites, such as {self.places[rows[0]]}, are {spacing:g} apart, which fits "
            "neither micrometres nor millimetres. Give the positions in micrometres."
        )
