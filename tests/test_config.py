import contextlib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rtsort import RtsortError
from rtsort.cli.sorting import run
from rtsort.config import load_config
from rtsort.sorting.setup import Setup
from rtsort.sources.base import StreamInfo

TEXT = '[input]\nrate = 24414.0625\nselect = "0-3"\n\n[sorting]\ndeconfusion = "linear"\n'


def load(tmp_path, content, **flags):
    (tmp_path / "a.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(tmp_path / "a.toml", **flags)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.upper(),
        f"# Müller\n{TEXT}".encode("cp1252"),
    ],
)
def test_as_people_save_it(tmp_path, content):
    config = load(tmp_path, content)
    assert config == load(tmp_path, TEXT) and (config.input.rate, config.sorting.deconfusion) == (24414.0625, "linear")


def test_a_windows_code_page_gives_the_same_names_and_paths(tmp_path, caplog):
    (tmp_path / "Sonde Müller.csv").touch()
    text = "# Größe\n[input]\nsource = 'lsl:rig #2 µ€'\nprobe = 'Sonde Müller.csv'\n"
    clean = load(tmp_path, text)
    assert not caplog.text
    assert clean.input.probe == str(tmp_path / "Sonde Müller.csv")
    assert load(tmp_path, text.encode("cp1252")) == clean
    assert "read as Windows-1252, and line 3 as" in caplog.text


def test_another_code_page_is_shown_as_it_was_read(tmp_path, caplog):
    load(tmp_path, "[input]\nsource = 'lsl:Dvořák'\n".encode("cp1250"))
    assert "lsl:Dvoøák" in caplog.text
    assert "save the file as UTF-8" in caplog.text


def test_a_code_page_in_a_comment_changes_nothing(tmp_path, caplog):
    content = "[input]\nsource = 'lsl:Dvořák'".encode() + " # it's 20 µm, 電極\n".encode("gb18030")
    assert load(tmp_path, content).input.source == "lsl:Dvořák"
    assert not caplog.text


def test_blanking_has_a_clear_name_and_its_older_one(tmp_path):
    for flag in ("blank-on", "markers"):
        (tmp_path / "rig.toml").write_text(f'[input]\n{flag} = "Pulses"\n')
        assert load_config(tmp_path / "rig.toml").input.markers == "Pulses"
        assert run.make_context("run", [f"--{flag}", "Pulses"]).params["markers"] == "Pulses"


def test_flags_override_the_file(tmp_path):
    assert load(tmp_path, TEXT, rate=3e4, deconfusion=None).input.rate == 3e4


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("[sorting]\nlookahead_ms = 1", r"sorting.lookahead_ms. Did you mean look_ahead_ms, under \[sorting\]"),
        ("rate = 30000", r"Did you mean rate, under \[input\]"),
        ("[imput]\nrate = 1", r"Did you mean \[input\]"),
        ("[input]\nrate = 24414,0625", r"line 2.*a point for decimals"),
        ("My rig\n" + TEXT, "line 1"),
        ("[input]\nchannels = 99999", "input.channels.*2048"),
        ("[input]\nrate = 1\nRate = 2", "twice"),
        ("[input]\nselect = '0-999999999'", "rising ranges"),
        ("[sorting]\ndeconfusion = 'linear'\nlook_ahead_ms = 0.3", "conflict"),
        ("version = 2", "newer rtsort"),
        ("#" * 5_000_000, "too large"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_explained(tmp_path, content, words):
    with pytest.raises(RtsortError, match=words):
        load(tmp_path, content)


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("[hd]*/*.toml")), ids=lambda path: path.name)
def test_the_shipped_configs_fit_their_rigs(path):
    info = StreamInfo("rig", 30000.0, 33, spike_channels=tuple(range(32)))
    assert Setup(load_config(path)).probe(info).channels.tolist() == [*range(32)]


@settings(derandomize=True, max_examples=300, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.integers(0, len(TEXT)), st.integers(0, 12), st.text("019-.,=\n\"'[]{}x", max_size=6))
def test_any_edit_gives_a_config_or_a_message(tmp_path, at, n_removed, inserted):
    with contextlib.suppress(RtsortError):
        assert load(tmp_path, TEXT[:at] + inserted + TEXT[at + n_removed :]).version == 1
