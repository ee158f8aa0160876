"""Each live source, through the real daemon."""

import json
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pylsl
import pytest
import zmq

import rtsort as library
from benchmarks.harness.processes import free_port, rtsort, running
from rtsort.simulation.scoring import matched
from rtsort.system import clock
from tests.support.rig import Rig

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


def is_right(tetrode, tap, offset=0, **window):
    return min(a for a, _ in tetrode.score(tap.column("sample") + offset, tap.column("unit"), **window)) > 0.85


@pytest.mark.parametrize("counted", [False, True], ids=["exact stamps", "counter"])
def test_samples_lost_upstream_are_announced_exactly(tetrode, daemon, goes_on, counted):
    traces = tetrode.traces[: 5 * 65536]
    traces = np.column_stack([traces, np.arange(len(traces)).astype(np.int16)]) if counted else traces
    with Rig(traces, exact=not counted) as rig:
        tap = daemon(f"lsl:{rig.name}", *(("--counter-channel", 4) * counted)).tap
        tap.wait("status", lambda status: status["sample"] > 15000)
        rig.to_drop = 500
        assert tap.event("gap")["n_samples"] == 500
        goes_on(tap, rig)
    assert [event["kind"] for event in tap.seen["event"]].count("gap") == 1


def test_skipping_spares_samples_that_were_late_in_coming(tetrode, daemon, goes_on, tmp_path):
    (config := tmp_path / "config.toml").write_text("[daemon]\nmax_lag_ms = 500\n")
    with Rig(tetrode.traces, delay_s=0.6) as rig:
        tap = daemon(f"lsl:{rig.name}", "--when-behind", "skip", "--config", config).tap
        status = tap.wait("status", lambda status: status["sample"] > 60000)
        goes_on(tap, rig)
    assert status["counters"]["dropped_samples"] == 0 and status["timing"]["delay_ms"] >= 600
    assert status["timing"]["gaps_from"] == "exact_stamps" and status["timing"]["rate_hz"] == pytest.approx(30000)


def test_markers_blank_stimulation_and_spikes_go_out_over_lsl(tetrode, daemon):
    markers = pylsl.StreamOutlet(pylsl.StreamInfo("stim", "Markers", 1, 0, "string", "stim"))
    with Rig(tetrode.traces) as rig:
        tap = daemon(f"lsl:{rig.name}", "--markers", "stim", "--lsl-outlet", "sorted").tap
        tap.event("markers_connected")
        tap.state("sorting")
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "sorted", timeout=10)[0])
        inlet.open_stream(5)
        cycle = len(tetrode.traces) / rig.rate_hz
        times = np.sort((rig.start + tetrode.samples / rig.rate_hz + cycle * np.arange(5)[:, None]).ravel())
        planned = times[times > clock.now() + 0.5][:20:2]
        for time_s in planned:
            markers.push_sample(["pulse"], time_s - 5e-4)
        tap.wait("spikes", lambda message: message["time"][0] > planned[-1] + 0.2)
        rows, stamps = inlet.pull_chunk(0.2)
    blanks = [event for event in tap.seen["event"] if event.get("marked")]
    assert len(blanks) == 10 and not any(event["late_samples"] for event in blanks)
    assert not matched(planned * rig.rate_hz, tap.column("time") * rig.rate_hz, rig.rate_hz).any()
    sent = dict(
        zip(tap.column("sample").tolist(), zip(tap.column("unit"), tap.column("time"), strict=False), strict=False)
    )
    assert len(rows) > 5 and all(sent[row[3]][1] == stamp for row, stamp in zip(rows, stamps, strict=True))


def test_frames_on_standard_input_lose_nothing_however_fast(tetrode, tetrode_model, tmp_path):
    arguments = (
        "--rate",
        30000,
        "--channels",
        4,
        "--dtype",
        "float32",
        "--model",
        tetrode_model,
        "--out",
        tmp_path / "run",
    )
    (tmp_path / "frames").write_bytes(tetrode.traces.astype(np.float32).tobytes() + b"123")
    with (tmp_path / "frames").open("rb") as frames:
        done = rtsort("run", "-", *arguments, "--bind", "tcp://127.0.0.1:*", stdin=frames)
    scores = tetrode.score(np.load(tmp_path / "run/spike_times.npy"), np.load(tmp_path / "run/spike_clusters.npy"))
    assert min(accuracy for accuracy, _ in scores) > 0.97 and "middle of a frame" in done.stderr


def test_frames_over_tcp_from_the_example_sender(tetrode, tetrode_file, daemon):
    port = free_port()
    tap = daemon(f"tcp-listen:{port}", "--rate", 30000, "--channels", 4).tap
    tap.state("waiting")
    time.sleep(0.2)
    with running(EXAMPLES / "send_frames.py", tetrode_file[0], 4, 30000, port, program=[sys.executable]):
        tap.wait("status", lambda status: status["sample"] > 70000)
    tap.event("source_lost")
    assert is_right(tetrode, tap, until_s=2)


