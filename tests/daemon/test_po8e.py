"""Recordings on the mock of TDT's PO8e card, through the real daemon."""

import numpy as np
import pytest

from rtsort.simulation.scoring import matched
from tests.support.po8e import Rz, compile_mock


@pytest.fixture
def rz(tmp_path, monkeypatch):
    rz = Rz(tmp_path / "fibre")
    monkeypatch.setenv("PO8E_MOCK_FIBRE", str(rz.fibre))
    return rz


@pytest.fixture
def config(tmp_path):
    compile_mock(tmp_path)
    path = tmp_path / "rig.toml"
    path.write_text('[input]\nsource = "po8e:"\nrate = 30000\npo8e_library = "libPO8eStreaming.so"\n')
    return path


def test_a_stream_that_starts_late_overflows_stops_and_restarts(tetrode, daemon, rz, config):
    traces = tetrode.traces.astype(np.float32)
    process = daemon("--config", config)
    tap = process.tap
    tap.state("waiting")
    assert "Synapse" in tap.event("source_waiting")["message"]
    with rz.playing(traces, tetrode.rate_hz) as started:
        tap.wait("status", lambda status: status["sample"] > 15000)
        rz.to_drop = 500
        overflow = tap.event("gap")
        tap.wait("status", lambda status: status["sample"] > overflow["sample"] + 30000)
    tap.event("source_lost")
    with rz.playing(traces, tetrode.rate_hz) as restarted:
        pause = tap.wait("event", lambda event: event.get("reason") == "source_lost")
        resumed_at = pause["sample"] + pause["n_samples"]
        tap.wait("status", lambda status: status["sample"] > resumed_at + 30000)
    process.terminate()
    assert process.wait(30) == 0

    gaps = [event for event in tap.drain().seen["event"] if event["kind"] == "gap"]
    assert gaps == [overflow, pause]
    assert (overflow["n_samples"], overflow["reason"]) == (500, "missing")
    sample = tap.column("sample")[tap.column("unit") >= 0]
    time = tap.column("time")[tap.column("unit") >= 0]
    is_later = sample >= resumed_at
    # Both streams are read from their first sample, so a spike's place in the RZ's stream is known exactly.
    for chosen, first_sample, start in ((~is_later, 0, started), (is_later, resumed_at, restarted)):
        place = sample[chosen] - first_sample
        assert len(place) > 15
        assert matched(place % len(traces), tetrode.samples, tetrode.rate_hz).mean() > 0.9
        late_s = time[chosen] - (start + place / tetrode.rate_hz)
        assert 0 < late_s.min() < 0.05


def test_a_stream_that_is_running_already_is_sorted_through_delays(tetrode, daemon, rz, config):
    traces = tetrode.traces.astype(np.float32)
    with rz.playing(traces, tetrode.rate_hz, first_offset=2**31):
        process = daemon("--config", config)
        tap = process.tap
        reached = tap.state("sorting")["sample"]
        for delay_s in (0.015, 0.1):
            rz.to_delay_s = delay_s
            goal = reached + 20000
            reached = tap.wait("status", lambda status, goal=goal: status["sample"] > goal)["sample"]
        process.terminate()
        assert process.wait(30) == 0

    kinds = {event["kind"] for event in tap.drain().seen["event"]}
    assert not kinds & {"gap", "source_lost", "rate_wrong"}
    joined_at = int(process.output().partition("from the RZ's offset ")[2].partition(".")[0]) - 2**31
    place = joined_at + tap.column("sample")[tap.column("unit") >= 0]
    assert len(place) > 15
    assert matched(place % len(traces), tetrode.samples, tetrode.rate_hz).mean() > 0.9
