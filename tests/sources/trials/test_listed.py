"""Markers from tables, and those that come with a recording."""

import numpy as np
import pytest
import tdt

from rtsort import RtsortError
from rtsort.config import Input, load_config
from rtsort.sources.opening import open_recording
from rtsort.sources.trials.collector import TrialCollector
from rtsort.sources.trials.plan import plan_trials
from rtsort.sources.trials.table import read_trial_table
from rtsort.system.spreadsheet import guarded, table_text
from tests.support import vendors

SIGNAL = np.random.default_rng(0).standard_normal((256 * 400, 2)).astype(np.float32)


def table(tmp_path, content):
    path = tmp_path / "trials.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [marker[:2] for marker in read_trial_table(path, 30000.0)]


@pytest.mark.parametrize(
    "content",
    [
        "time,label\n0.5,tone A\n1.25,lumière\n",
        "Label;Time (ms)\r\nlumière;1250\r\ntone A;500\r\n".encode("cp1252"),
        "onset\tduration\ttrial_type\n0.5\t0.1\ttone A\n1.25\tn/a\tlumière\n".encode("utf-16"),
        "\ufeffsample,time_s,label,origin\n15000,0.5,tone A,table\n37500,1.25,lumière,table\n",
        "Rat 12\n\nZeit in s;Stimulus\ntime_s;Stimulus\n0,5;tone A\n# a pause\n1,25;lumière\n",
        'sample,label\n"15,000",tone A\n"0,037,500",lumière',
        "0.5 tone A\n1.25 lumière",
        '"tone A",5e-1\n"lumière",1.25\n',
    ],
)
def test_as_people_save_it(tmp_path, content):
    assert table(tmp_path, content) == [(15000, "tone A"), (37500, "lumière")]


def test_bare_times_take_the_files_name(tmp_path):
    assert table(tmp_path, "0.5\n2\n") == [(15000, "trials"), (60000, "trials")]
    assert table(tmp_path, "onset,duration\n0.5,3\n") == [(15000, "trials")]
    assert table(tmp_path, "time_s,trial\n0.5,1\n0.5,1\n") == [(15000, "trials")]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no times"),
        ("0,5\n1,25\n", "which column"),
        ("time\n0,5\n1,25\n", "line 2.*semicolons"),
        ("time,label\n0.5,a\nsoon,b\n", "line 3"),
        ("sample,label\n0.5,a\n", "whole number"),
        ("time;label\n1.250;a\n", "decimal or thousands"),
        ("time\n1e300\n", "too large"),
        ("time_s,sample,label\n0.5,1,a\n", "disagree"),
        ("when,what\n0.5,a\n", "which column.*'when', 'what'.*time=COLUMN"),
        ('time,label\n0.5,"a\n1,b\n', "line 2: a quote"),
        ('time,label\n0.5,"a\n1,"b"\n', "line 2: a quote"),
        ('time,label\n0.5,"a\nb"\nsoon,c\n', "line 4"),
    ],
)
def test_mistakes_are_explained(tmp_path, content, words):
    with pytest.raises(RtsortError, match=words):
        table(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("label,time_s\n#1 click,1\n# a pause, a long one\ntone,2\n", ["#1 click", "tone"]),
        ("# time_ms label\n1000 a\n2000 b\n", ["a", "b"]),
        ("# stimulus onset\n1 a\n2 b\n", ["a", "b"]),
        ("#1,1\n#2,2\n", ["#1", "#2"]),
        ("#,time,label\n1,1,a\n2,2,b\n", ["a", "b"]),
        ("# time_ms,label\n1000,a\n#1500,left out\n2000,b\n", ["a", "b"]),
        ('time,label\n1,"say ""hi"""\n2,"12"""\n3,12\'\n4,A\'\n5,A\n', ['say "hi"', '12"', "12'", "A'", "A"]),
        ('time,label\n1,"two\n\n# lines"\n2,b\n', ["two\n\n# lines", "b"]),
        ("time,label\n1,a;b\n2,\N{MINUS SIGN}3;c\n", ["a;b", "\N{MINUS SIGN}3;c"]),
        ("'time','label'\n1,'a'\n2,'b'\n", ["a", "b"]),
        ('1 "tone A"\n2 tone B\n', ["tone A", "tone B"]),
    ],
)
def test_labels_are_what_the_csv_says(tmp_path, content, labels):
    assert table(tmp_path, content) == [(30000 * second, label) for second, label in enumerate(labels, 1)]


