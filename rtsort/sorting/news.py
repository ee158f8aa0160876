"""Collects a pipeline's events until they are taken, and dates them on the stream's clock."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from rtsort.core.records import Event
from rtsort.learning.noise.interference import with_size


class News:
    """The learner's events come without a time, and what times they mention are on the engine's clock."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.uv_per_bit: float | None = None
        """Lets events give sizes in microvolts."""
        self._untrusted_channels: set[int] = set()

    def take(self) -> list[Event]:
        events = self.events
        self.events = []
        return events

    def tell(self, kind: str, sample: int, message: str, details: dict[str, Any] | None = None) -> None:
        self.events.append(Event(kind, sample, message, details or {}))

    def pass_on(self, events: Iterable[Event], now: int, offset: int) -> None:
        """Take the learner's events at the engine's time `now`. Adding `offset` gives the stream's."""
        for event in events:
            details = event.details
            if event.kind == "interference":
                event = with_size(event, self.uv_per_bit)
                details = event.details
            elif event.kind == "sites_untrusted":
                self._untrusted_channels |= set(details["channels"])
                details = details | {"began_at": details["began_at"] + offset}
            elif event.kind == "sites_trusted":
                self._untrusted_channels -= set(details["channels"])
                details = details | {"ended_at": details.get("ended_at", now) + offset}
            self.events.append(dataclasses.replace(event, sample=now + offset, details=details))
            if event.kind == "learner_restarted":
                self._end_spells(now + offset)

    def _end_spells(self, sample: int) -> None:
        """A new learner knows of no spell, and would never end one. If the trouble lasts, it begins another."""
        if self._untrusted_channels:
            details = {"channels": sorted(self._untrusted_channels), "reason": "restarted", "ended_at": sample}
            self.tell("sites_trusted", sample, "All channels are judged afresh by the new learner.", details)
            self._untrusted_channels = set()
