"""The learner's kernels against plain numpy twins."""

import numpy as np
import pytest
from scipy import signal as sig

import rtsort
from rtsort.engine.compiled import compile_model
from rtsort.engine.filters.bank import white_template
from rtsort.engine.filters.stream import new_found
from rtsort.engine.filters.whitening import whiten
from rtsort.learning.clustering import density, one_or_two
from rtsort.learning.issuing import Issuer
from rtsort.learning.matching import cutting, misfit
from rtsort.learning.matching.matches import Matches
from rtsort.learning.matching.residual import Residual
from rtsort.learning.spikes import features, trains
from rtsort.learning.spikes.axes import strongest_axes
from rtsort.learning.spikes.snippets import cut
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import pairs
from rtsort.learning.units.track import Track
from rtsort.learning.units.upkeep import UnitSet

N_SAMPLES = 20000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_strongest_axes_equal_those_of_a_full_decomposition(rng):
    rotation, _ = np.linalg.qr(rng.standard_normal((30, 30)))
    points = rng.standard_normal((500, 30)) * np.r_[300, 8, 3, np.ones(27)] @ rotation
    twin = np.linalg.svd(points)[2][:3]
    np.testing.assert_allclose(np.abs(twin @ strongest_axes(points, 3)), np.eye(3), atol=1e-3)


@pytest.mark.parametrize("points", [np.zeros((5, 12)), np.ones((5, 12))])
def test_points_that_fill_too_few_dimensions_still_get_orthonormal_axes(points):
    axes = strongest_axes(points, 6)
    np.testing.assert_allclose(axes.T @ axes, np.eye(6), atol=1e-3)


def test_the_held_out_projection_equals_leaving_each_spike_out(rng):
    points = rng.standard_normal((40, 9), np.float32)
    is_second = np.arange(40) % 3 == 0
    twin = []
    for i, point in enumerate(points):
        is_other = np.arange(40) != i
        first, second = (points[is_other & (is_second == side)].mean(axis=0) for side in (False, True))
        twin.append((point - (first + second) / 2) @ (second - first) / np.linalg.norm(second - first))
    np.testing.assert_allclose(one_or_two.held_out_projection(points, is_second), twin, atol=1e-4)


def test_inliers_leave_out_strays_and_copies(rng):
    points = rng.standard_normal((60, 20), np.float32)
    points[[7, 30]] *= 5
    points[50] = points[3]
    assert set(range(60)) - set(density.inliers(points, 1.0).tolist()) == {7, 30, 50}


def test_the_tight_heaps_of_a_huge_unit_are_no_copies(rng):
    points = 0.15 * rng.standard_normal((90, 24), np.float32)
    points[:, 0] += np.tile([-6, 0, 6], 30)
    assert len(density.inliers(points, 0.15**2)) == 90


@pytest.mark.parametrize("most_lag", [3, 16, 45])
def test_cross_correlations_equal_scipys(rng, most_lag):
    waves = rng.standard_normal((2, 3, 67), np.float32)
    target = rng.standard_normal((3, 67), np.float32)
    twin = np.array([sum(map(sig.correlate, wave, target)) for wave in waves])[:, 66 - most_lag : 67 + most_lag]
    np.testing.assert_allclose(pairs.cross_correlations(waves, target, most_lag), twin, atol=1e-3)


@pytest.mark.parametrize("n_near", [0, 22, 23, 30])
def test_mostly_near_equals_a_count(n_near):
    times = 1000.0 * np.arange(30)
    assert trains.mostly_near(times, times[:n_near] + 4, 5.0, 0.75) == (n_near > 0.75 * 30)


@pytest.fixture
def matched(rng, poly2_result):
    """The space, some matches of a real model, and a noise to find them in."""
    model = poly2_result.model
    space = Space(model.probe, model.noise, model.rate_hz, model.band_hz)
    tracks = [Track.resume(unit, space, "adaptive") for unit in model.templates]
    issuer = Issuer(UnitSet(tracks, model.next_id, "adaptive"), [unit.quality for unit in model.templates], 0)
    issuer.remember(model, compile_model(model, rtsort.Settings()).bank, space)
    found = new_found(30)
    found.time[:] = 500 * np.arange(1, 31) + rng.random(30)
    found.which[:] = rng.integers(len(tracks), size=30)
    found.size[:] = rng.uniform(0.8, 1.2, 30)
    found.widening[:] = rng.uniform(-0.05, 0.05, 30)
    noise = rng.standard_normal((32, N_SAMPLES), np.float32) * model.noise.sigma[:, None]
    return space, Matches(issuer.issued[0], found, 0, space), noise


def whitened(signal, space):
    channels = np.arange(len(signal), dtype=np.int32)
    return whiten(space.whitener, signal[None], channels, channels, 0, signal.shape[1])[0]


def test_misfit_equals_the_projection_of_the_whole_whitened_residual(matched):
    space, matches, noise = matched
    white = whitened(noise, space)
    width = space.shape_window.stop - space.shape_window.start
    components = misfit._temporal_components(matches.model.templates, space)[:, :width]
    twin = []
    for column, which, energy in zip(matches.column, matches.which, matches.energy, strict=True):
        first = round(column) - space.n_before + space.shape_window.start
        left = white[space.core(matches.model.units[which].sites), first : first + width] @ components.T
        twin.append(np.square(left).sum() / features.allowed_misfit(left.size, energy))
    np.testing.assert_allclose(misfit.measure_misfit(matches, noise, np.zeros(N_SAMPLES, np.uint8), space), twin, 1e-3)


def test_noise_gains_equal_the_variance_of_each_filters_output(matched):
    space, matches, noise = matched
    noise = noise / whitened(noise, space).std()
    white = whitened(noise, space)
    twin = []
    for index, unit in enumerate(matches.model.units):
        sites, template = white_template(matches.model.templates, index, space.template_length)
        taps = template[: len(space.core(unit.sites)), space.shape_window]
        twin.append(sig.correlate(white[sites[: len(taps)]], taps, "valid").var() / np.square(taps).sum())
    gains = misfit.measure_noise_gains(matches.model, noise, np.zeros(N_SAMPLES, np.uint8), space)
    assert np.abs(np.log(gains / twin)).max() < 0.5 and np.mean(gains / twin) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("lag", [0.0, -7.3, 21.6])
def test_a_snippet_equals_a_cut_from_the_signal_that_still_has_the_spike(matched, lag):
    space, matches, noise = matched
    residual = Residual(noise.copy(), space)
    residual.put_back(matches)
    for track in matches.model.tracks:
        track.total_shift += lag
    dealt = cutting.spikes_by_track([matches], [np.zeros(30)], noise, np.zeros(N_SAMPLES, np.uint8), space)
    assert sum(len(spikes.snippets) for _, spikes in dealt) == 30
    for track, spikes in dealt:
        own_columns = matches.column[matches.which == matches.model.tracks.index(track)]
        np.testing.assert_allclose(spikes.time, own_columns + lag)
        twin = space.compress(cut(residual.signal, track.sites, spikes.time - space.n_before, space.template_length))
        np.testing.assert_allclose(spikes.snippets.waves, twin, atol=0.02 * np.abs(twin).max())
