import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from rtsort import Probe, RtsortError, load_probe
from rtsort.probe.files import save_probe
from rtsort.probe.fitting import fit_probe

WIRING = Path(__file__).parents[2] / "hardware/wiring"
POSITIONS = [[0, 0], [12.5, 25], [0, 1050], [12.5, 75]]
CSV = "channel,x,y\n2,0,1050\n0,0,0\n1,12.5,25\n3,12.5,75\n"
PRB = """n = 4
channel_groups = {0: {'channels': list(range(n)),
 'geometry': {0: (0, 0), 1: [12.5, 25], 2: (0, 1050), 3: (25 / 2, 75)}}}
"""


def probeinterface_json(positions, **fields):
    probe = {
        "ndim": len(positions[0]),
        "si_units": "um",
        "annotations": {},
        "contact_positions": positions,
        "contact_shapes": ["circle"] * len(positions),
        "contact_plane_axes": [np.eye(2, len(positions[0])).tolist()] * len(positions),
        "contact_shape_params": [{"radius": 5}] * len(positions),
    }
    return json.dumps({"probes": [probe | fields]}, indent=1)


JSON = probeinterface_json(POSITIONS[::-1], device_channel_indices=[3, 2, 1, 0])


def load(tmp_path, name, content, n_channels=4, **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return fit_probe(load_probe(path, **options), n_channels, None)


def test_poly2_has_its_published_geometry():
    probe = load_probe("A1x32-Poly2-5mm-50s-177")
    assert probe.positions_um[[15, 16, 9, 22, 0]].tolist() == [[0, 0], [43.3, 25], [0, 750], [43.3, 775], [0, 300]]
    np.testing.assert_allclose(np.sort(probe.distances_um)[:, 1], 50, atol=0.01)


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", CSV), ("a.prb", PRB), ("a.JSON", JSON)], ids=["csv", "prb", "json"]
)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: ("\n\n" + text.replace("\n", "\n\n")).encode(),
    ],
)
def test_any_encoding_gives_the_same_probe(tmp_path, name, text, save):
    assert load(tmp_path, name, save(text)).positions_um.tolist() == POSITIONS


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";").replace(".", ","),
        "sep=;\nMy probe, 2 columns;;\n;;\n" + CSV.upper().replace(",", " ; "),
        CSV.replace(",", "\t"),
        CSV.replace("12.5", '"12,5"'),
        CSV.replace("1050", '"1,050.0"'),
        "Ch,X (mm),Y (mm)\n0,0,0\n1,0.0125,0.025\n2,0,1.05\n3,0.0125,0.075",
        "channel,x,y\n1,0,0\n2,0.0125,0.025\n3,0,1.05\n4,0.0125,0.075",
        "0 0\n12.5 25\n0 1050\n12.5 75",
        "0,0\n25,12.5\n1050,0\n75,12.5",
        "x (µm),y (µm),site\n0,1050,3\n0,0,1\n12.5,25,2\n12.5,75,4".encode("cp1252"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    np.testing.assert_allclose(load(tmp_path, "a.csv", text).positions_um, POSITIONS)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", CSV.replace("\n3,", "\n1,"), "line 5 has the same channel, 1, as line 4"),
        ("a.csv", CSV.replace("12.5,75", "12.5,25"), "line 5 has the same position"),
        ("a.csv", CSV.replace("75", "n/a"), "line 5: column 3 is 'n/a'"),
        ("a.csv", CSV.replace(".", ","), "line 4: it has 4 columns"),
        ("a.csv", "x;y\n0;0\n0;1,250\n0;40\n0;80", "line 3: '1,250' could be"),
        ("a.csv", CSV.replace("\n3,", "\n#REF!,"), "line 5: column 1 is '#REF!'"),
        ("a.csv", "0,0,1\n1,0,2", "not clear which columns"),
        ("a.csv", "x,y\n" + "".join(f"0,{k}\n" for k in range(12)), "neither micrometres nor millimetres"),
        ("a.csv", "x,y\n" + "0,1\n" * 3000, "more than 2048"),
        ("a.csv", "x" * 5_000_000, "too large"),
        ("a.csv", "", "no rows of numbers"),
        ("a.prb", PRB.replace("3: (", "9: ("), r"entry 3 of group 0 \(channel 3\)"),
        ("a.prb", "x = [[[i for i in range(9000)] for j in range(9000)] for k in range(9000)]", "far larger"),
        ("a.prb", "x = range(10**12)", "line 1"),
        ("a.json", JSON[:-9], "not a usable probeinterface file"),
        ("a.mat", "text", "not a usable Kilosort"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_their_entry(tmp_path, name, text, words):
    with pytest.raises(RtsortError, match=words):
        load(tmp_path, name, text)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("contact_positions", [[0, 0], [0, None]], r"probes\[0\].contact_positions\[1\]\[1\] is null"),
        ("contact_positions", [[0, 0], ["20", 0]], r'contact_positions\[1\]\[0\] is "20". Write a number'),
        ("device_channel_indices", [0, None], r"device_channel_indices\[1\] is null.*-1"),
        ("device_channel_indices", [0, 1.5], r"device_channel_indices\[1\] is 1.5"),
        ("shank_ids", [None, "0"], r"shank_ids\[0\] is null"),
        ("ndim", "2", 'ndim is "2"'),
        ("si_units", None, "si_units is null"),
    ],
)
def test_a_null_or_a_quoted_number_in_json_is_named(tmp_path, key, value, words):
    probe = {"ndim": 2, "si_units": "um", "contact_positions": [[0, 0], [0, 20]], key: value}
    (tmp_path / "probe.json").write_text(json.dumps({"probes": [probe]}))
    with pytest.raises(RtsortError, match=words):
        load_probe(tmp_path / "probe.json")


