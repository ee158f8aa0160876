"""A session that was saved in many files, read as one recording."""

import dataclasses
import datetime
import itertools
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.limits import RATE_TOLERANCE
from rtsort.core.records import TrialMarker
from rtsort.sources.base import StreamInfo, natural_key
from rtsort.sources.recording import Recording
from rtsort.storage.run_folder import OWN_FILES

logger = logging.getLogger(__name__)

PLAIN_SUFFIXES = (".bin", ".dat", ".raw", ".npy", ".wav")
MOST_DOUBTS = 3
"""What is wrong with one file is usually wrong with all of them."""
TAIL_SAMPLES = 50
JUMP_STEPS = 3.0
"""A step from one file to the next is a jump if it is this many times the largest of the TAIL_SAMPLES before it."""
SKIP_STEPS = 1.5
"""A missing file doubles the step between names. This is halfway from the usual step to that."""
CLOCK_SLACK_S = 0.1
"""A part may seem to begin this much before the last one ended, since a stated rate is not exact."""
_DATE_AND_TIME = re.compile(r"(?<![0-9])[0-9]{6}_[0-9]{6}(?![0-9])")
_CHANNEL_NUMBER = re.compile(r"(?<![a-z])(ch|chan|channel|csc|electrode|amp-[a-h])[-_ ]?[0-9]+", re.IGNORECASE)


@dataclass(frozen=True)
class SessionFile:
    path: str
    first_sample: int
    """The index in the session of the file's sample 0."""
    n_samples: int
    """With its gaps, so that the next file starts this much later."""
    started: str | None


@dataclass(frozen=True)
class SessionInfo(StreamInfo):
    files: tuple[SessionFile, ...] = ()


