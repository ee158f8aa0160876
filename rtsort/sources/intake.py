"""Keeps a source connected, and moves its samples into the ring buffer under one running sample index."""

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from rtsort.core.arrays import RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.limits import RATE_TOLERANCE
from rtsort.core.records import Event
from rtsort.sources.base import Chunk, EndOfStream, Source, SourceLost, StreamInfo
from rtsort.sources.ring import RingBuffer
from rtsort.sources.timing.counts import WRAP_AGREEMENT
from rtsort.sources.timing.sample_times import Line, SampleTimes
from rtsort.sources.timing.timeline import Piece, Timeline, timing_in_words
from rtsort.system import clock

SILENCE_S = 1.0
"""A source that gives nothing for this long is announced as lost."""
GIVE_UP_S = 5.0
"""The connection is kept this long, in case the sender only stalled and still has the samples."""
RETRY_S = 0.3
"""The pause after an attempt to connect has failed."""
FULL_SHARE = 0.9
FULL_S = 1.0
"""The source is left unread while the ring is this full, for this long at most."""
PAUSE_S = 0.5
WAKING_S = 0.5
"""After a pause this long, the threads that receive for the source have been paused too. For the second time, an empty
source therefore does not show that the sender is late."""
PROMPT_S = 0.003
"""Samples that are younger than this when they are read have not been waiting for the daemon."""
COUNT_AGREEMENT_S = 0.25
"""A sender's count has gone on across two connections if the clock agrees with it this well."""


