"""The table of formats that are read through neo."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtsort.core.arrays import RawArray, RecordArray
from rtsort.core.errors import RtsortError
from rtsort.sources.base import files_in, first_bytes, natural_key
from rtsort.sources.files import neo_details as details
from rtsort.sources.files import neuralynx
from rtsort.sources.files.stretches import Stretch

GAP_TOLERANCE_MS = 0.05
"""Smaller steps in a file's time stamps are rounding."""
_NSX = re.compile(r"\.ns[1-6]")
_XDAT_ENDINGS = (".xdat.json", "_data.xdat", "_timestamp.xdat")
_OPEN_EPHYS_DEPTHS = ("", "*/", "*/*/", "*/*/*/")


def _as_filename(path: Path, files: list[Path]) -> dict[str, Any]:
    return {"filename": str(files[0])}


@dataclass(frozen=True)
class Format:
    vendor: str
    reader: str
    """The class in `neo.rawio`."""
    find: Callable[[Path], list[Path]]
    """The format's files in the file or folder that the user named, in natural order."""
    arguments: Callable[[Path, list[Path]], dict[str, Any]] = _as_filename
    """From what was named, and those files, to the reader's arguments."""
    options: dict[str, Any] = field(default_factory=dict)
    is_one_file: bool = True
    """Whether each file that is found is a whole recording."""
    is_quick_to_open: bool = True
    """If not, neo goes through the whole file to open it, which is done only once."""
    joins_streams: bool = False
    """Whether neo gives each channel as a stream, and those that were sampled together are to be joined."""
    sampled_alike: Callable[[Any], list[list[int]]] | None = None
    """Groups of neo's streams that are one signal. Each of them can still be chosen by its own name."""
    parts_in_time: Callable[[list[Path]], list[list[Path]]] = lambda files: [files]
    """Divides the files into sets that follow each other, and that neo must be given one by one."""
    clock_start_s: Callable[[Any, int], float] = lambda reader, stream: 0.0
    """When a stream of such a set begins."""
    not_electrodes: str | None = None
    """A pattern for the names of other channels, beyond those that any source may have."""
    repair: Callable[[Any], None] | None = None
    order: Callable[[Any, RecordArray], list[int]] | None = None
    stretches: Callable[[Path, Any, int, int], list[Stretch]] = details.whole_segment
    read: Callable[[Any, int, int, int, int], RawArray] = details.read_samples
    start: Callable[[Path, Any], datetime.datetime | None] = details.annotated_start


def _by_suffix(*suffixes: str) -> Callable[[Path], list[Path]]:
    return lambda path: [file for file in files_in(path) if file.suffix.lower() in suffixes]


def _by_content(suffix: str, pattern: bytes) -> Callable[[Path], list[Path]]:
    """For a suffix that raw files have too. A file that is named on its own may have any."""

    def find(path: Path) -> list[Path]:
        candidates = _by_suffix(suffix)(path) if path.is_dir() else [path]
        return [file for file in candidates if re.match(pattern, first_bytes(file), re.DOTALL)]

    return find


def _find_blackrock(path: Path) -> list[Path]:
    """One file for each recording: the last of its bands, which is the widest."""
    has_events = bool(_by_suffix(".nev")(path))
    candidates = files_in(path)
    if has_events and not path.is_dir():
        candidates = [file for file in files_in(path.parent) if file.stem == path.stem]
    widest = {file.stem: file for file in candidates if _NSX.fullmatch(file.suffix.lower())}
    if has_events and not widest:
        raise RtsortError(f"{path} holds Blackrock events but no samples. Name the .ns5 or .ns6 file.")
    return list(widest.values())


def _blackrock_arguments(path: Path, files: list[Path]) -> dict[str, Any]:
    """The band that was named, or else every band of the recording."""
    widest = files[0]
    candidates = [path] if path == widest else files_in(widest.parent)
    bands = [file for file in candidates if file.stem == widest.stem and _NSX.fullmatch(file.suffix.lower())]
    return {"filename": str(widest.with_suffix("")), "nsx_to_load": [int(file.suffix[-1]) for file in bands]}


