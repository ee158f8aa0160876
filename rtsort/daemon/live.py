"""The daemon's loop: one thread reads, sorts and publishes, so that no spike waits for a hand-over.

A spike's way is `Intake.fill`, then `_sort_block`: `Pipeline.process` and `Reporter.send_spikes`. All else is chores.
"""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from subprocess import Popen
from typing import Any

from rtsort.core.carry_over import ids_of
from rtsort.core.errors import RtsortError
from rtsort.daemon.blanking import Blanking
from rtsort.daemon.control import ControlServer
from rtsort.daemon.keeping import Keeping
from rtsort.daemon.lsl_outlet import SpikeOutlet
from rtsort.daemon.messages import Renderer
from rtsort.daemon.notify import Notifier
from rtsort.daemon.realtime import favour_this_thread
from rtsort.daemon.reporter import Reporter
from rtsort.daemon.status import STATUS_INTERVAL_S, Status
from rtsort.daemon.trials import Trials
from rtsort.daemon.views import Views
from rtsort.sorting.background.runner import BackgroundRunner
from rtsort.sorting.kernels import load_kernels
from rtsort.sorting.pipeline import Pipeline
from rtsort.sorting.setup import Setup
from rtsort.sources.base import Source, StreamInfo
from rtsort.sources.intake import Intake
from rtsort.sources.live.replay import ReplaySource
from rtsort.sources.opening import check_agrees
from rtsort.sources.trials.collector import TrialCollector
from rtsort.storage.recorder import Recorder
from rtsort.system import clock
from rtsort.wire.publisher import Publisher

logger = logging.getLogger(__name__)

CHORE_INTERVAL_S = 0.05
"""Requests, markers, status and views are seen to this often, between two blocks."""
LONGEST_BLOCK_MS = 10.0
"""While catching up, the source is emptied again after this much signal."""


