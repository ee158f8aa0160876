import numpy as np
import pytest

import rtsort
from rtsort.core.probe import bundle
from tests.support.truth import Canvas


@pytest.fixture(scope="module")
def scene():
    canvas = Canvas(bundle(4), 6)
    canvas.draw(np.arange(0.05, 5.9, 0.0211), [25, 9, 5, 3])
    truth = canvas.truth()
    return truth, rtsort.sort(truth.traces, truth.rate_hz).model


def sort_around_gaps(truth, model, gaps, block):
    sorter = rtsort.Sorter(truth.rate_hz, 4, model=model, settings=rtsort.Settings(learn=False))
    parts = []
    for first, end in [*gaps, (len(truth.traces), len(truth.traces))]:
        while sorter.next_sample < first:
            parts.append(sorter.process(truth.traces[sorter.next_sample : min(first, sorter.next_sample + block)]))
        sorter.skip(end - first)
    return rtsort.Spikes.join(parts), sorter.take_events()


def test_spikes_beside_a_gap_go_out_once_and_those_in_it_never(scene):
    truth, model = scene
    true = truth.samples
    gaps = [
        (true[4 * k + 4] + lag, true[4 * k + 6] - lag) for k, lag in enumerate([*range(-24, -2, 2), *range(4, 80, 2)])
    ]
    spikes, events = sort_around_gaps(truth, model, gaps, block=4096)
    is_outside = np.all([(true < first) | (true >= end) for first, end in gaps], axis=0)
    ordered = spikes.in_time_order()
    errors = np.abs(ordered.sample - true[is_outside])
    assert errors[ordered.unit < 0].max() <= 1 and errors.max() <= 3  # A template may fit a half-hidden spike early.
    assert {event.details["margin_samples"] for event in events if event.kind == "gap"} == {60}

    in_small_blocks, _ = sort_around_gaps(truth, model, gaps, block=7)
    np.testing.assert_array_equal(in_small_blocks.sample, spikes.sample)
    np.testing.assert_array_equal(in_small_blocks.unit, spikes.unit)


def test_a_field_potential_makes_no_spike_at_a_gap(scene):
    _, model = scene
    noise = Canvas(bundle(4), 6, seed=1).truth()
    seconds = np.arange(len(noise.traces))[:, None] / noise.rate_hz
    noise.traces += 200 * np.sin(2 * np.pi * 8 * seconds) + 10 * np.sin(2 * np.pi * 50 * seconds)
    spikes, _ = sort_around_gaps(noise, model, [(first, first + 333) for first in range(1000, 170_000, 777)], 4096)
    assert len(spikes) == 0
