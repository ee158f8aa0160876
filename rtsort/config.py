"""The config file, and how flags override it. docs/configuration.md describes every key."""

import difflib
import os
import re
import tomllib
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from rtsort.core.errors import RtsortError
from rtsort.core.limits import MOST_CHANNELS
from rtsort.core.settings import Settings
from rtsort.system.files import read_text
from rtsort.wire.protocol import DEFAULT_ENDPOINT

VERSION = 1
_MOST_PROBLEMS_SHOWN = 5


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def parse_channels(text: str) -> list[int]:
    """Such as `0-15,32`. Both ends of a range are included."""
    rule = f"it should be channels from 0 to {MOST_CHANNELS - 1} and rising ranges, such as 0-15,32"
    channels: set[int] = set()
    for part in text.replace(";", ",").split(",")[: 2 * MOST_CHANNELS]:
        match = re.fullmatch(r"\s*(\d{1,5})\s*(?:-\s*(\d{1,5})\s*)?", part)
        if not match:
            raise ValueError(rule)
        first = int(match[1])
        last = int(match[2] or first)
        if not first <= last < MOST_CHANNELS:
            raise ValueError(rule)
        channels.update(range(first, last + 1))
    return sorted(channels)


class Input(_Table):
    source: str | list[str] | None = None
    keep_order: bool = False
    rate: float | None = Field(default=None, gt=0)
    channels: int | None = Field(default=None, ge=1, le=MOST_CHANNELS)
    dtype: str | None = None
    uv_per_bit: float | None = Field(default=None, gt=0)
    partial: bool = False
    header_bytes: int | None = Field(default=None, ge=0, le=2**50)
    layout: Literal["interleaved", "channel-major"] | None = None
    stream: str | None = None
    first_sample: int = Field(default=0, ge=0, le=2**50)
    select: str | None = None
    probe: str | None = None
    wiring: str | None = None
    counter_channel: int | None = Field(default=None, ge=0)
    po8e_library: str | None = None
    markers: str | None = None
    marker_blank_ms: float = Field(default=2.0, gt=0, le=10_000)
    trials: list[str] = []

    @field_validator("trials", mode="before")
    @classmethod
    def _may_be_one_name(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("source", mode="before")
    @classmethod
    def _is_one_name_or_several(cls, value: Any) -> Any:
        names = value if isinstance(value, list) else [value]
        if value is not None and not all(isinstance(name, str) for name in names):
            raise ValueError("it should be a name in quotes, or a list of files in quotes")
        if len(names) > 1 and "" in names:
            raise ValueError("one of its names is empty")
        return names[0] if len(names) == 1 else value

    @field_validator("select", mode="before")
    @classmethod
    def _is_a_selection(cls, value: Any) -> Any:
        text = ",".join(map(str, value)) if isinstance(value, list) else value
        if isinstance(text, str):
            parse_channels(text)
        return text

    @field_validator("dtype")
    @classmethod
    def _is_numeric(cls, name: str | None) -> str | None:
        name = name and name.strip().lower()
        name = {"float": "float32", "single": "float32"}.get(name or "", name)
        try:
            if name is None or (np.dtype(name).kind in "iuf" and name != "int"):
                return name
        except (TypeError, ValueError, SyntaxError):
            pass
        raise ValueError("it should be a sample type such as int16, uint16, int32, float32 or float64")


class Daemon(_Table):
    bind: str = DEFAULT_ENDPOINT
    model: str | None = None
    lsl_outlet: str | None = None
    keep_signal: bool = False
    control: str = "tcp://127.0.0.1:*"
    keys: str | None = None
    secure_data: bool = False
    buffer_s: float = Field(default=5.0, ge=0.5, le=60)
    when_behind: Literal["catch-up", "skip"] = "catch-up"
    max_lag_ms: float = Field(default=100.0, ge=5)
    priority: int | None = Field(default=None, ge=1, le=99)
    cpu: int | None = Field(default=None, ge=0)


class Config(_Table):
    version: int = VERSION
    input: Input = Input()
    sorting: Settings = Settings()
    daemon: Daemon = Daemon()


_TABLES: dict[str, type[BaseModel]] = {"input": Input, "sorting": Settings, "daemon": Daemon}
_TABLE_OF_KEY = {key: table for table, model in _TABLES.items() for key in model.model_fields}
PATH_KEYS = ("source", "probe", "wiring", "model", "keys", "po8e_library", "trials")
_CHOICE_KEYS = ("deconfusion", "reference", "tracking", "detector", "validation", "when_behind", "layout")
_OTHER_SPELLINGS = {"blank_on": "markers"}
_FIRST_OPTION = re.compile(r",\s*\w+\s*=")


def split_options(name: str) -> tuple[str, str]:
    """Such as `trials.csv` and `,time=onset`. A file whose own name looks like that has no options."""
    option = _FIRST_OPTION.search(name)
    if option is None or os.path.exists(name):  # noqa: PTH110 (never raises)
        return name, ""
    return name[: option.start()], name[option.start() :]


def _beside(config_path: Path, name: Any) -> Any:
    """The file of this name in the config's folder, if there is one."""
    if not isinstance(name, str):
        return name
    for file, options in ((name, ""), split_options(name)):
        if file and (config_path.parent / file).exists():
            return str(config_path.parent / file) + options
    return name


def _normalised(table: dict[str, Any], path: Path) -> dict[str, Any]:
    """Keys and choices in any letter case, and keys with hyphens as the flags have them."""
    result: dict[str, Any] = {}
    for written, value in table.items():
        key = written.strip().lower().replace("-", "_")
        key = _OTHER_SPELLINGS.get(key, key)
        if key in result:
            raise RtsortError(f"{path} sets {key} twice. Remove one.")
        if isinstance(value, dict):
            value = _normalised(value, path)
        elif isinstance(value, str) and key in _CHOICE_KEYS:
            value = value.strip().lower()
        elif isinstance(value, list) and key in PATH_KEYS:
            value = [_beside(path, name) for name in value]
        elif key in PATH_KEYS:
            value = _beside(path, value)
        result[key] = value
    return result


def _read(path: Path) -> dict[str, Any]:
    text = read_text(path, "config file")
    try:
        tables = _normalised(tomllib.loads(text), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise RtsortError(
            f"{path} is not valid TOML: {error}. Write `key = value`, with text in straight quotes, a point for "
            "decimals, and Windows paths in single quotes."
        ) from error
    if isinstance(tables.get("version"), int) and tables["version"] > VERSION:
        raise RtsortError(f"{path} has version {tables['version']}, from a newer rtsort. Upgrade rtsort.")
    return tables


def _explain(problem: Any, flags: dict[str, Any], path: Path | None) -> str:
    place = [str(part) for part in problem["loc"]]
    key = place[min(1, len(place) - 1)]
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(key, [*_TABLE_OF_KEY, *_TABLES], n=1, cutoff=0.5)
        if not close:
            known = _TABLES[place[0]].model_fields if len(place) > 1 else _TABLES
            cure = f"The keys are: {', '.join(known)}."
        elif close[0] in _TABLE_OF_KEY:
            cure = f"Did you mean {close[0]}, under [{_TABLE_OF_KEY[close[0]]}]?"
        else:
            cure = f"Did you mean [{close[0]}]?"
        return f"{path} has an unknown key {'.'.join(place)}. {cure}"
    rule = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if len(place) == 1 and isinstance(problem["input"], dict):
        return f"These settings conflict: {rule}."
    name = f"--{key.replace('_', '-')}" if key in flags else f"{'.'.join(place[:2])} in {path}"
    return f"{name} is {problem['input']!r}, but {rule}."


def load_config(path: Path | None, **flags: Any) -> Config:
    """The file's values, overridden by the `flags` that are not None."""
    tables = _read(path) if path else {}
    flags = {key: value for key, value in flags.items() if value is not None}
    for key, value in flags.items():
        table = tables.setdefault(_TABLE_OF_KEY[key], {})
        if isinstance(table, dict):  # Validation reports anything else.
            table[key] = value
    try:
        return Config.model_validate(tables)
    except ValidationError as error:
        problems = error.errors()[:_MOST_PROBLEMS_SHOWN]
        raise RtsortError(" ".join(_explain(problem, flags, path) for problem in problems)) from error
