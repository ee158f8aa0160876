"""The report's figures of responses."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtsort.core.model import template_span
from rtsort.responses.measures import Response, measure, rank
from rtsort.responses.trials import Raster, Spans, Trials, make_raster, make_trials
from rtsort.responses.waveforms import Comparison, MeanWaveforms
from rtsort.sources.base import natural_key
from rtsort.storage.finished_run import FinishedRun
from rtsort.storage.run_folder import EVOKED_WAVEFORMS, read_lines
from rtsort.viewers.colours import unit_colour

MOST_LABELS = 24
"""Those with the most markers are shown."""
PSTH_BINS = 100
MOST_DOTS = 4000
COLUMNS = 6
_INK = "#1c232c"


@dataclass(frozen=True)
class LabelResponses:
    label: str
    n_markers: int
    trials: Trials
    responses: list[Response]
    """As `rank` orders them."""
    rasters: dict[int, Raster]
    comparisons: dict[int, Comparison]
    untrusted_units: list[int]
    """Those that have lost trials to a spell of untrusted sites."""


def find_responses(run: FinishedRun, window_ms: int | None) -> list[LabelResponses]:
    onsets_by_label: dict[str, list[int]] = {}
    for marker in run.markers:
        onsets_by_label.setdefault(marker.label, []).append(marker.sample)
    commonest = sorted(onsets_by_label, key=lambda label: -len(onsets_by_label[label]))[:MOST_LABELS]
    if not commonest:
        return []
    spans = [(event["sample"], event["n_samples"]) for event in run.events if event["kind"] in ("gap", "artefact")]
    unseen = Spans(spans)
    trains = {unit.id: run.sample[run.unit == unit.id] for unit in run.units}
    spells = {unit.id: run.trust.spans_of(unit.id, run.untrusted_until) for unit in run.units}
    waveforms = MeanWaveforms.from_plain(read_lines(run.path / EVOKED_WAVEFORMS))
    results = []
    for label in sorted(commonest, key=natural_key):
        onsets = np.array(onsets_by_label[label], np.int64)
        trials = make_trials(onsets, (run.first_sample, run.end_sample), unseen, run.rate_hz, window_ms)
        rasters = {}
        untrusted_units = []
        for unit in run.units:
            trusted = trials.outside(spells[unit.id])
            rasters[unit.id] = make_raster(trains[unit.id], trusted, unit.verdict == "retired")
            if len(trusted.onsets) < len(trials.onsets):
                untrusted_units.append(unit.id)
        measured = [measure(unit, raster) for unit, raster in rasters.items() if raster.n_trials]
        responses = rank(measured, len(rasters))
        comparisons = {}
        for response in responses:
            comparison = waveforms.compare(response, label)
            if comparison:
                comparisons[response.unit] = comparison
        results.append(LabelResponses(label, len(onsets), trials, responses, rasters, comparisons, untrusted_units))
    return results


def _grid(n_cells: int, row_height: float) -> tuple[Figure, list[Axes]]:
    """By hand, since matplotlib's layout engines take seconds over this many plots."""
    n_rows = math.ceil(n_cells / COLUMNS)
    height = n_rows * row_height
    figure = Figure((12, height))
    cells = []
    for cell in range(n_cells):
        row, column = divmod(cell, COLUMNS)
        left = (column + 0.25) / COLUMNS
        bottom = (height - (row + 1) * row_height + 0.42) / height
        axes = figure.add_axes((left, bottom, 0.71 / COLUMNS, (row_height - 0.7) / height))
        axes.tick_params(labelsize=7, length=2, pad=1.5)
        cells.append(axes)
    return figure, cells


def rasters_figure(result: LabelResponses, responses: list[Response]) -> Figure:
    """For each unit, its trials above its PSTH."""
    figure, cells = _grid(len(responses), 2.1)
    window_ms = result.trials.window_ms
    edges_ms = np.linspace(-window_ms, window_ms, PSTH_BINS + 1)
    for axes, response in zip(cells, responses, strict=True):
        raster = result.rasters[response.unit]
        colour = unit_colour(response.unit)
        rates_hz = raster.rates_hz(PSTH_BINS)
        top_hz = max(4.0, float(rates_hz.max()))
        axes.stairs(rates_hz, edges_ms, fill=True, color=colour)
        trial_stride = 1 + len(raster.trial) // MOST_DOTS
        is_shown = raster.trial % trial_stride == 0
        heights = top_hz * (1.1 + 1.2 * (raster.trial[is_shown] + 0.5) / raster.n_trials)
        axes.plot(raster.time_ms[is_shown], heights, ".", color=_INK, markersize=1.8, markeredgewidth=0)
        axes.axvline(0, color=_INK, linewidth=0.5, alpha=0.5)
        axes.set(xlim=(-window_ms, window_ms), ylim=(0, 2.35 * top_hz), yticks=[0, round(top_hz)])
        axes.set_title(f"Unit {response.unit}, {raster.n_trials} trials", fontsize=8, pad=3)
        axes.set_xlabel("After the marker (ms)", fontsize=7, labelpad=1)
        axes.set_ylabel("Hz", fontsize=7, labelpad=-4, y=0.21)
    return figure


def evoked_figure(run: FinishedRun, comparisons: dict[int, Comparison]) -> Figure:
    """Each unit's largest site."""
    figure, cells = _grid(len(comparisons), 1.9)
    n_before, _ = template_span(run.rate_hz)
    for axes, (unit, comparison) in zip(cells, comparisons.items(), strict=True):
        time_ms = 1000 * (np.arange(comparison.evoked.shape[1]) - n_before) / run.rate_hz
        spontaneous = f"{comparison.n_spontaneous} spont."
        axes.plot(time_ms, comparison.spontaneous[0], color=unit_colour(unit), linewidth=2.5, label=spontaneous)
        axes.plot(time_ms, comparison.evoked[0], color=_INK, linewidth=0.9, label=f"{comparison.n_evoked} evoked")
        axes.legend(
            fontsize=6, borderaxespad=-0.4, frameon=False, loc="lower right", handlelength=0, labelcolor="linecolor"
        )
        axes.set_title(f"Unit {unit}, r = {comparison.correlation:.2f}", fontsize=8, pad=3)
        axes.set_xlabel(f"Channel {comparison.sites[0]} (ms)", fontsize=7, labelpad=1)
        axes.set_ylabel("µV" if run.description["uv_per_bit"] else "Input units", fontsize=7, labelpad=0)
    return figure
