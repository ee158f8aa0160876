"""The recipe: from each stretch of signal to the next model."""

import dataclasses

import numpy as np

from rtsort.detection.detector import Detector
from rtsort.engine.bank import spatial_overlap
from rtsort.engine.engine import Compiled, Engine, compile_model
from rtsort.engine.stream import Found
from rtsort.learning.discovery import Pools
from rtsort.learning.edits import Edit
from rtsort.learning.finding import find_peaks, learners_detector
from rtsort.learning.harvest import Edition, Harvest, usable
from rtsort.learning.layout import ESTIMATED, PROVISIONAL, LayoutEstimator
from rtsort.learning.movement import blank_movement
from rtsort.learning.noise import NoiseTracker, fault_events
from rtsort.learning.quality import assess, measure_noise_gains
from rtsort.learning.space import Space
from rtsort.learning.stretch import Stretch, Update
from rtsort.learning.track import Track
from rtsort.learning.upkeep import Roster
from rtsort.model import Model
from rtsort.settings import Settings

EDITIONS_KEPT = 4
OWN_LOOK_AHEAD_MS = 0.7
"""Labels made with less, or by the linear form, are too rough to learn from, so the learner matches for itself."""


class Learner:
    """Deterministic: the same stretches give the same models."""

    _space: Space
    _noise: NoiseTracker
    _detector: Detector
    _pools: Pools

    def __init__(self, model: Model, serial: int, settings: Settings) -> None:
        self._settings = settings
        self._settle(Space(model.probe, model.noise, model.rate_hz, model.band_hz))
        self._layout = LayoutEstimator(model.rate_hz) if model.probe.name == PROVISIONAL else None
        tracks = [Track.resume(unit, self._space, settings.tracking) for unit in model.templates]
        self._roster = Roster(tracks, model.next_id, settings.tracking)
        self._roster.serial = serial
        self._editions: dict[int, Edition] = {}

    def learn(self, stretch: Stretch, thorough: bool = False) -> Update:
        """`thorough` clusters and reviews everything now, as at the end of the opening stretch."""
        if self._layout:
            self._layout.add(stretch.signal)
            if not (self._layout.has_enough or thorough):
                self._roster.serial += 1
                return self._publish(stretch.end)
            probe = self._layout.probe(ESTIMATED).on_channels(self._space.probe.channels)
            self._settle(dataclasses.replace(self._space, probe=probe))
            self._layout = None
        roster, space = self._roster, self._space
        harvest = Harvest(stretch, self._spikes_in(stretch), space)
        blank_movement(stretch, space)
        residual, blank = stretch.signal, stretch.blank
        noise = self._noise.update(residual, blank) or space.noise
        roster.events += fault_events(space.noise, noise, space.probe)
        space = self._space = dataclasses.replace(space, noise=noise)

        roster.serial, roster.now = roster.serial + 1, stretch.end
        measure_noise_gains(roster.tracks, residual, blank, space)
        fed = harvest.feed(roster.tracks, space)
        for track in roster.tracks:
            if np.isnan(track.since):
                track.since = track.born = stretch.start
            (track.refresh if track in fed else track.whiten)(space)
        roster.review(space, thorough)

        column, channel, _ = find_peaks(self._detector, residual, space)
        clear = usable(column, blank, space)
        self._pools.add(residual, stretch.start, column, channel, clear, space)
        roster.admit(self._pools.clusters(stretch.end, space, thorough), space)
        roster.show_and_hide(space, thorough)
        return self._publish(stretch.end)

    def edit(self, edit: Edit, model: Model) -> Update:
        """`model` is the one in use, which may be behind the learner's. The update is that, with only the edit."""
        self._roster.serial += 1
        self._roster.apply(edit)
        edited, events = edit.applied_to(dataclasses.replace(model, next_id=self._roster.next_id))
        return Update(self._roster.serial, 0, compile_model(edited, self._settings), events, is_edit=True)

    def _settle(self, space: Space) -> None:
        self._space, self._noise = space, NoiseTracker(space.probe, space.rate_hz, space.noise)
        self._detector, self._pools = learners_detector(self._settings, space), Pools()

    def _spikes_in(self, stretch: Stretch) -> list[tuple[int, Edition, Found]]:
        """The engine's spikes where they will do, else the learner's own."""
        settings = self._settings
        precise = settings.deconfusion == "subtractive" and settings.effective_look_ahead_ms >= OWN_LOOK_AHEAD_MS
        if precise and all(serial in self._editions for serial, _ in stretch.found):
            return [(serial, self._editions[serial], found) for serial, found in stretch.found]
        if not self._roster.tracks:
            return []
        careful = settings.model_copy(update={"deconfusion": "subtractive", "look_ahead_ms": OWN_LOOK_AHEAD_MS})
        compiled, edition = self._compile(stretch.start, careful)
        engine = Engine(len(stretch.signal), self._space.rate_hz, careful)
        engine.install(compiled)
        found = engine.match(stretch.signal, stretch.blank)
        return [(self._roster.serial, edition, found._replace(time=found.time + stretch.start))]

    def _compile(self, now: int, settings: Settings) -> tuple[Compiled, Edition]:
        space, tracks = self._space, self._roster.tracks
        white, rates_hz = [track.white for track in tracks], [track.rate_hz(now, space) for track in tracks]
        overlap = spatial_overlap([track.sites for track in tracks], white, space.probe.n_channels)
        assess(tracks, overlap, rates_hz, self._roster.serial, space)
        units = tuple(track.unit(rate) for track, rate in zip(tracks, rates_hz, strict=True))
        model = Model(space.rate_hz, space.band_hz, space.probe, space.noise, units, self._roster.next_id)
        compiled = compile_model(model, settings, white)
        return compiled, Edition.of(compiled, tracks, overlap)

    def _publish(self, now: int) -> Update:
        roster = self._roster
        compiled, self._editions[roster.serial] = self._compile(now, self._settings)
        self._editions.pop(roster.serial - EDITIONS_KEPT, None)
        events, roster.events = roster.events, []
        return Update(roster.serial, now, compiled, events)