def in_natural_order(paths: Sequence[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: [natural_key(part) for part in path.absolute().parts])


def plain_files_in(folder: Path) -> list[Path]:
    """The raw, .npy or WAV files of a folder, in natural order, without the arrays of a run."""
    visible = [file for file in folder.iterdir() if file.is_file() and not file.name.startswith(".")]
    signals = [file for file in visible if file.suffix.lower() in PLAIN_SUFFIXES and file.name not in OWN_FILES]
    files = in_natural_order(signals)
    suffixes = sorted({file.suffix.lower() for file in files})
    if len(suffixes) > 1:
        raise RtsortError(
            f"{folder} holds {' and '.join(suffixes)} files, so it is unclear which are the session. "
            f"Name them, as in {folder / ('*' + suffixes[0])}."
        )
    unnumbered_names = {_CHANNEL_NUMBER.sub("", file.name) for file in files}
    if len(unnumbered_names) < len(files):
        raise RtsortError(
            f"The files in {folder} are named as one for each channel, not as one after another in time. "
            "Join the channels into one file. If they do follow each other, name the files instead of the folder."
        )
    return files


def open_session(name: str, paths: Sequence[Path], open_file: Callable[[Path], Recording]) -> Recording:
    """Join `paths` end to end. Each is opened now to be checked, and again when its turn comes: none is kept open."""
    _check_distinct(paths)
    first = open_file(paths[0])
    first_traits = _traits(first)
    files: list[SessionFile] = []
    doubts: list[str] = []
    next_sample = 0
    n_samples = 0
    for path in paths:
        recording = open_file(path) if files else first
        if not recording.n_samples:
            raise RtsortError(f"{path} holds no samples. Check that it was saved, or name the other files without it.")
        _check_alike(paths[0], first_traits, path, _traits(recording))
        span = _span(recording)
        files.append(SessionFile(str(path.resolve()), next_sample, span, recording.info.started))
        doubts.extend(recording.doubts)
        next_sample += span
        n_samples += recording.n_samples

    rough_joins: set[SessionFile] = set()

    def blocks() -> Iterator[tuple[int, RawArray]]:
        tail = np.empty((0, 0))
        for path, file in zip(paths, files, strict=True):
            for first, block in _blocks_of(open_file(path), file):
                if first == file.first_sample and file not in rough_joins and _jumps(tail, block):
                    rough_joins.add(file)
                    logger.warning(
                        "The signal jumps at sample %d, where %s begins, so it does not continue the file before. "
                        "Distrust spikes within a few milliseconds of that sample.",
                        first,
                        path,
                    )
                tail = block[-TAIL_SAMPLES:].copy()
                yield first, block

    def markers() -> Iterator[TrialMarker]:
        for path, file in zip(paths, files, strict=True):
            for marker in open_file(path).markers():
                yield marker.shifted(file.first_sample)

    doubts = _missing_files(paths) + doubts
    if len(doubts) > MOST_DOUBTS:
        doubts[MOST_DOUBTS:] = [f"There are {len(doubts) - MOST_DOUBTS} more such doubts about the session's files."]
    fields = {field.name: getattr(first.info, field.name) for field in dataclasses.fields(StreamInfo)}
    info = dataclasses.replace(SessionInfo(**fields), name=name, raw_file=None, files=tuple(files))
    logger.info("The session has %d files, from %s to %s.", len(paths), paths[0].name, paths[-1].name)
    return Recording(info, n_samples, blocks, doubts=tuple(doubts), markers=markers)


def join_by_clock(parts: Sequence[Recording], starts_s: Sequence[float]) -> Recording:
    """Join parts that were stamped by one clock, so that a pause is a gap. All get the gain of the first."""
    info = parts[0].info
    first_samples = []
    end_sample = 0
    end_s = starts_s[0]
    for part, start_s in zip(parts, starts_s, strict=True):
        if abs(part.info.rate_hz - info.rate_hz) > RATE_TOLERANCE * info.rate_hz:
            raise RtsortError(f"The parts of {info.name} differ in rate. Move each to a folder of its own.")
        pause = round((start_s - end_s) * info.rate_hz)
        if pause < -CLOCK_SLACK_S * info.rate_hz:
            logger.warning("The clock of %s starts again at sample %d. No gap is left there.", info.name, end_sample)
        first_samples.append(end_sample + (pause if pause > 1 else 0))  # One sample is the rounding of the stamps.
        span = _span(part)
        end_sample = first_samples[-1] + span
        end_s = start_s + span / info.rate_hz

    def blocks() -> Iterator[tuple[int, RawArray]]:
        scales = [np.float32((part.info.uv_per_bit or 1) / (info.uv_per_bit or 1)) for part in parts]
        is_one_gain = all(scale == 1 for scale in scales)
        for part, first_sample, scale in zip(parts, first_samples, scales, strict=True):
            for first, block in part.blocks():
                yield first_sample + first, block if is_one_gain else block * scale

    n_samples = sum(part.n_samples or 0 for part in parts)
    return Recording(info, n_samples, blocks, is_gapless=n_samples == end_sample)


def _counter_or_clock(path: Path) -> float | None:
    """Where a file's name places it: Intan's date and time in seconds, or else its last number."""
    stamp = _DATE_AND_TIME.search(path.stem)
    if stamp:
        try:
            return datetime.datetime.strptime(stamp[0], "%y%m%d_%H%M%S").replace(tzinfo=datetime.UTC).timestamp()
        except ValueError:
            return None
    numbers = re.findall(r"[0-9]{1,15}", path.stem)
    return float(numbers[-1]) if numbers else None


def _missing_files(paths: Sequence[Path]) -> list[str]:
    """A doubt for each place where names that otherwise advance evenly skip ahead."""
    places = [place for place in map(_counter_or_clock, paths) if place is not None]
    if len(places) < len(paths) or len(paths) < 3:
        return []
    steps = np.diff(places)
    usual_step = np.quantile(steps, 0.5, method="lower")
    if usual_step <= 0:
        return []
    return [
        f"By their names, a file is missing between {before.name} and {after.name}. They are joined without a gap, "
        "so later spike times are too early by what is missing. Add the file, or see `files` in run.json."
        for (before, after), step in zip(itertools.pairwise(paths), steps, strict=True)
        if step > SKIP_STEPS * usual_step
    ]


def _check_distinct(paths: Sequence[Path]) -> None:
    seen: set[Path] = set()
    for path in paths:
        if path.resolve() in seen:
            raise RtsortError(f"{path} is named twice, so its spikes would be counted twice. Name each file once.")
        seen.add(path.resolve())


def _traits(recording: Recording) -> dict[str, Any]:
    """What all files of a session must have in common, by the name that a message gives it."""
    info = recording.info
    _, first_block = next(recording.blocks(), (0, None))
    return {
        "rate in Hz": info.rate_hz,
        "channel count": info.n_channels,
        "gain in µV per bit": info.uv_per_bit,
        "sample type": None if first_block is None else first_block.dtype.name,
        "channel names": info.channel_names,
        "site positions": None if info.probe is None else tuple(map(tuple, info.probe.positions_um.tolist())),
    }


def _check_alike(first_path: Path, expected: dict[str, Any], path: Path, found: dict[str, Any]) -> None:
    for trait, ours in found.items():
        theirs = expected[trait]
        if isinstance(ours, float) and isinstance(theirs, float) and abs(ours - theirs) <= RATE_TOLERANCE * theirs:
            continue
        if ours == theirs:
            continue
        if isinstance(ours, tuple) and isinstance(theirs, tuple):
            ours, theirs = _first_difference(ours, theirs)
        raise RtsortError(
            f"{path} and {first_path} differ in {trait}: {_shown(ours)} and {_shown(theirs)}. "
            "They cannot be one session. Name only files that were recorded alike, and sort the others apart."
        )


def _first_difference(ours: tuple[Any, ...], theirs: tuple[Any, ...]) -> tuple[Any, Any]:
    """The first entries that differ, or else both tuples whole."""
    for our_entry, their_entry in zip(ours, theirs, strict=False):
        if our_entry != their_entry:
            return our_entry, their_entry
    return ours, theirs


def _shown(value: Any) -> str:
    if value is None:
        return "unknown"
    return f"{value:.10g}" if isinstance(value, float) else str(value)[:80]


def _span(recording: Recording) -> int:
    """The samples from the file's start to its end, with those that are missing."""
    if recording.is_gapless:
        return recording.n_samples or 0
    return max((first + len(block) for first, block in recording.blocks()), default=0)


def _jumps(before: RawArray, after: RawArray) -> bool:
    """Whether most channels jump from one block to the next. Each is (n_samples, n_channels)."""
    if len(before) < TAIL_SAMPLES or not len(after):
        return False
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(np.vstack([before, after[:1]]).astype(np.float64), axis=0))
    largest_before = steps[:-1].max(axis=0)
    return bool(np.mean(steps[-1] > JUMP_STEPS * largest_before) > 0.5)


def _blocks_of(recording: Recording, file: SessionFile) -> Iterator[tuple[int, RawArray]]:
    """The file's blocks at their place in the session, which no change to the file may move."""
    end = 0
    for first, block in recording.blocks():
        end = first + len(block)
        if first < file.n_samples:
            yield file.first_sample + first, block[: file.n_samples - first]
        if end > file.n_samples:
            logger.warning(
                "%s has grown since it was opened. Its first %d samples are read.", file.path, file.n_samples
            )
            return
    if end < file.n_samples:
        raise RtsortError(f"{file.path} has become shorter since it was opened. Restore it, and start again.")
