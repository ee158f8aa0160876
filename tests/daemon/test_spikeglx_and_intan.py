"""SpikeGLX and Intan RHX, as mocks, through the real daemon and with the configs in hardware/."""

import signal
import sys
import time
from pathlib import Path

import pytest

from benchmarks.harness.processes import rtsort, wait_until
from rtsort import load_probe
from rtsort.config import load_config
from rtsort.simulation.scoring import matched
from rtsort.sources.opening import open_source
from tests.support.intan import MockRhx
from tests.support.spikeglx import MockSpikeGlx
from tests.support.truth import simulate

HARDWARE = Path(__file__).parents[2] / "hardware"


def kinds(tap):
    return [event["kind"] for event in tap.drain().seen["event"]]


def spikes_fit_the_new_run(tap, mock, tetrode):
    """After a restart, `time` has to follow the new run's clock."""
    tap.event("source_back")
    tap.wait("spikes", lambda _: (tap.column("time") > mock.start).sum() >= 30)
    times = tap.column("time")
    return matched(mock.place(times[times > mock.start]), tetrode.samples, mock.rate_hz).mean() > 0.8


@pytest.mark.skipif(sys.platform == "win32", reason="It pauses the daemon with a signal.")
def test_spikeglx_through_a_pause_and_a_new_run(tetrode, daemon, goes_on):
    with MockSpikeGlx(tetrode.traces, probe=tetrode.probe, buffer_s=0.7, hang_up_s=1.0) as mock:
        process = daemon(mock.source)
        tap = process.tap
        goes_on(tap, mock)
        process.send_signal(signal.SIGSTOP)
        time.sleep(1.3)
        process.send_signal(signal.SIGCONT)
        gap = tap.event("gap")
        assert gap["n_samples"] > 30000 and not gap.get("estimated")
        goes_on(tap, mock)
        assert "source_lost" not in kinds(tap)
        mock.new_run()
        assert spikes_fit_the_new_run(tap, mock, tetrode)


def test_intan_through_a_gap_and_a_new_run(tetrode, daemon, goes_on):
    with MockRhx(tetrode.traces, running=False) as mock:
        tap = daemon(mock.source).tap
        tap.state("waiting")
        wait_until(lambda: mock.blocks_per_write == 1)
        mock.new_run()
        goes_on(tap, mock)
        mock.to_drop = 500
        assert tap.event("gap")["n_samples"] == 500
        goes_on(tap, mock)
        assert "source_lost" not in kinds(tap)
        mock.new_run()
        assert spikes_fit_the_new_run(tap, mock, tetrode)


@pytest.mark.parametrize("program", ["spikeglx", "intan"])
def test_check_accepts_the_config(program):
    poly2 = simulate(load_probe("poly2"), 2, seed=5, n_units=4, rate_hz=24414.0625)
    config = HARDWARE / f"{program}.toml"
    options = load_config(config).input
    assert open_source(options.source, options).name == options.source
    if program == "spikeglx":
        mock = MockSpikeGlx(poly2.traces, poly2.rate_hz, probe=poly2.probe, unused=[7])
    else:
        mock = MockRhx(poly2.traces, poly2.rate_hz)
    with mock:
        report = rtsort("check", mock.source, "--config", config).stdout
    assert "channels of int16 at 24414.0625 Hz" in report and " 0 samples were lost" in report
