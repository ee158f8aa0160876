"""Sorts the end of the recording with the imported templates, and compares that with the other sorter's spikes."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from rtsort.core.arrays import Float64Array
from rtsort.core.model import Model
from rtsort.core.settings import Settings
from rtsort.simulation.scoring import matched
from rtsort.sorting.pipeline import Pipeline
from rtsort.tools.importing.excerpt import Excerpt

TRIAL_S = 60.0
"""The templates hold still in the trial, so over a longer time it would measure the drift."""


@dataclass(frozen=True)
class Agreement:
    n_theirs: int
    n_ours: int
    n_shared: int

    @property
    def accuracy(self) -> float | None:
        """The spikes that both sorters report, as a share of those that either does. None without any."""
        n_either = self.n_theirs + self.n_ours - self.n_shared
        return self.n_shared / n_either if n_either else None

    @property
    def missed_share(self) -> float:
        return 1 - self.n_shared / self.n_theirs if self.n_theirs else 0.0

    @property
    def extra_share(self) -> float:
        return 1 - self.n_shared / self.n_ours if self.n_ours else 0.0


def compare(ours: Float64Array, theirs: Float64Array, excerpt: Excerpt) -> Agreement:
    """`ours` are spikes of the trial, timed as the other sorter would time them. `theirs` may begin earlier."""
    theirs = theirs[theirs >= excerpt.start_of_last(TRIAL_S)]
    n_shared = min(matched(theirs, ours, excerpt.rate_hz).sum(), matched(ours, theirs, excerpt.rate_hz).sum())
    return Agreement(len(theirs), len(ours), int(n_shared))


def run_trial(model: Model, excerpt: Excerpt, settings: Settings) -> list[Float64Array]:
    """The samples at which each of the model's templates is matched, whatever label it would give them."""
    apart = [
        dataclasses.replace(unit, hidden=False, dropped=False, silent=False, merged_into=None)
        for unit in model.templates
    ]
    start = excerpt.start_of_last(TRIAL_S)
    pipeline = Pipeline(
        excerpt.rate_hz,
        excerpt.n_channels,
        channels=model.probe.channels.tolist(),
        settings=settings.model_copy(update={"learn": False}),
        model=dataclasses.replace(model, templates=tuple(apart)),
        first_sample=start,
        checks=False,
    )
    found = [pipeline.process(block) for _, block in excerpt.blocks(start)]
    pipeline.close()
    sample = np.concatenate([spikes.sample for spikes in found]).astype(np.float64)
    label = np.concatenate([spikes.unit for spikes in found])
    return [sample[label == unit.id] for unit in model.templates]
