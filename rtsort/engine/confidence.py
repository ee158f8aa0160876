"""From a spike's lead over the next best explanation to the probability that it is its unit's."""

from typing import Any

import numpy as np

from rtsort.core.arrays import FloatArray
from rtsort.core.model import Unit
from rtsort.engine.kernels.jit import inlined

HALF_DOUBT_LEAD = 4.0
"""The lead that halves a spike's doubt. The curve was fitted to simulated ground truth."""
EVEN_ERROR = 0.36
ERROR_LEAD = 5.0
ERROR_POWER = 1.8
"""A spike with no lead is wrong this often, and that falls off from this lead on, by this power of its square."""
TIE_ERROR = 0.3
"""A near tie is wrong this much more often still, since it tends to have a third explanation."""
UNSEEN_SHARE = 0.18
"""This share of a unit's false spikes fit it as well as its own, since they are of neurons that have no template."""


def doubt(lead: FloatArray) -> FloatArray:
    """Per spike, from 0.5 for no lead in log posterior to 0 for no other explanation.

    It falls far more slowly than in Gaussian noise: a unit whose spikes often come near another explanation also loses
    and gains spikes that the engine never weighed. Against ground truth, its mean is about the share of each.
    """
    return np.asarray(0.5 / (1 + np.square(lead / HALF_DOUBT_LEAD)))


def chance_of_error(lead: FloatArray) -> FloatArray:
    """Per spike, the probability that another explanation by the model is true. The form is fitted to ground truth."""
    return EVEN_ERROR * (1 + (lead / ERROR_LEAD) ** 2) ** -ERROR_POWER + TIE_ERROR * np.exp(-np.abs(lead))


_chance_of_error: Any = inlined(chance_of_error)


def least_error(unit: Unit) -> float:
    """No spike is surer than its unit."""
    return 1.0 if unit.hidden else max(UNSEEN_SHARE * unit.quality.false_rate, 1 - unit.quality.identity)


@inlined
def confidence(lead: float, foreign: float, least_error: float) -> float:
    """The probability that a spike is its unit's: the model has to hold, the unit has to be what it is taken
    for, and no other spike may explain it.
    """
    return (1 - _chance_of_error(lead)) * (1 - least_error) * (1 - foreign)
