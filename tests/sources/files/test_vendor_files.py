import gc
import gzip
import sys
import warnings

import numpy as np
import pytest
import tdt

from benchmarks.harness.processes import rtsort
from rtsort import RtsortError
from rtsort.config import Input
from rtsort.sources import recording as recordings
from rtsort.sources.files import stretches, tdt_index
from rtsort.sources.files.vendors import session_files
from rtsort.sources.opening import open_recording
from tests.support import vendors
from tests.support.vendors import TDT_RATE

DATA = np.random.default_rng(0).integers(-900, 900, (30720, 4)).astype(np.int16)
VOLTS = DATA.astype(np.float32) * np.float32(1e-6)


pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.fixture(autouse=True, scope="module")
def _neo_leaves_files_to_the_collector():
    yield
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        gc.collect()


def read(path, **options):
    """The description, each sample's index, and the samples."""
    recording = open_recording(str(path), Input(**options))
    blocks = list(recording.blocks())
    indices = np.concatenate([first + np.arange(len(block)) for first, block in blocks])
    assert len(indices) == recording.n_samples
    assert not recording.is_gapless or indices[-1] + 1 == len(indices)
    return recording.info, indices, np.concatenate([block for _, block in blocks])


def without(start, stop, n_samples=30720):
    return np.delete(np.arange(n_samples), slice(start, stop))


@pytest.mark.parametrize("data", [VOLTS, DATA], ids=["float32", "int16"])
@pytest.mark.parametrize("form", ["sev", "block"])
def test_tdt_agrees_with_the_vendors_reader(tmp_path, data, form):
    vendors.sev(tmp_path, data) if form == "sev" else vendors.tdt_block(tmp_path, {"Raw1": (data, TDT_RATE)})
    info, indices, samples = read(tmp_path)
    with warnings.catch_warnings(action="ignore"):
        theirs = tdt.read_sev(str(tmp_path)).Raw1 if form == "sev" else tdt.read_block(str(tmp_path)).streams.Raw1
    np.testing.assert_array_equal(samples, theirs.data.T[: len(data)])
    np.testing.assert_array_equal(samples, data)
    assert (info.rate_hz, info.uv_per_bit, indices[-1]) == (theirs.fs, 1e6 if data is VOLTS else None, len(data) - 1)
    assert info.rate_hz == TDT_RATE and info.channel_names[3] == "Raw1 4"


def test_tdt_gaps_hours_and_scale(tmp_path):
    log = "recording started at sample: 1\ngap detected. last saved sample: 1000, new saved sample: 1501\n"
    kept = without(1000, 1500)
    vendors.sev(tmp_path / "a", DATA[kept[:20000]], log=log)
    vendors.sev(tmp_path / "a", DATA[kept[20000:]], hour=1, log="recording started at sample: 20501\n")
    (tmp_path / "a/StoresListing.txt").write_text(" Store ID : Raw1\n  Format  : Int-16\n  Scale   : Micro\n")
    info, indices, samples = read(tmp_path / "a/tank_block_Raw1_Ch2.sev")
    assert np.array_equal(indices, kept) and np.array_equal(samples, DATA[kept]) and info.uv_per_bit == 1

    _, indices, samples = read(vendors.tdt_block(tmp_path / "b", {"Raw1": (VOLTS, TDT_RATE)}, dropped=(7, 8)))
    assert np.array_equal(indices, without(7 * 256, 9 * 256)) and np.array_equal(samples, VOLTS[indices])
    with pytest.raises(RtsortError, match=r"tank.*a, b"):
        read(tmp_path)


