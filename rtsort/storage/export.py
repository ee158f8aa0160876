"""A run in the formats of other tools."""

import datetime
import re
from pathlib import Path
from typing import Any

import numpy as np

from rtsort import system
from rtsort.core.arrays import Float32Array, Float64Array
from rtsort.core.errors import RtsortError
from rtsort.core.model import Model, template_span
from rtsort.core.probe import Probe
from rtsort.core.records import UNSORTED
from rtsort.core.unfiltered import unfiltered_waveform
from rtsort.storage.finished_run import FinishedRun, UnitRecord
from rtsort.storage.phy_curation import PARAMETERS, set_curation_aside
from rtsort.storage.run_folder import CONFIDENCES, DESCRIPTION, SIGNAL
from rtsort.system.files import replacing, write_atomically
from rtsort.system.spreadsheet import guarded, table_text

PHY_GROUPS = {"good": "good", "multi-unit": "mua", "artefact": "noise", "retired": "unsorted"}
QUALITY_COLUMNS = ("snr_peak", "refractory_violations", "separation", "miss_rate", "false_rate")
SHANK_GAP_UM = 200
"""Phy wants every site in a place of its own, so shanks that coincide are drawn this far apart."""
LEAST_PYNWB = 3
"""Older releases get installed with a newer hdmf than they can use."""
_NWB_DESCRIPTIONS = {
    "waveform_mean_unscaled": "The unfiltered mean spike, as samples by electrodes, in the units of the recording",
    "x_um": "The centre of the unit's waveform across the probe, in micrometres, as the electrodes' rel_x",
    "y_um": "The centre of the unit's waveform along the probe, in micrometres, as the electrodes' rel_y",
}
_SPIKES_PER_WRITE = 100_000
_DURATION = r"P(?=.)(\d+Y)?(\d+M)?(\d+(\.\d+)?W)?(\d+(\.\d+)?D)?(T(?=.)(\d+H)?(\d+M)?(\d+S)?)?"
_AGE = re.compile(rf"{_DURATION}(/({_DURATION})?)?")
"""An ISO 8601 duration, or a range of two, as NWB wants an age."""


def _write_table(path: Path, headings: list[str], rows: list[list[object]], delimiter: str) -> None:
    write_atomically(path, table_text([headings, *rows], delimiter).encode("utf-8", "replace"))


def _quality(unit: UnitRecord) -> list[object]:
    values = [unit.quality.get(name) for name in QUALITY_COLUMNS]
    return [np.nan if value is None else round(value, 4) for value in values]


def _main_channel(unit: UnitRecord) -> int:
    """-1 if its template was lost."""
    return unit.channels[0] if unit.channels else -1


def _waveform_on_probe(unit: UnitRecord, model: Model) -> Float32Array:
    """(n_samples, n_channels): the unfiltered mean spike in the run's amplitude unit, and 0 on sites far from it."""
    _, n_samples = template_span(model.rate_hz)
    waveform = np.zeros((n_samples, model.probe.n_channels), np.float32)
    if unit.channels:
        columns = np.searchsorted(model.probe.channels, unit.channels)
        waveform[:, columns] = unfiltered_waveform(unit.template, model.band_hz, model.rate_hz).T
    return waveform


def _phy_templates(run: FinishedRun, model: Model) -> Float32Array:
    """(n_ids, n_samples, n_channels), in the run's amplitude unit.

    Phy centres a template on its spike, and wants one for every id up to the highest, and at least two.
    """
    n_before, n_samples = template_span(run.rate_hz)
    n_after = n_samples - n_before
    n_ids = max(2, run.unit.max() + 1)
    templates = np.zeros((n_ids, 2 * n_after, model.probe.n_channels), np.float32)
    for unit in run.units:
        templates[unit.id, n_after - n_before :] = _waveform_on_probe(unit, model)
    return templates


def _similarities(templates: Float32Array) -> Float32Array:
    """(n_ids, n_ids) cosines."""
    flat = templates.reshape(len(templates), -1)
    norms = np.linalg.norm(flat, axis=1, keepdims=True)
    directions = flat / np.maximum(norms, 1e-30)
    return directions @ directions.T


