"""How neurons really fire, and how units come, move and go."""

import dataclasses

import numpy as np
import pytest

import rtsort
from rtsort.core.probe import bundle
from rtsort.simulation.scoring import matched
from tests.learning.sorts import RATE_HZ, scores, sort
from tests.support.truth import Canvas, simulate

CONFIRMATIONS = ("model_fits", "unit_found")
"""What a loaded model gives rise to if nothing is wrong with it."""


def kinds(result):
    return [event.kind for event in result.events]


def test_positive_biphasic_and_inverted_units_are_each_found_once(scene):
    canvas, peaks = scene(12)
    canvas.draw(canvas.times(7), -peaks[2]).draw(canvas.times(7), peaks[3], rebound=0.85)
    for _ in ("as recorded", "inverted"):
        truth, result = sort(canvas)
        assert truth.accuracy(result.spikes).min() > 0.95 and len(result.model.units) == 4
        assert len(result.spikes) < 1.02 * len(truth.samples)
        canvas.traces *= -1


def test_a_double_spike_is_one_event_and_two_units_on_one_sample_are_two(scene):
    canvas, peaks = scene(14)
    canvas.draw(canvas.times(7, stop_s=12), peaks[2]).draw(canvas.times(7, stop_s=12), peaks[3])
    canvas.traces[int(12.5 * RATE_HZ) :] = canvas.rng.standard_normal(canvas.traces[int(12.5 * RATE_HZ) :].shape)
    canvas.draw([13.0], peaks[0], sizes=2.0).draw([13.5], peaks[0]).draw([13.5], peaks[2])
    truth, result = sort(canvas)
    labels = [label for _, label in scores(truth, result, until_s=12)]
    late = result.spikes[result.spikes.sample > 12.6 * RATE_HZ]
    found = sorted(zip(np.round(late.sample / RATE_HZ, 3), late.unit, strict=True))
    assert found == sorted([(13.0, labels[0]), (13.5, labels[0]), (13.5, labels[2])])


@pytest.mark.parametrize("lag_s", [0, 2e-4])
def test_the_sum_of_two_units_that_fire_together_is_no_third(scene, lag_s):
    canvas, peaks = scene(25)
    together = canvas.times(6)
    canvas.draw(np.append(canvas.times(4), together), 0.9 * peaks[2])
    canvas.draw(np.append(canvas.times(4), together + lag_s), 0.6 * peaks[0] + 0.35 * peaks[2], width_ms=0.18)
    truth, result = sort(canvas)
    assert len(result.model.units) == 4 and truth.accuracy(result.spikes).min() > 0.93


@pytest.mark.parametrize("scale", [1, 3])
def test_a_shrinking_burst_is_one_unit(scene, scale):
    canvas, peaks = scene(25)
    firsts = np.arange(0.1, 24.8, 0.31) + canvas.rng.uniform(0, 0.1, 80)
    canvas.draw((firsts[:, None] + [0, 0.003, 0.006]).ravel(), scale * peaks[2], np.tile([1, 0.8, 0.6], 80))
    truth, result = sort(canvas)
    assert len(result.model.units) == 3 and truth.accuracy(result.spikes).min() > 0.96


def test_refractory_violations_are_kept_and_shown(scene):
    canvas, peaks = scene(20)
    times = canvas.times(8)
    canvas.draw(np.append(times, times[::10] + 0.0012), peaks[2])
    truth, result = sort(canvas)
    accuracy, label = scores(truth, result)[2]
    quality = {unit.id: unit.quality for unit in result.model.units}[label]
    assert accuracy > 0.97 and 0.06 < quality.refractory_violations < 0.12 and quality.verdict == "multi-unit"


@pytest.mark.parametrize("ratio", [0.5, 0.65])
def test_units_that_differ_only_in_size_are_told_apart(scene, ratio):
    canvas, peaks = scene(25)
    truth, result = sort(canvas.draw(canvas.times(7), ratio * peaks[0]))
    assert len(result.model.units) == 3 and truth.accuracy(result.spikes).min() > 0.93


