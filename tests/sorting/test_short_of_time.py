"""A learner that falls behind does less, in a stated order."""

import time

import numpy as np

import rtsort
from benchmarks.harness.processes import wait_until
from rtsort.learning.learner import SPARABLE_STEPS, Learner
from rtsort.learning.stretch import Stretch
from rtsort.sorting.background.runner import BackgroundRunner
from rtsort.sorting.pipeline import Pipeline


def test_without_discovery_no_template_is_made_and_the_spikes_are_kept_for_later(tetrode):
    pipeline = Pipeline(tetrode.rate_hz, 4, probe=tetrode.probe)
    pipeline.process(tetrode.traces[:9000])
    learner = Learner(pipeline.model, 0, rtsort.Settings())
    pipeline.process(tetrode.traces[9000:29000])
    signal = pipeline.latest()[0].copy()
    stretch = Stretch(0, signal, np.zeros(signal.shape[1], np.uint8), [])
    assert not learner.learn(stretch, left_out=SPARABLE_STEPS).compiled.model.templates
    silence = Stretch(stretch.end, signal[:, :0].copy(), stretch.blank[:0], [])
    assert learner.learn(silence, thorough=True).compiled.model.templates


def test_steps_are_left_out_while_stretches_wait_and_no_longer(tetrode, monkeypatch):
    asked = []
    ask = BackgroundRunner._ask

    def slowly(runner, job, patience_s):
        if job[:2] == ("call", "learn"):
            asked.append(job[-1])
            time.sleep(0.2)
        return ask(runner, job, patience_s)

    monkeypatch.setattr(BackgroundRunner, "_ask", slowly)
    runner = BackgroundRunner(rtsort.Settings())
    pipeline = Pipeline(tetrode.rate_hz, 4, probe=tetrode.probe, make_runner=lambda: runner)
    try:
        pipeline.process(tetrode.traces[:30000])
        wait_until(lambda: len(runner.results) == 1)
        asked.clear()
        for stretch in range(3):
            signal = np.random.default_rng(stretch).standard_normal((4, 30000), np.float32)
            runner.call("learn", Stretch(30000 * (stretch + 1), signal, np.zeros(30000, np.uint8), []), False)
        wait_until(lambda: len(runner.results) == 4)
    finally:
        pipeline.close()
    assert asked[1:] == [("reviews",), ()]
