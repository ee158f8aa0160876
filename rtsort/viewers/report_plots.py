"""The figures of the report."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from rtsort.core.arrays import Float32Array, Float64Array
from rtsort.core.model import template_span
from rtsort.storage.finished_run import FinishedRun, UnitRecord
from rtsort.storage.run_folder import HISTORY, read_lines
from rtsort.viewers.colours import UNSORTED_COLOUR, unit_colour

MOST_TIME_BINS = 150
MOST_UNIT_TIME_BINS = 40
MOST_POINTS = 3000
MOST_SITES = 6
LONGEST_INTERVAL_MS = 50
REFRACTORY_MS = 2
ID_ROWS = 36
ID_COLUMNS = 10
DIGIT_PT = 4.5
_INK = "#1c232c"
_RED = "#e5484d"
_AMBER = "#e9a23b"
_VIOLET = "#e3d5f7"


def over_time(run: FinishedRun) -> Figure:
    figure = Figure((12, 11), layout="constrained")
    history = list(read_lines(run.path / HISTORY))
    drift, shift, rates, latency = figure.subplots(4, sharex=True, height_ratios=(5, 1.4, 2, 1.6))
    _shade_spells(figure, rates, run)
    _draw_drift(drift, run, history)
    _draw_shift(shift, run, [entry for entry in history if entry.get("shift_um") is not None])
    _draw_rates(rates, run)
    _draw_latency(latency, run, [entry for entry in history if entry.get("latency_ms")])
    latency.set(xlabel="Time (s)", xlim=(0, 1.02 * run.length_s))
    return figure


def _shade_spells(figure: Figure, with_legend: Axes, run: FinishedRun) -> None:
    """Behind every plot, and opaque, so that spells that overlap look like one."""
    thinnest_s = run.length_s / 1000
    spans = [(start_s, max(length_s, thinnest_s)) for start_s, length_s in map(run.spell_span_s, run.trust.spells)]
    if not spans:
        return
    for axes in figure.axes:
        label = "untrusted sites" if axes is with_legend else None
        shading = PolyCollection(
            [
                [(start_s, 0), (start_s + length_s, 0), (start_s + length_s, 1), (start_s, 1)]
                for start_s, length_s in spans
            ],
            transform=axes.get_xaxis_transform(),
            facecolor=_VIOLET,
            linewidth=0,
            zorder=0,
            label=label,
        )
        axes.add_collection(shading, autolim=False)


def _draw_drift(axes: Axes, run: FinishedRun, history: list[dict[str, Any]]) -> None:
    tracks = defaultdict(list)
    for entry in history:
        for unit, (_, y_um) in zip(entry["unit_ids"], entry["positions_um"], strict=True):
            tracks[unit].append((run.seconds(entry["sample"]), y_um))
    for unit, points in tracks.items():
        time_s, height_um = np.transpose(points)
        axes.plot(time_s, height_um, color=unit_colour(unit), marker="." if len(points) == 1 else "")
    axes.set(ylabel="Position along the probe (µm)")
    _label_tracks(axes, {unit: points[-1][1] for unit, points in tracks.items()})


def _label_tracks(axes: Axes, heights_um: dict[int, float]) -> None:
    """Ids stand in rows to the right of the plot, each in the row nearest to its unit's last position."""
    lowest_um, highest_um = axes.get_ylim()
    rows = defaultdict(list)
    for unit, height_um in sorted(heights_um.items()):
        rows[int(ID_ROWS * (height_um - lowest_um) / (highest_um - lowest_um))].append(unit)
    width_pt = 4 + DIGIT_PT * len(str(max(heights_um, default=0)))
    for row, units in rows.items():
        for column, unit in enumerate(units[-ID_COLUMNS:]):
            axes.annotate(
                str(unit),
                (1, (row + 0.5) / ID_ROWS),
                xycoords="axes fraction",
                xytext=(3 + width_pt * column, 0),
                textcoords="offset points",
                fontsize=7,
                va="center",
                color=unit_colour(unit),
            )


