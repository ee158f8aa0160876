"""Spikes for closed-loop code."""

import logging
import math
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, Self

from rtsort.client.confidence import check_min_confidence, confidences_of
from rtsort.client.feed import SPIKE_FIELDS, Feed, Message
from rtsort.client.roster import Asked, Roster, as_asked
from rtsort.core.errors import RtsortError
from rtsort.system import clock
from rtsort.wire import protocol
from rtsort.wire.access import Key

logger = logging.getLogger("rtsort")

Units = Iterable[int | str | tuple[int, int | str]]
OnLoss = Literal["warn", "raise"] | Callable[[int], object]
MOST_MESSAGES_PER_POLL = 10_000
"""So that `poll` returns even if messages come as fast as it reads them."""


class _SpikeValues(NamedTuple):
    sample: int
    """Index of the waveform's extremum in the stream, gaps counted."""
    time: float
    """When that sample was acquired, in seconds on the daemon's LSL clock."""
    unit: int
    """-1 if no unit explains the spike."""
    channel: int
    amplitude: float
    """Signed peak of the band-passed waveform: microvolts if the gain is known, else units of the input."""
    daemon: int = 0
    """With several endpoints, which one it came from. Each daemon numbers its own units."""


class Spike(_SpikeValues):
    """A named tuple of `sample`, `time`, `unit`, `channel`, `amplitude` and `daemon`."""

    confidence: float = math.nan
    """The probability that the spike is its unit's, and 0 if it is unsorted. It is not one of the tuple's values."""


class MessagesLost(RtsortError):
    """Messages went missing between the daemon and this subscriber."""

    def __init__(self, count: int) -> None:
        super().__init__(f"{count} messages were lost. Read spikes sooner, and do slow work on another thread.")
        self.count = count


class Subscription:
    """An endless iterator of `Spike`. Made by `subscribe`, and for use by one thread."""

    def __init__(
        self,
        endpoints: Sequence[str],
        units: Units | None,
        timeout_s: float | None,
        on_loss: OnLoss,
        on_event: Callable[[dict[str, Any]], object] | None,
        key: Key | None,
        min_confidence: float = 0.0,
    ) -> None:
        check_min_confidence(min_confidence)
        self._min_confidence = min_confidence
        self.n_lost = 0
        """Messages that have gone missing so far."""
        self._takes_all = units is None
        wanted = [] if units is None else unit_keys(units, len(endpoints))
        if not callable(on_loss) and on_loss not in ("warn", "raise"):
            raise RtsortError(f"on_loss is {on_loss!r}, but it must be 'warn', 'raise' or a function.")
        self._timeout_s = timeout_s
        self._on_loss = on_loss
        self._on_event = on_event
        self._ready: deque[Spike] = deque()
        self._feed = Feed(endpoints, ("spikes", "event"), key)
        self._rosters = []
        for daemon in range(len(endpoints)):
            wanted_here = [unit for owner, unit in wanted if owner == daemon]
            self._rosters.append(Roster(self._feed, daemon, wanted_here))
        self._close = weakref.finalize(self, self._feed.close)

    def get(self, timeout_s: float | None = None) -> Spike | None:
        """The next spike, or None if there is none within `timeout_s`. Without a time limit it waits for ever."""
        deadline = None if timeout_s is None else clock.now() + timeout_s
        while not self._ready:
            message = self._feed.receive(None if deadline is None else deadline - clock.now())
            if message is None:
                return None
            self._take(message)
        return self._ready.popleft()

    def poll(self, timeout_s: float = 0.0) -> list[Spike]:
        """Every spike that has arrived. By default it does not wait; else it waits up to `timeout_s` for the first."""
        if first := self.get(timeout_s):
            self._ready.appendleft(first)
        for _ in range(MOST_MESSAGES_PER_POLL):
            message = self._feed.receive(0)
            if message is None:
                break
            self._take(message)
        spikes = list(self._ready)
        self._ready.clear()
        return spikes

    def close(self) -> None:
        self._close()

    def __iter__(self) -> Iterator[Spike]:
        return self

    def __next__(self) -> Spike:
        if spike := self.get(self._timeout_s):
            return spike
        raise self._timed_out()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _timed_out(self) -> TimeoutError:
        where = ", ".join(self._feed.endpoints)
        return TimeoutError(f"No spike came from {where} in {self._timeout_s:g} s. `rtsort top` shows what is running.")

    def _take(self, message: Message) -> None:
        daemon, topic, body, n_lost = message
        self._rosters[daemon].take(message)
        if topic == "spikes":
            self._take_spikes(daemon, body)
        elif topic == "event" and self._on_event:
            self._on_event(body | {"daemon": daemon})
        if n_lost and topic != "units":
            self.n_lost += n_lost
            if callable(self._on_loss):
                self._on_loss(n_lost)
            elif self._on_loss == "raise":
                raise MessagesLost(n_lost)
            else:
                logger.warning("%s", MessagesLost(n_lost))

    def _take_spikes(self, daemon: int, body: dict[str, Any]) -> None:
        wanted = None if self._takes_all else self._rosters[daemon].ids
        confidences = confidences_of(body, self._min_confidence, self._feed.endpoints[daemon])
        rows = zip(*(body[name] for name in SPIKE_FIELDS), strict=True)
        for row, confidence in zip(rows, confidences, strict=False):
            unit = row[2]
            if wanted is not None and unit not in wanted:
                continue
            if confidence < self._min_confidence:
                continue
            spike = Spike(*row, daemon)  # type: ignore[call-arg]
            spike.confidence = confidence
            self._ready.append(spike)


