"""What rigs add to a recording. None of it may be learned, published or hidden."""

import numpy as np
import pytest

import rtsort
from benchmarks.harness.processes import wait_until
from rtsort.core.probe import bundle
from rtsort.simulation.scoring import matched
from tests.learning.sorts import RATE_HZ, events_of, false_spikes, scores, sort
from tests.support.truth import Canvas


def covered(result, kind, sample):
    return any(0 <= sample - event.sample < event.details["n_samples"] for event in events_of(result, kind))


def test_noise_alone_gives_no_units_and_hardly_a_spike(scene):
    canvas = Canvas(scene(1)[0].probe, 35)
    result = sort(canvas)[1]
    assert result.model.units == () and len(result.spikes) < 2 + canvas.probe.n_channels / 4


def test_silence_is_announced_and_sorting_starts_with_the_signal(scene):
    canvas, _ = scene(12)
    canvas.traces[: int(2.1 * RATE_HZ)] = 7
    truth, result = sort(canvas)
    assert [event.kind for event in result.events if "signal" in event.kind] == ["no_signal", "signal_back"]
    assert truth.accuracy(result.spikes, from_s=2.6).min() > 0.97


def test_a_change_of_gain_does_not_blind_it(scene):
    canvas, _ = scene(45)
    canvas.traces[31 * RATE_HZ :] *= 40
    truth, result = sort(canvas)
    assert truth.accuracy(result.spikes, from_s=41).min() > 0.9


def test_common_mode_noise_is_no_obstacle(scene):
    canvas, _ = scene(12)
    common = np.convolve(canvas.rng.standard_normal(len(canvas.traces)), np.hanning(9) / 3**0.5, "same")
    canvas.traces += 5 * common[:, None]
    truth, result = sort(canvas)
    assert truth.accuracy(result.spikes).min() > 0.95 and len(result.model.units) == 2


@pytest.mark.parametrize("from_s", [0, 32])
@pytest.mark.parametrize("fault", ["flat", "shorted", "noisy"])
def test_a_bad_channel_is_flagged_and_the_rest_sorted(scene, fault, from_s):
    canvas, peaks = scene(from_s + 12)
    bad, other = np.sort(np.argsort(-peaks[0])[[1, 2]])[::-1]
    rest = canvas.traces[from_s * RATE_HZ :]
    rest[:, bad] = {"flat": 3.0, "shorted": rest[:, other], "noisy": 25 * canvas.rng.standard_normal(len(rest))}[fault]
    truth, result = sort(canvas)
    flagged = [event.details for event in events_of(result, "bad_channel")]
    assert flagged == [{"channel": bad, "reason": fault}]
    assert truth.accuracy(result.spikes, from_s=from_s + 3).min() > 0.96 and len(result.model.units) == 2
    assert len(false_spikes(truth, result)) < 20


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite_are_a_bounded_gap(scene, value):
    canvas, _ = scene(12)
    canvas.traces[150_000:150_300] = value
    canvas.traces[200_000, 1] = value
    canvas.traces[300_000:, -1] = value
    truth, result = sort(canvas)
    assert all(covered(result, "gap", sample) for sample in (150_000, 150_299, 200_000, 300_000))
    assert sum(event.details["n_samples"] for event in events_of(result, "gap")) < 300 + 3 * 60
    assert truth.accuracy(result.spikes, until_s=10).min() > 0.95
    assert all(np.isfinite(unit.template).all() for unit in result.model.templates)


@pytest.mark.parametrize("size", [30, 1500])
@pytest.mark.parametrize("interval_s", [0.73, 0.01])
def test_stimulation_is_blanked_and_reported(scene, size, interval_s):
    canvas, _ = scene(12)
    pulse = size * np.concatenate([np.ones(6), -np.ones(6), 0.05 * np.exp(-np.arange(60) / 12)])
    starts = (np.arange(2, 6 if interval_s < 0.1 else 11, interval_s) * RATE_HZ).astype(int)
    for start in starts:
        canvas.traces[start : start + len(pulse)] += np.outer(pulse, np.linspace(1, 0.7, canvas.probe.n_channels))
    truth, result = sort(canvas)
    assert all(covered(result, "artefact", start) for start in starts)
    assert len(result.model.units) == 2 and len(false_spikes(truth, result)) <= 3
    assert not matched(starts + 6, false_spikes(truth, result).sample, RATE_HZ).any()
    assert truth.accuracy(result.spikes, from_s=6).min() > 0.95


