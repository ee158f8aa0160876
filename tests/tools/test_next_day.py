"""What `sort`, the report and `check` say of a loaded model."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from rtsort.cli import terminal
from rtsort.cli.check import check
from rtsort.cli.sorting import sort
from rtsort.sources.base import Chunk, StreamInfo
from rtsort.storage.finished_run import FinishedRun
from rtsort.tools import check as check_tool
from rtsort.viewers.report import report_html
from tests.support.truth import simulate


@pytest.fixture
def invoke(monkeypatch, tetrode_model):
    monkeypatch.setattr(terminal, "stop_on_signals", lambda: lambda: False)
    monkeypatch.setattr(terminal, "start_logging", lambda: None)

    def invoke(command, *arguments):
        words = [str(word) for word in (*arguments, "--model", tetrode_model)]
        return CliRunner().invoke(command, words, catch_exceptions=False)

    return invoke


def as_file(traces, folder, rate_hz):
    np.ascontiguousarray(traces).tofile(folder / "recording.bin")
    return [folder / "recording.bin", "--rate", rate_hz, "--channels", 4]


def test_sort_and_the_report_list_the_units_that_are_found_again(invoke, tetrode_file, tetrode_result, tmp_path):
    loaded = [unit.id for unit in tetrode_result.model.units]
    printed = invoke(sort, *tetrode_file, "--out", tmp_path).output
    counts = f"{len(loaded)} of {len(loaded)} loaded units found again"
    assert "The model fits, with no shift and the same gain." in printed and counts in printed
    page = report_html(FinishedRun(tmp_path))
    assert counts in page and "<td>Found again</td>" in page and "<button>Identity</button></th>" in page

    description = json.loads((tmp_path / "run.json").read_text())
    assert description.pop("loaded_units") == loaded
    (tmp_path / "run.json").write_text(json.dumps(description))  # As an older release wrote it.
    assert FinishedRun(tmp_path).carry_over is None


def test_check_stops_early_for_a_model_that_fits(invoke, tetrode_file):
    result = invoke(check, *tetrode_file)
    assert result.exit_code == 0 and "The model fits" in result.output and "Found again: " in result.output
    assert int(result.output.split("After ")[1].split()[0]) < 12


def test_check_fails_for_another_animal(invoke, tetrode, tmp_path):
    other = simulate(tetrode.probe, 25, seed=11, n_units=3, positive_share=1.0)
    result = invoke(check, *as_file(other.traces, tmp_path, other.rate_hz))
    assert result.exit_code == 1 and "failed  model           The model does not fit" in result.output


def test_check_fails_for_another_rate(invoke, tetrode_file):
    result = invoke(check, tetrode_file[0], "--rate", 20000, "--channels", 4)
    assert result.exit_code == 1 and "failed  model           The model was made at 30000 Hz" in result.output


def test_check_does_not_vouch_for_a_model_on_too_little_signal(invoke, tetrode, tmp_path):
    result = invoke(check, *as_file(tetrode.traces[:3000], tmp_path, tetrode.rate_hz))
    assert "warning model" in result.output and "The model fits" not in result.output


def test_listening_ends_when_the_source_falls_silent(monkeypatch):
    class Fading:
        def __init__(self):
            self.chunks = [Chunk(np.zeros((100, 4)), 0.0)] * 7

        def read(self, timeout_s):
            return self.chunks.pop() if self.chunks else None

    monkeypatch.setattr(check_tool, "LISTEN_S", 0.5)
    blocks = check_tool._listen_on(Fading(), StreamInfo("fading", 1000.0, 4))
    assert [len(block) for block in blocks] == [300, 300]
