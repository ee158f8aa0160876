"""Tells the user when a Dask cluster has no worker, since its recordings would otherwise wait without a word."""

import logging
from concurrent.futures import Executor

from rtsort.system import clock

logger = logging.getLogger(__name__)

LOOK_INTERVAL_S = 2.0
REMINDER_INTERVAL_S = 600.0


class ClusterWatch:
    """Does nothing for an executor that is not Dask's."""

    def __init__(self, executor: Executor | None) -> None:
        client = getattr(executor, "_client", None)
        self._list_workers = getattr(client, "nthreads", None)
        self._look_due = clock.now() + LOOK_INTERVAL_S
        self._warned_at: float | None = None

    def warn_if_stalled(self, n_waiting: int) -> None:
        now = clock.now()
        if self._list_workers is None or now < self._look_due:
            return
        self._look_due = now + LOOK_INTERVAL_S
        try:
            has_workers = bool(self._list_workers())
        except Exception:  # noqa: BLE001 (a lost scheduler raises many kinds, and has no workers either)
            has_workers = False
        if has_workers and self._warned_at is not None:
            self._warned_at = None
            logger.info("The cluster has a worker, so sorting goes on.")
        elif not has_workers and (self._warned_at is None or now > self._warned_at + REMINDER_INTERVAL_S):
            self._warned_at = now
            logger.warning(
                "The cluster has no worker. Recordings that wait for one: %d. Its jobs may be queued, or past their "
                "time limit. Start workers, or with dask-jobqueue use cluster.adapt() and a longer walltime.",
                n_waiting,
            )
