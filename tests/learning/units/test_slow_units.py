"""Units that fire rarely."""

import numpy as np

import rtsort
from rtsort.core.probe import bundle
from tests.learning.sorts import RATE_HZ
from tests.support.truth import Canvas


def test_a_large_unit_at_a_tenth_of_a_hertz_is_published_by_its_twelfth_spike():
    canvas = Canvas(bundle(4), 160, seed=2)
    rare_s = 6 + 10 * np.arange(15) + canvas.rng.uniform(-4, 4, 15)
    canvas.draw(canvas.times(8), [14, 6, 4, 2]).draw(rare_s, [5, 9, 22, 12])
    faint_s = canvas.times(12)
    canvas.draw(faint_s, lambda _: canvas.rng.uniform(0, 3.5, 4))
    truth = canvas.truth()
    spikes = rtsort.Sorter(RATE_HZ, 4, probe=truth.probe).process(truth.traces)
    accuracy, _ = truth.score(spikes.sample, spikes.unit, from_s=rare_s[11] - 0.1)[1]
    assert accuracy == 1
