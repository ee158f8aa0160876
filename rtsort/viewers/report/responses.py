"""The section on responses: a line for each label, which opens to its table and plots."""

import numpy as np

from rtsort.core.model import template_span
from rtsort.core.trust import named
from rtsort.responses.measures import Response
from rtsort.responses.trials import Raster
from rtsort.responses.waveforms import Comparison
from rtsort.storage.finished_run import FinishedRun
from rtsort.viewers.colours import unit_colour
from rtsort.viewers.glossary import FIGURES
from rtsort.viewers.report import units
from rtsort.viewers.report.markup import Markup, explained, joined, optional, table, tag
from rtsort.viewers.report.svg import GREY, INK, Plot, range_of
from rtsort.viewers.report_responses import LabelResponses, find_responses

PSTH_BINS = 100
MOST_DOTS = 4000
MOST_RASTERS = 400
"""Each adds up to 40 kB to the file. Beyond this many, only the units that respond are drawn."""
_HEADS = (
    "Unit",
    explained("Verdict", "verdict"),
    explained("Spikes per trial", "extra_spikes"),
    explained("Latency (ms)", "latency"),
    explained("Jitter (ms)", "jitter"),
    explained("Reliability", "reliability"),
    explained("p", "p"),
    explained("Waveform r", "evoked"),
)


def _responders_table(run: FinishedRun, result: LabelResponses, responders: list[Response]) -> Markup:
    records = {unit.id: unit for unit in run.units}
    rows = []
    for response in responders:
        unit = records[response.unit]
        comparison = result.comparisons.get(unit.id)
        row = [
            units.link(unit),
            units.explained_verdict(unit),
            f"{response.extra_spikes:+.2f}",
            optional(response.latency_ms, ".1f"),
            optional(response.jitter_ms, ".1f"),
            optional(response.reliability, ".0%"),
            "< 0.001" if response.p < 0.001 else f"{response.p:.3f}",
            f"{comparison.correlation:.2f}" if comparison else "",
        ]
        rows.append(row)
    return table(_HEADS, rows)


def _raster(unit: int, raster: Raster) -> Markup:
    """The trials above their mean rate."""
    window_ms = raster.window_ms
    rates_hz = raster.rates_hz(PSTH_BINS)
    top_hz = max(4.0, float(rates_hz.max()))
    plot = Plot((240, 200), (-window_ms, window_ms), (0, 2.35 * top_hz))
    plot.shade([(0, 0)], GREY)
    plot.bars(np.linspace(-window_ms, window_ms, PSTH_BINS + 1), rates_hz, unit_colour(unit))
    trial_stride = 1 + len(raster.trial) // MOST_DOTS
    is_shown = raster.trial % trial_stride == 0
    heights = top_hz * (1.1 + 1.2 * (raster.trial[is_shown] + 0.5) / raster.n_trials)
    plot.dots(raster.time_ms[is_shown], heights, INK, 1.4)
    plot.heading(f"Unit {unit}, {raster.n_trials} trials")
    meaning = "The unit's spikes around the marker, with a row for each trial, above their mean rate."
    return plot.finished("From the marker (ms)", "Rate (Hz)", meaning, highest_tick=top_hz)


def _rasters(result: LabelResponses, responses: list[Response]) -> Markup:
    plots = [_raster(response.unit, result.rasters[response.unit]) for response in responses]
    return tag("div", *plots, class_="plots")


def _evoked(run: FinishedRun, unit: int, comparison: Comparison) -> Markup:
    """On the unit's largest site."""
    n_before, _ = template_span(run.rate_hz)
    spontaneous = comparison.spontaneous[0]
    evoked = comparison.evoked[0]
    time_ms = 1000 * (np.arange(len(evoked)) - n_before) / run.rate_hz
    plot = Plot((300, 170), (time_ms[0], time_ms[-1]), range_of([spontaneous, evoked], 1e-12))
    plot.line(time_ms, spontaneous, unit_colour(unit), 3)
    plot.line(time_ms, evoked, INK, 1)
    plot.heading(f"Unit {unit}, channel {comparison.sites[0]}, r = {comparison.correlation:.2f}")
    plot.text(plot.right, plot.bottom - 18, f"{comparison.n_spontaneous} spontaneous", "end", unit_colour(unit))
    plot.text(plot.right, plot.bottom - 6, f"{comparison.n_evoked} evoked", "end", INK)
    return plot.finished("Time (ms)", f"Voltage ({units.amplitude_unit(run)})", FIGURES["evoked"])


def _label_section(run: FinishedRun, result: LabelResponses, draws_all: bool) -> Markup:
    responders = [response for response in result.responses if response.responds]
    others = [response for response in result.responses if not response.responds]
    counts = (
        f" {len(responders)} of {len(result.responses)} units respond within {result.trials.window_ms} ms. "
        f"Markers: {result.n_markers}. Whole trials that do not overlap: {len(result.trials.onsets)}."
    )
    parts = [tag("summary", tag("h3", result.label), counts)]
    if result.untrusted_units:
        which = named("unit", result.untrusted_units)
        parts.append(tag("p", f"For {which}, the trials that touch a spell of untrusted sites are left out."))
    if responders:
        parts.append(_responders_table(run, result, responders))
        parts.append(_rasters(result, responders))
    if result.comparisons:
        plots = [_evoked(run, unit, comparison) for unit, comparison in result.comparisons.items()]
        parts.append(tag("div", *plots, class_="plots evoked"))
    if others and draws_all:
        summary = tag("summary", f"Units without a clear response: {len(others)}")
        parts.append(tag("details", summary, _rasters(result, others)))
    return tag("details", *parts)


def responses(run: FinishedRun, window_ms: int | None) -> Markup:
    results = find_responses(run, window_ms)
    draws_all = sum(len(result.responses) for result in results) <= MOST_RASTERS
    sections = [_label_section(run, result, draws_all) for result in results]
    n_left_out = len({marker.label for marker in run.markers}) - len(results)
    if n_left_out:
        command = tag("code", "rtsort export")
        sections.append(tag("p", f"{n_left_out} rarer labels are not shown. ", command, " gives them all."))
    return joined(sections)
