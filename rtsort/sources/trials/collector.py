"""The markers that are in a signal or were listed beforehand, as `sort` and the daemon both take them."""

import heapq
import logging
from collections.abc import Iterable

from rtsort.core.arrays import RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.records import TrialMarker
from rtsort.sources.base import StreamInfo
from rtsort.sources.recording import Recording
from rtsort.sources.trials.edges import EdgeFinder
from rtsort.sources.trials.plan import TrialPlan
from rtsort.sources.trials.table import read_trial_table

logger = logging.getLogger(__name__)

TICK = "epoc:Tick"
"""TDT's rigs store this once a second. It marks no trial."""


def _chosen_epocs(recording: Recording, names: list[str]) -> list[TrialMarker]:
    epocs = list(recording.markers()) if recording.n_samples else []
    present = sorted({marker.origin for marker in epocs if marker.origin.startswith("epoc:")})
    # Synapse pads a name to four letters with a slash, which TDT's own readers show as an underscore.
    origin_of = {origin.rstrip("/_ ").lower(): origin for origin in present}
    wanted = set()
    for name in names:
        origin = origin_of.get(f"epoc:{name}".rstrip("/_ ").lower())
        if origin is None:
            cure = f"Give one of: {', '.join(present)}." if present else "Only TDT blocks have epocs, in their .tsq."
            raise RtsortError(f"{recording.info.name} has no epoc named {name}. {cure}")
        wanted.add(origin)
    return [marker for marker in epocs if marker.origin in wanted]


def _listed_markers(plan: TrialPlan, recording: Recording | None) -> Iterable[TrialMarker]:
    """In time order, counted from the recording's first sample. With an empty plan, the recording's own."""
    if recording is None:
        if plan.tables or plan.epocs:
            raise RtsortError("Tables and epocs mark the trials of a recording. Live, use lsl:NAME or channel:N.")
        return ()
    if plan.is_empty:
        return (marker for marker in recording.markers() if marker.origin != TICK)
    lists = [_chosen_epocs(recording, plan.epocs)] if plan.epocs else []
    for path, columns in plan.tables:
        markers = read_trial_table(path, recording.info.rate_hz, columns)
        n_inside = sum(0 <= marker.sample < (recording.n_samples or 0) for marker in markers)
        if recording.is_gapless and n_inside < len(markers) / 2:
            raise RtsortError(
                f"Only {n_inside} of the {len(markers)} times in {path} lie within the recording. Count them from its "
                "start, and head their column time_s, time_ms or sample. Leave out those of other recordings."
            )
        lists.append(markers)
    return heapq.merge(*lists)


class TrialCollector:
    """`recording` is None for a live stream. `first_sample` is the index that the run gives to its sample 0."""

    def __init__(self, plan: TrialPlan, info: StreamInfo, recording: Recording | None, first_sample: int) -> None:
        for edge in plan.edges:
            if edge.channel >= info.n_channels:
                raise RtsortError(
                    f"--trials names channel {edge.channel}, but the channels count from 0 to {info.n_channels - 1}."
                )
        self._finders = [EdgeFinder(edge, info.rate_hz) for edge in plan.edges]
        self._silent_labels = {edge.label for edge in plan.edges}
        self._first_sample = first_sample
        self._span_start = (recording.span_start if recording else None) or 0
        self._has_end = bool(recording and recording.n_samples)
        self._listed = iter(_listed_markers(plan, recording))
        self._next_listed = next(self._listed, None)
        self._n_too_early = 0

    def add_samples(self, first_sample: int, samples: RawArray) -> None:
        """`samples` is (n_samples, n_channels), with every channel of the source."""
        for finder in self._finders:
            finder.add_samples(first_sample, samples)

    def take_markers(self, next_sample: int, is_last: bool = False) -> list[TrialMarker]:
        """The edges among the added samples, and the listed markers before `next_sample`."""
        markers = [marker for finder in self._finders for marker in finder.take_markers(is_last)]
        self._silent_labels -= {marker.label for marker in markers}
        while self._next_listed and self._first_sample + self._next_listed.sample < next_sample:
            if self._next_listed.sample < self._span_start:
                self._n_too_early += 1
            else:
                markers.append(self._next_listed.shifted(self._first_sample))
            self._next_listed = next(self._listed, None)
        return sorted(markers)

    def warn_of_what_is_missing(self) -> None:
        """For the end of the run."""
        n_outside = self._n_too_early
        if self._has_end and self._next_listed:
            n_outside += 1 + sum(1 for _ in self._listed)
        if n_outside:
            logger.warning("%d trial markers lie outside the signal that was sorted, and are left out.", n_outside)
        for label in sorted(self._silent_labels):
            logger.warning("No edge was found for %r. Check the channel's number, or give a threshold=.", label)
