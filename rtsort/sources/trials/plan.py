"""From what the user gave as `trials` to the sources of markers that it names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rtsort.config import split_options
from rtsort.core.errors import RtsortError
from rtsort.sources.trials.columns import ChosenColumns

MOST_BITS = 32
_FORM = "Write it as channel:32, and add any of ,label=TEXT ,threshold=X ,bit=N and ,falling."


@dataclass(frozen=True)
class EdgeChannel:
    channel: int
    label: str
    threshold: float | None = None
    """In the units of the samples. None finds it from the signal."""
    bit: int | None = None
    """Which line of a channel that packs several into each value, from 0."""
    is_falling: bool = False


@dataclass
class TrialPlan:
    streams: list[str] = field(default_factory=list)
    """Names of LSL marker streams."""
    edges: list[EdgeChannel] = field(default_factory=list)
    epocs: list[str] = field(default_factory=list)
    tables: list[tuple[Path, ChosenColumns]] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        return not (self.streams or self.edges or self.epocs or self.tables)


def _parse_edge(text: str) -> EdgeChannel:
    """`text` is what follows `channel:`."""
    number, *options = (part.strip() for part in text.split(","))
    given = {}
    for option in options:
        key, _, value = option.partition("=")
        given[key.strip().lower()] = value.strip()
    mistake = RtsortError(f"--trials channel:{text} is not understood. {_FORM}")
    has_unknown_key = bool(given.keys() - {"label", "threshold", "bit", "falling"})
    if has_unknown_key or len(given) < len(options) or given.get("falling"):
        raise mistake
    try:
        channel = int(number)
        threshold = float(given["threshold"]) if "threshold" in given else None
        bit = int(given["bit"]) if "bit" in given else None
    except ValueError:
        raise mistake from None
    if channel < 0 or not math.isfinite(threshold or 0) or not 0 <= (bit or 0) < MOST_BITS:
        raise mistake
    if bit is not None and threshold is not None:
        raise RtsortError(f"--trials channel:{text} has both a bit and a threshold. Give only the bit.")
    usual_label = f"channel {channel}" if bit is None else f"channel {channel} bit {bit}"
    if "falling" in given:
        usual_label += " falling"
    return EdgeChannel(channel, given.get("label") or usual_label, threshold, bit, "falling" in given)


def _parse_table(name: str) -> tuple[Path, ChosenColumns]:
    file, options = split_options(name)
    if not Path(file).is_file():
        raise RtsortError(
            f"There is no table of trials at {file}. Check the path, or write lsl:NAME, channel:N or epoc:NAME."
        )
    mistake = RtsortError(
        f"--trials {name} is not understood. After the file, add any of ,time=COLUMN ,unit=ms and ,label=COLUMN. "
        "Only label= may be repeated."
    )
    given: dict[str, list[str]] = {"time": [], "unit": [], "label": []}
    for option in options.split(",")[1:]:
        key, _, value = (part.strip() for part in option.partition("="))
        if key.lower() not in given or not value:
            raise mistake
        given[key.lower()].append(value)
    if len(given["time"]) > 1 or len(given["unit"]) > 1:
        raise mistake
    time = "".join(given["time"]) or None
    unit = "".join(given["unit"]) or None
    return Path(file), ChosenColumns(time, tuple(given["label"]), unit)


def plan_trials(names: Sequence[str]) -> TrialPlan:
    plan = TrialPlan()
    for name in dict.fromkeys(names):
        written_kind, colon, rest = name.partition(":")
        kind = written_kind.strip().lower() if colon else ""
        if kind in ("lsl", "epoc") and not rest:
            raise RtsortError(f"--trials {name} lacks a name. Write {kind}:NAME.")
        if kind == "lsl":
            plan.streams.append(rest)
        elif kind == "epoc":
            plan.epocs.append(rest)
        elif kind == "channel":
            plan.edges.append(_parse_edge(rest))
        else:
            plan.tables.append(_parse_table(name))
    return plan