def test_the_spike_band_is_chosen_or_the_choices_are_listed(tmp_path):
    stores = {"LFP1": (VOLTS[:1024], 1017.25), "Raw1": (VOLTS, TDT_RATE)}
    assert read(vendors.tdt_block(tmp_path, stores))[0].name.endswith("Raw1")
    vendors.sev(tmp_path, DATA[:, :2], store="Raw2")
    with pytest.raises(RtsortError, match=r"--stream: 'Raw1' \(4 channels, 24414.0625 Hz\), 'Raw2'"):
        read(tmp_path)
    assert read(tmp_path, stream="raw2")[0].n_channels == 2
    with pytest.raises(RtsortError, match="too slow"):
        read(tmp_path, stream="LFP1")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda d: (d / "block/tank_block.tev").unlink() or d / "block", "no .tev"),
        (lambda d: (d / "block/tank_block.tsq").unlink() or d / "block", "no .tsq"),
        (lambda d: (d / "block/tank_block.tev").write_bytes(b"1" * 999) and d / "block", "shorter than its index"),
        (
            lambda d: (vendors.sev(d / "sev", DATA, hour=1) / "tank_block_Raw1_Ch4.sev").unlink() or d / "sev",
            "lacks the SEV files of channel 4",
        ),
        (lambda d: (d / "sev/tank_block_Raw1_Ch2.sev").write_bytes(b"") or d / "sev", "no usable SEV header"),
        (lambda d: (d / "glx/run_g0_t0.imec0.ap.bin").unlink() or d / "glx", "has no run_g0_t0.imec0.ap.bin"),
        (lambda d: (d / "a.rhd").write_bytes(b"\1" * 99) and d / "a.rhd", "from Intan, but part of it is missing"),
        (lambda d: next(d.glob("oe/**/continuous.dat")).unlink() or d / "oe", "from Open Ephys, but part"),
        (lambda d: vendors.blackrock(d / "a.ns3", DATA, period=15), "too slow for spikes"),
        (lambda d: vendors.neuralynx(d / "slow", DATA, rate_hz=2000), "too slow for spikes"),
    ],
)
def test_what_is_missing_or_too_slow_is_named(tmp_path, damage, words):
    vendors.tdt_block(tmp_path / "block", {"Raw1": (VOLTS, TDT_RATE)})
    vendors.sev(tmp_path / "sev", DATA)
    vendors.spikeglx(tmp_path / "glx", DATA)
    vendors.open_ephys(tmp_path / "oe", {"A-100.0": (DATA, 3e4, ["CH1", "CH2", "CH3", "CH4"])})
    with pytest.raises(RtsortError, match=words):
        read(damage(tmp_path))


def test_open_ephys_keeps_gaps_and_leaves_out_auxiliary_channels(tmp_path):
    kept = without(9000, 9500)
    vendors.open_ephys(tmp_path, {"Board-100.Rhythm": (DATA[kept], 30000.0, ["CH1", "CH2", "CH3", "AUX1"])}, kept)
    for path in (tmp_path, next(tmp_path.glob("**/structure.oebin")), next(tmp_path.glob("**/continuous.dat"))):
        info, indices, samples = read(path)
        assert np.array_equal(indices, kept) and np.array_equal(samples[:, :3], DATA[kept, :3])
        assert (info.uv_per_bit, info.spike_channels, info.channel_names[0]) == (0.195, (0, 1, 2), "CH1")


def test_spikeglx(tmp_path):
    vendors.spikeglx(tmp_path, DATA[::12], "lf", 2500.0)
    for path in (vendors.spikeglx(tmp_path, DATA), tmp_path):
        info, _, samples = read(path)
        assert np.array_equal(samples, DATA) and (info.rate_hz, info.spike_channels) == (30000.390639481, (0, 1, 2))
        assert info.uv_per_bit == pytest.approx(2.34375) and info.probe.positions_um[:, 1].tolist() == [0, 0, 20]


def test_intan(tmp_path):
    counts = (DATA.astype(np.int32) + 32768).astype(np.uint16)
    info, _, samples = read(vendors.intan(tmp_path / "a.rhd", counts))
    assert np.array_equal(samples, counts) and (info.rate_hz, info.uv_per_bit, info.channel_names[1]) == (
        2e4,
        0.195,
        "A-001",
    )


def test_neuralynx_keeps_gaps_and_undoes_inversion(tmp_path):
    info, indices, samples = read(vendors.neuralynx(tmp_path, DATA, dropped=(5,)))
    assert np.array_equal(indices, without(2560, 3072)) and np.array_equal(samples, -DATA[indices])
    assert (info.rate_hz, info.uv_per_bit, info.channel_names[0]) == (32000, pytest.approx(0.03), "CSC1")


def test_blackrock(tmp_path):
    info, _, samples = read(vendors.blackrock(tmp_path / "a.ns6", DATA))
    assert np.array_equal(samples, DATA) and (info.rate_hz, info.uv_per_bit, info.spike_channels) == (
        3e4,
        0.25,
        (0, 1, 2),
    )


