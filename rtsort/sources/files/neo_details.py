"""What neo's readers leave out or get wrong: gaps, gains, the order of channels, and when a recording began.

The table in `neo_formats` says which format needs which. `reader` is one of neo's RawIO objects, and `stream` is an
index into its signal streams. Where neo has no public way to a fact, a test of the format guards the private one.
"""

import contextlib
import datetime
import logging
import re
import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rtsort.core.arrays import Int16Array, IntArray, RawArray, RecordArray
from rtsort.core.errors import RtsortError
from rtsort.sources.base import natural_key
from rtsort.sources.files import stretches
from rtsort.sources.files.stretches import Stretch
from rtsort.system.files import read_text

logger = logging.getLogger(__name__)

_PLEXON_CONTINUOUS = 5
"""The type of the blocks that hold continuous samples."""
_PLEXON_ROUNDING_SAMPLES = 0.99
"""A jump of less than this is the rounding of the stamps."""
_SPIKEGADGETS_SYNC_BYTE = 0x55
_SPIKE2_BLOCK_HEADER_BYTES = 20


def channels_of(reader: Any, stream: int) -> RecordArray:
    """The rows of neo's channel table that belong to a stream."""
    channels = reader.header["signal_channels"]
    return channels[channels["stream_id"] == reader.header["signal_streams"]["id"][stream]]


def _header_fields(file: str | Path, offset: int, layout: str) -> tuple[int, ...]:
    with Path(file).open("rb") as opened:
        opened.seek(offset)
        return struct.unpack(layout, opened.read(struct.calcsize(layout)))


# Repairs of the header that neo has parsed.


def repair_plexon(reader: Any) -> None:
    """Gains are in millivolts, and neo works them out from the bit depth of the spike channels."""
    channels = reader.header["signal_channels"]
    channels["units"] = "mV"
    del reader._memmap  # Lets go of the whole file, which neo has just been through. `read_plexon` maps it anew.
    (version,) = _header_fields(reader.filename, 4, "<i")
    if version >= 103:
        spike_bits, continuous_bits = _header_fields(reader.filename, 202, "BB")
        channels["gain"] *= 2.0 ** (spike_bits - continuous_bits)


def repair_mcs(reader: Any) -> None:
    """MC_DataTool also exports signed samples, whose zero is 0, and may list other inputs' scales after the first."""
    channels = reader.header["signal_channels"]
    channels["units"] = channels["units"][0].partition(";")[0]
    if channels["offset"][0] == 0:
        channels["dtype"] = "int16"
        reader.get_analogsignal_buffer_description(0, 0, "0")["dtype"] = "int16"


