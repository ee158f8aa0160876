"""Crowded and moving tissue: whether units, verdicts and confidences can be relied on."""

import dataclasses

import numpy as np
import pytest

import rtsort
from rtsort.core.probe import bundle
from rtsort.learning.clustering import one_or_two, splitting
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.features import Features
from rtsort.learning.units import publication, upkeep
from rtsort.simulation.presets import CORTEX
from rtsort.simulation.scoring import matched
from rtsort.simulation.simulator import Simulator
from tests.learning.sorts import RATE_HZ, events_of, scores, sort
from tests.support.truth import Canvas, Truth, told

SHANK = rtsort.Probe([(43.3 * (k % 2), 25.0 * k) for k in range(12)])


def simulated(seconds, **scene):
    simulator = Simulator(dataclasses.replace(CORTEX, **scene), SHANK)
    traces, samples, units = (np.concatenate(part) for part in zip(*simulator.take(seconds), strict=True))
    is_clear = np.array([abs(neuron.peak_uv) > 7 * CORTEX.noise_uv for neuron in simulator.neurons])
    return Truth(traces, RATE_HZ, SHANK, samples, units), is_clear


@pytest.fixture(scope="module")
def crowd():
    truth, is_clear = simulated(70, seed=1)
    return truth, is_clear, told(truth, rtsort.sort(truth.traces, RATE_HZ, probe=SHANK))


def test_crowded_tissue_is_sorted_and_rated_and_its_confidences_are_calibrated(crowd):
    truth, is_clear, result = crowd
    unit_scores = scores(truth, result, from_s=30)
    assert np.mean([accuracy for accuracy, _ in unit_scores], where=is_clear) > 0.85
    assert {event.kind for event in result.events}.isdisjoint({"artefact", "interference", "tissue_jumped"})

    best = {}  # Per label, (accuracy, true unit) of the neuron that it matches best.
    for true, (accuracy, label) in enumerate(unit_scores):
        if accuracy:
            best[label] = max((accuracy, true), best.get(label, (0, 0)))
    good = [best.get(unit.id, (0,))[0] for unit in result.model.units if unit.quality.verdict == "good"]
    assert len(good) >= 0.6 * is_clear.sum() and np.mean(np.array(good) > 0.8) >= 0.9

    spikes = result.spikes[result.spikes.sample > 30 * RATE_HZ]
    is_right = np.zeros(len(spikes), bool)
    for label, (_, true) in best.items():
        own = spikes.unit == label
        is_right[own] = matched(spikes.sample[own], truth.samples[truth.units == true], RATE_HZ)
    assert (spikes.confidence[spikes.unit < 0] == 0).all()
    sure = spikes.confidence >= 0.99
    unsure = (spikes.unit >= 0) & (spikes.confidence < 0.8)
    assert sure.mean() > 0.4 and is_right[sure].mean() > 0.98
    assert is_right[unsure].mean() == pytest.approx(spikes.confidence[unsure].mean(), abs=0.15)


def test_ids_survive_a_jump_and_the_shift_is_reported():
    truth, is_clear = simulated(70, seed=2, n_units=14, sizes=(2.0, 9.0), rates_hz=(3.0, 12.0), jumps=((40.0, 20.0),))
    result = told(truth, rtsort.sort(truth.traces, RATE_HZ, probe=SHANK))
    jumps = events_of(result, "tissue_jumped")
    assert [round(event.sample / RATE_HZ) for event in jumps] == [42]
    assert jumps[0].details["shift_um"] == pytest.approx(20, abs=10)
    assert result.model.shift_um == pytest.approx(20, abs=5)
    labels_before = [label for _, label in scores(truth, result, until_s=40)]
    accuracies, labels_after = zip(*scores(truth, result, from_s=50), strict=True)
    is_kept = np.equal(labels_before, labels_after) & np.greater(accuracies, 0.9)
    assert np.mean(is_kept, where=is_clear) > 0.85


def test_a_tetrode_reports_no_shift(tetrode_result):
    assert tetrode_result.model.shift_um is None


def test_a_sparse_large_unit_is_not_swallowed_by_a_busy_neighbour_of_like_shape():
    canvas = Canvas(bundle(4), 70)
    truth, result = sort(canvas.draw(canvas.times(35), [30, 18, 9, 5]).draw(canvas.times(0.6), [27, 21, 6, 9]))
    assert len(result.model.units) == 2 and truth.accuracy(result.spikes, from_s=30).min() > 0.9


