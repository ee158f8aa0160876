"""Each kernel against a plain numpy twin."""

import dataclasses

import numba
import numpy as np
import pytest
from scipy import signal as sig

import rtsort
from rtsort.detection import peaks
from rtsort.engine.compiled import compile_model
from rtsort.engine.conditioning import band
from rtsort.engine.engine import Engine
from rtsort.engine.filters import fir, stream
from rtsort.engine.filters.whitening import stream_whitener, whiten
from rtsort.engine.kernels import lanes
from rtsort.engine.linear import design
from rtsort.learning.spikes import snippets
from tests.engine.support import BAND_HZ, PAIR, RATE_HZ, conditioned, engine_for, match, place, template, white_model


@pytest.mark.parametrize("n_outputs", [1, 7, 8, 9, 17, 32, 33, 100])
def test_fir_equals_correlation(n_outputs):
    rng = np.random.default_rng(n_outputs)
    signal = rng.standard_normal((6, 200), np.float32)
    taps = rng.standard_normal((3, 12))
    sites = np.array([4, 0, 5])
    filters = fir.pack_filters([sites[:1], sites], [taps[:1], taps], 12)
    out = np.zeros((1, 140), np.float32)
    _apply(filters, signal, out, n_outputs)
    twin = sum(np.correlate(signal[site, 5:], row) for site, row in zip(sites, taps, strict=True))
    np.testing.assert_allclose(out[0, :n_outputs], twin[:n_outputs], atol=1e-4)


@numba.njit
def _apply(filters, signal, out, n_outputs):
    fir.apply_filter(filters, 1, signal, 5, out, 0, 0, n_outputs)


@pytest.mark.parametrize("count", [1, 64, 65, 384])
def test_next_set_equals_a_search(count):
    flags = lanes.new_flags(count)
    flags[[k for k in (3, 63, 64, 300) if k < count]] = True
    for start in range(count + 1):
        twin = next((k for k in range(start, count) if flags[k]), count)
        assert min(_next_set(flags, start), count) == twin


@numba.njit
def _next_set(flags, start):
    return lanes.next_set(flags, start)


def test_band_pass_equals_butterworth():
    raw = np.random.default_rng(0).standard_normal((3000, 3)) * 50 + 30000
    signal, blank = conditioned(Engine(3, RATE_HZ, rtsort.Settings()), raw)
    high_pass = sig.butter(2, BAND_HZ[0], "high", fs=RATE_HZ, output="sos")
    low_pass = sig.butter(2, BAND_HZ[1], "low", fs=RATE_HZ, output="sos")
    sections = np.concatenate([high_pass, low_pass])
    twin = sig.sosfilt(sections, raw - raw[0], axis=0)
    np.testing.assert_allclose(signal.T[blank == 0], twin[blank == 0], atol=0.01)
    assert not signal[:, blank > 0].any()
    assert 0 < np.count_nonzero(blank) <= 31
    _, gain = sig.sosfreqz(sections, 64, whole=True)
    np.testing.assert_allclose(band.response(BAND_HZ, RATE_HZ, 64), gain[:33], atol=1e-9)


def test_reference_equals_reweighted_mean():
    rng = np.random.default_rng(1)
    raw = rng.standard_normal((2000, 32)) + 0.8 * rng.standard_normal((2000, 1))
    raw[1000:1010, :4] -= 60
    model = white_model([], rtsort.load_probe("poly2"))
    referenced, _ = conditioned(engine_for(model, reference="auto"), raw)
    passed, _ = conditioned(engine_for(model, reference="none"), raw)
    average = 0
    for inverse_width in (0, 1 / 6, 1 / 3):
        weights = (1 + ((passed - average) * inverse_width) ** 2) ** -2
        average = np.average(passed, 0, weights)
    np.testing.assert_allclose(referenced, passed - average, atol=1e-4)
    assert np.abs(referenced[8:, 1000:1010].mean(axis=0)).max() < 1, "a large spike leaks into far channels"


def test_whitening_equals_filtering_and_whitens(poly2, poly2_result):
    noise = poly2_result.model.noise
    channels = np.arange(32, dtype=np.int32)
    waves = np.random.default_rng(2).standard_normal((2, 32, 80), np.float32)
    twin = np.zeros(waves.shape)
    for c in channels:
        for site, taps in zip(noise.sites[c], noise.taps[c], strict=True):
            twin[:, c] += sig.lfilter(taps[::-1], 1, waves[:, site])
    ours = whiten(stream_whitener(noise), waves, channels, channels, 3, 70)
    np.testing.assert_allclose(ours, twin[..., 3:73], atol=1e-5)
    gains = [unit.noise_gain for unit in poly2_result.model.units]
    assert min(gains) > 0.6
    assert max(gains) < 1.5


def test_cutting_and_adding_follow_a_smooth_signal():
    def wave(t):
        return np.sin(0.5 * t) + np.cos(0.21 * t)

    cut = snippets.cut(
        wave(np.arange(400.0))[None].astype(np.float32), np.zeros(1, np.int32), np.array([50.25, 99.5]), 40
    )
    np.testing.assert_allclose(cut[:, 0], wave(np.array([[50.25], [99.5]]) + np.arange(40)), atol=0.01)
    np.testing.assert_allclose(
        snippets.shift(wave(np.arange(60.0)), -2.3)[10:50], wave(np.arange(10, 50) - 2.3), atol=0.01
    )

    bank = compile_model(white_model([template([9], 0.15)]), rtsort.Settings()).bank
    signal = np.zeros((1, 400), np.float32)
    snippets.add_spikes(
        signal, bank.templates, np.zeros(1, np.int32), np.array([100.25]), np.array([2.0]), np.zeros(1), 128
    )
    np.testing.assert_allclose(signal[:, 100:228], 2 * template([9], 0.15, 250 / RATE_HZ), atol=0.1)


