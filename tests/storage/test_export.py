import csv
import dataclasses
import datetime
import json
import shutil
import warnings

import numpy as np
import pytest
from click.testing import CliRunner

import rtsort as library
from benchmarks.harness.processes import rtsort
from rtsort.cli.results import export

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
NAME = '=HYPERLINK("x"),\t<b>'


@pytest.fixture(scope="module")
def run(tetrode_file, tetrode_result, tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("run"), tetrode_result.model
    named = (dataclasses.replace(model.templates[0], name=NAME), *model.templates[1:])
    library.save_model(dataclasses.replace(model, templates=named), folder / "named.npz")
    rtsort("sort", *tetrode_file, "--uv-per-bit", 0.195, "--model", folder / "named.npz", "--out", folder)
    times, clusters = np.load(folder / "spike_times.npy"), np.load(folder / "spike_clusters.npy")
    return folder, times, clusters


def true_mean(simulated, samples):
    """(128, n_channels): the mean of the raw signal around these spikes, less its level before them."""
    mean = simulated.traces[samples[2:-2, None] + np.arange(-30, 98)].mean(axis=0)
    return mean - mean[:8].mean(axis=0)


def assert_same_shape(exported, true):
    """The band-passed templates of these units have a trough 20 to 30% too shallow, and a rebound 0.3 too high."""
    assert np.corrcoef(exported, true)[0, 1] > 0.99
    assert exported.min() == pytest.approx(true.min(), rel=0.05)
    assert exported.max() / exported.min() == pytest.approx(true.max() / true.min(), abs=0.08)


def test_phy_and_spikeinterface_open_it(run, tetrode):
    from phylib.io.model import load_model
    from spikeinterface.extractors import read_phy

    folder, times, clusters = run
    rtsort("export", folder)
    with warnings.catch_warnings(action="ignore"):
        phy = load_model(folder / "phy/params.py")
    np.testing.assert_array_equal(phy.spike_samples, times[clusters >= 0])
    sorting = read_phy(folder / "phy")
    for unit in library.load_model(folder).units:
        np.testing.assert_array_equal(sorting.get_unit_spike_train(unit.id), times[clusters == unit.id])
        template = phy.get_template(unit.id)
        assert template.channel_ids[0] == unit.sites[0] and phy.metadata["group"][unit.id] == "good"
        raw = phy.get_waveforms(np.flatnonzero(phy.spike_clusters == unit.id)[1:40], template.channel_ids).mean(axis=0)
        assert abs(raw[:, 0].argmin() - template.template[:, 0].argmin()) <= 2
        true_shape = 0.195 * true_mean(tetrode, times[clusters == unit.id])[:, unit.sites[0]]
        assert_same_shape(np.load(folder / "phy/templates.npy")[unit.id, -128:, unit.sites[0]], true_shape)
    phy.close()
    assert sorting.get_property("name")[0] == NAME
    assert "--overwrite" in rtsort("export", folder, ok=False).stderr
    assert "run folder" in rtsort("export", folder, "--to", folder, "--overwrite", ok=False).stderr


def test_a_new_export_sets_curation_aside(run, tmp_path):
    from spikeinterface.extractors import read_phy

    folder, _, clusters = run
    command = [str(folder), "--to", str(tmp_path), "--overwrite"]
    (tmp_path / "notes.txt").write_text("mine")
    for _ in range(2):
        assert "kept in" not in CliRunner().invoke(export, command).output
    np.save(tmp_path / "spike_clusters.npy", np.full((clusters >= 0).sum(), 77))
    (tmp_path / "cluster_info.tsv").write_text("cluster_id\tgroup\n77\tgood\n")
    assert f"kept in {tmp_path / 'curated-1'}" in CliRunner().invoke(export, command).output
    assert read_phy(tmp_path).unit_ids.tolist() == np.unique(clusters[clusters >= 0]).tolist()
    assert read_phy(tmp_path / "curated-1").unit_ids.tolist() == [77]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_csv_holds_every_spike_and_names_stay_text(run):
    folder, times, clusters = run
    rtsort("export", folder, "--format", "csv")
    table = np.genfromtxt(folder / "csv/spikes.csv", delimiter=",", names=True)
    assert np.array_equal(table["sample"], times) and np.array_equal(table["unit"], clusters)
    assert table.dtype.names[-1] == "confidence"
    np.testing.assert_allclose(table["confidence"], np.load(folder / "spike_confidences.npy"), rtol=1e-5)
    units = list(csv.DictReader((folder / "csv/units.csv").read_text().splitlines()))
    assert units[0]["name"] == f"'{NAME}" and int(units[0]["n_spikes"]) == (clusters == int(units[0]["unit"])).sum()


def test_nwb(run, tetrode):
    import pynwb

    folder, times, clusters = run
    rtsort("export", folder, "--format", "nwb")
    with pynwb.NWBHDF5IO(folder / "spikes.nwb") as reader:
        assert not pynwb.validate(io=reader)
        file = reader.read()
        positions_um = file.electrodes.to_dataframe()[["rel_x", "rel_y"]]
        np.testing.assert_allclose(positions_um, tetrode.probe.positions_um)
        model = library.load_model(folder)
        for unit in model.units:
            row = file.units.to_dataframe().loc[unit.id]
            np.testing.assert_allclose(row["spike_times"], times[clusters == unit.id] / 30000)
            true_volts = 0.195e-6 * true_mean(tetrode, times[clusters == unit.id])
            assert_same_shape(row["waveform_mean"][:, unit.sites[0]], true_volts[:, unit.sites[0]])
            assert row["electrodes"].index.tolist() == [0, 1, 2, 3]
            assert (row["x_um"], row["y_um"]) == pytest.approx(model.position_um(unit), abs=1e-3)


def test_nwb_without_a_gain_does_not_claim_volts(run, tmp_path):
    import pynwb

    folder = changed_copy(run[0], tmp_path / "run", uv_per_bit=None)
    assert CliRunner().invoke(export, [str(folder), "--format", "nwb"]).exit_code == 0
    with pynwb.NWBHDF5IO(folder / "spikes.nwb") as reader:
        assert not pynwb.validate(io=reader)
        units = reader.read().units
        assert "waveform_mean" not in units.colnames and units["waveform_mean_unscaled"][:].shape == (3, 128, 4)


def changed_copy(folder, place, **changes):
    shutil.copytree(folder, place, ignore=shutil.ignore_patterns("*.nwb", "phy", "csv"))
    description = json.loads((place / "run.json").read_text())
    (place / "run.json").write_text(json.dumps(description | changes))
    return place


def test_nwb_has_the_recordings_start_and_the_subject(run, tmp_path):
    import pynwb

    folder = changed_copy(run[0], tmp_path / "run", recording_started="2011-09-27T08:30:53")
    animal = ["--subject-id", "R 12", "--species", "Rattus norvegicus", "--sex", "F", "--age", "P90D"]
    result = CliRunner().invoke(export, [str(folder), "--format", "nwb", *animal])
    assert result.exit_code == 0 and len(result.output.splitlines()) == 1
    with pynwb.NWBHDF5IO(folder / "spikes.nwb") as reader:
        assert not pynwb.validate(io=reader)
        file = reader.read()
        assert file.session_start_time == datetime.datetime(2011, 9, 27, 8, 30, 53).astimezone()
        subject = file.subject
        assert (subject.subject_id, subject.species, subject.sex, subject.age) == tuple(animal[1::2])

    start = "2020-01-02T03:04:05+01:00"
    result = CliRunner().invoke(export, [str(folder), "--format", "nwb", "--overwrite", "--session-start", start])
    assert "also want --subject-id, --species, --sex, --age" in result.output
    with pynwb.NWBHDF5IO(folder / "spikes.nwb") as reader:
        assert reader.read().session_start_time.isoformat() == start


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--format", "nwb", "--age", "3 months"], "P90D"),
        (["--format", "nwb", "--session-start", "Monday"], "not a date and time"),
        (["--subject-id", "R12"], "Add --format nwb"),
    ],
)
def test_a_bad_subject_or_start_leaves_the_earlier_export(run, tmp_path, options, words):
    earlier = tmp_path / "earlier.nwb"
    earlier.write_bytes(b"earlier")
    result = CliRunner().invoke(export, [str(run[0]), "--to", str(earlier), "--overwrite", *options])
    assert isinstance(result.exception, library.RtsortError) and words in str(result.exception)
    assert earlier.read_bytes() == b"earlier"


