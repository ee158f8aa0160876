"""Files of every released format version open whole. Never make these fixtures again: add new ones beside them."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rtsort as library
from benchmarks.harness.processes import RTSORT, rtsort
from rtsort.config import load_config
from rtsort.core.version import ENGINE_VERSION
from rtsort.storage.run_folder import SPIKE_RECORD
from rtsort.tools.replay import Replay, read_decisions
from tests.support.truth import Canvas

VERSION_1 = Path(__file__).parents[1] / "fixtures/version-1"
ENGINE_HAS_CHANGED = "rtsort 0.1.0, whose engine decided some spikes differently"


def signal():
    canvas = Canvas(library.load_probe("tetrode"), 6, rate_hz=24414.0625)
    canvas.draw(np.arange(0.05, 5.9, 0.083), [20, 9, 5, 3]).draw(np.arange(0.02, 5.9, 0.107), [4, 6, 16, 10])
    canvas.traces = np.rint(30 * canvas.traces).astype(np.int16)
    return canvas.truth()


def test_the_config_and_the_model_still_sort():
    config, model, truth = load_config(VERSION_1 / "config.toml"), library.load_model(VERSION_1 / "run"), signal()
    spikes = library.Sorter(config.input.rate, config.input.channels, settings=config.sorting, model=model).process(
        truth.traces
    )
    assert truth.score(spikes.sample, spikes.unit) == [(1.0, 0), (1.0, 1)]


def test_the_run_folder_exports_and_its_journal_gives_its_arrays(tmp_path):
    run = shutil.copytree(VERSION_1 / "run", tmp_path / "run")
    (run / "spike_times.npy").unlink()
    assert "2 units" in rtsort("export", run).stdout
    np.testing.assert_array_equal(np.load(run / "spike_times.npy"), np.load(VERSION_1 / "run/spike_times.npy"))
    assert np.isnan(np.load(run / "spike_confidences.npy")).all()
    assert len(np.load(run / "phy/spike_times.npy")) == 126
    rtsort("report", run)


@pytest.fixture
def kept_run(tmp_path):
    """Five live seconds of a tetrode, kept by release 0.1.0, with three blanking markers and three trial markers."""
    return shutil.copytree(VERSION_1 / "kept-run", tmp_path / "run")


def events(run, kind):
    every_event = map(json.loads, (run / "events.jsonl").read_text(encoding="utf-8").splitlines())
    return [event for event in every_event if event["kind"] == kind]


def agreement(samples, units, run):
    """The share of the run's sorted spikes that are among these too, with the same unit and within two samples."""
    stored_samples, stored_units = np.load(run / "spike_times.npy"), np.load(run / "spike_clusters.npy")
    same = (np.abs(stored_samples[:, None] - samples) <= 2) & (stored_units[:, None] == units)
    return same.any(axis=1)[stored_units >= 0].mean()


def test_a_kept_run_exports_and_reports_with_its_markers(kept_run):
    assert "3 units" in rtsort("export", kept_run).stdout
    assert "signal.bin" in (kept_run / "phy/params.py").read_text(encoding="utf-8")

    rtsort("export", kept_run, "--format", "csv")
    spikes = np.genfromtxt(kept_run / "csv/spikes.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(spikes["sample"], np.load(VERSION_1 / "kept-run/spike_times.npy"))
    markers = np.genfromtxt(kept_run / "csv/markers.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert markers["label"].tolist() == ["tone", "light", "tone"]

    rtsort("report", kept_run)
    assert "tone" in (kept_run / "report.html").read_text(encoding="utf-8")


def test_a_kept_signal_sorts_again_with_its_model_and_its_trials(kept_run, tmp_path):
    again = tmp_path / "again"
    rtsort("sort", kept_run, "--model", kept_run, "--out", again)
    assert agreement(np.load(again / "spike_times.npy"), np.load(again / "spike_clusters.npy"), kept_run) > 0.95
    old, new = ([(event["sample"], event["label"]) for event in events(run, "marker")] for run in (kept_run, again))
    assert len(old) == 3
    assert new == old


def test_the_models_and_blanks_of_a_kept_run_open(kept_run, tmp_path):
    assert [decision.kind for decision in read_decisions(kept_run)].count("blank") == 3
    rtsort("replay", kept_run, "--model-at", 90_000, "--to", tmp_path / "then.npz")
    for path in (kept_run, tmp_path / "then.npz"):
        assert [unit.id for unit in library.load_model(path).units] == [0, 1, 2]


def test_a_kept_run_replays_exactly_or_says_that_the_engine_has_changed(kept_run):
    done = subprocess.run([*RTSORT, "replay", kept_run], capture_output=True, text=True, timeout=200)
    assert ENGINE_HAS_CHANGED in done.stderr if done.returncode else "exactly as published" in done.stdout

    spikes = library.Spikes.join(list(Replay(kept_run).spikes()))
    assert agreement(spikes.sample, spikes.unit, kept_run) > 0.95


@pytest.mark.parametrize("is_same_engine", [False, True])
def test_a_replay_that_differs_blames_the_engine_only_if_it_has_changed(kept_run, is_same_engine):
    journal = np.fromfile(kept_run / "spikes.journal", SPIKE_RECORD)
    journal["unit"][0] = 99
    journal.tofile(kept_run / "spikes.journal")
    description = json.loads((kept_run / "run.json").read_text(encoding="utf-8"))
    assert "engine_version" not in description
    if is_same_engine:
        description["engine_version"] = ENGINE_VERSION
        (kept_run / "run.json").write_text(json.dumps(description), encoding="utf-8")

    error = rtsort("replay", kept_run, ok=False).stderr
    assert "differs from sample" in error
    assert (ENGINE_HAS_CHANGED in error) != is_same_engine
    assert ("check that its files are whole" in error) == is_same_engine
