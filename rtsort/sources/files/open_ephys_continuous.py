"""Open Ephys's older format: a `.continuous` file for each channel, in records of 1024 samples.

neo goes by the files' names, which it misreads where they lack `CH`, and it mixes the channels of two processors.
"""

import functools
import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Int64Array, RawArray
from rtsort.core.errors import RtsortError
from rtsort.sources.base import StreamInfo, files_in, first_bytes, natural_key, record_nodes
from rtsort.sources.files.neo_files import explained
from rtsort.sources.recording import Recording, Stream, block_length

logger = logging.getLogger(__name__)

_VENDOR = "Open Ephys"
_HEADER_BYTES = 1024
_RECORD_SAMPLES = 1024
_RECORD = np.dtype([("stamp", "<i8"), ("counts", "<u2", 2), ("samples", ">i2", _RECORD_SAMPLES), ("end", "u1", 10)])
_USUAL_NAME = re.compile(r"(CH|AUX|ADC)?_?\d+", re.IGNORECASE)
_ELECTRODES = "CH"
_LEAST_ELECTRODE_GAIN = 0.01
"""An electrode's gain is given in microvolts, about 0.2, and that of any other input in volts, under 0.001."""


class _File(NamedTuple):
    path: Path
    processor: str
    channel: str
    acquisition: int
    """From 1. Each time that acquisition is started again, a new set of files begins."""
    kind: str
    rate_hz: float
    gain: float


class _Run(NamedTuple):
    """Records without a gap."""

    sample: int
    n_records: int
    paths: list[Path]
    first_records: list[int]
    """In each of those files."""


def _continuous_files(folder: Path) -> list[Path]:
    return [file for file in files_in(folder) if file.suffix.lower() == ".continuous"]


def _identify(path: Path) -> _File:
    """Names are such as `100_CH1`, `100_1` or `100_RhythmData-A_CH1`, and end in `_2` for the second acquisition."""
    text = first_bytes(path, _HEADER_BYTES).decode("latin-1")
    header = {key: value.strip("' ") for key, value in re.findall(r"header\.(\w+) = ([^;]*);", text)}
    with explained(path, _VENDOR):
        rate_hz = float(header["sampleRate"])
        gain = float(header["bitVolts"])
    stated_name = header.get("channel", "")
    words = path.stem.split("_")
    acquisition = 1
    if len(words) > 2 and words[-1].isdecimal() and (words[-2] == stated_name or words[-2][-1:].isdecimal()):
        acquisition = int(words.pop())
    channel = words.pop()
    if channel.isdecimal() and _USUAL_NAME.fullmatch(stated_name):
        channel = stated_name
    kind = channel[:3].upper()
    if kind not in ("AUX", "ADC"):
        is_electrode = kind.startswith(_ELECTRODES) or gain >= _LEAST_ELECTRODE_GAIN
        kind = _ELECTRODES if is_electrode else "AUX"
    return _File(path, "_".join(words), channel, acquisition, kind, rate_hz, gain)


def find_streams(path: Path) -> list[Stream] | None:
    """None if `path` has no such files. One file stands for its folder."""
    paths = _continuous_files(path)
    if paths and not path.is_dir():
        paths = _continuous_files(path.parent)
    if not paths:
        paths = [file for node in record_nodes(path) for file in _continuous_files(node)]
    by_signal: dict[tuple[Path, str, str], list[_File]] = defaultdict(list)
    for file in map(_identify, paths):
        by_signal[file.path.parent, file.processor, file.kind].append(file)
    has_several_nodes = len({folder for folder, _, _ in by_signal}) > 1
    has_several_processors = len({processor for _, processor, _ in by_signal}) > 1
    streams = []
    for (folder, processor, kind), files in by_signal.items():
        name = f"Signals {kind}"
        if has_several_processors:
            name = f"{processor} {name}"
        if has_several_nodes:
            name = f"{folder.name}/{name}"
        n_channels = len({file.channel for file in files})
        open_signal = functools.partial(_open, path, files)
        streams.append(Stream(name, files[0].rate_hz, n_channels, kind == _ELECTRODES, open_signal))
    return streams or None


