"""What 300 units cost the monitor's page, and whether it grows. The messages are made up, so that no daemon competes.

python -m benchmarks.page [SECONDS]
"""

import contextlib
import subprocess
import sys
import threading
import time

import numpy as np

import rtsort
from benchmarks.common import RESULTS, RTSORT, report, resident_mb
from benchmarks.harness.browser import browser_page
from benchmarks.harness.loopback import confine
from benchmarks.harness.processes import free_endpoint, free_port
from benchmarks.harness.stage import model_of
from rtsort.daemon.messages import Renderer
from rtsort.daemon.reporter import Reporter
from rtsort.sources.timing.sample_times import steady_times
from rtsort.wire.publisher import Publisher

N_UNITS, N_CHANNELS, UNIT_HZ = 300, 384, 6


def publish(endpoint, stop):
    with contextlib.closing(Publisher(endpoint, "page")) as publisher:
        reporter, model = Reporter(publisher, "300 units"), model_of(N_UNITS, N_CHANNELS)
        rng, epoch = np.random.default_rng(0), time.monotonic()
        reporter.times = steady_times(epoch, model.rate_hz)
        reporter.rendered = Renderer(1.0)(model)
        reporter.summaries = reporter.rendered.summaries
        reporter.stream_fields["rate_hz"], tick = model.rate_hz, 0
        while not stop.wait(0.01):
            tick, count = tick + 1, N_UNITS * UNIT_HZ // 100
            reporter.next_sample = int((time.monotonic() - epoch) * model.rate_hz)
            units = rng.integers(0, N_UNITS, count)
            spikes = rtsort.Spikes(np.full(count, reporter.next_sample), units, units, np.ones(count))
            reporter.send_spikes(spikes, time.monotonic())
            if tick % 50 == 0:
                reporter.send_status({"state": "sorting", "frozen": False, "behind": False}, {})
            if tick % 200 == 100:
                reporter.send_units()


if __name__ == "__main__":
    confine()
    seconds, rows = float((sys.argv[1:] or [120])[0]), []
    endpoint, port, stop = free_endpoint(), free_port(), threading.Event()
    threading.Thread(target=publish, args=(endpoint, stop)).start()
    with (
        subprocess.Popen([*RTSORT, "monitor", "--connect", endpoint, "--port", str(port)]) as monitor,
        browser_page() as page,
    ):
        try:
            time.sleep(3)
            page.goto(f"http://127.0.0.1:{port}/")
            page.wait_for_timeout(10_000)
            session, busy_s = page.context.new_cdp_session(page), 0.0
            session.send("Performance.enable")
            for third in (1, 2, 3):
                page.wait_for_timeout(1000 * seconds / 3)
                session.send("HeapProfiler.collectGarbage")
                metrics = {entry["name"]: entry["value"] for entry in session.send("Performance.getMetrics")["metrics"]}
                row = {"seconds": round(third * seconds / 3), "rows": page.locator(".unit").count()}
                row |= {
                    "page busy": f"{(metrics['TaskDuration'] - busy_s) * 3 / seconds:.0%}",
                    "nodes": int(metrics["Nodes"]),
                }
                rows.append(
                    row
                    | {"heap MB": round(metrics["JSHeapUsedSize"] / 1e6, 1), "monitor MB": round(resident_mb(monitor))}
                )
                busy_s = metrics["TaskDuration"]
            page.screenshot(path=RESULTS / "page.png")
        finally:
            stop.set()
            monitor.terminate()
    report("page", rows)
