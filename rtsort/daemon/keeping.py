"""The daemon's side of `--keep-signal`."""

import logging
from typing import Any

from rtsort.core.arrays import RawArray
from rtsort.core.probe import Probe
from rtsort.daemon.reporter import Reporter
from rtsort.sorting.pipeline import Pipeline
from rtsort.storage.kept_signal import SignalKeeper

logger = logging.getLogger(__name__)


class Keeping:
    def __init__(self, reporter: Reporter, pipeline: Pipeline, probe: Probe) -> None:
        assert reporter.recorder
        self._reporter = reporter
        self._recorder = reporter.recorder
        self._pipeline = pipeline
        self._keeper = SignalKeeper(self._recorder.path, pipeline.rate_hz, pipeline.n_channels, pipeline.next_sample)
        self._description: dict[str, Any] = {
            "probe": probe.name,
            "channels": probe.channels.tolist(),
            "positions_um": probe.positions_um.tolist(),
            "shanks": probe.shanks.tolist(),
        }

    @property
    def has_stopped(self) -> bool:
        return self._keeper.has_stopped

    def add_samples(self, first_sample: int, samples: RawArray) -> None:
        """`samples` is (n_samples, n_channels), as the source gave it."""
        if "dtype" not in self._description:
            self._describe(dtype=samples.dtype.name)
        self._keeper.add_samples(first_sample, samples)

    def do_chores(self) -> None:
        for decision in self._pipeline.decisions:
            self._keeper.add_decision(decision)
        self._pipeline.decisions.clear()
        self._reporter.meters.counters["signal_samples_not_stored"] = self._keeper.n_not_stored
        while self._keeper.events:
            self._reporter.tell(*self._keeper.events.popleft())

    def finish(self) -> None:
        self.do_chores()
        summary = self._keeper.finish()
        self.do_chores()
        if "dtype" in self._description:
            self._describe(**summary)
        if n_missing := summary["samples_not_stored"]:
            logger.warning("%.1f s of the signal could not be stored.", n_missing / self._pipeline.rate_hz)

    def _describe(self, **fields: Any) -> None:
        self._description = self._description | fields
        self._recorder.description = self._recorder.description | {"signal": self._description}
