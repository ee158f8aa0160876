"""The interface between the daemon and whatever gives it samples."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rtsort.core.arrays import Float64Array, RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.probe import Probe


@dataclass(frozen=True)
class StreamInfo:
    name: str
    rate_hz: float
    n_channels: int
    uv_per_bit: float | None = None
    """Microvolts per unit of the samples, where that is known. It only labels output."""
    channel_names: tuple[str, ...] | None = None
    probe: Probe | None = None
    """If the source knows its own geometry."""
    spike_channels: tuple[int, ...] | None = None
    """Without sync, auxiliary and counter channels. None means all."""
    raw_file: dict[str, Any] | None = None
    """Where the samples lie as plain frames, for tools that show them: path and dtype."""
    started: str | None = None
    """When the first sample was recorded, as ISO 8601 text, if the file says. Without an offset it is local time."""


def natural_key(name: str) -> tuple[tuple[str | int, ...], str]:
    """A key to sort names as a person would: CSC2 comes before CSC10."""
    parts = re.split(r"([0-9]+)", name.lower())
    words_and_numbers = tuple(int(part) if place % 2 else part for place, part in enumerate(parts))
    return words_and_numbers, name


def files_in(path: Path) -> list[Path]:
    """A folder's files in natural order, without the `._` twins that macOS leaves. A file stands for itself."""
    if not path.is_dir():
        return [path]
    files = [file for file in path.iterdir() if not file.name.startswith("._") and not file.is_dir()]
    return sorted(files, key=lambda file: natural_key(file.name))


def record_nodes(folder: Path) -> list[Path]:
    """The subfolders in which Open Ephys keeps a session's files, in natural order."""
    nodes = [node for node in folder.glob("Record*Node*") if node.is_dir()]
    return sorted(nodes, key=lambda node: natural_key(node.name))


def first_bytes(file: Path, count: int = 256) -> bytes:
    """Enough of a file to tell its format by. Nothing is taken from a pipe or a device."""
    if not file.is_file():
        return b""
    with file.open("rb") as opened:
        return opened.read(count)


_AUXILIARY = re.compile(r"(^|[^a-z])(aux|adc|sync|sy|ainp|analog|dig|ttl|vdd|trigger|counter)([^a-z]|$)", re.IGNORECASE)


def spike_channels(names: Sequence[str] | None, n_channels: int, counter: int | None = None) -> tuple[int, ...]:
    """The channels that are neither the counter, nor named as something other than an electrode."""
    candidates = tuple(channel for channel in range(n_channels) if channel != counter)
    if not names:
        return candidates
    electrodes = tuple(channel for channel in candidates if not _AUXILIARY.search(names[channel]))
    return electrodes or candidates


def check_counter(counter: int | None, n_channels: int) -> None:
    if counter is not None and not (n_channels > 1 and counter < n_channels):
        raise RtsortError(f"--counter-channel is {counter}, but the channels count from 0 to {n_channels - 1}.")


class Chunk(NamedTuple):
    """Samples with all that their source knows of their place and time. `timing.Timeline` draws the conclusions."""

    samples: RawArray
    """(n_samples, n_channels), valid until the next read."""
    stamps: Float64Array | float
    """The sender's own (n_samples,) time stamps, in seconds. If it has none: a time on the daemon's clock by which the
    last sample had been acquired, the earlier the better, such as when it arrived."""
    number: int | None = None
    """The sender's own count of the first sample, if it keeps one. The others follow it without a gap. It may start
    anywhere, but must not wrap. A jump forward is a gap. A jump back is a repeat or a restart."""
    clock_offset_s: float = 0.0
    """What must be added to the stamps to put them on the daemon's clock."""


class SourceLost(Exception):
    """The source cannot be reached. It may come back."""


class EndOfStream(Exception):
    """The source has given everything it has."""


class Source(ABC):
    name: str
    can_vanish = True
    """Whether silence means that something is wrong."""
    reconnects_when_silent = True
    can_wait = False
    """Whether the sender is held up, instead of losing samples, while they are not read."""
    knows_exact_times = False
    """Whether each chunk's stamp is exactly when its last sample was acquired, as in a replay."""
    counter_channel: int | None = None
    """A channel that counts the samples. It is believed before a chunk's `number`."""

    @abstractmethod
    def connect(self) -> StreamInfo:
        """Find the source, or raise SourceLost. May take seconds, and is called on a thread of its own."""

    def start(self) -> None:  # noqa: B027 - Most sources flow as soon as they are connected.
        """Let the samples flow."""

    @abstractmethod
    def read(self, timeout_s: float) -> Chunk | None:
        """Return as soon as there are any samples, or None after `timeout_s`."""

    @abstractmethod
    def close(self) -> None:
        """Drop the connection. `connect` may follow."""
