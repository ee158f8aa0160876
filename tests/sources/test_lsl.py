import os
import sys
import threading

import numpy as np
import pytest

from rtsort.sources.lsl import LslSource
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
