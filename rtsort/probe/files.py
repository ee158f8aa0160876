"""Loads a probe by name or from a file, and applies a wiring map."""

import io
import json
import logging
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rtsort.core.arrays import BoolArray, Float64Array
from rtsort.core.errors import RtsortError
from rtsort.core.limits import MOST_CHANNELS
from rtsort.core.probe import Probe
from rtsort.probe.builtin import NAMES, POLY2, builtin_probe
from rtsort.probe.prb import read_prb
from rtsort.probe.sites import Sites
from rtsort.probe.table import read_csv, read_wiring
from rtsort.system.files import read_small, read_text

logger = logging.getLogger(__name__)

Name = str | os.PathLike[str]
_UM_PER_UNIT = {"mm": 1e3, "m": 1e6}
_KILOSORT_VARIABLES = ("chanmap", "chanmap0ind", "xcoords", "ycoords", "kcoords", "shankind", "connected")


def load_probe(name_or_path: Name, wiring: Name | None = None) -> Probe:
    """A built-in probe, or one from a probeinterface `.json`, `.prb`, Kilosort `.mat` or CSV file.

    `wiring` is a table of sites and their channels, or one of probeinterface's pathways such as `H32>RHD2132`.
    It replaces any channels that the probe's file gives.
    """
    path = Path(name_or_path)
    if path.is_file():
        name = path.stem
        readers = {".json": _read_json, ".prb": read_prb, ".mat": _read_mat}
        read = readers.get(path.suffix.lower(), read_csv)
        sites = read(path)
    elif known := builtin_probe(str(name_or_path)):
        name = known.name
        sites = Sites(name)
        for row, (x, y) in enumerate(known.positions_um):
            sites.add(f"site {row + 1}", x, y, known.shanks[row])
    else:
        raise RtsortError(f"{name_or_path} is neither a probe file nor a built-in probe ({', '.join(NAMES)}).")
    if wiring:
        _wire(sites, wiring)
    elif sites.channels is None and (sites.numbers or name == POLY2):
        logger.warning(
            "No --wiring was given, so site 1 of %s is taken to be channel 0, and so on. Most headstages differ.", name
        )
    return sites.probe(name)


def _wire(sites: Sites, wiring: Name) -> None:
    is_table = Path(wiring).is_file()
    channel_of_site = read_wiring(Path(wiring)) if is_table else _pathway(str(wiring))
    numbers = sites.site_numbers()
    if unmatched := set(numbers) ^ channel_of_site.keys():
        raise RtsortError(
            f"{wiring} wires {len(channel_of_site)} sites and {sites.source} has {len(numbers)}: "
            f"site {min(unmatched)} is only in one. List every site, with channel -1 if it is not connected."
        )
    if not is_table and numbers != sorted(numbers):
        logger.warning(
            "%s does not list its sites in the order of their numbers. %s is applied by number, as makers' pin maps "
            "are. probeinterface's wiring_to_device goes by the order, and would give other channels.",
            sites.source,
            wiring,
        )
    if sites.unused_ids:
        logger.warning(
            "The contact ids in %s are not the numbers 1 to %d, so %s counts its sites in the file's order. "
            "If the ids are the maker's site numbers, count them from 1.",
            sites.source,
            len(numbers),
            wiring,
        )
    sites.channels = [channel_of_site[number] for number in numbers]


def _pathway(name: str) -> dict[int, int]:
    """The channel of each site number. A pathway's first entry is for the connector pin that is marked 1."""
    from probeinterface.wiring import pathways

    if name not in pathways:
        raise RtsortError(f"{name} is neither a wiring file nor a known pathway ({', '.join(pathways)}).")
    return dict(enumerate(pathways[name], 1))


