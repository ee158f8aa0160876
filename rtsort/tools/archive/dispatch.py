"""Sorts many recordings, each into a run folder of its own, on any executor."""

import dataclasses
import hashlib
import logging
import os
import queue
import secrets
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rtsort.config import PATH_KEYS, Config, Input, load_config, split_options
from rtsort.core.errors import RtsortError
from rtsort.core.settings import Settings
from rtsort.sorting.checks import check_kind
from rtsort.storage.model_file import FILE_NAME
from rtsort.system import clock
from rtsort.system.cores import usable_cores
from rtsort.tools.archive.cluster_watch import ClusterWatch
from rtsort.tools.archive.folders import Job, reason_to_leave
from rtsort.tools.archive.job import POLL_S, STOPPED, failure, sort_one
from rtsort.tools.archive.process import sort_in_own_process
from rtsort.tools.archive.summary import Row, write_summary

logger = logging.getLogger(__name__)

Name = str | os.PathLike[str]
STOP_TIMEOUT_S = 20.0
"""How long workers get to close their runs after Ctrl-C. A cluster that has no workers would never answer."""


def sort_many(
    recordings: Iterable[Name],
    out: Name,
    executor: Executor | None = None,
    *,
    workers: int | None = None,
    config: Name | None = None,
    overwrite: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Sort each recording, a file or a folder, into a run folder under `out`, as `rtsort sort` would.

    Returns the rows of `out`/summary.csv, one for each recording. One that fails has its reason there, and raises
    nothing. A second call keeps the finished runs and sorts the rest.

    `executor` may be any, and is left open. Without one, `workers` local processes sort, by default one for each core.
    `config` is a TOML file, and `options` override its keys, as in `probe="tetrode"` or `rate=30000`.
    With `overwrite`, a finished run is sorted again if its recording or the settings have changed.
    """
    check_kind("executor", executor, Executor, "a pool of concurrent.futures, or Dask's client.get_executor()")
    jobs = plan(recordings, out, config, overwrite, options)
    rows = sort_jobs(jobs, executor, workers, should_stop=lambda: False, on_row=_log_row)
    return [dataclasses.asdict(row) for row in rows]


def _log_row(row: Row) -> None:
    level = logging.INFO if row.is_done else logging.WARNING
    logger.log(level, "%s: %s. %s", row.recording, row.status, row.message)


def _absolute(name: Name) -> Path:
    """A link to a file keeps its own name, which tells its format and its companions."""
    path = Path(name).expanduser()
    return path.resolve() if os.path.isdir(path) else path.parent.resolve() / path.name  # noqa: PTH112 (never raises)


def _pinned(name: str) -> tuple[str, str]:
    """A file's absolute path and a digest of its content. A name that is no file stands for both."""
    file_name, options = split_options(name)
    file = Path(file_name)
    if not file.is_file():
        return name, name
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    return f"{file.absolute()}{options}", f"sha256:{digest}{options}"


def _load_for_workers(config_file: Name | None, options: dict[str, Any]) -> tuple[Config, dict[str, Any]]:
    """The config with absolute paths, and the settings that differ from the defaults, with files by their content."""
    from rtsort.sorting.setup import Setup

    known = {*Input.model_fields, *Settings.model_fields, "model"} - {"source"}
    unknown = sorted(options.keys() - known)
    if unknown:
        raise RtsortError(f"There is no option {unknown[0]}. The options are: {', '.join(sorted(known))}.")
    flags = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in options.items()}
    config = load_config(Path(config_file) if config_file else None, **flags)
    Setup(config)  # A mistake that all recordings share is told once, before anything is written.

    tables = config.model_dump(mode="json", exclude_defaults=True)
    settings = {}
    for table in ("input", "sorting", "daemon"):
        for key, value in tables.get(table, {}).items():
            if key not in known:
                continue
            settings[key] = value
            if key in PATH_KEYS and isinstance(value, list):
                tables[table][key], settings[key] = map(list, zip(*map(_pinned, value), strict=True))
            elif key in PATH_KEYS:
                is_run = key == "model" and Path(value).is_dir()
                tables[table][key], settings[key] = _pinned(str(Path(value, FILE_NAME)) if is_run else value)
    return Config.model_validate(tables), settings


