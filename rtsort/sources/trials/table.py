"""Tables of trial times, as people, spreadsheets and stimulus programs save them."""

import logging
from pathlib import Path

from rtsort.core.errors import RtsortError
from rtsort.core.records import TrialMarker
from rtsort.sources.trials.columns import UNCHOSEN, ChosenColumns, Layout, find_layout
from rtsort.system.spreadsheet import unguarded
from rtsort.system.tables import Numbers, Row, find_decimal_mark, read_rows

logger = logging.getLogger(__name__)

AGREEMENT_S = 0.01
"""Times are often written with few decimals."""
_LATEST_SAMPLE = 2**50


def _with_label_rejoined(row: Row, n_columns: int) -> Row:
    """In a table that spaces separate, the last column may be a label of several words."""
    return Row(row.line, [*row.cells[: n_columns - 1], " ".join(row.cells[n_columns - 1 :])])


def _with_mark_rejoined(row: Row) -> Row:
    """In a table that spaces separate, the # of a comment is no column."""
    if row.cell(0) != "#":
        return row
    return row._replace(cells=[" ".join(row.cells[:2]), *row.cells[2:]])


def _without_comments(path: Path, rows: list[Row], layout: Layout) -> list[Row]:
    """A row that begins with # is a trial if it has a time, and the # can be the start of its first cell's text."""
    plain_rows = [row for row in rows if not row.is_marked]
    plain_first_cells = {row.cell(0) for row in plain_rows}
    begins_with_text = 0 in layout.label_columns or not plain_rows
    kept = []
    for row in rows:
        if not row.is_marked:
            kept.append(row)
            continue
        has_time = row.has_number(layout.time_column) and len(row.cells) <= layout.n_columns
        looks_like_label = begins_with_text and not row.cell(0).startswith("# ") and len(row.cells) > 1
        if has_time and begins_with_text:
            kept.append(row)
            if row.cell(0).lstrip("# ") in plain_first_cells:
                logger.warning(
                    "%s, line %d is read as a trial with the label %r. To leave it out, delete the line.",
                    path,
                    row.line,
                    row.cell(0),
                )
        elif has_time or looks_like_label:
            logger.warning(
                "%s, line %d begins with #, and is taken for a comment. If it is a trial, check its time and its #.",
                path,
                row.line,
            )
    return kept


def _sample(row: Row, layout: Layout, numbers: Numbers, rate_hz: float) -> int:
    place = f"{numbers.path}, line {row.line}"
    is_in_samples = layout.samples_per_unit == 1.0
    time = numbers.whole(row, layout.time_column) if is_in_samples else numbers.number(row, layout.time_column)
    sample = time * layout.samples_per_unit
    if not abs(sample) < _LATEST_SAMPLE:
        raise RtsortError(f"{place}: the time is far too large. Count from the recording's start.")
    if layout.other_times:
        column, scale = layout.other_times
        if abs(numbers.number(row, column) * scale - sample) > AGREEMENT_S * rate_hz:
            raise RtsortError(f"{place}: its time and its sample disagree. Choose one column with ,time=HEADING.")
    return round(sample)


def _label(row: Row, layout: Layout) -> str:
    """Where several columns make up the label, each value follows its heading, as in `freq_hz 8000, level_db 60`."""
    parts = []
    for column in layout.label_columns:
        value = unguarded(row.cell(column))
        if value and layout.header and len(layout.label_columns) > 1:
            parts.append(f"{layout.header.cell(column)} {value}")
        elif value:
            parts.append(value)
    return ", ".join(parts)


def _warn_of_unused_conditions(path: Path, body: list[Row], layout: Layout) -> None:
    varying = [heading for column, heading in layout.spare_columns if len({row.cell(column) for row in body}) > 1]
    if varying and not layout.label_columns:
        logger.warning(
            "%s has no column of labels, so all its trials are one condition. To tell them apart, give --trials %s,%s.",
            path,
            path,
            ",".join(f"label={heading}" for heading in varying),
        )


def read_trial_table(path: Path, rate_hz: float, chosen: ChosenColumns = UNCHOSEN) -> list[TrialMarker]:
    """In time order. Times count from the recording's first sample. A row without a label gets the file's name."""
    rows, delimiter = read_rows(path, "table of trials", keeps_marked=True)
    rows = [row for row in rows if row.cells]
    if delimiter == " ":
        rows = [_with_mark_rejoined(row) for row in rows]
    layout = find_layout(path, rows, rate_hz, chosen)
    header = layout.header
    body = [row for row in rows if row.line > header.line and row.cells != header.cells] if header else rows
    body = _without_comments(path, body, layout)
    if not body:
        raise RtsortError(f"{path} holds no times. Check that it is the table of trials.")
    if delimiter == " " and layout.n_columns - 1 in layout.label_columns:
        body = [_with_label_rejoined(row, layout.n_columns) for row in body]

    written_column = layout.other_times[0] if layout.other_times else layout.time_column
    times = [Row(row.line, [row.cell(written_column)]) for row in body]
    numbers = Numbers(path, find_decimal_mark(times, delimiter))
    markers = []
    for row in body:
        if len(row.cells) > layout.n_columns:
            raise RtsortError(
                f"{path}, line {row.line}: it has {len(row.cells)} columns, not {layout.n_columns}. "
                "Put a label with a comma in quotes. With decimal commas, separate by semicolons."
            )
        markers.append(TrialMarker(_sample(row, layout, numbers, rate_hz), _label(row, layout) or path.stem, "table"))
    _warn_of_unused_conditions(path, body, layout)
    return sorted(set(markers))
