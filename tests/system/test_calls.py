"""What is asked of the system itself."""

import ctypes
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest

from rtsort import system
from rtsort.sources.live.lsl import LslSource
from rtsort.system import clock
from rtsort.system.files import write_atomically


def test_a_lock_is_seen_by_others_and_lets_them_read(tmp_path):
    with (tmp_path / "journal").open("wb", 0) as writer, (tmp_path / "journal").open("rb") as reader:
        assert system.try_to_lock(writer)
        writer.write(b"spikes")
        assert not system.try_to_lock(reader)
        assert reader.read() == b"spikes"
        writer.close()
        assert system.try_to_lock(reader)


def test_a_file_is_replaced_although_someone_reads_it(tmp_path):
    (tmp_path / "model").write_bytes(b"old")
    with (tmp_path / "model").open("rb") as reader:
        threading.Timer(0.1, reader.close).start()
        write_atomically(tmp_path / "model", b"new")
    assert (tmp_path / "model").read_bytes() == b"new"


def test_a_pipe_has_input_when_written_to_and_when_closed():
    reader, writer = os.pipe()
    assert not system.has_input(reader, 0.01)
    os.write(writer, b"x")
    assert system.has_input(reader, 0.0) and os.read(reader, 9) == b"x"
    os.close(writer)
    assert system.has_input(reader, 0.0) and os.read(reader, 9) == b""
    os.close(reader)


def test_the_clock_is_that_of_lsl(monkeypatch):
    ours = system.steady_clock()
    assert ours() - 1e-3 <= pylsl.local_clock() <= ours() + 1e-3
    monkeypatch.setattr(clock, "now", lambda: ours() - 60)  # As after a sleep that only one of them counted.
    LslSource("any")
    assert clock.now() <= pylsl.local_clock() <= clock.now()


@pytest.mark.skipif(sys.platform != "win32", reason="Linux's priorities are tested with the learner.")
def test_windows_gives_the_priorities():
    def priority_after(change, *arguments):
        change(*arguments)
        return ctypes.windll.kernel32.GetThreadPriority(ctypes.c_void_p(-2))

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(priority_after, system.make_thread_idle).result() == -15
        assert thread.submit(priority_after, system.raise_thread_priority, 50).result() == 15


@pytest.mark.skipif(sys.platform != "win32", reason="Only Windows throttles timers.")
def test_windows_is_asked_not_to_throttle_timers_if_it_can_be(monkeypatch):
    from rtsort.system import windows

    system.sharpen_timers()
    requests = []

    def refuse(process, kind, state, n_bytes):
        requests.append((kind, list(np.frombuffer(ctypes.string_at(state, n_bytes), np.uint32))))
        return 0

    for kernel in (SimpleNamespace(), SimpleNamespace(SetProcessInformation=refuse)):
        monkeypatch.setattr(windows, "_kernel", kernel)
        system.sharpen_timers()
    assert requests == [(4, [1, 4, 0])]


@pytest.mark.skipif(sys.platform != "linux", reason="Only there does a thread inherit a pin.")
def test_a_thread_can_leave_the_cpu_that_its_starter_is_pinned_to():
    first, *others = sorted(os.sched_getaffinity(0))
    code = (
        "import os, threading; from rtsort import system\n"
        "def show(): print(sorted(os.sched_getaffinity(0)))\n"
        f"system.pin_thread({first})\n"
        "thread = threading.Thread(target=lambda: (system.unpin_thread(), show()))\n"
        "thread.start(); thread.join(); show()"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.splitlines() == [str(others or [first]), str([first])]


def test_an_int64_stream_is_read():
    sent = (np.arange(40, dtype=np.int64) * 2**33).reshape(20, 2)
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("wide", "ephys", 2, 30000, "int64", "wide"))
    outlet.do_push_chunk = pylsl.lib.lib.lsl_push_chunk_ltp  # On Windows pylsl would not send it either.
    source = LslSource("wide")
    source.connect()
    source.start()
    assert outlet.wait_for_consumers(30)
    outlet.push_chunk(sent)
    received = []
    while sum(map(len, received)) < len(sent):
        received.append(source.read(30).samples.copy())
    source.close()
    np.testing.assert_array_equal(np.concatenate(received), sent)
