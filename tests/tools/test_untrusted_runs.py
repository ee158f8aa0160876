"""What `sort`, the report and NWB make of spells of untrusted sites."""

import json

import pytest
from click.testing import CliRunner

from rtsort.cli import terminal
from rtsort.cli.sorting import sort
from rtsort.core.records import Event, TrialMarker
from rtsort.storage.export import export_nwb
from rtsort.storage.finished_run import FinishedRun
from rtsort.tools import sort as sort_tool
from rtsort.viewers.report import report_html
from rtsort.viewers.report_responses import find_responses
from tests.support.monitor import HOSTILE
from tests.support.spells import trusted, untrusted

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
TOLD = [
    untrusted([0, 1], [0], 30_000, message=HOSTILE),
    trusted([0, 1], 90_000, "adopted"),
    untrusted([3], [], 150_000, "silence"),
]


@pytest.fixture(scope="module")
def sorted_run(tetrode_file, tetrode_model, tmp_path_factory):
    """The run, and what `sort` printed."""
    events = [TrialMarker(sample, "tone", "table").event() for sample in range(15_000, 150_000, 15_000)]
    for plain in TOLD:
        details = dict(plain)
        events.append(Event(details.pop("kind"), details.pop("sample"), details.pop("message"), details))
    real_sort_blocks = sort_tool.sort_blocks

    def sort_blocks(read, pipeline):
        for spikes, own_events in real_sort_blocks(read, pipeline):
            yield spikes, own_events
        yield spikes[:0], events

    folder = tmp_path_factory.mktemp("untrusted")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sort_tool, "sort_blocks", sort_blocks)
        patch.setattr(terminal, "stop_on_signals", lambda: lambda: False)
        patch.setattr(terminal, "start_logging", lambda: None)
        arguments = [*tetrode_file, "--model", tetrode_model, "--out", folder]
        result = CliRunner().invoke(sort, list(map(str, arguments)), catch_exceptions=False)
    return FinishedRun(folder), result.output


def test_sort_counts_and_names_them(sorted_run):
    run, printed = sorted_run
    n_untrusted = 60_000 + run.end_sample - 150_000
    assert json.loads((run.path / "run.json").read_text())["counters"]["untrusted_samples"] == n_untrusted
    assert f"for {n_untrusted / 30000:.1f} s: channels 0, 1, 3 (noise, silence), affecting unit 0." in printed
    assert "Still untrusted at the end: channel 3." in printed


def test_the_report_lists_them_and_only_affected_units_lose_trials(sorted_run):
    run, _ = sorted_run
    (tone,) = find_responses(run, 100)
    assert tone.untrusted_units == [0]
    assert (tone.rasters[0].n_trials, tone.rasters[1].n_trials) == (4, 9)
    page = report_html(run)
    assert "<td>1.00</td><td>3.00</td><td>0, 1</td><td>0</td><td>noise</td><td>the model adopted" in page
    assert "open at the end" in page and HOSTILE not in page


def test_nwb_has_them_as_invalid_times(sorted_run, tmp_path):
    import pynwb

    run, _ = sorted_run
    export_nwb(run, tmp_path / "spikes.nwb")
    with pynwb.NWBHDF5IO(tmp_path / "spikes.nwb") as reader:
        assert not pynwb.validate(io=reader)
        table = reader.read().invalid_times.to_dataframe()
    assert [(row.start_time, row.stop_time, list(row.tags)) for row in table.itertuples()] == [
        (1, 3, ["untrusted", "cause:noise", "channel:0", "channel:1", "unit:0"]),
        (5, pytest.approx(run.end_sample / 30000), ["untrusted", "cause:silence", "channel:3"]),
    ]
