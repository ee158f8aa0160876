"""Which sites could not be trusted, and when: the account that viewers, exports and clients keep from the events."""

import bisect
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

SPELL_KINDS = ("sites_untrusted", "sites_trusted")
SHORTEST_RANGE = 3
"""This many numbers in a row are written as a range."""
_KEPT_STRETCHES = 100
"""A new spell is dated back by seconds, so it can only overlap the last few stretches that were counted."""


@dataclass(frozen=True)
class Spell:
    """A time in which some channels could not be trusted. Channels that come back apart make a spell each."""

    channels: tuple[int, ...]
    units: tuple[int, ...]
    """Those affected. Events do not say which channel a unit depends on, so it stays until the last is back."""
    cause: str
    began_at: int
    message: str
    ended_at: int | None = None
    """None while the spell is open."""
    reason: str | None = None
    """Why it ended. None while it is open, or if the event that said so was lost."""

    @staticmethod
    def from_plain(plain: Mapping[str, Any]) -> "Spell":
        """From a `sites_untrusted` event, or from an entry of `untrusted` in `status`."""
        channels = tuple(plain["channels"])
        return Spell(channels, tuple(plain["units"]), plain["cause"], plain["began_at"], plain["message"])

    def plain(self) -> dict[str, Any]:
        """An open spell as `status` gives it."""
        return {
            "channels": list(self.channels),
            "units": list(self.units),
            "cause": self.cause,
            "began_at": self.began_at,
            "message": self.message,
        }

    def n_samples(self, now: int) -> int:
        """Its length. An open spell lasts until the sample `now`."""
        end = now if self.ended_at is None else self.ended_at
        return max(0, end - self.began_at)

    def with_unit(self, unit: int) -> "Spell":
        return self if unit in self.units else replace(self, units=(*self.units, unit))


class _Stretch(NamedTuple):
    """Samples that one or more ended spells cover."""

    start: int
    end: int
    n_earlier: int
    """The samples of all stretches before it."""


