"""The table of units, and each unit's plots, which a click on its row opens."""

from typing import NamedTuple

import numpy as np

from rtsort.core import carry_over_words
from rtsort.core.arrays import Float32Array, Float64Array, FloatArray
from rtsort.core.carry_over import Account
from rtsort.core.model import template_span
from rtsort.core.records import verdict_word
from rtsort.core.unfiltered import unfiltered_waveform
from rtsort.storage.finished_run import FinishedRun, UnitRecord
from rtsort.viewers.colours import unit_colour
from rtsort.viewers.glossary import FIGURES, VERDICTS
from rtsort.viewers.report.markup import Markup, joined, optional, tag
from rtsort.viewers.report.svg import INK, RED, Plot, from_zero, range_of

PLOT_PX = (240, 170)
MOST_TIME_BINS = 40
MOST_POINTS = 1500
MOST_SITES = 6
LONGEST_INTERVAL_MS = 50
REFRACTORY_MS = 2
_QUALITY_COLUMNS = (
    ("Peak SNR (SD)", "snr_peak", ".1f"),
    ("Intervals < 2 ms", "refractory_violations", ".1%"),
    ("Separation (SD)", "separation", ".1f"),
    ("Est. missed", "miss_rate", ".1%"),
    ("Est. false", "false_rate", ".1%"),
)


class _Cell(NamedTuple):
    content: object
    key: float | None
    """What its column is sorted by. Rows without one come last."""


def amplitude_unit(run: FinishedRun) -> str:
    return "µV" if run.description["uv_per_bit"] else "input units"


def verdict_of(unit: UnitRecord) -> str:
    return unit.verdict if unit.verdict == "retired" else verdict_word(unit.quality)


def explained_verdict(unit: UnitRecord) -> Markup:
    verdict = verdict_of(unit)
    return tag("span", verdict, class_=f"verdict {verdict}", title=VERDICTS[verdict])


def link(unit: UnitRecord) -> Markup:
    dot = tag("span", class_="dot", style=f"background:{unit_colour(unit.id)}")
    return tag("a", dot, f"{unit.id} {unit.name}", href=f"#unit-{unit.id}")


def _identity(unit: UnitRecord, account: Account) -> _Cell:
    if unit.id in account.new:
        return _Cell("new", 2)
    if unit.id in account.missing:
        return _Cell(tag("span", "missing", class_="alarm", title=VERDICTS["missing"]), -1)
    if unit.verdict == "retired":
        return _Cell("", None)
    identity = unit.quality["identity"]
    return _Cell(carry_over_words.probability_in_words(identity), identity)


def _untrusted(run: FinishedRun, unit: UnitRecord) -> _Cell:
    """Spells that overlap count once."""
    n_samples = 0
    counted_until = -np.inf
    for start, length in sorted(run.trust.spans_of(unit.id, run.untrusted_until)):
        n_samples += int(max(0, start + length - max(start, counted_until)))
        counted_until = max(counted_until, start + length)
    seconds = n_samples / run.rate_hz
    return _Cell(tag("span", f"{seconds:.1f}", class_="alarm") if seconds else "0", seconds)


def _number(value: float | None, form: str) -> _Cell:
    return _Cell(optional(value, form), value)


def _heads(run: FinishedRun) -> list[tuple[str, str]]:
    """Each with its explanation."""
    heads = [("Unit", "The unit's id and name."), ("Verdict", FIGURES["verdict"])]
    if run.carry_over:
        heads.append(("Identity", FIGURES["identity"]))
    if run.trust.spells:
        heads.append(("Untrusted (s)", "For how long the model did not explain the signal on the unit's sites."))
    figures = [("Channel", "channel"), ("Position (µm)", "depth"), ("Spikes", "spikes"), ("Rate (Hz)", "rate")]
    figures += [(head, name) for head, name, _ in _QUALITY_COLUMNS]
    return heads + [(head, FIGURES[name]) for head, name in figures]


def _cells(run: FinishedRun, unit: UnitRecord, n_spikes: int, height_um: float | None) -> list[_Cell]:
    cells = [_Cell(link(unit), unit.id), _Cell(explained_verdict(unit), list(VERDICTS).index(verdict_of(unit)))]
    if run.carry_over:
        cells.append(_identity(unit, run.carry_over))
    if run.trust.spells:
        cells.append(_untrusted(run, unit))
    cells.append(_number(unit.channels[0] if unit.channels else None, "d"))
    cells.append(_number(height_um, "z.0f"))
    cells.append(_number(n_spikes, "d"))
    cells.append(_number(n_spikes / run.length_s, ".1f"))
    return cells + [_number(unit.quality.get(name), form) for _, name, form in _QUALITY_COLUMNS]


