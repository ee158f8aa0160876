"""`rtsort sort` on a span of a recording."""

import csv
import json

import numpy as np
import pytest

from benchmarks.harness.processes import rtsort
from rtsort import RtsortError
from rtsort.config import Input
from rtsort.sources.opening import open_recording
from rtsort.sources.span import cut_span
from tests.support import vendors


def test_spikes_and_markers_keep_the_recordings_time(tetrode_file, tetrode_model, tetrode_result, tmp_path):
    (tmp_path / "trials.csv").write_text("cue_ms,level\n1000,early\n5000,-10 dB\n11000,late\n")
    run = tmp_path / "run"
    trials = f"{tmp_path / 'trials.csv'},time=cue_ms"
    span = ("--start-s", 4, "--end-s", 7)
    result = rtsort("sort", *tetrode_file, "--model", tetrode_model, *span, "--trials", trials, "--out", run)
    assert "2 trial markers lie outside" in result.stderr
    description = json.loads((run / "run.json").read_text())
    assert (description["first_sample"], description["end_sample"]) == (120_000, 210_000)
    assert not description["whole_recording"]
    samples = np.load(run / "spike_times.npy")
    assert samples.min() >= 120_000 and samples.max() < 210_000
    whole = tetrode_result.spikes
    expected = whole.sample[(whole.sample >= 120_000) & (whole.sample < 210_000) & (whole.unit >= 0)]
    assert np.mean(np.abs(expected[:, None] - samples).min(axis=1) <= 1) > 0.97
    rtsort("export", run, "--format", "csv")
    (marker,) = csv.DictReader((run / "csv/markers.csv").read_text().splitlines())
    assert (marker["sample"], marker["label"]) == ("150000", "-10 dB")


def test_a_span_keeps_gaps_and_must_hold_samples(tmp_path):
    data = np.arange(8192, dtype=np.int16)[:, None]
    kept = np.r_[0:3072, 5120:8192]
    recording = open_recording(str(vendors.open_ephys_continuous(tmp_path, data[kept], kept)), Input())
    span = cut_span(recording, 0.1, 0.2)
    pieces = [(first, block[0, 0], len(block)) for first, block in span.blocks()]
    assert pieces == [(3000, 3000, 72), (5120, 5120, 880)] and span.n_samples == 952
    mistakes = [(0.11, 0.12, "no samples"), (9, None, "no samples"), (2, 1, "not its length"), (-1, 1, "seconds")]
    for start_s, end_s, words in mistakes:
        with pytest.raises(RtsortError, match=words):
            cut_span(recording, start_s, end_s)


def test_a_span_of_an_endless_source_has_an_end():
    span = cut_span(open_recording("demo:", Input()), None, 0.1)
    assert span.n_samples == round(0.1 * span.info.rate_hz)
    assert all(marker.sample < span.n_samples for marker in span.markers())
