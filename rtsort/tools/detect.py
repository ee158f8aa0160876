"""`rtsort detect`: the spikes of a recording, labelled only by channel."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int32Array, Int64Array
from rtsort.core.model import n_samples
from rtsort.core.probe import Probe
from rtsort.core.records import Event, Spikes
from rtsort.core.settings import Settings
from rtsort.detection.detector import Detector
from rtsort.detection.peaks import neighbours, robust_sigma, zero_phase_band_pass
from rtsort.engine.conditioning.band import pass_band_hz
from rtsort.learning.noise.levels import find_faults
from rtsort.learning.noise.neighbours import ESTIMATED, LayoutEstimator
from rtsort.sorting.setup import Setup
from rtsort.sources.recording import Recording
from rtsort.storage.recorder import Recorder
from rtsort.storage.run_folder import EVENTS, SPIKE_JOURNAL, json_line, spike_records

logger = logging.getLogger(__name__)

PIECE_VALUES = 1 << 23
SHORTEST_PIECE_S = 3.0
LONGEST_PIECE_S = 60.0
"""Levels and thresholds are set afresh for each piece. It is as long as memory allows, within this range."""
MARGIN_MS = 20.0
"""A piece reaches this far into its neighbours, so that the filter's edges fall outside its own part."""
MARTINEZ_BAND_HZ = (300.0, 3000.0)
NOISE_SAMPLES = 50_000
"""A piece's noise level is measured on about this many."""
HIGHEST_SHOWN_SIGMA = 99


class Choice(NamedTuple):
    method: str
    validation: str | None
    polarity: str


class _Piece(NamedTuple):
    first_sample: int
    raw: Float32Array
    """(n_channels, n_samples), with its margins."""
    own_start: int
    own_stop: int
    """The columns between these two are in no other piece's own part."""


def _piece_length(n_channels: int, rate_hz: float) -> int:
    return int(np.clip(PIECE_VALUES / n_channels, SHORTEST_PIECE_S * rate_hz, LONGEST_PIECE_S * rate_hz))


def _pieces(recording: Recording, channels: Int32Array) -> Iterator[_Piece]:
    """None of them spans a gap."""
    length = _piece_length(len(channels), recording.info.rate_hz)
    margin = n_samples(MARGIN_MS, recording.info.rate_hz)
    held: list[Float32Array] = []
    n_held = 0
    first_sample = 0
    own_start = 0
    for first, block in recording.blocks():
        if held and first != first_sample + n_held:
            yield _Piece(first_sample, np.concatenate(held).T, own_start, n_held)
            held = []
        if not held:
            n_held = 0
            first_sample = first
            own_start = 0
        held.append(block[:, channels].astype(np.float32))
        n_held += len(block)
        while n_held >= 3 * length // 2:  # So that the last piece is never too short to measure.
            whole = np.concatenate(held)
            yield _Piece(first_sample, whole[: length + margin].T, own_start, length)
            held = [whole[length - margin :]]
            n_held = len(held[0])
            first_sample += length - margin
            own_start = margin
    if held:
        yield _Piece(first_sample, np.concatenate(held).T, own_start, n_held)


def _bridge_in_place(raw: Float32Array) -> Int64Array:
    """Interpolates over NaN and infinity in `raw`, (n_channels, n_samples). Returns the columns that had any."""
    is_bad = ~np.isfinite(raw)
    for row in np.flatnonzero(is_bad.any(axis=1)):
        known = np.flatnonzero(~is_bad[row])
        raw[row] = np.interp(np.arange(raw.shape[1]), known, raw[row, known]) if len(known) else 0
    return np.flatnonzero(is_bad.any(axis=0))


def _with_neighbours(probe: Probe, band_passed: Float32Array, rate_hz: float) -> Probe:
    """`band_passed` is (n_channels, n_samples)."""
    if probe.name != "unknown":
        return probe
    logger.warning("No --probe was given, so neighbouring channels are estimated from the data.")
    estimator = LayoutEstimator(rate_hz)
    estimator.add(band_passed)
    return estimator.probe(ESTIMATED).on_channels(probe.channels)


def _tally(figures: dict[str, Any], n_spikes: int, noise: float, fits: list[dict[str, float]]) -> dict[str, Any]:
    """One channel's figures with one more piece. `fits` are Takekawa's, one for each sign."""
    updated = figures | {"spikes": figures.get("spikes", 0) + n_spikes, "noise": noise}
    if fits:
        best = max(fits, key=lambda fit: fit["true"])
        updated["width_ms"] = best["width_ms"]
        updated["threshold_sigma"] = min(best["threshold_sigma"], HIGHEST_SHOWN_SIGMA)
        updated["estimated_true"] = figures.get("estimated_true", 0) + round(best["true"])
        updated["estimated_false"] = figures.get("estimated_false", 0) + round(best["false"])
    return updated


