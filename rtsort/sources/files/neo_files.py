"""Recordings in the formats of `neo_formats`, as streams and blocks."""

import contextlib
import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.core.errors import RtsortError
from rtsort.sources.base import StreamInfo, natural_key, spike_channels
from rtsort.sources.files.neo_details import channels_of
from rtsort.sources.files.neo_formats import FORMATS, Format
from rtsort.sources.files.session import join_by_clock
from rtsort.sources.files.stretches import Stretch
from rtsort.sources.recording import Recording, Stream, block_length

logger = logging.getLogger(__name__)

REOPEN_VALUES = 1 << 25
"""neo maps whole files. Opening them anew after this many values lets go of the pages that were read."""
EARLIEST_YEAR = 1980
"""An earlier date in a header is a clock that was never set."""
_VOLTAGE = re.compile(r"(n|nano|u|µ|μ|micro|m|milli|) ?(?:v|volts?)")
_MICROVOLTS = {"n": 1e-3, "nano": 1e-3, "u": 1.0, "µ": 1.0, "μ": 1.0, "micro": 1.0, "m": 1e3, "milli": 1e3, "": 1e6}
_NOT_NEURAL = re.compile(
    r"aux|adc|dac|sync|digital|supply|stim|dc amp|lfp|temperature|NI-DAQ|^ECU$|^Controller_DIO$|^Multiplexed$"
    r"|^headstageSensor$",
    re.IGNORECASE,
)


