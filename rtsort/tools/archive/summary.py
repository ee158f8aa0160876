"""The table that sorting an archive ends with."""

import csv
import dataclasses
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rtsort.system.files import write_atomically
from rtsort.system.spreadsheet import guarded

SUMMARY = "summary.csv"
Status = Literal["sorted", "kept", "outdated", "busy", "stopped", "failed"]


@dataclass(frozen=True)
class Row:
    """What became of one recording. docs/archive.md describes each column."""

    recording: str
    status: Status
    run: str
    duration_s: float | None = None
    n_channels: int | None = None
    n_units: int | None = None
    n_good_units: int | None = None
    n_spikes: int | None = None
    n_unsorted: int | None = None
    n_artefacts: int | None = None
    n_gaps: int | None = None
    n_overloads: int | None = None
    message: str = ""

    @property
    def is_done(self) -> bool:
        return self.status in ("sorted", "kept")


def write_summary(rows: list[Row], out: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(field.name for field in dataclasses.fields(Row))
    for row in rows:
        cells = dataclasses.astuple(row)
        writer.writerow(guarded(cell) if isinstance(cell, str) else cell for cell in cells)
    write_atomically(out / SUMMARY, text.getvalue().encode("utf-8", "backslashreplace"))