def repair_xdat(reader: Any) -> None:
    """The files say how many samples there are. After a crash, their description does not."""
    description = reader.get_analogsignal_buffer_description(0, 0, "0")
    n_channels = description["shape"][1]
    frame_bytes = n_channels * np.dtype(description["dtype"]).itemsize
    description["shape"] = (reader.binary_file.stat().st_size // frame_bytes, n_channels)


def check_spike2(reader: Any) -> None:
    """neo counts a channel's blocks in 15 bits, and would leave out the rest without a word."""
    for channel, description in enumerate(reader._channel_infos):
        if description["type"] not in ("Adc", "RealWave") or description["firstblock"] < 0:
            continue
        places = reader._all_data_blocks[channel]["pos"] - _SPIKE2_BLOCK_HEADER_BYTES
        if not len(places) or places[-1] != int(description["lastblock"]) * reader._diskblock:
            raise RtsortError(
                f"Only part of channel {description['title']} in {reader.filename} can be read: it is damaged, or has "
                "too many blocks. Repair it with CED's SonFix, or export it from Spike2 in shorter parts."
            )


# The order of channels: for each of ours, the column that neo gives it.


def order_by_name(reader: Any, channels: RecordArray) -> list[int]:
    """neo sorts channels' files as text, which puts CSC10 before CSC2."""
    names = channels["name"].tolist()
    return sorted(range(len(names)), key=lambda column: natural_key(names[column]))


def order_by_trode(reader: Any, channels: RecordArray) -> list[int]:
    """As the workspace lists them, trode by trode. The file interleaves the headstage's chips."""
    with Path(reader.filename).open("rb") as opened:
        workspace = ElementTree.fromstring(opened.read(reader._raw_memmap.offset))
    listed = [channel.attrib["hwChan"] for channel in workspace.iter("SpikeChannel")]
    stored = [identifier.removeprefix("hwChan") for identifier in channels["id"].tolist()]
    if sorted(listed) != sorted(stored):  # A stream of auxiliary inputs.
        return list(range(len(stored)))
    return [stored.index(channel) for channel in listed]


# The stretches without a gap in one of neo's segments.


def whole_segment(path: Path, reader: Any, segment: int, stream: int) -> list[Stretch]:
    return [Stretch(0, int(reader.get_signal_size(0, segment, stream)), 0)]


def _open_ephys_folder(reader: Any, segment: int, stream: int) -> Path:
    buffer = reader.header["signal_streams"]["buffer_id"][stream]
    return Path(reader.get_analogsignal_buffer_description(0, segment, buffer)["file_path"]).parent


def open_ephys_stretches(path: Path, reader: Any, segment: int, stream: int) -> list[Stretch]:
    """Every sample has a number. Before version 0.6 those were called time stamps."""
    folder = _open_ephys_folder(reader, segment, stream)
    n_stored = int(reader.get_signal_size(0, segment, stream))
    for file in (folder / "sample_numbers.npy", folder / "timestamps.npy"):
        with contextlib.suppress(OSError, ValueError):
            numbers = np.load(file, mmap_mode="r")
            if numbers.dtype.kind == "i" and len(numbers) == n_stored:
                return stretches.from_stamps(path, n_stored, numbers.__getitem__)
    return whole_segment(path, reader, segment, stream)


def intan_stretches(path: Path, reader: Any, segment: int, stream: int) -> list[Stretch]:
    n_stored = int(reader.get_signal_size(0, segment, stream))
    stamps = reader.get_intan_timestamps()
    is_slower = reader.get_signal_sampling_rate(stream) < reader.header["signal_channels"]["sampling_rate"].max()
    if is_slower:
        return whole_segment(path, reader, segment, stream)
    return stretches.from_stamps(path, n_stored, stamps.__getitem__)


def xdat_stretches(path: Path, reader: Any, segment: int, stream: int) -> list[Stretch]:
    n_stored = int(reader.get_signal_size(0, segment, stream))
    stamps = np.memmap(reader.timestamp_file, "<i8", "r")
    if n_stored < reader.metadata["status"]["shape"][0]:
        logger.warning("%s is shorter than its description says, so part of the recording is missing.", path)
    if len(stamps) < n_stored:
        logger.warning("%s ends early, so a gap after sample %d would not show.", reader.timestamp_file, len(stamps))
    return stretches.from_stamps(path, n_stored, stamps.__getitem__)


def spikegadgets_stretches(path: Path, reader: Any, segment: int, stream: int) -> list[Stretch]:
    """Every packet has a counter, and those that a wireless headstage dropped are simply absent."""
    layout = reader._raw_memmap
    counter_bytes = slice(reader._timestamp_byte, reader._timestamp_byte + 4)

    def read_counters(rows: slice) -> IntArray:
        packets = np.memmap(reader.filename, np.uint8, "r", layout.offset, layout.shape)[rows]
        if (packets[:, 0] != _SPIKEGADGETS_SYNC_BYTE).any():
            raise RtsortError(
                f"The packets in {path} are not laid out as its header says, so channels would be mixed up. "
                "Copy it again, or export raw samples with trodesexport and name that file."
            )
        return np.ascontiguousarray(packets[:, counter_bytes]).view("<u4")[:, 0]

    return stretches.from_stamps(path, len(layout), read_counters)


def plexon_stretches(path: Path, reader: Any, segment: int, stream: int) -> list[Stretch]:
    """Each block of samples has a time stamp, which shows where the recording was paused."""
    samples_per_tick = reader.get_signal_sampling_rate(stream) / reader._global_ssampling_rate
    jumps_by_channel = set()
    for channel in channels_of(reader, stream)["id"]:
        blocks = reader._data_blocks[_PLEXON_CONTINUOUS][int(channel)]
        lengths = blocks["size"] // 2
        excess = np.diff(blocks["timestamp"]) * samples_per_tick - lengths[:-1]
        before_jumps = np.flatnonzero(np.abs(excess) > _PLEXON_ROUNDING_SAMPLES)
        places = np.cumsum(lengths)[before_jumps].tolist()
        n_missing = np.rint(excess[before_jumps]).astype(int).tolist()
        jumps_by_channel.add(tuple(zip(places, n_missing, strict=True)))
    if len(jumps_by_channel) > 1:
        raise RtsortError(f"The channels of {path} have gaps in different places. Repair the file with PlexUtil.")
    return stretches.from_jumps(path, int(reader.get_signal_size(0, segment, stream)), jumps_by_channel.pop())


# Samples `first` to `stop` of a segment, as (n_samples, n_channels).


def read_samples(reader: Any, segment: int, stream: int, first: int, stop: int) -> RawArray:
    return np.array(reader.get_analogsignal_chunk(0, segment, first, stop, stream))


def read_plexon(reader: Any, segment: int, stream: int, first: int, stop: int) -> Int16Array:
    """From neo's list of blocks. Its own reading misplaces samples where blocks differ in length, as real ones do."""
    words = np.memmap(reader.filename, "<i2", "r", shape=Path(reader.filename).stat().st_size // 2)
    if not hasattr(reader, "block_ends"):
        reader.block_ends = {
            key: np.cumsum(blocks["size"] // 2) for key, blocks in reader._data_blocks[_PLEXON_CONTINUOUS].items()
        }
    wanted = np.arange(first, stop)
    columns = []
    for channel in channels_of(reader, stream)["id"]:
        ends = reader.block_ends[int(channel)]
        holding = np.searchsorted(ends, wanted, side="right")
        blocks = reader._data_blocks[_PLEXON_CONTINUOUS][int(channel)]
        end_words = (blocks["pos"][holding] + blocks["size"][holding]) // 2
        columns.append(words[end_words - (ends[holding] - wanted)])
    return np.column_stack(columns)


# When the recording began. A time without a zone is the recording computer's local time.


def annotated_start(path: Path, reader: Any) -> datetime.datetime | None:
    return reader.raw_annotations["blocks"][0].get("rec_datetime")


def intan_start(path: Path, reader: Any) -> datetime.datetime | None:
    """Intan's software ends the name of a file, or of its folder, with the date and time."""
    file = reader.filename.resolve()
    name = file.parent.name if file.stem == "info" else file.stem
    return datetime.datetime.strptime(name[-14:], "_%y%m%d_%H%M%S")


def neuralynx_start(path: Path, reader: Any) -> datetime.datetime | None:
    return next(iter(reader.file_headers.values())).get("recording_opened")


def blackrock_start(path: Path, reader: Any) -> datetime.datetime | None:
    file = f"{reader.filename}.ns{max(reader.nsx_to_load)}"
    if _header_fields(file, 8, "BB") not in ((2, 2), (2, 3), (3, 0)):
        return None
    year, month, _, day, hour, minute, second, millisecond = _header_fields(file, 294, "<8H")
    return datetime.datetime(year, month, day, hour, minute, second, 1000 * millisecond, datetime.UTC)


def open_ephys_start(path: Path, reader: Any) -> datetime.datetime | None:
    messages = _open_ephys_folder(reader, 0, 0).parent.parent / "sync_messages.txt"
    if not messages.is_file():
        return None
    unix_ms = re.search(r"1970 UTC\): (\d+)", read_text(messages, "list of start times"))
    return datetime.datetime.fromtimestamp(int(unix_ms[1]) / 1000, datetime.UTC) if unix_ms else None


def spikegadgets_start(path: Path, reader: Any) -> datetime.datetime | None:
    unix_ms = int(reader.raw_annotations["blocks"][0]["systemTimeAtCreation"])
    return datetime.datetime.fromtimestamp(unix_ms / 1000, datetime.UTC)


def spike2_start(path: Path, reader: Any) -> datetime.datetime | None:
    hundredths, second, minute, hour, day, month, year = _header_fields(reader.filename, 52, "<6BH")
    tick_zero = datetime.datetime(year, month, day, hour, minute, second, 10_000 * hundredths)
    return tick_zero + datetime.timedelta(seconds=float(reader.segment_t_start(0, 0)))
