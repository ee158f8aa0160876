"""TDT's PO8eStreaming library: where it is, and its C functions as declared in TDT's PO8e.h, version 1.17."""

import contextlib
import ctypes
import os
import subprocess
import sys
from ctypes import POINTER, c_bool, c_int, c_size_t, c_uint, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from rtsort.core.arrays import Int64Array, RawArray
from rtsort.core.errors import RtsortError
from rtsort.sources.base import SourceLost
from rtsort.sources.live import po8e_trial

WINDOWS_NAME = "PO8eStreaming.dll"
WINDOWS_FOLDER = Path("C:/TDT/RPvdsEx/Examples/PO8e")
"""TDT's drivers install the library somewhere below this."""
LINUX_NAME = "libPO8eStreaming.so"
LINUX_FOLDER = Path("/usr/local/lib")

SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "cardCount": (c_int, []),
    "connectToCard": (c_void_p, [c_uint, c_uint]),
    "releaseCard": (None, [c_void_p]),
    "startCollecting": (c_bool, [c_void_p, c_bool]),
    "stopCollecting": (None, [c_void_p]),
    "samplesReady": (c_size_t, [c_void_p, POINTER(c_bool)]),
    "numChannels": (c_int, [c_void_p]),
    "dataSampleSize": (c_int, [c_void_p]),
    "readBlock": (c_int, [c_void_p, c_void_p, c_int, c_void_p]),
    "flushBufferedData": (None, [c_void_p, c_int, c_bool]),
    "getLastError": (c_int, [c_void_p]),
}
"""By function: the type of its result, and those of its arguments. `waitForDataReady` is not used, because it waits on
after its time limit."""
BRIEF_FUNCTIONS = {"samplesReady", "numChannels", "dataSampleSize", "readBlock", "flushBufferedData"}
"""These keep Python's lock, the GIL, while they run. Getting it back from a thread that compiles takes 5 ms each time,
and the library could not be emptied at that pace."""
TRIAL_S = 20.0
"""Opening a card on trial takes a fraction of a second, unless the library hangs."""

ERRORS = {
    1: "a general failure",
    2: "a function that is not implemented",
    3: "an invalid index",
    4: "a timeout",
    5: "a change in the number of channels",
    6: "a change of sample type",
}


def load_library(given: str | None) -> ctypes.CDLL:
    """`given` is the library's file or a folder above it. Without it, the usual places are searched."""
    failures = []
    for candidate in _candidates(given):
        try:
            library = ctypes.CDLL(candidate)
        except OSError as error:
            # TDT may ship a 32-bit build beside the 64-bit one, so the search goes on.
            if Path(candidate).is_absolute():
                failures.append(f"{candidate} ({error})")
            continue
        _declare_functions(library, candidate)
        return library
    if failures:
        raise RtsortError(
            f"TDT's library cannot be loaded: {'; '.join(failures)}. "
            "Set po8e_library, under [input] in the config file, to the 64-bit PO8eStreaming library."
        )
    places = given or f"{WINDOWS_FOLDER}, {LINUX_FOLDER} or the system's library path"
    raise RtsortError(
        f"TDT's library ({WINDOWS_NAME} or {LINUX_NAME}) is not in {places}. "
        "Install TDT's PO8e software, or set po8e_library, under [input] in the config file, to where it is."
    )


def _candidates(given: str | None) -> list[str]:
    """Full paths, and at most one bare name for the system's loader to look up."""
    if given:
        place = Path(given).expanduser().absolute()
        if place.is_file():
            return [str(place)]
        below = [*place.rglob(WINDOWS_NAME), *place.rglob(LINUX_NAME)]
        return [str(path) for path in sorted(below)]
    usual = sorted(WINDOWS_FOLDER.rglob(WINDOWS_NAME))
    for folder in os.get_exec_path():
        usual.append(Path(folder) / WINDOWS_NAME)
    usual.append(LINUX_FOLDER / LINUX_NAME)
    # Unlike Path.is_file, os.path.isfile passes over a folder that may not be read.
    present = [str(path) for path in usual if path.is_absolute() and os.path.isfile(path)]  # noqa: PTH113
    return [*present, LINUX_NAME]


def _declare_functions(library: ctypes.CDLL, path: str) -> None:
    for name, (result_type, argument_types) in SIGNATURES.items():
        if not hasattr(library, name):
            raise RtsortError(f"{path} has no function {name}. Set po8e_library to TDT's PO8eStreaming library.")
        kind = ctypes.PYFUNCTYPE if name in BRIEF_FUNCTIONS else ctypes.CFUNCTYPE
        setattr(library, name, kind(result_type, *argument_types)((name, library)))


