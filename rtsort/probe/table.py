"""Tables as people and spreadsheets save them: probe CSVs and wiring maps."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtsort.core.errors import RtsortError
from rtsort.core.limits import MOST_CHANNELS
from rtsort.probe.sites import Sites
from rtsort.system.tables import Numbers, Row, find_decimal_mark, read_rows

logger = logging.getLogger(__name__)

_HEADINGS = {
    "x": ("x", "xcoords", "xcoord", "xpos", "xposition"),
    "y": ("y", "ycoords", "ycoord", "ypos", "yposition", "depth"),
    "shank": ("shank", "shankid", "shankids", "kcoords", "group", "tetrode"),
    "channel": ("channel", "chan", "ch", "channels", "chanmap", "devicechannelindices", "channel0", "channelfrom0"),
    "channel from 1": ("channel1", "channelfrom1"),
    "site": ("site", "contact", "contactids", "electrode"),
    "side": ("side", "contactside", "contactsides"),
}
"""Each column's spellings, in lower case and without spaces or punctuation."""
_UM_PER_UNIT = {"um": 1.0, "microns": 1.0, "mm": 1e3, "m": 1e6}
_MICROMETRES = re.compile(r"[^\x00-\x7f（［]+m\b")  # noqa: RUF001 - The wide brackets are meant.
"""With either Unicode sign for micro, or what a code page has made of one."""
_SIDEWAYS_RATIO = 3
"""Two bare columns that give a probe this much wider than long have depth first."""


@dataclass
class Table(Numbers):
    columns: dict[str, int]
    """The index of each column that is one of `_HEADINGS`. Empty if there is no header."""
    headings: list[str]
    """As written, known or not. Without a header, those of a title that has a cell over each column."""
    rows: list[Row]
    um_per_unit: float | None
    """None if the header does not say."""


def _heading(cell: str) -> tuple[str | None, float | None]:
    """The column that a cell such as `X (mm)` names, and the micrometres in its unit. None for what it lacks."""
    text = _MICROMETRES.sub(" um", cell.lower())
    words = re.findall(r"[^\W_]+", text)
    um_per_unit = None
    if len(words) > 1 and words[-1] in _UM_PER_UNIT:
        um_per_unit = _UM_PER_UNIT[words.pop()]
    for column, spellings in _HEADINGS.items():
        if "".join(words) in spellings:
            return column, um_per_unit
    return None, um_per_unit


def _header_rows(rows: list[Row]) -> list[Row]:
    """There are several where tables have been pasted together."""
    is_one_column = not rows or len(rows[-1].cells) <= 1
    least_headings = 1 if is_one_column else 2
    headers = []
    for row in rows:
        columns = [_heading(cell)[0] for cell in row.cells]
        n_headings = sum(column not in (None, "side") for column in columns)
        if n_headings >= least_headings:
            headers.append(row)
    return headers


def _read_header(header: Row, path: Path) -> tuple[dict[str, int], float | None]:
    """The index of each known column, and the micrometres in the unit of x and y if that is stated."""
    columns: dict[str, int] = {}
    um_per_unit = None
    for index, cell in enumerate(header.cells):
        name, stated_unit = _heading(cell)
        if name is None:
            continue
        if name in columns:
            raise RtsortError(f"{path} has two columns for {name}. Remove one.")
        columns[name] = index
        if name in ("x", "y") and stated_unit:
            if um_per_unit not in (None, stated_unit):
                raise RtsortError(f"{path} gives x and y in different units. Use micrometres for both.")
            um_per_unit = stated_unit
    return columns, um_per_unit


def read_table(path: Path, what: str) -> Table:
    """Takes commas, semicolons, tabs or spaces; skips blank lines, `#` comments and a title."""
    rows, delimiter = read_rows(path, what)
    if len(rows) > 2 * MOST_CHANNELS:
        raise RtsortError(f"{path} is not a table of at most {MOST_CHANNELS} sites. Check that it is the {what}.")
    headers = _header_rows(rows)
    numeric_rows = [row for row in rows if row.has_number(0) or row.has_number(1)]
    if not numeric_rows or (headers and headers[0] is rows[-1]):
        raise RtsortError(f"{path} holds no rows of numbers. Check that it is the {what}.")

    columns: dict[str, int] = {}
    um_per_unit = None
    if headers:
        columns, um_per_unit = _read_header(headers[0], path)
    top = headers[0] if headers else numeric_rows[0]
    header_lines = {header.line for header in headers}
    body = [row for row in rows if row.line >= top.line and row.line not in header_lines]
    for row in body:
        if headers:
            is_misshapen = delimiter == "," and len(row.cells) > len(top.cells)
        else:
            is_misshapen = len(row.cells) != len(top.cells)
        if is_misshapen:
            raise RtsortError(
                f"{path}, line {row.line}: it has {len(row.cells)} columns, unlike the others. "
                "With decimal commas, separate by semicolons."
            )
    headings = top.cells if headers else []
    titles = [row for row in rows if row.line < top.line]
    if not headers and titles and len(titles[-1].cells) == len(top.cells):
        headings = titles[-1].cells
    return Table(path, find_decimal_mark(body, delimiter), columns, headings, body, um_per_unit)


