"""What `run` and `sort` both do before the first sample."""

import dataclasses
import datetime
import logging
import secrets
from pathlib import Path
from typing import Any

from rtsort.config import Config, parse_channels
from rtsort.core.errors import RtsortError
from rtsort.core.model import Model
from rtsort.core.probe import Probe
from rtsort.core.version import ENGINE_VERSION, __version__
from rtsort.probe.files import load_probe
from rtsort.probe.fitting import fit_probe
from rtsort.sorting.curation import curated_export
from rtsort.sorting.pipeline import Pipeline
from rtsort.sources.base import StreamInfo
from rtsort.sources.files.session import SessionInfo
from rtsort.sources.trials.plan import plan_trials
from rtsort.storage.model_file import FILE_NAME, load_model
from rtsort.storage.run_folder import DESCRIPTION, EVENTS, read_description, read_lines

logger = logging.getLogger(__name__)


UNSAVED_IDS = 100
"""A run that crashed may have published ids that its last saved model does not know, so these are passed over."""


def _ended_frozen(run: Path) -> bool:
    switches = [event["kind"] for event in read_lines(run / EVENTS) if event["kind"] in ("frozen", "resumed")]
    return switches[-1:] == ["frozen"]


def _was_finished(run: Path) -> bool:
    try:
        return bool(read_description(run).get("finished"))
    except RtsortError:
        return False


def _highest_id(run: Path) -> int:
    units = [event.get("unit") for event in read_lines(run / EVENTS)]
    return max((unit for unit in units if isinstance(unit, int)), default=0)


def _load_given_model(path: Path) -> Model:
    """Whoever has curated a sorting expects its units, so say where they are not in the model."""
    if (path / "spike_times.npy").is_file() and not any((path / name).exists() for name in (FILE_NAME, DESCRIPTION)):
        raise RtsortError(
            f"{path} is a sorting, not a model. Make a model of it with `rtsort import {path} RECORDING --out DIR`."
        )
    model = load_model(path)
    run = path.parent if path.name == FILE_NAME else path
    export = curated_export(run) if (run / DESCRIPTION).is_file() else None
    if export:
        logger.warning(
            "The curation in %s is not in this model. To get it, run `rtsort import %s RECORDING --out DIR`, "
            "and give --model DIR.",
            export,
            export,
        )
    return model


class Setup:
    """Reads the files that the config names, so that a mistake shows before anything is opened or written."""

    def __init__(self, config: Config) -> None:
        self.config = config
        started = datetime.datetime.now().astimezone()
        self.run_id = f"{started:%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
        self._started = started.isoformat(timespec="seconds")
        if config.input.wiring and not config.input.probe:
            raise RtsortError("A wiring map says where a probe's sites go, so it needs --probe too.")
        self._probe = load_probe(config.input.probe, config.input.wiring) if config.input.probe else None
        self.model: Model | None = _load_given_model(Path(config.daemon.model)) if config.daemon.model else None
        self.starts_frozen = False
        self.trials = plan_trials(config.input.trials)
        self._select = parse_channels(config.input.select) if config.input.select else None

    def resume_from(self, runs: Path) -> None:
        """Take the newest model that can be read among the run folders in `runs`, whatever a crash has left there."""
        files = [file for file in runs.glob(f"*/{FILE_NAME}") if file.is_file()]
        least_next_id = 0
        for file in sorted(files, key=lambda file: (file.stat().st_mtime, file), reverse=True):
            try:
                model = load_model(file)
            except RtsortError as error:
                logger.warning("%s The run before it is tried.", error)
                least_next_id = max(least_next_id, _highest_id(file.parent) + 1 + UNSAVED_IDS)
                continue
            was_finished = _was_finished(file.parent)
            next_id = model.next_id if was_finished else model.next_id + UNSAVED_IDS
            self.model = dataclasses.replace(model, next_id=max(next_id, least_next_id))
            self.starts_frozen = not was_finished and _ended_frozen(file.parent)  # A trial block outlasts a crash.
            logger.info("Resuming the %d units of %s.", len(model.units), file.parent)
            return
        if files:
            logger.warning("No model in %s can be read. Units are learned afresh, and their ids start again.", runs)

    def probe(self, info: StreamInfo) -> Probe:
        """The sites that will be sorted. A channel that marks trials is not among them, unless it is selected."""
        default_channels = info.spike_channels
        marker_channels = {edge.channel for edge in self.trials.edges}
        if marker_channels:
            candidates = default_channels or range(info.n_channels)
            default_channels = tuple(channel for channel in candidates if channel not in marker_channels)
            if not default_channels:
                raise RtsortError("--trials takes every channel, so none is left to sort. Check its channel's number.")
        try:
            return fit_probe(self._probe or info.probe, info.n_channels, self._select, default_channels)
        except RtsortError as error:
            if self.trials.edges and self._select is None:
                channel = self.trials.edges[0].channel
                raise RtsortError(f"{error} Channel {channel} marks trials, and is not counted.") from error
            raise

    def pipeline(self, info: StreamInfo, **options: Any) -> Pipeline:
        probe = self.probe(info)
        if probe.name == "unknown" and not self.model:
            logger.warning("No --probe was given, so neighbouring channels are estimated from the data.")
        if probe.n_channels < info.n_channels:
            logger.info("Sorting %d of the %d channels.", probe.n_channels, info.n_channels)
        pipeline = Pipeline(
            info.rate_hz,
            info.n_channels,
            probe=probe if self._probe or info.probe else None,
            channels=probe.channels.tolist(),
            settings=self.config.sorting,
            model=self.model,
            **options,
        )
        pipeline.news.uv_per_bit = self.gain(info)
        return pipeline

    def gain(self, info: StreamInfo) -> float | None:
        """Microvolts per unit of the input, if that is known."""
        return self.config.input.uv_per_bit or info.uv_per_bit

    def stream_fields(self, info: StreamInfo) -> dict[str, Any]:
        return {
            "source": info.name,
            "rate_hz": info.rate_hz,
            "n_channels": info.n_channels,
            "channel_names": info.channel_names,
            "uv_per_bit": self.gain(info),
            "amplitude_unit": "uV" if self.gain(info) else "input",
        }

    def file_fields(self, info: StreamInfo, origin: int | None = None) -> dict[str, Any]:
        """What run.json keeps about the files that were read. Unlike `stream_fields`, it is not published.

        `origin` is the index that the run gives to its first sample, if that is not the config's.
        """
        fields: dict[str, Any] = {"raw_file": info.raw_file, "recording_started": info.started}
        if isinstance(info, SessionInfo):
            origin = self.config.input.first_sample if origin is None else origin
            fields["files"] = [
                dataclasses.asdict(file) | {"first_sample": origin + file.first_sample} for file in info.files
            ]
        return fields

    def description(self, command: str) -> dict[str, Any]:
        return {
            "run": self.run_id,
            "command": command,
            "started": self._started,
            "rtsort_version": __version__,
            "engine_version": ENGINE_VERSION,
            "first_sample": self.config.input.first_sample,
            "config": self.config.model_dump(),
        }