def test_a_prb_file_is_never_run(tmp_path):
    with pytest.raises(RtsortError, match=r"line 1.*never run"):
        load(tmp_path, "a.prb", f"x = open({str(tmp_path / 'ran')!r}, 'w')\n{PRB}")
    assert not (tmp_path / "ran").exists()
    text = (
        "import numpy as np\nchannel_groups = "
        "{s: {'channels': np.arange(2 * s, 2 * s + 2), 'geometry': {c: [0, 20 * c] for c in range(4)}} for s in (0, 1)}"
    )
    assert load(tmp_path, "a.prb", text).shanks.tolist() == [0, 0, 1, 1]


def test_kilosort_maps_with_small_integer_types_and_dead_channels(tmp_path):
    columns = {
        "chanMap": [4, 3, 2, 1],
        "xcoords": [0, 200, 20, 200],
        "ycoords": [250, 5, 0, 30],
        "shankInd": [1, 2, 1, 2],
    }
    savemat(tmp_path / "a.mat", {k: np.array(v, np.uint8) for k, v in (columns | {"connected": [1, 1, 0, 1]}).items()})
    probe = fit_probe(load_probe(tmp_path / "a.mat"), 4, None)
    assert probe.channels.tolist() == [0, 2, 3] and probe.distances_um[0].tolist() == [0, 25, np.inf]
    savemat(
        tmp_path / "a.mat",
        {"chanMap": np.arange(1, 9), "xcoords": np.ones(8), "ycoords": np.arange(8), "kcoords": np.arange(8) // 4},
    )
    assert [len(sites) for sites in load_probe(tmp_path / "a.mat").core] == [4] * 8


def test_wiring_moves_each_site_to_its_channel(tmp_path):
    plain = load_probe("poly2").positions_um
    assert load_probe("poly2", WIRING / "A32-to-ZCA-NN32.csv").positions_um[[6, 0]].tolist() == plain[:2].tolist()
    assert load_probe("poly2", "H32>RHD2132").positions_um[16].tolist() == plain[0].tolist()
    assert all(load_probe("poly2", path).channels.tolist() == [*range(32)] for path in WIRING.glob("*.csv"))
    (tmp_path / "w.csv").write_text("Site;Channel\n1;4\n2;3\n3;2\n4;1\n")
    probe = load(tmp_path, "a.csv", "0,0\n0,20\n0,40\n0,60", wiring=tmp_path / "w.csv")
    assert probe.positions_um[:, 1].tolist() == [60, 40, 20, 0]
    with pytest.raises(RtsortError, match="site 5 is only in one"):
        load_probe("poly2", tmp_path / "w.csv")


def test_a_pathway_follows_the_makers_site_numbers(tmp_path, caplog):
    """An A4x8 is listed from each tip upwards, which is not the order of its numbers."""
    # The pins that meet, row by row, when a NeuroNexus H32 connector is plugged into an Intan RHD2132 headstage.
    h32_top = [18, 27, 28, 29, 17, 30, 31, 32, 1, 2, 3, 16, 4, 5, 6, 15]
    h32_bottom = [20, 21, 22, 23, 19, 24, 25, 26, 7, 8, 9, 14, 10, 11, 12, 13]
    rhd_top = [*range(8, 24)]
    rhd_bottom = [*range(7, -1, -1), *range(31, 23, -1)]
    channel_of_site = dict(zip(h32_top + h32_bottom, rhd_top + rhd_bottom, strict=True))
    sites = [8 * shank + site for shank in range(4) for site in (1, 8, 2, 7, 3, 6, 4, 5)]
    positions = [[200 * shank, 100 * step] for shank in range(4) for step in range(8)]
    text = probeinterface_json(positions, contact_ids=[str(site) for site in sites])
    probe = load(tmp_path, "a.json", text, 32, wiring="H32>RHD2132")
    assert probe.positions_um[[channel_of_site[site] for site in sites]].tolist() == positions
    assert "wiring_to_device goes by the order" in caplog.text
    caplog.clear()
    load_probe("poly2", "H32>RHD2132")
    assert not caplog.text


def test_contact_ids_that_a_wiring_cannot_follow_are_named(tmp_path, caplog):
    (tmp_path / "w.csv").write_text("site,channel\n1,0\n2,1\n3,2\n4,3\n")
    text = probeinterface_json(POSITIONS, contact_ids=["0", "3", "1", "2"])
    assert load(tmp_path, "a.json", text, wiring=tmp_path / "w.csv").positions_um.tolist() == POSITIONS
    assert "counts its sites in the file's order" in caplog.text


def test_headings_that_are_not_understood_are_named(tmp_path, caplog):
    load(tmp_path, "a.csv", "My probe\n0,0\n0,20\n0,40\n0,60")
    load(tmp_path, "a.csv", "x,y,radius\n0,0,5\n0,20,5\n0,40,5\n0,60,5")
    assert not caplog.text
    load(tmp_path, "a.csv", CSV.replace("channel", "Kanal"))
    assert "The column 'Kanal'" in caplog.text
    (tmp_path / "w.csv").write_text("Intan channel,Probe site\n2,1\n3,2\n4,3\n1,4\n")
    load(tmp_path, "a.csv", CSV, wiring=tmp_path / "w.csv")
    assert "its columns are taken as site and channel" in caplog.text


def two_sided(kind, face):
    """A file's name and text, with the sites of `face` on the front and then on the back."""
    if kind == "sides":
        return "a.json", probeinterface_json(face + face, contact_sides=["front"] * len(face) + ["back"] * len(face))
    if kind == "3d":
        return "a.json", probeinterface_json([[x, y, z] for z in (0, 10) for x, y in face])
    rows = [f"{x / 1000},{y / 1000},{side}" for side in ("Front", "Back") for x, y in face]
    return "a.csv", "\n".join(["x,y,side", *rows])


@pytest.mark.parametrize("kind", ["sides", "3d", "table"])
@pytest.mark.parametrize(("n_rows", "width_um", "offset_um"), [(2, 40, 15), (16, 40, 15), (16, 15, 18)])
def test_both_sides_of_a_shank_are_neighbours(tmp_path, kind, n_rows, width_um, offset_um):
    face = [[x, 25 * row] for row in range(n_rows) for x in (0, width_um)]
    probe = load(tmp_path, *two_sided(kind, face), n_channels=2 * len(face))
    front, back = np.split(probe.positions_um, 2)
    np.testing.assert_allclose(front, face)
    np.testing.assert_allclose(back - front, [[offset_um, 0]] * len(face))
    assert len(face) in probe.core[0]
    save_probe(probe, tmp_path / "saved.json")
    assert load_probe(tmp_path / "saved.json").same_sites(probe)


def test_a_position_may_not_repeat_on_one_side(tmp_path):
    face = [[0, 25 * row] for row in (0, 1, 2, 3, 4, 4)]
    with pytest.raises(RtsortError, match="line 7 has the same position"):
        load(tmp_path, *two_sided("table", face), n_channels=12)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "cp850", "mac-roman", "shift-jis", "gbk"])
