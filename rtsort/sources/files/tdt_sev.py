"""The stores of a TDT block that are saved as SEV files: one for each channel and hour, with gaps listed in a log."""

import logging
import re
import struct
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.records import TrialMarker
from rtsort.sources.files.stretches import Stretch
from rtsort.sources.files.tdt_block import DTYPES, describe_store, start_time, with_suffix
from rtsort.sources.files.tdt_index import read_epocs
from rtsort.sources.recording import Recording, Stream, block_length
from rtsort.system.files import read_text

logger = logging.getLogger(__name__)

RATE_TOLERANCE_HZ = 1.0
"""A block's settings hold rates as rounded text. One that is further than this from a SEV header's is another rate."""
USUAL_FIRST_SAMPLE = 2
"""Where the log of a store starts when nothing was missed."""
_HEADER = struct.Struct("<Q3sB4sHHH2xBBH12x")
_NAME = re.compile(r"(?P<store>[^_]+)_ch(?P<channel>\d+)(-(?P<hour>\d+)h)?\.sev$", re.IGNORECASE)
_FORMAT_BITS = 0b111
_HIGHEST_RATE_CODE = 12
_HIGHEST_RATE_HZ = 25e6
"""That of _HIGHEST_RATE_CODE. Each code below it halves the rate."""
_MOST_CHANNELS_NAMED = 9

_Files = dict[tuple[int, int], Path]
"""A store's files, by hour from 0 and channel from 1."""


class _Store(NamedTuple):
    name: str
    n_channels: int
    dtype: np.dtype
    rate_hz: float


def find_streams(files: list[Path], block_rates_hz: dict[str, float]) -> list[Stream]:
    """`block_rates_hz` holds, by store, the rates that the rest of the block gives."""
    files_by_store: dict[_Store, _Files] = defaultdict(dict)
    for file in files:
        store, hour, channel = _identify(file)
        if (hour, channel) in files_by_store[store]:
            raise RtsortError(f"{file.parent} holds SEV files of more than one block. Keep each in its own folder.")
        files_by_store[store][hour, channel] = file
    streams = []
    for store, own_files in files_by_store.items():
        rate_hz = _true_rate_hz(store, block_rates_hz.get(store.name))
        open_store = partial(_open, store._replace(rate_hz=rate_hz), own_files)
        n_channels = len({channel for _, channel in own_files})
        streams.append(Stream(store.name, rate_hz, n_channels, is_neural=True, open=open_store))
    return streams


def _identify(file: Path) -> tuple[_Store, int, int]:
    """The store as the file's header describes it, and the hour and channel in its name."""
    with file.open("rb") as opened:
        header = opened.read(_HEADER.size).ljust(_HEADER.size, b"\0")
    _, magic, version, stored_name, _, n_channels, _, format_byte, decimation, rate_code = _HEADER.unpack(header)
    sample_format = format_byte & _FORMAT_BITS
    has_header = magic == b"SEV" and version > 0
    has_rate = decimation > 0 and rate_code <= _HIGHEST_RATE_CODE
    named = _NAME.search(file.name)
    if not (has_header and has_rate and sample_format in DTYPES and named):
        raise RtsortError(f"{file} has no usable SEV header, or lacks _Ch1.sev in its name. Copy it again, unrenamed.")
    store = _Store(
        name=stored_name.decode("latin-1").strip("\0") if version >= 3 else named["store"],
        n_channels=n_channels,
        dtype=np.dtype(DTYPES[sample_format]),
        rate_hz=_HIGHEST_RATE_HZ * 2.0 ** (rate_code - _HIGHEST_RATE_CODE) / decimation,
    )
    return store, int(named["hour"] or 0), int(named["channel"])


def _true_rate_hz(store: _Store, block_hz: float | None) -> float:
    """A SEV header's rate can be wrong, so the block's own is believed, as TDT's reader does."""
    header_hz = store.rate_hz
    if not block_hz or abs(block_hz - header_hz) <= RATE_TOLERANCE_HZ:
        return header_hz
    nearest_octave_hz = header_hz * 2.0 ** round(np.log2(block_hz / header_hz))
    rate_hz = nearest_octave_hz if abs(nearest_octave_hz - block_hz) <= RATE_TOLERANCE_HZ else block_hz
    logger.warning(
        "The SEV files of store %s say %.10g Hz, but their block says %.10g Hz, which is used.",
        store.name,
        header_hz,
        rate_hz,
    )
    return rate_hz


def _doubts_about_absent_channels(folder: Path, store: _Store, channels: list[int]) -> tuple[str, ...]:
    """People copy only the channels that they need. But a copy that broke off looks the same."""
    absent = [str(channel) for channel in range(1, max(store.n_channels, *channels) + 1) if channel not in channels]
    if not absent:
        return ()
    listed = ", ".join(absent[:_MOST_CHANNELS_NAMED])
    if len(absent) > _MOST_CHANNELS_NAMED:
        listed += f" and {len(absent) - _MOST_CHANNELS_NAMED} more"
    return (
        f"Store {store.name} in {folder} lacks the SEV files of channel {listed}. The {len(channels)} that are there "
        f"become channels 0 to {len(channels) - 1}, which is how a probe must count them. Copy any others you need.",
    )


