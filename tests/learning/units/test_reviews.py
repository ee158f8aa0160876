"""Which units are tried for a split, and how few spikes that takes."""

from types import SimpleNamespace

import numpy as np
import pytest

from rtsort.learning.clustering import splitting
from rtsort.learning.spikes.features import Features
from rtsort.learning.units import reviews
from tests.learning.sorts import RATE_HZ


class Unit(SimpleNamespace):
    __hash__ = object.__hash__


def test_the_units_with_most_that_is_new_are_reviewed_and_those_that_have_doubled_never_wait():
    def due(n_new):
        units = [Unit(n_matched=count) for count in n_new]
        chosen = reviews.due_for_review(units, {unit: reviews.Review(0, n_judged=100) for unit in units}, 4)
        return sorted(unit.n_matched for unit in chosen)

    assert due([3, 15, 30]) == [30]
    assert due([30, 40, 50, 60, 70, 80]) == [50, 60, 70, 80]
    assert due([90, *range(100, 106)]) == [*range(100, 106)]


def share_cut(distance, n_spikes, spread=1.0, roughness=1.0):
    rng = np.random.default_rng(0)
    n_cut = 0
    for _ in range(100):
        points = rng.standard_normal((n_spikes, 24), np.float32)
        points[:, 0] = spread * points[:, 0] + distance * (np.arange(n_spikes) % 2 - 0.5)
        points[:, 1] += 10
        time = np.sort(rng.uniform(0, 100 * RATE_HZ, n_spikes))
        spikes = Features(points, time, 0.3 * rng.standard_normal((n_spikes, 5)), 1.0, roughness)
        n_cut += splitting.bisect(spikes, RATE_HZ) is not None
    return n_cut / 100


def test_two_neurons_four_and_a_half_deviations_apart_are_mostly_split_on_twenty_five_spikes_each():
    assert share_cut(4.5, 50) > 0.8


@pytest.mark.parametrize("n_spikes", [50, 500])
def test_one_neuron_on_noise_that_is_far_from_white_is_seldom_split(n_spikes):
    assert share_cut(0, n_spikes, spread=2.0, roughness=1.7) <= 0.03