def unit_table(run: FinishedRun) -> Markup:
    if not run.units:
        return tag("p", "No units were found.")
    model = run.model
    heights_um = {unit.id: model.position_um(unit)[1] for unit in model.templates} if model else {}
    heads = [tag("th", tag("button", head), title=meaning) for head, meaning in _heads(run)]
    bodies = []
    for unit in run.units:
        own = np.flatnonzero(run.unit == unit.id)
        cells = _cells(run, unit, len(own), heights_um.get(unit.id))
        row = tag("tr", *(tag("td", cell.content, data_key=cell.key) for cell in cells), class_="unit")
        plots = _plots(run, unit, run.seconds(run.sample[own]), run.amplitude[own])
        details = tag("tr", tag("td", tag("div", plots, class_="plots"), colspan=len(cells)), class_="details")
        bodies.append(tag("tbody", row, details, id=f"unit-{unit.id}"))
    hint = tag("p", "Click a heading to sort by it, and a row to see the unit's plots.", class_="aside")
    return joined([hint, tag("table", tag("thead", tag("tr", *heads)), *bodies, id="unit-table")])


def _plots(run: FinishedRun, unit: UnitRecord, time_s: Float64Array, amplitude: Float32Array) -> Markup:
    colour = unit_colour(unit.id)
    plots = []
    if unit.template.size:
        if run.model:
            unfiltered = unfiltered_waveform(unit.template[:MOST_SITES], run.model.band_hz, run.rate_hz)
            plots.append(_waveform(run, unit, unfiltered, "Unfiltered shape"))
        plots.append(_waveform(run, unit, unit.template[:MOST_SITES], "Band-passed template"))
    plots.append(_intervals(time_s, colour))
    plots.append(_peaks(run, time_s, amplitude, colour))
    plots.append(_rate(run, time_s, colour))
    return joined(plots)


def _waveform(run: FinishedRun, unit: UnitRecord, rows: FloatArray, heading: str) -> Markup:
    """`rows` is (n_sites, n_samples). The first site is drawn last and darkest."""
    n_before, _ = template_span(run.rate_hz)
    time_ms = 1000 * (np.arange(rows.shape[1]) - n_before) / run.rate_hz
    plot = Plot(PLOT_PX, (time_ms[0], time_ms[-1]), range_of(rows, 1e-12))
    for channel, row in zip(unit.channels[1:], rows[1:], strict=False):
        plot.line(time_ms, row, unit_colour(unit.id), 1, f"Channel {channel}")
    plot.line(time_ms, rows[0], INK, 1.6, f"Channel {unit.channels[0]}")
    plot.heading(heading, [(f"ch {unit.channels[0]}", INK)])
    return plot.finished("Time (ms)", f"Voltage ({amplitude_unit(run)})", FIGURES["waveform"])


def _intervals(time_s: Float64Array, colour: str) -> Markup:
    counts, edges_ms = np.histogram(1000 * np.diff(time_s), np.arange(LONGEST_INTERVAL_MS + 1))
    plot = Plot(PLOT_PX, (0, LONGEST_INTERVAL_MS), from_zero(counts, 4))
    plot.shade([(0, REFRACTORY_MS)], f"{RED}40")
    plot.bars(edges_ms, counts, colour)
    plot.heading("Intervals")
    return plot.finished("Interval (ms)", "Count", FIGURES["intervals"])


def _peaks(run: FinishedRun, time_s: Float64Array, amplitude: Float32Array, colour: str) -> Markup:
    stride = 1 + len(time_s) // MOST_POINTS
    peaks = np.abs(amplitude[::stride])
    plot = Plot(PLOT_PX, (0, run.length_s), from_zero(peaks, 1e-12))
    plot.dots(time_s[::stride], peaks, colour)
    plot.heading("Size of the spikes")
    return plot.finished("Time (s)", f"Peak ({amplitude_unit(run)})", FIGURES["peaks"])


def _rate(run: FinishedRun, time_s: Float64Array, colour: str) -> Markup:
    n_bins = min(MOST_TIME_BINS, int(run.length_s) + 1)
    counts, edges_s = np.histogram(time_s, n_bins, (0, run.length_s))
    rates_hz = counts / edges_s[1]
    plot = Plot(PLOT_PX, (0, run.length_s), from_zero(rates_hz))
    plot.steps(edges_s, rates_hz, colour)
    plot.heading("Rate")
    return plot.finished("Time (s)", "Rate (Hz)", "The unit's spikes per second, in the course of the run.")
