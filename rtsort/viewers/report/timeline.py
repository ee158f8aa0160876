"""The plots of the whole run over time."""

from collections import defaultdict
from typing import Any

import numpy as np

from rtsort.storage.finished_run import FinishedRun
from rtsort.viewers.colours import UNSORTED_COLOUR, unit_colour
from rtsort.viewers.glossary import FIGURES
from rtsort.viewers.report.markup import Markup, joined, tag
from rtsort.viewers.report.svg import INK, RED, RIGHT_PX, TOP_PX, Plot, Range, from_zero, range_of

MOST_TIME_BINS = 150
MOST_TRACK_POINTS = 200
GLANCE_PX = 600
WIDE_PX = 1200
ID_ROW_PX = 11
ID_COLUMNS = 8
ID_COLUMN_PX = 24
LEAST_SPAN_UM = 20.0
_AMBER = "#e9a23b"
_BLUE = "#2b7bba"
_VIOLET = "#8a5cc7"
_PALE_VIOLET = "#e3d5f7"

History = list[dict[str, Any]]
"""The lines of history.jsonl."""


def _time_plot(run: FinishedRun, size_px: tuple[int, int], y_range: Range, right_px: int = RIGHT_PX) -> Plot:
    """Spells of untrusted sites are shaded behind whatever is drawn next."""
    plot = Plot(size_px, (0, run.length_s), y_range, right_px)
    plot.shade([run.spell_span_s(spell) for spell in run.trust.spells], _PALE_VIOLET)
    return plot


def _rates(run: FinishedRun) -> Markup:
    n_bins = min(MOST_TIME_BINS, int(run.length_s) + 1)
    edges_s = np.linspace(0, run.length_s, n_bins + 1)
    time_s = run.seconds(run.sample)
    sorted_hz = np.histogram(time_s[run.unit >= 0], edges_s)[0] / edges_s[1]
    unsorted_hz = np.histogram(time_s[run.unit < 0], edges_s)[0] / edges_s[1]
    plot = _time_plot(run, (GLANCE_PX, 170), from_zero([sorted_hz, unsorted_hz]))
    legend = [("sorted", INK), ("unsorted", UNSORTED_COLOUR)]
    for kind, colour in (("artefact", _AMBER), ("gap", RED)):
        if spans := run.spans_s(kind):
            plot.shade(spans, f"{colour}66")
            legend.append((kind, colour))
    if run.trust.spells:
        legend.append(("untrusted sites", _VIOLET))
    plot.steps(edges_s, unsorted_hz, UNSORTED_COLOUR)
    plot.steps(edges_s, sorted_hz, INK)
    plot.heading("All spikes", legend)
    meaning = "The spikes of all units together, and those that no unit explains. In a good recording both are steady."
    return plot.finished("Time (s)", "Rate (Hz)", meaning)


def _shift(run: FinishedRun, history: History) -> Markup:
    entries = [entry for entry in history if entry.get("shift_um") is not None]
    if not entries:
        return tag("p", "The tissue's shift was not estimated in this run.", class_="aside")
    shifts_um = [entry["shift_um"] for entry in entries]
    plot = _time_plot(run, (GLANCE_PX, 130), range_of(shifts_um, LEAST_SPAN_UM))
    plot.line([run.seconds(entry["sample"]) for entry in entries], shifts_um, INK)
    plot.heading("Movement of the tissue")
    return plot.finished("Time (s)", "Shift (µm)", FIGURES["shift"])


def _latency(run: FinishedRun, history: History) -> Markup:
    timed = [entry for entry in history if entry.get("latency_ms")]
    if not timed:
        return tag("p", "Latency is only measured in live runs.", class_="aside")
    time_s = [run.seconds(entry["sample"]) for entry in timed]
    median_ms = [entry["latency_ms"]["total"]["p50"] for entry in timed]
    slowest_ms = [entry["latency_ms"]["total"]["p99"] for entry in timed]
    plot = _time_plot(run, (GLANCE_PX, 130), from_zero(slowest_ms))
    plot.line(time_s, slowest_ms, _AMBER)
    plot.line(time_s, median_ms, _BLUE)
    plot.heading("Latency", [("median", _BLUE), ("99th percentile", _AMBER)])
    return plot.finished("Time (s)", "Latency (ms)", "The time from a spike's peak to its publication.")


def at_a_glance(run: FinishedRun, history: History) -> Markup:
    return joined([_rates(run), _shift(run, history), _latency(run, history)])


def positions(run: FinishedRun, history: History) -> Markup:
    """A line for each unit. Empty if there were none."""
    tracks = defaultdict(list)
    for entry in history:
        for unit, (_, y_um) in zip(entry["unit_ids"], entry["positions_um"], strict=True):
            tracks[unit].append((run.seconds(entry["sample"]), y_um))
    if not tracks:
        return Markup()
    heights_um = [y_um for points in tracks.values() for _, y_um in points]
    plot = _time_plot(run, (WIDE_PX, 480), range_of(heights_um, LEAST_SPAN_UM), ID_COLUMNS * ID_COLUMN_PX)
    for unit, points in tracks.items():
        stride = 1 + len(points) // MOST_TRACK_POINTS
        time_s, height_um = np.transpose([*points[::stride], points[-1]])
        plot.line(time_s, height_um, unit_colour(unit), 2, f"Unit {unit}")
    _label_tracks(plot, {unit: points[-1][1] for unit, points in tracks.items()})
    meaning = "Each line is a unit. Lines that rise or fall together show the tissue moving along the probe."
    return plot.finished("Time (s)", "Position along the probe (µm)", meaning)


def _label_tracks(plot: Plot, heights_um: dict[int, float]) -> None:
    """Ids stand in rows to the right of the plot, each in the row nearest to its unit's last position."""
    rows = defaultdict(list)
    for unit, height_um in sorted(heights_um.items()):
        rows[round((float(plot.y(height_um)) - TOP_PX) / ID_ROW_PX)].append(unit)
    for row, units in rows.items():
        for column, unit in enumerate(units[-ID_COLUMNS:]):
            left_px = plot.right + 4 + ID_COLUMN_PX * column
            plot.text(left_px, TOP_PX + 4 + ID_ROW_PX * row, str(unit), colour=unit_colour(unit))