def test_blackrock_and_open_ephys_tell_their_start(tmp_path):
    assert read(vendors.blackrock(tmp_path / "a.ns6", DATA))[0].started == "2024-01-01T00:00:00+00:00"
    folder = vendors.open_ephys(tmp_path / "oe", {"A-100.0": (DATA, 3e4, ["CH1", "CH2", "CH3", "CH4"])})
    messages = next(folder.glob("**/structure.oebin")).with_name("sync_messages.txt")
    messages.write_text("Software Time (milliseconds since midnight Jan 1st 1970 UTC): 1700000000500\n")
    assert read(folder)[0].started == "2023-11-14T22:13:20.500000+00:00"


@pytest.fixture
def short_blocks(monkeypatch):
    """So that these small files are read in many pieces, which end anywhere in the files' own blocks."""
    monkeypatch.setattr(recordings, "BLOCK_VALUES", 4 * 1111)
    monkeypatch.setattr(stretches, "STAMPS_AT_ONCE", 1536)


WRITERS = {
    "xdat": lambda folder, data, numbers: vendors.xdat(folder, data * np.float32(0.25), numbers),
    "plx": lambda folder, data, numbers: vendors.plexon(folder / "a.plx", data, numbers),
    "rec": lambda folder, data, numbers: vendors.spikegadgets(folder / "a.rec", data, numbers),
    "smr": lambda folder, data, numbers: vendors.spike2(folder / "a.smr", data, numbers),
    "nwb": lambda folder, data, numbers: vendors.nwb(folder / "a.nwb", data, numbers),
    "continuous": lambda folder, data, numbers: vendors.open_ephys_continuous(folder, data, numbers),
}
"""Each stores 0.25 µV times `data`, whose rows have the sample `numbers`."""


@pytest.mark.parametrize(
    ("form", "rate_hz", "started"),
    [
        ("xdat", 30000, "2024-05-06T07:08:09.123456-04:00"),
        ("plx", 40000, "2024-05-06T07:08:09"),
        ("rec", 30000, "2023-11-14T22:13:20+00:00"),
        ("smr", 25000, "2024-05-06T07:08:09"),
        ("nwb", 30000, "2024-05-06T07:08:11+00:00"),
        ("continuous", 30000, None),
    ],
)
def test_microvolts_order_gaps_and_start_are_the_files(tmp_path, short_blocks, caplog, form, rate_hz, started):
    data = np.random.default_rng(1).integers(-450, 450, (12288, 12)).astype(np.int16) * 2
    kept = np.setdiff1d(np.arange(len(data)), np.r_[3072:4096, 8192:10240])
    for path in (WRITERS[form](tmp_path, data[kept], kept), tmp_path):
        info, indices, samples = read(path)
        np.testing.assert_array_equal(indices, kept)
        np.testing.assert_allclose(samples * info.uv_per_bit, 0.25 * data[kept], rtol=1e-6)
        assert info.rate_hz == pytest.approx(rate_hz, rel=1e-9) and info.started == started
        assert info.spike_channels in (None, tuple(range(12)))
    assert not [record for record in caplog.records if record.name.startswith("rtsort")]


@pytest.mark.parametrize("form", ["xdat", "plx", "rec", "smr", "nwb"])
def test_a_file_that_is_cut_off_in_its_header_is_named(tmp_path, form):
    path = WRITERS[form](tmp_path, DATA[:2048], np.arange(2048))
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(RtsortError, match="missing or damaged"):
        read(path, rate=3e4, channels=1)


def test_neuralynx_channels_are_in_natural_order(tmp_path):
    data = DATA.reshape(-1, 12)[:1024]
    info, _, samples = read(vendors.neuralynx(tmp_path, data))
    assert info.channel_names == tuple(f"CSC{number}" for number in range(1, 13))
    assert np.array_equal(samples, -data) and info.started == "2024-01-01T10:00:00"


