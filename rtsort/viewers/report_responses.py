"""The responses of a finished run's units to each label, as the report shows them."""

from dataclasses import dataclass

import numpy as np

from rtsort.responses.measures import Response, measure, rank
from rtsort.responses.trials import Raster, Spans, Trials, make_raster, make_trials
from rtsort.responses.waveforms import Comparison, MeanWaveforms
from rtsort.sources.base import natural_key
from rtsort.storage.finished_run import FinishedRun
from rtsort.storage.run_folder import EVOKED_WAVEFORMS, read_lines

MOST_LABELS = 24
"""Those with the most markers are shown."""


@dataclass(frozen=True)
class LabelResponses:
    label: str
    n_markers: int
    trials: Trials
    responses: list[Response]
    """As `rank` orders them."""
    rasters: dict[int, Raster]
    comparisons: dict[int, Comparison]
    untrusted_units: list[int]
    """Those that have lost trials to a spell of untrusted sites."""


def find_responses(run: FinishedRun, window_ms: int | None) -> list[LabelResponses]:
    onsets_by_label: dict[str, list[int]] = {}
    for marker in run.markers:
        onsets_by_label.setdefault(marker.label, []).append(marker.sample)
    commonest = sorted(onsets_by_label, key=lambda label: -len(onsets_by_label[label]))[:MOST_LABELS]
    if not commonest:
        return []
    spans = [(event["sample"], event["n_samples"]) for event in run.events if event["kind"] in ("gap", "artefact")]
    unseen = Spans(spans)
    trains = {unit.id: run.sample[run.unit == unit.id] for unit in run.units}
    spells = {unit.id: run.trust.spans_of(unit.id, run.untrusted_until) for unit in run.units}
    waveforms = MeanWaveforms.from_plain(read_lines(run.path / EVOKED_WAVEFORMS))
    results = []
    for label in sorted(commonest, key=natural_key):
        onsets = np.array(onsets_by_label[label], np.int64)
        trials = make_trials(onsets, (run.first_sample, run.end_sample), unseen, run.rate_hz, window_ms)
        rasters = {}
        untrusted_units = []
        for unit in run.units:
            trusted = trials.outside(spells[unit.id])
            rasters[unit.id] = make_raster(trains[unit.id], trusted, unit.verdict == "retired")
            if len(trusted.onsets) < len(trials.onsets):
                untrusted_units.append(unit.id)
        measured = [measure(unit, raster) for unit, raster in rasters.items() if raster.n_trials]
        responses = rank(measured, len(rasters))
        comparisons = {}
        for response in responses:
            comparison = waveforms.compare(response, label)
            if comparison:
                comparisons[response.unit] = comparison
        results.append(LabelResponses(label, len(onsets), trials, responses, rasters, comparisons, untrusted_units))
    return results
