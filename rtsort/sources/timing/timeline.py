"""Gives the samples of one connection their indices and their times, whatever the source.

A count of the samples is believed first, then exact stamps. The clock model gives the times, and guesses at a gap only
where nothing else can show one.
"""

from typing import Any, NamedTuple

import numpy as np

from rtsort.core.arrays import Float64Array, RawArray
from rtsort.core.records import Event
from rtsort.sources.base import Chunk
from rtsort.sources.timing.clock_model import JITTERS, LATE_S, PATIENT_POINTS, STEP_S, ClockModel, Verdict
from rtsort.sources.timing.counts import Count, Counter
from rtsort.sources.timing.exact_stamps import ExactStamps
from rtsort.sources.timing.runs import Run
from rtsort.sources.timing.sample_times import Line

HOLD_S = 0.8 * STEP_S
"""Any one stamp can be late by milliseconds, most of all while a connection is being made. So the first samples are
held until their stamps span this long, which those of a backlog do not."""
NEWS_INTERVAL_S = 5.0
"""Steps of the clock are announced this often at most. Those in between are added up."""
_TIMES_FROM = {"stamps": "by the sender's stamps", "arrival": "by arrival", "replay": "by the replay"}
_GAPS_FROM = {
    "counter": "The counter channel shows every gap",
    "sample_numbers": "The sample numbers show every gap",
    "exact_stamps": "The stamps are exact, and show every gap",
    "lateness": "Gaps are estimated, and those under {:.1f} ms go unnoticed",
    "nothing": "Nothing shows whether samples are lost",
}


class Piece(NamedTuple):
    first_sample: int
    """Counted from the start of the connection. A jump is a gap."""
    samples: RawArray
    """(n_samples, n_channels), valid until the source is read again."""
    line: Line
    """Gives their times, on the daemon's clock."""
    gap_began: int | None = None
    """If a gap before them was only noticed late: the sample after which it was."""


def timing_in_words(timing: dict[str, Any]) -> str:
    """For people, from what `Timeline.describe` gives."""
    times = _TIMES_FROM[timing["times_from"]]
    gaps = _GAPS_FROM[timing["gaps_from"]].format(timing["smallest_gap_ms"])
    return f"Timed {times} to within {timing['uncertainty_ms']:.2f} ms, at {timing['rate_hz']:.2f} Hz. {gaps}."