def _draw_shift(axes: Axes, run: FinishedRun, entries: list[dict[str, Any]]) -> None:
    shifts_um = [entry["shift_um"] for entry in entries]
    if entries:
        axes.plot([run.seconds(entry["sample"]) for entry in entries], shifts_um, color=_INK)
        axes.set_ylim(min(shifts_um) - 10, max(shifts_um) + 10)
    else:
        axes.text(0.5, 0.5, "The tissue's shift was not estimated in this run.", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
    axes.set(ylabel="Tissue shift (µm)")


def _draw_rates(axes: Axes, run: FinishedRun) -> None:
    edges = np.linspace(0, run.length_s, min(MOST_TIME_BINS, int(run.length_s) + 1) + 1)
    for name, colour, chosen in (("sorted", _INK, run.unit >= 0), ("unsorted", UNSORTED_COLOUR, run.unit < 0)):
        counts = np.histogram(run.seconds(run.sample[chosen]), edges)[0]
        axes.stairs(counts / edges[1], edges, color=colour, label=name, baseline=None)
    whole_height = axes.get_xaxis_transform()
    thinnest_s = run.length_s / 1000
    for kind, colour in (("gap", _RED), ("artefact", _AMBER)):
        spans = [(start_s, max(length_s, thinnest_s)) for start_s, length_s in run.spans_s(kind)]
        if spans:
            axes.broken_barh(spans, (0, 1), transform=whole_height, color=colour, alpha=0.4, label=kind, linewidth=0)
    axes.set(ylabel="Spikes per second", ylim=(0, 1.25 * axes.get_ylim()[1]))
    axes.legend(ncols=5, edgecolor="none", framealpha=1, borderpad=0.2, loc="upper right")


def _draw_latency(axes: Axes, run: FinishedRun, timed: list[dict[str, Any]]) -> None:
    if timed:
        time_s = [run.seconds(entry["sample"]) for entry in timed]
        for level, name in (("p50", "median"), ("p99", "99th percentile")):
            axes.plot(time_s, [entry["latency_ms"]["total"][level] for entry in timed], ".-", label=name)
        axes.legend(ncols=2, frameon=False)
    else:
        axes.text(0.5, 0.5, "Latency is only measured in live runs.", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
    axes.set(ylabel="Latency (ms)", ylim=(0, None))


def unit_card(run: FinishedRun, unit: UnitRecord) -> Figure:
    figure = Figure((12, 2.1))
    margins = {"left": 0.06, "right": 0.99, "bottom": 0.23, "top": 0.95, "wspace": 0.33}
    template, intervals, peaks, rate = figure.subplots(1, 4, gridspec_kw=margins)
    colour = unit_colour(unit.id)
    scale = "µV" if run.description["uv_per_bit"] else "input units"
    is_own = run.unit == unit.id
    time_s = run.seconds(run.sample[is_own])
    _draw_template(template, unit, run.rate_hz, colour)
    template.set(xlabel="Time (ms)", ylabel=f"Template ({scale})")
    _draw_intervals(intervals, time_s, colour)
    intervals.set(xlabel="Interval (ms)", ylabel="Count")
    _draw_peaks(peaks, time_s, run.amplitude[is_own], run.length_s, colour)
    peaks.set(xlabel="Time (s)", ylabel=f"Peak ({scale})")
    _draw_unit_rate(rate, time_s, run.length_s, colour)
    rate.set(xlabel="Time (s)", ylabel="Rate (Hz)")
    return figure


def _draw_template(axes: Axes, unit: UnitRecord, rate_hz: float, colour: str) -> None:
    n_before, _ = template_span(rate_hz)
    for k, (channel, row) in enumerate(zip(unit.channels[:MOST_SITES], unit.template, strict=False)):
        time_ms = 1000 * (np.arange(len(row)) - n_before) / rate_hz
        axes.plot(time_ms, row, color=colour, alpha=0.8**k, linewidth=1 if k else 2, label=f"ch {channel}")
    if unit.channels:
        axes.legend(fontsize=6, frameon=False, ncols=2, loc="lower right")


def _draw_intervals(axes: Axes, time_s: Float64Array, colour: str) -> None:
    counts, edges_ms = np.histogram(1000 * np.diff(time_s), np.arange(LONGEST_INTERVAL_MS + 1))
    axes.stairs(counts, edges_ms, fill=True, color=colour)
    axes.axvline(REFRACTORY_MS, color=_RED, linewidth=0.8)


def _draw_peaks(axes: Axes, time_s: Float64Array, amplitude: Float32Array, length_s: float, colour: str) -> None:
    stride = 1 + len(time_s) // MOST_POINTS
    axes.plot(time_s[::stride], np.abs(amplitude[::stride]), ".", color=colour, markersize=2)
    axes.set(ylim=(0, 1.15 * axes.get_ylim()[1]), xlim=(0, length_s))


def _draw_unit_rate(axes: Axes, time_s: Float64Array, length_s: float, colour: str) -> None:
    n_bins = min(MOST_UNIT_TIME_BINS, int(length_s) + 1)
    counts, edges_s = np.histogram(time_s, n_bins, (0, length_s))
    axes.stairs(counts / edges_s[1], edges_s, color=colour)
