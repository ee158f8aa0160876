"""A loaded model on signal that is the same, has moved, is in other units, or is another animal's."""

import numpy as np
import pytest

import rtsort
from rtsort.core.probe import bundle
from rtsort.simulation.scoring import matched
from tests.learning.sorts import RATE_HZ, events_of, scores
from tests.support.truth import Canvas, told

SHANK = rtsort.Probe([(43.3 * (k % 2), 25.0 * k) for k in range(16)])
CELLS = [(5, 70, 22, 0.10), (40, 120, 18, 0.16), (0, 180, 26, 0.13), (35, 235, 16, 0.09), (10, 290, 20, 0.18)]
"""Across and up the probe in µm, the peak, and the width in ms."""
OTHER_CELLS = [(43, 40, 24, 0.22), (0, 115, 15, 0.07), (43, 175, 19, 0.24), (0, 250, 25, 0.21), (40, 345, 21, 0.07)]


def day(seed, shift_um=0.0, cells=CELLS, seconds=20):
    canvas = Canvas(SHANK, seconds, seed)
    for x_um, y_um, peak, width_ms in cells:
        canvas.draw(canvas.times(8), canvas.footprint(x_um, y_um + shift_um, peak), width_ms=width_ms)
    return canvas.truth()


@pytest.fixture(scope="module")
def yesterday():
    """The model, and each cell's id."""
    truth = day(0)
    result = rtsort.sort(truth.traces, RATE_HZ, probe=SHANK)
    return result.model, [label for _, label in scores(truth, result)]


def live(truth, model, **settings):
    sorter = rtsort.Sorter(RATE_HZ, truth.traces.shape[1], model=model, settings=rtsort.Settings(**settings))
    spikes = sorter.process(truth.traces)
    return told(truth, rtsort.SortResult(spikes, sorter.model, sorter.take_events()))


def assert_carried_over(truth, result, ids, from_s):
    late = scores(truth, result, from_s=from_s)
    assert [label for _, label in late] == ids and min(accuracy for accuracy, _ in late) > 0.95
    for true, unit in enumerate(ids):
        sure = result.spikes.sample[(result.spikes.unit == unit) & (result.spikes.confidence >= 0.95)]
        assert matched(sure, truth.samples[truth.units == true], RATE_HZ).all()


@pytest.mark.parametrize("learn", [True, False])
def test_an_unchanged_signal_is_labelled_at_once_and_confirmed_within_seconds(yesterday, learn):
    model, ids = yesterday
    truth = day(1, seconds=8)
    result = live(truth, model, learn=learn)
    assert_carried_over(truth, result, ids, from_s=0)
    assert result.spikes.confidence[result.spikes.sample < RATE_HZ].max() <= 0.5
    found = events_of(result, "unit_found")
    assert sorted(event.details["unit"] for event in found) == sorted(ids) and found[-1].sample <= 5 * RATE_HZ
    assert np.median(result.spikes.confidence[result.spikes.sample > 6 * RATE_HZ]) > 0.95


@pytest.mark.parametrize("shift_um", [12, -25])
def test_ids_follow_the_tissue(yesterday, shift_um):
    model, ids = yesterday
    truth = day(2, shift_um)
    result = live(truth, model)
    assert events_of(result, "model_fits")[0].details["shift_um"] == pytest.approx(shift_um, abs=4)
    assert_carried_over(truth, result, ids, from_s=12)


@pytest.mark.parametrize("gain", [1e-6, 5.0])
def test_ids_follow_the_units_of_the_signal(yesterday, gain):
    model, ids = yesterday
    truth = day(3)
    truth.traces *= gain
    result = live(truth, model)
    assert events_of(result, "model_fits")[0].details["gain"] == pytest.approx(gain, rel=0.1)
    assert_carried_over(truth, result, ids, from_s=12)


def test_the_model_of_another_animal_is_refused(yesterday):
    model, ids = yesterday
    truth = day(4, cells=OTHER_CELLS, seconds=25)
    result = live(truth, model)
    (refusal,) = events_of(result, "model_refused")
    is_old_id = np.isin(result.spikes.unit, ids)
    assert (result.spikes.confidence[is_old_id] <= 0.5).all()
    assert (result.spikes.sample[is_old_id] < refusal.sample + 2 * RATE_HZ).all()
    assert truth.accuracy(result.spikes, from_s=20).min() > 0.9


def test_a_model_that_holds_still_says_that_it_is_out_of_date(yesterday):
    model, _ = yesterday
    result = live(day(5, shift_um=25, seconds=12), model, learn=False)
    assert events_of(result, "model_outdated")[0].details["shift_um"] == pytest.approx(25, abs=4)
    assert result.spikes.confidence.max() <= 0.5
    assert all(unit.quality.verdict != "good" for unit in result.model.units)


def test_on_a_tetrode_a_newcomer_does_not_get_the_id_of_a_neuron_that_has_gone():
    def tetrode_day(seed, third_peaks):
        canvas = Canvas(bundle(4), 20, seed)
        for peaks in ([20, 9, 5, 3], [4, 6, 16, 10], third_peaks):
            canvas.draw(canvas.times(8), peaks)
        return canvas.truth()

    before = tetrode_day(0, [6, 18, 4, 9])
    first = rtsort.sort(before.traces, RATE_HZ, probe=before.probe)
    ids = [label for _, label in scores(before, first)]
    truth = tetrode_day(1, [3, 13, 11, 15])
    labels = [label for _, label in scores(truth, live(truth, first.model), from_s=12)]
    assert labels[:2] == ids[:2] and labels[2] not in (None, *ids)
