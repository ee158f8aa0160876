import csv
import shutil
import warnings

import numpy as np
import pytest

import rtsort
from benchmarks.harness.processes import rtsort as command
from rtsort.config import load_config
from rtsort.simulation.scoring import matched
from rtsort.sorting.setup import Setup
from rtsort.tools.importing import excerpt
from rtsort.tools.importing.clusters import Clusters
from rtsort.tools.importing.phy_folder import read_phy_folder
from rtsort.tools.importing.recipe import import_clusters
from tests.support.truth import Canvas

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
RATE_HZ = 30000
TETRODE = rtsort.load_probe("tetrode")
PEAKS = ([16, 6, 3, 2], [3, 15, 7, 2], [2, 4, 14, 8], [7, 2, 3, 17])


def neurons(seconds, seed):
    canvas = Canvas(TETRODE, seconds, seed)
    for peaks in PEAKS:
        canvas.draw(canvas.times(10), peaks)
    return canvas.truth()


@pytest.fixture(scope="module")
def early():
    return neurons(16, seed=1)


@pytest.fixture(scope="module")
def later():
    return neurons(80, seed=2)


def imported(truth, cluster, sample=None, blocks=None, **fields):
    clusters = Clusters("It", truth.samples if sample is None else sample, np.asarray(cluster), **fields)
    blocks = blocks or [(0, truth.traces)]
    return import_clusters(clusters, blocks, RATE_HZ, truth.probe.n_channels, truth.probe, None, rtsort.Settings())


def sort_with(model, truth, seconds=80):
    return rtsort.sort(truth.traces[: seconds * RATE_HZ], RATE_HZ, probe=truth.probe, model=model)


def accuracy(truth, true_units, result, ids, seconds=80):
    true = truth.samples[np.isin(truth.units, true_units) & (truth.samples < seconds * RATE_HZ)]
    found = result.spikes.sample[np.isin(result.spikes.unit, ids)]
    n_hits = matched(true, found, RATE_HZ).sum()
    return n_hits / (len(true) + len(found) - n_hits)


def changes(result):
    return [event.message for event in result.events if event.kind in ("unit_born", "unit_merged", "unit_retired")]


def write_folder(folder, times, clusters, label_file="spike_clusters.npy", **texts):
    folder.mkdir()
    np.save(folder / "spike_times.npy", times)
    np.save(folder / label_file, clusters)
    for name, text in texts.items():
        (folder / ("params.py" if name == "params" else f"{name}.tsv")).write_text(text)
    return folder


def test_units_keep_their_ids_whatever_the_sorters_alignment(early, later):
    ids = np.array([700_000, 3, 41, 0])
    jitter = np.random.default_rng(0).integers(-2, 3, len(early.samples))
    result = imported(early, ids[early.units], early.samples + np.array([0, 18, -41, 75])[early.units] + jitter)
    assert all(report.agreement.accuracy > 0.97 and report.n_templates == 1 for report in result.clusters)
    live = sort_with(result.model, later, 10)
    assert all(accuracy(later, [true], live, [unit], 10) > 0.97 for true, unit in enumerate(ids))
    assert result.model.next_id == 700_001


def test_a_merge_stays_and_noise_is_never_published(early, later):
    second_is_late = 15 * (early.units == 1)
    model = imported(
        early, np.array([5, 5, 8, 9])[early.units], early.samples + second_is_late, groups={9: "noise"}
    ).model
    assert [unit.id for unit in model.units] == [5, 8] and len(model.templates) == 4
    live = sort_with(model, later)
    assert not changes(live)
    assert accuracy(later, [0, 1], live, [5]) > 0.97 and accuracy(later, [2], live, [8]) > 0.97
    assert matched(later.samples[later.units == 3], live.spikes.sample, RATE_HZ).mean() < 0.05


@pytest.fixture(scope="module")
def split_neuron():
    """The truth of later signal, and its sorting with a model in which units 20 and 21 are halves of neuron 0."""

    def recording(seconds, seed):
        canvas = Canvas(TETRODE, seconds, seed)
        times = canvas.times(20)
        sizes = canvas.rng.normal(1, 0.1, len(times))
        return canvas.draw(times, PEAKS[0], sizes).draw(canvas.times(10), PEAKS[2]).truth(), sizes

    (early, sizes), (later, _) = recording(16, 3), recording(80, 4)
    cluster = np.full(len(early.units), 7)
    cluster[early.units == 0] = 20 + (sizes > 1)
    return later, sort_with(imported(early, cluster).model, later)


def test_both_halves_of_a_split_neuron_keep_their_ids(split_neuron):
    later, live = split_neuron
    assert not changes(live) and [unit.id for unit in live.model.units] == [7, 20, 21]
    assert accuracy(later, [0], live, [20, 21]) > 0.97


