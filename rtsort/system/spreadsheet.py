"""Writes users' text into a table so that a spreadsheet never runs it, and so that it can be read back exactly."""

import re
from collections.abc import Iterable

_SIGNED = re.compile(r"\s*[+\-@]")
_REACHES_OUT = re.compile(r"[|!\[]")
"""A formula needs one of these to name another program or file."""
_QUANTITY = re.compile(r"\s*[+-]\d[\d.,]* *(?![eE])[^\W\d_]")
"""A number with a word after it, such as `-10 dB`. No formula can begin like this, whatever follows."""
_ARITHMETIC = re.compile(r"\s*[+-]+[\d. ]+([-+*/^&=<>]+[\d. ]+)+")
_GUARDED = re.compile(r"'+\s*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'[,;|\t"\r\n]')


def _is_formula(text: str) -> bool:
    """A sign alone does not make a formula: `-10 dB`, `+light` and `-5 mV (hold)` are ordinary labels."""
    if text.lstrip().startswith("="):
        return True
    if not _SIGNED.match(text):
        return False
    may_call_function = "(" in text and not _QUANTITY.match(text)
    return may_call_function or bool(_REACHES_OUT.search(text) or _ARITHMETIC.fullmatch(text))


def guarded(text: str) -> str:
    """A formula gets an apostrophe before it. So does text that would otherwise be mistaken for a guarded formula."""
    return f"'{text}" if _is_formula(text) or _GUARDED.match(text) else text


def unguarded(cell: str) -> str:
    """The text that `guarded` was given."""
    return cell[1:] if _GUARDED.match(cell) else cell


def _quoted(cell: object) -> str:
    text = "" if cell is None else str(cell)
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def table_text(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    """CSV. A cell that holds any of the usual delimiters is quoted, so that a reader cannot guess the wrong one."""
    return "".join(delimiter.join(map(_quoted, row)) + "\n" for row in rows)
