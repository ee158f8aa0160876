"""What the page shows of the units' responses to one label."""

import dataclasses
from collections import deque
from typing import Any

import numpy as np

from rtsort.core.trust import TrustLog
from rtsort.responses.measures import Response, measure, rank
from rtsort.responses.trials import WINDOWS_MS, Raster, Spans, Trials, make_raster, make_trials
from rtsort.responses.waveforms import Cutouts, MeanWaveforms
from rtsort.system import clock
from rtsort.viewers.monitor.history import SpikeHistory

MOST_LABELS = 200
KEPT_MARKERS = 500
"""For each label."""
KEPT_SPANS = 20_000
KEPT_CHOICES = 8
"""Labels and windows whose measures are kept, so that several pages can show different ones."""
SHOWN_TRIALS = 100
PSTH_BINS = 100
MEASURING_S = 0.05
"""The most time that one reply spends on measuring. The units that have waited longest go first."""
FRESH_S = 2.0
"""A unit is not measured again sooner than this."""
OUTDATED_S = 10.0
"""The page is told of measures that lack the latest trials and are older than this."""


@dataclasses.dataclass
class _Label:
    number: int
    n_markers: int = 0
    onsets: deque[int] = dataclasses.field(default_factory=lambda: deque(maxlen=KEPT_MARKERS))


@dataclasses.dataclass(frozen=True)
class _Measured:
    response: Response
    time: float
    last_onset: int


class ResponseBoard:
    def __init__(self, history: SpikeHistory, trust: TrustLog) -> None:
        self._history = history
        self._trust = trust
        self._sorted_until = 0
        self._labels: dict[str, _Label] = {}
        self._n_labels = 0
        self._unseen: deque[tuple[int, int]] = deque(maxlen=KEPT_SPANS)
        self._waveforms = MeanWaveforms()
        self._measured: dict[tuple[int, int], dict[int, _Measured]] = {}
        """By label number and window, and then by unit."""

    def add_marker(self, label: str, sample: int) -> None:
        if label not in self._labels:
            if len(self._labels) == MOST_LABELS:  # Some programs number every trial in its label.
                del self._labels[min(self._labels, key=lambda known: len(self._labels[known].onsets))]
            self._labels[label] = _Label(self._n_labels)
            self._n_labels += 1
        self._labels[label].onsets.append(sample)
        self._labels[label].n_markers += 1

    def add_unseen(self, sample: int, n_samples: int) -> None:
        self._unseen.append((sample, n_samples))

    def forget_measures(self) -> None:
        """The beginning or end of a spell is dated back, and so changes which of the past trials count."""
        self._measured.clear()

    def add_waveforms(self, body: dict[str, Any]) -> None:
        n_sites = len(body["sites"][0])
        values = np.frombuffer(body["values"], "<f4").reshape(len(body["unit"]), n_sites, -1)
        self._waveforms.add(Cutouts(body["unit"], body["label"], body["sites"], values))

    def news(
        self,
        units: list[int],
        rate_hz: float,
        sorted_until: int,
        selected: int | None,
        label_number: int | None,
        window_ms: int | None,
    ) -> dict[str, Any] | None:
        """None until there has been a marker. Without a choice, the first label that has come twice is shown."""
        if not self._labels:
            return None
        self._sorted_until = sorted_until
        label = self._choose_label(label_number)
        number = self._labels[label].number
        spikes = self._history.spikes
        seen = (int(spikes["sample"][0]) if len(spikes) else sorted_until, sorted_until)
        onsets = np.sort(np.array(self._labels[label].onsets, np.int64))
        chosen_ms = window_ms if window_ms in WINDOWS_MS else None
        trials = make_trials(onsets, seen, Spans(list(self._unseen)), rate_hz, chosen_ms)
        responses = self._measure(units, trials, number) if len(trials.onsets) else []
        own = next((response for response in responses if response.unit == selected), None)
        return {
            "labels": [{"number": known.number, "label": text} for text, known in self._labels.items()],
            "number": number,
            "windows_ms": WINDOWS_MS,
            "window_ms": trials.window_ms,
            "n_trials": len(trials.onsets),
            "n_unmeasured": len(units) - len(responses) if len(trials.onsets) else 0,
            "n_outdated": self._n_outdated(trials, number),
            "n_forgotten": self._n_forgotten(self._labels[label]),
            "units": [vars(response) for response in responses],
            "selected": self._detail(own, label, trials) if own else None,
        }

    def _n_outdated(self, trials: Trials, label_number: int) -> int:
        if not len(trials.onsets):
            return 0
        measured = self._measured[label_number, trials.window_ms].values()
        behind = [own for own in measured if own.last_onset != trials.onsets[-1]]
        return sum(clock.now() - own.time > OUTDATED_S for own in behind)

    def _n_forgotten(self, label: _Label) -> int:
        """The markers that are no longer kept, or whose spikes are not."""
        n_without_spikes = sum(onset < self._history.forgotten_until for onset in label.onsets)
        return label.n_markers - len(label.onsets) + n_without_spikes

    def _choose_label(self, number: int | None) -> str:
        chosen = [label for label, known in self._labels.items() if known.number == number]
        repeated = [label for label, known in self._labels.items() if len(known.onsets) > 1]
        return (chosen or repeated or list(self._labels))[0]

    def _raster(self, unit: int, trials: Trials) -> Raster:
        trusted = trials.outside(self._trust.spans_of(unit, self._sorted_until))
        return make_raster(self._history.of_unit(unit)["sample"], trusted)

    def _measure(self, units: list[int], trials: Trials, label_number: int) -> list[Response]:
        choice = (label_number, trials.window_ms)
        earlier = self._measured.pop(choice, {})
        measured = {unit: earlier[unit] for unit in units if unit in earlier}
        self._measured[choice] = measured
        if len(self._measured) > KEPT_CHOICES:
            del self._measured[next(iter(self._measured))]

        began = clock.now()
        last_onset = int(trials.onsets[-1])
        stale = [unit for unit, own in measured.items() if own.last_onset != last_onset and began - own.time > FRESH_S]
        stale.sort(key=lambda unit: measured[unit].time)
        new = [unit for unit in units if unit not in measured]
        for unit in new + stale:
            measured[unit] = _Measured(measure(unit, self._raster(unit, trials)), began, last_onset)
            if clock.now() - began > MEASURING_S:
                break
        return rank([own.response for own in measured.values()], len(units))

    def _detail(self, response: Response, label: str, trials: Trials) -> dict[str, Any] | None:
        raster = self._raster(response.unit, trials)
        if not raster.n_trials:
            return None
        first_shown = max(0, raster.n_trials - SHOWN_TRIALS)
        by_trial = np.split(raster.time_ms.round(2), np.searchsorted(raster.trial, np.arange(1, raster.n_trials)))
        comparison = self._waveforms.compare(response, label)
        evoked = None
        if comparison:
            means = {"evoked": comparison.evoked.tolist(), "spontaneous": comparison.spontaneous.tolist()}
            evoked = vars(comparison) | means
        return {
            "unit": response.unit,
            "window_ms": [-raster.window_ms, raster.window_ms],
            "first_trial": 1 + raster.first_trial + first_shown,
            "trials_ms": [times.tolist() for times in by_trial[first_shown:]],
            "rates_hz": raster.rates_hz(PSTH_BINS).round(2).tolist(),
            "evoked": evoked,
        }
