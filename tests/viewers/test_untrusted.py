"""Spells of untrusted sites, and the stream's timing, on the page and in `top`."""

import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect
from rich.console import Console

from benchmarks.harness.browser import BROWSER, browser_page
from benchmarks.harness.stage import model_of, staged
from rtsort.client.feed import Feed
from rtsort.viewers import top
from rtsort.viewers.state import DaemonView
from tests.support.monitor import HOSTILE, monitor
from tests.support.spells import tell, trusted, untrusted

CUT_OFF = """() => [...document.querySelectorAll("header *, #untrusted-words, #detail *")].filter((part) => {
  const box = part.getBoundingClientRect(), panel = part.closest("section, body").getBoundingClientRect();
  const isOutside = box.bottom > panel.bottom + 1 || box.right > panel.right + 1;
  return box.height && (isOutside || (!part.closest("#detail") && part.scrollWidth > part.clientWidth + 1));
}).map((part) => part.id || part.textContent)"""
HAS_HALO = """() => {
  const probe = document.getElementById("probe");
  const pixels = probe.getContext("2d").getImageData(0, 0, probe.width, probe.height).data;
  return new Uint32Array(pixels.buffer).includes(0xff3a40a8);
}"""


@pytest.mark.skipif(not BROWSER, reason="Chromium is not on the PATH, and RTSORT_BROWSER is not set")
def test_the_page_shows_spells_and_timing():
    rng = np.random.default_rng(0)
    onsets_s = np.arange(1.0, 59.0)
    trains = {unit: np.sort(60 * rng.random(300)) for unit in range(16)}
    for unit in (2, 9):  # Both seem to respond, but only from 30 s on, when the sites of unit 2 fail.
        trains[unit] = np.sort(np.append(trains[unit], onsets_s[30:] + 0.02))
    with staged() as stage:
        stage.show(model_of(16))
        tell(stage, untrusted([4, 5, 6, 7], [2, 3], 900_000, message=HOSTILE))
        with monitor(stage.endpoint) as server, browser_page() as page:
            page.goto(server.address)
            expect(page.locator("#untrusted")).to_contain_text("channels 4-7 (noise), affecting units 2, 3")
            expect(page.locator("#untrusted-messages")).to_have_text(HOSTILE)
            expect(page.locator(".unit.untrusted .label")).to_have_text(["3", "2"])
            page.click(".unit[data-unit='2']")
            expect(page.locator("#verdict")).to_have_text("untrusted")
            expect(page.locator("#timing")).to_have_text("0.12 ms")
            expect(page.locator("#stream-rate")).to_have_text("30000.4 Hz by stamps")
            assert page.evaluate(HAS_HALO) and page.locator("img").count() == 0
            with urllib.request.urlopen(f"{server.address}metrics") as reply:
                assert f'rtsort_untrusted_channels{{daemon="{stage.endpoint}"}} 4.0' in reply.read().decode()

            stage.play(trains, [(onset_s, "tone") for onset_s in onsets_s], 60)
            tell(stage, untrusted([20], [10], 1_790_000, "silence"))
            expect(page.locator("#responders .responds td:first-child")).to_have_text(["9"])
            expect(page.locator("#untrusted")).to_contain_text("channels 4-7, 20 (noise, silence)")
            for width, height in ((1440, 900), (1366, 650)):
                page.set_viewport_size({"width": width, "height": height})
                assert page.evaluate(CUT_OFF) == []

            tell(stage, trusted([4, 5, 6, 7, 20], 1_800_000))
            stage.timing["uncertainty_ms"] = 12.5
            expect(page.locator("#untrusted")).to_be_hidden()
            expect(page.locator(".unit.untrusted")).to_have_count(0)
            expect(page.locator("#timing.alarm")).to_have_text("12.50 ms")
            assert not page.evaluate(HAS_HALO) and not page.errors


def test_top_shows_spells_and_timing():
    with staged() as stage:
        stage.show(model_of(40))
        tell(stage, untrusted([4, 5], [38], 0))
        view = DaemonView(stage.endpoint)
        feed = Feed([stage.endpoint], ("status", "units"))
        while not (view.status and view.units):
            view.take(feed.receive(30))
        feed.close()
    console = Console(width=80)
    with console.capture() as capture:
        console.print(top.render([view], 80, 24))
    lines = capture.get().splitlines()
    assert len(lines) <= 24
    assert "UNTRUSTED: channels 4, 5 (noise), affecting unit 38" in capture.get()
    assert "timed to 0.12 ms at 30000.4 Hz by stamps" in " ".join(capture.get().split())
    assert [line.split()[0] for line in lines if "untrusted" in line] == ["38"]
