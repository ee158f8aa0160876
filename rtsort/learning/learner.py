"""The recipe: from each stretch of signal to the next model. `Learner.learn` names the steps, which follow in order."""

import dataclasses

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, UInt8Array
from rtsort.core.model import Model, Noise
from rtsort.core.records import Event
from rtsort.core.settings import Settings
from rtsort.engine.conditioning.chain import MAJORITY
from rtsort.engine.engine import Compiled, Engine, compile_model
from rtsort.engine.filters.whitening import whiten_signal
from rtsort.learning.clustering.pool import Pools
from rtsort.learning.edits import Edit
from rtsort.learning.matching.matches import IssuedModel, Matches, are_usable
from rtsort.learning.matching.residual import Residual
from rtsort.learning.matching.unexplained import find_peaks, learners_detector
from rtsort.learning.motion.drift import MotionTracker
from rtsort.learning.noise.interference import InterferenceTracker
from rtsort.learning.noise.levels import NoiseTracker, calibrate, fault_events
from rtsort.learning.noise.moments import Swell, with_movement_blanked
from rtsort.learning.noise.neighbours import ESTIMATED, PROVISIONAL, LayoutEstimator
from rtsort.learning.spikes.space import Space
from rtsort.learning.stretch import Stretch, Update
from rtsort.learning.trust.guard import REACHED_SHARE, Guard, Ruling, energy_share
from rtsort.learning.units import quality
from rtsort.learning.units.track import Track, TrackSpikes
from rtsort.learning.units.upkeep import Moment, UnitSet

MODELS_KEPT = 4
"""The engine's spikes can be learned from if one of this many latest models found them."""
NOISE_CHANGE = 0.05
"""Templates are whitened again when a channel's noise has changed by this share."""
OWN_LOOK_AHEAD_MS = 0.7
"""Labels made with less, or by the linear form, are too rough to learn from, so the learner matches for itself."""


def _is_near(is_site: BoolArray, space: Space) -> BoolArray:
    """(n_channels,): the sites, and those whose spikes would be whitened with one of them that is in use."""
    is_used = is_site & space.noise.good
    return is_site | is_used[space.noise.sites].any(axis=1)