def test_peaks_equal_brute_force():
    signal = sig.lfilter([0.6, 0.8], 1, np.random.default_rng(3).standard_normal((4, 60000))).astype(np.float32) * 1.15
    extrema = peaks.extrema(signal, np.ones(4, np.float32), 4.2)
    time, channel, height = peaks.one_per_spike(extrema, np.ones((4, 4), bool), RATE_HZ)
    size = np.abs(signal)
    twin = [(t, c) for t, c in np.argwhere(size.T > 4.2) if size[c, t] == size[:, max(0, t - 30) : t + 31].max()]
    assert len(twin) > 20
    assert list(zip(np.rint(time).astype(int), channel, strict=True)) == twin
    np.testing.assert_array_equal(height, [size[c, t] for t, c in twin])


@pytest.mark.parametrize("lag", [-25, -12, -5, -2, 0, 1, 3, 8, 14, 30])
def test_subtractive_equals_exhaustive_search_on_overlaps(lag):
    noise = np.random.default_rng(lag + 99).standard_normal((4, 1500), np.float32)
    signal = place(PAIR, [(700, 0, 1), (700 + lag, 1, 1)]) + noise
    errors = {}
    for first in range(695, 706):
        for second in range(695 + lag, 706 + lag):
            errors[first, second] = np.sum((signal - place(PAIR, [(first, 0, 1), (second, 1, 1)])) ** 2)
    first, second = min(errors, key=errors.get)
    found = match(PAIR, signal)
    assert sorted(spike[:2] for spike in found) == sorted([(first, 0), (second, 1)])
    np.testing.assert_allclose([spike[2] for spike in found], 1, atol=0.1)


def test_linear_equals_rectify_shift_unmix():
    tables = compile_model(white_model(PAIR), rtsort.Settings(deconfusion="linear")).tables
    signal = place(PAIR, [(300, 0, 1), (600, 1, 1), (900, 0, 1), (906, 1, 0.9)])
    signal += np.random.default_rng(4).standard_normal(signal.shape, np.float32)
    start, site, taps = tables.filters
    rectified = []
    for unit in (0, 1):
        rows = range(start[unit], start[unit + 1])
        filtered = sum(sig.lfilter(taps[k, ::-1], 1, signal[site[k]]) for k in rows)
        rectified.append(np.maximum(np.roll(filtered, -tables.after), 0))
    twin = []
    for unit in (0, 1):
        terms = range(tables.start[unit], tables.start[unit + 1])
        unmixed = sum(tables.weight[k] * np.roll(rectified[tables.source[k]], -tables.shift[k]) for k in terms)
        samples, _ = sig.find_peaks(unmixed, tables.threshold[unit], distance=18)
        twin += [(sample, unit, unmixed[sample]) for sample in samples]
    twin.sort()
    np.testing.assert_allclose([spike[:2] for spike in twin], [(300, 0), (600, 1), (900, 0), (906, 1)], rtol=0.002)
    labelled = [spike for spike in match(PAIR, signal, deconfusion="linear") if spike[1] >= 0]
    np.testing.assert_allclose(labelled, twin, atol=1e-3)


def test_linear_unmixing_has_its_indices_the_right_way_round(monkeypatch):
    """Without noise, a large unit leaks into a small one's filter, and only the right order takes it out again."""
    monkeypatch.setattr(design, "RIVAL_RATE_HZ", 0.0)
    templates = [template([9, 2.4], 0.12), template([2.4, 1.8], 0.14)]
    model = white_model(templates, firing_rate_hz=0.5)
    filters = compile_model(model, rtsort.Settings(deconfusion="linear")).tables.filters
    small_units_taps = filters.taps[filters.start[1] :][:2]
    leak = sum(np.correlate(row, taps) for row, taps in zip(templates[0], small_units_taps, strict=True))
    assert leak.max() > 1
    found = match(templates, place(templates, [(300, 0, 1)]), firing_rate_hz=0.5, deconfusion="linear")
    assert [(sample, unit) for sample, unit, _ in found if unit >= 0] == [(300, 0)]


def test_an_unknown_spike_is_reported_once_at_its_peak():
    signal = place([template([0, 0, 0, -40], 0.12)], [(500, 0, 1)])
    delay = band.typical_delay(BAND_HZ, RATE_HZ)
    assert match(PAIR, signal) == [(500 - delay, -1 - 3, pytest.approx(signal[3, 500]))]


def test_a_model_swap_on_any_sample_loses_and_repeats_no_spike():
    settings = rtsort.Settings()
    signal = place(PAIR, [(300, 0, 1), (309, 1, 1)], 600)
    model = white_model(PAIR)
    first = compile_model(model, settings)
    reordered = compile_model(dataclasses.replace(model, templates=model.templates[::-1]), settings)
    for swap in range(285, 345):
        engine = Engine(4, RATE_HZ, settings)
        labels = []
        for compiled, part in ((first, signal[:, :swap]), (reordered, signal[:, swap:])):
            engine.install(compiled)
            engine.match(part, np.zeros(part.shape[1], np.uint8))
            spikes = engine.kept_spikes(0)
            engine.take_matches()
            labels += zip(spikes.sample.tolist(), spikes.unit.tolist(), strict=True)
        assert labels == [(300, 0), (309, 1)], swap


def test_buffers_slide_without_a_seam():
    spikes = [(200 + 97 * k, k % 2, 1) for k in range(3 * stream.SPAN // 97 + 30)]
    assert [found[:2] for found in match(PAIR, place(PAIR, spikes, 5200))] == [spike[:2] for spike in spikes]
