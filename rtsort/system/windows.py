"""Windows. `posix.py` says what each name is for."""

import contextlib
import ctypes
import errno
import msvcrt
import signal
import sys
import time
from collections.abc import Callable
from ctypes import wintypes
from pathlib import Path
from typing import BinaryIO

assert sys.platform == "win32"

HAS_IPC = False
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK)
REDIRECTED_ENCODING: str | None = "utf-8"
"""The default is the code page, which lacks most of what `top` draws."""

PIPE_POLL_S = 2e-4
"""Windows cannot wait on an anonymous pipe with a time limit, so the pipe is looked at this often."""
READER_PATIENCE_S = 2.0
"""A file cannot be replaced while another program, such as a virus scanner, has it open."""
CLOSING_GRACE_S = 20.0
"""Windows ends the process when the handler of a closed console returns, or after 5 s of its own."""

_LOCKED_BYTE_HIGH_WORD = 1 << 30
"""Locked bytes cannot be read by others, so the lock is on one far beyond the end of any file."""
_LOCK_VIOLATION = 33
_FILE_TYPE_PIPE = 3
_CONSOLE_CLOSED = 2
_HIGH_PRIORITY_CLASS = 0x80
_BELOW_NORMAL_PRIORITY_CLASS = 0x4000
_THREAD_TIME_CRITICAL = 15
_THREAD_IDLE = -15
_POWER_THROTTLING = 4
_POWER_THROTTLING_VERSION = 1
_IGNORE_TIMER_RESOLUTION = 0x4
_THIS_PROCESS = wintypes.HANDLE(-1)
_THIS_THREAD = wintypes.HANDLE(-2)
_TICKS_PER_S = 1e7

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.SetThreadAffinityMask.restype = ctypes.c_size_t
_console_handlers: list[object] = []
"""Keeps them from being freed while Windows may call them."""


class _PowerThrottlingState(ctypes.Structure):
    """Of the kinds of throttling in `chosen`, those in `enabled` are switched on and the others off."""

    _fields_ = (("version", wintypes.ULONG), ("chosen", wintypes.ULONG), ("enabled", wintypes.ULONG))


def _handle(descriptor: int) -> wintypes.HANDLE:
    return wintypes.HANDLE(msvcrt.get_osfhandle(descriptor))


def _check(result: int) -> None:
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())


def steady_clock() -> Callable[[], float]:
    return time.perf_counter


def try_to_lock(file: BinaryIO) -> bool:
    if _kernel.LockFile(_handle(file.fileno()), 0, _LOCKED_BYTE_HIGH_WORD, 1, 0):
        return True
    return ctypes.get_last_error() != _LOCK_VIOLATION


def replace_file(new: Path, old: Path) -> None:
    deadline = time.monotonic() + READER_PATIENCE_S
    while time.monotonic() < deadline:
        with contextlib.suppress(PermissionError):
            new.replace(old)
            return
        time.sleep(0.02)
    new.replace(old)


def has_input(descriptor: int, timeout_s: float) -> bool:
    handle = _handle(descriptor)
    if _kernel.GetFileType(handle) != _FILE_TYPE_PIPE:
        return True
    deadline = time.perf_counter() + timeout_s
    n_bytes = wintypes.DWORD()
    while True:
        is_open = _kernel.PeekNamedPipe(handle, None, 0, None, ctypes.byref(n_bytes), None)
        if n_bytes.value or not is_open:
            return True
        if time.perf_counter() >= deadline:
            return False
        time.sleep(PIPE_POLL_S)


def ipc_is_in_use(path: str) -> bool:
    return False


def on_terminal_closed(ask_to_stop: Callable[[], None]) -> None:
    @ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)
    def handle_event(event: int) -> bool:
        if event != _CONSOLE_CLOSED:
            return False
        ask_to_stop()
        time.sleep(CLOSING_GRACE_S)
        return True

    _console_handlers.append(handle_event)
    _kernel.SetConsoleCtrlHandler(handle_event, True)


def sharpen_timers() -> None:
    """Waits, that for the GIL among them, otherwise end on a grid of 15.6 ms."""
    ctypes.WinDLL("winmm").timeBeginPeriod(1)
    # Windows 11 may ignore that request from a process whose window is hidden, unless the process opts out.
    # Older systems and Wine lack this function or refuse this setting. They do not throttle timers either.
    set_information = getattr(_kernel, "SetProcessInformation", None)
    if set_information is not None:
        state = _PowerThrottlingState(_POWER_THROTTLING_VERSION, chosen=_IGNORE_TIMER_RESOLUTION, enabled=0)
        set_information(_THIS_PROCESS, _POWER_THROTTLING, ctypes.byref(state), ctypes.sizeof(state))


def pin_thread(cpu: int) -> None:
    if cpu >= 8 * ctypes.sizeof(ctypes.c_size_t):
        raise OSError(errno.EINVAL, "there is no such CPU")
    _check(_kernel.SetThreadAffinityMask(_THIS_THREAD, ctypes.c_size_t(1 << cpu)))


def unpin_thread() -> None:
    """A new thread does not inherit a pin here."""


def raise_thread_priority(priority: int) -> None:
    _check(_kernel.SetPriorityClass(_THIS_PROCESS, _HIGH_PRIORITY_CLASS))
    _check(_kernel.SetThreadPriority(_THIS_THREAD, _THREAD_TIME_CRITICAL))


def lower_process_priority() -> None:
    _kernel.SetPriorityClass(_THIS_PROCESS, _BELOW_NORMAL_PRIORITY_CLASS)


def prepare_for_idle_thread() -> None:
    pass


def make_thread_idle() -> None:
    _kernel.SetThreadPriority(_THIS_THREAD, _THREAD_IDLE)


def end_idle_priority(process_id: int) -> None:
    """Windows lifts a starved thread by itself every few seconds."""


def giving_way() -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext()


def idle_seconds() -> float:
    idle_ticks = ctypes.c_uint64()
    if not _kernel.GetSystemTimes(ctypes.byref(idle_ticks), None, None):
        return time.monotonic()
    return idle_ticks.value / _TICKS_PER_S
