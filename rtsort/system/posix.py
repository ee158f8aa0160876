"""Linux and macOS."""

import contextlib
import ctypes
import errno
import fcntl
import functools
import os
import select
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

HAS_IPC = True
"""Whether ZeroMQ's ipc:// endpoints can be used."""
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
REDIRECTED_ENCODING: str | None = None
"""For output that goes to a file or pipe. None keeps that of the locale."""
GIVE_WAY_INTERVAL_S = 2e-4
"""Once Linux has picked an idle thread, it leaves it on the core until the next tick, up to 4 ms later, even though
others wait. So a timer makes the thread offer its core this often."""
_MACOS_USER_INTERACTIVE = 0x21
_MACOS_UTILITY = 0x11

_other_cpus: set[int] = set()
"""Once a thread has been pinned: the other CPUs that it was allowed before."""


def steady_clock() -> Callable[[], float]:
    """The clock behind C++'s `steady_clock`, and so behind LSL's `local_clock`. In seconds."""
    if sys.platform == "darwin":  # Unlike `time.monotonic`, it goes on while the computer sleeps.
        return functools.partial(time.clock_gettime, time.CLOCK_MONOTONIC_RAW)
    return time.monotonic


def try_to_lock(file: BinaryIO) -> bool:
    """False if another has locked the file. The lock ends with the file or the process, and does not keep readers out.

    On a file system without locks it always succeeds.
    """
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def replace_file(new: Path, old: Path) -> None:
    """Put `new` in the place of `old` in one step, even if someone is reading `old`."""
    new.replace(old)


def has_input(descriptor: int, timeout_s: float) -> bool:
    """Wait until reading a pipe or file would return at once, be it with data or at the end."""
    readable, _, _ = select.select([descriptor], [], [], timeout_s)
    return bool(readable)


def ipc_is_in_use(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as trial:
        try:
            trial.connect(path)
        except OSError:
            return False
    return True


def on_terminal_closed(ask_to_stop: Callable[[], None]) -> None:
    is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    if not is_under_nohup:
        signal.signal(signal.SIGHUP, lambda *_: ask_to_stop())


def sharpen_timers() -> None:
    """Make short waits end on time. Here they do already."""


def pin_thread(cpu: int) -> None:
    """Keep the calling thread on one CPU, or raise OSError."""
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "macOS does not pin threads")
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {cpu})
    _other_cpus.update(allowed - {cpu})


def unpin_thread() -> None:
    """Move the calling thread, and those it starts, off the pinned CPU. A thread inherits the pin of its starter."""
    if sys.platform == "linux" and _other_cpus:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, _other_cpus)


def raise_thread_priority(priority: int) -> None:
    """Let the calling thread go before all ordinary ones, or raise OSError. Only Linux has levels, 1 to 99."""
    if sys.platform != "linux":
        _set_macos_class(_MACOS_USER_INTERACTIVE)
        return
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    except PermissionError as error:
        raise OSError(error.errno, "raise `ulimit -r` to allow it") from error


def lower_process_priority() -> None:
    with contextlib.suppress(OSError):
        os.nice(10)


def prepare_for_idle_thread() -> None:
    """Call on the main thread before `make_thread_idle` on another. It takes over the process's alarm signal."""
    if sys.platform == "linux":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])


def make_thread_idle() -> None:
    """From now on the calling thread only gets time that no other wants."""
    if sys.platform != "linux":
        with contextlib.suppress(OSError):
            _set_macos_class(_MACOS_UTILITY)
        return
    try:
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    except OSError:
        os.nice(19)
    libc = ctypes.CDLL(None)
    libc.signal(signal.SIGALRM, libc.sched_yield)  # A Python handler would wait for numpy, and for the main thread.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])


def end_idle_priority(process_id: int) -> None:
    """Give a process's idle threads the usual priority. Linux refuses that unless `ulimit -e` is 20 or more."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            for task in Path(f"/proc/{process_id}/task").iterdir():
                if os.sched_getscheduler(int(task.name)) == os.SCHED_IDLE:
                    os.sched_setscheduler(int(task.name), os.SCHED_OTHER, os.sched_param(0))


@contextlib.contextmanager
def giving_way() -> Iterator[None]:
    """Within this, the idle thread leaves its core as soon as another wants it."""
    if sys.platform != "linux":
        yield
        return
    signal.setitimer(signal.ITIMER_REAL, GIVE_WAY_INTERVAL_S, GIVE_WAY_INTERVAL_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def idle_seconds() -> float:
    """How long the cores that this process may use have idled, in all. Where that is unknown, one always idles."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            names = {f"cpu{core}" for core in os.sched_getaffinity(0)}
            rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
            idle_ticks = sum(int(row[4]) + int(row[5]) for row in rows if row[0] in names)
            return idle_ticks / os.sysconf("SC_CLK_TCK")
    return time.monotonic()


def _set_macos_class(quality_of_service: int) -> None:
    if code := ctypes.CDLL(None).pthread_set_qos_class_self_np(quality_of_service, 0):
        raise OSError(code, os.strerror(code))
