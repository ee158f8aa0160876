"""From a table of times, through `sort`, to the report and the exports."""

import csv

import numpy as np
import pynwb
import pytest

import rtsort as library
from benchmarks.harness.browser import BROWSER, browser_page
from benchmarks.harness.processes import rtsort
from rtsort.storage.finished_run import FinishedRun
from rtsort.viewers.report_responses import find_responses
from tests.support.truth import Canvas

LIGHT = "=<img src=x onerror=alert(1)>"
ONSETS_S = np.arange(1, 23, 0.5)


@pytest.fixture(scope="module")
def sorted_run(tmp_path_factory):
    """Unit 0 is driven by the light, unit 1 answers a tone, and unit 2 neither."""
    folder = tmp_path_factory.mktemp("trials")
    canvas = Canvas(library.load_probe("tetrode"), 24)
    evoked_s = (ONSETS_S[::2] + 0.003, ONSETS_S[1::2] + canvas.rng.normal(0.03, 0.002, 22), np.empty(0))
    for own_s, peaks in zip(evoked_s, ([20, 9, 5, 3], [4, 6, 16, 10], [6, 18, 4, 9]), strict=True):
        times_s = np.sort(np.append(canvas.times(8), own_s))
        canvas.draw(times_s[np.diff(times_s, prepend=0) > 0.002], peaks)
    np.save(folder / "signal.npy", canvas.traces)
    lines = [f"{onset_s},{'tone' if trial % 2 else LIGHT}\n" for trial, onset_s in enumerate(ONSETS_S)]
    (folder / "trials.csv").write_text("time_s,label\n" + "".join(lines) + "99,tone\n")
    done = rtsort("sort", "signal.npy", "--rate", 30000, "--trials", "trials.csv", "--out", "run", cwd=folder)
    assert "44 trial markers" in done.stdout and "1 trial markers lie outside" in done.stderr
    run = FinishedRun(folder / "run")
    return run, [label for _, label in canvas.truth().score(run.sample, run.unit)]


def test_responses_reach_the_report_and_the_exports(sorted_run):
    run, ids = sorted_run
    light, tone = find_responses(run, None)
    assert [response.unit for response in light.responses if response.responds] == [ids[0]]
    assert [response.unit for response in tone.responses if response.responds] == [ids[1]]
    assert light.responses[0].latency_ms == pytest.approx(3, abs=0.1)
    comparison = light.comparisons[ids[0]]
    assert comparison.correlation > 0.95 and comparison.sites[0] == 0 and not tone.comparisons
    assert comparison.evoked.min() == pytest.approx(run.units[ids[0]].template.min(), rel=0.15)

    rtsort("export", run.path, "--format", "csv")
    with (run.path / "csv/markers.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["time_s"]) for row in rows] == ONSETS_S.tolist() and rows[0]["label"] == f"'{LIGHT}"
    rtsort("export", run.path, "--format", "nwb")
    with pynwb.NWBHDF5IO(run.path / "spikes.nwb") as reader:
        trials = reader.read().trials
        assert trials["start_time"][:].tolist() == ONSETS_S.tolist() and trials["label"][0] == LIGHT

    if BROWSER:
        rtsort("report", run.path)
        with browser_page() as page:
            page.goto((run.path / "report.html").as_uri())
            assert page.locator("h3").all_inner_texts()[:2] == [LIGHT, "tone"]
            assert page.inner_text("body").count("1 of 3 units respond") == 2
            assert page.locator(".evoked svg").count() == 1 and not page.locator("img[src=x]").count()
