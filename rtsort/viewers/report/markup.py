"""Pieces of HTML. Any text is escaped, unless it is `Markup` already."""

import html
from collections.abc import Iterable, Sequence

from rtsort.viewers.glossary import FIGURES


class Markup(str):
    """HTML that is not to be escaped again."""


def escaped(content: object) -> str:
    return content if isinstance(content, Markup) else html.escape(str(content))


def tag(name: str, *contents: object, **attributes: object) -> Markup:
    """An attribute that is None is left out. `class_` stands for `class`, and `data_key` for `data-key`."""
    opening = name
    for key, value in attributes.items():
        if value is not None:
            opening += f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
    return Markup(f"<{opening}>{joined(contents)}</{name}>")


def joined(contents: Iterable[object]) -> Markup:
    return Markup("".join(escaped(content) for content in contents))


def explained(text: str, figure: str) -> Markup:
    """`text` with the glossary's explanation of `figure` on hover."""
    return tag("span", text, title=FIGURES[figure])


def table(heads: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    head_row = tag("tr", *(tag("th", head) for head in heads))
    body_rows = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("table", head_row, *body_rows)


def optional(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