class Daemon:
    def __init__(self, source: Source, setup: Setup, out: Path | None, overwrite: bool, worker: "Popen[bytes]") -> None:
        self._source = source
        self._setup = setup
        self._options = setup.config.daemon
        self._out = out
        self._overwrite = overwrite
        self._worker = worker
        self._blanking: Blanking | None = None
        # These need to know the stream, so they are made when the source has been found.
        self._pipeline: Pipeline | None = None
        self._views: Views | None = None
        self._keeping: Keeping | None = None
        self._n_dropped_reported = 0

    def run(self, should_stop: Callable[[], bool]) -> None:
        """Sort until the source ends or `should_stop`, then finish the run folder."""
        with contextlib.ExitStack() as stack:
            self._open(lambda part: stack.enter_context(contextlib.closing(part)))
            self._status.send("starting")
            self._intake.look_early()
            load_kernels(self._setup.config.sorting)  # Before the stream opens.
            while not self._runner.ready.wait(STATUS_INTERVAL_S) and not should_stop():
                self._status.send("starting")
            favour_this_thread(self._options.priority, self._options.cpu)
            logger.info("Publishing on %s.", self._reporter.publisher.endpoint)
            self._notifier.send("READY=1")
            stack.callback(self._finish)
            self._loop(should_stop)

    def _loop(self, should_stop: Callable[[], bool]) -> None:
        intake = self._intake
        skips_when_behind = self._options.when_behind == "skip"
        chores_due = 0.0
        while intake.state != "ended" or intake.ring.backlog:
            has_backlog = self._pipeline and intake.ring.backlog
            intake.fill(0.0 if has_backlog else CHORE_INTERVAL_S)
            if skips_when_behind or has_backlog:  # A backlog can be sorted before the next chores would see it.
                self._status.check_lag()
                if skips_when_behind and self._status.is_behind:
                    intake.ring.drop(intake.ring.backlog)
            if self._pipeline and intake.ring.backlog:
                self._sort_block(self._pipeline)
            if clock.now() >= chores_due:
                chores_due = clock.now() + CHORE_INTERVAL_S
                self._do_chores()
                if should_stop():
                    break
        self._notifier.send("STOPPING=1")
        intake.release_held()
        while self._pipeline and intake.ring.backlog:
            self._sort_block(self._pipeline)

    def _sort_block(self, pipeline: Pipeline) -> None:
        began = clock.now()
        intake = self._intake
        reporter = self._reporter
        if intake.ring.next_sample != pipeline.next_sample:
            self._note_gap(pipeline, intake.ring.next_sample)
        most_samples = self._longest_block
        if self._blanking and self._blanking.is_pending:
            most_samples = min(most_samples, self._blanking.apply(pipeline, intake.times))
        first_sample, block = intake.ring.read(most_samples)
        spikes = pipeline.process(block)
        reporter.next_sample = first_sample + len(block)
        if pipeline.news.events or pipeline.rendered is not reporter.rendered:
            reporter.publish_changes(pipeline)
        if len(spikes):
            reporter.send_spikes(spikes, began)
        reporter.meters.counters["samples"] += len(block)
        reporter.meters.busy_s += clock.now() - began

    def _note_gap(self, pipeline: Pipeline, first_sample: int) -> None:
        """`first_sample` is the one after the gap."""
        details = self._intake.take_gap_details(first_sample)
        if self._intake.ring.n_dropped > self._n_dropped_reported:
            details["reason"] = "fell_behind"
            self._n_dropped_reported = self._intake.ring.n_dropped
        pipeline.skip(first_sample - pipeline.next_sample, **details)

    def _do_chores(self) -> None:
        reporter = self._reporter
        wanted = reporter.publisher.newly_wanted()
        self._notifier.feed_watchdog()
        if "units" in wanted:
            reporter.send_units()
        self._status.check_lag()
        reporter.check_disk()
        if self._keeping:
            self._keeping.do_chores()
        if self._blanking:
            for kind, message in self._blanking.take_events():
                reporter.tell(kind, message)
        self._control.serve(self._pipeline)
        markers = self._trials.publish()
        if self._views:
            self._views.add_markers(markers)
            self._views.send_sound()
        if self._status.is_due or "status" in wanted:
            self._status.send()
        elif self._views:
            self._views.send_one_view(self._intake.state == "flowing" and not self._status.is_behind)

    def _open(self, closed_at_end: Callable[[Any], Any]) -> None:
        setup = self._setup
        options = self._options
        input_options = setup.config.input
        if options.secure_data and not options.keys:
            raise RtsortError("secure_data needs keys. Run `rtsort keys`, and give its folder with --keys.")
        keys = Path(options.keys) if options.keys else None
        self._notifier: Notifier = closed_at_end(Notifier())
        publisher = closed_at_end(Publisher(options.bind, setup.run_id, keys, options.secure_data))
        self._reporter = Reporter(publisher, self._source.name, ids_of(setup.model))
        self._trials: Trials = closed_at_end(Trials(self._reporter, setup.trials.streams, input_options.first_sample))
        self._control = ControlServer(options.control, self._reporter, self._trials, setup.run_id)
        self._runner: BackgroundRunner = closed_at_end(BackgroundRunner(setup.config.sorting, self._worker))
        intake = Intake(
            self._source, options.buffer_s, input_options.first_sample, self._reporter.announce, self._on_connected
        )
        self._intake: Intake = closed_at_end(intake)
        self._reporter.times = intake.times
        self._status = Status(self._reporter, intake, setup, self._runner, self._notifier, self._control.endpoint)
        if input_options.markers:
            self._blanking = closed_at_end(Blanking(input_options.markers, input_options.marker_blank_ms))
        if options.lsl_outlet:
            self._reporter.outlet = SpikeOutlet(options.lsl_outlet, setup.run_id)

    def _on_connected(self, info: StreamInfo) -> None:
        setup = self._setup
        reporter = self._reporter
        check_agrees(info, setup.config.input)
        reporter.gain = setup.gain(info) or 1.0
        reporter.stream_fields = setup.stream_fields(info)
        recording = self._source.recording if isinstance(self._source, ReplaySource) else None
        self._trials.collector = TrialCollector(setup.trials, info, recording, self._intake.next_sample)
        if setup.trials.edges:
            self._intake.on_samples.append(self._trials.collector.add_samples)
        pipeline = setup.pipeline(
            info,
            first_sample=self._intake.next_sample,
            make_runner=lambda: self._runner,
            render=Renderer(reporter.gain),
            keeps_decisions=self._options.keep_signal,
        )
        if self._out:
            description = setup.description("run") | reporter.stream_fields | setup.file_fields(info)
            description["loaded_units"] = ids_of(setup.model)
            reporter.recorder = Recorder(self._out, description, self._overwrite)
            if self._options.keep_signal:
                self._keeping = Keeping(reporter, pipeline, setup.probe(info))
                self._intake.on_samples.append(self._keeping.add_samples)
        self._pipeline = pipeline
        self._status.pipeline = pipeline
        self._status.keeping = self._keeping
        self._views = Views(reporter, pipeline)
        self._longest_block = int(LONGEST_BLOCK_MS * info.rate_hz / 1000)
        reporter.meters.look_ahead_s = pipeline.look_ahead / info.rate_hz
        reporter.publish_changes(pipeline)
        if setup.starts_frozen:
            pipeline.inbox.frozen = True
            reporter.tell("frozen", "Adaptation is frozen, as it was when the last run broke off.")
        logger.info("Sorting %s: %d channels at %.10g Hz.", info.name, info.n_channels, info.rate_hz)

    def _finish(self) -> None:
        reporter = self._reporter
        pipeline = self._pipeline
        if pipeline:
            if self._intake.next_sample > pipeline.next_sample:
                self._note_gap(pipeline, self._intake.next_sample)
            pipeline.close()
            reporter.publish_changes(pipeline)
        self._trials.publish(is_last=True)
        if self._keeping:
            self._keeping.finish()
        self._status.send("finished")
        if pipeline and self._views and reporter.recorder:
            reporter.recorder.evoked_waveforms = self._views.mean_waveforms.plain()
            reporter.recorder.finish(end_sample=pipeline.next_sample, counters=reporter.status["counters"])
            logger.info("The run is in %s.", self._out)