def test_neuralynx_parts_and_input_ranges_make_one_signal(tmp_path):
    ranges_uv = [1000, 2000, 1000, 1000]
    vendors.neuralynx(tmp_path, DATA[:10240], ranges_uv=ranges_uv)
    vendors.neuralynx(tmp_path, DATA[:0], part="_0001")
    vendors.neuralynx(tmp_path, DATA[10240:20480], part="_0002", start_s=1000.32, ranges_uv=ranges_uv)
    vendors.neuralynx(tmp_path, DATA[25600:], part="_0003", start_s=1000.8, ranges_uv=[2000, 4000, 2000, 2000])
    info, indices, samples = read(tmp_path)
    np.testing.assert_array_equal(indices, without(20480, 25600))
    microvolts = -0.03 * DATA[indices] * [1, 2, 1, 1] * np.where(indices < 25600, 1, 2)[:, None]
    np.testing.assert_allclose(samples * info.uv_per_bit, microvolts, rtol=1e-6)
    assert info.channel_names == ("CSC1", "CSC2", "CSC3", "CSC4")
    assert read(tmp_path, stream="stream1")[0].channel_names == ("CSC2",)
    (tmp_path / "CSC3_0002.ncs").unlink()
    with pytest.raises(RtsortError, match="part 2 has other channels"):
        read(tmp_path)


@pytest.mark.parametrize("file_name", ["100_{number}", "100_{name}", "100_RhythmData-A_{name}"])
def test_continuous_files_by_any_name_acquisition_processor_and_node(tmp_path, file_name):
    node = tmp_path / "Record Node 101"
    numbers = np.arange(2048)
    vendors.open_ephys_continuous(node, DATA[:2048], numbers, file_name)
    vendors.open_ephys_continuous(node, DATA[2048:4096], numbers, f"{file_name}_2")
    for path in (tmp_path, node, next(node.iterdir())):
        info, indices, samples = read(path)
        assert info.channel_names == ("CH1", "CH2", "CH3", "CH4") and indices[-1] == 4095
        np.testing.assert_array_equal(samples, DATA[:4096])
    vendors.open_ephys_continuous(node, -DATA[:2048], numbers, "105_{name}")
    with pytest.raises(RtsortError, match=r"--stream: '100.*'105 Signals CH'"):
        read(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, stream="105 Signals CH")[2], -DATA[:2048])
    vendors.open_ephys_continuous(tmp_path / "Record Node 102", DATA[:1024], numbers[:1024], "105_{name}")
    np.testing.assert_array_equal(read(tmp_path, stream="102/105 Signals CH")[2], DATA[:1024])


@pytest.mark.parametrize("has_types", [True, False])
def test_nwb_as_open_ephys_writes_it(tmp_path, has_types):
    import h5py

    (tmp_path / "Record Node 101").mkdir()
    with h5py.File(vendors.nwb(tmp_path / "Record Node 101/experiment1.nwb", DATA), "r+") as file:
        series = file["acquisition/raw"]
        series["data"].attrs["conversion"] = np.float32(0.195e-6)
        series["channel_conversion"][:] = [0.195e-6, 0.195e-6, 0.195e-6, 3.74e-11]
        if has_types:
            series["channel_type"] = np.array([0, 0, 0, 1], np.uint8)
    info, _, samples = read(tmp_path)
    assert info.uv_per_bit == pytest.approx(0.195) and info.spike_channels == (0, 1, 2)
    assert info.probe.channels.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(samples[:, 0], DATA[:, 0])


@pytest.mark.parametrize(("unit", "uv_per_bit"), [("v", 250), ("mv", 0.25), ("UV", 0.00025), ("volts", 250)])
def test_spike2_units_as_users_type_them(tmp_path, unit, uv_per_bit):
    path = vendors.spike2(tmp_path / "a.smr", DATA[:2048], np.arange(2048))
    typed = (bytes([len(unit)]) + unit.encode()).ljust(6, b"\0")
    path.write_bytes(path.read_bytes().replace(b"\2mV\0\0\0", typed))
    info, _, _ = read(path)
    assert info.n_channels == 4 and info.uv_per_bit == pytest.approx(uv_per_bit)


def test_a_tdt_store_may_start_late_in_the_index(tmp_path):
    index = vendors.tdt_block(tmp_path, {"Raw1": (VOLTS, TDT_RATE)}) / "tank_block.tsq"
    records = np.fromfile(index, tdt_index.RECORD)
    snippets = np.zeros(65_532, tdt_index.RECORD)  # The first 65,536 records then name two of the four channels.
    snippets["kind"] = 0x8201
    for n_copies in (1, 2):
        np.concatenate([records[:2], *[snippets] * n_copies, records[2:]]).tofile(index)
        np.testing.assert_array_equal(read(tmp_path)[2], VOLTS)


