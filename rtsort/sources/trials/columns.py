"""Which columns of a table of trials hold the times and the labels."""

import re
from pathlib import Path
from typing import NamedTuple

from rtsort.core.errors import RtsortError
from rtsort.system.tables import Row

_TIME_HEADINGS = ("time", "times", "t", "onset", "onsets", "onsettime", "start", "starttime", "timestamp", "timestamps")
_SAMPLE_HEADINGS = ("sample", "samples", "samplenumber", "sampleindex")
_LABEL_HEADINGS = ("label", "labels", "trialtype", "condition", "stimulus", "event", "marker", "name", "type", "value")
"""In order of preference."""
_SECONDS_PER_UNIT = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
_NOT_LABELS = re.compile("duration|offset|stop|end|^(trial)?(n|no|number|index)?$")
"""Headings of columns that hold no labels."""


class ChosenColumns(NamedTuple):
    """What the user has named, each column by its heading or by its number from 1."""

    time: str | None = None
    labels: tuple[str, ...] = ()
    unit: str | None = None


UNCHOSEN = ChosenColumns()


class Layout(NamedTuple):
    header: Row | None
    n_columns: int
    time_column: int
    samples_per_unit: float
    label_columns: tuple[int, ...]
    other_times: tuple[int, float] | None = None
    """Beside a column of samples: one of times, and its samples per unit."""
    spare_columns: tuple[tuple[int, str], ...] = ()
    """The index and heading of each column that could hold conditions."""


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W_]+", cell.lower())


def _plain(heading: str) -> str:
    """Without letter case, spaces or punctuation."""
    return "".join(_words(heading))


def _samples_per_unit(unit: str, rate_hz: float) -> float | None:
    """None if `unit` is no unit of time."""
    if unit in _SAMPLE_HEADINGS:
        return 1.0
    return rate_hz * _SECONDS_PER_UNIT[unit] if unit in _SECONDS_PER_UNIT else None


def _scale_of_heading(heading: str, rate_hz: float) -> float | None:
    """The samples per unit. None unless the heading, such as `Onset (ms)`, is known to name a column of times."""
    words = _words(heading)
    if "".join(words) in _SAMPLE_HEADINGS:
        return 1.0
    if "".join(words) in _TIME_HEADINGS:
        return rate_hz
    if not words or "".join(words[:-1]) not in ("", *_TIME_HEADINGS):
        return None
    return _samples_per_unit(words[-1], rate_hz)


def _scale_of_chosen(heading: str, rate_hz: float) -> float:
    """A column that the user has chosen holds seconds, unless its heading ends in another unit."""
    last_word = "".join(_words(heading)[-1:])
    return _scale_of_heading(heading, rate_hz) or _samples_per_unit(last_word, rate_hz) or rate_hz


def _has_number(row: Row) -> bool:
    return any(row.has_number(column) for column in range(len(row.cells)))


def _find_header(rows: list[Row], rate_hz: float, chosen: ChosenColumns) -> Row | None:
    """The first row that heads a column of times. It may begin with #, as numpy writes it, if it fits the next row."""
    plain_rows = [row for row in rows if not row.is_marked]
    first_trial = next(row for row in [*plain_rows, *rows] if _has_number(row))
    above = [row for row in rows if row.line < first_trial.line]

    def time_columns(row: Row) -> list[int]:
        if chosen.time:
            return [column for column, cell in enumerate(row.cells) if _plain(cell) == _plain(chosen.time)]
        return [column for column, cell in enumerate(row.cells) if _scale_of_heading(cell, rate_hz)]

    for row in plain_rows:
        if not _has_number(row) and time_columns(row):
            return row
    for row in reversed(above):
        stands_over_times = any(map(first_trial.has_number, time_columns(row)))
        if row.is_marked and stands_over_times and len(row.cells) == len(first_trial.cells):
            return Row(row.line, [row.cell(0).lstrip("# "), *row.cells[1:]])
    plain_above = [row for row in above if not row.is_marked]
    return plain_above[-1] if plain_above else None