def test_a_row_that_might_be_a_trial_is_never_dropped_in_silence(tmp_path, caplog):
    assert table(tmp_path, "label,time\n#1 click,n/a\n# a pause\ntone,2\n") == [(60000, "tone")]
    assert table(tmp_path, "trial,time,label\n1,2,tone\n#2,3,tone\n") == [(60000, "tone")]
    assert [record.args[1] for record in caplog.records] == [2, 3]


ORDINARY = ["-10 dB", "+5 mV (hold)", "-0.5", "+light", "+/-", "-6 dB/oct", "@home", "A'", "'a'", "a;1;b", "#1"]
FORMULAS = ["=1+1", "+1+1", "@SUM(A1)", "-1/WEBSERVICE(A1)", "-2+3+cmd|' /C calc'!A0", "-1e1+F(2)", "'=1", "'-10 dB"]


@pytest.mark.parametrize("label", ORDINARY + FORMULAS)
def test_only_formulas_are_guarded_and_every_label_is_read_back(tmp_path, label):
    assert guarded(label) == (label if label in ORDINARY else f"'{label}")
    rows = [["sample", "time_s", "label", "origin"], *([30000 * s, s, guarded(label), "table"] for s in (1, 2))]
    assert table(tmp_path, table_text(rows)) == [(30000, label), (60000, label)]


def test_the_user_names_the_columns(tmp_path, caplog):
    def read(name):
        ((path, columns),) = plan_trials([name]).tables
        return [marker[:2] for marker in read_trial_table(path, 30000.0, columns)]

    path = tmp_path / "tuning, day=2.csv"
    path.write_text("trial,onset,Cue (ms),freq_hz,level_db\n1,1.0,500,8000,60\n2,2.0,1500,16000,-10\n")
    assert read(str(path)) == [(30000, path.stem), (60000, path.stem)]
    assert "label=freq_hz,label=level_db" in caplog.text
    path = path.rename(tmp_path / "tuning.csv")
    both = read(f"{path},label=freq_hz,label=level_db")
    assert both == [(30000, "freq_hz 8000, level_db 60"), (60000, "freq_hz 16000, level_db -10")]
    assert read(f"{path},time=cue_ms,label=4") == [(15000, "8000"), (45000, "16000")]
    assert read(f"{path},time=freq_hz,unit=samples,label=trial") == [(8000, "1"), (16000, "2")]
    (tmp_path / "rig.toml").write_text('[input]\ntrials = "tuning.csv,label=level_db"\n')
    assert read(load_config(tmp_path / "rig.toml").input.trials[0]) == [(30000, "60"), (60000, "-10")]
    for options, words in [("label=pitch", "named 'pitch'"), ("lable=1", "not under"), ("unit=h", "no unit")]:
        with pytest.raises(RtsortError, match=words):
            read(f"{path},{options}")
    path.write_text("1,500,a\n2,1500,b\n")
    assert read(f"{path},time=2,unit=ms,label=3") == [(15000, "a"), (45000, "b")]


def collected(recording, *names):
    return TrialCollector(plan_trials(names), recording.info, recording, 0).take_markers(10**9)


def test_times_in_the_wrong_unit_are_refused(tmp_path):
    np.save(tmp_path / "signal.npy", SIGNAL)
    (tmp_path / "trials.csv").write_text("500\n1250\n")
    with pytest.raises(RtsortError, match=r"Only 0 of the 2 .* time_ms"):
        collected(open_recording(str(tmp_path / "signal.npy"), Input(rate=30000)), str(tmp_path / "trials.csv"))


@pytest.mark.filterwarnings("ignore")
def test_a_tdt_blocks_epocs_lie_where_tdts_own_reader_has_them(tmp_path):
    times_s = np.array([4000, 19_000, 50_123, 70_000]) / vendors.TDT_RATE
    epocs = {"Freq": (times_s, [4000, 8000, 4000, 8000]), "PC0/": (times_s[:2], [1, 2]), "Tick": ([1, 2], [1, 2])}
    block = vendors.tdt_block(tmp_path / "block", {"Raw1": (SIGNAL, vendors.TDT_RATE)}, epocs=epocs)
    recording = open_recording(str(block), Input())
    markers = collected(recording, "epoc:freq")
    theirs = tdt.read_block(str(block), evtype=["epocs"]).epocs.Freq
    assert [marker.sample for marker in markers] == np.rint(theirs.onset * vendors.TDT_RATE).tolist()
    assert [marker.label for marker in markers] == [f"Freq {value:g}" for value in theirs.data]
    assert {marker.label for marker in collected(recording)} == {"Freq 4000", "Freq 8000", "PC0/"}
    assert len(collected(recording, "epoc:PC0_", "epoc:Tick")) == 4
    with pytest.raises(RtsortError, match="one of: epoc:Freq"):
        collected(recording, "epoc:Levl")