class Timeline:
    def __init__(self, rate_hz: float, most_held: int, counter_channel: int | None = None) -> None:
        self.events: list[Event] = []
        """Their samples count from the start of the connection."""
        self.next_sample = 0
        self.count_at_start: int | None = None
        """The sender's own count of sample 0, if it keeps one."""
        self._rate_hz = rate_hz
        self._most_held = most_held
        self._counter_channel = counter_channel
        self._step_samples = round(STEP_S * rate_hz)
        self._elapsed_s = np.arange(self._step_samples) / rate_hz
        """From the start of a step to each of its samples."""

        self._has_own_stamps = False
        self._clock: ClockModel | None = None
        self._count: Count | None = None
        self._exact_stamps = ExactStamps(rate_hz)
        self._clock_offset_s = 0.0
        self._line: Line | None = None
        """For the present step, on the daemon's clock. None while the first samples are held."""
        self._held: list[tuple[int, RawArray]] = []
        self._first_stamp = 0.0
        self._last_stamp = 0.0

        self._step_start = 0
        self._earliest: tuple[float, int, float] | None = None
        """Of this step so far: when sample 0 was by its earliest stamp, that stamp's sample, and the stamp."""
        self._gap_began: int | None = None
        self._n_last_guessed = 0
        """The length of the last gap that was estimated."""
        self._untold_step_s = 0.0
        self._step_told_at = -np.inf
        self._has_told_of_lateness = False

    @property
    def wrap(self) -> int | None:
        """After how many samples the sender's count starts again."""
        return self._count.wrap if self._count else None

    def add(self, chunk: Chunk) -> list[Piece]:
        """The samples whose place and time are known by now. Raises SourceLost if the sender has started again."""
        samples, stamps, number, self._clock_offset_s = chunk
        self._has_own_stamps = isinstance(stamps, np.ndarray)
        if not isinstance(stamps, np.ndarray):
            stamps = stamps + np.arange(1 - len(samples), 1) / self._rate_hz
        if self._clock is None:
            self._begin(samples.dtype, float(stamps[0]), number)
        pieces: list[Piece] = []
        if isinstance(self._count, Counter):
            self._add_counted(self._count, samples, stamps, pieces)
        elif self._count and number is not None:
            if run := self._count.place(number, samples, stamps):
                self._add_run(run, pieces)
        else:
            self._add_uncounted(samples, stamps, pieces)
        return pieces

    def release(self) -> list[Piece]:
        """All samples that are held, placed and timed as well as they can be by now."""
        pieces: list[Piece] = []
        if self._clock:
            for run in self._exact_stamps.release(self._clock.rate_hz):
                self._add_run(run, pieces)
            if self._held:
                self._end_step()
                self._release_first(pieces)
        return pieces

    def describe(self) -> dict[str, Any] | None:
        """`timing`, as `status` gives it. None until there have been enough stamps."""
        clock = self._clock
        if clock is None or not np.isfinite(clock.jitter_s):
            return None
        gaps_from = self._gaps_from()
        is_guessed = gaps_from == "lateness"
        return {
            "times_from": "stamps" if self._has_own_stamps else "arrival",
            "gaps_from": gaps_from,
            "rate_hz": clock.rate_hz,
            "uncertainty_ms": 1000 * (clock.uncertainty_s + (clock.late_s if is_guessed else 0.0)),
            "smallest_gap_ms": 1000 * (LATE_S + JITTERS * clock.jitter_s) if is_guessed else None,
        }

    def _begin(self, dtype: np.dtype, first_stamp: float, number: int | None) -> None:
        self._clock = ClockModel(self._rate_hz, stamps_can_be_early=self._has_own_stamps)
        self._first_stamp = first_stamp
        if self._counter_channel is not None:
            self._count = Counter(self._rate_hz, dtype, self._tell, self._missing_by_clock)
        elif number is not None:
            self._count = Count(self._rate_hz, self._tell, self._missing_by_clock)
            self.count_at_start = number

    def _gaps_from(self) -> str:
        if isinstance(self._count, Counter):
            if self._count.is_believed:
                return "counter"
        elif self._count:
            return "sample_numbers"
        if not self._has_own_stamps:
            return "nothing"
        return "exact_stamps" if self._exact_stamps.are_exact else "lateness"

    # The samples' places.

    def _add_counted(self, counter: Counter, samples: RawArray, stamps: Float64Array, pieces: list[Piece]) -> None:
        assert self._clock
        while len(stamps):
            values = samples[:, self._counter_channel]
            was_believed = counter.is_believed
            n_unbroken = counter.n_unbroken(values)
            if not counter.is_believed:
                if was_believed:
                    self._exact_stamps = ExactStamps(self._rate_hz)
                self._add_uncounted(samples[:n_unbroken], stamps[:n_unbroken], pieces)
            else:
                for held in () if was_believed else self._exact_stamps.release(self._clock.rate_hz):
                    self._add_run(held, pieces)
                if self.next_sample == 0:
                    self.count_at_start = int(values[0])
                if run := counter.place(int(values[0]), samples[:n_unbroken], stamps[:n_unbroken]):
                    self._add_run(run, pieces)
            samples = samples[n_unbroken:]
            stamps = stamps[n_unbroken:]

    def _add_uncounted(self, samples: RawArray, stamps: Float64Array, pieces: list[Piece]) -> None:
        assert self._clock
        if not self._has_own_stamps:
            self._add_run(Run(0, samples, stamps), pieces)
            return
        for run in self._exact_stamps.add(samples, stamps, self._clock.rate_hz):
            self._add_run(run, pieces)

    def _missing_by_clock(self, stamp: float) -> float:
        assert self._clock
        line = self._clock.line or Line(self._first_stamp, 1 / self._rate_hz)
        return line.sample_at(stamp) - self.next_sample

    # Their times.

    def _add_run(self, run: Run, pieces: list[Piece]) -> None:
        """Cut it at the ends of steps. Each step's samples are timed by the stamps of the steps before."""
        n_missing, samples, stamps = run
        self.next_sample += n_missing
        self._step_start += n_missing
        while len(stamps):
            at = self.next_sample - self._step_start
            count = min(len(stamps), self._step_samples - at)
            epochs = stamps[:count] - self._elapsed_s[at : at + count] - self._step_start / self._rate_hz
            place = int(epochs.argmin())
            if self._earliest is None or epochs[place] < self._earliest[0]:
                self._earliest = (float(epochs[place]), self.next_sample + place, float(stamps[place]))
            if self._line is None:
                self._held.append((self.next_sample, samples[:count].copy()))
            else:
                pieces.append(Piece(self.next_sample, samples[:count], self._line, self._gap_began))
                self._gap_began = None
            self.next_sample += count
            if at + count == self._step_samples:
                self._last_stamp = float(stamps[count - 1])
                self._end_step()
                is_timed = self._last_stamp - self._first_stamp >= HOLD_S
                if self._held and (is_timed or self.next_sample >= self._most_held):
                    self._release_first(pieces)
            samples = samples[count:]
            stamps = stamps[count:]

    def _end_step(self) -> None:
        assert self._clock
        if self._earliest is None:
            return
        _, sample, stamp = self._earliest
        self._earliest = None
        gaps_from = self._gaps_from()
        loss_multiple = self.wrap if gaps_from == "counter" else 1
        if gaps_from in ("sample_numbers", "nothing"):
            loss_multiple = None
        verdict = self._clock.add(sample, stamp, loss_multiple)
        if self._line is not None:
            self._take_verdict(verdict or Verdict(), is_counted=loss_multiple != 1)
            self._line = self._line_on_our_clock()
        self._step_start = self.next_sample

    def _release_first(self, pieces: list[Piece]) -> None:
        self._line = self._line_on_our_clock()
        pieces += [Piece(first_sample, samples, self._line) for first_sample, samples in self._held]
        self._held = []

    def _line_on_our_clock(self) -> Line:
        assert self._clock and self._clock.line
        epoch, period_s = self._clock.line
        return Line(epoch + self._clock_offset_s, period_s)

    # What subscribers are told.

    def _take_verdict(self, verdict: Verdict, is_counted: bool) -> None:
        assert self._clock
        if verdict.n_lost:
            self._n_last_guessed = verdict.n_lost
            self._gap_began = verdict.since_sample
            self.next_sample += verdict.n_lost
        if verdict.rate_hz:
            message = (
                f"Samples come at {verdict.rate_hz:.7g} Hz, and the declared rate is {self._rate_hz:.10g} Hz. Times "
                "follow the measured rate from here on. If the two differ, correct the rate, or look for lost samples."
            )
            self._tell("rate_wrong", message, rate_hz=verdict.rate_hz, declared_hz=self._rate_hz)
        self._untold_step_s += verdict.step_s
        if self._untold_step_s and abs(self._last_stamp - self._step_told_at) >= NEWS_INTERVAL_S:
            self._tell_step(self._untold_step_s)
            self._untold_step_s = 0.0
            self._step_told_at = self._last_stamp

        is_long_late = not is_counted and self._clock.late_for_s > 2 * PATIENT_POINTS * STEP_S
        if is_long_late and not self._has_told_of_lateness:
            late_ms = 1000 * self._clock.late_s
            message = (
                f"The sender is {late_ms:.0f} ms late, and neither steady nor back on time. If it is losing samples, "
                "times are early by that much. A counter channel would tell."
            )
            self._tell("stamps_late", message, late_ms=late_ms)
        self._has_told_of_lateness = is_long_late

    def _tell_step(self, step_s: float) -> None:
        direction = "forward" if step_s > 0 else "back"
        message = f"The source's clock has stepped {direction} by {1000 * abs(step_s):.1f} ms, and times follow it."
        details: dict[str, Any] = {"step_ms": 1000 * step_s}
        if step_s < 0 and self._n_last_guessed:
            details["gap_too_long_by"] = min(self._n_last_guessed, round(-step_s * self._rate_hz))
            self._n_last_guessed = 0
            message += " The last estimated gap was probably a late sender: `sample` has counted it all the same."
        elif step_s < 0:
            message += " If the sender has been catching up instead, earlier times were late by that much."
        self._tell("clock_stepped", message, **details)

    def _tell(self, kind: str, message: str, **details: Any) -> None:
        self.events.append(Event(kind, self.next_sample, message, details))