def test_phy_is_told_of_a_raw_files_header(run, tmp_path):
    (tmp_path / "a.bin").touch()
    raw_file = {"path": str(tmp_path / "a.bin"), "dtype": "int16", "offset": 20}
    folder = changed_copy(run[0], tmp_path / "run", raw_file=raw_file)
    assert CliRunner().invoke(export, [str(folder)]).exit_code == 0
    assert "offset = 20\n" in (folder / "phy/params.py").read_text()


def test_a_spikeinterface_recording_becomes_a_sorting(tetrode):
    from spikeinterface.core import NumpyRecording

    recording = NumpyRecording([tetrode.traces, tetrode.traces[:90000]], tetrode.rate_hz)
    recording.set_dummy_probe_from_locations(tetrode.probe.positions_um)
    sorting = library.sort_spikeinterface(recording)
    spikes, labels = sorting.to_spike_vector(), []
    for segment, until_s in enumerate((12, 3)):
        own = spikes[spikes["segment_index"] == segment]
        accuracy, found = zip(*tetrode.score(own["sample_index"], own["unit_index"], until_s=until_s), strict=True)
        assert min(accuracy) > 0.93
        labels.append(found)
    assert labels[0] == labels[1] and list(sorting.get_property("verdict")) == ["good"] * 3