def unit_keys(units: Units, n_daemons: int) -> list[tuple[int, Asked]]:
    refusal = RtsortError(f"units is {units!r}, but it should be a list of ids or names, such as [3, 'place cell'].")
    if isinstance(units, str) and not units.isdecimal():
        raise refusal
    try:
        return [_unit_key(unit, n_daemons) for unit in units]
    except (TypeError, ValueError, IndexError) as error:
        raise refusal from error


def _unit_key(unit: Asked | tuple[int, Asked], n_daemons: int) -> tuple[int, Asked]:
    if isinstance(unit, tuple):
        if not 0 <= unit[0] < n_daemons:
            raise RtsortError(f"Unit {unit} names daemon {unit[0]}, but the endpoints count from 0 to {n_daemons - 1}.")
        return int(unit[0]), as_asked(unit[1])
    if n_daemons > 1:
        raise RtsortError(f"Unit {unit} could be on any of the daemons. Give (daemon, unit), such as (0, {unit!r}).")
    return 0, as_asked(unit)


def subscribe(
    endpoint: str | Sequence[str] = protocol.DEFAULT_ENDPOINT,
    *,
    units: Units | None = None,
    timeout_s: float | None = None,
    on_loss: OnLoss = "warn",
    on_event: Callable[[dict[str, Any]], object] | None = None,
    key: Key | None = None,
    min_confidence: float = 0.0,
) -> Subscription:
    """Receive spikes from a daemon, which may start before or after this call.

        for spike in rtsort.subscribe(units=[3]):
            stimulate()

    Args:
        endpoint: The daemon's `--bind`, or a list of several.
        units: Only the units with these ids or names, or (daemon, unit) pairs if there are several endpoints. A unit
            that is merged into another is followed there. None takes every spike, those of unit -1 included.
        timeout_s: Iteration raises TimeoutError after this long without a spike.
        on_loss: If messages go missing: log a warning, raise `MessagesLost`, or call this with their number.
        on_event: Called with each event, such as a gap or a new unit, while spikes are being read.
        key: This client's file from `rtsort keys`, if the daemon runs with `secure_data`.
        min_confidence: Only spikes that are at least this likely to be their unit's. More gives fewer false
            triggers, and more misses.
    """
    endpoints = [endpoint] if isinstance(endpoint, str) else endpoint
    return Subscription(endpoints, units, timeout_s, on_loss, on_event, key, min_confidence)