def test_a_burst_that_shrinks_and_widens_is_one_unit():
    canvas = Canvas(bundle(4), 30)
    peaks = np.array([40, 22, 10, 6])
    firsts = np.arange(0.1, 29.8, 0.33) + canvas.rng.uniform(0, 0.1, 90)
    for lag_s, size, width_ms in ((0, 1, 0.13), (0.004, 0.78, 0.145), (0.009, 0.68, 0.155)):
        canvas.draw(firsts + lag_s, size * peaks, width_ms=width_ms)
    truth, result = sort(canvas)
    assert len(result.model.units) == 1
    assert matched(truth.samples, result.spikes.sample[result.spikes.unit >= 0], RATE_HZ).mean() > 0.98


def test_a_unit_is_provisional_until_it_has_had_enough_spikes():
    canvas = Canvas(bundle(4), 20)
    truth, result = sort(canvas.draw(canvas.times(10), [20, 9, 5, 3]).draw(canvas.times(1), [4, 6, 16, 10]))
    quality = {unit.id: unit.quality for unit in result.model.units}
    busy, sparse = (quality[label] for _, label in scores(truth, result))
    assert (busy.verdict, busy.provisional) == ("good", False)
    assert (sparse.verdict, sparse.provisional) == ("multi-unit", True)


def test_background_takes_no_more_than_its_places_and_a_clear_unit_is_admitted_after_it():
    canvas = Canvas(bundle(4), 70)
    for _ in range(40):
        canvas.draw(canvas.times(2), canvas.rng.uniform(0.3, 2.6, 4), width_ms=canvas.rng.uniform(0.08, 0.22))
    truth, result = sort(canvas.draw(canvas.times(5, start_s=50), [18, 4, 9, 6]))
    faint = [unit for unit in result.model.templates if unit.hidden and unit.quality.snr_peak < publication.CLEAR_PEAK]
    assert 0 < len(faint) <= upkeep.FEWEST_FAINT_PLACES + 4 * upkeep.FAINT_PLACES_PER_CHANNEL
    assert truth.accuracy(result.spikes, from_s=58)[-1] > 0.95


def test_the_correlogram_tells_two_neurons_from_the_halves_of_one():
    canvas = Canvas(bundle(1), 60)
    whole = canvas.times(40) * RATE_HZ
    other = canvas.times(20) * RATE_HZ
    is_first = canvas.rng.random(len(whole)) < 0.5
    assert trains.correlogram_evidence(whole[is_first], whole[~is_first], RATE_HZ) < -10
    assert trains.correlogram_evidence(whole[is_first], other, RATE_HZ) > 10


@pytest.mark.parametrize(("distance", "are_halves"), [(0, True), (4, False)])
def test_fresh_spikes_tell_a_chance_split_from_two_neurons(distance, are_halves):
    rng = np.random.default_rng(0)
    time = np.arange(200.0)
    is_fresh = time >= 100
    points = rng.standard_normal((200, 12)).astype(np.float32)
    # The old spikes, which suggested the split, lie well apart in both cases.
    points[:, 0] += np.where(is_fresh, distance, 5) * rng.choice([-0.5, 0.5], 200)
    spikes = Features(points, time, np.zeros((200, 3)), 1.0)
    labelled_second = points[:, 0] > 0
    assert one_or_two.are_halves_of_one(spikes, labelled_second, is_fresh) == are_halves
    assert not one_or_two.are_halves_of_one(spikes, labelled_second, time >= 195)


def test_noise_in_many_dimensions_is_seldom_cut_in_two():
    rng = np.random.default_rng(0)
    n_cut = 0
    for _ in range(200):
        points = 1.1 * rng.standard_normal((250, 54), np.float32)
        time = np.sort(rng.uniform(0, 40 * RATE_HZ, 250))
        spikes = Features(points, time, 0.3 * rng.standard_normal((250, 7)), 1.0)
        n_cut += splitting.bisect(spikes, RATE_HZ) is not None
    assert n_cut <= 4


@pytest.mark.parametrize("start", [0, 57628, 187291])
def test_a_recording_that_is_played_in_a_loop_gives_no_further_units(tetrode, tetrode_result, start):
    sorter = rtsort.Sorter(tetrode.rate_hz, 4, model=tetrode_result.model)
    sorter.process(np.tile(np.roll(tetrode.traces, -start, axis=0), (6, 1)))
    assert not [event.message for event in sorter.take_events() if event.kind in ("unit_born", "unit_retired")]


def test_a_small_neuron_whose_sizes_have_a_long_lower_tail_keeps_its_small_spikes():
    canvas = Canvas(bundle(4), 60)
    canvas.draw(canvas.times(8), lambda _: np.array([3.3, 2.2, 1.5, 0.7]) * (1.15 - canvas.rng.gamma(2, 0.07)))
    truth, result = sort(canvas)
    assert len(result.model.units) == 1 and truth.accuracy(result.spikes, from_s=30)[0] > 0.97
