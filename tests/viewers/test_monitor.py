"""The page, in a real browser, against a real daemon."""

import contextlib
import http.client
import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect

import rtsort as library
from benchmarks.harness.browser import BROWSER, browser_page
from benchmarks.harness.processes import Tap, free_endpoint, running, wait_until
from rtsort.client.feed import Message
from rtsort.viewers.monitor import board, history
from tests.support.monitor import HOSTILE, monitor
from tests.support.rig import Rig
from tests.support.truth import Canvas

needs_browser = pytest.mark.skipif(not BROWSER, reason="Chromium is not on the PATH, and RTSORT_BROWSER is not set")


def check_the_signal_controls(page):
    def picture():
        return page.locator("#traces").evaluate("canvas => canvas.toDataURL()")

    def bar():
        return float(page.inner_text("#traces-note").split("bar ")[1].split()[0])

    page.click("#pause")
    expect(page.locator("#traces-note")).to_contain_text("paused · 4 of 4 channels")
    paused = picture()
    elapsed = page.inner_text("#elapsed")
    expect(page.locator("#elapsed")).not_to_have_text(elapsed)
    assert picture() == paused
    usual_bar = bar()
    page.select_option("#gain", "8")
    assert usual_bar / 20 <= bar() <= usual_bar / 4
    page.select_option("#gain", "1")
    assert picture() == paused
    page.select_option("#time-base", "10")
    zoomed = picture()
    assert zoomed != paused
    page.click("#pause")
    wait_until(lambda: picture() != zoomed)


@needs_browser
def test_rates_are_true_controls_work_and_a_killed_daemon_shows(tmp_path):
    canvas, rates_hz, endpoint = Canvas(library.load_probe("tetrode"), 8), (5, 12, 22), free_endpoint()
    for rate_hz, peaks in zip(rates_hz, ([20, 9, 5, 3], [4, 6, 16, 10], [6, 18, 4, 9]), strict=True):
        canvas.draw(np.arange(0.01, 7.99, 1 / rate_hz) + canvas.rng.uniform(0, 0.005, 8 * rate_hz), peaks)
    truth = canvas.truth()
    result = library.sort(truth.traces, 30000)
    library.save_model(result.model, tmp_path / "model.npz")
    ids = [label for _, label in truth.score(result.spikes.sample, result.spikes.unit)]

    with monitor(endpoint) as server, browser_page() as page, Tap(endpoint) as tap:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(server.address)
        expect(page.locator("#banner")).to_contain_text("No daemon has been heard")
        options = ("--model", tmp_path / "model.npz", "--bind", endpoint, "--out", tmp_path / "run", "--keep-signal")
        with running("run", f"lsl:{HOSTILE}", *options) as daemon:
            expect(page.locator("#state")).to_have_text("waiting for the source")
            expect(page.locator("#storing")).to_have_text("nothing")
            with Rig(truth.traces, name=HOSTILE):
                tap.wait("status", lambda status: status["sample"] > 100_000)
                expect(page.locator("#source")).to_have_text(f"lsl:{HOSTILE}")
                for unit, rate_hz in zip(ids, rates_hz, strict=True):
                    cell = page.locator(f".unit[data-unit='{unit}'] .rate")
                    wait_until(
                        lambda cell=cell, rate_hz=rate_hz: (
                            abs(float(cell.inner_text().split()[0]) / rate_hz - 1) < 0.15
                        ),
                        5,
                    )
                inked = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.filter(Boolean).length"
                assert all(page.locator(name).evaluate(inked) > 5000 for name in ("#raster", "#traces", "#template"))

                expect(page.locator("#storing")).to_have_text("spikes, signal")
                expect(page.locator("#elapsed")).to_have_text(re.compile(r"^0:0\d:\d\d$"))
                check_the_signal_controls(page)

                page.click(f".unit[data-unit='{ids[1]}']")
                expect(page.locator("#snippet")).to_contain_text(f'subscribe("{endpoint}", units=[{ids[1]}])')
                page.fill("#name", HOSTILE)
                page.press("#name", "Enter")
                expect(page.locator("#title")).to_have_text(f"Unit {ids[1]} · {HOSTILE}")
                page.click("#mute")
                expect(page.locator("#mute")).to_have_text("Unmute")
                page.click("#freeze")
                expect(page.locator("#state")).to_have_text("sorting, frozen")
                with page.expect_download() as download:
                    page.click("#save")
                assert [unit.id for unit in library.load_model(download.value.path()).units if unit.muted] == [ids[1]]
                page.select_option("#merge", str(ids[0]))
                expect(page.locator("#title")).to_have_text(f"Unit {ids[0]}")
                page.click("#drop")
                expect(page.locator(".unit")).to_have_count(1)
                expect(page.locator("#events")).to_contain_text("dropped by a user")
                assert page.locator("img").count() == 0 and tap.event("unit_merged")["into"] == ids[0]

                daemon.kill()
                expect(page.locator("#state")).to_have_text("daemon gone")
                assert not re.search(r"\d", page.inner_text("#figures").replace("p99", "") + page.inner_text(".rate"))
        server.kill()
        expect(page.locator("#state")).to_have_text("monitor offline")
        assert not page.errors and all(url.startswith((server.address, "blob:")) for url in requests)


