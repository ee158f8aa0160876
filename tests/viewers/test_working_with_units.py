"""Selecting, sorting and filtering 70 units on the page, and what the monitor computes for it."""

import dataclasses

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.harness.browser import BROWSER, browser_page
from benchmarks.harness.stage import RATE_HZ, model_of, staged
from rtsort.client.feed import Feed, Message
from rtsort.core.trust import TrustLog
from rtsort.core.unfiltered import unfiltered_waveform
from rtsort.viewers.monitor import pairs, responses
from rtsort.viewers.monitor.board import Board, Choices
from rtsort.viewers.monitor.history import SpikeHistory
from tests.support.monitor import monitor
from tests.support.spells import tell, untrusted

CLIPPED = """() => [...document.querySelectorAll("header *, section *")].filter((part) => {
  if (!part.checkVisibility({ visibilityProperty: true }) || part.closest("#units, #events, table")) return false;
  const box = part.getBoundingClientRect(), panel = part.closest("section, header").getBoundingClientRect();
  const isOutside = box.bottom > Math.min(panel.bottom, innerHeight) + 1 || box.right > panel.right + 1;
  return box.height && (isOutside || part.scrollWidth > part.clientWidth + 1);
}).map((part) => part.id || part.textContent)"""
CLICK_THEN_MUTE = """() => {
  document.querySelector(".unit[data-unit='3']").click();
  document.getElementById("mute").click();
}"""


def graded_model():
    """The SNR is 100 less the id, and every tenth unit is provisional."""
    model = model_of(70)
    units = []
    for unit in model.templates:
        changes = {"snr_peak": 100.0 - unit.id, "verdict": "good", "provisional": unit.id % 10 == 0}
        units.append(dataclasses.replace(unit, quality=dataclasses.replace(unit.quality, **changes)))
    return dataclasses.replace(model, templates=tuple(units))


@pytest.fixture(scope="module")
def page():
    if not BROWSER:
        pytest.skip("Chromium is not on the PATH, and RTSORT_BROWSER is not set")
    with staged() as stage, monitor(stage.endpoint) as server, browser_page() as page:
        stage.show(graded_model())
        page.stage = stage
        page.goto(server.address)
        expect(page.locator(".unit")).to_have_count(70)
        yield page
        assert not page.errors


def listed(page):
    return page.locator(".unit").evaluate_all("rows => rows.map((row) => Number(row.dataset.unit))")


def test_a_control_acts_on_the_unit_that_was_just_clicked(page):
    page.click(".unit[data-unit='5']")
    expect(page.locator("#detail:not(.waiting) #title")).to_have_text("Unit 5")
    with page.expect_request("**/api/control") as sent:
        page.evaluate(CLICK_THEN_MUTE)
    assert (sent.value.post_data_json["command"], sent.value.post_data_json["unit"]) == ("mute", 3)
    with page.expect_event("dialog") as asked:
        page.click("#drop")
    assert "Drop unit 3?" in asked.value.message and "saved in the model" in asked.value.message


def test_the_list_sorts_and_filters_and_the_arrows_follow_it(page):
    page.click("[data-sort=snr]")
    assert listed(page) == list(range(70))
    page.click("[data-sort=snr]")
    page.fill("#least-snr", "75")
    assert listed(page) == list(range(25, -1, -1))
    page.select_option("#only-verdict", "provisional")
    assert listed(page) == [20, 10, 0]
    expect(page.locator("#units-note")).to_have_text("3 of 70")
    assert "total number of spikes does not decide" in page.locator(".unit .tag").first.get_attribute("title")

    page.click(".unit[data-unit='20']")
    for focused, title in (("#least-snr", "Unit 10"), ("#only-verdict", "Unit 0")):
        page.focus(focused)
        page.keyboard.press("ArrowDown")
        expect(page.locator("#title")).to_have_text(title)
    page.fill("#least-rate", "1000")
    expect(page.locator("#no-units")).to_have_text("No unit passes the filters.")

    page.click("#show-all")
    depths_um = [int(text) for text in page.locator(".unit .depth").all_inner_texts()]
    page.fill("#lowest-depth", "200")
    page.fill("#highest-depth", "300")
    assert 0 < len(listed(page)) == sum(200 <= depth_um <= 300 for depth_um in depths_um) < 70
    page.click("#show-all")