def _column_named(path: Path, name: str, header: Row | None, n_columns: int) -> int:
    headings = header.cells if header else []
    exact = [column for column, heading in enumerate(headings) if heading == name]
    alike = [column for column, heading in enumerate(headings) if _plain(heading) == _plain(name)]
    matches = exact or alike
    if len(matches) == 1:
        return matches[0]
    if not matches and name.isdecimal() and 1 <= int(name) <= n_columns:
        return int(name) - 1
    choices = f"one of {', '.join(map(repr, headings))}, or " if headings else ""
    raise RtsortError(
        f"{path} has {len(matches) or 'no'} columns named {name!r}. Give {choices}a number from 1 to {n_columns}."
    )


def _unclear(path: Path, header: Row | None) -> RtsortError:
    headings = f" Its headings are {', '.join(map(repr, header.cells[:20]))}." if header else ""
    return RtsortError(
        f"It is not clear which column of {path} holds the times.{headings} Head its columns time_s, time_ms or "
        f"sample, and label, or name them as in --trials {path.name},time=COLUMN,label=COLUMN."
    )


def _layout_from_header(path: Path, header: Row, rate_hz: float, chosen: ChosenColumns) -> Layout:
    """Of several columns of times, samples are taken, which are exact, and otherwise the first."""
    n_columns = len(header.cells)
    if chosen.time:
        column = _column_named(path, chosen.time, header, n_columns)
        times = [(column, _scale_of_chosen(header.cell(column), rate_hz))]
    else:
        scales = {column: _scale_of_heading(cell, rate_hz) for column, cell in enumerate(header.cells)}
        times = [(column, scale) for column, scale in scales.items() if scale]
    if not times:
        raise _unclear(path, header)
    time_column, scale = min(times, key=lambda time: time[1] != 1.0)
    others = [time for time in times if scale == 1.0 and time[1] != 1.0]

    names = {column: _plain(cell) for column, cell in enumerate(header.cells) if column not in dict(times)}
    spare = [column for column, name in names.items() if not _NOT_LABELS.search(name)]
    labels = [column for heading in _LABEL_HEADINGS for column, name in names.items() if name == heading]
    if not labels and n_columns == 2:
        labels = spare
    spare_columns = tuple((column, header.cell(column)) for column in spare)
    return Layout(header, n_columns, time_column, scale, tuple(labels[:1]), next(iter(others), None), spare_columns)


def _layout_without_header(path: Path, rows: list[Row], rate_hz: float, chosen: ChosenColumns) -> Layout:
    """Unless the user names others: one column of seconds, and perhaps one of labels."""
    trials = [row for row in rows if not row.is_marked] or [row for row in rows if _has_number(row)]
    first = trials[0]
    n_columns = max(2, len(first.cells)) if chosen.time or chosen.labels else 2
    if chosen.time:
        time_columns = [_column_named(path, chosen.time, None, n_columns)]
    else:
        time_columns = [column for column in range(len(first.cells)) if first.has_number(column)]
    if len(time_columns) != 1:
        raise _unclear(path, None)
    label_column = 1 if time_columns[0] == 0 else 0
    return Layout(None, n_columns, time_columns[0], rate_hz, (label_column,) if n_columns == 2 else ())


def find_layout(path: Path, rows: list[Row], rate_hz: float, chosen: ChosenColumns) -> Layout:
    """`rows` still holds those that begin with #. What the user has chosen overrides what the headings suggest."""
    if not any(map(_has_number, rows)):
        raise RtsortError(f"{path} holds no times. Check that it is the table of trials.")
    header = _find_header(rows, rate_hz, chosen)
    if header:
        layout = _layout_from_header(path, header, rate_hz, chosen)
    else:
        layout = _layout_without_header(path, rows, rate_hz, chosen)
    if chosen.labels:
        columns = [_column_named(path, name, header, layout.n_columns) for name in chosen.labels]
        layout = layout._replace(label_columns=tuple(columns))
    if chosen.unit:
        scale = _samples_per_unit(chosen.unit.lower(), rate_hz)
        if scale is None:
            raise RtsortError(f"unit={chosen.unit} is no unit for the times in {path}. Give s, ms, us, min or samples.")
        layout = layout._replace(samples_per_unit=scale)
    return layout
