"""One self-contained HTML page about a finished run."""

import base64
import html
import io
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure

from rtsort.core import carry_over_words
from rtsort.core.carry_over import Account
from rtsort.core.records import UNSORTED, verdict_word
from rtsort.core.trust import as_ranges, named, spells_in_words
from rtsort.responses.measures import Response
from rtsort.storage.finished_run import FinishedRun, UnitRecord
from rtsort.viewers.colours import unit_colour
from rtsort.viewers.report_plots import over_time, unit_card
from rtsort.viewers.report_responses import LabelResponses, evoked_figure, find_responses, rasters_figure

MOST_EVENTS = 300
LONGEST_INTERFERENCE_TEXT = 600
_UNLISTED_KINDS = ("artefact", "caught_up", "overload", "marker", "unit_found")
_ENDINGS = {"returned": "the signal returned", "adopted": "the model adopted the change", None: "open at the end"}
MOST_RASTERS = 400
"""Each takes about 30 ms to draw. Beyond this many, only the units that respond are drawn."""
_QUALITY_COLUMNS = (
    ("Peak SNR", "snr_peak", ".1f"),
    ("Intervals < 2 ms", "refractory_violations", ".1%"),
    ("Separation (SD)", "separation", ".1f"),
    ("Est. missed", "miss_rate", ".1%"),
    ("Est. false", "false_rate", ".1%"),
)
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #1c232c; max-width: 1120px; margin: 24px auto; padding: 0 16px; }
h2 { margin-top: 32px; border-bottom: 1px solid #d8dde3; } h3 { margin: 18px 0 0; } img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; } a { color: inherit; }
th, td { padding: 2px 14px 2px 0; text-align: left; overflow-wrap: anywhere; } th { color: #5b6673; font-weight: 500; }
.alarm { color: #b3261e; font-weight: 600; } td b { white-space: nowrap; }
#carry-over td:not(:last-child), #carry-over th { white-space: nowrap; vertical-align: top; }
#spells td:not(:last-child), #spells th { overflow-wrap: normal; } #spells td { vertical-align: top; }
.dot { display: inline-block; width: 10px; height: 10px; border-radius: 50%; margin-right: 6px; }
"""


class _Markup(str):
    """HTML that is not to be escaped again."""


def _row(tag: str, cells: Sequence[object]) -> str:
    parts = []
    for cell in cells:
        content = cell if isinstance(cell, _Markup) else html.escape(str(cell))
        parts.append(f"<{tag}>{content}</{tag}>")
    return f"<tr>{''.join(parts)}</tr>"


def _table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(_row("td", cells) for cells in rows)
    return f"<table>{_row('th', heads)}{body}</table>"


def _image(figure: Figure, description: str) -> str:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=90, metadata={"Software": None})
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def _title(unit: UnitRecord) -> str:
    return f'<span class="dot" style="background:{unit_colour(unit.id)}"></span>{unit.id} {html.escape(unit.name)}'


def _link(unit: UnitRecord) -> _Markup:
    return _Markup(f'<a href="#unit-{unit.id}">{_title(unit)}</a>')


def _verdict(unit: UnitRecord) -> str:
    return unit.verdict if unit.verdict == "retired" else verdict_word(unit.quality)


def _run_in_words(run: FinishedRun) -> str:
    about = run.description
    text = f"rtsort {about['command']}, started {about['started']}, {run.length_s:.1f} s of signal"
    if run.is_going_on:
        return f"{text}. It is still going"
    if run.was_recovered:
        return f"{text}. It did not finish, and was recovered"
    return text


def _bad_channels(run: FinishedRun) -> list[str]:
    if not run.model:
        return []
    faults = zip(run.model.probe.channels, run.model.noise.faults, strict=True)
    return [f"{channel} ({fault})" for channel, fault in faults if fault]


def _lengths_s(run: FinishedRun, kind: str) -> list[float]:
    return [length_s for _, length_s in run.spans_s(kind)]


def _untrusted_in_words(run: FinishedRun) -> str:
    spells = run.trust.spells
    if not spells:
        was_checked = "untrusted_samples" in run.description.get("counters", {})
        return "none" if was_checked else "none recorded"
    untrusted_s = run.trust.n_samples(run.untrusted_until) / run.rate_hz
    text = html.escape(f"{untrusted_s:.1f} s in all: {spells_in_words(spells)}")
    return _Markup(f'<a class="alarm" href="#spells">{text}</a>')


def _spells(run: FinishedRun) -> str:
    spells = run.trust.spells
    if not spells:
        return ""
    rows = []
    for spell in spells[:MOST_EVENTS]:
        start_s, length_s = run.spell_span_s(spell)
        times = (f"{start_s:.2f}", f"{start_s + length_s:.2f}")
        ending = _ENDINGS.get(spell.reason, spell.reason)
        units = as_ranges(spell.units) or "none"
        rows.append((*times, as_ranges(spell.channels), units, spell.cause, ending, spell.message))
    table = _table(("From (s)", "To (s)", "Channels", "Units", "Likely cause", "Ending", "Message"), rows)
    rest = f"<p>{len(spells) - MOST_EVENTS} more are in events.jsonl.</p>" if len(spells) > MOST_EVENTS else ""
    meaning = "<p>In these spells, the spikes of the units named may be missing, false or mislabelled.</p>"
    return f'<div id="spells">{meaning}{table}{rest}</div>'


def _carry_over_in_words(account: Account) -> _Markup:
    fit = carry_over_words.fit_in_words(account)
    text = fit if account.is_trouble else f"{fit} {carry_over_words.counts_in_words(account)}"
    style = ' class="alarm"' if account.is_trouble else ""
    return _Markup(f'<a{style} href="#carry-over">{html.escape(text)}</a>')


def _carry_over(account: Account | None) -> str:
    if not account:
        return ""
    style = ' class="alarm"' if account.is_trouble else ""
    fit = f"<p{style}>{html.escape(carry_over_words.fit_in_words(account))}</p>"
    rows = [(group.name.capitalize(), group.n_units, group.units) for group in carry_over_words.groups(account)]
    table = _table(("At the end", "Count", "Units"), rows)
    meaning = f"<p>{carry_over_words.MEANING}</p>" if account.found or account.likely else ""
    return f'<div id="carry-over">{fit}{table}{meaning}</div>'


def _identity(unit: UnitRecord, account: Account) -> str:
    if unit.id in account.new:
        return "new"
    if unit.id in account.missing:
        return "missing"
    if unit.verdict == "retired":
        return ""
    return carry_over_words.probability_in_words(unit.quality["identity"])


def _summary(run: FinishedRun) -> str:
    about = run.description
    gaps_s = _lengths_s(run, "gap")
    artefacts_s = _lengths_s(run, "artefact")
    overloads_s = _lengths_s(run, "overload")
    unsorted_share = np.count_nonzero(run.unit < 0) / max(1, len(run.sample))
    n_not_stored = about.get("spikes_not_stored", 0)
    n_good = sum(unit.verdict == "good" for unit in run.units)
    n_times_behind = sum(event["kind"] == "behind" for event in run.events)
    interference = " ".join(event["message"] for event in run.events if event["kind"] == "interference")
    rows = {
        "Source": f"{about['source']}: {about['n_channels']} channels at {run.rate_hz:.10g} Hz",
        "Run": _run_in_words(run),
        "Spikes": f"{len(run.sample)}, of which {unsorted_share:.1%} unsorted; {n_not_stored} could not be stored",
        "Units": f"{len(run.units)}, of which {n_good} good",
        "Gaps": f"{len(gaps_s)}, in all {sum(gaps_s):.3f} s",
        "Artefacts": f"{len(artefacts_s)}, in all {sum(artefacts_s):.3f} s blanked",
        "Untrusted sites": _untrusted_in_words(run),
        "Fell behind": f"{n_times_behind} times",
        "Bound on work": f"reached for {sum(overloads_s):.3f} s in all",
        "Interference": interference[:LONGEST_INTERFERENCE_TEXT] or "none",
        "Bad channels": ", ".join(_bad_channels(run)) or "none",
    }
    if run.carry_over:
        rows["Earlier units"] = _carry_over_in_words(run.carry_over)
    return _table((), [(_Markup(f"<b>{name}</b>"), text) for name, text in rows.items()])


def _unit_table(run: FinishedRun) -> str:
    counts = np.bincount(run.unit - UNSORTED)
    rows = []
    for unit in run.units:
        n_spikes = counts[unit.id - UNSORTED]
        channel = unit.channels[0] if unit.channels else ""
        quality = [_optional(unit.quality.get(name), form) for _, name, form in _QUALITY_COLUMNS]
        identity = [_identity(unit, run.carry_over)] if run.carry_over else []
        rate_hz = f"{n_spikes / run.length_s:.1f}"
        rows.append([_link(unit), _verdict(unit), *identity, channel, n_spikes, rate_hz, *quality])
    identity_head = ["Identity"] if run.carry_over else []
    quality_heads = [head for head, _, _ in _QUALITY_COLUMNS]
    return _table(("Unit", "Verdict", *identity_head, "Channel", "Spikes", "Rate (Hz)", *quality_heads), rows)


def _card(run: FinishedRun, unit: UnitRecord) -> str:
    heading = f'<h3 id="unit-{unit.id}">{_title(unit)} <small>({_verdict(unit)})</small></h3>'
    return heading + _image(unit_card(run, unit), f"Unit {unit.id}")


def _events(run: FinishedRun) -> str:
    listed = [event for event in run.events if event["kind"] not in _UNLISTED_KINDS]
    rows = [(f"{run.seconds(event['sample']):.2f}", event["message"]) for event in listed[:MOST_EVENTS]]
    rest = f"<p>{len(listed) - MOST_EVENTS} more are in events.jsonl.</p>" if len(listed) > MOST_EVENTS else ""
    return _table(("Time (s)", "Event"), rows) + rest


def _optional(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _responders_table(run: FinishedRun, result: LabelResponses, responders: list[Response]) -> str:
    units = {unit.id: unit for unit in run.units}
    rows = []
    for response in responders:
        unit = units[response.unit]
        comparison = result.comparisons.get(unit.id)
        row = [
            _link(unit),
            _verdict(unit),
            f"{response.extra_spikes:+.2f}",
            _optional(response.latency_ms, ".1f"),
            _optional(response.jitter_ms, ".1f"),
            _optional(response.reliability, ".0%"),
            "< 0.001" if response.p < 0.001 else f"{response.p:.3f}",
            f"{comparison.correlation:.2f}" if comparison else "",
        ]
        rows.append(row)
    heads = ("Unit", "Verdict", "Spikes per trial", "Latency (ms)", "Jitter (ms)", "Reliability", "p", "Waveform r")
    return _table(heads, rows)


def _label_section(run: FinishedRun, result: LabelResponses, draws_all: bool) -> str:
    responders = [response for response in result.responses if response.responds]
    others = [response for response in result.responses if not response.responds]
    parts = [
        f"<h3>{html.escape(result.label)}</h3>",
        f"<p>{len(responders)} of {len(result.responses)} units respond within {result.trials.window_ms} ms. "
        f"Markers: {result.n_markers}. Whole trials that do not overlap: {len(result.trials.onsets)}.</p>",
    ]
    if result.untrusted_units:
        units = named("unit", result.untrusted_units)
        parts.append(f"<p>For {units}, the trials that touch a spell of untrusted sites are left out.</p>")
    if responders:
        parts.append(_responders_table(run, result, responders))
        parts.append(_image(rasters_figure(result, responders), "Trials and PSTH of each unit that responds"))
    if result.comparisons:
        parts.append(_image(evoked_figure(run, result.comparisons), "Evoked and spontaneous waveforms"))
    if others and draws_all:
        image = _image(rasters_figure(result, others), "Trials and PSTH of each other unit")
        parts.append(f"<details><summary>Units without a clear response: {len(others)}</summary>{image}</details>")
    return "".join(parts)


def _responses(run: FinishedRun, window_ms: int | None) -> str:
    results = find_responses(run, window_ms)
    draws_all = sum(len(result.responses) for result in results) <= MOST_RASTERS
    sections = [_label_section(run, result, draws_all) for result in results]
    n_left_out = len({marker.label for marker in run.markers}) - len(results)
    if n_left_out:
        sections.append(f"<p>{n_left_out} rarer labels are not shown. <code>rtsort export</code> gives them all.</p>")
    return "".join(sections)


def report_html(run: FinishedRun, window_ms: int | None = None) -> str:
    """`window_ms` is the time after a marker in which responses are sought. None suits it to each label."""
    title = html.escape(f"rtsort run {run.description['run']}")
    sections = {
        "Earlier units": _carry_over(run.carry_over),
        "Units": _unit_table(run) if run.units else "<p>No units were found.</p>",
        "Untrusted sites": _spells(run),
        "Responses": _responses(run, window_ms),
        "Drift, rates, gaps and latency": _image(over_time(run), "Drift, rates, gaps and latency over time"),
        "Each unit": "".join(_card(run, unit) for unit in run.units),
        "Events": _events(run),
    }
    body = "".join(f"<h2>{name}</h2>{content}" for name, content in sections.items() if content)
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
        f"<h1>{title}</h1>{_summary(run)}{body}</html>"
    )
