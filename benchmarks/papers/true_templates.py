"""What the engine makes of a signal when it is given the true units' templates. No learner can do much better."""

import numpy as np

import rtsort
from rtsort.sorting.offline import sort_all
from rtsort.sorting.pipeline import Pipeline
from rtsort.tools.importing.clusters import Clusters
from rtsort.tools.importing.recipe import import_clusters


def true_model(trace, rate_hz, samples, units):
    """Its templates are the means of the true spikes in `trace`, which has one channel."""
    truth = Clusters("The truth", samples.astype(np.int64), units.astype(np.int64))
    return import_clusters(truth, [(0, trace.reshape(-1, 1))], rate_hz, 1, None, None, rtsort.Settings()).model


def sort_with(model, trace, **settings):
    blocks = [(0, trace.reshape(-1, 1))]
    frozen = rtsort.Settings(learn=False, **settings)
    return sort_all(lambda: blocks, Pipeline(model.rate_hz, 1, settings=frozen, model=model, checks=False)).spikes
