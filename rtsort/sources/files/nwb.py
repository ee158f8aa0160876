"""The ElectricalSeries in an NWB file. neo has no reader that leaves the samples on disk, so this uses h5py."""

import datetime
import importlib
import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtsort.core.arrays import BoolArray, Float64Array, IntArray, RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.probe import Probe
from rtsort.probe.sites import Sites
from rtsort.sources.base import StreamInfo, files_in, record_nodes, spike_channels
from rtsort.sources.files import stretches
from rtsort.sources.files.neo_files import explained, only_file
from rtsort.sources.recording import Recording, Stream, block_length

logger = logging.getLogger(__name__)

CACHE_BYTES = 1 << 28
"""Compressed files come in chunks of seconds. With too small a cache, each is unpacked again for every block."""
CACHE_SLOTS = 10007
"""HDF5 asks for a prime, well above the number of chunks that the cache holds."""
MOST_UNEVEN = 0.01
"""If a greater share of the steps between time stamps is not one sample long, they are jitter and not gaps."""
MOST_VOLTS_PER_COUNT = 1e-3
"""Two equal factors under this are one gain that was written twice: their product would be under a microvolt."""
AUXILIARY_GAIN_RATIO = 100
"""Open Ephys states the gain of other inputs in volts, so it is thousands of times smaller than an electrode's."""


def find_files(path: Path) -> list[Path]:
    return [file for file in files_in(path) if file.suffix.lower() == ".nwb"]


def _find_in_record_nodes(path: Path) -> list[Path]:
    return [file for node in record_nodes(path) for file in find_files(node)]


def _open_file(path: Path) -> Any:
    try:
        h5py = importlib.import_module("h5py")
    except ImportError as error:
        raise RtsortError(
            f"{path} is an NWB file, which needs the h5py package. "
            "Install it with `pip install h5py`, or rtsort's nwb extra."
        ) from error
    return h5py.File(path, "r", rdcc_nbytes=CACHE_BYTES, rdcc_nslots=CACHE_SLOTS)


def _text(value: bytes | str) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def find_streams(path: Path) -> list[Stream] | None:
    """None if `path` is not NWB. Where there is an acquired series, a processed one is only read on request."""
    files = find_files(path) or _find_in_record_nodes(path)
    if not files:
        return None
    path = only_file(path, files, "NWB")
    places = []

    def note_series(place: str, item: Any) -> None:
        if _text(item.attrs.get("neurodata_type", "")) == "ElectricalSeries" and len(item["data"]) > 1:
            places.append(place)

    with explained(path, "NWB"), _open_file(path) as file:
        file.visititems(note_series)
        if not places:
            raise RtsortError(
                f"{path} is an NWB file without an ElectricalSeries, so it has no samples to sort. "
                "Name the file with the raw recording."
            )
        has_acquired = any(place.startswith("acquisition/") for place in places)
        streams = []
        for place in places:
            series = file[place]
            n_channels = series["data"].shape[1] if series["data"].ndim > 1 else 1
            is_neural = place.startswith("acquisition/") or not has_acquired
            rate_hz = _rate_hz(series)
            streams.append(Stream(place, rate_hz, n_channels, is_neural, partial(_open, path, place, rate_hz)))
    return streams


def _first_steps_s(series: Any) -> tuple[Float64Array, BoolArray]:
    """The steps between the first time stamps, and which of them are one sample long."""
    steps_s = np.diff(series["timestamps"][: stretches.STAMPS_AT_ONCE].astype(np.float64))
    usual_s = np.median(steps_s)
    return steps_s, np.abs(steps_s - usual_s) < usual_s / 2


def _rate_hz(series: Any) -> float:
    if "timestamps" not in series:
        return float(series["starting_time"].attrs["rate"])
    steps_s, is_even = _first_steps_s(series)
    if not is_even.any():
        raise ValueError(f"the time stamps of {series.name} do not advance")
    return round(1 / float(steps_s[is_even].mean()), 6)


def _stretches(path: Path, series: Any, rate_hz: float) -> list[stretches.Stretch]:
    n_stored = len(series["data"])
    if "timestamps" not in series:
        return [stretches.Stretch(0, n_stored, 0)]
    _, is_even = _first_steps_s(series)
    if 1 - is_even.mean() > MOST_UNEVEN or len(series["timestamps"]) != n_stored:
        raise RtsortError(
            f"The time stamps of {series.name} in {path} are uneven or incomplete, so gaps cannot be told from jitter. "
            "Write the series with a rate instead, or save its samples as .npy and give --rate."
        )
    return stretches.from_stamps(path, n_stored, series["timestamps"].__getitem__, 1 / rate_hz)


def _started(series: Any) -> str | None:
    offset_s = series["timestamps"][0] if "timestamps" in series else series["starting_time"][()]
    try:
        time_zero = datetime.datetime.fromisoformat(_text(series.file["timestamps_reference_time"][()]))
        return (time_zero + datetime.timedelta(seconds=float(offset_s))).isoformat()
    except (KeyError, ValueError, OverflowError):
        return None