def describe_error(code: int) -> str:
    return f"TDT's library reports {ERRORS.get(code, 'no cause')} (error {code})."


class Card:
    """One port of a card, for one thread at a time. The library buffers the stream in memory until it is discarded."""

    def __init__(self, library: ctypes.CDLL, index: int, port: int) -> None:
        n_cards = library.cardCount()
        if n_cards <= 0:
            raise RtsortError("TDT's library finds no PO8e card. Check that it is seated, and its driver is loaded.")
        if index >= n_cards:
            raise RtsortError(f"There is no PO8e card {index}: TDT's library finds {n_cards}. Cards count from 0.")
        self._library = library
        self._index = index
        self._port = port
        self._handle: int | None = None
        self._is_collecting = False
        if not self._passes_trial():
            raise self._cannot_open()
        self.open()

    def open(self) -> None:
        """Connect, and start collecting."""
        self._handle = self._library.connectToCard(self._index, self._port)
        if not self._handle:
            raise self._cannot_open()
        detects_stops = True  # As in TDT's example.
        self._is_collecting = self._call("startCollecting", detects_stops)
        if self._is_collecting:
            return
        code = self._call("getLastError")
        self.release()
        failure = f"Port {self._port} of PO8e card {self._index} does not start collecting."
        if code == 0:  # The library has no code for a wrong port.
            raise SourceLost(f"{failure} The card may lack that port. Name the one with the fibre, as po8e:CARD:PORT.")
        raise SourceLost(f"{failure} {describe_error(code)} Check its driver and the fibre.")

    def stop(self) -> None:
        """Stop collecting."""
        if self._is_collecting:
            self._is_collecting = False
            self._call("stopCollecting")

    def release(self) -> None:
        with contextlib.suppress(SourceLost):  # It is released already, or beyond help.
            self.stop()
            self._call("releaseCard")
        self._handle = None

    def n_ready(self) -> int:
        """How many samples of each channel are buffered."""
        # The library sets this for good after 10 ms without data, though the stream may go on. So it is not believed.
        has_stopped = c_bool(False)
        return int(self._call("samplesReady", ctypes.byref(has_stopped)))

    def layout(self) -> tuple[int, int]:
        """The number of channels, and the bytes in one sample. They are known once there are samples."""
        n_channels = self._call("numChannels")
        sample_bytes = self._call("dataSampleSize")
        for answer in (n_channels, sample_bytes):
            if answer <= 0:  # It is an error's code, negated.
                raise SourceLost(describe_error(-answer))
        return n_channels, sample_bytes

    def peek(self, n_samples: int, n_channels: int, sample_bytes: int) -> tuple[RawArray, Int64Array]:
        """The oldest samples, (n_samples, n_channels) without a type, and their offsets. They stay buffered."""
        # The library fills the block by its own idea of the layout, and would write past the end of a smaller one.
        if self.layout() != (n_channels, sample_bytes):
            raise SourceLost("Its number of channels or its sample type has changed.")
        by_channel = np.empty((n_channels, n_samples), f"V{sample_bytes}")
        offsets = np.zeros(n_samples, np.int64)
        n_read = self._call("readBlock", by_channel.ctypes.data, n_samples, offsets.ctypes.data)
        if n_read != n_samples:
            raise SourceLost(f"A block could not be read. {describe_error(self._call('getLastError'))}")
        return by_channel.T, offsets

    def discard(self, n_samples: int) -> None:
        """Drop the oldest samples of every channel. `po8e_collector` says why it must be only a few at a time."""
        frees_memory = False
        self._call("flushBufferedData", n_samples, frees_memory)

    def _passes_trial(self) -> bool:
        """Whether another process can open the card without crashing."""
        bare_python = [sys.executable, "-I", "-S"]
        command = [*bare_python, po8e_trial.__file__, self._library._name, str(self._index), str(self._port)]
        try:
            trial = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=TRIAL_S, check=False)
        except subprocess.TimeoutExpired:
            return False
        return trial.returncode == 0

    def _cannot_open(self) -> SourceLost:
        return SourceLost(
            f"Port {self._port} of PO8e card {self._index} cannot be opened. Close any other program that reads it, "
            "and check that the card has that port and that its driver is loaded."
        )

    def _call(self, function: str, *arguments: Any) -> Any:
        if not self._handle:
            raise SourceLost("The card has been released.")
        try:
            return getattr(self._library, function)(self._handle, *arguments)
        except OSError as error:  # On Windows, ctypes turns a crash into this.
            raise SourceLost(f"TDT's library failed in {function} ({error}). Check the card's driver.") from error