def _distinct_positions_um(probe: Probe) -> Float64Array:
    """(n_channels, 2)."""
    positions_um = probe.positions_um
    if len(np.unique(positions_um, axis=0)) == len(positions_um):
        return positions_um
    pitch_um = np.ptp(positions_um[:, 0]) + SHANK_GAP_UM
    return positions_um + np.outer(probe.shanks, [pitch_um, 0])


def _phy_parameters(run: FinishedRun) -> str:
    """The text of params.py. It names the raw file if Phy can read that."""
    raw = run.description.get("raw_file") or {}
    if "signal" in run.description and run.first_sample == 0:
        raw = {"path": str((run.path / SIGNAL).resolve()), "dtype": run.description["signal"]["dtype"]}
    raw_path = Path(raw.get("path", ""))
    has_raw = raw_path.suffix in (".bin", ".dat", ".raw") and raw_path.is_file()
    parameters = {
        "dat_path": [raw["path"]] if has_raw else [],
        "n_channels_dat": int(run.description["n_channels"]),
        "dtype": raw.get("dtype", "int16"),
        "offset": int(raw.get("offset", 0)),
        "sample_rate": float(run.rate_hz),
        "hp_filtered": False,
    }
    return "".join(f"{name} = {value!a}\n" for name, value in parameters.items())


