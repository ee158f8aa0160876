"""The stores of a TDT block whose samples are in its `.tev` file.

That file holds packets, each a short run of one channel's samples. The index has a record for each packet.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtsort.core.arrays import Int64Array, RawArray, RecordArray
from rtsort.core.errors import RtsortError
from rtsort.core.records import TrialMarker
from rtsort.sources.files.tdt_block import DTYPES, describe_store, with_suffix
from rtsort.sources.files.tdt_index import RECORD, STREAM, STREAM_IN_SEV, read_batches, read_epocs
from rtsort.sources.recording import Recording, Stream, block_length

GAP_S = 2e-5
"""An index's times are doubles of Unix time, good to a microsecond. A step this far off is a gap."""
_WORD_BYTES = 4
_RECORD_WORDS = 10
"""A record's `words` counts these, its own, as well as those of its packet."""


def _first_records(index: Path) -> RecordArray:
    """The first record of each channel of each store of samples. A store may start at any time in the block."""
    firsts = np.empty(0, RECORD)
    for batch in read_batches(index):
        records = np.concatenate([firsts, batch[np.isin(batch["kind"], (STREAM, STREAM_IN_SEV))]])
        store_numbers = records["store"].copy().view("<u4").astype(np.int64)
        _, places = np.unique(store_numbers << 16 | records["channel"], return_index=True)
        firsts = records[np.sort(places)]
    return firsts


def find_streams(index: Path, has_sev_files: bool) -> list[Stream]:
    """Every store of samples that the index names, also those whose samples are in SEV files."""
    records = _first_records(index)
    if len(records) and not has_sev_files and not with_suffix(index.parent, ".tev"):
        raise RtsortError(
            f"The TDT block {index.parent} has an index but no .tev or .sev samples. Copy the whole block. "
            f"Its fastest stream has {records['rate'].max():.10g} Hz."
        )
    streams = []
    for store in np.unique(records["store"]):
        own = records[records["store"] == store]
        channels = np.unique(own["channel"]).tolist()
        stream = Stream(
            name=store.decode("latin-1"),
            rate_hz=float(own["rate"][0]),
            n_channels=len(channels),
            is_neural=True,
            open=partial(_open, index, own[0], channels),
        )
        streams.append(stream)
    return streams


def _record_rows(index: Path, store: bytes, n_channels: int) -> Iterator[RecordArray]:
    """The store's records in batches of (n_times, n_channels). A time that lacks a channel is left out."""
    waiting = np.empty(0, RECORD)
    for batch in read_batches(index):
        is_own = (batch["store"] == store) & (batch["kind"] == STREAM)
        waiting = np.concatenate([waiting, batch[is_own]])
        waiting = waiting[np.lexsort((waiting["channel"], waiting["time"]))]
        _, starts, counts = np.unique(waiting["time"], return_index=True, return_counts=True)
        whole_starts = starts[counts == n_channels]
        yield waiting[whole_starts[:, None] + np.arange(n_channels)]
        if len(whole_starts):
            waiting = waiting[whole_starts[-1] + n_channels :]


def _split_at_gaps(rows: RecordArray, packet_s: float, most_rows: int) -> list[RecordArray]:
    """(n_times, n_channels) records in pieces that have no gap, and from 1 to `most_rows` rows."""
    steps_s = np.diff(rows["time"][:, 0])
    after_gaps = np.flatnonzero(np.abs(steps_s - packet_s) > GAP_S) + 1
    cuts = np.union1d(after_gaps, np.arange(most_rows, len(rows), most_rows))
    return [piece for piece in np.split(rows, cuts) if len(piece)]


def _read_packets(file: Path, offsets: Int64Array, packet_bytes: int, dtype: np.dtype) -> RawArray:
    """(n_samples, n_channels), from the packets that begin at these (n_times, n_channels) bytes."""
    packet_at_byte = sliding_window_view(np.memmap(file, np.uint8, "r"), packet_bytes)
    packets = packet_at_byte[offsets].view(dtype)
    return packets.transpose(0, 2, 1).reshape(-1, offsets.shape[1])


def _open(index: Path, first_record: np.void, channels: list[int]) -> Recording:
    folder = index.parent
    store = first_record["store"].decode("latin-1")
    sample_format = int(first_record["format"])
    tev_files = with_suffix(folder, ".tev")
    if first_record["kind"] == STREAM_IN_SEV or not tev_files or sample_format not in DTYPES:
        raise RtsortError(f"The samples of store {store} are missing from {folder}. Copy its .sev or .tev files there.")
    tev = tev_files[0]
    rate_hz = float(first_record["rate"])
    dtype = np.dtype(DTYPES[sample_format])
    packet_bytes = _WORD_BYTES * (int(first_record["words"]) - _RECORD_WORDS)
    packet_samples = packet_bytes // dtype.itemsize
    record_rows = partial(_record_rows, index, first_record["store"], len(channels))

    tev_bytes = tev.stat().st_size
    n_samples = 0
    for rows in record_rows():
        n_samples += len(rows) * packet_samples
        if rows.size and rows["offset"].max() + packet_bytes > tev_bytes:
            raise RtsortError(f"{tev} is shorter than its index says. Copy it again, once the block has ended.")

    def blocks() -> Iterator[tuple[int, RawArray]]:
        packet_s = packet_samples / rate_hz
        most_rows = max(1, block_length(len(channels)) // packet_samples)
        sample = 0
        expected_time = None
        for rows in record_rows():
            for piece in _split_at_gaps(rows, packet_s, most_rows):
                times = piece["time"][:, 0]
                if expected_time is not None:
                    sample += max(0, round((times[0] - expected_time) * rate_hz))
                yield sample, _read_packets(tev, piece["offset"], packet_bytes, dtype)
                sample += len(piece) * packet_samples
                expected_time = times[-1] + packet_s

    def markers() -> list[TrialMarker]:
        first_rows = next(rows for rows in record_rows() if len(rows))
        return read_epocs(index, float(first_rows["time"][0, 0]), rate_hz)

    return Recording(describe_store(folder, store, rate_hz, channels, dtype), n_samples, blocks, markers=markers)
