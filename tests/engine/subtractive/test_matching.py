"""The kernels of subtractive Deconfusion against plain numpy twins, and the bound on their work."""

import dataclasses

import numba
import numpy as np
import pytest
from scipy import interpolate, stats

import rtsort
from rtsort.core.model import template_span
from rtsort.engine.compiled import compile_model
from rtsort.engine.conditioning import band
from rtsort.engine.filters.bank import build_bank, plain_template, white_template
from rtsort.engine.filters.timing import RUN, timing_for
from rtsort.engine.kernels.lanes import WIDTH, aligned_zeros
from rtsort.engine.subtractive import candidates, deconfusion, unit_filters
from tests.engine.support import BAND_HZ, PAIR, RATE_HZ, conditioned, engine_for, match, place, template, white_model

SETTINGS = rtsort.Settings()
TIMING = timing_for(SETTINGS, RATE_HZ)


def crowd(count, n_channels, seed=0):
    rng = np.random.default_rng(seed)
    return [
        template(rng.uniform(2, 25, n_channels), rng.uniform(0.09, 0.2), rng.uniform(0, 0.05, n_channels))
        for _ in range(count)
    ]


@numba.njit
def _filter(filters, n_taps, group, signal, outputs, hop):
    """Afresh for a `hop` of 0, and else sample by sample as the engine does."""
    last = signal.shape[1] - 1
    if hop == 0:
        unit_filters.filter_afresh(filters, n_taps, group, signal, last, outputs)
    else:
        for column in range(last - (last - RUN) // hop * hop, last + 1, hop):
            unit_filters.add_samples(filters, n_taps, group, signal, column, outputs, n_taps, hop)


@pytest.mark.parametrize("hop", [0, 1, 2, 3, 4])
def test_filter_outputs_equal_correlation_with_what_has_arrived(hop):
    templates = crowd(20, 4)
    filters = compile_model(white_model(templates), SETTINGS).tables.filters
    signal = np.random.default_rng(1).standard_normal((4, 200), np.float32)
    rows = TIMING.n_taps + RUN
    outputs = aligned_zeros(2 * rows, WIDTH)
    first_tap = TIMING.template_before - TIMING.fit_before
    for group, lane in np.argwhere(filters.unit >= 0):
        _filter(filters, TIMING.n_taps, group, signal, outputs, hop)
        wave = templates[filters.unit[group, lane]]
        profiles, sizes, courses = np.linalg.svd(wave[:, first_tap : first_tap + TIMING.n_taps])
        taps = profiles[:, :2] * sizes[:2] @ courses[:2]
        is_read = np.isin(range(4), filters.site[filters.start[group] : filters.start[group + 1]])
        assert is_read.all()
        energy = filters.energy[group * TIMING.n_positions, lane]
        assert energy == pytest.approx(np.sum(taps**2), rel=0.03)
        if energy == pytest.approx(np.sum(taps**2), rel=1e-4):  # No site was too weak to be kept.
            n_met = TIMING.n_taps - np.arange(TIMING.n_positions)
            twin = [np.sum(taps[:, :n] * signal[:, -n:]) for n in n_met]
            np.testing.assert_allclose(outputs[group * rows :][: TIMING.n_positions, lane], twin, atol=0.01)
            break
    else:
        pytest.fail("No unit kept all its sites.")


@numba.njit
def _lay_out_and_solve(pool, templates, timing, window, count):
    for i in range(count):
        candidates.lay_out_terms(pool, templates, timing, i, window)
    return candidates.solve(pool, (1 << count) - 1)[0]


def test_the_score_of_a_set_equals_the_gaussian_marginal_likelihood():
    templates = compile_model(white_model(PAIR), SETTINGS).bank.templates
    positions = (5.3, 11.0)
    before, length = template_span(RATE_HZ)
    terms = []
    columns = np.arange(TIMING.n_seen)
    for unit, position in enumerate(positions):
        sites, white = white_template(templates, unit, length)
        white = white[np.argsort(sites)]
        at = columns - (TIMING.n_seen - 1 - TIMING.look_ahead - TIMING.search_back + position) + before
        curve = interpolate.CubicSpline(np.arange(length), white, axis=1)
        widening = white @ band.widening_matrix(BAND_HZ, RATE_HZ, before, length)
        terms += [curve(at), curve(at, 1), np.array([np.interp(at, np.arange(length), row) for row in widening])]
    design = np.reshape(terms, (6, -1)).T
    mean = np.tile([1.0, 0, 0], 2)
    sd = np.tile([0.1, 0.6, 0.03], 2)
    signal = design @ [1.1, 0.2, 0.02, 0.9, -0.3, 0] + np.random.default_rng(2).standard_normal(len(design))

    pool = candidates.new_candidates(TIMING)
    window = aligned_zeros(4, TIMING.n_seen)
    window[:] = signal.reshape(4, -1)
    spikes = pool.spikes[:2]
    spikes["unit"] = (0, 1)
    spikes["position"] = positions
    spikes["n_sites"] = 4
    spikes["noise"] = 1
    spikes["mean"] = mean[:3]
    spikes["precision"] = sd[:3] ** -2
    score = _lay_out_and_solve(pool, templates, TIMING, window, 2)

    covariance = np.eye(len(signal)) + design * sd**2 @ design.T
    twin = stats.multivariate_normal(design @ mean, covariance).logpdf(signal) - stats.norm.logpdf(signal).sum()
    assert score == pytest.approx(twin, rel=1e-3)
    fitted = mean + sd**2 * (design.T @ np.linalg.solve(covariance, signal - design @ mean))
    np.testing.assert_allclose(spikes["fitted"].ravel(), fitted, atol=0.01)


def test_the_change_with_width_is_that_of_stretching_the_raw_spike():
    before, length = template_span(RATE_HZ)

    def band_passed(stretch):
        time_ms = (np.arange(4 * length) - before) * 1000 / RATE_HZ / stretch
        raw = 0.3 * np.exp(-0.5 * ((time_ms - 0.6) / 0.25) ** 2) - np.exp(-0.5 * (time_ms / 0.15) ** 2)
        return np.fft.irfft(np.fft.rfft(raw) * band.response(BAND_HZ, RATE_HZ, 4 * length))[:length]

    change = band_passed(np.exp(band.TYPICAL_WIDENING)) - band_passed(1)
    predicted = band.TYPICAL_WIDENING * band_passed(1) @ band.widening_matrix(BAND_HZ, RATE_HZ, before, length)
    assert np.linalg.norm(predicted - change) < 0.12 * np.linalg.norm(change)


def test_a_site_that_whitening_empties_is_still_subtracted_from_the_plain_signal():
    wave = template([30, 15, 0], 0.12)
    model = white_model([wave])
    taps = np.zeros((3, 2, 4), np.float32)
    taps[:, 0, -1] = 1
    taps[1, 1, -1] = -0.5  # Half of the first site's noise is on the second, as is half of its spike.
    noise = dataclasses.replace(model.noise, sites=np.array([[0, 1], [1, 0], [2, 1]], np.int32), taps=taps)
    templates = build_bank(dataclasses.replace(model, noise=noise)).templates
    sites, subtracted = plain_template(templates, 0, wave.shape[1])
    assert sites.tolist() == [0, 1]
    np.testing.assert_allclose(subtracted, wave[:2], atol=1e-4)


def test_overlapping_pairs_among_many_rivals_are_resolved():
    templates = crowd(40, 8)
    rng = np.random.default_rng(3)
    n_right = 0
    for lag in range(20):
        first, second = rng.choice(40, 2, replace=False).tolist()
        spikes = [(700, first, 1), (700 + lag, second, 1)]
        signal = place(templates, spikes) + rng.standard_normal((8, 1500), np.float32)
        n_right += sorted(found[:2] for found in match(templates, signal)) == sorted(spike[:2] for spike in spikes)
    assert n_right >= 16


def storm(n_samples):
    """Forty units, all firing all the time, and one far larger that fires now and then."""
    templates = [*crowd(40, 4), template([300, 30, 200, 20], 0.1)]
    rng = np.random.default_rng(4)
    spikes = [(sample, rng.integers(40), 1) for sample in range(100, n_samples - 200, 3)]
    giants = [(sample, 40, 1) for sample in range(300, n_samples - 200, 400)]
    return templates, place(templates, spikes + giants, n_samples), [sample for sample, *_ in giants]


def test_at_the_bound_on_work_the_largest_spikes_are_labelled_and_chunking_changes_nothing(monkeypatch):
    monkeypatch.setattr(deconfusion, "OPERATIONS_PER_MS", 20_000)
    templates, signal, giants = storm(6000)
    results = []
    for block in (6000, 7):
        engine = engine_for(white_model(templates))
        parts = [signal[:, at : at + block] for at in range(0, 6000, block)]
        for part in parts:
            engine.match(part, np.zeros(part.shape[1], np.uint8))
        spikes = engine.kept_spikes(0)
        results.append((spikes.sample.tolist(), spikes.unit.tolist(), engine.take_overloaded()))
    assert results[0] == results[1]
    assert results[0][2] > 0
    assert np.isin(giants, spikes.sample[spikes.unit == 40][:, None] + [-1, 0, 1]).mean() > 0.8


def test_reaching_the_bound_is_an_event(monkeypatch, tetrode, tetrode_result):
    assert "overload" not in [event.kind for event in tetrode_result.events]
    monkeypatch.setattr(deconfusion, "OPERATIONS_PER_MS", 0)
    monkeypatch.setattr(deconfusion, "OPERATIONS_PER_MS_AND_CHANNEL", 20)
    events = rtsort.sort(tetrode.traces, RATE_HZ, model=tetrode_result.model).events
    overloads = [event for event in events if event.kind == "overload"]
    assert 5 < len(overloads) <= 13
    assert all(event.is_trouble and event.details["n_samples"] for event in overloads)


def test_shared_noise_is_fitted_around_a_spike():
    rng = np.random.default_rng(5)
    pattern = np.repeat([6.0, 1.0], [12, 20]).astype(np.float32)
    model = white_model([], rtsort.Probe([(300.0 * (k // 4), 20.0 * (k % 4)) for k in range(32)]))
    model = dataclasses.replace(model, noise=dataclasses.replace(model.noise, patterns=(pattern,)))
    own = rng.standard_normal((2000, 32))
    own[1000:1010, :2] -= 30 * np.hanning(10)[:, None]
    shared = rng.standard_normal((2000, 1)) * pattern
    clean, _ = conditioned(engine_for(model, reference="none"), own)
    cancelled, _ = conditioned(engine_for(model, reference="auto"), own + shared)
    error = cancelled - clean
    assert error.std() < 0.3 * clean[4:].std()
    assert np.abs(error[:, 1000:1020]).max() < 0.1 * np.abs(clean).max()


def test_solving_a_set_equals_integrating_its_coefficients_out_whatever_was_solved_before():
    rng = np.random.default_rng(0)
    room = candidates.new_candidates(timing_for(rtsort.Settings(), RATE_HZ))
    terms = rng.standard_normal((15, 200))
    mean = np.tile([1.0, 0, 0], 5)
    precision = np.tile([100, 3, 1000], 5)
    match = terms @ (mean @ terms + rng.standard_normal(200))
    room.products[:15, :15] = terms @ terms.T
    spikes = room.spikes[:5]
    spikes["mean"], spikes["precision"], spikes["match"] = (part.reshape(5, 3) for part in (mean, precision, match))
    spikes["paired"] = 31
    spikes["cost"] = 7
    for members in rng.permutation(np.repeat(np.arange(1, 32), 2)).tolist():
        is_member = (members >> np.arange(5) & 1).astype(bool)
        rows = np.repeat(is_member, 3)
        posterior = terms[rows] @ terms[rows].T + np.diag(precision[rows])
        right_side = (match + precision * mean)[rows]
        fitted = np.linalg.solve(posterior, right_side)
        log_ratio = np.linalg.slogdet(posterior)[1] - np.log(precision[rows]).sum()
        twin = (fitted @ right_side - (precision * mean**2)[rows].sum() - log_ratio) / 2 - 7 * is_member.sum()
        assert _solve(room, members)[0] == pytest.approx(twin)
        np.testing.assert_allclose(spikes["fitted"][is_member].ravel(), fitted, atol=1e-9)


@numba.njit
def _solve(room, members):
    return candidates.solve(room, members)


def test_a_large_spike_that_rings_beyond_its_template_gives_no_further_spike():
    large = template([90, 50, 30, 10], 0.12)
    signal = place([large], [(300, 0, 1)])
    signal[0, 410:430] += 11 * np.hanning(20)  # Four milliseconds later.
    signal[0, 900:920] += 11 * np.hanning(20)
    assert [(sample // 100, unit) for sample, unit, _ in match([large], signal)] == [(3, 0), (9, -1)]
