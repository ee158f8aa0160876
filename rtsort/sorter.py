"""The engine and the learner on one schedule: arrays in, spikes out."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rtsort.arrays import Array
from rtsort.engine import band
from rtsort.engine.blanks import BlankLog
from rtsort.engine.conditioning import ARTEFACT
from rtsort.engine.engine import LONGEST_BLOCK, Engine, compile_model, join_found
from rtsort.engine.stream import Found
from rtsort.errors import RtsortError
from rtsort.learning.edits import Edit
from rtsort.learning.inbox import Inbox
from rtsort.learning.layout import PROVISIONAL, LayoutEstimator
from rtsort.learning.noise import calibrate, fault_events
from rtsort.learning.runner import BackgroundRunner, InlineRunner, Render
from rtsort.learning.stretch import Stretch, Update
from rtsort.limits import check_model_fits, check_rate
from rtsort.model import Model
from rtsort.probe.fitting import fit_probe
from rtsort.probe.geometry import Probe
from rtsort.records import NO_SPIKES, Event, Spikes
from rtsort.settings import Settings

CALIBRATION_S = 0.25
BRISK_UNTIL_S, STRETCH_S = 9, 2
"""The learner gets a stretch every second at first, and then this often."""
LEARNING_TIME_S = 1
"""A model takes effect this long after the last sample it was learned from, so files are sorted as a stream is."""
OPENING_S = 30
BLINDED_SHARE = 0.9
"""If this much of a stretch looks like artefact, the level has changed, and is measured again."""


class Sorter:
    """Sorts a stream block by block, learning its units on the way. Any chunking gives the same spikes.

    Args:
        rate_hz: The exact sampling rate.
        n_channels: Columns of each block.
        probe: Without one, up to 8 channels are a bundle, and for more the neighbours are estimated.
        channels: Sort only these columns. Spikes keep the column numbers of the whole block.
        settings: None takes the defaults.
        model: Start with these units instead of none.
        background: Learn in another process, so that `process` never waits. For live streams: a model that is
            not ready on time takes effect late, so results can then differ between runs. Call `close` after.
        first_sample: The index of the first sample.
    """

    def __init__(
        self,
        rate_hz: float,
        n_channels: int,
        *,
        probe: Probe | None = None,
        channels: Sequence[int] | None = None,
        settings: Settings | None = None,
        model: Model | None = None,
        background: bool = False,
        first_sample: int = 0,
        _runner: InlineRunner | None = None,
        _render: Render | None = None,
    ) -> None:
        self.rate_hz, self.n_channels, self.settings = float(rate_hz), n_channels, settings or Settings()
        self._band_hz = band.pass_band_hz(self.settings, self.rate_hz)
        check_rate(self.rate_hz)
        sorted_sites = fit_probe(probe, n_channels, channels)
        if model:
            check_model_fits(model, self.rate_hz, sorted_sites, probe is not None, self._band_hz)
        elif not self.settings.learn:
            raise RtsortError("With learn = false and no model there would never be any units. Give a model, or learn.")
        self.model = model
        """The model in use. None until the noise has been measured."""
        self._probe = model.probe if model else sorted_sites
        first, last = int(self._probe.channels[0]), int(self._probe.channels[-1])
        self._frame_shape = (n_channels,)
        self._columns: slice | Array | None = None
        if self._probe.n_channels < n_channels:
            self._columns = (
                slice(first, last + 1) if last - first + 1 == self._probe.n_channels else self._probe.channels
            )
        self._runner = _runner or (BackgroundRunner(self.settings) if background else InlineRunner())
        self._inbox = Inbox(self._runner.results)
        self._render = _render
        self._rendered: Any = None
        self._engine = Engine(self._probe.n_channels, self.rate_hz, self.settings)
        self._blanks = BlankLog(self.rate_hz, self._engine.timing.look_ahead)
        self._events: list[Event] = []
        self._now, self._offset, self._serial = 0, first_sample, 0
        """`_now` is the engine's clock, which leaves gaps out. Adding `_offset` gives the stream's."""
        self._found: list[Found] = []
        self._calibrating, self._told_of_silence = model is None, False
        if model:
            self._begin(model)
        self._room = 0
        if isinstance(self._runner, BackgroundRunner):
            self._runner.spent += (Stretch.spare(self._probe.n_channels, self._samples(STRETCH_S)) for _ in range(2))
        self._start_stretch()

    # Members with an underscore are not public, but the daemon and `offline` use some of them.

    @property
    def next_sample(self) -> int:
        """The index that the next sample will have."""
        return self._now + self._offset

    def process(self, block: ArrayLike) -> Spikes:
        """Sort the next samples, (n_samples, n_channels), of any numeric type and scale.

        Returns the spikes whose look-ahead has now passed, in the order of decision, which can differ from the
        order in time by 0.2 ms.
        """
        raw = np.ascontiguousarray(block, np.float32)
        if raw.shape[1:] != self._frame_shape:
            raw = self._as_block(raw)
        if self._columns is not None:
            raw = np.ascontiguousarray(raw[:, self._columns])
        if len(raw) < self._room:
            return self._sort(raw)
        parts = []
        while len(raw):
            count = min(len(raw), self._room)
            parts.append(self._sort(raw[:count]))
            raw = raw[count:]
            self._keep_schedule()
        return Spikes.join(parts)

    def skip(self, n_samples: int, reason: str = "missing", **details: Any) -> None:
        """Declare that the next `n_samples` were lost. Later spikes keep their true indices.

        `reason` and `details` go into the gap event.
        """
        if n_samples < 0:
            raise RtsortError(f"A gap cannot be negative, but it is {n_samples} samples.")
        if n_samples:
            self._events += self._blanks.close(self.next_sample)
            message = (
                f"Gap of {n_samples} samples, {1000 * n_samples / self.rate_hz:.1f} ms ({reason.replace('_', ' ')})."
            )
            details |= {"n_samples": n_samples, "reason": reason}
            self._events.append(Event("gap", self.next_sample, message, details))
            self._offset += n_samples
            self._engine.withhold(1)

    def blank(self, n_samples: int, **details: Any) -> None:
        """Neither sort nor learn from the next `n_samples`, for example during stimulation.

        `details` go into the artefact event.
        """
        self._engine.withhold(n_samples)
        message = f"Marked stimulation: {1000 * n_samples / self.rate_hz:.1f} ms blanked."
        self._events.append(
            Event("artefact", self.next_sample, message, details | {"n_samples": n_samples, "marked": True})
        )

    def take_events(self) -> list[Event]:
        """What has happened since the last call."""
        events, self._events = self._events, []
        return events

    def close(self) -> None:
        """Stop the background learner, and report any blank that is still open."""
        self._events += self._blanks.close(self.next_sample)
        self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def _edit(self, edit: Edit) -> None:
        """Takes effect in a later call of `_keep_schedule`, when `_inbox.is_editing` turns false."""
        if not self.model:
            raise RtsortError("There are no units yet. Wait until sorting has begun.")
        edit.check(self.model)
        self._inbox.is_editing = True
        self._runner.call("edit", edit, self.model)

    def _latest(self) -> tuple[Array, Spikes]:
        """The conditioned signal of the present stretch, and this model's spikes, with columns for samples."""
        spikes = self._engine.label(join_found(self._found[-500:]), -self._stretch.start) if self._found else NO_SPIKES
        return self._stretch.signal[:, : self._now - self._stretch.start], spikes

    def _as_block(self, raw: Array) -> Array:
        if raw.ndim == 1 and (self.n_channels == 1 or not raw.size):
            raw = raw.reshape(-1, self.n_channels)
        if raw.ndim != 2 or raw.shape[1] != self.n_channels:
            raise RtsortError(
                f"A block must have the shape (n_samples, {self.n_channels}), but this one is {raw.shape}. "
                "If channels come first, transpose it."
            )
        return raw

    def _sort(self, raw: Array) -> Spikes:
        stretch, count = self._stretch, len(raw)
        at = self._now - stretch.start
        found, any_blank = self._engine.process(raw, stretch.signal, stretch.blank, at)
        if any_blank or self._blanks.kind:
            self._events += self._blanks.follow(stretch.blank[at : at + count], self.next_sample)
        self._now += count
        self._room -= count
        if found is None:
            return NO_SPIKES
        self._found.append(found)
        return self._engine.label(found, self._offset)

    def _samples(self, seconds: float) -> int:
        return math.ceil(seconds * self.rate_hz)

    def _keep_schedule(self) -> None:
        if self._now == self._stretch.end:
            self._end_stretch(self._samples(OPENING_S - LEARNING_TIME_S) == self._now)
            self._start_stretch()
        for result in self._inbox.take(self._is_due):
            self._receive(result)
        self._plan()

    def _is_due(self, update: Update) -> bool:
        return self._samples(round(update.learned_until / self.rate_hz) + LEARNING_TIME_S) <= self._now

    def _plan(self) -> None:
        """Stop at every whole second, where stretches end and models are due, and often between for a late model."""
        second = math.floor(self._now / self.rate_hz) + 1
        stop = min(self._stretch.end, max(self._samples(second), self._now + 1))
        self._room = min(stop - self._now, LONGEST_BLOCK - self._now % LONGEST_BLOCK)

    def _start_stretch(self) -> None:
        if self._calibrating:
            end = self._now + self._samples(CALIBRATION_S)
        else:
            seconds = math.floor(self._now / self.rate_hz + 0.5) + 1
            seconds += (BRISK_UNTIL_S - seconds) % STRETCH_S if seconds > BRISK_UNTIL_S else 0
            end = self._samples(seconds)
        self._stretch = Stretch.empty(self._now, self._probe.n_channels, end - self._now, self._runner.spent)
        self._plan()

    def _end_stretch(self, thorough: bool) -> None:
        self._file_found()
        stretch = self._stretch
        if self._calibrating:
            self._calibrate(stretch)
        elif np.count_nonzero(stretch.blank == ARTEFACT) > BLINDED_SHARE * len(stretch.blank):
            self._calibrating = True
            self._engine.install(self._engine.deaf)
            self._tell("no_signal", "Nearly everything looks like an artefact. Sorting waits for a usable signal.")
            self._told_of_silence = True
        elif self.settings.learn and not self._inbox.frozen:
            self._runner.learn(stretch, thorough)
            return
        self._runner.spent.append(stretch)

    def _file_found(self) -> None:
        if self._found:
            self._stretch.found.append((self._serial, join_found(self._found)))
            self._found = []

    def _calibrate(self, stretch: Stretch) -> None:
        probe = self.model.probe if self.model else self._probe
        if probe.name == "unknown":
            estimator = LayoutEstimator(self.rate_hz)
            estimator.add(stretch.signal)
            probe = estimator.probe(PROVISIONAL).on_channels(probe.channels)
        noise = calibrate(stretch.signal, stretch.blank, probe, self.rate_hz, self.settings.reference)
        if noise is None:
            if not self._told_of_silence:
                self._tell("no_signal", "Every channel is flat. Sorting starts when there is a signal.")
            self._told_of_silence = True
            return
        if self._told_of_silence:
            self._tell("signal_back", "There is a signal, and sorting goes on.")
        self._calibrating = self._told_of_silence = False
        self._stamp(fault_events(self.model.noise if self.model else None, noise, probe))
        model = self.model or Model(self.rate_hz, self._band_hz, probe, noise)
        self._begin(dataclasses.replace(model, noise=noise))

    def _begin(self, model: Model) -> None:
        self._serial += 1000  # Far above any update of an earlier beginning that is still on its way.
        self.model, self._rendered = model, self._render(model) if self._render else None
        self._engine.install(compile_model(model, self.settings))
        self._inbox.clear()
        self._runner.begin(model, self._serial, self.settings, self._render)

    def _receive(self, result: Update | Event) -> None:
        if isinstance(result, Event):
            self._stamp([result])
        elif result.serial > self._serial:
            self._file_found()
            self._serial, self.model, self._rendered = result.serial, result.compiled.model, result.rendered
            if not self._calibrating:
                self._engine.install(result.compiled)
            self._stamp(result.events)

    def _tell(self, kind: str, message: str) -> None:
        self._stamp([Event(kind, 0, message)])

    def _stamp(self, events: list[Event]) -> None:
        self._events += [dataclasses.replace(event, sample=self.next_sample) for event in events]

    def _learn_now(self) -> None:
        """Learn from everything up to here at once. For the end of a short recording; nothing can follow."""
        stretch, count = self._stretch, self._now - self._stretch.start
        self._file_found()
        self._stretch = Stretch(stretch.start, stretch.signal[:, :count].copy(), stretch.blank[:count], stretch.found)
        if count and self._calibrating:
            self._calibrate(self._stretch)
        if self.model and not self._calibrating:
            self._runner.learn(self._stretch, True)
        for result in self._inbox.take(lambda _: True):
            self._receive(result)

    def _take_over(self, other: "Sorter") -> None:
        """Go on with the engine of a sorter that has been through the same samples with the same model."""
        self._engine, self._blanks = other._engine, other._blanks