def test_both_halves_of_a_split_neuron_keep_their_share(split_neuron):
    _, live = split_neuron
    last_labels = live.spikes.unit[live.spikes.sample > 70 * RATE_HZ]
    assert min(np.count_nonzero(last_labels == half) for half in (20, 21)) > 20


def test_strays_duplicates_and_sparse_clusters(early):
    cluster = early.units.copy()
    cluster[np.flatnonzero(early.units == 1)[::6]] = 0
    twice = early.samples[early.units == 2]
    sample = np.concatenate([early.samples, twice + 1, twice[::2] + 20, [-4, 9000, 16 * RATE_HZ + 50], [5000]])
    cluster = np.concatenate([cluster, np.full(len(twice), 2), np.full(len(twice[::2]), 6), [8, 8, 8], [-1]])
    result = imported(early, cluster, sample)
    reports = {report.id: report for report in result.clusters}
    assert [unit.id for unit in result.model.templates] == [0, 1, 2, 3]
    assert reports[2].n_spikes == len(twice) and reports[2].agreement.accuracy > 0.97
    assert "cluster 2" in reports[6].left_out and "fewer than" in reports[8].left_out
    assert result.model.next_id == 9


def test_only_the_end_is_measured_and_gaps_count_as_the_sorter_counts_them(monkeypatch):
    monkeypatch.setattr(excerpt, "LONGEST_S", 8.0)
    canvas = Canvas(TETRODE, 20, seed=5)
    truth = canvas.draw(canvas.times(10), lambda time_s: PEAKS[0] if time_s < 10 else PEAKS[3]).truth()
    gap_at = 14 * RATE_HZ
    blocks = [(0, truth.traces[:gap_at]), (gap_at + 777, truth.traces[gap_at:])]
    for counts_gaps in (False, True):
        sample = truth.samples + 777 * counts_gaps * (truth.samples >= gap_at)
        result = imported(truth, truth.units, sample, blocks, counts_gaps=counts_gaps)
        (report,) = result.clusters
        assert result.measured_s == pytest.approx(8 - counts_gaps * 777 / RATE_HZ)
        assert report.channel == 3 and report.agreement.accuracy > 0.95


def test_good_clusters_come_first_when_places_run_out():
    canvas = Canvas(rtsort.Probe([[0, 0]]), 16, seed=6)
    truth = canvas.draw(canvas.times(25), [15]).truth()
    result = imported(truth, np.arange(len(truth.samples)) % 20, groups={19: "good", 18: "good", 0: "noise"})
    left_out = [report.id for report in result.clusters if "no room" in report.left_out]
    assert len(result.model.templates) == 16 and len(left_out) == 4
    assert 0 in left_out and not {18, 19} & set(left_out)


def test_a_sorting_of_another_recording_is_refused_with_the_cause(early, later):
    other = neurons(16, seed=7)
    for truth, fields, cause in (
        (early, {"rate_hz": 25000.0}, "sorted at 25000 Hz"),
        (later, {}, "ends at 16.0 s"),
        (other, {}, "Only 0 of the 4 clusters"),
        (other, {"n_channels": 5}, "had 5 channels"),
        (early, {"groups": dict.fromkeys(range(4), "noise")}, "no unit to import"),
    ):
        with pytest.raises(rtsort.RtsortError, match=cause):
            imported(early, truth.units, truth.samples, **fields)


def test_a_folder_as_kilosort_and_phy_leave_it(tmp_path):
    folder = write_folder(
        tmp_path / "ks",
        np.array([[10], [20], [30]], np.uint64),
        np.array([[4], [9], [2]], np.uint32),
        "spike_templates.npy",
        params=f"open({str(tmp_path / 'ran')!r}, 'w')\nn_channels_dat = 385\nsample_rate = 30000.\n",
        cluster_KSLabel="cluster_id\tKSLabel\n2\tmua\n4\tgood\n9\tgood\n",
        cluster_info="id\tgroup\tname\n2\t\t'=tuned\n4\tmua\t\n",
        cluster_group="cluster_id\tgroup\r\n4\tNoise\r\n\r\n",
    )
    clusters = read_phy_folder(folder)
    assert clusters.sample.tolist() == [10, 20, 30] and clusters.ids == [2, 4, 9]
    assert clusters.groups == {2: "mua", 4: "noise", 9: "good"} and clusters.names == {2: "=tuned"}
    assert (clusters.rate_hz, clusters.n_channels) == (30000, 385) and not (tmp_path / "ran").exists()
    with pytest.raises(rtsort.RtsortError, match="Did you mean"):
        read_phy_folder(tmp_path)
    with pytest.raises(rtsort.RtsortError, match="rtsort import"):
        Setup(load_config(None, model=str(folder)))


