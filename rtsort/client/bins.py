"""Spike counts in regular bins, for decoders."""

import contextlib
import math
import operator
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple

from rtsort.client.columns import ChannelColumns, Columns, UnitColumns
from rtsort.client.confidence import check_min_confidence, confidences_of
from rtsort.client.feed import Feed, Message
from rtsort.client.roster import Roster, as_asked
from rtsort.core.errors import RtsortError
from rtsort.core.records import UNSORTED
from rtsort.core.trust import TrustLog
from rtsort.system import clock
from rtsort.wire import protocol
from rtsort.wire.access import Key

SILENCE_S = 1.0
"""A daemon whose status is older than this cannot be trusted to be counting."""
OFFSET_MESSAGES = 20
"""The clocks' offset is taken from this many of the latest `status` messages."""
_SPOILING_KINDS = ("gap", "artefact", "source_lost")
_LIVE_STATES = ("learning", "sorting")


class _BinValues(NamedTuple):
    start: float
    """Seconds on the daemon's LSL clock."""
    counts: list[int]
    """One per unit or channel asked for, in that order."""
    n_late: int
    """Of those counted, how many belonged to an earlier bin that had already been given out."""
    complete: bool
    """False if spikes may be missing or wrong: after lost messages, a gap or an artefact, while the daemon is not
    sorting, or while something that is counted lies on sites that cannot be trusted."""


class Bin(_BinValues):
    """A named tuple of `start`, `counts`, `n_late` and `complete`."""

    valid: Sequence[bool] = ()
    """Per column, whether it counted its unit or channel throughout the bin. It is not one of the tuple's values.

    False for a unit that is unknown, retired, muted, merged into another column or on sites that cannot be trusted.
    False for a channel that is not sorted, is faulty, has a muted unit or cannot be trusted.
    """


def _clear_from(was_clear_from: float, is_clear: bool, time: float) -> float:
    """The time since which there has been no trouble, given the state at `time`. Infinite while there is trouble."""
    if not is_clear:
        return math.inf
    return time if was_clear_from == math.inf else was_clear_from


class _BinCounter:
    def __init__(self, columns: Columns, roster: Roster, bin_s: float, min_confidence: float, endpoint: str) -> None:
        self.bin_s = bin_s
        self.index: int | None = None
        """Of the open bin, which starts at `index * bin_s` on the daemon's clock."""
        self._columns = columns
        self._roster = roster
        self._min_confidence = min_confidence
        self._endpoint = endpoint
        self._counts: defaultdict[int, Counter[int]] = defaultdict(Counter)
        self._offsets_s: deque[float] = deque(maxlen=OFFSET_MESSAGES)
        self._n_late = 0
        self._is_spoilt = True
        self._live_until = -math.inf
        self._trust = TrustLog(most_ended=0)
        self._trusted_from = -math.inf
        """Infinite while any column is in a spell, and then the time at which that was said to be over."""
        self._valid_from = [math.inf] * len(columns.is_counting)

    def _daemon_time(self) -> float | None:
        """The status that took least time to arrive gives the clocks' offset."""
        return clock.now() + max(self._offsets_s) if self._offsets_s else None

    def seconds_to_end(self) -> float | None:
        """Until the open bin ends, or None if no status has come yet. The first call after one opens the first bin."""
        now = self._daemon_time()
        if now is None:
            return None
        if self.index is None:
            self.index = math.floor(now / self.bin_s)
        return (self.index + 1) * self.bin_s - now

    def take(self, message: Message) -> None:
        body = message.body
        has_lost_messages = message.n_lost > 0 and message.topic != "units"
        if has_lost_messages or body.get("kind") in _SPOILING_KINDS:
            self._is_spoilt = True
        has_news = self._roster.take(message)
        if has_news:
            self._columns.follow(self._roster)
        if message.topic == "spikes":
            self._count(body)
        elif message.topic == "event":
            self._trust.take_event(body)
        elif message.topic == "status":
            self._offsets_s.append(body["time"] - clock.now())
            is_live = body["state"] in _LIVE_STATES and not body["behind"]
            self._live_until = body["time"] + SILENCE_S if is_live else -math.inf
            self._trust.take_status(body)
        if has_news or message.topic == "status":
            self._judge_columns(message)

    def _count(self, spikes: dict[str, Any]) -> None:
        if self.index is None:
            return
        column_of = self._columns.column_of
        confidences = confidences_of(spikes, self._min_confidence, self._endpoint)
        for time, owner, confidence in zip(spikes["time"], spikes[self._columns.field], confidences, strict=True):
            if owner not in column_of or confidence < self._min_confidence:
                continue
            index = math.floor(time / self.bin_s)
            if index < self.index:
                self._n_late += 1
            self._counts[max(index, self.index)][column_of[owner]] += 1

    def _judge_columns(self, message: Message) -> None:
        has_time = message.topic in ("status", "event")
        time = message.body["time"] if has_time else self._daemon_time() or -math.inf
        is_untrusted = self._columns.untrusted(self._trust)
        if self._trusted_from == math.inf:
            self._is_spoilt = True
        self._trusted_from = _clear_from(self._trusted_from, not any(is_untrusted), time)
        for column, is_counting in enumerate(self._columns.is_counting):
            is_valid = is_counting and not is_untrusted[column]
            self._valid_from[column] = _clear_from(self._valid_from[column], is_valid, time)

    def close_bin(self) -> Bin:
        assert self.index is not None
        counted = self._counts.pop(self.index, Counter())
        counts = [counted[column] for column in range(len(self._valid_from))]
        start = self.index * self.bin_s
        complete = not self._is_spoilt and self._trusted_from <= start < self._live_until
        closed = Bin(start, counts, self._n_late, complete)
        closed.valid = [valid_from <= start for valid_from in self._valid_from]
        self.index += 1
        self._n_late = 0
        self._is_spoilt = False
        return closed


