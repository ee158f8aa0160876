import dataclasses
import json
import signal

import numpy as np
import pytest

from benchmarks.harness.processes import rtsort, running, wait_until
from rtsort import load_model
from rtsort.engine.conditioning.band import response
from rtsort.tools.sort import zero_phase_peak


def arrays(folder):
    return np.load(folder / "spike_times.npy"), np.load(folder / "spike_clusters.npy")


def test_simulate_then_sort(tmp_path):
    rtsort(
        "simulate", "--out", tmp_path / "sim", "--probe", "tetrode", "--seconds", 8, "--rate", 24414.0625, "--seed", 2
    )
    done = rtsort("sort", tmp_path / "sim", "--out", tmp_path / "run")
    model, truth = load_model(tmp_path / "run"), np.load(tmp_path / "sim/truth.npz")
    with truth:
        largest = truth["samples"][truth["units"] == truth["snr"].argmax()]
    times, clusters = arrays(tmp_path / "run")
    assert np.mean(np.abs(largest[:, None] - times[clusters >= 0]).min(axis=1) <= 2) > 0.95
    assert model.rate_hz == 24414.0625 and "100%" in done.stderr and f"{len(model.units)} units" in done.stdout


def test_the_folder_holds_what_the_library_gives_and_is_not_overwritten(tetrode_file, tetrode_result, tmp_path):
    rtsort("sort", *tetrode_file, "--out", tmp_path)
    times, clusters = arrays(tmp_path)
    assert (times.dtype, clusters.dtype) == (np.int64, np.int32)
    np.testing.assert_array_equal(times, tetrode_result.spikes.sample)
    np.testing.assert_array_equal(clusters, tetrode_result.spikes.unit)
    np.testing.assert_array_equal(np.load(tmp_path / "spike_confidences.npy"), tetrode_result.spikes.confidence)
    description = json.loads((tmp_path / "run.json").read_text())
    assert (description["version"], description["finished"], description["n_spikes"]) == (1, True, len(times))
    assert description["config"]["sorting"]["deconfusion"] == "subtractive"
    assert (tmp_path / "events.jsonl").read_text().count('"unit_born"') >= 3

    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "--overwrite" in rtsort("sort", *tetrode_file, "--out", tmp_path, ok=False).stderr
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "notes.txt").write_text("mine")
    rtsort("sort", *tetrode_file, "--out", tmp_path, "--overwrite")
    assert (tmp_path / "notes.txt").exists() and (tmp_path / "spike_times.npy").read_bytes() == before[
        tmp_path / "spike_times.npy"
    ]


def test_ctrl_c_leaves_a_whole_folder(tmp_path):
    with running("sort", "demo:", "--out", tmp_path) as process:
        wait_until(lambda: (tmp_path / "model.npz").exists(), 120)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130 and "Stopped early" in process.output()
    assert len(arrays(tmp_path)[0]) == json.loads((tmp_path / "run.json").read_text())["n_spikes"] > 0


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (["--probe", "poly2"], "32 channels (0 to 31) but the signal has 4"),
        (["--probe", "nonesuch"], "built-in probe"),
        (["--dtype", "banana"], "--dtype is 'banana'"),
        (["--model", "nowhere.npz"], "no model at"),
        (["--look-ahead-ms", "0"], "--look-ahead-ms"),
    ],
)
def test_mistakes_are_explained_and_leave_nothing_behind(tetrode_file, tmp_path, extra, words):
    assert words in rtsort("sort", *tetrode_file, "--out", tmp_path / "run", *extra, ok=False).stderr
    assert not (tmp_path / "run").exists()


def test_a_session_of_files_with_headers_sorts_as_one_file_does(tetrode, tetrode_result, tmp_path):
    first_samples = [0, 100_001, 250_000]
    paths = [tmp_path / f"part{number}.bin" for number in (8, 9, 10)]
    for path, part in zip(paths, np.split(tetrode.traces, first_samples[1:]), strict=True):
        path.write_bytes(b"twenty bytes of text" + part.T.tobytes())
    flags = ["--rate", tetrode.rate_hz, "--channels", 4, "--header-bytes", 20, "--layout", "channel-major"]
    done = rtsort("sort", *sorted(paths), *flags, "--probe", "tetrode", "--out", tmp_path / "run")
    times, clusters = arrays(tmp_path / "run")
    np.testing.assert_array_equal(times, tetrode_result.spikes.sample)
    np.testing.assert_array_equal(clusters, tetrode_result.spikes.unit)
    description = json.loads((tmp_path / "run/run.json").read_text())
    assert [file["path"] for file in description["files"]] == [str(path) for path in paths]
    assert [file["first_sample"] for file in description["files"]] == first_samples
    assert description["whole_recording"]
    assert description["recording_started"] is None
    assert "filtered peak" in done.stdout


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_printed_peak_has_the_sign_of_the_recorded_spike(tetrode_result, sign):
    model = tetrode_result.model
    time_ms = (np.arange(128) - 30) * 1000 / model.rate_hz
    wide_spike = np.exp(-0.5 * (time_ms / 0.25) ** 2) - 0.5 * np.exp(-0.5 * ((time_ms - 0.7) / 0.3) ** 2)
    spectrum = np.fft.rfft(sign * wide_spike, 512) * response(model.band_hz, model.rate_hz, 512)
    unit = dataclasses.replace(model.units[0], template=np.fft.irfft(spectrum)[None, :128])
    assert np.sign(unit.peak) == -sign
    assert 0.6 < sign * zero_phase_peak(unit, model) < 1.1
