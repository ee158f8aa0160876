"""Freezes that end by themselves, and commands that expire, against a real daemon."""

import contextlib
import sys
import threading

import psutil
import pytest

import rtsort as library
from benchmarks.harness.processes import rtsort, running, wait_until
from tests.support.rig import Rig

TRIAL_BLOCK = """
import sys, time, rtsort
with rtsort.Control(sys.argv[1]).frozen(lapse_s=1):
    time.sleep(200)
"""


@contextlib.contextmanager
def suspended(processes):
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            process.resume()


def endings(tap):
    return [(event["reason"], event["frozen"]) for event in tap.drain().seen["event"] if event["kind"] == "hold_ended"]


def test_a_freeze_ends_with_its_block_its_time_or_its_program(tetrode, daemon, caplog):
    with Rig(tetrode.traces) as rig:
        process = daemon(f"lsl:{rig.name}")
        tap, control = process.tap, library.Control(process.endpoint)
        tap.state("sorting")
        with pytest.raises(ZeroDivisionError), control.frozen():
            with control.frozen():
                pass
            assert control.status()["frozen"]
            raise ZeroDivisionError
        assert not control.status()["frozen"]

        with running("-c", TRIAL_BLOCK, process.endpoint, program=[sys.executable]):
            began = wait_until(lambda: [e for e in tap.drain().seen["event"] if e.get("seconds") == 1])[0]
            tap.wait("status", lambda status: status["time"] > began["time"] + 1.5 and status["frozen"])
        tap.wait("status", lambda status: not status["frozen"], new=True)
        assert endings(tap)[:2] == [("released", True), ("released", False)] and endings(tap)[-1] == ("lapsed", False)
        assert "frozen" not in [event["kind"] for event in tap.seen["event"]], "a restart would keep that for good"

        control.freeze()
        rtsort("ctl", "freeze", "--seconds", 0.1, "--connect", process.endpoint)
        wait_until(lambda: endings(tap)[-1] == ("lapsed", True))
        with control.frozen(lapse_s=1):
            control.resume()
            wait_until(lambda: "A user has ended this freeze" in caplog.text)
            assert not control.status()["frozen"]
    for mistake in (lambda: control.freeze(0), lambda: control.freeze("long"), lambda: control.frozen(0.1)):
        with pytest.raises(library.RtsortError, match="Give"):
            mistake()


def test_a_command_either_times_out_or_takes_effect(tetrode, daemon):
    with Rig(tetrode.traces) as rig:
        process = daemon(f"lsl:{rig.name}")
        first, second, _ = process.tap.state("sorting")["unit_ids"]
        patient, hasty = library.Control(process.endpoint), library.Control(process.endpoint, timeout_s=1)

        # The learner stands still. The mute is taken up and waited for, and the drop expires behind it.
        outcomes = []
        muting = threading.Thread(target=lambda: outcomes.append(hasty.mute(first)))
        with suspended(psutil.Process(process.pid).children()):
            muting.start()
            with pytest.raises(library.RtsortError, match="expired"):
                wait_until(lambda: not hasty.status())
            with pytest.raises(library.RtsortError, match="expired"):
                hasty.drop(second)
            assert muting.is_alive()
        muting.join()
        assert outcomes == [None]
        patient.name(second, "still here")
        units = patient.status()["units"]
    assert [(unit["id"], unit["muted"]) for unit in units[:2]] == [(first, True), (second, False)]
