"""How a folder of Neuralynx's `.ncs` files divides into parts in time, and which of neo's streams belong together."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from rtsort.sources.base import first_bytes
from rtsort.sources.files.neo_details import channels_of

_HEADER_BYTES = 16384
_PART_NUMBER = re.compile(r".+_(\d{4})")


def _part_number(file: Path) -> int:
    """Cheetah goes on from `CSC1.ncs` in `CSC1_0001.ncs`. A channel's own name may end like that too."""
    numbered = _PART_NUMBER.fullmatch(file.stem)
    own_name = re.search(r'-AcqEntName\s+"?([^"\r\n]+)', first_bytes(file, _HEADER_BYTES).decode("latin-1"))
    if numbered is None or (own_name and own_name[1].strip() == file.stem):
        return 0
    return int(numbered[1])


def parts_in_time(files: list[Path]) -> list[list[Path]]:
    """The files of each part. Cheetah also leaves files with a header and nothing else, and those are left out."""
    by_number = defaultdict(list)
    for file in files:
        if file.stat().st_size > _HEADER_BYTES:
            by_number[_part_number(file)].append(file)
    return [by_number[number] for number in sorted(by_number)] or [files]


def clock_start_s(reader: Any, stream: int) -> float:
    """The time of a stream's first sample on the rig's clock, which goes on from one part to the next."""
    return float(reader.global_t_start + reader.get_signal_t_start(0, 0, stream))


def sampled_alike(reader: Any) -> list[list[int]]:
    """neo's streams, grouped by their rate and filters. It also divides them by input range, which is only a gain."""
    groups = defaultdict(list)
    for stream in range(reader.signal_streams_count()):
        channel = channels_of(reader, stream)[0]
        header = reader.file_headers[reader.ncs_filenames[channel["name"], channel["id"]]]
        filters = tuple(header.get(key) for key in reader._filter_keys)
        groups[float(channel["sampling_rate"]), filters].append(stream)
    return list(groups.values())
