"""The account of a loaded model's units, on the page and in `top`. Both start after the events were told."""

import dataclasses

import pytest
from playwright.sync_api import expect
from rich.console import Console

from benchmarks.harness.browser import BROWSER, browser_page
from benchmarks.harness.stage import model_of, staged
from rtsort.client.feed import Feed
from rtsort.core.carry_over import CarryOverLog
from rtsort.viewers import top
from rtsort.viewers.state import DaemonView
from tests.support.monitor import monitor

FIT = {"shift_um": 24.0, "gain": 1.0, "explained_share": 0.8}
COUNTS = "1 of 3 loaded units found again; 1 likely; 1 missing; 1 new."


def show_next_day(stage):
    model = model_of(4)
    units = []
    for unit, identity in zip(model.templates, (0.98, 0.87, 0.2, 1.0), strict=True):
        quality = dataclasses.replace(unit.quality, identity=identity, verdict="good", provisional=identity < 0.95)
        units.append(dataclasses.replace(unit, quality=quality))
    stage.reporter.carry_over = CarryOverLog([0, 1, 2])
    stage.show(dataclasses.replace(model, templates=tuple(units)))
    stage.tell("model_fits", "It fits.", **FIT)
    stage.tell("unit_missing", "It is missing.", unit=2)


@pytest.mark.skipif(not BROWSER, reason="Chromium is not on the PATH, and RTSORT_BROWSER is not set")
def test_the_page_shows_the_account():
    with staged() as stage:
        show_next_day(stage)
        with monitor(stage.endpoint) as server, browser_page() as page:
            page.goto(server.address)
            expect(page.locator("#carry-over-fit")).to_contain_text("a shift of 24 µm up the probe")
            expect(page.locator("#carry-over-counts")).to_have_text(COUNTS)
            for unit, tag in enumerate(("same 0.98", "same 0.87", "missing", "new")):
                expect(page.locator(f".unit[data-unit='{unit}'] .tag")).to_have_text(tag)
            page.click(".unit[data-unit='1']")
            expect(page.locator("#quality dd").last).to_have_text("0.87")
            page.click("#carry-over-line")
            expect(page.locator("#carry-over-groups dd")).to_have_text(["0 (0.98)", "1 (0.87)", "2", "3"])

            stage.tell("model_outdated", "It is out of date.", **FIT)
            expect(page.locator(".trouble [role=alert]")).to_contain_text("its labels cannot be trusted")
            stage.tell("model_refused", "It does not fit.", explained_share=0.0)
            expect(page.locator(".trouble [role=alert]")).to_contain_text("nothing is labelled with it")
            assert not page.errors


def test_top_shows_the_account():
    with staged() as stage:
        show_next_day(stage)
        view = DaemonView(stage.endpoint)
        feed = Feed([stage.endpoint], ("status", "units"))
        while not (view.status and view.units):
            view.take(feed.receive(30))
        feed.close()
    console = Console(width=80)
    with console.capture() as capture:
        console.print(top.render([view], 80, 24))
    assert COUNTS in capture.get()
    assert [line.split()[0] for line in capture.get().splitlines() if "provisional 0.87" in line] == ["1"]
