"""The report, in a real browser."""

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.harness.browser import BROWSER, browser_page
from benchmarks.harness.processes import rtsort
from rtsort.storage.finished_run import FinishedRun
from rtsort.viewers.report import report_html
from tests.support.monitor import HOSTILE
from tests.support.spells import untrusted

pytestmark = pytest.mark.skipif(not BROWSER, reason="Chromium is not on the PATH, and RTSORT_BROWSER is not set")


@pytest.fixture(scope="module")
def folder(tetrode, tmp_path_factory):
    parent = tmp_path_factory.mktemp("report")
    traces = tetrode.traces.astype(np.float32)
    traces[100_000:100_900] = np.nan
    np.save(source := parent / f"{HOSTILE}.npy", traces)
    rtsort("sort", source, "--rate", 30000, "--out", parent / "run")
    return parent / "run"


@pytest.fixture(scope="module")
def page():
    with browser_page() as page:
        page.set_viewport_size({"width": 1366, "height": 650})
        yield page
        assert not page.errors


def show(page, run):
    (run.path / "shown.html").write_text(report_html(run), encoding="utf-8")
    page.goto((run.path / "shown.html").as_uri())


def test_it_is_one_file_whose_first_screen_tells_how_it_went(folder, page):
    rtsort("report", folder)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((folder / "report.html").as_uri())
    assert requests == [page.url]
    assert HOSTILE in page.inner_text("#source") and page.locator("img").count() == 0
    expect(page.locator("#conclusion")).to_have_text("No serious problem was found, but look at: gaps.")
    expect(page.locator("#checks tr").first).to_contain_text("1, in all 0.03")
    glance = page.locator("#glance").bounding_box()
    assert glance["y"] + glance["height"] < 650
    expect(page.locator("#glance svg").first).to_be_visible()


def test_the_table_sorts_and_opens_a_unit(folder, page):
    run = FinishedRun(folder)
    show(page, run)
    counts = sorted(np.bincount(run.unit[run.unit >= 0])[[unit.id for unit in run.units]].tolist())
    assert len(set(counts)) == 3
    for expected in (counts, counts[::-1]):
        page.click("#unit-table button:text-is('Spikes')")
        expect(page.locator("tr.unit td:nth-child(5)")).to_have_text([str(count) for count in expected])
    expect(page.locator("#unit-table svg:visible")).to_have_count(0)
    page.click(f"#unit-{run.units[1].id} tr.unit")
    expect(page.locator("#unit-table svg:visible")).to_have_count(5)
    expect(page.locator(f"#unit-{run.units[1].id} svg:visible").first).to_contain_text("Unfiltered shape")


def test_a_long_spell_and_a_run_without_units_are_problems(folder, page):
    run = FinishedRun(folder)
    affected = run.units[0].id
    spell = untrusted([0], [affected], run.end_sample - 90_000)
    run.trust.take_event(spell)
    show(page, run)
    expect(page.locator("#conclusion.problem")).to_have_text("The recording has a problem with: untrusted sites.")
    expect(page.locator("tr.unit td:nth-child(3)")).to_have_text(["3.0", "0", "0"])

    run.units = []
    show(page, run)
    expect(page.locator("#conclusion")).to_have_text("The recording has a problem with: units, untrusted sites.")
    expect(page.locator("#units")).to_contain_text("No units were found.")