def test_some_of_a_stores_sev_files_are_read_with_a_warning(tmp_path, caplog):
    vendors.sev(tmp_path, DATA)
    for channel in (1, 4):
        (tmp_path / f"tank_block_Raw1_Ch{channel}.sev").unlink()
    info, _, samples = read(tmp_path)
    np.testing.assert_array_equal(samples, DATA[:, 1:3])
    assert info.channel_names == ("Raw1 2", "Raw1 3") and "lacks the SEV files of channel 1, 4" in caplog.text


def test_sev_channels_are_in_natural_order(tmp_path):
    data = DATA.reshape(-1, 12)
    assert np.array_equal(read(vendors.sev(tmp_path, data))[2], data)


@pytest.mark.parametrize(("first", "n_missing"), [(2, 0), (2, 70), (5000, 0)])
def test_sev_hours_count_from_the_first_hours_start(tmp_path, caplog, first, n_missing):
    vendors.sev(tmp_path, DATA[:20000], log=f"recording started at sample: {first}\n")
    vendors.sev(tmp_path, DATA[20000:], hour=1, log=f"recording started at sample: {first + 20000 + n_missing}\n")
    assert np.array_equal(read(tmp_path)[1], without(20000, 20000 + n_missing, len(DATA) + n_missing))
    assert ("starts at sample 5000" in caplog.text) == (first == 5000)


@pytest.mark.parametrize("witness", ["settings", "index"])
def test_the_blocks_rate_overrides_a_wrong_sev_header(tmp_path, caplog, witness):
    vendors.sev(tmp_path, DATA, rate_code=3)
    if witness == "settings":
        vendors.tdt_settings(tmp_path, {"LFP1": 1017.252625, "Raw1": 24414.06})
    else:
        vendors.tdt_block(tmp_path, {"Raw1": (DATA, TDT_RATE)})
    info = read(tmp_path)[0]
    assert info.rate_hz == TDT_RATE and "say 48828.125 Hz" in caplog.text
    assert info.started == (None if witness == "settings" else "2023-11-14T22:13:20+00:00")


COUNTS = (DATA.astype(np.int32) + 32768).astype(np.uint16)


def test_intan_keeps_gaps_also_where_its_counter_wraps(tmp_path, short_blocks):
    kept = without(6000, 6600)
    path = vendors.intan(tmp_path / "rat_240506_070809.rhd", COUNTS[kept], numbers=kept + 2**31 - 9000)
    info, indices, samples = read(path)
    assert np.array_equal(indices, kept) and np.array_equal(samples, COUNTS[kept])
    assert info.started == "2024-05-06T07:08:09"


def test_one_wild_stamp_is_no_gap_and_a_restart_is_announced(tmp_path, caplog):
    numbers = np.arange(len(DATA))
    numbers[777] = 10**9
    assert read(vendors.intan(tmp_path / "a.rhd", COUNTS, numbers=numbers))[1][-1] == len(DATA) - 1
    assert not caplog.text
    numbers[9000:] -= 9000
    assert read(vendors.intan(tmp_path / "b.rhd", COUNTS, numbers=numbers))[1][-1] == len(DATA) - 1
    assert "go back in 1 place" in caplog.text


@pytest.mark.parametrize(
    ("probe_type", "table", "volts", "uv_per_bit"),
    [
        (2003, "(2003,384)(0 0 0 0)", 0.62, 3.02734375),
        (2013, "(2013,384)(0 0 0 1 0)", 0.62, 3.02734375),
        (24, "(24,384)(0 0 0 1 0)", 0.5, 0.762939453125),
        (1110, "(1110,2,0,1000,250,1)(0 0 0)", 0.6, 1.171875),
        (9999, "(9999,384)(0 0 0 1 0)", 0.6, None),
    ],
)
def test_spikeglx_gain_by_type_and_geometry_of_any_part(tmp_path, probe_type, table, volts, uv_per_bit):
    changes = {
        "imDatPrb_type": probe_type,
        "imDatPrb_pn": "NP9999",
        "imAiRangeMax": volts,
        "fileCreateTime": "2024-05-06T07:08:09",
        "~imroTbl": table,
        "~snsGeomMap": "(NP9999,4,250,70)(0:27:0:1)(0:59:15:1)(2:27:30:1)",
    }
    info = read(vendors.spikeglx(tmp_path, DATA, changes=changes))[0]
    assert info.uv_per_bit == pytest.approx(uv_per_bit) and info.started == "2024-05-06T07:08:09"
    assert info.probe.positions_um.tolist() == [[27, 0], [59, 15], [527, 30]]
    assert info.probe.shanks.tolist() == [0, 0, 1]