def test_the_open_ephys_zmq_interface(tetrode, daemon):
    sender, stop, origin = zmq.Context.instance().socket(zmq.PUB), threading.Event(), 7_000_000
    port, lost = sender.bind_to_random_port("tcp://127.0.0.1"), []

    def send():
        start = clock.now()
        for first in range(0, 10 * len(tetrode.traces), 600):
            if stop.wait(max(0, start + (first + 600) / 30000 - clock.now())):
                return
            block = tetrode.traces[first % len(tetrode.traces) :][:600].astype("<f4")
            sender.send_multipart([b"EVENT\0", b"{}"])
            for channel, name in enumerate(["CH1", "CH2", "CH3", "CH4", "ADC1"]):
                content = {"stream": "s", "channel_num": channel, "channel_name": name, "num_samples": 600}
                content |= {"sample_num": origin + first, "sample_rate": 30000.0}
                header = {"message_num": 0, "type": "data", "data_size": 2400, "timestamp": 0, "content": content}
                if channel == 2 and lost == ["next"]:
                    lost[0] = first
                else:
                    sender.send_multipart([b"DATA\0", json.dumps(header).encode(), block[:, channel % 4].tobytes()])

    thread = threading.Thread(target=send)
    thread.start()
    try:
        tap = daemon(f"openephys:127.0.0.1:{port}").tap
        tap.wait("status", lambda status: status["sample"] > 15000)
        lost.append("next")
        gap = tap.event("gap")
        tap.wait("status", lambda status: status["sample"] > gap["sample"] + 45000)
    finally:
        stop.set()
        thread.join()
        sender.close(0)
    assert gap["n_samples"] == 600 and tap.seen["units"][-1]["probe"]["channels"] == [0, 1, 2, 3]
    places = (tap.column("sample") + lost[0] - gap["sample"]) % len(tetrode.traces)
    assert matched(places, tetrode.samples, 30000).mean() > 0.9 and len(places) > 30


def test_two_daemons_share_a_stream_and_one_client_keeps_them_apart(tetrode, daemon):
    with Rig(np.hstack([tetrode.traces, np.roll(tetrode.traces, 77777, axis=0)])) as rig:
        daemons = [daemon(f"lsl:{rig.name}", "--select", half, model=None) for half in ("0-3", "4-7")]
        # A template that stays on trial takes an id too, so the three ids need not be 0, 1 and 2.
        statuses = [each.tap.wait("status", lambda status: len(status["unit_ids"]) == 3) for each in daemons]
        endpoints = [each.endpoint for each in daemons]
        with library.subscribe(endpoints, units=[(0, 0), (1, 0)], timeout_s=10) as subscription:
            spikes = [next(subscription) for _ in range(30)]
        screen = rtsort("top", "--connect", endpoints[0], "--connect", endpoints[1], "--seconds", 1).stdout
    for index in (0, 1):
        own = [spike for spike in spikes if spike.daemon == index]
        places = (rig.place([spike.time for spike in own]) - 77777 * index) % len(tetrode.traces)
        assert (
            own and matched(places, tetrode.samples, 30000).all() and {spike.channel // 4 for spike in own} == {index}
        )
        assert all(f"{index}:{unit}" in screen for unit in statuses[index]["unit_ids"])


def test_check_lists_streams_and_measures_one(tetrode):
    traces = tetrode.traces.copy()
    traces[:, 1] = 0
    with Rig(traces, name="the real one"):
        assert "'the real one' (4 channels, 30000 Hz)" in rtsort("check", "lsl:misspelt", ok=False).stdout
        report = rtsort("check", "lsl:the real one", "--uv-per-bit", 0.195).stdout
    lines = {line[8:24].strip(): line for line in report.splitlines()}
    assert "1 (flat)" in lines["bad channels"] and "range is unused" in lines["range headroom"]
    assert 6 < float(lines["noise"][24:].split()[0]) < 10 and "times real time" in lines["CPU headroom"]
    assert float(lines["arrival"].split()[5]) == pytest.approx(30000, rel=0.1) and "stamps are exact" in lines["timing"]


def test_check_notices_the_wrong_wiring(poly2, tmp_path):
    np.save(tmp_path / "a.npy", poly2.traces[:80000])
    arguments = ("check", tmp_path / "a.npy", "--rate", poly2.rate_hz, "--probe", "poly2")
    assert "contradicts" not in rtsort(*arguments).stdout
    assert (
        "contradicts" in rtsort(*arguments, "--wiring", EXAMPLES.parents[1] / "hardware/wiring/Z32-to-ZC32.csv").stdout
    )
