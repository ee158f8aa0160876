"""Whatever goes wrong with the signal, no false spike is sure, and afterwards every unit is there under its id."""

import numpy as np
import pytest
from scipy import signal

import rtsort
from rtsort.core.probe import bundle
from rtsort.simulation.scoring import matched
from tests.learning.sorts import RATE_HZ, events_of, scores, sort
from tests.support.truth import Canvas, told

SHANK = rtsort.Probe([(43.3 * (k % 2), 25.0 * k) for k in range(12)])
BEGIN_S, END_S, SECONDS = 14, 22, 36
SPELL = slice(BEGIN_S * RATE_HZ, END_S * RATE_HZ)
SPELL_S = np.arange(SPELL.stop - SPELL.start) / RATE_HZ
TRUST_EVENTS = {"sites_untrusted", "sites_trusted", "gain_changed", "no_signal"}


@pytest.fixture(params=["tetrode", "shank"])
def canvas(request):
    if request.param == "tetrode":
        canvas = Canvas(bundle(4), SECONDS, seed=3)
        peaks = [[20, 9, 5, 3], [4, 6, 16, 10], [6, 18, 4, 9]]
    else:
        canvas = Canvas(SHANK, SECONDS, seed=3)
        peaks = [canvas.footprint(*place) for place in [(5, 40, 20), (40, 130, 16), (10, 240, 18)]]
    for each in peaks:
        canvas.draw(canvas.times(8), each)
    return canvas


def live(canvas):
    """As published: `sort` would find the opening's spikes again."""
    truth = canvas.truth()
    sorter = rtsort.Sorter(RATE_HZ, truth.traces.shape[1], probe=truth.probe)
    spikes = sorter.process(truth.traces)
    return truth, told(truth, rtsort.SortResult(spikes, sorter.model, sorter.take_events()))


def per_channel(canvas):
    return canvas.rng.uniform(0.6, 1.4, canvas.probe.n_channels)


def lost_ground(canvas):
    hum = 3000 * np.sin(2 * np.pi * 50 * SPELL_S) + 900 * np.sin(2 * np.pi * 150 * SPELL_S + 1)
    canvas.traces[SPELL] = np.clip(canvas.traces[SPELL] + np.outer(hum, per_channel(canvas)), -1000, 1000)


def whine(canvas):
    sweep = signal.chirp(SPELL_S, 700, SPELL_S[-1], 2500)
    canvas.traces[SPELL] += np.outer(10 * sweep, per_channel(canvas))


def muscle(canvas):
    noise = canvas.rng.standard_normal((len(SPELL_S), canvas.probe.n_channels))
    band = signal.butter(2, [200, 2000], "band", fs=RATE_HZ, output="sos")
    canvas.traces[SPELL] += 14 * signal.sosfilt(band, noise, axis=0)


def transients(canvas):
    for start in canvas.rng.integers(SPELL.start, SPELL.stop, 150):
        ringing = np.sin(np.arange(90) * canvas.rng.uniform(0.1, 0.4)) * np.exp(-np.arange(90) / 25)
        canvas.traces[start : start + 90] += np.outer(canvas.rng.uniform(-40, 40) * ringing, per_channel(canvas))


def unplugged(canvas):
    canvas.traces[SPELL] = 0.2 * canvas.rng.standard_normal((len(SPELL_S), canvas.probe.n_channels))


def assert_ids_hold(truth, result, from_s):
    before = scores(truth, result, from_s=8, until_s=BEGIN_S)
    after = scores(truth, result, from_s=from_s)
    assert [label for _, label in after] == [label for _, label in before]
    assert min(accuracy for accuracy, _ in after) > 0.95
    assert len(result.model.units) == 3


def assert_false_spikes_are_unsure(truth, result):
    before = scores(truth, result, from_s=8, until_s=BEGIN_S)
    n_false_and_sure = 0
    for true, (_, label) in enumerate(before):
        sure = result.spikes.sample[(result.spikes.unit == label) & (result.spikes.confidence >= 0.95)]
        n_false_and_sure += np.count_nonzero(~matched(sure, truth.samples[truth.units == true], RATE_HZ))
    assert n_false_and_sure <= 5


@pytest.mark.parametrize("mishap", [lost_ground, whine, muscle, transients, unplugged])
def test_no_false_spike_is_sure_and_the_units_come_back(canvas, mishap, request):
    if mishap is transients and canvas.probe is not SHANK:
        reason = "On four sites, some 6% of the transients begin so like a spike that its label is sure."
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    mishap(canvas)
    truth, result = live(canvas)
    assert_ids_hold(truth, result, from_s=END_S + 3)
    assert_false_spikes_are_unsure(truth, result)


@pytest.mark.parametrize("mishap", [lost_ground, muscle, unplugged])
def test_a_spell_is_told_with_its_beginning_and_its_end(canvas, mishap):
    mishap(canvas)
    _, result = live(canvas)
    lost, regained = events_of(result, "sites_untrusted"), events_of(result, "sites_trusted")
    everywhere = set(range(canvas.probe.n_channels))
    assert {channel for event in lost for channel in event.details["channels"]} == everywhere
    assert {channel for event in regained for channel in event.details["channels"]} == everywhere
    assert lost[0].details["began_at"] / RATE_HZ == pytest.approx(BEGIN_S, abs=1)
    assert END_S - 1 <= regained[-1].details["ended_at"] / RATE_HZ <= END_S + 3


