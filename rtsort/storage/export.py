"""A run in the formats of other tools."""

import csv
import datetime
import io
import re
from pathlib import Path

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array
from rtsort.core.errors import RtsortError
from rtsort.core.model import template_span
from rtsort.core.probe import Probe
from rtsort.core.records import UNSORTED
from rtsort.storage.finished_run import FinishedRun, UnitRecord
from rtsort.storage.run_folder import DESCRIPTION, SIGNAL
from rtsort.system.files import replacing

PHY_GROUPS = {"good": "good", "multi-unit": "mua", "artefact": "noise", "retired": "unsorted"}
QUALITY_COLUMNS = ("snr_peak", "refractory_violations", "separation", "miss_rate", "false_rate")
SHANK_GAP_UM = 200
"""Phy wants every site in a place of its own, so shanks that coincide are drawn this far apart."""
_SPIKES_PER_WRITE = 100_000
_DURATION = r"P(?=.)(\d+Y)?(\d+M)?(\d+(\.\d+)?W)?(\d+(\.\d+)?D)?(T(?=.)(\d+H)?(\d+M)?(\d+S)?)?"
_AGE = re.compile(rf"{_DURATION}(/({_DURATION})?)?")
"""An ISO 8601 duration, or a range of two, as NWB wants an age."""


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") else name


def _write_table(path: Path, headings: list[str], rows: list[list[object]], delimiter: str) -> None:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([headings, *rows])
    path.write_text(text.getvalue(), "utf-8")


def _quality(unit: UnitRecord) -> list[object]:
    values = [unit.quality.get(name) for name in QUALITY_COLUMNS]
    return [np.nan if value is None else round(value, 4) for value in values]


def _main_channel(unit: UnitRecord) -> int:
    """-1 if its template was lost."""
    return unit.channels[0] if unit.channels else -1


def _phy_templates(run: FinishedRun, probe: Probe) -> Float32Array:
    """(n_ids, n_samples, n_channels), in the run's amplitude unit.

    Phy centres a template on its spike, and wants one for every id up to the highest, and at least two.
    """
    n_before, n_samples = template_span(run.rate_hz)
    n_after = n_samples - n_before
    n_ids = max(2, run.unit.max() + 1)
    templates = np.zeros((n_ids, 2 * n_after, probe.n_channels), np.float32)
    for unit in run.units:
        if unit.channels:
            columns = np.searchsorted(probe.channels, unit.channels)
            templates[unit.id][n_after - n_before :, columns] = unit.template.T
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


def export_phy(run: FinishedRun, folder: Path) -> None:
    """Without unsorted spikes, which Phy has no place for."""
    if not (run.model and run.units):
        raise RtsortError(f"{run.path} has no sorted spikes, and Phy cannot open a run without. Use --format csv.")
    if (folder / DESCRIPTION).exists():
        raise RtsortError(f"{folder} is a run folder, whose arrays this would replace. Give another --to.")
    probe = run.model.probe
    is_sorted = run.unit >= 0
    labels = run.unit[is_sorted]
    templates = _phy_templates(run, probe)
    peaks = np.abs(templates).max(axis=(1, 2))
    peaks[~(peaks > 0)] = 1
    arrays = {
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
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in arrays.items():
        np.save(folder / f"{name}.npy", values)
    (folder / "params.py").write_text(_phy_parameters(run))
    groups: list[list[object]] = [[unit.id, PHY_GROUPS[unit.verdict]] for unit in run.units]
    _write_table(folder / "cluster_group.tsv", ["cluster_id", "group"], groups, "\t")
    qualities = [[unit.id, as_text(unit.name), *_quality(unit)] for unit in run.units]
    _write_table(folder / "cluster_rtsort.tsv", ["cluster_id", "name", *QUALITY_COLUMNS], qualities, "\t")


def _write_spike_table(run: FinishedRun, path: Path) -> None:
    columns = (run.sample, run.unit, run.live_unit, run.channel, run.amplitude)
    with replacing(path) as file:
        file.write(b"sample,time_s,unit,live_unit,channel,amplitude\n")
        for first in range(0, len(run.sample), _SPIKES_PER_WRITE):
            batch = [column[first : first + _SPIKES_PER_WRITE].tolist() for column in columns]
            lines = []
            for sample, unit, live_unit, channel, amplitude in zip(*batch, strict=True):
                lines.append(f"{sample},{sample / run.rate_hz:.7f},{unit},{live_unit},{channel},{amplitude:.6g}\n")
            file.write("".join(lines).encode())


def export_csv(run: FinishedRun, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    _write_spike_table(run, folder / "spikes.csv")
    counts = np.bincount(run.unit - UNSORTED)
    units = []
    for unit in run.units:
        n_spikes = counts[unit.id - UNSORTED]
        units.append([unit.id, as_text(unit.name), unit.verdict, _main_channel(unit), n_spikes, *_quality(unit)])
    _write_table(folder / "units.csv", ["unit", "name", "verdict", "channel", "n_spikes", *QUALITY_COLUMNS], units, ",")
    if run.markers:
        markers: list[list[object]] = [
            [marker.sample, f"{marker.sample / run.rate_hz:.7f}", as_text(marker.label), as_text(marker.origin)]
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


def export_nwb(
    run: FinishedRun, path: Path, subject: dict[str, str] | None = None, session_start: str | None = None
) -> None:
    """Units, markers as trials, and invalid times. `subject` holds fields of NWB's Subject."""
    if subject and "age" in subject and not _AGE.fullmatch(subject["age"]):
        raise RtsortError(f"--age is {subject['age']!r}, but NWB wants a duration. Write P90D for 90 days, or P12W.")
    try:
        import pynwb
    except ImportError as error:
        raise RtsortError(
            "NWB needs the pynwb package. Install it with `pip install pynwb`, or rtsort's nwb extra."
        ) from error
    description = run.description
    rate_hz = run.rate_hz
    file = pynwb.NWBFile(
        session_description=f"Spikes sorted by rtsort {description['rtsort_version']} from {description['source']}",
        identifier=description["run"],
        session_start_time=_session_start(run, session_start),
        subject=pynwb.file.Subject(**subject) if subject else None,
    )
    if run.units:
        file.units = pynwb.misc.Units(name="units", description="Units found by rtsort", resolution=1 / rate_hz)
        for name in ("label", "verdict", "channel", *QUALITY_COLUMNS):
            file.add_unit_column(name, f"The unit's {name.replace('_', ' ')}")
    for unit in run.units:
        file.add_unit(
            id=unit.id,
            spike_times=run.sample[run.unit == unit.id] / rate_hz,
            label=unit.name,
            verdict=unit.verdict,
            channel=_main_channel(unit),
            **dict(zip(QUALITY_COLUMNS, _quality(unit), strict=True)),
        )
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
    with pynwb.NWBHDF5IO(str(path), "w") as writer:
        writer.write(file)