def test_xdat_opens_by_any_of_its_files_and_after_a_crash(tmp_path):
    description = vendors.xdat(tmp_path, DATA.astype(np.float32), np.arange(len(DATA)), n_described=1000)
    for name in ("rat_data.xdat", "rat_timestamp.xdat"):
        assert np.array_equal(read(tmp_path / name)[2], DATA)
    description.unlink()
    with pytest.raises(RtsortError, match=r"lacks rat\.xdat\.json"):
        read(tmp_path / "rat_data.xdat", rate=3e4, channels=6, dtype="float32")


def test_plexon_gives_the_wideband_unless_asked_and_names_snippets(tmp_path):
    path = vendors.plexon(tmp_path / "a.plx", DATA[:999], np.arange(999), bands=("SPKC", "WB"))
    assert read(path)[0].channel_names[0] == "WB01" and read(path, stream="SPKC")[0].channel_names[0] == "SPKC01"
    with pytest.raises(RtsortError, match="spike snippets but no continuous signal"):
        read(vendors.plexon(tmp_path / "b.plx", DATA, np.arange(999), bands=()), rate=4e4, channels=1)


def test_spikegadgets_chips_are_undone_and_misplaced_packets_refused(tmp_path):
    data = DATA.reshape(-1, 64)
    path = vendors.spikegadgets(tmp_path / "a.rec", data, np.arange(len(data)))
    assert np.array_equal(read(path)[2], data)
    path.write_bytes(path.read_bytes().replace(b'numBytes="2"', b'numBytes="4"'))
    with pytest.raises(RtsortError, match="not laid out as its header says"):
        read(path)


@pytest.mark.parametrize("data", [DATA, COUNTS], ids=["signed", "unsigned"])
def test_multi_channel_systems(tmp_path, data):
    info, _, samples = read(vendors.mcs(tmp_path / "a.raw", data, ["Di_D1", "El_21", "El_12", "An_A1"]))
    assert np.array_equal(samples, data) and (info.rate_hz, info.uv_per_bit) == (25000, 0.1042)
    assert info.spike_channels == (1, 2)


def test_nwb_with_a_rate_gives_its_own_electrodes_positions(tmp_path, monkeypatch):
    path = vendors.nwb(tmp_path / "a.nwb", DATA)
    info, indices, _ = read(path)
    assert (info.rate_hz, indices[-1], info.channel_names) == (30000, len(DATA) - 1, ("4", "3", "2", "1"))
    assert info.probe.positions_um.tolist() == [[0, 100], [20, 75], [0, 50], [20, 25]]
    assert read(path, stream="filtered")[0].name.endswith("processing/ecephys/filtered")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(RtsortError, match="pip install h5py"):
        read(path)


def test_nwb_without_samples_or_with_jitter_is_refused(tmp_path):
    with pytest.raises(RtsortError, match="without an ElectricalSeries"):
        read(vendors.nwb(tmp_path / "a.nwb", None))
    jittered = np.arange(len(DATA)) + np.random.default_rng(0).uniform(-0.45, 0.45, len(DATA))
    with pytest.raises(RtsortError, match="gaps cannot be told from jitter"):
        read(vendors.nwb(tmp_path / "b.nwb", DATA, jittered))