def _files_by_hour(folder: Path, store: _Store, files: _Files, channels: list[int]) -> list[list[Path]]:
    """Each hour's files in the order of `channels`. Raises if any is missing."""
    hours = range(max(hour for hour, _ in files) + 1)
    missing = []
    for hour in hours:
        which_hour = f" (hour {hour})" if hour else ""
        missing += [f"{channel}{which_hour}" for channel in channels if (hour, channel) not in files]
    if missing:
        listed = ", ".join(missing[:_MOST_CHANNELS_NAMED])
        raise RtsortError(f"Store {store.name} in {folder} lacks the SEV files of channel {listed}. Copy them all.")
    return [[files[hour, channel] for channel in channels] for hour in hours]


def _count_stored(store: _Store, files: list[Path]) -> int:
    """The samples that all of an hour's files have. They may end up to a second apart."""
    counts = [(file.stat().st_size - _HEADER.size) // store.dtype.itemsize for file in files]
    if max(counts) - min(counts) > store.rate_hz:
        shortest = files[counts.index(min(counts))]
        raise RtsortError(f"{shortest} is shorter than the other channels. Copy it again.")
    return min(counts)


def _read_log(folder: Path, store: _Store, hour: int) -> str:
    """Empty if the hour has no log."""
    name = re.escape(f"{store.name}-{hour}h" if hour else store.name)
    logs = [log for log in folder.glob("*_log.txt") if re.search(rf"(^|_){name}_log", log.name)]
    return read_text(logs[0], "SEV log") if logs else ""


def _stretches_of_hour(log: str, n_stored: int, sample: int, rig_sample: int) -> list[Stretch]:
    """The hour's first sample is `sample` by our count, and `rig_sample` by that of its `log`."""
    place = 0
    stretches = []
    for gap in re.finditer(r"last saved sample: (\d+), new saved sample: (\d+)", log):
        last_before = int(gap[1])
        first_after = int(gap[2])
        n_logged = max(0, last_before - rig_sample + 1)
        n_samples = min(n_logged, n_stored - place)
        n_missing = max(0, first_after - last_before - 1)
        stretches.append(Stretch(place, n_samples, sample))
        place += n_samples
        sample += n_samples + n_missing
        rig_sample = first_after
    stretches.append(Stretch(place, n_stored - place, sample))
    return stretches


def _timeline(folder: Path, store: _Store, hours: list[list[Path]]) -> tuple[list[tuple[int, Stretch]], int | None]:
    """Every stretch with its hour, and the rig's number for our sample 0 if a log tells it."""
    timeline = []
    origin = None
    sample = 0
    for hour, files in enumerate(hours):
        n_stored = _count_stored(store, files)
        log = _read_log(folder, store, hour)
        started = re.search(r"recording started at sample: (\d+)", log)
        if started:
            rig_sample = int(started[1])
            if origin is None:
                origin = rig_sample - sample
            sample = max(sample, rig_sample - origin)
        else:
            rig_sample = sample + (origin or 1)
        stretches = _stretches_of_hour(log, n_stored, sample, rig_sample)
        timeline += [(hour, stretch) for stretch in stretches]
        sample = stretches[-1].sample + stretches[-1].n_samples
    return timeline, origin


def _open(store: _Store, files: _Files) -> Recording:
    folder = next(iter(files.values())).parent
    channels = sorted({channel for _, channel in files})
    hours = _files_by_hour(folder, store, files, channels)
    n_channels = len(hours[0])
    timeline, origin = _timeline(folder, store, hours)
    late_s = 0.0
    if origin is not None and origin > USUAL_FIRST_SAMPLE:
        late_s = (origin - 1) / store.rate_hz
        logger.warning(
            "Store %s starts at sample %d of its block. Spike times count from there: add %.6f s for the block's time.",
            store.name,
            origin,
            late_s,
        )

    def blocks() -> Iterator[tuple[int, RawArray]]:
        length = block_length(n_channels)
        for hour, stretch in timeline:
            for done in range(0, stretch.n_samples, length):
                count = min(length, stretch.n_samples - done)
                offset = _HEADER.size + (stretch.place + done) * store.dtype.itemsize
                traces = [np.fromfile(file, store.dtype, count, offset=offset) for file in hours[hour]]
                yield stretch.sample + done, np.array(traces).T

    def markers() -> list[TrialMarker]:
        block_start = start_time(folder)
        if block_start is None:
            return []
        return read_epocs(with_suffix(folder, ".tsq")[0], block_start + late_s, store.rate_hz)

    info = describe_store(folder, store.name, store.rate_hz, channels, store.dtype)
    n_samples = sum(stretch.n_samples for _, stretch in timeline)
    doubts = _doubts_about_absent_channels(folder, store, channels)
    return Recording(info, n_samples, blocks, doubts=doubts, markers=markers)