def test_one_noisy_site_leaves_the_others_trusted():
    canvas = Canvas(SHANK, 24, seed=4)
    canvas.draw(canvas.times(8), canvas.footprint(5, 10, 20)).draw(canvas.times(8), canvas.footprint(5, 260, 20))
    canvas.traces[SPELL, 0] += 2.5 * canvas.rng.standard_normal(len(SPELL_S))
    truth, result = live(canvas)
    (event,) = events_of(result, "sites_untrusted")
    (_, near), (far_accuracy, _) = scores(truth, result, from_s=8)
    assert (event.details["channels"], event.details["units"], event.details["cause"]) == ([0], [near], "noise")
    assert far_accuracy > 0.98


@pytest.mark.parametrize(("gain", "channels"), [(5.0, slice(None)), (0.25, slice(None)), (3.0, slice(0, 2))])
def test_units_keep_their_ids_through_a_step_in_gain(canvas, gain, channels, request):
    canvas.traces[SPELL.start :, channels] *= gain
    truth, result = live(canvas)
    assert_ids_hold(truth, result, from_s=BEGIN_S + 10)
    assert events_of(result, "gain_changed")[0].details["gain"] == pytest.approx(gain, rel=0.15)
    if channels.stop and canvas.probe is not SHANK:
        reason = "Until the gain is followed, a spike that has grown on two sites passes for two: six are sure."
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert_false_spikes_are_unsure(truth, result)


def test_a_sound_signal_raises_no_alarm(canvas):
    _, result = live(canvas)
    assert TRUST_EVENTS.isdisjoint(event.kind for event in result.events)
    assert np.mean(result.spikes.confidence[result.spikes.sample > 25 * RATE_HZ] >= 0.99) > 0.9


def test_units_are_found_amid_up_and_down_states(canvas):
    is_up = np.sin(2 * np.pi * 0.9 * np.arange(len(canvas.traces)) / RATE_HZ) > 0
    canvas.traces += 1.7 * is_up[:, None] * canvas.rng.standard_normal(canvas.traces.shape)
    truth, result = live(canvas)
    assert truth.accuracy(result.spikes, from_s=10).min() > 0.95
    assert len(result.model.units) == 3


def good_units(result):
    return [unit for unit in result.model.units if unit.quality.verdict == "good"]


def test_a_spike_of_millivolts_is_one_unit(canvas, request):
    if canvas.probe is SHANK:
        reason = "The unit at the edge of the huge template's reach takes its far field, and is then `multi-unit`."
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    peaks = [30, 400, 60, 20] if canvas.probe.n_channels == 4 else canvas.footprint(40, 190, 400)
    times = canvas.times(4)
    truth, result = sort(canvas.draw(times, peaks, sizes=canvas.rng.normal(1, 0.04, len(times))))
    assert len(good_units(result)) == 4 and truth.accuracy(result.spikes).min() > 0.95


def test_a_cell_that_two_wires_hear_is_one_unit():
    canvas = Canvas(rtsort.Probe([(400.0 * k, 0) for k in range(4)]), 25, seed=5)
    canvas.draw(canvas.times(8), [18, 0, 11, 0]).draw(canvas.times(6), [0, 14, 0, 0])
    truth, result = sort(canvas)
    assert len(good_units(result)) == 2 and truth.accuracy(result.spikes).min() > 0.95


def test_the_copies_that_the_rigs_reference_makes_are_no_units():
    canvas = Canvas(SHANK, 25, seed=6)
    canvas.draw(canvas.times(8), canvas.footprint(5, 10, 120)).draw(canvas.times(6), canvas.footprint(5, 250, 20))
    canvas.traces -= canvas.traces.mean(axis=1, keepdims=True)
    truth, result = sort(canvas)
    assert len(good_units(result)) == 2 and truth.accuracy(result.spikes).min() > 0.95


def test_relearning_ends_a_spell():
    from rtsort.learning.edits import Edit
    from rtsort.sorting.pipeline import Pipeline

    canvas = Canvas(bundle(4), 18, seed=7)
    traces = canvas.draw(canvas.times(8), [20, 9, 5, 3]).traces
    traces[8 * RATE_HZ :] += 2 * canvas.rng.standard_normal(traces[8 * RATE_HZ :].shape)
    pipeline = Pipeline(RATE_HZ, 4)
    pipeline.process(traces[: 12 * RATE_HZ])
    assert "sites_untrusted" in [event.kind for event in pipeline.take_events()]
    pipeline.edit(Edit("relearn"))
    pipeline.process(traces[12 * RATE_HZ :])
    (event,) = [event for event in pipeline.take_events() if event.kind in TRUST_EVENTS]
    assert (event.kind, event.details["channels"]) == ("sites_trusted", [0, 1, 2, 3])
