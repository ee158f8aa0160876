"""Tissue that drifts, sways and jumps."""

import numpy as np
import pytest

import rtsort
from rtsort.learning.motion import drift
from rtsort.learning.spikes.sway import Sway
from tests.learning.sorts import RATE_HZ, events_of, scores, sort
from tests.support.truth import Canvas

PROBE = rtsort.load_probe("linear:16:25")


@pytest.mark.parametrize("seed", [0, 1])
def test_a_unit_that_is_silent_while_the_tissue_drifts_is_moved_with_it(seed):
    canvas = Canvas(rtsort.load_probe("linear:16:25"), 44, seed)

    def drifting(y_um):
        return lambda time_s: canvas.footprint(0, y_um + np.clip(time_s - 12, 0, 25), 25)

    for y_um in (30, 100, 260, 330):
        canvas.draw(canvas.times(15), drifting(y_um))
    canvas.draw(canvas.times(12, stop_s=12), drifting(175))
    truth = canvas.truth()
    sorter = rtsort.Sorter(truth.rate_hz, 16, probe=truth.probe)
    spikes = sorter.process(truth.traces)
    _, label = truth.score(spikes.sample, spikes.unit, from_s=8, until_s=12)[-1]
    [silent] = [unit for unit in sorter.model.units if unit.id == label]
    assert sorter.model.position_um(silent)[1] == pytest.approx(200, abs=10)


def breath_um(time_s):
    return 3 * np.sin(2 * np.pi * 1.5 * time_s)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_sway_is_measured_and_splits_no_neuron(seed, monkeypatch):
    canvas = Canvas(PROBE, 30, seed)

    def swaying(y_um, peak):
        return lambda time_s: canvas.footprint(0, y_um + breath_um(time_s), peak)

    for y_um, peak in ((40, 10), (110, 12), (185, 14), (255, 16), (330, 18)):
        canvas.draw(canvas.times(20), swaying(y_um, peak))
    sways = []
    measure_sway = drift.MotionTracker.measure_sway
    monkeypatch.setattr(
        drift.MotionTracker, "measure_sway", lambda *arguments: sways.append(measure_sway(*arguments)) or sways[-1]
    )
    truth, result = sort(canvas)
    assert len(events_of(result, "unit_born")) == 5
    assert min(accuracy for accuracy, _ in scores(truth, result, from_s=10)) > 0.97
    time_s = np.arange(10, 28, 0.01)
    measured_um = sways[-1].around_um(time_s * RATE_HZ, RATE_HZ)
    assert np.corrcoef(measured_um, breath_um(time_s))[0, 1] > 0.85


def test_a_spike_has_no_say_in_the_sway_at_its_own_time():
    sway = Sway(time=np.array([0.0, 300, 30000]), offset_um=np.array([5.0, -2, 4]), precision=np.full(3, 100.0))
    assert sway.around_um(sway.time, RATE_HZ) == pytest.approx([-2, 5, 0], abs=0.02)


def test_a_small_newcomer_at_a_jump_does_not_take_the_id_of_a_large_unit():
    canvas = Canvas(PROBE, 36, seed=0)

    def jumping(y_um, peak):
        return lambda time_s: canvas.footprint(0, y_um + 25 * (time_s > 20), peak)

    for y_um in (30, 100, 260, 330):
        canvas.draw(canvas.times(15), jumping(y_um, 20))
    canvas.draw(np.append(canvas.times(10, stop_s=20), canvas.times(10, start_s=26)), jumping(165, 50))
    canvas.draw(canvas.times(20, start_s=20), jumping(165, 8))
    truth, result = sort(canvas)
    assert len(events_of(result, "tissue_jumped")) == 1
    _, label_before = scores(truth, result, from_s=8, until_s=20)[4]
    accuracy, label_after = scores(truth, result, from_s=29)[4]
    assert label_after == label_before and accuracy > 0.9


def test_a_jump_in_the_opening_leaves_the_labels_before_it():
    canvas = Canvas(PROBE, 32, seed=1)
    for y_um in (30, 100, 180, 260, 330):
        canvas.draw(canvas.times(15), lambda time_s, y_um=y_um: canvas.footprint(0, y_um + 25 * (time_s > 20), 20))
    truth, result = sort(canvas)
    assert len(events_of(result, "tissue_jumped")) == 1
    assert min(accuracy for accuracy, _ in scores(truth, result, from_s=8, until_s=20)) > 0.97
