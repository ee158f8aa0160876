"""Messages between the daemon and its own worker. Arrays travel as they lie in memory, with the GIL released.

A message is the number of its parts, the size of each in bytes, and the parts: a pickle, and then its large arrays.
"""

import pickle
import struct
import subprocess
from typing import IO, Any

import numpy as np

from rtsort.system.children import spawn

_CAPACITY_BYTES = 1 << 18
"""The system copies this much without a pause, during which no other thread gets the core."""
_SMALL_BYTES = 1 << 14
"""Smaller arrays cost less inside the pickle than as a part of their own."""
_NUMBER_BYTES = 8
_LINE_BYTES = 64


def spawn_worker() -> "subprocess.Popen[bytes]":
    """It ends when its input closes."""
    return spawn("rtsort.sorting.background.worker", stdout=subprocess.PIPE, bufsize=0, pipesize=_CAPACITY_BYTES)


def send(pipe: IO[bytes], message: Any) -> None:
    large_arrays: list[memoryview] = []

    def keep_inside(buffer: pickle.PickleBuffer) -> bool:
        is_small = buffer.raw().nbytes < _SMALL_BYTES
        if not is_small:
            large_arrays.append(buffer.raw())
        return is_small

    pickled = pickle.dumps(message, protocol=5, buffer_callback=keep_inside)
    parts = [memoryview(pickled), *large_arrays]
    sizes = [part.nbytes for part in parts]
    header = struct.pack(f"<{1 + len(parts)}Q", len(parts), *sizes)
    for part in (memoryview(header), *parts):
        _write(pipe, part)


def receive(pipe: IO[bytes]) -> Any:
    return receive_parts(pipe, await_message(pipe))


def await_message(pipe: IO[bytes]) -> int:
    """Returns the number of its parts."""
    return int.from_bytes(_read(pipe, _NUMBER_BYTES), "little")


def receive_parts(pipe: IO[bytes], n_parts: int) -> Any:
    sizes = struct.unpack(f"<{n_parts}Q", _read(pipe, _NUMBER_BYTES * n_parts))
    pickled, *large_arrays = (_read(pipe, n_bytes) for n_bytes in sizes)
    return pickle.loads(pickled, buffers=large_arrays)


def _write(pipe: IO[bytes], unwritten: memoryview) -> None:
    while unwritten.nbytes:
        n_written = pipe.write(unwritten)
        unwritten = unwritten[n_written:]


def _read(pipe: Any, n_bytes: int) -> memoryview:
    """They start on a cache line, as the engine's filters should."""
    memory = np.empty(n_bytes + _LINE_BYTES, np.uint8)
    first = -memory.ctypes.data % _LINE_BYTES
    whole = memory[first : first + n_bytes].data
    unread = whole
    while unread.nbytes:
        n_read = pipe.readinto(unread)
        if not n_read:
            raise EOFError
        unread = unread[n_read:]
    return whole