def _positions_um(table: Any, rows: IntArray) -> Float64Array | None:
    """(n_channels, 2): the places on the probe, or else those in the brain if they lie in a plane of two axes."""
    for axes in (("rel_x", "rel_y", "rel_z"), ("x", "y", "z")):
        columns = [table[axis][:][rows].astype(float) for axis in axes if axis in table]
        varying = [column for column in columns if np.isfinite(column).all() and np.ptp(column) > 0]
        if len(varying) == 1:
            return np.column_stack([np.zeros(len(rows)), varying[0]])
        if len(varying) == 2:
            return np.column_stack(varying)
    return None


def _probe(path: Path, table: Any, rows: IntArray, electrodes: tuple[int, ...]) -> Probe | None:
    """Each electrode group is a shank. `rows` has the table's row for each channel, of which `electrodes` are sites."""
    rows = rows[list(electrodes)]
    positions_um = _positions_um(table, rows)
    if positions_um is None:
        return None
    groups = table["group_name"][:][rows] if "group_name" in table else np.zeros(len(rows))
    sites = Sites(str(path))
    try:
        for row, (x_um, y_um), group, channel in zip(rows, positions_um.tolist(), groups, electrodes, strict=True):
            sites.add(f"electrode row {row}", x_um, y_um, group, channel)
        return sites.probe()
    except RtsortError as error:
        logger.warning("The electrodes' positions cannot be used, so give --probe. %s", error)
        return None


def _states_gain_twice(series: Any) -> bool:
    """Open Ephys's writer puts the first channel's gain in `conversion`, and every channel's in the other factor."""
    conversion = float(series["data"].attrs.get("conversion", 1.0))
    if "channel_conversion" not in series or conversion > MOST_VOLTS_PER_COUNT:
        return False
    return bool(np.isclose(series["channel_conversion"][:], conversion, rtol=1e-5, atol=0).any())


def _gains_uv(series: Any, n_channels: int) -> Float64Array:
    gains_uv = np.full(n_channels, 1e6)
    if not _states_gain_twice(series):
        gains_uv *= float(series["data"].attrs.get("conversion", 1.0))
    if "channel_conversion" in series:
        gains_uv *= series["channel_conversion"][:]
    return gains_uv


def _electrodes(series: Any, names: tuple[str, ...], gains_uv: Float64Array) -> tuple[int, ...]:
    """The channels that are not auxiliary inputs, by their names and by what Open Ephys's writer tells of them."""
    named = spike_channels(names, len(names))
    is_electrode = np.ones(len(names), bool)
    if "channel_type" in series and series["channel_type"].dtype.kind in "iu":
        is_electrode = series["channel_type"][:] == 0
    elif _states_gain_twice(series):
        is_electrode = np.abs(gains_uv) > np.abs(gains_uv).max() / AUXILIARY_GAIN_RATIO
    return tuple(channel for channel in named if is_electrode[channel]) or named


def _open(path: Path, place: str, rate_hz: float) -> Recording:
    with explained(path, "NWB"), _open_file(path) as file:
        series = file[place]
        data = series["data"]
        rows = series["electrodes"][:]
        n_channels = len(rows)
        if data.shape[1:] != (n_channels,) and not (data.ndim == 1 and n_channels == 1):
            raise RtsortError(
                f"{place} in {path} has the shape {data.shape}, which is not samples by its {n_channels} electrodes. "
                "Write it again with time as the first axis."
            )
        table = file[series["electrodes"].attrs["table"]]
        labels = table["channel_name" if "channel_name" in table else "id"][:][rows]
        names = tuple(_text(label) for label in labels)
        gains_uv = _gains_uv(series, n_channels)
        electrodes = _electrodes(series, names, gains_uv)
        timeline = _stretches(path, series, rate_hz)
        probe = _probe(path, table, rows, electrodes)
        started = _started(series)
        gain_uv = abs(float(gains_uv[electrodes[0]]))
        scale = None if (gains_uv[list(electrodes)] == gain_uv).all() else (gains_uv / gain_uv).astype(np.float32)

    def blocks() -> Iterator[tuple[int, RawArray]]:
        length = block_length(n_channels)
        with explained(path, "NWB"):
            file = _open_file(path)
        with file:
            data = file[place]["data"]
            for stretch in timeline:
                for done in range(0, stretch.n_samples, length):
                    first = stretch.place + done
                    stop = first + min(length, stretch.n_samples - done)
                    with explained(path, "NWB"):
                        block = data[first:stop].reshape(-1, n_channels)
                    yield stretch.sample + done, block if scale is None else block * scale

    info = StreamInfo(f"{path}:{place}", rate_hz, n_channels, gain_uv, names, probe, electrodes, started=started)
    n_samples = sum(stretch.n_samples for stretch in timeline)
    return Recording(info, n_samples, blocks, is_gapless=len(timeline) == 1)