class Learner:
    """Deterministic: the same stretches give the same models."""

    def __init__(self, model: Model, serial: int, settings: Settings) -> None:
        space = Space(model.probe, model.noise, model.rate_hz, model.band_hz)
        tracks = [Track.resume(unit, space, settings.tracking) for unit in model.templates]
        self._settings = settings
        self._serial = serial
        """Of the latest model, or of the one that is being prepared."""
        self._issued: dict[int, IssuedModel] = {}
        self._units = UnitSet(tracks, model.next_id, settings.tracking)
        self._qualities = {track: unit.quality for track, unit in zip(tracks, model.templates, strict=True)}
        self._motion = MotionTracker(model)
        self._layout = LayoutEstimator(model.rate_hz) if model.probe.name == PROVISIONAL else None
        self._start_on(space)

    def _start_on(self, space: Space) -> None:
        """Set up everything that depends on the layout of the probe."""
        self._space = space
        self._noise = NoiseTracker(space.probe, space.rate_hz, space.noise)
        self._interference = InterferenceTracker(space, cancels_shared=self._settings.reference == "auto")
        self._detector = learners_detector(self._settings, space)
        self._pools = Pools()
        self._guard = Guard(space, has_units=any(track.is_published for track in self._units.tracks))
        self._stopgap: Noise | None = None
        """Takes the trusted noise's place in the engine, while all of the signal would be an artefact by that."""
        self._whitened_for: Float32Array = np.zeros(space.probe.n_channels, np.float32)
        """The `inverse_sigma` with which all templates were last whitened."""

    def learn(self, stretch: Stretch, thorough: bool = False) -> Update:
        """Uses up `stretch.signal`. `thorough` clusters and reviews everything now, as at the end of the opening."""
        # 1. Without a probe, first learn which channels are neighbours.
        if not self._learn_layout(stretch, thorough):
            self._serial += 1
            return self._issue(stretch.end, [])

        # 2. Subtract the spikes of the known units.
        batches = self._match(stretch)
        residual = Residual(stretch.signal, self._space)
        for matches in batches:
            residual.subtract(matches)

        # 3. See on which sites the model still explains the signal, and measure the noise there.
        ruling = self._rule(stretch, residual, batches)
        blank = with_movement_blanked(stretch.blank, residual.signal, self._space)
        noise_events = ruling.events + self._learn_noise(residual.signal, blank, ruling)
        self._serial += 1
        space = self._space
        units = self._units
        if ruling.gains is not None:
            self._follow_gains(ruling.gains)
            return self._issue(stretch.end, noise_events)
        is_doubted = ~ruling.is_sound
        held = frozenset(track for track in units.tracks if self._is_held(track, is_doubted))

        # 4. Cut out each unit's spikes, and detect those that no template explains well.
        swell = Swell(residual.signal, space)
        spikes_by_track = self._cut_out_spikes(batches, residual, blank, swell, held)
        unexplained = find_peaks(self._detector, residual.signal, space)
        is_usable = are_usable(unexplained.time, blank, space) & ~_is_near(is_doubted, space)[unexplained.channel]
        sound_spikes = [(track, spikes) for track, spikes in spikes_by_track if track not in held]

        # 5. Measure the tissue's sway. If it has jumped, move the templates with it.
        space = self._space = dataclasses.replace(space, sway=self._motion.measure_sway(sound_spikes, space))
        moment = Moment(stretch.end, self._serial, space, held)
        jump = self._motion.find_jump(
            unexplained.at(is_usable), residual.signal, stretch.start, sound_spikes, units.tracks, space
        )
        if jump is not None:
            units.follow_jump(jump.shift_um, jump.unmoved, moment)
            self._pools = Pools()  # A group of spikes from before the jump could pass for a unit that has moved.

        # 6. Let each template follow its spikes. Then split, merge and retire.
        for track in units.tracks:
            track.begin_stretch(stretch.start)
        for track, spikes in spikes_by_track:
            if track in units and track.valid_from < moment.serial:
                track.add_spikes(spikes, track in held, space)
        units.review(moment, thorough)

        # 7. Cluster the unexplained spikes into new templates, and publish those that have proved themselves.
        self._pools.add(unexplained, is_usable, residual.signal, stretch.start, space)
        units.admit(self._pools.take_clusters(stretch.end, space, thorough), moment)
        units.publish_and_hide(moment, stretch.is_last)

        # 8. Move all templates with the drift that they share. Then rate the units, and build the filters.
        self._motion.update_shift(units.tracks, space)
        drift_um = self._motion.take_drift_um(stretch.end)
        if drift_um:
            units.follow_drift(drift_um, space)
        return self._issue(stretch.end, noise_events + units.take_events())

    def edit(self, edit: Edit, model: Model) -> Update:
        """`model` is the one in use, which may be behind the learner's. The update is that, with only the edit."""
        self._serial += 1
        enlarged = self._units.apply(edit)
        if enlarged is not None:
            self._qualities.pop(enlarged, None)  # It is judged afresh, with the spikes that it has gained.
        edited, events = edit.applied_to(dataclasses.replace(model, next_id=self._units.next_id))
        return Update(self._serial, 0, compile_model(edited, self._settings), events, is_edit=True)

    def recalibrate(self, stretch: Stretch, model: Model, blinded_from: int) -> Update:
        """Measure the noise afresh, on a stretch that was only band-passed. `model` is as for `edit`."""
        self._serial += 1
        space = self._space
        noise = calibrate(stretch.signal, stretch.blank, space.probe, space.rate_hz, self._settings.reference)
        if noise is None:
            return Update(self._serial, 0, compile_model(model, self._settings), [], is_edit=True)
        if model.units:
            events = self._guard.blind(blinded_from, self._units.tracks, space)
            noise = self._stopgap = dataclasses.replace(noise, lines_hz=space.noise.lines_hz)
        else:
            self._start_on(dataclasses.replace(space, noise=noise))
            self._whiten_templates()
            events = fault_events(model.noise, noise, space.probe)
        compiled = compile_model(dataclasses.replace(model, noise=noise), self._settings)
        return Update(self._serial, 0, compiled, events, is_edit=True, is_recalibrated=True)

    def _learn_layout(self, stretch: Stretch, thorough: bool) -> bool:
        """Returns whether the layout is known now."""
        if self._layout is None:
            return True
        self._layout.add(stretch.signal)
        if not (self._layout.has_enough or thorough):
            return False
        probe = self._layout.probe(ESTIMATED).on_channels(self._space.probe.channels)
        self._start_on(dataclasses.replace(self._space, probe=probe))
        self._layout = None
        return True

    def _match(self, stretch: Stretch) -> list[Matches]:
        """The engine's spikes where they will do, in a batch for each model that it used. Else the learner's own."""
        settings = self._settings
        space = self._space
        is_precise = settings.deconfusion == "subtractive" and settings.effective_look_ahead_ms >= OWN_LOOK_AHEAD_MS
        if is_precise and all(serial in self._issued for serial, _ in stretch.found):
            return [Matches(self._issued[serial], found, stretch.start, space) for serial, found in stretch.found]
        if not self._units.tracks:
            return []
        precise = settings.model_copy(update={"deconfusion": "subtractive", "look_ahead_ms": OWN_LOOK_AHEAD_MS})
        compiled, issued = self._build_model(stretch.start, precise)
        engine = Engine(space.probe.n_channels, space.rate_hz, precise)
        engine.install(compiled)
        found = engine.match(stretch.signal, stretch.blank)
        found = found._replace(time=found.time + stretch.start)
        return [Matches(issued, found, stretch.start, space)]

    def _rule(self, stretch: Stretch, residual: Residual, batches: list[Matches], adapts: bool = True) -> Ruling:
        was_left_out = np.array([bool(fault) for fault in self._noise.trusted_faults])
        ruling = self._guard.rule(
            residual, batches, stretch.blank, stretch.start, self._units.tracks, was_left_out, self._space, adapts
        )
        is_still_changed = ruling.look.is_changed_now & ~ruling.is_adopted
        if is_still_changed.mean() < MAJORITY:
            self._stopgap = None
        return ruling

    def _is_held(self, track: Track, is_doubted: BoolArray) -> bool:
        has_lost_main_site = not self._space.inverse_sigma[track.sites[0]]
        return has_lost_main_site or bool(is_doubted.any() and energy_share(track, is_doubted) > REACHED_SHARE)

    def _follow_gains(self, gains: Float64Array) -> None:
        for track in self._units.tracks:
            track.rescale(gains, self._space)
        self._pools = Pools()
        self._issued = {}  # What the engine still finds with those is of no use.

    def _learn_noise(self, residual: Float32Array, blank: UInt8Array, ruling: Ruling) -> list[Event]:
        """Bring the space, and the whitened templates, up to date. Returns news of bad channels and interference."""
        last = self._space
        look = ruling.look
        if ruling.gains is not None:
            self._noise.rescale(ruling.gains)
            self._interference.rescale(ruling.gains)
        noise = self._noise.update(residual, blank, ruling.is_sound, look.is_changed_now, ruling.is_adopted.any())
        noise = noise or last.noise
        events = fault_events(last.noise, noise, last.probe)
        present_noise = dataclasses.replace(
            noise, sigma=np.where(ruling.is_sound, noise.sigma, look.level).astype(np.float32)
        )
        present = dataclasses.replace(last, noise=present_noise)
        events += self._interference.update(residual, present, not ruling.is_sound.all(), look.is_blinded)
        noise = dataclasses.replace(noise, lines_hz=self._interference.lines_hz, patterns=self._interference.patterns)
        self._space = dataclasses.replace(last, noise=noise)

        if not np.allclose(noise.inverse_sigma, self._whitened_for, rtol=NOISE_CHANGE, atol=0):
            self._whiten_templates()
        return events

    def _whiten_templates(self) -> None:
        self._whitened_for = self._space.inverse_sigma
        for track in self._units.tracks:
            track.whiten(self._space)

    def _cut_out_spikes(
        self, batches: list[Matches], residual: Residual, blank: UInt8Array, swell: Swell, held: frozenset[Track]
    ) -> list[tuple[Track, TrackSpikes]]:
        """`residual` comes without any matched spike. It is left with the doubtful ones, which may be a new unit's."""
        space = self._space
        # The smaller of two spikes stays in the larger one's snippet. Were it only what that template lacks,
        # subtracting it would keep the template wrong for good.
        for matches in batches:
            residual.put_back(matches, matches.is_dwarfed)
        white_residual = whiten_signal(space.whitener, residual.signal)
        sound_tracks = [track for track in self._units.tracks if track not in held]
        for track, gain in quality.measure_noise_gains(sound_tracks, white_residual, blank, space).items():
            track.add_noise_gain(gain)

        spikes_by_track = []
        for matches in batches:
            misfit = matches.misfit(white_residual, blank, space)
            spikes_by_track += matches.by_track(residual.signal, blank, misfit, swell, space)
            is_doubtful = matches.are_doubtful(misfit)
            residual.put_back(matches, is_doubtful & ~matches.is_dwarfed)
            residual.subtract(matches, matches.is_dwarfed & ~is_doubtful)
        return spikes_by_track

    def _issue(self, now: int, events: list[Event]) -> Update:
        compiled, issued = self._build_model(now, self._settings)
        self._issued[self._serial] = issued
        self._issued = {serial: model for serial, model in self._issued.items() if serial > self._serial - MODELS_KEPT}
        return Update(self._serial, now, compiled, events)

    def _build_model(self, now: int, settings: Settings) -> tuple[Compiled, IssuedModel]:
        space = self._space
        tracks = list(self._units.tracks)
        rates_hz = [track.rate_hz(now, space) for track in tracks]
        footprints = np.array([track.white.footprint for track in tracks]).reshape(-1, space.probe.n_channels)
        overlap = footprints @ footprints.T
        self._qualities = quality.assess(tracks, self._qualities, overlap, rates_hz, self._serial, space)

        units = tuple(track.unit(rate, self._qualities[track]) for track, rate in zip(tracks, rates_hz, strict=True))
        noise = dataclasses.replace(self._stopgap, lines_hz=space.noise.lines_hz) if self._stopgap else space.noise
        model = Model(
            space.rate_hz, space.band_hz, space.probe, noise, units, self._units.next_id, self._motion.shift_um
        )
        compiled = compile_model(model, settings)
        issued = IssuedModel(
            serial=self._serial,
            units=units,
            templates=compiled.bank.templates,
            tracks=tracks,
            total_shifts=[track.total_shift for track in tracks],
            overlap=overlap,
            energy=np.array([track.white.energy for track in tracks]),
        )
        return compiled, issued