@pytest.mark.parametrize(
    ("times", "clusters", "texts", "cause"),
    [
        ([0.1, 0.25], [1, 1], {}, "not seconds"),
        ([1, 2, 3], [1, 1], {}, "different sortings"),
        ([], [], {}, "no sorted spikes"),
        ([1], [2**31], {}, "afresh"),
        ([1], np.array([{}]), {}, "Cannot read"),
        ([1], [1], {"cluster_group": "1\tnoise\n"}, "no column cluster_id"),
    ],
)
def test_a_bad_folder_is_refused(tmp_path, times, clusters, texts, cause):
    with pytest.raises(rtsort.RtsortError, match=cause):
        read_phy_folder(write_folder(tmp_path / "ks", times, clusters, **texts))


def test_an_export_that_was_curated_through_phylib(early, later, tmp_path, caplog):
    from phylib.io.model import load_model

    early.traces.tofile(tmp_path / "early.bin")
    recording = [tmp_path / "early.bin", "--rate", RATE_HZ, "--channels", 4, "--dtype", "float32", "--probe", "tetrode"]
    run, out = tmp_path / "run", tmp_path / "model"
    command("sort", *recording, "--out", run)
    command("export", run)

    def notice():
        caplog.clear()
        Setup(load_config(None, model=str(run)))
        return caplog.text

    assert not notice()
    with warnings.catch_warnings(action="ignore"):
        phy = load_model(run / "phy/params.py")
    first, second, kept, noise = (label for _, label in early.score(phy.spike_samples, phy.spike_clusters))
    merged = int(phy.spike_clusters.max()) + 1
    shutil.copy(run / "phy/cluster_group.tsv", tmp_path)
    phy.save_metadata("group", {merged: "good", kept: "good", noise: "noise"})
    assert f"rtsort import {run / 'phy'}" in notice()
    shutil.move(run / "phy/cluster_group.tsv", tmp_path / "curated.tsv")
    shutil.copy(tmp_path / "cluster_group.tsv", run / "phy")
    phy.save_spike_clusters(np.where(np.isin(phy.spike_clusters, [first, second]), merged, phy.spike_clusters))
    assert "is not in this model" in notice()
    shutil.copy(tmp_path / "curated.tsv", run / "phy/cluster_group.tsv")
    phy.save_metadata("name", {merged: "pair"})
    phy.close()

    printed = command("import", run / "phy", *recording, "--out", out).stdout
    assert "2 of them are reproduced" in printed and f"never published: {noise}." in printed
    model = Setup(load_config(None, model=str(out))).model
    assert {unit.id: unit.name for unit in model.units} == {kept: "", merged: "pair"}
    live = sort_with(model, later, 10)
    assert accuracy(later, [0, 1], live, [merged], 10) > 0.97 and set(live.spikes.unit.tolist()) <= {-1, kept, merged}
    with (out / "imported_clusters.csv").open() as file:
        assert {int(row["cluster"]): row["n_templates"] for row in csv.DictReader(file)}[merged] == "2"

    before = [(folder / "model.npz").read_bytes() for folder in (out, run)]
    assert "--overwrite" in command("import", run / "phy", *recording, "--out", out, ok=False).stderr
    assert "run folder" in command("import", run / "phy", *recording, "--out", run, "--overwrite", ok=False).stderr
    assert before == [(folder / "model.npz").read_bytes() for folder in (out, run)]


def test_a_spikeinterface_sorting(early, later):
    from spikeinterface.core import NumpyRecording, NumpySorting

    half = 8 * RATE_HZ
    recording = NumpyRecording([early.traces[:half], early.traces[half:]], RATE_HZ)
    is_late = early.samples >= half

    def sorting(ids):
        labels = np.array(ids)[early.units]
        samples = [early.samples[~is_late], early.samples[is_late] - half]
        return NumpySorting.from_samples_and_labels(samples, [labels[~is_late], labels[is_late]], RATE_HZ, ids)

    numbered = sorting(["12", "3", "40", "7"])
    numbered.set_property("quality", ["good", "mua", "noise", "good"])
    model = rtsort.import_spikeinterface(numbered, recording)
    assert [unit.id for unit in model.units] == [3, 7, 12] and model.units[0].quality.miss_rate < 0.03
    assert accuracy(later, [0], sort_with(model, later, 10), [12], 10) > 0.97
    named = rtsort.import_spikeinterface(sorting(["a", "b", "c", "d"]), recording)
    assert [(unit.id, unit.name) for unit in named.units] == list(enumerate("abcd"))
    with pytest.raises(rtsort.RtsortError, match="and then its recording"):
        rtsort.import_spikeinterface(recording, numbered)