@pytest.mark.parametrize(
    ("name", "head", "words"),
    [
        ("a.pl2", b"", "PL2.*PlexUtil"),
        ("a.SMRX", b"", "64-bit Spike2"),
        ("a.ap.cbin", b"", "mtsdecomp"),
        ("a.raw.h5", b"", "HDF5"),
        ("a.mat", b"", "MATLAB"),
        ("a.nex", b"", "NeuroExplorer"),
        ("TT1.ntt", b"", "snippets"),
        ("a.bin.gz", b"", "Unpack"),
        ("a.bin", gzip.compress(b"samples", mtime=0), "Unpack"),
        ("a.dat", b"\x89HDF\r\n\x1a\n", "HDF5"),
        ("a.dat", b"MCSSTRM ", "MC_DataTool"),
        ("a.dat", b"ABF2", "Axon"),
        ("a.bin", b"PLEX", r"name with \.plx"),
        ("a.bin", b"\x93NUMPY", r"name with \.npy"),
    ],
)
def test_a_known_format_is_never_taken_for_raw_frames(tmp_path, name, head, words):
    (tmp_path / name).write_bytes(head.ljust(64) + DATA.tobytes())
    with pytest.raises(RtsortError, match=words):
        read(tmp_path / name, rate=3e4, channels=4)


def test_a_folder_of_an_unreadable_format_is_named(tmp_path):
    (tmp_path / "a.pl2").write_bytes(DATA.tobytes())
    with pytest.raises(RtsortError, match=r"a\.pl2 is a Plexon PL2"):
        read(tmp_path)


@pytest.mark.parametrize("name", ["a.raw", "a.rec", "a.dat", "a.bin", "a.i16", "a"])
def test_raw_frames_may_have_a_suffix_that_a_vendor_uses(tmp_path, name):
    DATA.tofile(tmp_path / name)
    assert np.array_equal(read(tmp_path / name, rate=3e4, channels=4)[2], DATA)


def test_a_folders_whole_recordings_are_listed_in_natural_order(tmp_path):
    for name in ("a10.ns6", "a2.ns6", "a2.ns3", "a2.nev", "._a1.ns6", "spikes.nwb"):
        (tmp_path / name).touch()
    assert [file.name for file in session_files(tmp_path)] == ["a2.ns6", "a10.ns6"]
    assert session_files(vendors.neuralynx(tmp_path / "channels", DATA[:512])) == []


def test_a_vendor_file_with_a_gap_and_a_sync_channel_sorts(tetrode, tmp_path):
    kept = without(100_000, 100_500, len(tetrode.traces))
    sync = (np.arange(len(kept)) // 3000 % 2 * 20000).astype(np.int16)
    data = np.column_stack([sync, tetrode.traces[kept]])
    vendors.open_ephys(
        tmp_path / "oe", {"Board-100.Rhythm": (data, 30000.0, ["AUX1", "CH1", "CH2", "CH3", "CH4"])}, kept
    )
    assert "Gaps: 1" in rtsort("sort", tmp_path / "oe", "--probe", "tetrode", "--out", tmp_path / "run").stdout
    sample, unit, channel = (np.load(tmp_path / f"run/spike_{name}.npy") for name in ("times", "clusters", "channels"))
    assert min(accuracy for accuracy, _ in tetrode.score(sample, unit)) > 0.95 and set(channel) <= {1, 2, 3, 4}


@pytest.mark.parametrize(
    ("convert", "options", "words"),
    [
        (lambda x: x.astype(np.float32) * 0.195, {}, "--dtype float32"),
        (lambda x: x.astype(np.float32) * 1e-6, {}, "--dtype float32"),
        (lambda x: x.astype(np.float32), {}, "--dtype float32"),
        (lambda x: x, {"dtype": "float32"}, "--dtype int16"),
        (lambda x: (x.astype(int) + 32768).astype(np.uint16), {}, "--dtype uint16"),
        (lambda x: x + np.array([900, -700, 100, 2000], np.int16), {"channels": 3}, "--channels 4"),
        (lambda x: x + np.array([900, -700, 100, 2000], np.int16), {}, None),
        (lambda x: (x + 2048).astype(np.uint16), {"dtype": "uint16"}, None),
        (lambda x: x.astype(np.float32) * 1e-6, {"dtype": "float32"}, None),
    ],
)
def test_a_misread_raw_file_gets_a_warning_with_the_cause(tetrode, tmp_path, caplog, convert, options, words):
    convert(tetrode.traces[:60000]).tofile(tmp_path / "a.bin")
    open_recording(str(tmp_path / "a.bin"), Input(**{"rate": 3e4, "channels": 4} | options))
    assert words in caplog.text if words else not caplog.text
