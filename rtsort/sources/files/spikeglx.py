"""SpikeGLX: plain frames, with a `.meta` file beside them. neo needs fields that a running recording lacks."""

import dataclasses
import datetime
import logging
import re
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtsort.core.errors import RtsortError
from rtsort.core.probe import Probe
from rtsort.probe.files import from_probeinterface
from rtsort.probe.sites import Sites
from rtsort.sources.base import StreamInfo, natural_key
from rtsort.sources.recording import Recording, Stream, from_frames
from rtsort.system.files import read_text

logger = logging.getLogger(__name__)

_BANDS = (".ap", ".lf", ".nidq")
_FIXED_GAIN = {
    **dict.fromkeys(("21", "24"), (80.0, 8192)),
    **dict.fromkeys(("2003", "2013", "2020", "3010", "3020", "3022"), (100.0, 2048)),
}
"""Gain and largest count of the probe types whose gain cannot be set, and which older headers do not state."""
_SETTABLE_MAX_COUNT = 512
"""Neuropixels 1.0 and its relatives have 10 bits."""
_NI_MAX_COUNT = 32768


def find_streams(path: Path) -> list[Stream] | None:
    """None if `path` is not SpikeGLX's."""
    metas: list[Path] = []
    if path.is_dir():
        for band in _BANDS:
            metas += path.glob(f"*{band}.meta")
            metas += path.glob(f"*/*{band}.meta")
        metas = [file for file in metas if not file.name.startswith("._")]
        metas.sort(key=lambda file: natural_key(str(file)))
    elif path.suffix in (".bin", ".meta") and path.with_suffix(".meta").is_file():
        metas = [path.with_suffix(".meta")]
    return [_describe(meta) for meta in metas] or None


def _probe_scale(meta: dict[str, str]) -> tuple[float, int]:
    """The spike band's gain, or 0 if it is not known, and the count at full range."""
    probe_type = meta.get("imDatPrb_type", "0")
    gain, max_count = _FIXED_GAIN.get(probe_type, (0.0, _SETTABLE_MAX_COUNT))
    entries = [re.split("[ ,]", entry) for entry in re.findall(r"\(([^)]*)\)", meta.get("~imroTbl", ""))]
    if meta.get("imChan0apGain"):
        gain = float(meta["imChan0apGain"])
    elif probe_type == "1110" and entries:  # One gain for all channels, in the table's heading.
        gain = float(entries[0][3])
    elif not gain and int(probe_type) < 2000 and len(entries) > 1:  # Later types have other things in this column.
        gain = float(entries[1][3])
    return gain, int(meta.get("imMaxInt", max_count))


def _started(meta: dict[str, str]) -> str | None:
    try:
        return datetime.datetime.fromisoformat(meta["fileCreateTime"]).isoformat()
    except (KeyError, ValueError):
        return None


def _read_meta(file: Path) -> dict[str, str]:
    meta = {}
    for line in read_text(file, "SpikeGLX header").splitlines():
        key, _, value = line.strip().partition("=")
        meta[key] = value
    return meta


def _describe(file: Path) -> Stream:
    meta = _read_meta(file)
    try:
        is_probe = meta["typeThis"] == "imec"
        rate_hz = float(meta["imSampRate" if is_probe else "niSampRate"])
        n_channels = int(meta["nSavedChans"])
        counts = [int(count) for count in meta["snsApLfSy" if is_probe else "snsMnMaXaDw"].split(",")]
        n_first_kind = counts[0]  # A probe's spike band, or an NI card's neural channels.
        n_second_kind = counts[1]  # A probe's field potential, or an NI card's auxiliary channels.
        n_neural = n_first_kind + n_second_kind if is_probe else n_first_kind
        if is_probe:
            gain, max_count = _probe_scale(meta)
            volts_per_count = float(meta["imAiRangeMax"]) / max_count
        else:
            gain = float(meta["niMNGain"])
            volts_per_count = float(meta["niAiRangeMax"]) / _NI_MAX_COUNT
    except (KeyError, ValueError, IndexError) as error:
        raise RtsortError(f"{file} is not a whole SpikeGLX header ({error}). Copy it again.") from error
    names = tuple(re.findall(r"\(([A-Za-z]+\w*);", meta.get("~snsChanMap", "")))
    info = StreamInfo(
        name=str(file.with_suffix(".bin")),
        rate_hz=rate_hz,
        n_channels=n_channels,
        uv_per_bit=1e6 * volts_per_count / gain if gain else None,
        channel_names=names if len(names) == n_channels else None,
        spike_channels=tuple(range(n_neural or n_channels)),
        started=_started(meta),
    )
    return Stream(file.stem, rate_hz, n_neural or n_channels, n_neural > 0, partial(_open, file, meta, info))


