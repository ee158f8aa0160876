"""The report's parts, in the order in which they are read."""

from importlib.resources import files

from rtsort.core import carry_over_words
from rtsort.core.carry_over import Account
from rtsort.core.trust import as_ranges
from rtsort.storage.finished_run import FinishedRun
from rtsort.storage.run_folder import HISTORY, read_lines
from rtsort.viewers.report import timeline
from rtsort.viewers.report.checks import Check, Level, conclusion, run_checks
from rtsort.viewers.report.markup import Markup, counted, joined, table, tag
from rtsort.viewers.report.responses import responses
from rtsort.viewers.report.units import unit_table

MOST_EVENTS = 300
_UNLISTED_KINDS = ("artefact", "caught_up", "overload", "marker", "unit_found")
_ENDINGS = {"returned": "the signal returned", "adopted": "the model adopted the change", None: "open at the end"}
_SIGNS = {Level.FINE: "✓", Level.LOOK: "!", Level.PROBLEM: "✗"}


def _check_row(check: Check) -> Markup:
    """A long finding is cut to three lines, and is whole on hover."""
    finding = tag("a", check.finding, href=f"#{check.section}") if check.section else check.finding
    sign = tag("td", _SIGNS[check.level], class_="sign")
    name = tag("th", check.name, title=check.meaning)
    return tag("tr", sign, name, tag("td", tag("div", finding, title=check.finding)), class_=check.level.name.lower())


def _first_screen(run: FinishedRun, history: timeline.History) -> Markup:
    about = run.description
    source = f"{about['source']}: {counted(about['n_channels'], 'channel')} at {run.rate_hz:.10g} Hz"
    origin = f"{run.length_s:.1f} s of signal, by rtsort {about['command']}, started {about['started']}"
    checks = run_checks(run, history)
    level, words = conclusion(checks)
    lines = tag("table", *(_check_row(check) for check in checks), id="checks")
    return joined(
        [
            tag("p", f"{source}. {origin}.", id="source", class_="aside"),
            tag("p", words, id="conclusion", class_=level.name.lower()),
            tag("div", lines, tag("div", timeline.at_a_glance(run, history)), id="glance"),
        ]
    )


def _rest(n_listed: int) -> Markup:
    return tag("p", f"{n_listed - MOST_EVENTS} more are in events.jsonl.") if n_listed > MOST_EVENTS else Markup()


def _spells(run: FinishedRun) -> Markup:
    spells = run.trust.spells
    if not spells:
        return Markup()
    rows = []
    for spell in spells[:MOST_EVENTS]:
        start_s, length_s = run.spell_span_s(spell)
        times = (f"{start_s:.2f}", f"{start_s + length_s:.2f}")
        ending = _ENDINGS.get(spell.reason, spell.reason)
        units = as_ranges(spell.units) or "none"
        rows.append((*times, as_ranges(spell.channels), units, spell.cause, ending, spell.message))
    heads = ("From (s)", "To (s)", "Channels", "Units", "Likely cause", "Ending", "Message")
    meaning = tag("p", "In these spells, the spikes of the units named may be missing, false or mislabelled.")
    return joined([meaning, table(heads, rows), _rest(len(spells))])


def _carry_over(account: Account | None) -> Markup:
    if not account:
        return Markup()
    fit = tag("p", carry_over_words.fit_in_words(account), class_="alarm" if account.is_trouble else None)
    rows = [(group.name.capitalize(), group.n_units, group.units) for group in carry_over_words.groups(account)]
    meaning = tag("p", carry_over_words.MEANING) if account.found or account.likely else Markup()
    return joined([fit, table(("At the end", "Count", "Units"), rows), meaning])


def _events(run: FinishedRun) -> Markup:
    listed = [event for event in run.events if event["kind"] not in _UNLISTED_KINDS]
    if not listed:
        return Markup()
    rows = [(f"{run.seconds(event['sample']):.2f}", event["message"]) for event in listed[:MOST_EVENTS]]
    summary = tag("summary", counted(len(listed), "event"))
    return tag("details", summary, table(("Time (s)", "Event"), rows), _rest(len(listed)))


def _own_file(name: str) -> Markup:
    return Markup((files(__package__) / name).read_text(encoding="utf-8"))


def report_html(run: FinishedRun, window_ms: int | None = None) -> str:
    """`window_ms` is the time after a marker in which responses are sought. None suits it to each label."""
    title = f"rtsort run {run.description['run']}"
    history = list(read_lines(run.path / HISTORY))
    parts = [
        ("units", "Units", unit_table(run)),
        ("responses", "Responses", responses(run, window_ms)),
        ("carry-over", "Earlier units", _carry_over(run.carry_over)),
        ("spells", "Untrusted sites", _spells(run)),
        ("positions", "Positions", timeline.positions(run, history)),
        ("events", "Events", _events(run)),
    ]
    links = [tag("a", heading, href=f"#{name}") for name, heading, content in parts if content]
    sections = [tag("section", tag("h2", heading), content, id=name) for name, heading, content in parts if content]
    head = tag("head", Markup('<meta charset="utf-8">'), tag("title", title), tag("style", _own_file("report.css")))
    header = tag("header", tag("h1", title), tag("nav", *links))
    body = tag("body", header, _first_screen(run, history), *sections, tag("script", _own_file("report.js")))
    return "<!doctype html>" + tag("html", head, body, lang="en")
