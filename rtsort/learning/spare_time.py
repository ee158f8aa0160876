"""Runs work at idle priority, where it cannot delay a spike, unless the machine is so busy that it would starve."""

import contextlib
import ctypes
import os
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

LEAST_SPARE_CORES = 0.15
SHORTEST_LOOK_S = 0.5
GIVE_WAY_INTERVAL_S = 2e-4
"""Once Linux has picked an idle thread, it leaves it on the core until the next tick, up to 4 ms later, even though
others wait. So a timer makes the thread offer its core this often."""


def _become_idle() -> None:
    """On Linux this concerns the calling thread alone."""
    with contextlib.suppress(AttributeError, OSError):
        os.nice(19)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        libc = ctypes.CDLL(None)
        libc.signal(signal.SIGALRM, libc.sched_yield)  # A Python handler would wait for numpy, and for the main thread.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])


def _giving_way(work: Callable[[], None]) -> None:
    if sys.platform != "linux":
        return work()
    signal.setitimer(signal.ITIMER_REAL, GIVE_WAY_INTERVAL_S, GIVE_WAY_INTERVAL_S)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _idle_s() -> float:
    """How long the cores that this process may use have idled, in all. Where that is unknown, one always idles."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            names = {f"cpu{core}" for core in os.sched_getaffinity(0)}
            rows = (line.split() for line in Path("/proc/stat").read_text().splitlines())
            return sum(int(row[4]) + int(row[5]) for row in rows if row[0] in names) / os.sysconf("SC_CLK_TCK")
    return time.monotonic()


class SpareTime:
    """Takes over the process's alarm signal.

    Idle priority cannot be left without privileges, so it is kept in a thread of its own.
    """

    def __init__(self) -> None:
        if sys.platform == "linux":
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
        self._idler = ThreadPoolExecutor(1, initializer=_become_idle)
        self._has_spare = False
        self._last = time.monotonic(), _idle_s(), time.process_time()

    def run(self, work: Callable[[], None]) -> None:
        now = time.monotonic(), _idle_s(), time.process_time()
        wall_s, idle_s, own_s = (new - old for new, old in zip(now, self._last, strict=True))
        if wall_s >= SHORTEST_LOOK_S:
            self._has_spare = idle_s + own_s * self._has_spare >= LEAST_SPARE_CORES * wall_s
            self._last = now
        if self._has_spare:
            self._idler.submit(_giving_way, work).result()
        else:
            work()
