import numpy as np
import pytest

from benchmarks.papers import validation
from rtsort.detection.detector import mteo
from rtsort.detection.validation import VALIDATIONS, Windows

WINDOWS = Windows(spike=10, refractory=12, merge=5)


@pytest.mark.parametrize(
    ("method", "centres"),
    [("wagenaar", [21, 140]), ("wagenaar2", [21, 64, 140]), ("toosi", [21, 64, 140]), ("nenadic", [22, 62, 140])],
)
def test_each_rule_on_a_worked_example(method, centres):
    """A skewed spike; one with two troughs; and one with a bump in its refractory period."""
    signal = np.zeros(200)
    signal[20:24] = [-6, -9, -7, -5]
    signal[[60, 64]] = [-6, -8]
    signal[[140, 151]] = [-9, -5]
    crossings = np.flatnonzero(signal < -4)
    assert VALIDATIONS[method](signal, crossings, (-1,), WINDOWS).tolist() == centres
    assert VALIDATIONS[method](-signal, crossings, (-1, 1), WINDOWS).tolist() == centres
    assert not len(VALIDATIONS[method](signal, np.empty(0, int), (-1,), WINDOWS))


def test_the_published_ranking_holds():
    results = {method: validation.performance(method, 10, [0]) for method in VALIDATIONS}
    assert results["wagenaar"][1] < 0.5, "its second condition fails in noise"
    assert all(results[method][1] > 0.95 for method in ("wagenaar2", "toosi", "nenadic"))
    assert max(results["wagenaar2"][2], results["toosi"][2]) < 0.05 < results["nenadic"][2]


def test_mteo_of_a_sine_is_its_teager_energy():
    energy = mteo(3 * np.sin(0.2 * np.arange(500)), 32000.0)[50:-50]
    window = np.hamming(21)
    window_gain = window.sum() / np.sqrt(3 * window @ window + window.sum() ** 2)
    np.testing.assert_allclose(energy, 9 * np.sin(1.0) ** 2 * window_gain)


def test_no_extremum_is_dropped_however_many_there_are():
    from rtsort.detection.peaks import extrema

    tone = (10 * np.sin(2 * np.pi * np.arange(8000) / 8)).astype(np.float32)
    assert len(extrema(tone[None], np.ones(1, np.float32), 4.0).time) == 2000