@contextlib.contextmanager
def explained(path: Path, vendor: str) -> Iterator[None]:
    """Turns whatever a reader raises on a damaged file into an error for the user."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except RtsortError:
        raise
    except Exception as error:
        raise RtsortError(
            f"{path} looks like a recording from {vendor}, but part of it is missing or damaged "
            f"({type(error).__name__}: {' '.join(str(error).split())[:200]}). Copy the whole recording again."
        ) from error


def only_file(path: Path, files: list[Path], vendor: str) -> Path:
    if len(files) > 1:
        raise RtsortError(f"{path} holds {len(files)} {vendor} files. Name one, such as {files[0].relative_to(path)}.")
    return files[0]


@dataclass(frozen=True)
class _Opener:
    path: Path
    form: Format
    arguments: dict[str, Any]

    def open_reader(self, is_first: bool = False) -> Any:
        import neo.rawio

        with explained(self.path, self.form.vendor):
            reader = getattr(neo.rawio, self.form.reader)(**self.arguments, **self.form.options)
            reader.logger.setLevel(logging.WARNING if is_first else logging.ERROR)  # It would repeat itself.
            reader.parse_header()
            if self.form.repair:
                self.form.repair(reader)
        return reader


def find_format(path: Path) -> tuple[Format, list[Path]] | None:
    """The first format that has files at `path`, and those files."""
    for form in FORMATS:
        files = form.find(path)
        if files:
            return form, files
    return None


def find_streams(path: Path) -> list[Stream] | None:
    """None if `path` is in none of these formats."""
    found = find_format(path)
    if found is None:
        return None
    form, files = found
    if form.is_one_file:
        only_file(path, files, form.vendor)
    sets = [_signals_in(path, form, own_files) for own_files in form.parts_in_time(files)]
    streams = []
    for signal in sets[0]:
        if len(sets) == 1:
            streams.append(signal.stream)
        else:
            streams.append(replace(signal.stream, open=partial(_open_in_turn, path, signal, sets)))
    return streams


class _Signal(NamedTuple):
    stream: Stream
    channel_names: frozenset[str]
    clock_start_s: float


def _open_in_turn(path: Path, wanted: _Signal, sets: list[list[_Signal]]) -> Recording:
    """The same channels from each set of files, with the pauses between the sets as gaps."""
    recordings = []
    starts_s = []
    for number, signals in enumerate(sets, 1):
        same = [signal for signal in signals if signal.channel_names == wanted.channel_names]
        if not same:
            raise RtsortError(
                f"{path} was recorded in {len(sets)} parts, and part {number} has other channels than the first. "
                "Copy any files that are missing, or move each part's files to a folder of its own."
            )
        recordings.append(same[0].stream.open())
        starts_s.append(same[0].clock_start_s)
    return join_by_clock(recordings, starts_s)


def _signals_in(path: Path, form: Format, files: list[Path]) -> list[_Signal]:
    opener = _Opener(path, form, form.arguments(path, files))
    reader = opener.open_reader(is_first=True)
    if reader.block_count() > 1:
        raise RtsortError(f"{path} holds {reader.block_count()} experiments. Name the folder of one.")
    if not reader.signal_streams_count() and reader.spike_channels_count():
        raise RtsortError(
            f"{path} is a {form.vendor} file with spike snippets but no continuous signal, which sorting needs. "
            "Name the file with the wideband or spike-band samples, or record those too."
        )
    signals = _joined_signals(reader) if form.joins_streams else _signals(reader)
    has_wideband = any(name == "WB-Wideband" for name, _ in signals)
    groups = [group for group in form.sampled_alike(reader) if len(group) > 1] if form.sampled_alike else []
    pieces_of_groups = [[stream] for group in groups for stream in group]
    signals += [(_name_by_channels(reader, group), group) for group in groups]
    found = []
    for name, parts in signals:
        if path.name == "continuous.dat" and not name.endswith(path.resolve().parent.name):
            continue
        is_filtered_copy = has_wideband and name.startswith("SP")  # Plexon stores both bands of the same electrodes.
        if form.joins_streams:
            is_neural = _is_voltage(reader, parts[0])
        elif form.sampled_alike:
            is_neural = parts not in pieces_of_groups
        else:
            is_neural = not is_filtered_copy and not _NOT_NEURAL.search(name)
        rate_hz = float(reader.get_signal_sampling_rate(parts[0]))
        n_channels = sum(reader.signal_channels_count(part) for part in parts)
        kept_reader = None if form.is_quick_to_open else reader
        stream = Stream(name, rate_hz, n_channels, is_neural, partial(_open, opener, kept_reader, parts))
        found.append(_Signal(stream, frozenset(_channel_names(reader, parts)), form.clock_start_s(reader, parts[0])))
    return found


def _channel_names(reader: Any, parts: list[int]) -> list[str]:
    return [name for part in parts for name in channels_of(reader, part)["name"].tolist()]


def _name_by_channels(reader: Any, parts: list[int]) -> str:
    names = sorted(_channel_names(reader, parts), key=natural_key)
    return f"{names[0]} to {names[-1]}"


def _microvolts_in(unit: str) -> float | None:
    """None if it is no voltage. In Spike2 the user types the unit, so it comes in any spelling and letter case."""
    voltage = _VOLTAGE.fullmatch(unit.strip().lower())
    return _MICROVOLTS[voltage[1]] if voltage else None


def _is_voltage(reader: Any, stream: int) -> bool:
    return _microvolts_in(channels_of(reader, stream)["units"][0]) is not None


def _signals(reader: Any) -> list[tuple[str, list[int]]]:
    """The name of each signal, and which of neo's streams make it up."""
    names = reader.header["signal_streams"]["name"].tolist()
    return [(name, [stream]) for stream, name in enumerate(names)]


def _joined_signals(reader: Any) -> list[tuple[str, list[int]]]:
    """Channels belong together if they share a rate, start within a sample of each other, and are all voltages."""
    by_kind: dict[tuple[float, bool], list[list[int]]] = defaultdict(list)
    segments = range(reader.segment_count(0))
    starts_s = []
    for stream in range(reader.signal_streams_count()):
        rate_hz = float(reader.get_signal_sampling_rate(stream))
        is_voltage = _is_voltage(reader, stream)
        starts_s.append(np.array([reader.get_signal_t_start(0, segment, stream) for segment in segments]))
        for group in by_kind[rate_hz, is_voltage]:
            if np.abs(starts_s[stream] - starts_s[group[0]]).max() * rate_hz < 1:
                group.append(stream)
                break
        else:
            by_kind[rate_hz, is_voltage].append([stream])
    names = reader.header["signal_streams"]["name"].tolist()
    signals = []
    for groups in by_kind.values():
        for group in groups:
            name = names[group[0]] if len(group) == 1 else f"{names[group[0]]} to {names[group[-1]]}"
            signals.append((name, group))
    return signals


