"""From what the user typed to a source or a recording."""

import dataclasses
import json
import logging
from pathlib import Path

from rtsort.config import Input
from rtsort.core.errors import RtsortError
from rtsort.core.limits import RATE_TOLERANCE, check_channels, check_rate
from rtsort.probe.files import load_probe
from rtsort.sources.base import Source, StreamInfo
from rtsort.sources.files import kept_signal, plain_files, session, vendors
from rtsort.sources.files.raw_files import open_raw
from rtsort.sources.live import frames
from rtsort.sources.live.intan import IntanSource
from rtsort.sources.live.lsl import LslSource
from rtsort.sources.live.open_ephys import OpenEphysSource
from rtsort.sources.live.replay import ReplaySource
from rtsort.sources.live.spikeglx import SpikeGlxSource
from rtsort.sources.recording import Recording, choose_stream
from rtsort.sources.trials.table import read_trial_table
from rtsort.system.files import read_text

logger = logging.getLogger(__name__)

DEMO = "demo:"
_LIVE_PREFIXES = ("lsl:", "openephys:", "spikeglx:", "intan:", "tcp:", "tcp-listen:", "po8e:")


def is_live(name: str | list[str]) -> bool:
    if isinstance(name, list):
        return False
    return name == "-" or name.startswith(_LIVE_PREFIXES)


def open_source(name: str | list[str], options: Input) -> Source:
    if isinstance(name, list) or not is_live(name):
        _refuse_counter(name if isinstance(name, str) else "a list of files", options)
        return ReplaySource(open_recording(name, options))
    _refuse_raw_options(name, options)
    scheme, _, rest = name.partition(":")
    if scheme == "openephys":
        _refuse_counter(name, options)
        return OpenEphysSource(rest)
    if scheme == "spikeglx":
        _refuse_counter(name, options)
        return SpikeGlxSource(rest, options)
    if scheme == "intan":
        _refuse_counter(name, options)
        return IntanSource(rest, options)
    if scheme == "lsl":
        if not rest:
            raise RtsortError("The stream's name is missing. Write lsl:NAME.")
        return LslSource(rest, options.counter_channel)
    if scheme == "po8e":
        from rtsort.sources.live.po8e import open_po8e

        return open_po8e(rest, options)
    return frames.open_frames(name, options)


def open_recording(name: str | list[str], options: Input) -> Recording:
    """A file or folder, or a list of them that make up one session. Doubts about it are logged."""
    if name == DEMO:
        from rtsort.sources.demo import open_demo

        return open_demo()
    if isinstance(name, list):
        recording = _open_list(name, options)
    elif is_live(name):
        raise RtsortError(f"{name} is a live stream, and this command needs a recording. Use `rtsort run {name}`.")
    else:
        recording = _open_path(_existing(name), options)
    check_rate(recording.info.rate_hz)
    check_channels(recording.info.n_channels)
    check_agrees(recording.info, options)
    if recording.n_samples == 0:
        raise RtsortError(f"{recording.info.name} holds no samples. Check that the recording was saved.")
    for doubt in recording.doubts:
        logger.warning("%s", doubt)
    return recording


def check_agrees(info: StreamInfo, options: Input) -> None:
    """A source that describes itself is believed, but an option that contradicts it is not ignored."""
    for flag, given, actual in (("rate", options.rate, info.rate_hz), ("channels", options.channels, info.n_channels)):
        if given is not None and abs(given - actual) > RATE_TOLERANCE * actual:
            raise RtsortError(f"--{flag} is {given:.10g}, but {info.name} says {actual:.10g}. Leave --{flag} out.")


def _refuse_counter(name: str, options: Input) -> None:
    if options.counter_channel is not None:
        raise RtsortError(f"--counter-channel is for LSL, raw frames and the PO8e, not {name}. Leave it out.")


def _refuse_raw_options(name: str | Path, options: Input) -> None:
    if options.header_bytes:
        raise RtsortError(f"--header-bytes is for raw files, and {name} is not one. Leave it out.")
    if options.layout == "channel-major":
        raise RtsortError(f"--layout is for raw files, and {name} is not one. Leave it out.")


def _existing(name: str) -> Path:
    path = Path(name)
    if not path.exists():
        stream = name if path.name == name and not path.suffix else "NAME"
        raise RtsortError(f"There is no recording at {path}. Check the path; for a live stream, write lsl:{stream}.")
    return path


def _open_list(names: list[str], options: Input) -> Recording:
    for name in names:
        if is_live(name) or name == DEMO:
            raise RtsortError(f"{name} is a stream, and only files can be joined into a session. Name it alone.")
    given = [_existing(name) for name in names]
    paths = given if options.keep_order else session.in_natural_order(given)
    if paths != given:
        logger.warning("The files are taken in the natural order of their names. To keep yours, add --keep-order.")
    name = f"{paths[0]} to {paths[-1].name} ({len(paths)} files)"
    return session.open_session(name, paths, lambda path: _open_path(path, options))


def _open_path(path: Path, options: Input) -> Recording:
    if (path / "recording.bin").is_file() and (path / "meta.json").is_file():
        _refuse_raw_options(path, options)
        return _open_simulated(path)
    if kept_signal.is_run_with_signal(path):
        _refuse_raw_options(path, options)
        return kept_signal.open_kept_signal(path)
    suffix = path.suffix.lower()
    if path.is_file() and suffix in (".npy", ".wav"):
        _refuse_raw_options(path, options)
        open_plain = plain_files.open_npy if suffix == ".npy" else plain_files.open_wav
        return open_plain(path, options)
    vendor_files = vendors.session_files(path) if path.is_dir() else []
    if len(vendor_files) > 1:
        return session.open_session(str(path), vendor_files, lambda file: _open_path(file, options))
    streams = vendors.find_streams(path)
    if streams is not None:
        _refuse_raw_options(path, options)
        return choose_stream(path, streams, options.stream)
    if not path.is_dir():
        return open_raw(path, options)
    files = session.plain_files_in(path)
    if not files:
        raise RtsortError(
            f"{path} holds no {', '.join(vendors.VENDOR_NAMES[:-1])} or {vendors.VENDOR_NAMES[-1]} recording, and no "
            f"file that ends in {', '.join(session.PLAIN_SUFFIXES)}. Name the recording's own folder or file."
        )
    if len(files) == 1:
        return _open_path(files[0], options)
    return session.open_session(str(path), files, lambda file: _open_path(file, options))


def _open_simulated(folder: Path) -> Recording:
    """The folder that `rtsort simulate` writes."""
    try:
        meta = json.loads(read_text(folder / "meta.json", "description"))
        described = {key: meta[key] for key in ("rate", "channels", "dtype", "uv_per_bit")}
        options = Input(**described, header_bytes=0, layout="interleaved")
    except (ValueError, KeyError, TypeError) as error:
        raise RtsortError(
            f"{folder}/meta.json is not usable. Name recording.bin, with --rate and --channels."
        ) from error
    recording = open_raw(folder / "recording.bin", options)
    probe = load_probe(folder / "probe.json") if (folder / "probe.json").is_file() else None
    info = dataclasses.replace(recording.info, probe=probe)
    table = folder / "trials.csv"
    markers = read_trial_table(table, info.rate_hz) if table.is_file() else []
    return dataclasses.replace(recording, info=info, markers=lambda: markers)