def test_micrometres_in_any_code_page(tmp_path, encoding):
    micro = "\N{GREEK SMALL LETTER MU}" if encoding in ("shift-jis", "gbk") else "\N{MICRO SIGN}"
    text = CSV.replace("x,y", f"x ({micro}m),y_{micro}m")
    assert load(tmp_path, "a.csv", text.encode(encoding)).positions_um.tolist() == POSITIONS


def test_shanks_named_in_a_code_page_stay_apart(tmp_path):
    text = "x,y,shank\n0,0,Ä\n0,20,Ä\n50,0,Ö\n50,20,Ö\n"
    assert load(tmp_path, "a.csv", text.encode("cp1252")).shanks.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("channels", "n_channels", "select", "expected"),
    [
        ([0, 1, 2, 3], 8, [4, 5, 6, 7], [4, 5, 6, 7]),
        ([0, 1, 2, 3], 4, [2, 3], [2, 3]),
        ([1, 2, 3, 4], 4, None, [0, 1, 2, 3]),
        ([1, 2, 3, 4], 5, [1, 2, 3, 4], [1, 2, 3, 4]),
        ([0, 2, 5, 6], 9, None, [0, 2, 5, 6]),
        ([1, 2, 3, 4], 5, None, None),
        ([0, 1, 2, 3], 5, None, None),
        ([0, 1, 2, 3], 3, None, None),
        ([0, 1, 2, 3], 4, [3, 4], None),
    ],
)
def test_which_channels_are_sorted(channels, n_channels, select, expected):
    with pytest.raises(RtsortError) if expected is None else contextlib.nullcontext():
        assert fit_probe(Probe(POSITIONS, channels=channels), n_channels, select).channels.tolist() == expected


def test_several_shanks_survive_a_round_trip(tmp_path):
    save_probe(load_probe("tetrodes:12"), tmp_path / "a.json")
    assert load_probe(tmp_path / "a.json").same_sites(load_probe("tetrodes:12"))


@settings(derandomize=True, max_examples=400, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from([("a.csv", CSV), ("a.prb", PRB), ("a.json", JSON)]),
    st.floats(0, 1),
    st.integers(0, 6),
    st.text('0159-.,;e\n"[]{}():x\0', max_size=5),
)
def test_any_edit_gives_a_probe_or_a_message(tmp_path, sample, where, n_removed, inserted):
    name, text = sample
    at = int(where * len(text))
    with contextlib.suppress(RtsortError):
        assert np.isfinite(load(tmp_path, name, text[:at] + inserted + text[at + n_removed :]).positions_um).all()