def test_the_rail_and_its_ringing_are_blanked_and_it_recovers(scene):
    canvas, peaks = scene(12)
    starts = np.arange(2, 11) * RATE_HZ + 77
    time_ms = np.arange(450) / 30
    ringing = 5000 * np.exp(-time_ms / 1.5) * np.cos(2 * np.pi * 0.7 * time_ms)
    canvas.draw((starts + 600) / RATE_HZ + 0.018, peaks[0])
    for start in starts:
        canvas.traces[start : start + 600] = 5000
        canvas.traces[start + 600 : start + 1050] += ringing[:, None]
    truth, result = sort(canvas)
    for start in starts:
        assert not ((result.spikes.sample >= start - 5) & (result.spikes.sample < start + 800)).any()
    assert matched(starts + 600 + 540, result.spikes.sample[result.spikes.unit >= 0], RATE_HZ).all()
    assert len(result.model.units) == 2 and len(false_spikes(truth, result)) <= 3


@pytest.mark.parametrize("size", [8, 60])
def test_movement_is_not_learned(scene, size):
    canvas, _ = scene(14)
    swing = size * np.hanning(3000) ** 0.3 * np.sin(2 * np.pi * 380 * np.arange(3000) / RATE_HZ)
    for start in np.arange(1, 13) * RATE_HZ + 4000:
        canvas.traces[start : start + 3000] += np.outer(swing, np.linspace(1, 0.5, canvas.probe.n_channels))
    truth, result = sort(canvas)
    assert len(result.model.units) == 2 and (false_spikes(truth, result).unit >= 0).sum() <= 3
    assert truth.accuracy(result.spikes).min() > 0.8


@pytest.mark.parametrize("mains_hz", [50.03, 59.98])
def test_mains_pulses_make_no_unit_or_a_flagged_one(scene, mains_hz):
    canvas, peaks = scene(12)
    canvas.traces += 30 * np.sin(2 * np.pi * mains_hz * np.arange(len(canvas.traces)) / RATE_HZ)[:, None]
    canvas.draw(np.arange(0.1, 11.9, 1 / mains_hz), 0.7 * peaks[2], width_ms=0.06, rebound=0)
    truth, result = sort(canvas)
    *neurons, _ = scores(truth, result)
    assert min(accuracy for accuracy, _ in neurons) > 0.95
    unflagged_ids = {unit.id for unit in result.model.units if unit.quality.verdict != "artefact"}
    assert unflagged_ids == {label for _, label in neurons}


def test_the_pulses_of_another_machine_make_no_unit_or_a_flagged_one():
    canvas = Canvas(bundle(4), 12)
    canvas.draw(canvas.times(8), [14, 6, 4, 2]).draw(np.arange(0.01, 11.9, 1 / 130.7), [3, 5, 9, 7], width_ms=0.08)
    truth, result = sort(canvas)
    (accuracy, label), _ = scores(truth, result)
    assert accuracy > 0.95 and [unit.id for unit in result.model.units if unit.quality.verdict != "artefact"] == [label]


def test_a_neuron_whose_return_current_reaches_distant_sites_is_no_transient():
    canvas = Canvas(rtsort.load_probe("linear:10:25"), 15)
    times_s = canvas.times(8)
    canvas.draw(times_s, [16, 13, 8, 3, 0, 0, 0, 0, 0, 0])
    canvas.draw(times_s + 1e-4, [0, 0, 0, 0, -3, -5, -7, -9, -10, -10], width_ms=0.2)
    truth, result = sort(canvas)
    assert len(result.model.units) == 1 and scores(truth, result)[0][0] > 0.95


def test_after_a_change_of_gain_a_background_learner_measures_the_noise(scene, monkeypatch):
    canvas, _ = scene(12)
    _, result = sort(canvas)
    monkeypatch.setattr("rtsort.learning.noise.levels.NoiseTracker.update", None)  # This process must not.
    louder = (40 * canvas.traces).astype(np.float32)
    settings = rtsort.Settings(learn=False)
    with rtsort.Sorter(RATE_HZ, louder.shape[1], settings=settings, model=result.model, background=True) as sorter:
        kinds = []

        def is_back():
            sorter.process(louder[sorter.next_sample % RATE_HZ :][: RATE_HZ // 10])
            kinds.extend(event.kind for event in sorter.take_events() if "signal" in event.kind)
            return "signal_back" in kinds

        wait_until(is_back)
    assert kinds == ["no_signal", "signal_back"]
    np.testing.assert_allclose(sorter.model.noise.sigma, 40 * result.model.noise.sigma, rtol=0.2)
    assert [unit.id for unit in sorter.model.units] == [unit.id for unit in result.model.units]