def _by_acquisition(path: Path, files: list[_File]) -> list[list[_File]]:
    """Each acquisition's files in the natural order of their channels."""
    files = sorted(files, key=lambda file: natural_key(file.channel))
    numbers = sorted({file.acquisition for file in files})
    acquisitions = [[file for file in files if file.acquisition == number] for number in numbers]
    settings = {tuple((file.channel, file.gain) for file in acquisition) for acquisition in acquisitions}
    if len(settings) > 1 or len({file.rate_hz for file in files}) > 1:
        raise RtsortError(
            f"The .continuous files of {path} differ in their channels, gains or rates between acquisitions. "
            "Copy any that are missing, or move those that end in _2, _3 and so on to folders of their own."
        )
    return acquisitions


def _read_stamps(path: Path) -> Int64Array:
    """The number of each record's first sample. A last, partial record is left out."""
    n_records = (path.stat().st_size - _HEADER_BYTES) // _RECORD.itemsize
    if n_records < 1:
        return np.empty(0, np.int64)
    stamps = np.array(np.memmap(path, _RECORD, "r", _HEADER_BYTES, (n_records,))["stamp"])
    steps = np.diff(stamps)
    if len(steps) and (steps.min() <= 0 or np.quantile(steps, 0.5, method="lower") != _RECORD_SAMPLES):
        raise RtsortError(f"The time stamps in {path} are damaged. Copy it again, or move it out of the folder.")
    return stamps


def _runs_of(paths: list[Path], first_sample: int) -> list[_Run]:
    """The records that all of one acquisition's files have."""
    stamps = [_read_stamps(path) for path in paths]
    shared = functools.reduce(np.intersect1d, stamps)
    n_unshared = max(map(len, stamps)) - len(shared)
    if n_unshared:
        shortest = paths[int(np.argmin([len(own) for own in stamps]))]
        logger.warning("%s lacks records that other channels have, so %d are left out of all.", shortest, n_unshared)
    if not len(shared):
        return []
    is_break = np.diff(shared) != _RECORD_SAMPLES
    runs = []
    for run in np.split(shared, np.flatnonzero(is_break) + 1):
        first_records = [int(np.searchsorted(own, run[0])) for own in stamps]
        runs.append(_Run(first_sample + int(run[0] - shared[0]), len(run), paths, first_records))
    return runs


def _read_block(run: _Run, n_done: int, n_records: int) -> RawArray:
    columns = []
    for path, first_record in zip(run.paths, run.first_records, strict=True):
        offset = _HEADER_BYTES + (first_record + n_done) * _RECORD.itemsize
        columns.append(np.fromfile(path, _RECORD, n_records, offset=offset)["samples"].ravel())
    return np.column_stack(columns).astype(np.int16)


def _open(path: Path, files: list[_File]) -> Recording:
    """Time stamps start again with each acquisition, so one follows the other without a gap."""
    acquisitions = _by_acquisition(path, files)
    runs: list[_Run] = []
    end_sample = 0
    for acquisition in acquisitions:
        runs += _runs_of([file.path for file in acquisition], end_sample)
        if runs:
            end_sample = runs[-1].sample + runs[-1].n_records * _RECORD_SAMPLES
    channels = acquisitions[0]
    gains = np.array([file.gain for file in channels])
    scale = None if (gains == gains[0]).all() else (gains / gains[0]).astype(np.float32)
    uv_per_bit = channels[0].gain * (1 if channels[0].kind == _ELECTRODES else 1e6)

    def blocks() -> Iterator[tuple[int, RawArray]]:
        most_records = max(1, block_length(len(channels)) // _RECORD_SAMPLES)
        for run in runs:
            for n_done in range(0, run.n_records, most_records):
                with explained(path, _VENDOR):
                    block = _read_block(run, n_done, min(most_records, run.n_records - n_done))
                yield run.sample + n_done * _RECORD_SAMPLES, block if scale is None else block * scale

    names = tuple(file.channel for file in channels)
    info = StreamInfo(str(path), channels[0].rate_hz, len(channels), uv_per_bit, names)
    n_samples = sum(run.n_records for run in runs) * _RECORD_SAMPLES
    return Recording(info, n_samples, blocks, is_gapless=n_samples == end_sample)