def test_late_and_sparse_units_are_found_and_a_silent_one_keeps_its_id():
    canvas = Canvas(bundle(4), 130)
    canvas.draw(np.append(canvas.times(8, stop_s=35), canvas.times(8, start_s=110)), [20, 9, 5, 3])
    canvas.draw(canvas.times(0.5), [4, 6, 16, 10]).draw(canvas.times(5, start_s=50), [6, 18, 4, 9])
    canvas.draw(canvas.times(20), [12, 14, 10, 4]).draw(canvas.times(3, start_s=70), [13, 13, 4, 9])
    truth, result = sort(canvas)
    assert truth.accuracy(result.spikes)[0] > 0.98 and truth.accuracy(result.spikes, from_s=90).min() > 0.93
    assert kinds(result) == ["unit_born"] * 5


@pytest.mark.parametrize(("tracking", "speed_um_s", "least_accuracy"), [("adaptive", 1.5, 0.97), ("franke", 0.2, 0.9)])
def test_units_keep_their_ids_as_they_move_across_sites(tracking, speed_um_s, least_accuracy):
    canvas = Canvas(rtsort.Probe([(43.3 * (k % 2), 25.0 * k) for k in range(12)]), 80)

    def moving_footprint(y_um, peak):
        return lambda time_s: canvas.footprint(15, y_um + speed_um_s * max(0, time_s - 25), peak)

    for y_um, peak, rate_hz in [(40, 40, 6), (75, 14, 9), (120, 25, 3)]:  # Each passes where the next one was.
        canvas.draw(canvas.times(rate_hz), moving_footprint(y_um, peak))
    truth, result = sort(canvas, tracking=tracking)
    assert truth.accuracy(result.spikes, from_s=25).min() > least_accuracy
    if tracking == "adaptive":
        heights = sorted(result.model.position_um(unit)[1] for unit in result.model.units)
        np.testing.assert_allclose(heights, np.array([40, 75, 120]) + 55 * speed_um_s, atol=12)


def test_a_fading_unit_is_retired_instead_of_tracking_noise():
    canvas = Canvas(bundle(4), 110)
    canvas.draw(canvas.times(15), lambda time_s: np.array([9, 5, 3, 2]) * np.clip((80 - time_s) / 50, 0, 1))
    _, result = sort(canvas)
    assert kinds(result) == ["unit_born", "unit_retired"] and result.model.units == ()
    assert (result.spikes.unit[result.spikes.sample > 80 * RATE_HZ] == -1).all()


def test_duplicates_merge_and_final_labels_follow(tetrode, tetrode_result):
    model = tetrode_result.model
    twins = [
        dataclasses.replace(model.units[0], id=50 + k, template=model.units[0].template * (0.96 + 0.08 * k))
        for k in (0, 1)
    ]
    model = dataclasses.replace(model, templates=(*model.units[1:], *twins), next_id=52)
    sorter = rtsort.Sorter(RATE_HZ, 4, model=model)
    assert {50, 51} <= set(sorter.process(tetrode.traces).unit)
    changes = [event.details for event in sorter.take_events() if event.kind not in CONFIRMATIONS]
    assert changes == [{"unit": 51, "into": 50}]
    result = rtsort.sort(tetrode.traces, RATE_HZ, model=model)
    assert 51 not in result.spikes.unit and tetrode.accuracy(result.spikes).min() > 0.97


def test_a_loaded_mixture_is_split():
    first, second = np.array([[20, 12, 6, 3], [17, 15, 4, 6]])
    canvas = Canvas(bundle(4), 10)
    mixture = rtsort.sort(canvas.draw(canvas.times(10), (first + second) / 2).traces, RATE_HZ).model
    canvas = Canvas(bundle(4), 20, seed=1)
    truth = canvas.draw(canvas.times(9), first).draw(canvas.times(6), second).truth()
    result = rtsort.sort(truth.traces, RATE_HZ, model=mixture)
    changes = [event for event in result.events if event.kind not in CONFIRMATIONS]
    assert [event.details.get("split_from") for event in changes] == [mixture.units[0].id]
    assert truth.accuracy(result.spikes).min() > 0.95