def test_nothing_is_clipped_and_panels_fill_the_window(page):
    rng = np.random.default_rng(0)
    trains = {unit: np.sort(60 * rng.random(100)) for unit in range(70)}
    page.stage.play(trains, [(onset_s, "tone") for onset_s in range(1, 59)], 60)
    tell(page.stage, untrusted([20], [40], 1_790_000))
    expect(page.locator("#responses-note")).to_contain_text("of 70 respond")
    expect(page.locator("#untrusted")).to_be_visible()
    for width, height in ((1440, 900), (1366, 650)):
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate(CLIPPED) == []
        page.click("#compare")
        expect(page.locator("#pair-cloud")).to_be_visible()
        assert page.evaluate(CLIPPED) == []
        for panel in ("#raster-panel", "#traces-panel", "#responses-panel", "#detail-panel"):
            page.click(f"{panel} .fill")
            assert page.locator(panel).bounding_box()["width"] == width - 16
            assert page.evaluate(CLIPPED) == []
            page.keyboard.press("Escape")
        page.click("#compare")
        expect(page.locator("#quality")).to_be_visible()


def test_trends_fill_without_new_models_and_the_shape_is_unfiltered():
    model = model_of(2)
    with staged() as stage:
        stage.show(model)
        board = Board(stage.endpoint)
        feed = Feed([stage.endpoint], ("status", "units"))
        while not (board.status and board.units):
            board.take(feed.receive(30))
        feed.close()
    for second, amplitude in ((1, -90.0), (2, -70.0)):
        sample = round(second * RATE_HZ)
        spikes = {"run": board.run, "time": [second], "sample": [sample], "unit": [0], "amplitude": [amplitude]}
        board.take(Message(0, "spikes", spikes, 0))
        board.take(Message(0, "status", board.status | {"sample": sample}, 0))
    detail = board.news({}, Choices(unit=0))["detail"]
    assert [point[:2] for point in detail["trend"]] == [(0, pytest.approx(150)), (1, 90), (2, 80)]
    expected = unfiltered_waveform(model.units[0].template, model.band_hz, RATE_HZ)
    assert np.allclose(detail["unfiltered"][0], expected[0], atol=0.01)


def test_responses_say_what_they_leave_out(monkeypatch):
    monkeypatch.setattr(responses, "MEASURING_S", -1.0)  # So a reply measures one unit.
    history = SpikeHistory()
    history.add([0, 1, 2], [0, 1, 2], [1.0, 1.0, 1.0])
    board = responses.ResponseBoard(history, TrustLog())
    for trial in range(1, responses.KEPT_MARKERS + 8):
        board.add_marker("tone", 30_000 * trial)
    replies = [board.news([0, 1, 2], RATE_HZ, 30_000 * 600, None, None, None) for _ in range(3)]
    assert [reply["n_unmeasured"] for reply in replies] == [2, 1, 0]
    assert replies[-1]["n_forgotten"] == 7


def test_a_pair_s_spikes_become_points_around_their_templates():
    first = {"sites": [4, 5], "template": [[3.0, 4.0], [9.0, 9.0]]}
    second = {"sites": [6, 4], "template": [[9.0, 9.0], [-3.0, 4.0]]}
    spikes = [[{4: np.array([2.0, 5.0])}, {5: np.zeros(2)}], []]
    cloud = pairs.cloud([first, second], spikes)
    assert cloud == {"centres": [[-3, 4], [3, 4]], "points": [[[-2, 5]], []]}
    assert pairs.cloud([first, second | {"sites": [6, 7]}], [[], []]) is None