def count_spikes(
    units: Iterable[int | str] | None = None,
    bin_ms: float = 20.0,
    endpoint: str = protocol.DEFAULT_ENDPOINT,
    *,
    channels: Iterable[int] | None = None,
    wait_ms: float = 5.0,
    timeout_s: float | None = None,
    on_event: Callable[[dict[str, Any]], object] | None = None,
    key: Key | None = None,
    min_confidence: float = 0.0,
) -> Generator[Bin, None, None]:
    """Yield a `Bin` every `bin_ms`, empty ones too, from when the daemon is first heard.

    Args:
        units: A column for each of these ids or names. A unit that is merged into another is followed there.
        bin_ms: The length of a bin.
        endpoint: The daemon's `--bind`.
        channels: Instead of `units`, a column for each of these channels, with all its spikes, sorted or not.
        wait_ms: A bin is given out this long after its end, which should exceed the latency of nearly every spike.
        timeout_s: Iteration raises TimeoutError, and ends, after this long without any message from the daemon.
        on_event: Called with each event, such as a gap or a new unit, while bins are being read.
        key: This client's file from `rtsort keys`, if the daemon runs with `secure_data`.
        min_confidence: Count only spikes that are at least this likely to be their unit's.
    """
    if not (bin_ms >= 1 and wait_ms >= 0):
        raise RtsortError(f"Bins need a bin_ms of 1 or more and a wait_ms of 0 or more, not {bin_ms} and {wait_ms}.")
    if timeout_s is not None and not timeout_s > 0:
        raise RtsortError(f"timeout_s is {timeout_s!r}. Give a positive number of seconds, or None to wait for ever.")
    check_min_confidence(min_confidence)
    columns = _columns_for(units, channels)
    if min_confidence and (channels is not None or UNSORTED in columns.units):
        raise RtsortError("Unsorted spikes have no confidence. Leave min_confidence out to count channels or unit -1.")

    def bins() -> Generator[Bin, None, None]:
        with contextlib.closing(Feed([endpoint], ("spikes", "status", "event"), key)) as feed:
            roster = Roster(feed, 0, columns.units, follows_channels=channels is not None)
            counter = _BinCounter(columns, roster, bin_ms / 1000, min_confidence, endpoint)
            yield from _read_bins(feed, counter, wait_ms / 1000, timeout_s or math.inf, on_event)

    return bins()


def _columns_for(units: Iterable[int | str] | None, channels: Iterable[int] | None) -> Columns:
    if units is not None and channels is None:
        return UnitColumns(_listed("units", units, as_asked, "ids or names, such as [3, 'place cell']"))
    if channels is not None and units is None:
        return ChannelColumns(_listed("channels", channels, operator.index, "channel numbers, such as range(32)"))
    raise RtsortError("Give either units or channels, as in count_spikes([3, 5]) or count_spikes(channels=range(32)).")


def _listed(argument: str, given: Iterable[Any], convert: Callable[[Any], Any], example: str) -> list[Any]:
    refusal = RtsortError(f"{argument} is {given!r}, but it should be a list of {example}, without repeats.")
    try:
        values = [convert(value) for value in given]
    except (TypeError, ValueError) as error:
        raise refusal from error
    if isinstance(given, str) or len(set(values)) != len(values):
        raise refusal
    return values


def _read_bins(
    feed: Feed,
    counter: _BinCounter,
    wait_s: float,
    timeout_s: float,
    on_event: Callable[[dict[str, Any]], object] | None,
) -> Generator[Bin, None, None]:
    last_heard = clock.now()
    while True:
        to_end_s = counter.seconds_to_end()
        to_bin_s = math.inf if to_end_s is None else to_end_s + wait_s
        to_timeout_s = last_heard + timeout_s - clock.now()
        if message := feed.receive(min(to_bin_s, to_timeout_s)):
            last_heard = clock.now()
            counter.take(message)
            if on_event and message.topic == "event":
                on_event(message.body | {"daemon": 0})
        elif to_bin_s <= to_timeout_s:
            yield counter.close_bin()
        else:
            where = feed.endpoints[0]
            raise TimeoutError(f"Nothing came from {where} in {timeout_s:g} s. `rtsort top` shows what is running.")