class _PieceDetector:
    """Finds the spikes of one piece after another, and keeps each channel's figures."""

    def __init__(self, choice: Choice, probe: Probe, settings: Settings, rate_hz: float, gain: float) -> None:
        self._choice = choice
        self._probe = probe
        self._rate_hz = rate_hz
        self._gain = gain
        self._band_hz = MARTINEZ_BAND_HZ if choice.method == "threshold" else pass_band_hz(settings, rate_hz)
        self._detector: Detector | None = None
        """Made from the first piece, which may have to show which channels are neighbours."""
        self.figures: list[dict[str, Any]] = [{"channel": channel} for channel in probe.channels.tolist()]

    def detect(self, piece: _Piece) -> tuple[Spikes, Float64Array]:
        """The spikes of the piece's own part, and their (n_spikes,) times in seconds, which fall between samples."""
        band_passed = zero_phase_band_pass(piece.raw, self._band_hz, self._rate_hz)
        if self._detector is None:
            probe = _with_neighbours(self._probe, band_passed, self._rate_hz)
            self._detector = Detector(*self._choice, neighbours(probe), self._rate_hz)
        sigma = robust_sigma(band_passed, NOISE_SAMPLES)
        is_good = np.array(find_faults(sigma, None)) == ""
        inverse_sigma = np.divide(1, sigma, out=np.zeros_like(sigma), where=is_good)
        signal = band_passed if self._choice.validation else piece.raw
        peaks = self._detector(np.ascontiguousarray(signal), inverse_sigma)

        nearest_columns = np.rint(peaks.time).astype(np.int64)
        is_own = (nearest_columns >= piece.own_start) & (nearest_columns < piece.own_stop)
        columns = nearest_columns[is_own]
        rows = peaks.channel[is_own]
        channels = self._probe.channels[rows]
        spikes = Spikes(piece.first_sample + columns, channels, channels, band_passed[rows, columns])
        time_s = (piece.first_sample + peaks.time[is_own]) / self._rate_hz

        for row, figures in enumerate(self.figures):
            fits = []
            if is_good[row]:
                fits = [fit for (fitted_row, _), fit in self._detector.estimates.items() if fitted_row == row]
            n_spikes = int(np.count_nonzero(rows == row))
            self.figures[row] = _tally(figures, n_spikes, float(sigma[row] * self._gain), fits)
        return spikes, time_s


def detect_recording(
    recording: Recording,
    setup: Setup,
    choice: Choice,
    out: Path,
    overwrite: bool,
    should_stop: Callable[[], bool],
    on_progress: Callable[[int], None],
) -> list[dict[str, Any]]:
    """Returns a row of figures per channel. Stopping early still finishes the folder."""
    info = recording.info
    rate_hz = info.rate_hz
    probe = setup.probe(info)
    gain = setup.gain(info) or 1
    detector = _PieceDetector(choice, probe, setup.config.sorting, rate_hz, gain)
    description = setup.description("detect") | setup.stream_fields(info) | setup.file_fields(info, origin=0)
    recorder = Recorder(out, description | choice._asdict(), overwrite)
    end_sample = 0
    n_read = 0

    def note_gap(sample: int, count: int, reason: str) -> None:
        event = Event("gap", sample, f"Gap of {count} samples ({reason}).", {"n_samples": count, "reason": reason})
        logger.warning("At %.1f s: %s", sample / rate_hz, event.message)
        recorder.append(EVENTS, json_line(event.plain()))

    try:
        for piece in _pieces(recording, probe.channels):
            n_missing = piece.first_sample + piece.own_start - end_sample
            if n_missing > 0:
                note_gap(end_sample, n_missing, "missing")
            bridged = _bridge_in_place(piece.raw)
            own_bridged = bridged[(bridged >= piece.own_start) & (bridged < piece.own_stop)]
            if len(own_bridged):
                note_gap(piece.first_sample + int(own_bridged[0]), len(own_bridged), "not_finite")
            end_sample = piece.first_sample + piece.own_stop
            n_read += piece.own_stop - piece.own_start
            if piece.raw.shape[1] < n_samples(MARGIN_MS, rate_hz):
                continue
            spikes, time_s = detector.detect(piece)
            recorder.append(SPIKE_JOURNAL, spike_records(spikes, time_s, gain).tobytes())
            on_progress(n_read)
            if should_stop():
                break
    finally:
        is_complete = n_read == recording.n_samples
        recorder.finish(end_sample=end_sample, whole_recording=is_complete, channels=detector.figures)
    return detector.figures