def _flat_positions(probe: Any) -> tuple[Float64Array, BoolArray]:
    """A probeinterface probe's (n, 2) positions, and for each contact whether it is on the back of its shank."""
    positions = np.asarray(probe.contact_positions, float)
    on_back = np.zeros(len(positions), bool)
    if positions.shape[1] == 3:  # Keep the two axes along which it extends. Of equally thin ones, drop the last.
        extents = np.ptp(positions, axis=0)
        thin_axis = 2 - extents[::-1].argmin()
        on_back = positions[:, thin_axis] > positions[:, thin_axis].min()
        positions = np.delete(positions, thin_axis, axis=1)
    sides = getattr(probe, "contact_sides", None)  # Older releases of probeinterface have no sides.
    if sides is not None:
        on_back = np.asarray(sides) == "back"
    return positions, on_back


def from_probeinterface(probes: list[Any], source: object) -> Sites:
    """The contacts of probeinterface's `Probe` objects. `source` names them in messages."""
    sites = Sites(str(source), um_per_unit=_UM_PER_UNIT.get(probes[0].si_units))
    contact_ids: list[str] = []
    has_ids_out_of_order = False
    for index, probe in enumerate(probes):
        positions, on_back = _flat_positions(probe)
        for row, (x, y) in enumerate(positions):
            shank_id = "" if probe.shank_ids is None else probe.shank_ids[row]
            channel = None if probe.device_channel_indices is None else int(probe.device_channel_indices[row])
            sites.add(f"contact {row} of probe {index}", x, y, (index, shank_id), channel, bool(on_back[row]))
        if probe.contact_ids is not None:
            own_ids = [str(contact_id) for contact_id in probe.contact_ids]
            numeric_ids = [int(contact_id) for contact_id in own_ids if contact_id.isdecimal()]
            has_ids_out_of_order |= numeric_ids != sorted(numeric_ids)
            contact_ids += own_ids
    if sites.channels and len(sites.channels) != len(sites.places):
        raise RtsortError(f"{source} gives channels for only some of its probes. Set device_channel_indices on all.")
    numbers_from_one = [str(number) for number in range(1, len(sites.places) + 1)]
    if sorted(contact_ids) == sorted(numbers_from_one):
        sites.numbers = [int(contact_id) for contact_id in contact_ids]
    else:
        sites.unused_ids = has_ids_out_of_order
    return sites


def _lower_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in pairs}


def _check_entries(values: Any, place: str, is_usable: Callable[[Any], bool], cure: str) -> None:
    """Raises at the first value in nested lists that is not usable. `place` is its path in the file so far."""
    if isinstance(values, list):
        for index, value in enumerate(values):
            _check_entries(value, f"{place}[{index}]", is_usable, cure)
    elif not is_usable(values):
        raise RtsortError(f"{place} is {json.dumps(values, ensure_ascii=False)[:60]}. {cure}")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _is_channel(value: Any) -> bool:
    """probeinterface also takes a whole number in quotes."""
    if isinstance(value, str):
        return value.strip().removeprefix("-").isdecimal()
    return _is_number(value) and value == int(value)


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_name(value: Any) -> bool:
    return _is_text(value) or _is_number(value)


_JSON_ENTRIES = (
    ("contact_positions", _is_number, "Write a number, without quotes."),
    ("ndim", _is_number, "Write 2 or 3, without quotes."),
    ("si_units", _is_text, 'Write "um", "mm" or "m".'),
    ("device_channel_indices", _is_channel, "Write a whole number, or -1 for a site that is not connected."),
    ("shank_ids", _is_name, "Give the shank's name or number."),
    ("contact_ids", _is_name, "Give the site's name or number."),
    ("contact_sides", _is_text, 'Write "front" or "back".'),
)
_NEEDED_ENTRIES = ("contact_positions", "ndim", "si_units")


def _check_probe_entries(probes: Any, path: Path) -> None:
    """probeinterface's own errors do not say which entry is at fault."""
    if not isinstance(probes, list):
        raise RtsortError(f'{path}: "probes" is not a list of probes. Write the file again with probeinterface.')
    for index, probe in enumerate(probes):
        place = f"{path}: probes[{index}]"
        if not isinstance(probe, dict):
            raise RtsortError(f"{place} is {json.dumps(probe)[:60]}, which describes no probe. Remove it.")
        for key, is_usable, cure in _JSON_ENTRIES:
            if probe.get(key) is not None:
                _check_entries(probe[key], f"{place}.{key}", is_usable, cure)
            elif key in _NEEDED_ENTRIES:
                raise RtsortError(f"{place}.{key} is null or missing. {cure}")