def _warn_of_unread_headings(table: Table, assumed: str) -> None:
    """A header that was taken for a title may put the columns the other way round."""
    if table.headings and not table.columns:
        logger.warning(
            "The headings %s in %s are not both known, so its columns are taken as %s. "
            "To be sure of the order, give them those headings.",
            table.headings,
            table.path,
            assumed,
        )


def _warn_of_unread_channels(table: Table) -> None:
    """A column that gives each site its own whole number may be the channels, under a heading that is not known."""
    for column, heading in enumerate(table.headings):
        cells = [row.cell(column) for row in table.rows]
        numbers = [cell for cell in cells if cell != "-1"]
        numbers_the_sites = all(cell.isdecimal() for cell in numbers) and len(set(numbers)) == len(numbers)
        if heading and numbers_the_sites and column not in table.columns.values():
            logger.warning(
                "The column %r in %s is not used. If it holds the channels, head it 'channel' or 'channel from 1'.",
                heading,
                table.path,
            )


def _channel_column(columns: dict[str, int]) -> tuple[int | None, int]:
    """The index of the column of channels if there is one, and the number that it counts from."""
    if "channel from 1" in columns:
        return columns["channel from 1"], 1
    return columns.get("channel"), 0


def _counted_from_one(sites: list[int]) -> list[int]:
    if min(sites) == 0:
        return [site + 1 for site in sites]
    return sites


def read_csv(path: Path) -> Sites:
    """Columns x and y, and optionally shank, side, channel and site. Without a header, x and y alone."""
    table = read_table(path, "probe file")
    columns = table.columns
    if not columns and len(table.rows[0].cells) == 2:
        columns = {"x": 0, "y": 1}
        _warn_of_unread_headings(table, "x and y")
    if "x" not in columns or "y" not in columns:
        raise RtsortError(
            f"It is not clear which columns of {path} are which. Head them x, y, and optionally shank and channel."
        )
    sites = Sites(str(path), um_per_unit=table.um_per_unit)
    channel_column, first_channel = _channel_column(columns)
    if table.columns and channel_column is None:
        _warn_of_unread_channels(table)
    for row in table.rows:
        shank = row.cell(columns["shank"]).lower() if "shank" in columns else 0
        on_back = "side" in columns and row.cell(columns["side"]).strip("'").lower() == "back"
        channel = None if channel_column is None else table.whole(row, channel_column) - first_channel
        x = table.number(row, columns["x"])
        y = table.number(row, columns["y"])
        sites.add(f"line {row.line}", x, y, shank, channel, on_back)
    if "site" in columns:
        sites.numbers = _counted_from_one([table.whole(row, columns["site"]) for row in table.rows])
    if not table.columns:
        width, height = np.ptp(sites.positions, axis=0)
        if width > _SIDEWAYS_RATIO * height:  # Distances are the same either way.
            sites.positions = [(y, x) for x, y in sites.positions]
    return sites


def _refuse_repeats(table: Table, values: list[int], what: str) -> None:
    """`values` has one entry per row. Negative ones mean not connected, and may repeat."""
    line_of_value: dict[int, int] = {}
    for row, value in zip(table.rows, values, strict=True):
        if value >= 0 and value in line_of_value:
            raise RtsortError(
                f"{table.path}: line {row.line} has the same {what}, {value}, as line {line_of_value[value]}. "
                "Give each once."
            )
        line_of_value[value] = row.line


def read_wiring(path: Path) -> dict[int, int]:
    """The channel of each site number. Columns site and channel, or one column of channels in the sites' order."""
    table = read_table(path, "wiring map")
    columns = table.columns
    if not columns and len(table.rows[0].cells) == 1:
        columns = {"channel": 0}
    elif not columns and len(table.rows[0].cells) == 2:
        columns = {"site": 0, "channel": 1}
        _warn_of_unread_headings(table, "site and channel")
    channel_column, first_channel = _channel_column(columns)
    if channel_column is None:
        raise RtsortError(f"It is not clear which columns of {path} are which. Head them site and channel.")
    if "site" in columns:
        sites = [table.whole(row, columns["site"]) for row in table.rows]
    else:
        sites = list(range(len(table.rows)))
    channels = [table.whole(row, channel_column) for row in table.rows]
    _refuse_repeats(table, sites, "site")
    _refuse_repeats(table, channels, "channel")
    return {site: channel - first_channel for site, channel in zip(_counted_from_one(sites), channels, strict=True)}
