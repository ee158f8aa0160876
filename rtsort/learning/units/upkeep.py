"""The list of units, and every change to it: births, splits, merges and retirements."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtsort.core.arrays import IntArray
from rtsort.core.model import SURE_IDENTITY, UNCHECKED_IDENTITY
from rtsort.core.records import Event
from rtsort.learning.clustering import density, one_or_two, splitting
from rtsort.learning.edits import Edit, retirement_event
from rtsort.learning.noise.interference import transient_event
from rtsort.learning.spikes import point_source
from rtsort.learning.spikes.snippets import Snippets
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import fragments, pairs, publication, sums
from rtsort.learning.units.reviews import Review, due_for_review
from rtsort.learning.units.track import FEWEST_STORED_SPIKES, Status, Track

FEWEST_PLACES = 12
PLACES_PER_CHANNEL = 4
"""Bounds the number of templates, and with it the work per sample."""
FEWEST_FAINT_PLACES = 4
FAINT_PLACES_PER_CHANNEL = 1
"""Of those, this many can be background: templates that are too faint to publish."""

YOUNG_SPIKES = 30
"""A template of fewer spikes is so noisy that it loses some of its own to an older lookalike. When those turn up
again as a cluster, it is given them."""
BIRTH_LOOKALIKES = 3
MERGE_LOOKALIKES = 2
"""How many of the most similar units a new cluster, or a unit under review, is tested against."""
CERTAIN_EVIDENCE = 50.0
"""Two units with this much evidence between them are not compared again, unless one is young and may yet change."""
CERTAIN_DOUBT = 0.02
"""A unit with many spikes and less doubt than this is no longer tried as a sum."""
UNMISTAKABLE_DISTANCE = 15.0
"""A template this far from the noise, and like no other, needs no confirming."""
TRANSIENT_EVENT_INTERVAL_S = 60.0
"""One source makes several templates, so transients are announced no more often."""


class Moment(NamedTuple):
    """What holds while the units are brought up to date with one stretch."""

    now: int
    """The end of the stretch, in samples."""
    serial: int
    """Of the model that is being prepared."""
    space: Space
    held: frozenset[Track]
    """Those whose sites cannot be trusted. They are neither judged nor changed."""

    def age_s(self, track: Track) -> float:
        return (self.now - track.born) / self.space.rate_hz


class UnitSet:
    """Owns which tracks there are, and the `status` of each."""

    def __init__(self, tracks: list[Track], next_id: int, tracking: str) -> None:
        self._tracks = list(tracks)
        self._reviews = {track: Review(0) for track in tracks}
        self.next_id = next_id
        self.merged_ids: set[int] = set()
        """Of published units whose neuron goes on under another id."""
        self._tracking = tracking
        self._events: list[Event] = []
        self._transient_event_due = 0

    @property
    def tracks(self) -> Sequence[Track]:
        """Hidden ones included, in the order of the model's templates."""
        return self._tracks

    def __contains__(self, track: Track) -> bool:
        return track in self._reviews

    def take_events(self) -> list[Event]:
        """What has happened since the last call."""
        events = self._events
        self._events = []
        return events

    def follow_jump(self, shift_um: float, claimed_ids: set[int], moment: Moment) -> None:
        """Move every template with the tissue. Those of `claimed_ids` have to be found again.

        Other large ones are dropped, or they would take the place of a unit that they resemble.
        """
        for track in list(self._tracks):
            if track.status.silent:
                continue
            if track.id in claimed_ids:
                track.identity = UNCHECKED_IDENTITY
                track.may_be_itself = None
            elif not publication.is_faint(track):
                self._remove(track)
                continue
            expected = track.template
            if shift_um:
                (expected,) = point_source.moved(track.template, track.sites, np.array([shift_um]), moment.space)
            track.displace(expected, moment.space)
            track.disown_matches_before(moment.serial)
            self._reviews[track] = Review(track.n_matched)

    def give_id_to(self, track: Track, status: Status, has_claimed_id: bool, space: Space) -> None:
        """A neuron has proved to be the one that had `status`. An id that it had only got meanwhile is merged away."""
        holder = next((other for other in self._tracks if other.id == status.id), None)
        was_published = holder is not None and holder.is_published
        if holder is not None:
            self._start_anew(holder)
        if has_claimed_id or status.hidden:
            self._hide(track, "has proved to be another unit's neuron", space)
        merged_id = track.id if track.is_published else None
        track.status = status
        if track.is_published and not was_published:
            self._publish(track, space)
        if merged_id is not None:
            into = status.id if status.merged_into is None else status.merged_into
            self._announce("unit_merged", f"Unit {merged_id} merged into unit {into}.", unit=merged_id, into=into)

    def take_id_from(self, track: Track, space: Space) -> None:
        """Its spikes are not those of the neuron that had its id. It goes on as a new template."""
        self._hide(track, "has not been found again, and its template matches another neuron", space)
        self._start_anew(track)

    def _start_anew(self, track: Track) -> None:
        track.status = Status(self._new_id())
        track.identity = 1.0
        track.may_be_itself = True

    def retire_all(self, reason: str, space: Space) -> None:
        for track in list(self._tracks):
            self._retire(track, reason, space)

    def follow_drift(self, drift_um: float, space: Space) -> None:
        """Move every neuron's template this far up the probe."""
        for track in self._tracks:
            if not track.status.silent:
                track.drift(drift_um * point_source.change_per_um(track.template, track.sites, space), space)

    def review(self, moment: Moment, thorough: bool) -> None:
        """Retire what has faded, and split or merge the units whose evidence has grown, or all if `thorough`."""
        space = moment.space
        tracks = [track for track in self._tracks if track not in moment.held and not track.status.curated]
        due = due_for_review(tracks, self._reviews, space.probe.n_channels)
        for track in tracks:
            if track not in self:
                continue
            reason = publication.reason_to_retire(track, moment.age_s(track), space)
            if reason:
                self._retire(track, reason, space)
            elif thorough or track in due:
                self._reviews[track].note_done(track)
                self._split_if_mixed(track, moment)
                if self._remove_if_redundant(track, moment):
                    continue
                if track.is_published and not self._screen(track, moment):
                    self._hide(track, "is no neuron of its own", space)

    def admit(self, clusters: list[Snippets], moment: Moment) -> None:
        """Make a hidden template of each cluster that is no copy or sum of other units, and no noise."""
        candidates = [Track(snippets, moment.space, self._tracking) for snippets in clusters]
        for track in sorted(candidates, key=lambda track: -len(track.train)):
            self._add_if_new(track, moment)

        n_channels = moment.space.probe.n_channels
        faint = [track for track in self._tracks if _is_background(track) and publication.is_faint(track)]
        self._make_room(faint, FEWEST_FAINT_PLACES + FAINT_PLACES_PER_CHANNEL * n_channels, moment)
        self._make_room(self._tracks, FEWEST_PLACES + PLACES_PER_CHANNEL * n_channels, moment)

    def publish_and_hide(self, moment: Moment, is_last: bool) -> None:
        """`is_last`: no more signal will come, so a strong new unit does not wait to be confirmed."""
        space = moment.space
        for track in list(self._tracks):
            if track not in self or track in moment.held:
                continue
            if _is_background(track):
                is_unmistakable = is_last and track.n_matched == 0 and self._is_unmistakable(track, space)
                is_ready = is_unmistakable or publication.has_proved_itself(track, moment.age_s(track))
                if is_ready and self._screen(track, moment) and not self._remove_if_redundant(track, moment):
                    self._publish(track, space)
            elif publication.is_lost_in_background(track) and not track.status.curated:
                if self._merge_if_duplicate(track, moment):  # Two templates of one neuron leave each other in doubt.
                    continue
                self._hide(track, "can no longer be told from the background", space)
                track.forget_doubts()  # It has to prove itself afresh.

    def apply(self, edit: Edit) -> Track | None:
        """Make a user's edit, if it is still possible. Returns the track that gains spikes by it, if one does."""
        if edit.verb == "relearn":
            self._tracks.clear()
            self._reviews.clear()
        target = next((track for track in self._tracks if track.id == edit.into), None)
        if edit.verb == "merge" and not (target and target.is_published):
            return None
        for track in self._tracks:
            _set_status(track, **edit.changes(track.id, track.status.merged_into))
        return target

    # Births.

    def _add_if_new(self, track: Track, moment: Moment) -> None:
        space = moment.space
        if not publication.can_be_born(track, space):
            return
        lookalikes = pairs.lookalikes(track, self._tracks, space)[:BIRTH_LOOKALIKES]
        for lookalike in lookalikes:
            other = lookalike.track
            if pairs.evidence_for_two(track, lookalike, space) < one_or_two.TWO_NEURONS:
                has_stopped = len(other.train) > 0 and other.train[-1] < track.train[len(track.train) // 2]
                if has_stopped:
                    self._merge(other, track, -lookalike.lag, space)
                elif len(other.snippets) < YOUNG_SPIKES:
                    other.take_missed(track, -lookalike.lag, space)
                return
        if sums.is_sum(track, self._tracks, space):
            return

        _set_status(track, id=self._new_id())
        track.mark_birth(moment.now, moment.serial)
        self._tracks.append(track)
        self._reviews[track] = Review(track.n_matched)
        for lookalike in lookalikes:
            lookalike.track.give_up(track.train - lookalike.lag, space)

    def _new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def _make_room(self, tracks: list[Track], n_places: int, moment: Moment) -> None:
        """Retire those of `tracks` that explain least, background first."""

        def worth(track: Track) -> tuple[bool, float]:
            return not _is_background(track), track.rate_hz(moment.now, moment.space) * track.white.energy

        if len(tracks) > n_places:
            for track in sorted(tracks, key=worth)[:-n_places]:
                self._retire(track, "had to make room, and was the least active", moment.space)

    # Splits and merges.

    def _split_if_mixed(self, track: Track, moment: Moment) -> None:
        space = moment.space
        snippets = track.real_snippets
        groups = splitting.split(snippets, track.train, space)
        if len(groups) == 1:
            return
        # The id stays with the neuron that the template has stood for: the one with most energy in the older spikes.
        is_older = snippets.time <= np.median(snippets.time)

        def older_energy(group: IntArray) -> float:
            return (is_older[group].sum() + 1) * np.square(snippets.waves[group].mean(axis=0)).sum()

        own, *others = sorted(groups, key=older_energy, reverse=True)
        track.keep_group(snippets, own, others, space)
        track.disown_matches_before(moment.serial)
        self._reviews[track] = Review(track.n_matched)
        for review in self._reviews.values():
            review.distinct_ids.discard(track.id)
        for group in others:
            child = Track(snippets[group], space, self._tracking)
            if track.is_published:
                _set_status(child, split_from=track.id)
            self._add_if_new(child, moment)

    def _remove_if_redundant(self, track: Track, moment: Moment) -> bool:
        """Merge or retire a unit that others account for. True if it did, whichever of two merged units is left."""
        space = moment.space
        if self._merge_if_duplicate(track, moment):
            return True
        if fragments.is_leftover(track, self._tracks, space):
            self._retire(track, "only fires as part of a larger spike", space)
            return True
        may_be_sum = track.status.hidden or track.mean_doubt > CERTAIN_DOUBT or track.n_matched < FEWEST_STORED_SPIKES
        if may_be_sum and sums.is_sum(track, self._tracks, space):
            self._retire(track, "is the sum of two other units", space)
            return True
        return False

    def _merge_if_duplicate(self, track: Track, moment: Moment) -> bool:
        space = moment.space
        distinct_ids = self._reviews[track].distinct_ids
        for lookalike in pairs.lookalikes(track, self._tracks, space)[:MERGE_LOOKALIKES]:
            other = lookalike.track
            if other.id in distinct_ids or any(t.is_published and t.may_be_itself is None for t in (track, other)):
                continue
            if min(len(track.real_snippets), len(other.real_snippets)) < density.SMALLEST_CLUSTER:
                continue
            for_two = pairs.evidence_for_two(track, lookalike, space)
            is_young = min(len(track.snippets), len(other.snippets)) < YOUNG_SPIKES
            if CERTAIN_EVIDENCE < for_two < np.inf and not is_young:
                distinct_ids.add(other.id)
                self._reviews[other].distinct_ids.add(track.id)
            elif for_two < one_or_two.ONE_NEURON:
                if _seniority(track) < _seniority(other):
                    self._merge(track, other, lookalike.lag, space)
                else:
                    self._merge(other, track, -lookalike.lag, space)
                for either in (track, other):  # The models that have both leave each spike in doubt between them.
                    either.disown_matches_before(moment.serial)
                return True
        return False

    def _merge(self, kept: Track, gone: Track, lag: float, space: Space) -> None:
        """`gone` matches `kept` when read `lag` samples late. It may be a cluster that was never added."""
        if gone in self:
            self._remove(gone)
        kept.absorb(gone, lag, space)
        _set_status(kept, name=kept.status.name or gone.status.name, muted=kept.status.muted or gone.status.muted)
        for track in self._tracks:
            if track.status.merged_into == gone.id:
                _set_status(track, merged_into=kept.id)
        if gone.is_published and not gone.may_be_itself:  # Its subscribers would be led to another neuron.
            self._hide(gone, "has not been found again, and its template matches another neuron", space)
        elif gone.is_published:
            self.merged_ids.add(gone.id)
            self._announce("unit_merged", f"Unit {gone.id} merged into unit {kept.id}.", unit=gone.id, into=kept.id)

    # Publication and retirement.

    def _is_unmistakable(self, track: Track, space: Space) -> bool:
        core = space.core(track.sites)
        if any(other.status.silent and other.sites[0] in core for other in self._tracks):
            return False  # It may be a piece of that transient.
        return track.white.energy > UNMISTAKABLE_DISTANCE**2 and not pairs.lookalikes(track, self._tracks, space)

    def _screen(self, track: Track, moment: Moment) -> bool:
        """Whether it is a neuron of its own, and no transient or part of a larger unit's spikes.

        Those are marked `silent`, but for spikelets, which go out unsorted.
        """
        space = moment.space
        is_transient = track.is_transient(space)
        if is_transient and not track.status.silent and moment.now >= self._transient_event_due:
            self._transient_event_due = moment.now + round(TRANSIENT_EVENT_INTERVAL_S * space.rate_hz)
            self._events.append(transient_event(track.template, track.sites, space))
        is_silent = is_transient or fragments.is_copy(track, self._tracks, space)
        _set_status(track, silent=is_silent)
        return not (is_silent or fragments.is_spikelet(track, self._tracks, space))

    def _publish(self, track: Track, space: Space) -> None:
        _set_status(track, hidden=False)
        channel = int(space.probe.channels[track.sites[0]])
        parent = track.status.split_from
        if parent is None:
            message = f"Unit {track.id} found on channel {channel}."
            self._announce("unit_born", message, unit=track.id, channel=channel)
        else:
            message = f"Unit {track.id} split from unit {parent} on channel {channel}."
            self._announce("unit_born", message, unit=track.id, channel=channel, split_from=parent)

    def _hide(self, track: Track, reason: str, space: Space) -> None:
        if track.is_published:
            self._events.append(retirement_event(track.id, track.template, track.sites, space.probe, reason))
            for other in self._tracks:
                if other.status.merged_into == track.id:  # It takes over, under an id that has never been published.
                    _set_status(other, id=self._new_id(), merged_into=None, hidden=True)
        _set_status(track, hidden=True, split_from=None)

    def _retire(self, track: Track, reason: str, space: Space) -> None:
        self._remove(track)
        self._hide(track, reason, space)

    def _remove(self, track: Track) -> None:
        self._tracks.remove(track)
        del self._reviews[track]

    def _announce(self, kind: str, message: str, **details: Any) -> None:
        self._events.append(Event(kind, 0, message, details))


def _set_status(track: Track, **changes: Any) -> None:
    track.status = dataclasses.replace(track.status, **changes)


def _is_background(track: Track) -> bool:
    """Hidden, and not because a user has dropped it."""
    return track.status.hidden and not track.status.dropped


def _seniority(track: Track) -> tuple[bool, bool, bool, bool, bool, int]:
    """Of two that merge, the lower keeps its id."""
    return (
        not track.is_published,
        track.status.hidden,
        not track.status.dropped,
        not track.status.curated,
        track.identity < SURE_IDENTITY,
        track.id,
    )
