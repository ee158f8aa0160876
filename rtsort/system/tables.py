"""Rows and numbers of a table as people and spreadsheets save it, in any country."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rtsort.core.errors import RtsortError
from rtsort.system.files import read_text

NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d[\d.,]*|[.,]\d+)(e[-+\N{MINUS SIGN}]?\d+)?", re.IGNORECASE)
_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"')
_IN_APOSTROPHES = re.compile(r"'(.*)'")
_COMMENT = re.compile(r'[ "]*#(?!(DIV/0|N/A|REF|VALUE|NAME|NUM|NULL)\b|#+[,;\t])')
"""A spreadsheet's error values start with # too, and must not make a row vanish."""
_AMBIGUOUS = re.compile(r"[-+\N{MINUS SIGN}]?[1-9]\d{0,2}([.,])\d{3}")
"""Could be a decimal, or a whole number with its thousands marked."""
_IN_THOUSANDS = re.compile(r"[+-]?\d{1,3}([.,]\d{3})+")
_LONGEST_LINE = 100_000
"""Under the limit at which the csv module fails."""


class Row(NamedTuple):
    line: int
    """In the file, from 1."""
    cells: list[str]
    is_marked: bool = False
    """Whether it begins with #, as a comment does."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def has_number(self, column: int) -> bool:
        return bool(NUMBER.fullmatch(_out_of_apostrophes(self.cell(column))))


def _out_of_apostrophes(cell: str) -> str:
    enclosed = _IN_APOSTROPHES.fullmatch(cell)
    return enclosed[1] if enclosed else cell


@dataclass
class Numbers:
    """Reads the numbers of one file."""

    path: Path
    decimal_mark: str | None
    """None if the numbers do not show it."""

    def number(self, row: Row, column: int) -> float:
        text = _out_of_apostrophes(row.cell(column)).replace("\N{MINUS SIGN}", "-")
        if self.decimal_mark is None and _AMBIGUOUS.fullmatch(text):
            raise RtsortError(
                f"{self.path}, line {row.line}: {text!r} could be a decimal or thousands. Write it as 1250 or 1.25."
            )
        whole, _, fraction = text.partition(self.decimal_mark or ".")
        if _IN_THOUSANDS.fullmatch(whole):
            whole = re.sub("[.,]", "", whole)
        try:
            if fraction:
                return float(f"{whole}.{fraction}")
            if NUMBER.fullmatch(text):  # `float` alone would take "nan" too.
                return float(whole)
        except ValueError:
            pass
        raise RtsortError(f"{self.path}, line {row.line}: column {column + 1} is {text!r}, but should be a number.")

    def whole(self, row: Row, column: int) -> int:
        value = self.number(row, column)
        if not value.is_integer():
            raise RtsortError(f"{self.path}, line {row.line}: {row.cell(column)!r} should be a whole number.")
        return int(value)


def _count_lines_with_a_number(lines: list[str], delimiter: str) -> int:
    return sum(any(NUMBER.fullmatch(cell.strip()) for cell in line.split(delimiter)) for line in lines)


def _delimiter(text: str) -> str:
    """Of the marks that most lines have outside quotes, the one that sets numbers apart in the most lines.

    The comma loses a tie, since it may be a decimal mark.
    """
    lines = [line for line in text.split("\n") if line.strip(" \t;,")]
    plain_lines = [line for line in lines if not _COMMENT.match(line)]
    lines = _QUOTED_CELL.sub("0", "\n".join(plain_lines or lines)).split("\n")
    common = [mark for mark in ";\t|," if sum(mark in line for line in lines) > len(lines) / 2]
    return max(common, key=lambda mark: _count_lines_with_a_number(lines, mark), default=" ")


def _read_record(first_line: str, later_lines: Iterator[str], delimiter: str) -> list[str]:
    """The cells of one record, which takes up later lines while a quote is open. Raises csv.Error if it stays open."""
    taken = []

    def lines() -> Iterator[str]:
        for line in itertools.chain([first_line], later_lines):
            taken.append(line + "\n")
            yield taken[-1]
        raise csv.Error

    cells = next(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True))
    if len(taken) > 1:  # A stray quote would swallow the rows up to the next quoted cell.
        next(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
    return cells


def _split_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Cells are trimmed, and empty ones at the end of a row are left out."""
    if delimiter == " ":
        text = text.replace("\t", " ")
    numbered_lines = enumerate(text.split("\n"), 1)
    for number, line in numbered_lines:
        if not line.strip(" \t;,"):
            continue
        if line.lstrip().startswith("#"):  # A comment's quotes need not be in pairs.
            written = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            try:
                written = _read_record(line, (later for _, later in numbered_lines), delimiter)
            except csv.Error:
                raise RtsortError(
                    f'{path}, line {number}: a quote (") is opened and not closed. '
                    'Close it. Inside quotes, write a quote that belongs to the text twice ("").'
                ) from None
        cells = [cell.strip() for cell in written]
        while cells and not cells[-1]:
            cells.pop()
        yield Row(number, cells, is_marked=bool(_COMMENT.match(line)))


def _without_enclosing_apostrophes(rows: list[Row]) -> list[Row]:
    """Some programs put all text between apostrophes. In any other table an apostrophe belongs to its cell."""
    texts = [cell for row in rows if not row.is_marked for cell in row.cells if cell and not NUMBER.fullmatch(cell)]
    if not all(map(_IN_APOSTROPHES.fullmatch, texts)):
        return rows
    return [row._replace(cells=[_out_of_apostrophes(cell) for cell in row.cells]) for row in rows]


def _without_empty_first_columns(rows: list[Row]) -> list[Row]:
    """A row of one cell may be a title, and does not count."""
    while True:
        first_cells = [row.cells[0] for row in rows if len(row.cells) > 1 and not row.is_marked]
        if not first_cells or any(first_cells):
            return rows
        rows = [row._replace(cells=row.cells[1:]) for row in rows if not row.is_marked]


def find_decimal_mark(rows: list[Row], delimiter: str) -> str | None:
    """None if the table may come from a country of decimal commas, but no number settles it."""
    cells = [_out_of_apostrophes(cell) for row in rows for cell in row.cells]
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    marks = set()
    for number in numbers:
        separators = re.findall("[.,]", number)
        if len(separators) > 1 and len(set(separators)) == 1:  # Only the mark of thousands can come twice.
            marks.add("." if separators[0] == "," else ",")
        elif separators and not _AMBIGUOUS.fullmatch(number):
            marks.add(separators[-1])
    if "," in marks:
        return ","
    may_use_commas = delimiter == ";" or any("," in number for number in numbers)
    if may_use_commas and not marks:
        return None
    return "."


def read_rows(path: Path, what: str, keeps_marked: bool = False) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter: a comma, semicolon, tab, bar or space.

    Rows that begin with # are left out as comments, unless `keeps_marked` leaves that decision to the caller.
    """
    text = read_text(path, what)
    if "\0" in text or any(len(line) > _LONGEST_LINE for line in text.split("\n")):
        raise RtsortError(f"{path} is not a table in plain text. Check that it is the {what}, and save it as CSV.")
    delimiter = _delimiter(text)
    rows = [row for row in _split_rows(path, text, delimiter) if keeps_marked or not row.is_marked]
    return _without_empty_first_columns(_without_enclosing_apostrophes(rows)), delimiter
