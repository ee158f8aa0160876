"""The daemon's state, and how far it trails the source."""

from rtsort.daemon.keeping import Keeping
from rtsort.daemon.notify import Notifier
from rtsort.daemon.reporter import Reporter
from rtsort.sorting.background.runner import BackgroundRunner
from rtsort.sorting.pipeline import Pipeline
from rtsort.sorting.schedule import OPENING_S
from rtsort.sorting.setup import Setup
from rtsort.sources.intake import Intake
from rtsort.system import clock

STATUS_INTERVAL_S = 0.5


class Status:
    def __init__(
        self,
        reporter: Reporter,
        intake: Intake,
        setup: Setup,
        runner: BackgroundRunner,
        notifier: Notifier,
        control_endpoint: str,
    ) -> None:
        self._reporter = reporter
        self._intake = intake
        self._options = setup.config.daemon
        self._began_with_model = setup.model is not None
        self._runner = runner
        self._notifier = notifier
        self._control_endpoint = control_endpoint
        self.pipeline: Pipeline | None = None
        """Set once the source has been found."""
        self.keeping: Keeping | None = None
        """Set then too, if the signal is kept."""
        self.is_behind = False
        self._began = clock.now()
        self._due = 0.0
        self._last_state = ""

    @property
    def is_due(self) -> bool:
        return clock.now() >= self._due

    def check_lag(self) -> None:
        lag_ms = 1000 * self._intake.lag_s
        if lag_ms > self._options.max_lag_ms and not self.is_behind:
            self.is_behind = True
            action = "Skipping to now" if self._options.when_behind == "skip" else "Catching up"
            self._reporter.tell("behind", f"Sorting is {lag_ms:.0f} ms behind the source. {action}.", lag_ms=lag_ms)
        elif lag_ms < self._options.max_lag_ms / 2 and self.is_behind:
            self.is_behind = False
            self._reporter.tell("caught_up", "Sorting has caught up with the source.")

    def send(self, state: str | None = None) -> None:
        """Without a `state`, it follows from the source and the pipeline."""
        state = state or self._state()
        pipeline = self.pipeline
        self._due = clock.now() + STATUS_INTERVAL_S
        fields = {
            "state": state,
            "progress": self._progress(),
            "frozen": bool(pipeline and (pipeline.inbox.frozen or not pipeline.settings.learn)),
            "lag_ms": 1000 * self._intake.lag_s,
            "behind": self.is_behind,
            "learner_leaves_out": list(self._runner.left_out),
            "timing": self._intake.timing(),
            "backlog_samples": self._intake.ring.backlog if pipeline else 0,
            "elapsed_s": clock.now() - self._began,
            "storing": self._storing(),
            "control": self._control_endpoint,
        }
        counters = {
            "dropped_samples": self._intake.ring.n_dropped if pipeline else 0,
            "stretches_not_learned": self._runner.n_skipped,
        }
        if self.is_behind:  # There is no time to spare, even if little of it went into sorting.
            fields["load"] = 1.0
        self._reporter.send_status(fields, counters)
        if state != self._last_state:
            self._last_state = state
            self._notifier.send(f"STATUS={state}")

    def _storing(self) -> dict[str, bool]:
        recorder = self._reporter.recorder
        are_spikes_failing = bool(recorder and recorder.problem_or_delay)
        is_signal_failing = bool(self.keeping and self.keeping.has_stopped)
        return {
            "spikes": recorder is not None,
            "signal": self.keeping is not None,
            "failing": are_spikes_failing or is_signal_failing,
        }

    def _state(self) -> str:
        if self._intake.state == "lost":
            return "source_lost"
        if not self.pipeline or self._intake.state == "waiting":
            return "waiting"
        if self.pipeline.is_calibrating:
            return "calibrating"
        is_learning = self._progress() < 1 and not self.pipeline.inbox.frozen
        return "learning" if is_learning else "sorting"

    def _progress(self) -> float:
        since = self._reporter.learning_since
        if self._began_with_model and not since:
            return 1.0
        if not self.pipeline:
            return 0.0
        n_seen = self._reporter.meters.counters["samples"] - since
        return min(1.0, n_seen / self.pipeline.schedule.samples(OPENING_S))
