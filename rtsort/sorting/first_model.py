"""The model with which a recording without one begins: the noise, and no units."""

from rtsort.core.model import Model
from rtsort.core.probe import Probe
from rtsort.learning.noise.levels import calibrate
from rtsort.learning.noise.neighbours import PROVISIONAL, LayoutEstimator
from rtsort.learning.stretch import Stretch


def first_model(
    stretch: Stretch, probe: Probe, rate_hz: float, band_hz: tuple[float, float], reference: str
) -> Model | None:
    """From a stretch that was only band-passed. None if every channel is flat."""
    if probe.name == "unknown":
        estimator = LayoutEstimator(rate_hz)
        estimator.add(stretch.signal)
        probe = estimator.probe(PROVISIONAL).on_channels(probe.channels)
    noise = calibrate(stretch.signal, stretch.blank, probe, rate_hz, reference)
    return None if noise is None else Model(rate_hz, band_hz, probe, noise)
