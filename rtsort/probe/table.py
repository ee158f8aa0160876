"""Tables as people and spreadsheets save them: probe CSVs and wiring maps."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from rtsort.errors import RtsortError
from rtsort.files import read_text
from rtsort.limits import MOST_CHANNELS
from rtsort.probe.sites import Sites

_COLUMNS = {
    "x": ("x", "xcoords", "xcoord", "xpos", "xposition"),
    "y": ("y", "ycoords", "ycoord", "ypos", "yposition", "depth"),
    "shank": ("shank", "shankid", "shankids", "kcoords", "group", "tetrode"),
    "channel": ("channel", "chan", "ch", "channels", "chanmap", "devicechannelindices", "channel0", "channelfrom0"),
    "channel from 1": ("channel1", "channelfrom1"),
    "site": ("site", "contact", "contactids", "electrode"),
}
_UNITS = {"um": 1.0, "µm": 1.0, "μm": 1.0, "\ufffdm": 1.0, "microns": 1.0, "mm": 1e3, "m": 1e6}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r'[ "]*#(?!(DIV/0|N/A|REF|VALUE|NAME|NUM|NULL)\b|#+[,;\t])')
"""A spreadsheet's error values start with # too, and must not make a site vanish."""
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
"""Could be a decimal, or a whole number with its thousands marked."""


@dataclass
class Table:
    path: Path
    columns: dict[str, int]
    """Empty if there is no header."""
    rows: list[tuple[int, list[str]]]
    """With their line numbers."""
    um_per_unit: float | None
    decimal_mark: str | None
    """None if the numbers do not show it."""

    def cell(self, row: tuple[int, list[str]], column: int) -> str:
        return row[1][column] if column < len(row[1]) else ""

    def number(self, row: tuple[int, list[str]], column: int) -> float:
        text = self.cell(row, column)
        if self.decimal_mark is None and _GROUPED.fullmatch(text):
            raise RtsortError(
                f"{self.path}, line {row[0]}: {text!r} could be a decimal or thousands. Write it as 1250 or 1.25."
            )
        mark = self.decimal_mark or "."
        whole, _, fraction = text.partition(mark)
        if re.fullmatch(r"[+-]?\d{1,3}([.,]\d{3})+", whole):
            whole = re.sub("[.,]", "", whole)
        try:
            return float(f"{whole}.{fraction}" if fraction else whole if _NUMBER.fullmatch(text) else "?")
        except ValueError:
            raise RtsortError(
                f"{self.path}, line {row[0]}: column {column + 1} is {text!r}, but should be a number."
            ) from None

    def whole(self, row: tuple[int, list[str]], column: int) -> int:
        if not (value := self.number(row, column)).is_integer():
            raise RtsortError(f"{self.path}, line {row[0]}: {self.cell(row, column)!r} should be a whole number.")
        return int(value)


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = [
        line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        for line in lines
    ]
    cleaned = [[cell.strip().strip("'\"").replace("\u2212", "-") for cell in row] for row in rows]
    return [row[: max((k + 1 for k, cell in enumerate(row) if cell), default=0)] for row in cleaned]


def _heading(cell: str) -> tuple[str | None, float | None]:
    words = re.findall(r"[^\W_]+|\ufffd\w", cell.lower())
    unit = _UNITS.get(words[-1]) if len(words) > 1 else None
    key = "".join(words[:-1] if unit else words)
    return next((column for column, names in _COLUMNS.items() if key in names), None), unit