def export_phy(run: FinishedRun, folder: Path) -> Path | None:
    """Without unsorted spikes, which Phy has no place for. Returns where an earlier curation now is, if any."""
    if not (run.model and run.units):
        raise RtsortError(f"{run.path} has no sorted spikes, and Phy cannot open a run without. Use --format csv.")
    if (folder / DESCRIPTION).exists():
        raise RtsortError(f"{folder} is a run folder, whose arrays this would replace. Give another --to.")
    probe = run.model.probe
    is_sorted = run.unit >= 0
    labels = run.unit[is_sorted]
    templates = _phy_templates(run, run.model)
    peaks = np.ones(len(templates), np.float32)  # Band-passed, as the spikes' amplitudes are.
    for unit in run.units:
        peaks[unit.id] = np.abs(unit.template).max(initial=0) or 1
    arrays: dict[str, Any] = {
        "spike_times": run.sample[is_sorted],
        "spike_clusters": labels,
        "spike_templates": labels,
        "amplitudes": np.abs(run.amplitude[is_sorted]) / peaks[labels],
        "templates": templates,
        "similar_templates": _similarities(templates),
        "channel_map": probe.channels,
        "channel_positions": _distinct_positions_um(probe),
        "channel_shanks": probe.shanks,
        "whitening_mat": np.eye(probe.n_channels),
        "whitening_mat_inv": np.eye(probe.n_channels),
    }
    curation = set_curation_aside(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in arrays.items():
        np.save(folder / f"{name}.npy", values)
    groups: list[list[object]] = [[unit.id, PHY_GROUPS[unit.verdict]] for unit in run.units]
    _write_table(folder / "cluster_group.tsv", ["cluster_id", "group"], groups, "\t")
    qualities = [[unit.id, unit.name, *_quality(unit)] for unit in run.units]  # For programs, so never guarded.
    _write_table(folder / "cluster_rtsort.tsv", ["cluster_id", "name", *QUALITY_COLUMNS], qualities, "\t")
    (folder / PARAMETERS).write_text(_phy_parameters(run))
    return curation


def _confidences(run: FinishedRun) -> Float32Array:
    """NaN for a run of the first release, which has none."""
    if (run.path / CONFIDENCES).is_file():
        return np.asarray(np.load(run.path / CONFIDENCES))
    return np.full(len(run.sample), np.nan, np.float32)


def _write_spike_table(run: FinishedRun, path: Path) -> None:
    columns = (run.sample, run.unit, run.live_unit, run.channel, run.amplitude, _confidences(run))
    with replacing(path) as file:
        file.write(b"sample,time_s,unit,live_unit,channel,amplitude,confidence\n")
        for first in range(0, len(run.sample), _SPIKES_PER_WRITE):
            batch = [column[first : first + _SPIKES_PER_WRITE].tolist() for column in columns]
            lines = []
            for sample, unit, live_unit, channel, amplitude, confidence in zip(*batch, strict=True):
                time_s = sample / run.rate_hz
                lines.append(f"{sample},{time_s:.7f},{unit},{live_unit},{channel},{amplitude:.6g},{confidence:.6g}\n")
            file.write("".join(lines).encode())


def export_csv(run: FinishedRun, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    _write_spike_table(run, folder / "spikes.csv")
    counts = np.bincount(run.unit - UNSORTED)
    units = []
    for unit in run.units:
        n_spikes = counts[unit.id - UNSORTED]
        units.append([unit.id, guarded(unit.name), unit.verdict, _main_channel(unit), n_spikes, *_quality(unit)])
    _write_table(folder / "units.csv", ["unit", "name", "verdict", "channel", "n_spikes", *QUALITY_COLUMNS], units, ",")
    if run.markers:
        markers: list[list[object]] = [
            [marker.sample, f"{marker.sample / run.rate_hz:.7f}", guarded(marker.label), guarded(marker.origin)]
            for marker in run.markers
        ]
        _write_table(folder / "markers.csv", ["sample", "time_s", "label", "origin"], markers, ",")
    else:
        (folder / "markers.csv").unlink(missing_ok=True)


def _session_start(run: FinishedRun, given: str | None) -> datetime.datetime:
    """When sample 0 was recorded, or failing that when the run began. Without a zone it is this computer's time."""
    text = given or run.description.get("recording_started") or run.description["started"]
    try:
        start = datetime.datetime.fromisoformat(text)
    except ValueError as error:
        raise RtsortError(
            f"The session's start, {text!r}, is not a date and time. Give --session-start as in 2025-03-14T09:30:00."
        ) from error
    return start if start.tzinfo else start.astimezone()


def _invalid_times(run: FinishedRun) -> list[tuple[int, int, list[str]]]:
    """The first sample, length and tags of each gap, artefact and spell of untrusted sites, in time order."""
    unseen = [event for event in run.events if event["kind"] in ("gap", "artefact")]
    intervals = [(event["sample"], event["n_samples"], [event["kind"]]) for event in unseen]
    for spell in run.trust.spells:
        tags = ["untrusted", f"cause:{spell.cause}"]
        tags += [f"channel:{channel}" for channel in spell.channels]
        tags += [f"unit:{unit}" for unit in spell.units]
        n_samples = spell.n_samples(run.untrusted_until)
        if n_samples:
            intervals.append((spell.began_at, n_samples, tags))
    return sorted(intervals)


def _import_pynwb() -> Any:
    try:
        import pynwb
    except ImportError as error:
        raise RtsortError(
            "NWB needs the pynwb package. Install it with `pip install pynwb`, or rtsort's nwb extra."
        ) from error
    if int(pynwb.__version__.partition(".")[0]) < LEAST_PYNWB:
        raise RtsortError(f"pynwb {pynwb.__version__} is too old for rtsort. Run `pip install --upgrade pynwb`.")
    return pynwb


def _has_positions(probe: Probe) -> bool:
    """Without a probe, rtsort makes up positions that only say which channels are neighbours."""
    return probe.name not in ("unknown", "estimated", "bundle")


def _add_electrodes(file: Any, run: FinishedRun, probe: Probe) -> None:
    """A row for each sorted channel, with the channel's number as its id, and a group for each shank."""
    device = file.create_device(name="probe", description=f"The probe that rtsort knows as {probe.name}")
    groups = {
        shank: file.create_electrode_group(f"shank{shank}", f"Shank {shank} of the probe", "unknown", device)
        for shank in np.unique(probe.shanks).tolist()
    }
    names = run.description.get("channel_names")
    file.add_electrode_column("channel_name", "The channel's name in the recording")
    for channel, shank, (x_um, y_um) in zip(probe.channels.tolist(), probe.shanks, probe.positions_um, strict=True):
        position = {"rel_x": float(x_um), "rel_y": float(y_um)} if _has_positions(probe) else {}
        name = names[channel] if names else str(channel)
        file.add_electrode(id=channel, group=groups[shank], location="unknown", channel_name=name, **position)


def _shape_columns(unit: UnitRecord, model: Model, has_gain: bool) -> dict[str, Any]:
    """NWB's own column of waveforms must be in volts, so without a gain they go into another."""
    waveform = _waveform_on_probe(unit, model)
    columns: dict[str, Any] = {"electrodes": list(range(model.probe.n_channels))}
    if has_gain:
        columns["waveform_mean"] = waveform * np.float32(1e-6)
    else:
        columns["waveform_mean_unscaled"] = waveform
    if _has_positions(model.probe):
        position_um = np.full(2, np.nan)
        if unit.channels:
            energy = (unit.template.astype(np.float64) ** 2).sum(axis=1)
            sites = np.searchsorted(model.probe.channels, unit.channels)
            position_um = energy @ model.probe.positions_um[sites] / energy.sum()
        columns["x_um"], columns["y_um"] = position_um
    return columns


def _add_units(file: Any, run: FinishedRun) -> None:
    file.units = _import_pynwb().misc.Units(
        name="units",
        description="Units found by rtsort",
        resolution=1 / run.rate_hz,
        waveform_rate=float(run.rate_hz),
        electrode_table=file.electrodes,
    )
    rows = []
    for unit in run.units:
        row = {"label": unit.name, "verdict": unit.verdict, "channel": _main_channel(unit)}
        row |= dict(zip(QUALITY_COLUMNS, _quality(unit), strict=True))
        if run.model:
            row |= _shape_columns(unit, run.model, has_gain=bool(run.description["uv_per_bit"]))
        rows.append(row)
    for name in rows[0]:
        if name not in ("electrodes", "waveform_mean"):  # NWB defines these.
            file.add_unit_column(name, _NWB_DESCRIPTIONS.get(name, f"The unit's {name.replace('_', ' ')}"))
    for unit, row in zip(run.units, rows, strict=True):
        file.add_unit(id=unit.id, spike_times=run.sample[run.unit == unit.id] / run.rate_hz, **row)


def export_nwb(
    run: FinishedRun, path: Path, subject: dict[str, str] | None = None, session_start: str | None = None
) -> None:
    """Electrodes, units, markers as trials, and invalid times. `subject` holds fields of NWB's Subject."""
    if subject and "age" in subject and not _AGE.fullmatch(subject["age"]):
        raise RtsortError(f"--age is {subject['age']!r}, but NWB wants a duration. Write P90D for 90 days, or P12W.")
    pynwb = _import_pynwb()
    description = run.description
    rate_hz = run.rate_hz
    file = pynwb.NWBFile(
        session_description=f"Spikes sorted by rtsort {description['rtsort_version']} from {description['source']}",
        identifier=description["run"],
        session_start_time=_session_start(run, session_start),
        subject=pynwb.file.Subject(**subject) if subject else None,
    )
    if run.model:
        _add_electrodes(file, run, run.model.probe)
    if run.units:
        _add_units(file, run)
    if run.markers:
        file.add_trial_column("label", "The label of the marker that began the trial")
        file.add_trial_column("origin", "Where the marker came from")
    for marker in run.markers:
        start_s = marker.sample / rate_hz
        file.add_trial(start_s, start_s + 1 / rate_hz, label=marker.label, origin=marker.origin)
    for first_sample, n_samples, tags in _invalid_times(run):
        start_s = first_sample / rate_hz
        file.add_invalid_time_interval(start_s, start_s + n_samples / rate_hz, tags=tags)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial.nwb")  # An earlier export stays until this one is whole.
    try:
        with pynwb.NWBHDF5IO(str(partial), "w") as writer:
            writer.write(file)
        system.replace_file(partial, path)
    finally:
        partial.unlink(missing_ok=True)
