"""Open Ephys, Intan, Neuralynx and Blackrock recordings, through neo."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtsort.arrays import Array
from rtsort.errors import RtsortError
from rtsort.sources.base import StreamInfo, spike_channels
from rtsort.sources.recording import Recording, Stream, block_length

GAP_TOLERANCE_MS = 0.05
"""Smaller steps in a file's time stamps are rounding."""
REOPEN_VALUES = 1 << 25
"""neo maps whole files. Opening them anew after this many values lets go of the pages that were read."""
_MICROVOLTS = {"uV": 1.0, "µV": 1.0, "mV": 1e3, "V": 1e6}
_NOT_NEURAL = re.compile(r"aux|adc|dac|sync|digital|supply|stim|dc amp|lfp|temperature|NI-DAQ", re.IGNORECASE)
_NSX = re.compile(r"\.ns[1-6]")
_BINARY_DEPTHS = ("", "*/", "*/*/", "*/*/*/")


def _single(path: Path, files: list[Path], vendor: str) -> Path:
    if len(files) > 1:
        raise RtsortError(f"{path} holds {len(files)} {vendor} files. Name one, such as {files[0].name}.")
    return files[0]


def _recognise(path: Path) -> tuple[str, str, dict[str, Any]] | None:
    """The vendor, neo's reader, and its arguments."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    folder = path if path.is_dir() else path.parent

    def having(*suffixes: str) -> list[Path]:
        return [file for file in files if file.suffix.lower() in suffixes]

    if having(".rhd", ".rhs"):
        return "Intan", "IntanRawIO", {"filename": _single(path, having(".rhd", ".rhs"), "Intan")}
    if having(".ncs"):
        names = [file.name for file in having(".ncs")]
        arguments = {"dirname": folder, "include_filenames": names, "gap_tolerance_ms": GAP_TOLERANCE_MS}
        return "Neuralynx", "NeuralynxRawIO", arguments
    if having(".continuous"):
        return "Open Ephys", "OpenEphysRawIO", {"dirname": folder}
    nsx = [file for file in (folder.iterdir() if having(".nev") else files) if _NSX.fullmatch(file.suffix.lower())]
    if nsx or having(".nev"):
        stems = sorted({file.with_suffix("") for file in nsx if path.is_dir() or file.stem == path.stem})
        if not stems:
            raise RtsortError(f"{path} holds Blackrock events but no samples. Name the .ns5 or .ns6 file.")
        numbers = [int(file.suffix[-1]) for file in nsx if file.with_suffix("") in stems]
        options = {"nsx_to_load": numbers, "load_nev": False, "gap_tolerance_ms": GAP_TOLERANCE_MS}
        return "Blackrock", "BlackrockRawIO", {"filename": str(_single(path, stems, "Blackrock")), **options}
    if path.name == "continuous.dat":
        recording = path.resolve().parent.parent.parent
        if (recording / "structure.oebin").is_file():
            return "Open Ephys", "OpenEphysBinaryRawIO", {"dirname": recording}
    holds_binary = path.is_dir() and any(any(path.glob(f"{depth}structure.oebin")) for depth in _BINARY_DEPTHS)
    if having(".oebin") or holds_binary:
        return "Open Ephys", "OpenEphysBinaryRawIO", {"dirname": folder.resolve()}
    return None


@contextlib.contextmanager
def _explained(path: Path, vendor: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise RtsortError(
            f"{path} looks like a recording from {vendor}, but part of it is missing or damaged "
            f"({type(error).__name__}: {' '.join(str(error).split())[:200]}). Copy the whole recording again."
        ) from error


def find_streams(path: Path) -> list[Stream] | None:
    """None if `path` is none of these vendors'."""
    if not (recognised := _recognise(path)):
        return None
    vendor, reader_name, arguments = recognised
    import neo.rawio

    def open_reader() -> Any:
        with _explained(path, vendor):
            reader = getattr(neo.rawio, reader_name)(**arguments)
            reader.parse_header()
        return reader

    reader, streams = open_reader(), []
    if reader.block_count() > 1:
        raise RtsortError(f"{path} holds {reader.block_count()} experiments. Name the folder of one.")
    for index, (name, *_) in enumerate(reader.header["signal_streams"].tolist()):
        if path.name != "continuous.dat" or name.endswith(path.resolve().parent.name):
            rate_hz, count = float(reader.get_signal_sampling_rate(index)), reader.signal_channels_count(index)
            opener = partial(_open, path, vendor, open_reader, index)
            streams.append(Stream(name, rate_hz, count, not _NOT_NEURAL.search(name), opener))
    return streams


def _sample_numbers(reader: Any, segment: int, index: int) -> Array | None:
    """Open Ephys numbers every sample, which shows the gaps inside a recording."""
    if type(reader).__name__ == "OpenEphysBinaryRawIO":
        buffer = reader.header["signal_streams"]["buffer_id"][index]
        folder = Path(reader.get_analogsignal_buffer_description(0, segment, buffer)["file_path"]).parent
        for file in (folder / "sample_numbers.npy", folder / "timestamps.npy"):
            with contextlib.suppress(OSError, ValueError):
                numbers = np.load(file, mmap_mode="r")
                if numbers.dtype.kind == "i" and len(numbers) == reader.get_signal_size(0, segment, index):
                    return numbers
    return None


def _open(path: Path, vendor: str, open_reader: Callable[[], Any], index: int) -> Recording:
    reader = open_reader()
    channels = reader.header["signal_channels"]
    channels = channels[channels["stream_id"] == reader.header["signal_streams"]["id"][index]]
    rate_hz, names = float(channels["sampling_rate"][0]), tuple(channels["name"].tolist())
    gains = channels["gain"] * [_MICROVOLTS.get(unit, 1.0) for unit in channels["units"]]
    neural = spike_channels(names, len(names))
    gain = abs(float(gains[neural[0]]))
    scale = None if (gains[list(neural)] == gain).all() else (gains / gain).astype(np.float32)
    sizes = [reader.get_signal_size(0, segment, index) for segment in range(reader.segment_count(0))]

    def blocks() -> Iterator[tuple[int, Array]]:
        reader, sample, expected_s, length, n_values = open_reader(), 0, None, block_length(len(names)), 0
        for segment, size in enumerate(sizes):
            start_s = reader.get_signal_t_start(0, segment, index)
            sample += 0 if expected_s is None else max(0, round((start_s - expected_s) * rate_hz))
            expected_s = start_s + size / rate_hz
            for first in range(0, size, length):
                if (n_values := n_values + length * len(names)) > REOPEN_VALUES and vendor != "Neuralynx":
                    reader, n_values = open_reader(), 0
                with _explained(path, vendor):
                    block = np.array(reader.get_analogsignal_chunk(0, segment, first, min(first + length, size), index))
                block = block if scale is None else block * scale
                missing = np.zeros(len(block), np.int64)
                if (numbers := _sample_numbers(reader, segment, index)) is not None:
                    missing[first == 0 :] = np.maximum(np.diff(numbers[max(0, first - 1) : first + len(block)]) - 1, 0)
                edges = np.union1d([0, len(block)], np.flatnonzero(missing)).tolist()
                for begin, end in itertools.pairwise(edges):
                    sample, expected_s = sample + int(missing[begin]), expected_s + missing[begin] / rate_hz
                    yield sample, block[begin:end]
                    sample += end - begin

    is_known = channels["units"][neural[0]] in _MICROVOLTS
    return Recording(
        StreamInfo(str(path), rate_hz, len(names), gain if is_known else None, names, None, neural), sum(sizes), blocks
    )
