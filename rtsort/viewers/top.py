"""Live rates in the terminal."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from rtsort.client.feed import Feed
from rtsort.core.carry_over import Account
from rtsort.core.carry_over_words import counts_in_words, fit_in_words, probability_in_words
from rtsort.core.records import verdict_word
from rtsort.core.trust import spells_in_words
from rtsort.system import clock
from rtsort.viewers.colours import unit_colour
from rtsort.viewers.state import STATE_WORDS, DaemonView
from rtsort.wire.access import Key

REFRESH_S = 0.5
PLAIN_REFRESH_S = 2.0
"""When the output is a file or a pipe, each screen is printed in turn."""
POOR_TIMING_MS = 1.0
"""Times that are less certain than a spike is long are shown in red, as on the monitor's page."""
BARS = "▁▂▃▄▅▆▇█"
STATE_STYLES = {"sorting": "green", "learning": "cyan", "gone": "red", "source_lost": "red"}
VERDICT_STYLES = {"good": "green", "artefact": "red", "untrusted": "bold red"}
_EVENT_LINES = 3
_SPARE_LINES = 3
"""Kept free of units, besides a daemon's heading, for column headings, notes and figures that wrap."""
_FIGURES_WIDTH = 42
"""Characters of a unit's row besides its sparkline and its name."""
_IDENTITY_WIDTH = 5
_NARROWEST_TABLE = 56
_TABLE_GAP = 2


