import os
import sys
import threading

import numpy as np
import pylsl
import pytest

from benchmarks.harness.processes import wait_until
from rtsort.sources.live.lsl import LslSource
from rtsort.sources.live.lsl_markers import MarkerStream
from tests.support.rig import Rig


@pytest.mark.skipif(sys.platform != "linux", reason="The scheduling calls are Linux's.")
def test_a_reader_that_outranks_liblsl_on_one_core_still_gets_chunks():
    sizes, blocks, refusals = [], [], []

    def read(name):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # liblsl's threads inherit this.
        source = LslSource(name)
        source.connect()
        source.start()
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        except PermissionError as error:
            refusals.append(error)
            return source.close()
        while sum(sizes) < 9000 and (chunk := source.read(5.0)):
            sizes.append(len(chunk.samples))
            blocks.append(chunk.samples.copy())
        source.close()

    counting = np.arange(30000, dtype=np.int16)[:, None].repeat(4, axis=1)
    with Rig(counting) as rig:
        (reader := threading.Thread(target=read, args=(rig.name,))).start()
        reader.join()
    if refusals:
        pytest.skip("Real-time priority is not allowed here.")
    assert np.mean(sizes) > 3
    assert (np.diff(np.concatenate(blocks), axis=0) % len(counting) == 1).all()


def read_some(source, n_samples):
    source.connect()
    source.start()
    chunks = []
    while sum(len(samples) for _, samples, _ in chunks) < n_samples:
        if chunk := source.read(5.0):
            chunks.append((chunk.stamps[0], chunk.samples.copy(), chunk.clock_offset_s))
    source.close()
    return chunks


def test_a_pylsl_without_the_private_attributes_is_read_all_the_same(monkeypatch):
    class PublicOnly:
        def __init__(self, *arguments, real=pylsl.StreamInlet, **options):
            inlet = real(*arguments, **options)
            for name in ("info", "time_correction", "open_stream", "close_stream", "pull_chunk"):
                setattr(self, name, getattr(inlet, name))

    monkeypatch.setattr(pylsl, "StreamInlet", PublicOnly)
    counting = np.arange(30000, dtype=np.int16)[:, None].repeat(4, axis=1)
    with Rig(counting) as rig:
        chunks = read_some(LslSource(rig.name), 3000)
    assert (np.diff(np.concatenate([samples for _, samples, _ in chunks]), axis=0) % len(counting) == 1).all()


@pytest.mark.parametrize(("measured_s", "applied_s"), [(0.003, 0.0), (-0.02, 0.0), (5000.0, 5000.0)])
def test_an_error_in_measuring_our_own_clock_does_not_reach_the_times(monkeypatch, measured_s, applied_s):
    monkeypatch.setattr(pylsl.StreamInlet, "time_correction", lambda *_: measured_s)
    counting = np.arange(30000, dtype=np.int16)[:, None]
    with Rig(counting) as rig:
        stamp, samples, offset_s = read_some(LslSource(rig.name), 300)[-1]
    assert offset_s == applied_s and rig.place([stamp]) == samples[0]


def test_a_marker_in_a_windows_code_page_does_not_end_the_markers():
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("pulses", "Markers", 1, 0, "string", "pulses"))
    stream = MarkerStream("pulses")
    assert wait_until(lambda: stream.changes)[0] is None and outlet.wait_for_consumers(30)
    outlet.push_sample([b"20 \xb5A"], 5.0)
    outlet.push_sample(["30 µA"], 6.0)
    wait_until(lambda: len(stream.arrived) == 2)
    stream.close()
    assert list(stream.arrived) == [(5.0, "20 µA"), (6.0, "30 µA")]