def read_table(path: Path, what: str) -> Table:
    """Takes commas, semicolons, tabs or spaces; skips blank lines, `#` comments and a title."""
    numbered = [(n, line) for n, line in enumerate(read_text(path, what).split("\n"), 1) if line.strip(" \t;,")]
    numbered = [(n, line) for n, line in numbered if not _COMMENT.match(line)]
    if len(numbered) > 2 * MOST_CHANNELS or any(len(line) > 100_000 or "\0" in line for _, line in numbered):
        raise RtsortError(f"{path} is not a table of at most {MOST_CHANNELS} sites. Check that it is the {what}.")
    lines = [line for _, line in numbered]
    delimiter = next((d for d in ";\t|," if sum(d in line for line in lines) > len(lines) / 2), " ")
    rows = list(zip((n for n, _ in numbered), _split(lines, delimiter), strict=True))
    while (
        rows
        and all(len(row) > 1 and not row[0] for _, row in rows if len(row) > 1)
        and any(len(row) > 1 for _, row in rows)
    ):
        rows = [(n, row[1:]) for n, row in rows]  # An empty first column.
    headers = [
        k for k, (_, row) in enumerate(rows) if sum(bool(_heading(cell)[0]) for cell in row) > (len(rows[-1][1]) > 1)
    ]
    data = [k for k, (_, row) in enumerate(rows) if any(_NUMBER.fullmatch(cell) for cell in row[:2])]
    if not data or (headers and headers[0] + 1 == len(rows)):
        raise RtsortError(f"{path} holds no rows of numbers. Check that it is the {what}.")
    columns: dict[str, int] = {}
    unit = None
    for index, cell in enumerate(rows[headers[0]][1] if headers else []):
        name, stated = _heading(cell)
        if name and columns.setdefault(name, index) != index:
            raise RtsortError(f"{path} has two columns for {name}. Remove one.")
        if name in ("x", "y") and stated and unit not in (None, stated):
            raise RtsortError(f"{path} gives x and y in different units. Use micrometres for both.")
        unit = stated or unit if name in ("x", "y") else unit
    width = len(rows[headers[0] if headers else data[0]][1])
    rows = [row for k, row in enumerate(rows) if k >= (headers[0] + 1 if headers else data[0]) and k not in headers]
    numbers = [cell for _, row in rows for cell in row if _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell)]
    marks = {max(".,", key=cell.rfind) for cell in numbers if "." in cell or "," in cell}
    has_comma = any("," in cell for _, row in rows for cell in row if _NUMBER.fullmatch(cell))
    mark = "," if "," in marks else "." if marks or not (has_comma or delimiter == ";") else None
    for line, row in rows:
        if (delimiter == "," and len(row) > width) if headers else len(row) != width:
            raise RtsortError(
                f"{path}, line {line}: it has {len(row)} columns, unlike the others. "
                "With decimal commas, separate by semicolons."
            )
    return Table(path, columns, rows, unit, mark)


def read_csv(path: Path) -> Sites:
    """Columns x and y, and optionally shank, channel and site. Without a header, x and y alone."""
    table = read_table(path, "probe file")
    columns = table.columns or ({"x": 0, "y": 1} if len(table.rows[0][1]) == 2 else {})
    if not {"x", "y"} <= columns.keys():
        raise RtsortError(
            f"It is not clear which columns of {path} are which. Head them x, y, and optionally shank and channel."
        )
    sites, counted_from = Sites(str(path), um_per_unit=table.um_per_unit), int("channel from 1" in columns)
    wired = columns.get("channel from 1", columns.get("channel"))
    for row in table.rows:
        shank = table.cell(row, columns["shank"]).lower() if "shank" in columns else 0
        channel = None if wired is None else table.whole(row, wired) - counted_from
        sites.add(f"line {row[0]}", table.number(row, columns["x"]), table.number(row, columns["y"]), shank, channel)
    if "site" in columns:
        numbers = [table.whole(row, columns["site"]) for row in table.rows]
        sites.numbers = [number + (min(numbers) == 0) for number in numbers]
    (width, height) = (max(values) - min(values) for values in zip(*sites.positions, strict=True))
    if not table.columns and width > 3 * height:  # Depth came first. Distances are the same either way.
        sites.positions = [(y, x) for x, y in sites.positions]
    return sites


def read_wiring(path: Path) -> dict[int, int]:
    """The channel of each site number. Columns site and channel, or one column of channels in the sites' order."""
    table = read_table(path, "wiring map")
    columns = table.columns or {1: {"channel": 0}, 2: {"site": 0, "channel": 1}}.get(len(table.rows[0][1]), {})
    wired = columns.get("channel from 1", columns.get("channel"))
    if wired is None:
        raise RtsortError(f"It is not clear which columns of {path} are which. Head them site and channel.")
    sites = [table.whole(row, columns["site"]) if "site" in columns else k for k, row in enumerate(table.rows)]
    channels = [table.whole(row, wired) for row in table.rows]
    for what, values in (("site", sites), ("channel", channels)):
        for k, value in enumerate(values):
            if value >= 0 and values.index(value) != k:
                line, first = table.rows[k][0], table.rows[values.index(value)][0]
                raise RtsortError(f"{path}: line {line} has the same {what}, {value}, as line {first}. Give each once.")
    shift = "channel from 1" in columns
    return {site + (min(sites) == 0): channel - shift for site, channel in zip(sites, channels, strict=True)}
