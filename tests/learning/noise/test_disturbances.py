"""The kinds of trouble in a real experiment: each is cancelled or followed, and none is learned."""

import numpy as np
import pytest
from scipy import signal

import rtsort
from benchmarks.harness.processes import rtsort as command
from rtsort.core.probe import bundle
from rtsort.simulation.scoring import matched
from tests.learning.sorts import RATE_HZ, events_of, false_spikes, scores, sort
from tests.support.truth import Canvas

TETRODES = rtsort.Probe([(400.0 * (k // 4) + 20 * (k % 2), 20.0 * (k % 4 // 2)) for k in range(24)])


def time_s(canvas):
    return np.arange(len(canvas.traces)) / RATE_HZ


def band_noise(canvas, low_hz, high_hz, n_channels=1):
    white = canvas.rng.standard_normal((len(canvas.traces), n_channels))
    noise = signal.sosfilt(signal.butter(2, (low_hz, high_hz), "band", fs=RATE_HZ, output="sos"), white, axis=0)
    return noise / noise.std()


def humming_tetrode(seconds, frequency_hz, harmonics):
    canvas = Canvas(bundle(4), seconds)
    canvas.draw(canvas.times(8), [9, 4, 2, 2]).draw(canvas.times(6), [2, 3, 8, 5])
    phase = 2 * np.pi * np.cumsum(frequency_hz * (1 + 3e-4 * np.sin(0.4 * time_s(canvas)))) / RATE_HZ
    for order, size in harmonics:
        canvas.traces += np.outer(size * np.sin(order * phase + order), [0.5, 0.7, 1, 0.4])
    return canvas


@pytest.mark.parametrize(
    ("frequency_hz", "harmonics", "words"),
    [(59.97, [(1, 100), (3, 12), (5, 6), (11, 3)], "60 Hz mains"), (1234.5, [(1, 8), (2, 3)], "A 1234.")],
)
def test_a_wandering_line_is_cancelled_and_named(frequency_hz, harmonics, words):
    truth, result = sort(humming_tetrode(25, frequency_hz, harmonics))
    (event,) = events_of(result, "interference")
    assert event.message.startswith(words) and event.message.endswith("worst on channel 2; cancelled.")
    assert event.details["amplitude"] == pytest.approx(harmonics[0][1], rel=0.35)
    assert result.model.noise.sigma.max() < 0.75, "white noise of deviation 1 has 0.62 in the band"
    assert len(result.model.units) == 2 and truth.accuracy(result.spikes, from_s=2).min() > 0.97
    assert not events_of(result, "artefact")


def test_cancelling_leaves_no_echo_of_a_large_spike():
    canvas = humming_tetrode(20, 50.0, [(1, 100), (3, 12)])
    truth, result = sort(canvas.draw(canvas.times(5), [30, 80, 20, 25]))
    late = result.spikes.sample[result.spikes.sample > 2 * RATE_HZ]
    assert (~matched(late, truth.samples, RATE_HZ)).sum() <= 3


def test_a_model_keeps_what_it_cancels_and_check_names_it(tmp_path):
    canvas = humming_tetrode(8, 50.0, [(1, 100), (3, 12)])
    rtsort.save_model(sort(canvas)[1].model, tmp_path / "model.npz")
    assert rtsort.load_model(tmp_path / "model.npz").noise.lines_hz == pytest.approx((50,), abs=0.05)
    np.save(tmp_path / "hum.npy", canvas.traces)
    report = " ".join(command("check", tmp_path / "hum.npy", "--rate", RATE_HZ, "--uv-per-bit", 6).stdout.split())
    assert "50 Hz mains" in report and "µV, worst on channel 2" in report


def test_a_pacemaker_neuron_is_not_cancelled():
    canvas = Canvas(bundle(4), 20)
    times = np.cumsum(canvas.rng.normal(1 / 55, 0.02 / 55, 1090))
    truth, result = sort(canvas.draw(times, [20, 9, 5, 3]))
    assert not events_of(result, "interference") and truth.accuracy(result.spikes).min() > 0.99


def tetrodes(seconds):
    canvas = Canvas(TETRODES, seconds)
    for first in range(0, 24, 4):
        times = canvas.times(8)
        peaks = np.zeros(24)
        peaks[first : first + 4] = canvas.rng.permutation([14, 7, 4, 3])
        canvas.draw(times, peaks)
    return canvas


@pytest.mark.parametrize("seed", range(3))
def test_neurons_that_fire_on_a_common_beat_are_not_cancelled_as_a_line(seed):
    canvas = Canvas(bundle(4), 14, seed)
    beats_s = np.arange(0.05, 13.9, 1 / 140)
    which = canvas.rng.integers(2, size=len(beats_s))
    canvas.draw(beats_s[which == 0], [9, 6, 3, 2]).draw(beats_s[which == 1], [3, 5, 9, 6])
    truth, result = sort(canvas)
    assert not events_of(result, "interference") and truth.accuracy(result.spikes).min() > 0.95


def test_bouts_of_noise_on_some_tetrodes_are_cancelled():
    canvas = tetrodes(20)
    in_bout = (time_s(canvas) % 4 > 2.5)[:, None]
    canvas.traces += in_bout * band_noise(canvas, 200, 2500) * np.repeat([5, 4, 6, 1, 0.5, 1], 4)
    truth, result = sort(canvas)
    assert events_of(result, "interference")[0].details["cause"] == "shared"
    assert len(set(result.spikes.unit) - {-1}) == 6 and truth.accuracy(result.spikes).min() > 0.96


def test_common_noise_is_cancelled_though_channel_groups_are_sampled_in_turn():
    canvas = Canvas(rtsort.load_probe("poly2"), 20)
    for y_um in (150, 400, 650):
        canvas.draw(canvas.times(8), canvas.footprint(10, y_um, 8))
    spectrum = np.fft.rfft(6 * band_noise(canvas, 300, 9000), axis=0)
    delay = np.arange(32) // 2 % 12 / 13  # Of a sample.
    phase = 2 * np.pi * np.outer(np.fft.rfftfreq(20 * RATE_HZ), delay)
    canvas.traces += np.fft.irfft(spectrum * np.exp(-1j * phase), axis=0)
    truth, result = sort(canvas)
    assert np.median(result.model.noise.sigma) < 0.7 and not events_of(result, "artefact")
    assert len(result.model.units) == 3 and truth.accuracy(result.spikes).min() > 0.97


def test_in_a_noisy_spell_no_unit_is_born_or_retired(scene):
    canvas, peaks = scene(50)
    canvas.draw(canvas.times(8), 0.3 * np.array(peaks[2]))
    noise = band_noise(canvas, 300, 5000, canvas.probe.n_channels)
    canvas.traces[32 * RATE_HZ : 42 * RATE_HZ] += 2 * noise[: 10 * RATE_HZ]
    truth, result = sort(canvas)
    kinds = {event.kind for event in result.events if event.sample > 30 * RATE_HZ}
    assert kinds == {"sites_untrusted", "sites_trusted"}
    before = scores(truth, result, until_s=30)
    after = scores(truth, result, from_s=45)
    assert [label for _, label in before] == [label for _, label in after]
    assert min(accuracy for accuracy, _ in after) > 0.9


def test_the_edges_of_light_pulses_are_neither_units_nor_spikes(scene):
    canvas, peaks = scene(20)
    is_lit = (time_s(canvas) % 0.173 > 0.16).astype(float)
    artefact = signal.lfilter(*signal.butter(1, (20, 1200), "band", fs=RATE_HZ), is_lit)
    canvas.traces -= np.outer(artefact, 2 * np.array(peaks[2]))
    truth, result = sort(canvas)
    assert [event.details["cause"] for event in events_of(result, "interference")] == ["transient"]
    assert len(result.model.units) == 2 and truth.accuracy(result.spikes).min() > 0.95
    assert len(false_spikes(truth, result)) < 0.1 * 2 * 20 / 0.173


def test_very_fast_and_very_large_neurons_are_not_blanked_and_leave_the_noise_as_it_is():
    canvas = Canvas(bundle(4), 25)
    for peaks in ([20, 9, 5, 3], [4, 6, 16, 10]):
        canvas.draw(np.cumsum(0.0035 + canvas.rng.exponential(0.0025, 4100)), peaks)
    truth, result = sort(canvas.draw(canvas.times(4), [70, 90, 60, 75]))
    assert not events_of(result, "artefact") and result.model.noise.sigma.max() < 0.75
    assert truth.accuracy(result.spikes).min() > 0.93


def test_a_neuron_in_the_middle_of_a_tetrode_is_no_artefact():
    canvas = Canvas(bundle(4), 12)
    truth, result = sort(canvas.draw(canvas.times(8), [15, 15, 15, 15]))
    assert [unit.quality.verdict for unit in result.model.units] == ["multi-unit"]
    assert truth.accuracy(result.spikes).min() > 0.98


def test_a_far_reaching_spike_is_published_once():
    canvas = Canvas(rtsort.load_probe("poly2"), 20)
    distance_um = np.linalg.norm(canvas.probe.positions_um - (10, 200), axis=1)
    truth, result = sort(canvas.draw(canvas.times(12), 70 / (1 + (distance_um / 110) ** 2) ** 1.25))
    assert len(result.model.units) == 1 and len(result.spikes) < 1.05 * len(truth.samples)


def test_coarse_steps_are_not_taken_for_a_rail(scene):
    canvas, _ = scene(12)
    band_pass = signal.butter(3, (300, 6000), "band", fs=RATE_HZ, output="sos")
    passed = signal.sosfiltfilt(band_pass, canvas.traces, axis=0)
    canvas.traces = np.rint(passed * 0.8).astype(np.int16)
    truth, result = sort(canvas)
    assert not events_of(result, "artefact") and truth.accuracy(result.spikes).min() > 0.95


def test_an_unsorted_spike_goes_out_once_and_on_its_trough():
    canvas = Canvas(bundle(1), 0.95)
    times = (np.array([0.4, 0.6, 0.8])[:, None] + [0, 0.004, 0.008, 0.012]).ravel()
    truth = canvas.draw(times, [30], np.tile([1, 0.85, 0.7, 0.6], 3), rebound=0.4).truth()
    spikes = rtsort.Sorter(RATE_HZ, 1).process(truth.traces)
    np.testing.assert_allclose(spikes.sample, truth.samples, atol=2)