def printable(text: object) -> str:
    """Names come from other programs, and must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in str(text))


def sparkline(values: Sequence[float], width: int) -> str:
    shown = list(values)[-width:]
    top = max([*shown, 1.0])
    return "".join(BARS[round(value / top * (len(BARS) - 1))] for value in shown).rjust(width)


def _heading(view: DaemonView) -> list[Text]:
    status = view.status
    state = view.state
    words = STATE_WORDS.get(state, state)
    if state == "learning":
        words += f" {status['progress']:.0%}"
    if view.is_live and status["frozen"]:
        words += ", frozen"
    title = Text.assemble((f" {printable(words).upper()} ", f"bold reverse {STATE_STYLES.get(state, 'yellow')}"))
    title.append(f"  {printable(status.get('source', ''))}  ", "bold").append(view.endpoint, "dim")
    if state == "absent":
        return [title, Text("Start one with `rtsort run SOURCE` or `rtsort demo`, or check --connect.")]
    if not view.is_live:
        silence = f"Last heard {clock.now() - view.last_heard:.0f} s ago. " if state == "gone" else ""
        return [title, Text(f"{silence}No rates to show.", "dim")]
    if view.n_markers:
        title.append(f"  markers {view.n_markers}, last: {printable(view.last_label)}")
        title.no_wrap = True
        title.overflow = "ellipsis"
    lines = [title, _figures(status)]
    if view.trust.open:
        warning = printable(f" UNTRUSTED: {spells_in_words(view.trust.open)} ")
        lines.append(Text(warning, "bold reverse red", no_wrap=True, overflow="ellipsis"))
    if view.carry_over:
        lines += _carry_over(view.carry_over)
    return lines


def _carry_over(account: Account) -> list[Text]:
    fit = Text(fit_in_words(account), "bold reverse red" if account.is_trouble else "")
    lines = [fit, Text(counts_in_words(account))]
    for line in lines:
        line.no_wrap = True
        line.overflow = "ellipsis"
    return lines


def _identity(unit: dict[str, Any]) -> str:
    """Empty for a unit that is sure, as all are with a daemon of an older release."""
    identity = unit["quality"].get("identity", 1.0)
    return probability_in_words(identity) if identity < 1 else ""


def _figures(status: dict[str, Any]) -> Text:
    latency_ms = status["latency_ms"]
    n_gaps = status["counters"]["gaps"]
    total_hz = sum(status["rates_hz"]) + status["unsorted_rate_hz"]
    unsorted_share = status["unsorted_rate_hz"] / max(total_hz, 1e-9)
    figures = Text(f"{len(status['unit_ids'])} units  ")
    if latency_ms:
        figures.append(f"latency {latency_ms['total']['p50']:.2f} ms (p99 {latency_ms['total']['p99']:.1f})  ")
    figures.append(f"load {status['load']:.0%}  unsorted {unsorted_share:.0%}  ")
    figures.append(f"gaps {n_gaps}", "red" if n_gaps else "")
    if timing := status.get("timing"):
        uncertainty_ms = timing["uncertainty_ms"]
        figures.append(f"  timed to {uncertainty_ms:.2f} ms", "red" if uncertainty_ms > POOR_TIMING_MS else "")
        figures.append(f" at {timing['rate_hz']:.1f} Hz by {printable(timing['times_from'])}")
    if status["behind"]:
        figures.append(f"  behind {status['lag_ms']:.0f} ms", "bold red")
    if status.get("overloaded"):
        figures.append("  overloaded", "yellow")
    return figures


def _unit_table(view: DaemonView, units: list[dict[str, Any]], prefix: str, width: int) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim", padding=(0, 1, 0, 0))
    name_width = min(14, max(len(unit["name"]) for unit in units))
    shows_identity = any(_identity(unit) for unit in units)
    identity_width = _IDENTITY_WIDTH if shows_identity else 0
    spark_width = max(5, min(60, width - _FIGURES_WIDTH - name_width - identity_width))
    for title in ("unit", "ch", "y µm", "SNR", "Hz"):
        table.add_column(title, justify="right", no_wrap=True, min_width=3)
    table.add_column(f"last {spark_width * REFRESH_S:.0f} s", no_wrap=True)
    table.add_column("quality", no_wrap=True)
    if shows_identity:
        table.add_column("same", no_wrap=True)
    table.add_column("name" if name_width else "", no_wrap=True, max_width=name_width or 1)
    untrusted_units = view.trust.units
    for unit in units:
        history = view.rates_hz.get(unit["id"]) or [0.0]
        verdict = "muted" if unit["muted"] else verdict_word(unit["quality"])
        if unit["id"] in untrusted_units and not unit["muted"]:
            verdict = "untrusted"
        colour = unit_colour(unit["id"])
        table.add_row(
            Text(f"{prefix}{unit['id']}", f"bold {colour}"),
            str(unit["channel"]),
            f"{unit['position_um'][1]:.0f}",
            f"{unit['quality']['snr_peak']:.1f}",
            f"{history[-1]:.1f}" if view.is_live else "-",
            Text(sparkline(history, spark_width) if view.is_live else "", colour),
            Text(printable(verdict), VERDICT_STYLES.get(verdict, "yellow")),
            *([_identity(unit)] if shows_identity else []),
            Text(printable(unit["name"])),
        )
    return table


def _unit_grid(view: DaemonView, prefix: str, width: int, most_rows: int) -> tuple[Table, int]:
    """Tables of units side by side, and the number of units that found no room."""
    units = view.units
    n_columns_needed = math.ceil(len(units) / most_rows)
    n_columns = max(1, min(width // _NARROWEST_TABLE, n_columns_needed))
    n_rows = min(most_rows, math.ceil(len(units) / n_columns))
    n_shown = min(len(units), n_columns * n_rows)
    table_width = width // n_columns - _TABLE_GAP
    tables = [
        _unit_table(view, units[first : first + n_rows], prefix, table_width) for first in range(0, n_shown, n_rows)
    ]
    grid = Table.grid(padding=(0, _TABLE_GAP))
    grid.add_row(*tables)
    return grid, len(units) - n_shown


def render(views: list[DaemonView], width: int, height: int | None) -> RenderableType:
    """One screen. With a `height`, the units that do not fit are counted."""
    parts: list[RenderableType] = []
    for index, view in enumerate(views):
        heading = _heading(view)
        parts += heading
        n_units = len(view.units)
        if n_units:
            prefix = f"{index}:" if len(views) > 1 else ""
            n_other_lines = len(heading) + _SPARE_LINES + _EVENT_LINES
            most_rows = n_units if height is None else max(1, height // len(views) - n_other_lines)
            grid, n_left_out = _unit_grid(view, prefix, width, most_rows)
            parts.append(grid)
            if n_left_out:
                parts.append(Text(f"{n_left_out} more units: enlarge the window.", "dim"))
        elif view.is_live:
            parts.append(Text("No units yet. Spikes go out as unit -1 until one is found.", "dim"))
        for event in list(view.events)[-_EVENT_LINES:]:
            parts.append(Text(printable(event["message"]), "dim", no_wrap=True, overflow="ellipsis"))
    return Group(*parts)


def show_top(
    endpoints: Sequence[str],
    should_stop: Callable[[], bool],
    note: str = "",
    key: Key | None = None,
    awaited: bool = False,
) -> None:
    """`awaited`: the daemons have just been started, so nothing is shown until they are heard."""
    feed = Feed(endpoints, ("status", "units", "event"), key)
    console = Console()
    views = [DaemonView(endpoint) for endpoint in endpoints]
    interval_s = REFRESH_S if console.is_terminal else PLAIN_REFRESH_S
    with Live(console=console, auto_refresh=False, screen=True) as live:
        due = clock.now() + 0.3
        while not should_stop():
            if message := feed.receive(0.1):
                views[message.daemon].take(message)
            is_awaiting = awaited and all(view.state == "absent" for view in views)
            if clock.now() >= due and not is_awaiting:
                due = clock.now() + interval_s
                if console.is_terminal:
                    screen = render(views, console.width, console.height - 1)
                    live.update(Group(Text(f"{note}Ctrl-C quits.", "dim"), screen), refresh=True)
                else:
                    console.print(render(views, console.width, None), "")
    feed.close()
