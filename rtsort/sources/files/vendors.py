"""Which vendor's recording a file or folder is."""

from pathlib import Path

from rtsort.sources.base import files_in
from rtsort.sources.files import neo_files, nwb, open_ephys_continuous, spikeglx, tdt, unreadable
from rtsort.sources.files.neo_formats import FORMATS
from rtsort.sources.recording import Stream

VENDOR_NAMES: tuple[str, ...] = ("TDT", "SpikeGLX", *dict.fromkeys(form.vendor for form in FORMATS), "NWB")
_FOLDER_SUFFIXES = (".tsq", ".sev", ".meta", ".continuous")
"""A folder with these is TDT's, SpikeGLX's or Open Ephys's, whatever was exported into it later."""


def find_streams(path: Path) -> list[Stream] | None:
    """The signals in a vendor's file or folder. None if it is no vendor's, and so may be raw frames.

    Raises RtsortError for a format that is known but cannot be read.
    """
    for reader in (tdt, spikeglx, neo_files, open_ephys_continuous, nwb):
        streams: list[Stream] | None = reader.find_streams(path)
        if streams is not None:
            return streams
    unreadable.refuse_known(path)
    return None


def session_files(folder: Path) -> list[Path]:
    """The files in `folder` that are each a whole recording, all of one format, in natural order."""
    if any(file.suffix.lower() in _FOLDER_SUFFIXES for file in files_in(folder)):
        return []
    found = neo_files.find_format(folder)
    if found is None:
        return nwb.find_files(folder)
    form, files = found
    return files if form.is_one_file else []