def test_other_sites_can_neither_read_nor_steer_and_traces_need_a_watcher(tetrode, tetrode_model):
    endpoints = free_endpoint(), free_endpoint()
    with (
        Rig(tetrode.traces) as rig,
        running("run", f"lsl:{rig.name}", "--model", tetrode_model, "--bind", endpoints[1]),
        monitor(*endpoints) as server,
        Tap(endpoints[1]) as tap,
    ):

        def ask(path, body=None, **headers):
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
                named = {
                    name.replace("_", "-"): value
                    for name, value in ({"Content_Type": "application/json"} | headers).items()
                }
                connection.request("POST" if body else "GET", path, body, named)
                reply = connection.getresponse()
                return reply.status, reply.read().decode()

        tap.wait("status", lambda status: status["sample"] > 45000)
        freeze = json.dumps({"command": "freeze", "daemon": 1})
        for headers in (
            {"Host": "rebound.example"},
            {"Origin": "http://other.example"},
            {"Origin": "null"},
            {"Sec_Fetch_Site": "cross-site"},
        ):
            assert ask("/api/news?daemon=1", **headers)[0] == ask("/api/control", freeze, **headers)[0] == 403
        assert ask("/api/control", freeze, Content_Type="text/plain")[0] == ask("/api/control", "[1]")[0] == 400
        assert ask("/api/news?daemon=2")[0] == 400 and ask("/../server.py")[0] == 404
        metrics = ask("/metrics")[1]
        assert (
            f'rtsort_up{{daemon="{endpoints[0]}"}} 0.0' in metrics
            and f'rtsort_units{{daemon="{endpoints[1]}"}} 3.0' in metrics
        )
        assert not tap.wait("status", new=True)["frozen"] and "traces" not in tap.seen

        wait_until(lambda: json.loads(ask("/api/news?daemon=1")[1])["traces"])
        assert ask("/api/control", freeze, Origin=f"http://127.0.0.1:{server.port}")[0] == 200 and tap.event("frozen")
        for _ in range(6):
            tap.wait("status", new=True)
        count = len(tap.seen["traces"])
        for _ in range(3):
            tap.wait("status", new=True)
        assert len(tap.seen["traces"]) == count


def test_what_the_monitor_keeps_does_not_grow_over_a_day():
    view = board.Board("tcp://127.0.0.1:1")
    for k in range(0, 86400, 10):
        units = [{"id": unit, "amplitude": -50.0, "position_um": [0, 0]} for unit in (0, 1 + k // 600)]
        view.take(Message(0, "units", {"units": units, "sample": 30000 * k, "rate_hz": 30000}, 0))
        times = k + 0.01 * np.arange(20)
        spikes = {"time": times.tolist(), "sample": 30000 * times, "unit": [0] * 20, "amplitude": [-50.0] * 20}
        view.take(Message(0, "spikes", spikes, 0))
        view.take(Message(0, "event", {"kind": "unit_born", "message": ""}, 0))
    trend = view.logs[0].trend.points
    assert len(view.logs) == 2 and len(view._spikes) == board.KEPT_SPIKES and len(view.events) == 200
    assert len(trend) <= history.TREND_POINTS and trend[0][0] == 0 and trend[-1][0] > 85000