def _find_open_ephys(path: Path) -> list[Path]:
    """The folder to give to neo."""
    if path.name == "continuous.dat":
        recording = path.resolve().parent.parent.parent
        return [recording] if (recording / "structure.oebin").is_file() else []
    if not path.is_dir():
        return [path.parent.resolve()] if path.suffix.lower() == ".oebin" else []
    has_recording = any(any(path.glob(f"{depth}structure.oebin")) for depth in _OPEN_EPHYS_DEPTHS)
    return [path.resolve()] if has_recording else []


def _find_xdat(path: Path) -> list[Path]:
    """The description of each recording, whichever of its three files was named."""
    descriptions = set()
    for file in files_in(path):
        for ending in _XDAT_ENDINGS:
            if file.name.endswith(ending):
                descriptions.add(file.with_name(file.name.removesuffix(ending) + _XDAT_ENDINGS[0]))
    return sorted(descriptions, key=lambda file: natural_key(file.name))


def _xdat_arguments(path: Path, files: list[Path]) -> dict[str, Any]:
    name = files[0].name.removesuffix(_XDAT_ENDINGS[0])
    for ending in _XDAT_ENDINGS:
        if not files[0].with_name(name + ending).is_file():
            raise RtsortError(
                f"The NeuroNexus recording in {files[0].parent} lacks {name}{ending}. Copy all three of its files."
            )
    if "." in name:
        raise RtsortError(
            f"The NeuroNexus recording {name} cannot be read with a dot in its name. Rename its three files alike."
        )
    return _as_filename(path, files)


FORMATS = (
    Format(
        "Intan",
        "IntanRawIO",
        _by_suffix(".rhd", ".rhs"),
        options={"ignore_integrity_checks": True},  # The only check is for gaps, which are kept as such.
        stretches=details.intan_stretches,
        start=details.intan_start,
    ),
    Format(
        "Neuralynx",
        "NeuralynxRawIO",
        _by_suffix(".ncs"),
        lambda path, files: {"dirname": files[0].parent, "include_filenames": [file.name for file in files]},
        options={"gap_tolerance_ms": GAP_TOLERANCE_MS},
        is_one_file=False,
        is_quick_to_open=False,
        sampled_alike=neuralynx.sampled_alike,
        parts_in_time=neuralynx.parts_in_time,
        clock_start_s=neuralynx.clock_start_s,
        order=details.order_by_name,
        start=details.neuralynx_start,
    ),
    Format(
        "Blackrock",
        "BlackrockRawIO",
        _find_blackrock,
        _blackrock_arguments,
        options={"load_nev": False, "gap_tolerance_ms": GAP_TOLERANCE_MS},
        start=details.blackrock_start,
    ),
    Format(
        "Open Ephys",
        "OpenEphysBinaryRawIO",
        _find_open_ephys,
        lambda path, folders: {"dirname": folders[0]},
        is_one_file=False,
        stretches=details.open_ephys_stretches,
        start=details.open_ephys_start,
    ),
    Format(
        "NeuroNexus",
        "NeuroNexusRawIO",
        _find_xdat,
        _xdat_arguments,
        repair=details.repair_xdat,
        stretches=details.xdat_stretches,
    ),
    Format(
        "Plexon",
        "PlexonRawIO",
        _by_suffix(".plx"),
        options={"progress_bar": False},
        is_quick_to_open=False,
        repair=details.repair_plexon,
        stretches=details.plexon_stretches,
        read=details.read_plexon,
    ),
    Format(
        "SpikeGadgets",
        "SpikeGadgetsRawIO",
        _by_content(".rec", rb"\s*(<\?xml[^>]*>\s*)?<Configuration"),
        order=details.order_by_trode,
        stretches=details.spikegadgets_stretches,
        start=details.spikegadgets_start,
    ),
    Format(
        "Multi Channel Systems",
        "RawMCSRawIO",
        _by_content(".raw", rb"MC_DataTool binary conversion"),
        not_electrodes=r"(An|Di)_",
        repair=details.repair_mcs,
    ),
    Format(
        "Spike2",
        "Spike2RawIO",
        _by_suffix(".smr"),
        options={"try_signal_grouping": False, "ced_units": False},
        is_quick_to_open=False,
        joins_streams=True,
        not_electrodes=r"(?i)stim|trig",
        repair=details.check_spike2,
        start=details.spike2_start,
    ),
)