def _electrodes(form: Format, names: tuple[str, ...]) -> tuple[int, ...]:
    candidates = spike_channels(names, len(names))
    if form.not_electrodes is None:
        return candidates
    return tuple(channel for channel in candidates if not re.match(form.not_electrodes, names[channel])) or candidates


def _started(opener: _Opener, reader: Any) -> str | None:
    """A missing or impossible date is no reason to refuse the samples."""
    try:
        start = opener.form.start(opener.path, reader)
    except (ValueError, KeyError, OverflowError, OSError):
        return None
    return start.isoformat() if start and start.year >= EARLIEST_YEAR else None


def _timeline(opener: _Opener, reader: Any, parts: list[int], rate_hz: float) -> list[tuple[int, Stretch]]:
    """Every stretch with its segment. Their samples are counted from the start of the first segment."""
    timeline = []
    end_sample = 0
    end_s = None
    for segment in range(reader.segment_count(0)):
        start_s = float(reader.get_signal_t_start(0, segment, parts[0]))
        pause = 0 if end_s is None else max(0, round((start_s - end_s) * rate_hz))
        start_sample = end_sample + pause
        stretches = opener.form.stretches(opener.path, reader, segment, parts[0])
        if len(parts) > 1:
            stretches = [Stretch(0, _shared_length(opener.path, reader, segment, parts), 0)]
        for stretch in stretches:
            timeline.append((segment, stretch._replace(sample=start_sample + stretch.sample)))
        span = stretches[-1].sample + stretches[-1].n_samples
        end_sample = start_sample + span
        end_s = start_s + span / rate_hz
    return timeline


def _shared_length(path: Path, reader: Any, segment: int, parts: list[int]) -> int:
    """Channels that are sampled in turn may end one sample apart."""
    lengths = [int(reader.get_signal_size(0, segment, part)) for part in parts]
    if max(lengths) - min(lengths) > 1:
        logger.warning(
            "The channels of %s differ in length. The last %d samples of the longest are left out.",
            path,
            max(lengths) - min(lengths),
        )
    return min(lengths)


def _open(opener: _Opener, kept_reader: Any, parts: list[int]) -> Recording:
    path = opener.path
    form = opener.form
    reader = kept_reader or opener.open_reader()
    channels = np.concatenate([channels_of(reader, part) for part in parts])
    rate_hz = float(channels["sampling_rate"][0])
    with explained(path, form.vendor):
        order = form.order(reader, channels) if form.order else slice(None)
        timeline = _timeline(opener, reader, parts, rate_hz)
    channels = channels[order]
    names = tuple(channels["name"].tolist())
    uv_per_unit = [_microvolts_in(unit) for unit in channels["units"]]
    electrodes = _electrodes(form, names)

    # All channels are brought to the scale of the first electrode, and the right way up.
    gains = channels["gain"] * [microvolts or 1.0 for microvolts in uv_per_unit]
    gain = abs(float(gains[electrodes[0]]))
    scale = None if (gains[list(electrodes)] == gain).all() else (gains / gain).astype(np.float32)
    uv_per_bit = gain if uv_per_unit[electrodes[0]] else None

    def blocks() -> Iterator[tuple[int, RawArray]]:
        reader = kept_reader or opener.open_reader()
        length = block_length(len(names))
        n_values = 0
        for segment, stretch in timeline:
            for done in range(0, stretch.n_samples, length):
                if n_values > REOPEN_VALUES and kept_reader is None:
                    reader = opener.open_reader()
                    n_values = 0
                first = stretch.place + done
                stop = first + min(length, stretch.n_samples - done)
                with explained(path, form.vendor):
                    pieces = [form.read(reader, segment, part, first, stop) for part in parts]
                block = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
                block = np.ascontiguousarray(block[:, order])
                n_values += block.size
                yield stretch.sample + done, block if scale is None else block * scale

    started = _started(opener, reader)
    info = StreamInfo(str(path), rate_hz, len(names), uv_per_bit, names, spike_channels=electrodes, started=started)
    n_samples = sum(stretch.n_samples for _, stretch in timeline)
    _, last = timeline[-1]
    return Recording(info, n_samples, blocks, is_gapless=last.sample + last.n_samples == n_samples)