def plan(
    recordings: Iterable[Name], out: Name, config_file: Name | None, overwrite: bool, options: dict[str, Any]
) -> list[Job]:
    """A job for each distinct recording, in the order given. Nothing is written."""
    names = [recordings] if isinstance(recordings, str | os.PathLike) else list(recordings)
    if not names:
        raise RtsortError("No recordings were given. Name their files or folders, and check any pattern you used.")
    for name in names:
        if not isinstance(name, str | os.PathLike) or name == "":
            raise RtsortError(f"{name!r:.80} is not a path. Name each recording by its file or folder.")
    config, settings = _load_for_workers(config_file, options)
    folder = Path(out).expanduser().resolve()
    go_on = folder / f".sorting-{secrets.token_hex(8)}"
    jobs = []
    for path in dict.fromkeys(map(_absolute, names)):
        if path == folder:  # As when `data/*` is sorted into data/sorted for the second time.
            logger.warning("%s is where the runs go, so it is not taken for a recording.", path)
            continue
        own_input = config.input.model_copy(update={"source": str(path)})
        own_config = config.model_copy(update={"input": own_input})
        jobs.append(Job(path, folder, own_config, settings, overwrite, go_on))
    if not jobs:
        raise RtsortError(f"{folder} cannot be both the recording and the place for its run. Give another --out.")
    return jobs


class _Dispatcher:
    """Hands jobs to the executor, or to local processes if there is none or it has broken, and gathers their rows."""

    def __init__(self, executor: Executor | None, n_workers: int, on_row: Callable[[Row], None]) -> None:
        self.rows: dict[Path, Row] = {}
        self.waiting: dict[Future[Row], Job] = {}
        self._executor = executor
        self._local = ThreadPoolExecutor(n_workers, "archive")
        self._on_row = on_row
        self._ended: queue.SimpleQueue[Future[Row]] = queue.SimpleQueue()

    def begin(self, job: Job) -> None:
        try:
            row = reason_to_leave(job)
        except Exception as error:  # noqa: BLE001 (one damaged folder must not stop the rest)
            row = failure(job, error)
        if row:
            self._record(job, row)
        else:
            self._submit(job)

    def gather(self) -> None:
        """Take in the next job that ends, if one does soon."""
        try:
            future = self._ended.get(timeout=POLL_S)
        except queue.Empty:
            return
        job = self.waiting.pop(future)
        if future.cancelled():
            self._record(job, job.row("stopped", "The executor cancelled it. Call again to sort it."))
            return
        error = future.exception()
        if error is None:
            self._record(job, future.result())
        elif not job.go_on.exists():
            self._record(job, job.row("stopped", STOPPED))
        elif isinstance(error, BrokenExecutor):
            self._give_up_executor()
            self._submit(job)
        elif type(error).__name__ == "KilledWorker":  # Dask's, after it has tried several workers.
            self._record(job, job.row("failed", "Each worker that took it died. Give the workers more memory or time."))
        else:
            self._record(job, failure(job, error))

    def close(self) -> None:
        for future in self.waiting:
            future.cancel()
        self._local.shutdown(wait=not self.waiting)

    def _submit(self, job: Job) -> None:
        if self._executor is None:
            future = self._local.submit(sort_in_own_process, job)
        else:
            try:
                future = self._executor.submit(sort_one, job)
            except BrokenExecutor:
                self._give_up_executor()
                self._submit(job)
                return
        self.waiting[future] = job
        future.add_done_callback(self._ended.put)

    def _give_up_executor(self) -> None:
        if self._executor is not None:
            logger.warning("A worker died, which broke the executor. The rest is sorted in local processes.")
        self._executor = None

    def _record(self, job: Job, row: Row) -> None:
        self.rows[job.recording] = row
        self._on_row(row)


def sort_jobs(
    jobs: list[Job],
    executor: Executor | None,
    workers: int | None,
    should_stop: Callable[[], bool],
    on_row: Callable[[Row], None],
) -> list[Row]:
    """A row for each job. However the call ends, the workers are stopped and the summary is written."""
    if workers is not None and not (isinstance(workers, int) and workers >= 1):
        raise RtsortError(f"workers is {workers!r}, but it should be a whole number of at least 1.")
    size_of_pool = getattr(executor, "_max_workers", None)  # If a pool breaks, as many processes take its place.
    dispatcher = _Dispatcher(executor, workers or size_of_pool or usable_cores(), on_row)
    out = jobs[0].out
    go_on = jobs[0].go_on
    try:
        out.mkdir(parents=True, exist_ok=True)
        go_on.touch()
    except OSError as error:
        raise RtsortError(f"Cannot write to {out}: {error.strerror}. Give another --out.") from error
    try:
        with threadpool_limits(1):  # For workers that are threads, which cannot change a limit that this one has set.
            for job in jobs:
                if not should_stop():
                    dispatcher.begin(job)
            watch = ClusterWatch(executor)
            while dispatcher.waiting and not should_stop():
                watch.warn_if_stalled(len(dispatcher.waiting))
                dispatcher.gather()
    finally:
        go_on.unlink(missing_ok=True)
        try:
            deadline = clock.now() + STOP_TIMEOUT_S
            while dispatcher.waiting and clock.now() < deadline:
                dispatcher.gather()
        finally:
            dispatcher.close()
            rows = [dispatcher.rows.get(job.recording) or job.row("stopped", STOPPED) for job in jobs]
            write_summary(rows, out)
    return rows