def _read_json(path: Path) -> Sites:
    import probeinterface

    try:
        entries = json.loads(read_text(path, "probe file"), object_pairs_hook=_lower_keys)["probes"]
        _check_probe_entries(entries, path)
        if sum(len(entry["contact_positions"]) for entry in entries) > MOST_CHANNELS:
            raise ValueError(f"it has more than the limit of {MOST_CHANNELS} sites")
        for entry in entries:
            entry["si_units"] = entry["si_units"].strip().lower()
            if entry.get("contact_sides") is not None:
                entry["contact_sides"] = [side.strip().lower() for side in entry["contact_sides"]]
            # The contacts' shapes do not matter here, so a fault in them must not either.
            entry["contact_shapes"] = "circle"
            entry["contact_shape_params"] = {"radius": 1}
            entry["contact_plane_axes"] = [np.eye(2, int(entry["ndim"]))] * len(entry["contact_positions"])
            entry.pop("probe_planar_contour", None)
        with warnings.catch_warnings(action="ignore"):
            probes = [probeinterface.Probe.from_dict(entry) for entry in entries]
        return from_probeinterface(probes, path)
    except (ValueError, LookupError, TypeError, AttributeError, AssertionError, RecursionError, OverflowError) as error:
        reason = " ".join(str(error).split())[:300]
        raise RtsortError(
            f"{path} is not a usable probeinterface file ({type(error).__name__}: {reason}). "
            "Correct it, or write it again with probeinterface."
        ) from error


def _kilosort_variables(data: bytes) -> dict[str, Float64Array]:
    """The vectors of a channel map, as floats, by their names in lower case."""
    from scipy import io as matlab

    names = []
    for name, shape, _ in matlab.whosmat(io.BytesIO(data)):
        if name.lower() in _KILOSORT_VARIABLES:
            if np.prod(shape) > MOST_CHANNELS:
                raise ValueError(f"it has more than the limit of {MOST_CHANNELS} sites")
            names.append(name)
    loaded = matlab.loadmat(io.BytesIO(data), variable_names=names)
    return {name.lower(): loaded[name].astype(float).ravel() for name in names}


def _read_mat(path: Path) -> Sites:
    """Kilosort's channel map, in which `chanMap` counts from 1."""
    data = read_small(path, "probe file")
    sites = Sites(str(path))
    try:
        variables = _kilosort_variables(data)
        if "chanmap" not in variables:
            channels = variables["chanmap0ind"]
        elif variables["chanmap"].min() > 0:
            channels = variables["chanmap"] - 1
        else:
            channels = variables["chanmap"]
        ones = np.ones(len(channels))
        shanks = variables.get("kcoords", variables.get("shankind", ones))
        connected = variables.get("connected", ones)
        rows = zip(variables["xcoords"], variables["ycoords"], shanks, channels, connected, strict=True)
        for number, (x, y, shank, channel, is_connected) in enumerate(rows, 1):
            if is_connected:
                sites.add(f"row {number}", x, y, shank, int(channel))
            else:  # Its position may be NaN.
                sites.add(f"row {number}", 0, 0, shank, -1)
    except RtsortError:
        raise
    except Exception as error:  # scipy raises many kinds on a damaged file.
        raise RtsortError(
            f"{path} is not a usable Kilosort channel map ({type(error).__name__}: {error}). It needs chanMap, xcoords "
            "and ycoords of one length, saved with -v7."
        ) from error
    return sites


def save_probe(probe: Probe, path: Path) -> None:
    """As probeinterface JSON."""
    import probeinterface

    written = probeinterface.Probe(ndim=2)
    written.set_contacts(probe.positions_um, shank_ids=probe.shanks)
    written.set_device_channel_indices(probe.channels)
    probeinterface.write_probeinterface(path, written)
