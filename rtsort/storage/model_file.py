"""Models on disk: a NumPy `.npz` of plain arrays, one of them a JSON header. Nothing is pickled."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rtsort.core.arrays import Float32Array, IntArray, RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.model import LOWEST_LINE_HZ, Model, Noise, Quality, Sizes, Unit, template_span
from rtsort.core.probe import Probe
from rtsort.system.files import write_atomically

FORMAT = "rtsort-model"
VERSION = 1
FILE_NAME = "model.npz"
"""In a run folder."""
_UNIT_FIELDS = ("id", "rate_hz", "noise_gain", "hidden", "name", "muted", "merged_into", "dropped")

_LATER_UNIT_FIELDS = ("silent", "misfit_share", "curated")
"""Older files lack these."""
_TAP_COUNTS = range(4, 25, 4)
"""The lengths of whitening filter that a file may have."""


def _unit_entry(unit: Unit) -> dict[str, Any]:
    """Widths have a key of their own, since the first release refuses sizes that it does not know."""
    entry = {name: getattr(unit, name) for name in _UNIT_FIELDS}
    entry["sites"] = unit.sites.tolist()
    entry["quality"] = vars(unit.quality)
    entry |= {name: getattr(unit, name) for name in _LATER_UNIT_FIELDS}
    entry["sizes"] = {name: value for name, value in vars(unit.sizes).items() if "widening" not in name}
    entry["widths"] = {name: value for name, value in vars(unit.sizes).items() if "widening" in name}
    return entry


def _unit_from(entry: dict[str, Any], template: Float32Array) -> Unit:
    """`template` is (n_sites, n_samples). Measures of quality that this release does not know are left out."""
    known = {field.name for field in dataclasses.fields(Quality)}
    quality = Quality(**{name: value for name, value in entry["quality"].items() if name in known})
    fields = {name: entry[name] for name in _UNIT_FIELDS}
    fields |= {name: entry[name] for name in _LATER_UNIT_FIELDS if name in entry}
    sizes = Sizes(**entry["sizes"], **entry.get("widths", {}))
    return Unit(sites=np.array(entry["sites"], np.int32), template=template, sizes=sizes, quality=quality, **fields)


def model_bytes(model: Model) -> bytes:
    units = model.templates
    noise = model.noise
    header = {
        "format": FORMAT,
        "version": VERSION,
        "rate_hz": model.rate_hz,
        "band_hz": model.band_hz,
        "next_id": model.next_id,
        "shift_um": model.shift_um,
        "lines_hz": noise.lines_hz,
        "probe": model.probe.name,
        "common_sigma": noise.common_sigma,
        "faults": noise.faults,
        "units": [_unit_entry(unit) for unit in units],
    }
    no_templates = np.empty((0, template_span(model.rate_hz)[1]), np.float32)
    file = io.BytesIO()
    np.savez(
        file,
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        positions_um=model.probe.positions_um,
        shanks=model.probe.shanks,
        channels=model.probe.channels,
        sigma=noise.sigma,
        whitening_sites=noise.sites,
        whitening_taps=noise.taps,
        noise_patterns=np.reshape(noise.patterns, (-1, model.probe.n_channels)),
        templates=np.concatenate([no_templates, *(unit.template for unit in units)]),
    )
    return file.getvalue()


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`. The file is replaced in one step, so a reader never sees half of it."""
    write_atomically(Path(path), model_bytes(model))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file, or the model of a run folder."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise RtsortError(f"There is no model at {file}. Give a run folder, or its {FILE_NAME}.")
    try:
        opened = file.open("rb")
    except OSError as error:
        raise RtsortError(f"Cannot read the model {file}: {error.strerror}. Check its permissions.") from error
    with opened:
        return model_from(opened, file)


def model_from(content: BinaryIO, file: Path) -> Model:
    """`file` is where the content came from, for messages."""
    try:
        with zipfile.ZipFile(content) as archive:
            if archive.testzip():
                raise ValueError("a checksum is wrong")
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError("it is in another format")
            if header["version"] > VERSION:
                raise RtsortError(
                    f"{file} has format version {header['version']}, from a newer rtsort; this one reads up to "
                    f"{VERSION}. Upgrade rtsort."
                )
            return _checked(_assemble(header, dict(arrays)))
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise RtsortError(
            f"{file} is damaged or is not an rtsort model ({error}). Use another copy, or leave the model out."
        ) from error


def _assemble(header: dict[str, Any], arrays: dict[str, RawArray]) -> Model:
    units = []
    first_row = 0
    for entry in header["units"]:
        end_row = first_row + len(entry["sites"])
        template = arrays["templates"][first_row:end_row].astype(np.float32)
        units.append(_unit_from(entry, template))
        first_row = end_row
    noise = Noise(
        arrays["sigma"].astype(np.float32),
        float(header["common_sigma"]),
        tuple(header["faults"]),
        arrays["whitening_sites"].astype(np.int32),
        arrays["whitening_taps"].astype(np.float32),
        tuple(map(float, header.get("lines_hz", ()))),
        tuple(np.asarray(arrays.get("noise_patterns", ()), np.float32)),
    )
    probe = Probe(arrays["positions_um"], arrays["shanks"], header["probe"], arrays["channels"])
    low_hz, high_hz = header["band_hz"]
    return Model(
        float(header["rate_hz"]),
        (low_hz, high_hz),
        probe,
        noise,
        tuple(units),
        int(header["next_id"]),
        header.get("shift_um"),
    )


def _are_on_probe(sites: IntArray, n_channels: int) -> bool:
    return bool(sites.size and sites.min() >= 0 and sites.max() < n_channels)


def _is_valid_noise(model: Model) -> bool:
    noise = model.noise
    n_channels = model.probe.n_channels
    return bool(
        noise.sigma.shape == (n_channels,)
        and len(noise.faults) == n_channels
        and noise.taps.ndim == 3
        and noise.taps.shape[0] == n_channels
        and noise.taps.shape[:2] == noise.sites.shape
        and noise.taps.shape[2] in _TAP_COUNTS
        and np.isfinite(noise.taps).all()
        and _are_on_probe(noise.sites, n_channels)
        and (noise.sigma[noise.good] > 0).all()
        and all(LOWEST_LINE_HZ <= line_hz < model.rate_hz for line_hz in noise.lines_hz)
        and all(pattern.shape == (n_channels,) and np.isfinite(pattern).all() for pattern in noise.patterns)
    )


def _is_valid_unit(unit: Unit, model: Model) -> bool:
    _, n_samples = template_span(model.rate_hz)
    sizes = unit.sizes
    return bool(
        unit.template.shape == (len(unit.sites), n_samples)
        and np.isfinite(unit.template).all()
        and _are_on_probe(unit.sites, model.probe.n_channels)
        and min(sizes.usual_sd, sizes.in_burst_sd, sizes.widening_sd, sizes.burst_widening_sd) > 0
        and 0 <= unit.id < model.next_id
    )


def _checked(model: Model) -> Model:
    """The kernels do not check their indices, so nothing in a file may point outside its arrays."""
    ids = [unit.id for unit in model.templates]
    has_distinct_ids = len(set(ids)) == len(ids)
    has_valid_units = all(_is_valid_unit(unit, model) for unit in model.templates)
    if not (_is_valid_noise(model) and has_distinct_ids and has_valid_units):
        raise ValueError("its parts do not fit together")
    return model
