"""The engine and the learner on one schedule. `Sorter` is its public face, and documents what the two share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtsort.core.arrays import Float32Array
from rtsort.core.errors import RtsortError
from rtsort.core.limits import check_rate
from rtsort.core.model import Model
from rtsort.core.probe import Probe
from rtsort.core.records import Decision, Event, Spikes
from rtsort.core.settings import Settings
from rtsort.engine.compiled import Compiled, compile_model
from rtsort.engine.conditioning import band
from rtsort.engine.conditioning.blank_log import BlankLog
from rtsort.engine.conditioning.chain import ARTEFACT
from rtsort.engine.engine import Engine
from rtsort.engine.gap_edges import margin_samples
from rtsort.learning.edits import Edit
from rtsort.learning.noise.levels import fault_events
from rtsort.learning.stretch import Findings, Stretch, Update
from rtsort.probe.fitting import fit_probe
from rtsort.sorting.background.inbox import Inbox
from rtsort.sorting.background.runner import BackgroundRunner, InlineRunner, Render
from rtsort.sorting.checks import check_kind, check_model_fits
from rtsort.sorting.first_model import first_model
from rtsort.sorting.inlet import Inlet
from rtsort.sorting.news import News
from rtsort.sorting.schedule import STRETCH_S, Schedule

BLINDED_SHARE = 0.9
"""If this much of a stretch looks like artefact, the level has changed, and is measured again."""
SIGNAL_BACK = "There is a signal, and sorting goes on."


class Pipeline:
    """`make_runner` is called once the arguments have been checked. What `render` makes of a model is in `rendered`.

    Unless it `checks`, a model that it is given is believed as it is.
    """

    _stretch: Stretch
    _is_calibration_stretch: bool
    """It began while the engine only band-passed, so units cannot be learned from it."""

    def __init__(
        self,
        rate_hz: float,
        n_channels: int,
        *,
        probe: Probe | None = None,
        channels: Sequence[int] | None = None,
        settings: Settings | None = None,
        model: Model | None = None,
        first_sample: int = 0,
        make_runner: Callable[[], InlineRunner] = InlineRunner,
        render: Render | None = None,
        keeps_decisions: bool = False,
        checks: bool = True,
    ) -> None:
        check_kind("probe", probe, Probe, "rtsort.load_probe(name_or_file)")
        check_kind("model", model, Model, "rtsort.load_model(file)")
        check_kind("settings", settings, Settings, "rtsort.Settings(...)")
        self.rate_hz = float(rate_hz)
        self.n_channels = n_channels
        self.settings = settings or Settings()
        self._band_hz = band.pass_band_hz(self.settings, self.rate_hz)
        check_rate(self.rate_hz)
        sorted_sites = fit_probe(probe, n_channels, channels)
        if model:
            check_model_fits(model, self.rate_hz, sorted_sites, probe is not None, self._band_hz)
        elif not self.settings.learn:
            raise RtsortError("With learn = false and no model there would never be any units. Give a model, or learn.")
        self._checks = checks
        model = model.unchecked() if model and checks else model
        self.model = model
        self.schedule = Schedule(self.rate_hz)
        self.rendered: Any = None
        self.news = News()
        self.decisions: list[Decision] = []
        """Filled if it `keeps_decisions`, which needs a `render` that makes the `model_file`."""
        self._keeps_decisions = keeps_decisions
        self.is_calibrating = model is None
        self._told_of_silence = False
        self._probe = model.probe if model else sorted_sites
        self._inlet = Inlet(self._probe, n_channels)
        self._runner = make_runner()
        self._render = render
        self.inbox = Inbox(self._runner.results)
        self._engine = Engine(self._probe.n_channels, self.rate_hz, self.settings, keeps_matches=True)
        self.look_ahead = self._engine.timing.look_ahead
        self._blanks = BlankLog(self.rate_hz, self.look_ahead)
        self._now = 0
        """The engine's clock, which leaves gaps out. Adding `_offset` gives the stream's."""
        self._offset = first_sample
        self._serial = 0
        """Of the model in use."""
        self._overload_due = 0
        self._last_gap = 0
        self._blinded_from = 0
        self._filed_spikes: list[Spikes] = []
        self.on_stretch_end: Callable[[], None] | None = None
        """Called while `unbroken_signal` and `stretch_spikes` still give the stretch that has just been filled."""
        if model:
            self._begin(model)
        if isinstance(self._runner, BackgroundRunner):
            for _ in range(2):
                self._runner.spent.append(Stretch.spare(self._probe.n_channels, self.schedule.samples(STRETCH_S)))
        self._start_stretch()
        self._samples_to_stop = self.schedule.samples_to_stop(self._now, self._stretch.end)

    @property
    def next_sample(self) -> int:
        return self._now + self._offset

    def process(self, block: ArrayLike) -> Spikes:
        raw = self._inlet.sites_of(block)
        if len(raw) < self._samples_to_stop:
            return self._sort(raw)
        parts = []
        while len(raw):
            count = min(len(raw), self._samples_to_stop)
            parts.append(self._sort(raw[:count]))
            raw = raw[count:]
            self.keep_schedule()
        return Spikes.join(parts)

    def skip(self, n_samples: int, reason: str = "missing", **details: Any) -> None:
        if n_samples < 0:
            raise RtsortError(f"A gap cannot be negative, but it is {n_samples} samples.")
        if n_samples:
            self.news.events += self._blanks.close(self.next_sample)
            span = f"{n_samples} samples, {1000 * n_samples / self.rate_hz:.1f} ms"
            details |= {"n_samples": n_samples, "reason": reason, "margin_samples": margin_samples(self._engine.timing)}
            self._tell("gap", f"Gap of {span} ({reason.replace('_', ' ')}).", details)
            self._note(Decision(self.next_sample, "gap", n_samples))
            self._offset += n_samples
            self._last_gap = self._now
            self._engine.skip(n_samples)

    def blank(self, n_samples: int, **details: Any) -> None:
        self._engine.withhold(n_samples)
        self._note(Decision(self.next_sample, "blank", n_samples))
        message = f"Marked stimulation: {1000 * n_samples / self.rate_hz:.1f} ms blanked."
        self._tell("artefact", message, details | {"n_samples": n_samples, "marked": True})

    def take_events(self) -> list[Event]:
        return self.news.take()

    def close(self) -> None:
        self.news.events += self._blanks.close(self.next_sample)
        self._report_overload()
        self._runner.close()

    def edit(self, edit: Edit) -> None:
        """Takes effect in a later call of `keep_schedule`, when `inbox.is_editing` turns false."""
        if not self.model:
            raise RtsortError("There are no units yet. Wait until sorting has begun.")
        edit.check(self.model)
        self.inbox.expect_edit()
        self._runner.call("edit", edit, self.model)

    def keep_schedule(self) -> None:
        """Hand over a stretch that is full, and take in the models that are due."""
        if self._now == self._stretch.end:
            self._end_stretch()
            self._start_stretch()
        for result in self.inbox.take(
            lambda update: self.schedule.due(update.learned_until) <= self._now, self._serial
        ):
            self._receive(result)
        if self._now >= self._overload_due:
            self._report_overload()
        self._samples_to_stop = self.schedule.samples_to_stop(self._now, self._stretch.end)

    def latest(self) -> tuple[Float32Array, Spikes]:
        """The conditioned signal of the present stretch, and this model's spikes, with columns for samples."""
        spikes = self._engine.kept_spikes(-self._stretch.start)
        return self._stretch.signal[:, : self._now - self._stretch.start], spikes

    def unbroken_signal(self) -> tuple[int, Float32Array]:
        """The present stretch since its last gap: the first sample's index, and the signal, (n_sites, n_samples)."""
        stretch = self._stretch
        start = max(stretch.start, self._last_gap)
        return start + self._offset, stretch.signal[:, start - stretch.start : self._now - stretch.start]

    def stretch_spikes(self) -> Spikes:
        """For `on_stretch_end`."""
        return Spikes.join(self._filed_spikes)

    def learn_now(self) -> None:
        """Learn from everything up to here at once. For the end of a short recording; nothing can follow."""
        stretch = self._stretch
        count = self._now - stretch.start
        self._file_found()
        self._stretch = Stretch(
            stretch.start, stretch.signal[:, :count].copy(), stretch.blank[:count], stretch.found, True
        )
        if count and not self.model:
            self._calibrate(self._stretch)
        if self.model and not self.is_calibrating:
            self._runner.hand_over("learn", self._stretch, True)
        for result in self.inbox.take(lambda _: True, self._serial):
            self._receive(result)

    def take_over(self, other: "Pipeline") -> None:
        """Go on with the engine of a pipeline that has been through the same samples with the same model."""
        self._file_found()
        self._engine = other._engine
        self._engine.take_matches()
        self._blanks = other._blanks

    def _report_overload(self) -> None:
        self._overload_due = self.schedule.next_second(self._now)
        n_samples = self._engine.take_overloaded()
        if n_samples:
            message = (
                f"The bound on work was reached for {1000 * n_samples / self.rate_hz:.1f} ms of the last second. "
                "The largest spikes were labelled first, and small or overlapping ones may be unsorted or missing."
            )
            self._tell("overload", message, {"n_samples": n_samples})

    def _sort(self, raw: Float32Array) -> Spikes:
        stretch = self._stretch
        count = len(raw)
        at = self._now - stretch.start
        spikes, any_blank = self._engine.process(raw, stretch.signal, stretch.blank, at, self._offset)
        if any_blank or self._blanks.kind:
            self.news.events += self._blanks.follow(stretch.blank[at : at + count], self.next_sample)
        self._now += count
        self._samples_to_stop -= count
        return spikes

    def _start_stretch(self) -> None:
        self._is_calibration_stretch = self.is_calibrating
        length = self.schedule.stretch_end(self._now, self.is_calibrating) - self._now
        self._stretch = Stretch.empty(self._now, self._probe.n_channels, length, self._runner.spent)

    def _end_stretch(self) -> None:
        self._file_found()
        if self.on_stretch_end:
            self.on_stretch_end()
        self._filed_spikes = []
        stretch = self._stretch
        if not self.model:
            self._calibrate(stretch)
        elif self._is_calibration_stretch:
            if self.is_calibrating and not self.inbox.is_editing:
                self.inbox.expect_edit()
                self._runner.call("recalibrate", stretch, self.model, self._blinded_from)
                return
        elif np.count_nonzero(stretch.blank == ARTEFACT) > BLINDED_SHARE * len(stretch.blank):
            self.is_calibrating = True
            self._blinded_from = stretch.start
            self._engine.install(self._engine.band_pass_only)
            self._note(Decision(self.next_sample, "no_signal"))
            self._tell("no_signal", "Nearly everything looks like an artefact. Sorting waits for a usable signal.")
        elif self.settings.learn and not self.inbox.frozen:
            self._runner.hand_over("learn", stretch, self.schedule.ends_opening(stretch.end))
            return
        elif self._checks and not self.inbox.is_editing:
            self._runner.hand_over("check", stretch, self.model, self._serial)
            return
        self._runner.spent.append(stretch)

    def _file_found(self) -> None:
        if self.on_stretch_end:
            self._filed_spikes.append(self._engine.kept_spikes(self._offset))
        found = self._engine.take_matches()
        if len(found.time):
            self._stretch.found.append((self._serial, found))

    def _calibrate(self, stretch: Stretch) -> None:
        """Make the first model. There are no units yet whose spikes this could delay."""
        model = first_model(stretch, self._probe, self.rate_hz, self._band_hz, self.settings.reference)
        if model is None:
            if not self._told_of_silence:
                self._tell("no_signal", "Every channel is flat. Sorting starts when there is a signal.")
            self._told_of_silence = True
            return
        if self._told_of_silence:
            self._tell("signal_back", SIGNAL_BACK)
        self.is_calibrating = False
        self._stamp(fault_events(None, model.noise, model.probe))
        self._begin(model)

    def _begin(self, model: Model) -> None:
        self.model = model
        self.rendered = self._render(model) if self._render else None
        self._install(compile_model(model, self.settings))
        self._runner.begin(model, self._serial, self.settings, self._render)

    def _receive(self, result: Update | Findings | Event) -> None:
        if isinstance(result, Event):
            self._stamp([result])
        elif isinstance(result, Findings):
            self._stamp(result.events)
        elif result.serial > self._serial:
            self._file_found()
            self._serial = result.serial
            self.model = result.compiled.model
            self.rendered = result.rendered
            if result.is_recalibrated:
                self.is_calibrating = False
                self._tell("signal_back", SIGNAL_BACK)
            if not self.is_calibrating:
                self._install(result.compiled)
            self._stamp(result.events)

    def _install(self, compiled: Compiled) -> None:
        self._engine.install(compiled)
        if self._keeps_decisions:
            self._note(Decision(self.next_sample, "model", model_file=self.rendered.model_file))

    def _note(self, decision: Decision) -> None:
        if self._keeps_decisions:
            self.decisions.append(decision)

    def _tell(self, kind: str, message: str, details: dict[str, Any] | None = None) -> None:
        self.news.tell(kind, self.next_sample, message, details)

    def _stamp(self, events: list[Event]) -> None:
        self.news.pass_on(events, self._now, self._offset)