class Intake:
    """`on_connected` gets the first connection's description, before any sample flows."""

    ring: RingBuffer
    _timeline: Timeline
    """Of the present connection, or of the last."""

    def __init__(
        self,
        source: Source,
        buffer_s: float,
        first_sample: int,
        announce: Callable[[Event], None],
        on_connected: Callable[[StreamInfo], None],
    ) -> None:
        self.info: StreamInfo | None = None
        self.state = "waiting"
        """waiting, flowing, lost or ended."""
        self.next_sample = first_sample
        self.times = SampleTimes()
        self._arrived = clock.now()
        """When the last chunk came."""
        self._last_read = float("inf")
        self._waking_until = 0.0
        self._idle_at = clock.now()
        """When the daemon last had no samples waiting for it, in the ring or in the source."""
        self._is_prompt = True
        self._full_since: float | None = None
        self._silent_s = 0.0
        """For how long the daemon has listened in vain. Its own pauses do not count."""
        self._line: Line | None = None
        """The latest, as the timeline gave it."""
        self._count_at_zero: int | None = None
        """The sender's own count of sample 0 of the running index, if it keeps one."""
        self.on_samples: list[Callable[[int, RawArray], None]] = []
        """Each gets every chunk in the source's own type, with its first index, even those that the ring will drop."""
        self._source = source
        self._buffer_s = buffer_s
        self._announce = announce
        self._on_connected = on_connected
        self._gap_details: dict[int, dict[str, object]] = {}
        """By the sample that follows a gap: what is known of it."""
        self._offset: int | None = None
        """From this connection's sample index to the running one. None until its first chunk is passed on."""
        self._is_open = False
        self._attempt: Future[StreamInfo | None] | None = None
        """The source's `connect`, which gives its description, or after that its `start`, which gives None."""
        self._retry_at = 0.0
        self._last_failure = ""
        """So that attempts that fail alike are announced once."""

    def look_early(self) -> None:
        """Start finding the source, which can take a second. Nothing flows before the first `fill`."""
        if self._source.reconnects_when_silent:
            self._in_background(self._connect_afresh)

    def fill(self, timeout_s: float) -> None:
        """Wait up to `timeout_s` for samples, and take all there are."""
        if not self._is_open:
            self._reconnect(timeout_s)
            return
        if self.ring.backlog <= self.ring.capacity // 2:
            self._full_since = None
        elif self._source.can_wait or not self._has_room():
            return
        try:
            chunk = self._read(timeout_s)
            if chunk is None:
                self._check_silence()
            elif self._source.knows_exact_times:
                self._pass_on([self._exact_piece(chunk)])
            else:
                self._pass_on(self._timeline.add(chunk))
        except SourceLost as error:
            self.release_held()
            self._give_up_connection(str(error))
        except EndOfStream:
            self.release_held()
            self.state = "ended"
            self._is_open = False

    def release_held(self) -> None:
        """Pass on the samples that wait for further stamps, timed as well as they can be by now."""
        if self._is_open:
            self._pass_on(self._timeline.release())

    @property
    def lag_s(self) -> float:
        """How long the oldest unsorted sample had waited for the daemon when the source last gave any.

        A sample that the sender was late with is old, but has not waited.
        """
        if self.state != "flowing":
            return 0.0
        sorted_until = self.ring.next_sample if self.ring.backlog else self.next_sample
        return max(0.0, self._arrived - max(self.times.time_of(sorted_until), self._idle_at))

    def timing(self) -> dict[str, Any] | None:
        """How the stream is timed, as `status` gives it. None until that is known."""
        if self.info is None or not self.times:
            return None
        timing = self._timeline.describe()
        if self._source.knows_exact_times:
            timing = {"times_from": "replay", "gaps_from": "sample_numbers", "rate_hz": self.info.rate_hz}
            timing |= {"uncertainty_ms": 0.0, "smallest_gap_ms": None}
        delay_ms = 1000 * max(0.0, self._arrived - self.times.time_of(self.next_sample - 1))
        return timing and timing | {"delay_ms": delay_ms, "message": timing_in_words(timing)}

    def take_gap_details(self, until_sample: int) -> dict[str, Any]:
        """What is known of the gaps that end by this sample."""
        details: dict[str, Any] = {}
        gap_ends = [sample for sample in self._gap_details if sample <= until_sample]
        for sample in gap_ends:
            details |= self._gap_details.pop(sample)
        return details

    def close(self) -> None:
        """A source that is being connected is left to the thread that does it."""
        if self.info and self._attempt is None:
            self._source.close()

    def _has_room(self) -> bool:
        """After a pause the source may hold more than the ring does. That can wait while the ring is sorted.

        If the ring stays full, the daemon is too slow, and the source would lose samples without a word. Half of the
        ring is then given up at once, so that there is one gap and not hundreds.
        """
        if self.ring.backlog < FULL_SHARE * self.ring.capacity:
            return True
        self._full_since = self._full_since or clock.now()
        if clock.now() - self._full_since < FULL_S:
            return False
        self.ring.drop(self.ring.capacity // 2)
        return True

    def _read(self, timeout_s: float) -> Chunk | None:
        """Read the source, and note whether the daemon had to wait for it."""
        began = clock.now()
        is_idle = not self.ring.backlog
        chunk = None
        if not self._is_prompt and timeout_s:  # Only an empty source shows that the delay is not the daemon's.
            chunk = self._source.read(0.0)
            is_idle &= chunk is None
        chunk = chunk or self._source.read(timeout_s)
        now = clock.now()
        listened_until = min(now, began + timeout_s)  # Beyond that, the daemon was paused.
        if now - min(self._last_read, began) - timeout_s > PAUSE_S:
            self._waking_until = now + WAKING_S
        self._last_read = now
        if is_idle and now >= self._waking_until:
            self._idle_at = listened_until
        if chunk is None:
            self._silent_s += listened_until - began
        else:
            self._silent_s = 0.0
            self._arrived = now
        return chunk

    def _exact_piece(self, chunk: Chunk) -> Piece:
        assert self.info and chunk.number is not None
        period_s = 1 / self.info.rate_hz
        epoch = float(chunk.stamps) - (chunk.number + len(chunk.samples) - 1) * period_s
        return Piece(chunk.number, chunk.samples, self._line or Line(epoch, period_s))

    def _pass_on(self, pieces: list[Piece]) -> None:
        for first_sample, samples, line, gap_began in pieces:
            if self._offset is None or self.state != "flowing":
                self._resume(first_sample, line)
            offset = self._offset
            assert offset is not None
            first_sample += offset
            if first_sample < self.next_sample:  # The last connection has brought these.
                samples = samples[self.next_sample - first_sample :]
                first_sample = self.next_sample
                if not len(samples):
                    continue
            if gap_began is not None:
                self._gap_details[first_sample] = {"estimated": True, "began_at": gap_began + offset}
            if line is not self._line:
                self._line = line
                self.times.add(first_sample, Line(line.time_of(-offset), line.period_s))
            self.next_sample = first_sample + len(samples)
            self.ring.write(first_sample, samples)
            for callback in self.on_samples:
                callback(first_sample, samples)
        if self._offset is None:
            return
        if pieces:
            self._is_prompt = self._arrived - self.times.time_of(self.next_sample) < PROMPT_S
        while self._timeline.events:
            event = self._timeline.events.pop(0)
            self._announce(dataclasses.replace(event, sample=event.sample + self._offset))

    def _resume(self, first_sample: int, line: Line) -> None:
        """Take note of the first piece of a connection, or after a silence. The arguments are the piece's own."""
        if self.state == "lost":
            self._report("source_back", f"{self._source.name} is back.")
        if self._offset is None:
            self._offset = self.next_sample - first_sample
            if self.state != "waiting":
                self._offset = self._offset_after_loss(first_sample, line)
            count_at_start = self._timeline.count_at_start
            self._count_at_zero = None if count_at_start is None else count_at_start - self._offset
        self.state = "flowing"
        self._last_failure = ""

    def _offset_after_loss(self, first_sample: int, line: Line) -> int:
        """A new connection counts from zero. The sender's own count tells what was missed, or else the clock does."""
        by_clock = round(self.times.sample_at(line.time_of(first_sample))) - first_sample
        offset = self._offset_by_count(by_clock)
        if offset is None:
            offset = max(by_clock, self.next_sample - first_sample)
            self._gap_details[first_sample + offset] = {"reason": "source_lost", "estimated": True}
        elif (n_repeated := self.next_sample - first_sample - offset) > 0:
            message = f"The new connection begins with {n_repeated} samples that have come before. They are dropped."
            self._announce(Event("samples_repeated", self.next_sample, message, {"n_samples": n_repeated}))
        elif n_repeated:
            self._gap_details[first_sample + offset] = {"reason": "source_lost"}
        return offset

    def _offset_by_count(self, by_clock: int) -> int | None:
        """None if the sender keeps no count, or has started it again."""
        assert self.info
        count_at_start = self._timeline.count_at_start
        if count_at_start is None or self._count_at_zero is None:
            return None
        offset = count_at_start - self._count_at_zero
        tolerance = COUNT_AGREEMENT_S * self.info.rate_hz
        if wrap := self._timeline.wrap:
            offset += wrap * round((by_clock - offset) / wrap)
            tolerance = min(tolerance, WRAP_AGREEMENT * wrap)
        return offset if abs(offset - by_clock) < tolerance else None

    def _check_silence(self) -> None:
        silent_s = self._silent_s
        if self._source.can_vanish and silent_s > SILENCE_S:
            self.release_held()
            if self.state == "flowing":
                self._mark_lost(f"It has sent nothing for {silent_s:.1f} s.")
            elif silent_s > GIVE_UP_S and self._source.reconnects_when_silent:
                self._give_up_connection("")

    def _mark_lost(self, reason: str) -> None:
        self.state = "lost"
        self._report("source_lost", f"{self._source.name} is lost. {reason} Waiting for it to come back.")

    def _give_up_connection(self, reason: str) -> None:
        if self.state == "flowing":
            self._mark_lost(reason)
        elif reason and self._offset is None:
            message = f"{self._source.name} answers, but sends no samples. {reason} Trying again."
            self._retry_later("source_waiting", message)
        self._is_open = False
        self._offset = None

    def _in_background(self, work: Callable[[], StreamInfo | None]) -> None:
        attempt: Future[StreamInfo | None] = Future()

        def run() -> None:
            try:
                attempt.set_result(work())
            except Exception as error:  # noqa: BLE001 - It is raised again on the daemon's thread.
                attempt.set_exception(error)

        self._attempt = attempt
        threading.Thread(target=run, name="connect", daemon=True).start()

    def _connect_afresh(self) -> StreamInfo:
        if self._source.can_vanish:
            self._source.close()
        return self._source.connect()

    def _reconnect(self, timeout_s: float) -> None:
        """Wait up to `timeout_s` for the step that is under way, and begin the next: connect, start, and then read."""
        if self._attempt is None and self.state != "ended" and clock.now() >= self._retry_at:
            self._in_background(self._connect_afresh)
        attempt = self._attempt or Future()  # One that never finishes lets the time pass.
        try:
            info = attempt.result(timeout_s)
        except TimeoutError:
            return
        except (SourceLost, RtsortError) as error:
            if isinstance(error, RtsortError) and not self.info:
                raise
            self._retry_later("source_waiting", f"{error} Waiting for it.")
            return
        if info is None:  # It has been started.
            self._attempt = None
            self._is_open = True
            self._silent_s = 0.0
        else:
            self._start_if_unchanged(info)

    def _start_if_unchanged(self, info: StreamInfo) -> None:
        """The first connection sets the channel count and the rate, which later ones must have."""
        if self.info is None:
            self._on_connected(info)
            self.ring = RingBuffer(int(self._buffer_s * info.rate_hz), info.n_channels)
            self.info = info
        elif info.n_channels != self.info.n_channels or abs(info.rate_hz / self.info.rate_hz - 1) > RATE_TOLERANCE:
            self._retry_later(
                "source_mismatch",
                f"{info.name} is back with {info.n_channels} channels at {info.rate_hz:.10g} Hz, not "
                f"{self.info.n_channels} at {self.info.rate_hz:.10g} Hz. Set it back, or restart rtsort for new units.",
            )
            return
        self._timeline = Timeline(info.rate_hz, self.ring.capacity // 4, self._source.counter_channel)
        self._in_background(self._source.start)

    def _retry_later(self, kind: str, message: str) -> None:
        self._attempt = None
        self._retry_at = clock.now() + RETRY_S
        if message != self._last_failure:
            self._last_failure = message
            self._report(kind, message)

    def _report(self, kind: str, message: str) -> None:
        self._announce(Event(kind, self.next_sample, message))