class TrustLog:
    """Give it every event in its plain form, in the order in which they were told."""

    def __init__(self, most_ended: int | None = None) -> None:
        """A process that runs for days keeps only the `most_ended` latest of the spells that have ended."""
        self.open: list[Spell] = []
        self._ended: deque[Spell] = deque(maxlen=most_ended)
        self._stretches: list[_Stretch] = []
        """In order, and without overlap."""

    @property
    def spells(self) -> list[Spell]:
        """Ended and open ones, in the order of their beginning."""
        return sorted([*self._ended, *self.open], key=lambda spell: spell.began_at)

    @property
    def channels(self) -> set[int]:
        """Those that cannot be trusted at present."""
        return {channel for spell in self.open for channel in spell.channels}

    @property
    def units(self) -> set[int]:
        """Those that are affected at present."""
        return {unit for spell in self.open for unit in spell.units}

    def take_event(self, event: Mapping[str, Any]) -> None:
        kind = event["kind"]
        if kind == "sites_untrusted":
            self.open.append(Spell.from_plain(event))
        elif kind == "sites_trusted":
            self._end(set(event["channels"]), event["ended_at"], event["reason"])
        elif kind == "unit_merged":
            self._follow_merge(event["unit"], event["into"])
        elif kind == "unit_born":
            for place, spell in enumerate(self.open):
                if event["channel"] in spell.channels or event.get("split_from") in spell.units:
                    self.open[place] = spell.with_unit(event["unit"])

    def take_status(self, status: Mapping[str, Any]) -> None:
        """Make up for the events that a subscriber has missed. Daemons of older releases list no spells."""
        listed = [Spell.from_plain(plain) for plain in status.get("untrusted", ())]
        back = self.channels - {channel for spell in listed for channel in spell.channels}
        if back:
            self._end(back, status["sample"], None)
        self.open = listed

    def n_samples(self, now: int) -> int:
        """How many samples before `now` lie in any spell. Those in several count once."""
        open_since = min([now, *(spell.began_at for spell in self.open)])
        return self._n_ended_before(open_since) + now - open_since

    def spans_of(self, unit: int, now: int) -> list[tuple[int, int]]:
        """The first sample and the length of each spell that has affected this unit."""
        spells = [spell for spell in (*self._ended, *self.open) if unit in spell.units]
        return [(spell.began_at, spell.n_samples(now)) for spell in spells]

    def _follow_merge(self, unit: int, into: int) -> None:
        """The unit's spikes now carry the id `into`, those of ended spells too."""

        def followed(spells: Iterable[Spell]) -> list[Spell]:
            return [spell.with_unit(into) if unit in spell.units else spell for spell in spells]

        self.open = followed(self.open)
        self._ended = deque(followed(self._ended), self._ended.maxlen)

    def _end(self, channels: set[int], ended_at: int, reason: str | None) -> None:
        still_open = []
        for spell in self.open:
            back = tuple(channel for channel in spell.channels if channel in channels)
            left = tuple(channel for channel in spell.channels if channel not in channels)
            if back:
                end = max(ended_at, spell.began_at)
                self._ended.append(replace(spell, channels=back, ended_at=end, reason=reason))
                self._count(spell.began_at, end)
            if left:
                still_open.append(replace(spell, channels=left))
        self.open = still_open
        if not still_open:
            del self._stretches[:-_KEPT_STRETCHES]

    def _count(self, start: int, end: int) -> None:
        """Add these samples to the stretches. Those that they may touch are taken off the end, and joined anew."""
        stretches = self._stretches
        n_earlier = self._n_ended_before(start)
        spans = [(start, end)]
        while stretches and stretches[-1].end >= start:
            last = stretches.pop()
            spans.append((last.start, last.end))
            n_earlier = last.n_earlier
        spans.sort()
        growing = _Stretch(*spans[0], n_earlier)
        for next_start, next_end in spans[1:]:
            if next_start <= growing.end:
                growing = growing._replace(end=max(growing.end, next_end))
            else:
                stretches.append(growing)
                growing = _Stretch(next_start, next_end, growing.n_earlier + growing.end - growing.start)
        stretches.append(growing)

    def _n_ended_before(self, sample: int) -> int:
        n_begun = bisect.bisect_right(self._stretches, sample, key=lambda stretch: stretch.start)
        if not n_begun:
            return 0
        last = self._stretches[n_begun - 1]
        return last.n_earlier + min(last.end, sample) - last.start


def trust_among(events: Iterable[Mapping[str, Any]]) -> TrustLog:
    """The account of a whole run. The events are in their plain form."""
    log = TrustLog()
    for event in events:
        log.take_event(event)
    return log


def as_ranges(numbers: Iterable[int]) -> str:
    """Such as `0-3, 7, 9`, so that the channels of a whole shank fit on a line."""
    rows: list[list[int]] = []
    for number in sorted(set(numbers)):
        if rows and number == rows[-1][-1] + 1:
            rows[-1].append(number)
        else:
            rows.append([number])
    parts = [f"{row[0]}-{row[-1]}" if len(row) >= SHORTEST_RANGE else ", ".join(map(str, row)) for row in rows]
    return ", ".join(parts)


def named(noun: str, numbers: Iterable[int]) -> str:
    """Such as `channel 3`, `channels 0-3, 7` or `no units`."""
    distinct = set(numbers)
    if not distinct:
        return f"no {noun}s"
    return f"{noun}{'s' if len(distinct) > 1 else ''} {as_ranges(distinct)}"


def spells_in_words(spells: list[Spell]) -> str:
    """Where and why, such as `channels 0-3 (noise, misfit), affecting unit 2`."""
    channels = named("channel", (channel for spell in spells for channel in spell.channels))
    causes = ", ".join(dict.fromkeys(spell.cause for spell in spells))
    units = named("unit", (unit for spell in spells for unit in spell.units))
    return f"{channels} ({causes}), affecting {units}"