def test_quality_figures_match_their_definitions_and_the_truth():
    canvas = Canvas(bundle(4), 40)
    truth, result = sort(canvas.draw(canvas.times(10), [20, 9, 5, 3]).draw(canvas.times(10), [0, 0, 0, 3.9]))
    units = {unit.id: unit for unit in result.model.units}
    strong, weak = (units[label] for _, label in scores(truth, result))
    assert strong.quality.snr_peak == pytest.approx(abs(strong.peak) / result.model.noise.sigma[0], rel=0.01)
    assert strong.quality.snr_peak > strong.quality.snr_energy > strong.quality.snr_mahalanobis > 1
    assert (strong.quality.verdict, strong.quality.nearest_unit) == ("good", weak.id) and strong.quality.separation > 20
    assert weak.quality.miss_rate > strong.quality.miss_rate
    found = matched(truth.samples[truth.units == 1], result.spikes.sample[result.spikes.unit == weak.id], RATE_HZ)
    assert weak.quality.miss_rate == pytest.approx(1 - found.mean(), abs=0.04)


def test_verdicts_agree_with_the_truth_amid_multi_unit_activity():
    truth = simulate(rtsort.load_probe("poly2"), 40, seed=2, n_units=14, sizes=(1.3, 6.0), multi_unit_hz=40.0)
    result = rtsort.sort(truth.traces, RATE_HZ, probe=truth.probe)
    best_accuracy = {}
    for accuracy, label in scores(truth, result):
        best_accuracy[label] = max(accuracy, best_accuracy.get(label, 0))
    good = [best_accuracy.get(unit.id, 0) for unit in result.model.units if unit.quality.verdict == "good"]
    doubted = [best_accuracy.get(unit.id, 0) for unit in result.model.units if unit.quality.verdict != "good"]
    assert len(good) >= 7 and min(good) > 0.8 and np.mean(good) > 0.95 and np.mean(doubted) < 0.9


def test_two_like_units_that_both_burst_are_not_one_burst():
    canvas = Canvas(bundle(4), 25)
    for peaks in ([20, 12, 6, 3], [15, 13, 3, 6]):
        firsts = canvas.times(3)
        firsts = firsts[np.diff(firsts, prepend=-1) > 0.03]
        canvas.draw((firsts[:, None] + [0, 0.005, 0.011]).ravel(), peaks, np.tile([1, 0.92, 0.85], len(firsts)))
    truth, result = sort(canvas)
    assert len(result.model.units) == 2 and truth.accuracy(result.spikes).min() > 0.95


def test_a_rare_large_unit_is_not_held_back_by_a_busy_small_one_of_like_shape():
    canvas = Canvas(bundle(4), 50)
    canvas.draw(canvas.times(25), [7, 5, 3, 2]).draw(canvas.times(0.5), [52, 34, 24, 13])
    truth, result = sort(canvas)
    assert len(result.model.units) == 2 and truth.accuracy(result.spikes, from_s=30).min() > 0.95


def test_spikelets_are_no_unit_of_their_own():
    canvas = Canvas(bundle(4), 25, seed=4)
    leading = canvas.times(4)
    spikelets = leading + canvas.rng.uniform(0.0025, 0.005, len(leading))
    peaks = np.array([40, 22, 12, 8])
    truth, result = sort(canvas.draw(leading, peaks).draw(spikelets, 0.3 * peaks, width_ms=0.2))
    assert len(result.model.units) == 1 and truth.accuracy(result.spikes)[0] > 0.97
    unsorted = result.spikes.sample[result.spikes.unit == -1]
    assert matched(truth.samples[truth.units == 1], unsorted, RATE_HZ).mean() > 0.9
