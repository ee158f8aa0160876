"""Decides which units are tried for a split or a merge. Those that have most that is new go first."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from rtsort.learning.units.track import Track

FEWEST_REVIEWS = 4
REVIEWS_PER_CHANNEL = 0.05
"""In each stretch. So a tetrode's units are looked at often, and a wide probe's CPU time stays bounded. A unit whose
spikes have doubled, as a young one's soon do, is reviewed besides."""
FEWEST_NEW_SPIKES = 8
LEAST_GROWTH = 0.2
"""A unit waits until it has this many new spikes, and this share of the train that it had."""


@dataclass
class Review:
    """What is remembered from one review of a unit to the next."""

    n_matched: int
    """`Track.n_matched` at the time."""
    n_judged: int = 1
    """How many spikes have been found to belong together."""
    distinct_ids: set[int] = field(default_factory=set)
    """Of like units that have been shown to be other neurons."""

    def growth(self, track: Track) -> float:
        n_new = track.n_matched - self.n_matched
        return n_new / self.n_judged if n_new >= FEWEST_NEW_SPIKES else 0.0

    def note_done(self, track: Track) -> None:
        self.n_matched = track.n_matched
        self.n_judged = max(len(track.train), 1)


def due_for_review(tracks: Iterable[Track], reviews: dict[Track, Review], n_channels: int) -> set[Track]:
    growths = {track: reviews[track].growth(track) for track in tracks}
    waiting = [track for track, growth in growths.items() if growth >= LEAST_GROWTH]
    waiting.sort(key=lambda track: -growths[track])
    n_places = round(FEWEST_REVIEWS + REVIEWS_PER_CHANNEL * n_channels)
    return {track for place, track in enumerate(waiting) if place < n_places or growths[track] >= 1}