def _open(file: Path, meta: dict[str, str], info: StreamInfo) -> Recording:
    samples = file.with_suffix(".bin")
    if not samples.is_file():
        raise RtsortError(f"{file} has no {samples.name} beside it. Copy that too; decompress a .cbin first.")
    if meta.get("fileSizeBytes", "").isdigit() and samples.stat().st_size < int(meta["fileSizeBytes"]):
        logger.warning("%s is shorter than its header says, so part of the recording is missing.", samples)
    probe = _geometry(file, meta) if meta["typeThis"] == "imec" else None
    return from_frames(dataclasses.replace(info, probe=probe), samples, np.dtype("<i2"))


def _geometry(file: Path, meta: dict[str, str]) -> Probe | None:
    """From probeinterface's table of parts. A part that it does not know is taken from the header's own map."""
    import probeinterface

    has_map = "~snsGeomMap" in meta
    problem: Exception | None = None
    if "imDatPrb_pn" in meta or not has_map:
        try:
            with warnings.catch_warnings(action="ignore"):
                return from_probeinterface([probeinterface.read_spikeglx(file)], file).probe()
        except (KeyError, ValueError, IndexError, TypeError, AssertionError, NotImplementedError, RtsortError) as error:
            problem = error
    if has_map:
        try:
            return _mapped_geometry(file, meta["~snsGeomMap"])
        except (ValueError, IndexError, RtsortError) as error:
            problem = error
    logger.warning("The sites' positions in %s could not be read (%s).", file, problem)
    return None


def _mapped_geometry(file: Path, geometry_map: str) -> Probe:
    """The map is (part,shanks,shank pitch,shank width), then (shank:x:y:used) for each saved channel, in µm."""
    heading, *entries = re.findall(r"\(([^)]*)\)", geometry_map)
    shank_pitch_um = heading.split(",")[2]
    sites = {}
    for channel, entry in enumerate(entries):
        shank, x_um, y_um, used = entry.split(":")
        sites[channel] = MappedSite.on_shank(shank_pitch_um, shank, x_um, y_um, used)
    return mapped_probe(str(file), sites)


class MappedSite(NamedTuple):
    """An entry of SpikeGLX's geometry map, which it writes into headers and also tells a live client."""

    place: tuple[float, float]
    """In µm: across the whole probe, and up from the tip."""
    shank: int
    is_used: bool
    """False for a reference site, and for one that the user has switched off."""

    @classmethod
    def on_shank(cls, shank_pitch_um: str, shank: str, x_um: str, y_um: str, used: str) -> "MappedSite":
        """From the map's own text, in which x is measured from the edge of the site's shank."""
        across_um = int(shank) * float(shank_pitch_um) + float(x_um)
        return cls((across_um, float(y_um)), int(shank), used != "0")


def mapped_probe(source: str, site_of_channel: dict[int, MappedSite]) -> Probe:
    """`source` names the map in messages."""
    sites = Sites(source)
    for channel, site in site_of_channel.items():
        sites.add(f"channel {channel}", *site.place, site.shank, channel)
    return sites.probe()
