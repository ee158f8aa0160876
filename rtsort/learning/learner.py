"""The recipe: from each stretch of signal to the next model. `Learner.learn` names the steps, which follow in order."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, UInt8Array
from rtsort.core.model import Model, Noise
from rtsort.core.records import Event
from rtsort.core.settings import Settings
from rtsort.detection.peaks import Peaks
from rtsort.engine.compiled import Compiled, compile_model
from rtsort.engine.conditioning.chain import MAJORITY
from rtsort.engine.engine import Engine
from rtsort.engine.filters.bank import build_bank
from rtsort.learning.clustering.pool import Pools
from rtsort.learning.edits import Edit
from rtsort.learning.issuing import Issuer
from rtsort.learning.matching import cutting
from rtsort.learning.matching.matches import IssuedModel, Matches, are_usable
from rtsort.learning.matching.misfit import measure_misfit, measure_noise_gains
from rtsort.learning.matching.residual import Residual
from rtsort.learning.matching.unexplained import find_peaks, learners_detector
from rtsort.learning.motion.drift import LARGEST_LAG_UM, MotionTracker, jump_event
from rtsort.learning.noise.interference import InterferenceTracker
from rtsort.learning.noise.levels import NoiseTracker, calibrate, fault_events
from rtsort.learning.noise.moments import with_movement_blanked
from rtsort.learning.noise.neighbours import ESTIMATED, PROVISIONAL, LayoutEstimator
from rtsort.learning.spikes.space import Space
from rtsort.learning.stretch import Findings, Stretch, Update
from rtsort.learning.trust import refit
from rtsort.learning.trust.guard import REACHED_SHARE, Guard, Ruling, energy_share, sight_spikes
from rtsort.learning.trust.recognition import SAME_SHARE, SAME_SHIFT_UM, Recognition
from rtsort.learning.units.track import Track, TrackSpikes
from rtsort.learning.units.upkeep import Moment, UnitSet

SPARABLE_STEPS = ("reviews", "discovery")
"""Splits, merges and retirements wait first, and then the search for new units. Both catch up later."""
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
        self._units = UnitSet(tracks, model.next_id, settings.tracking)
        self._issuer = Issuer(self._units, [unit.quality for unit in model.templates], serial)
        self._motion = MotionTracker(model)
        self._layout = LayoutEstimator(model.rate_hz) if model.probe.name == PROVISIONAL else None
        self._recognition = Recognition(self._units, [unit.rate_hz for unit in model.templates], space)
        self._unfollowed: refit.Fit | None = None
        """A change that was found while the model could not be adapted."""
        self._start_on(space)
        self._issuer.remember(model, build_bank(model), self._space)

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

    def learn(self, stretch: Stretch, thorough: bool = False, left_out: Sequence[str] = ()) -> Update:
        """Uses up `stretch.signal`. `thorough` clusters and reviews everything now, as at the end of the opening.

        A learner that is short of time does without the steps `left_out`, which are the first of SPARABLE_STEPS.
        """
        # 1. Without a probe, first learn which channels are neighbours.
        if not self._learn_layout(stretch, thorough):
            self._issuer.serial += 1
            return self._issue(stretch.end, [])

        # 2. Subtract the spikes of the known units, and see where the model still explains the signal.
        batches, residual = self._subtract_units(stretch)
        ruling, fit = self._rule(stretch, residual, batches, adapts=True)
        fit = fit or self._unfollowed
        self._unfollowed = None

        # 3. Measure the noise in what is left. If all units have changed together, follow that, and start afresh.
        blank = with_movement_blanked(stretch.blank, residual.signal, self._space)
        gains = ruling.gains if fit is None or fit.gain == 1 else np.full(self._space.probe.n_channels, fit.gain)
        noise_events = self._learn_noise(residual.signal, blank, ruling, gains)
        self._issuer.serial += 1
        space = self._space
        units = self._units
        is_doubted = ~ruling.is_sound
        moment = Moment(stretch.end, self._issuer.serial, space, self._held_tracks(is_doubted))
        for track in units.tracks:
            track.begin_stretch(stretch.start)
        if self._follow_shared_change(gains, fit, moment) or self._recognition.is_fitting:
            return self._issue(stretch.end, noise_events, ruling.events)

        # 4. Cut out each unit's spikes, and detect those that no template explains well.
        spikes_by_track = self._cut_out_spikes(batches, residual, blank, moment.held)
        unexplained = find_peaks(self._detector, residual.signal, space)
        is_usable = are_usable(unexplained.time, blank, space) & ~_is_near(is_doubted, space)[unexplained.channel]
        sound_spikes = [(track, spikes) for track, spikes in spikes_by_track if track not in moment.held]

        # 5. Measure the tissue's sway. If it has jumped, move the templates with it.
        space = self._space = space.with_sway(self._motion.measure_sway(sound_spikes, space))
        moment = moment._replace(space=space)
        jump = self._find_jump(unexplained.at(is_usable), sound_spikes, residual, blank)
        if jump and abs(jump.shift_um) > LARGEST_LAG_UM:
            self._follow_shared_change(None, jump, moment)
            return self._issue(stretch.end, [*noise_events, jump_event(jump.shift_um)], ruling.events)

        # 6. Let each template follow its spikes. Then split, merge and retire.
        for track, spikes in spikes_by_track:
            if track in units and track.valid_from < moment.serial:
                track.add_spikes(spikes, track in moment.held, space)
        if "reviews" not in left_out:
            units.review(moment, thorough)

        # 7. Cluster the unexplained spikes into new templates. Give the ids that are being looked for to their
        #    neurons, and publish the templates that have proved themselves.
        self._pools.add(unexplained, is_usable, residual.signal, stretch.start, space)
        if "discovery" not in left_out:
            units.admit(self._pools.take_clusters(space, thorough), moment)
        self._recognition.pair(moment)
        units.publish_and_hide(moment, stretch.is_last)

        # 8. Move all templates with the drift that they share. Then rate the units, and build the filters.
        self._motion.update_shift(units.tracks, space)
        drift_um = self._motion.note_lag(jump.shift_um) if jump else self._motion.take_drift_um(stretch.end)
        if drift_um:
            units.follow_drift(drift_um, space)
            self._recognition.follow_drift(drift_um, space)
        return self._issue(stretch.end, noise_events, ruling.events)

    def check(self, stretch: Stretch, model: Model, serial: int) -> Update | Findings:
        """As `learn`, while the templates and ids of `model`, which is in use and has that `serial`, hold still.

        Only what it says of itself can change: how sure each unit is, and whether it fits at all.
        """
        if self._layout is not None:
            return Findings([])
        had_stopgap = self._stopgap is not None
        batches, residual = self._subtract_units(stretch)
        ruling, fit = self._rule(stretch, residual, batches, adapts=False)
        space = self._space
        moment = Moment(stretch.end, self._issuer.serial, space, self._held_tracks(self._guard.is_untrusted))
        if fit and not fit.is_believed:
            self._recognition.refuse_model(fit, space)
        elif fit and (fit.shift_um or fit.gain != 1):
            self._unfollowed = fit
        elif not (self._unfollowed or self._recognition.is_fitting):
            self._unfollowed = self._observe(batches, residual, stretch.blank, moment)
        findings = Findings(ruling.events + self._recognition.take_events() + self._units.take_events())

        checked = self._issuer.as_checked(model, self._unfollowed is not None, stretch.end, space)
        if had_stopgap and self._stopgap is None:
            checked = dataclasses.replace(checked, noise=space.noise)
        if checked is model:
            return findings
        self._issuer.serial += 1
        compiled = compile_model(checked, self._settings)
        self._issuer.remember(checked, compiled.bank, self._space)
        return Update(self._issuer.serial, 0, compiled, [], findings, checked_serial=serial)

    def edit(self, edit: Edit, model: Model) -> Update:
        """`model` is the one in use, which may be behind the learner's. The update is that, with only the edit."""
        self._issuer.serial += 1
        enlarged = self._units.apply(edit)
        if edit.verb == "relearn":
            self._recognition.forget()
            self._unfollowed = None
            self._guard.start_afresh()
        if enlarged is not None:
            self._issuer.judge_afresh(enlarged)
        edited, events = edit.applied_to(dataclasses.replace(model, next_id=self._units.next_id))
        compiled = compile_model(edited, self._settings)
        self._issuer.remember(edited, compiled.bank, self._space)
        return Update(self._issuer.serial, 0, compiled, events, is_edit=True)

    def recalibrate(self, stretch: Stretch, model: Model, blinded_from: int) -> Update:
        """Measure the noise afresh, on a stretch that was only band-passed. `model` is as for `edit`."""
        self._issuer.serial += 1
        space = self._space
        noise = calibrate(stretch.signal, stretch.blank, space.probe, space.rate_hz, self._settings.reference)
        if noise is None:
            return Update(self._issuer.serial, 0, compile_model(model, self._settings), [], is_edit=True)
        events: list[Event] = []
        findings = Findings([])
        if model.units:
            findings = Findings(self._guard.blind(blinded_from, self._units.tracks, space))
            noise = self._stopgap = dataclasses.replace(noise, lines_hz=space.noise.lines_hz)
        else:
            self._start_on(dataclasses.replace(space, noise=noise))
            self._whiten_templates()
            events = fault_events(model.noise, noise, space.probe)
        compiled = compile_model(dataclasses.replace(model, noise=noise), self._settings)
        return Update(self._issuer.serial, 0, compiled, events, findings, is_edit=True, is_recalibrated=True)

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

    def _subtract_units(self, stretch: Stretch) -> tuple[list[Matches], Residual]:
        batches = self._match(stretch)
        residual = Residual(stretch.signal, self._space)
        for matches in batches:
            residual.subtract(matches)
        return batches, residual

    def _match(self, stretch: Stretch) -> list[Matches]:
        """The engine's spikes where they will do, in a batch for each model that it used. Else the learner's own."""
        settings = self._settings
        space = self._space
        is_precise = settings.deconfusion == "subtractive" and settings.effective_look_ahead_ms >= OWN_LOOK_AHEAD_MS
        if is_precise and all(serial in self._issuer.issued for serial, _ in stretch.found):
            return [
                Matches(self._issuer.issued[serial], found, stretch.start, space) for serial, found in stretch.found
            ]
        if not self._units.tracks:
            return []
        precise = settings.model_copy(update={"deconfusion": "subtractive", "look_ahead_ms": OWN_LOOK_AHEAD_MS})
        compiled, issued = self._build_model(stretch.start, precise)
        engine = Engine(space.probe.n_channels, space.rate_hz, precise)
        engine.install(compiled)
        engine.match(stretch.signal, stretch.blank)
        found = engine.take_matches()
        found = found._replace(time=found.time + stretch.start)
        return [Matches(issued, found, stretch.start, space)]

    def _rule(
        self, stretch: Stretch, residual: Residual, batches: list[Matches], adapts: bool
    ) -> tuple[Ruling, refit.Fit | None]:
        """The ruling on each site, and how a loaded model fits, if that has just become clear."""
        space = self._space
        look = self._guard.look(residual, stretch.blank, stretch.start)
        fit = None
        if self._recognition.is_fitting and not look.is_blinded:
            spikes = sight_spikes(residual, batches, stretch.blank, look.level, space)
            fit = self._recognition.fit_model(spikes, look, len(stretch.blank) / space.rate_hz, space)
        if fit and fit.is_believed:
            self._recognition.announce_fit(fit, is_followed=adapts)
        news = fit or self._unfollowed
        ruling = self._guard.rule(
            look,
            residual,
            batches,
            stretch.blank,
            stretch.start,
            self._units.tracks,
            np.array([bool(fault) for fault in self._noise.trusted_faults]),
            space,
            adapts=adapts and not (news and news.gain != 1),
            starts_afresh=adapts and news is not None,
        )
        is_still_changed = look.is_changed_now & ~ruling.is_adopted
        if is_still_changed.mean() < MAJORITY:
            self._stopgap = None
        return ruling, fit

    def _held_tracks(self, is_doubted: BoolArray) -> frozenset[Track]:
        """Those that have lost their main site, or depend on one that `is_doubted` (n_channels,)."""
        tracks = self._units.tracks
        held = [track for track in tracks if not self._space.inverse_sigma[track.sites[0]]]
        if is_doubted.any():
            held += [track for track in tracks if energy_share(track, is_doubted) > REACHED_SHARE]
        return frozenset(held)

    def _follow_shared_change(self, gains: Float64Array | None, fit: refit.Fit | None, moment: Moment) -> bool:
        """Scale, move or drop all templates at once. Returns whether any of that was needed."""
        space = moment.space
        has_moved = fit is not None and (fit.shift_um != 0 or fit.explained_share < SAME_SHARE)
        if gains is not None:
            self._recognition.rescale(gains)
            for track in self._units.tracks:
                track.rescale(gains, space)
        if fit and not fit.is_believed:
            self._recognition.refuse_model(fit, space)
        elif fit and has_moved:
            self._recognition.move(fit.shift_um, moment)
            self._motion.note_jump(fit.shift_um, moment.now, space.rate_hz)
        elif gains is None:
            return False
        self._pools = Pools()  # A group of earlier spikes could pass for a unit that has changed.
        self._issuer.issued = {}  # What the engine still finds with those is of no use.
        return True

    def _find_jump(
        self,
        unexplained: Peaks,
        spikes_by_track: list[tuple[Track, TrackSpikes]],
        residual: Residual,
        blank: UInt8Array,
    ) -> refit.Fit | None:
        """How far the tissue has moved, if the spikes that `residual` has left show that it has."""
        space = self._space
        if not self._motion.may_have_jumped(unexplained, spikes_by_track):
            return None
        spikes = sight_spikes(residual, [], blank, space.noise.sigma.astype(np.float64), space)
        templates = [refit.Shape(track.sites, track.template) for track in self._units.tracks if track.is_published]
        fit = refit.fit_shift_and_gain(templates, spikes, np.inf, space.inverse_sigma, np.ones(1), True, space)
        return fit if fit.is_believed and abs(fit.shift_um) > SAME_SHIFT_UM else None

    def _observe(
        self, batches: list[Matches], residual: Residual, blank: UInt8Array, moment: Moment
    ) -> refit.Fit | None:
        """Confirm the units that are being looked for, without adapting any. Returns a jump, if there was one."""
        space = moment.space
        if not (self._recognition.has_claims or self._motion.shift_um is not None):
            return None
        spikes_by_track = self._cut_out_spikes(batches, residual, blank, frozenset(self._units.tracks))
        sound_spikes = [(track, spikes) for track, spikes in spikes_by_track if track not in moment.held]
        for track, spikes in sound_spikes:
            if track.identity < 1:
                track.observe(spikes)
        self._recognition.pair(moment, gives_ids=False)
        if moment.held:
            return None
        jump = self._find_jump(find_peaks(self._detector, residual.signal, space), sound_spikes, residual, blank)
        if jump is None or abs(jump.shift_um) <= LARGEST_LAG_UM:
            return None
        self._recognition.announce_fit(jump, is_followed=False)
        return jump

    def _learn_noise(
        self, residual: Float32Array, blank: UInt8Array, ruling: Ruling, gains: Float64Array | None
    ) -> list[Event]:
        """Bring the space, and the whitened templates, up to date. Returns news of bad channels and interference."""
        last = self._space
        look = ruling.look
        if gains is not None:
            self._noise.rescale(gains)
            self._interference.rescale(gains)
        noise = self._noise.update(residual, blank, ruling.is_sound, look.is_changed_now, bool(ruling.is_adopted.any()))
        noise = noise or last.noise
        events = fault_events(last.noise, noise, last.probe)
        present_noise = dataclasses.replace(
            noise, sigma=np.where(ruling.is_sound, noise.sigma, look.level).astype(np.float32)
        )
        present = dataclasses.replace(last, noise=present_noise)
        is_spoilt = look.is_blinded or self._recognition.is_fitting
        events += self._interference.update(residual, present, not ruling.is_sound.all(), is_spoilt)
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
        self, batches: list[Matches], residual: Residual, blank: UInt8Array, held: frozenset[Track]
    ) -> list[tuple[Track, TrackSpikes]]:
        """`residual` comes without any matched spike. It is left with the doubtful ones, which may be a new unit's."""
        space = self._space
        # The smaller of two spikes stays in the larger one's snippet. Were it only what that template lacks,
        # subtracting it would keep the template wrong for good.
        for matches in batches:
            residual.put_back(matches, matches.is_dwarfed)
        gains = measure_noise_gains(batches[-1].model, residual.signal, blank, space) if batches else None
        if gains is not None:
            for track, gain in zip(batches[-1].model.tracks, gains.tolist(), strict=True):
                if track not in held:
                    track.add_noise_gain(gain)

        misfits = [measure_misfit(matches, residual.signal, blank, space) for matches in batches]
        spikes_by_track = cutting.spikes_by_track(batches, misfits, residual.signal, blank, space)
        for matches, misfit in zip(batches, misfits, strict=True):
            is_doubtful = matches.are_doubtful(misfit)
            residual.put_back(matches, is_doubtful & ~matches.is_dwarfed)
            residual.subtract(matches, matches.is_dwarfed & ~is_doubtful)
        return spikes_by_track

    def _issue(self, now: int, events: list[Event], site_events: Sequence[Event] = ()) -> Update:
        compiled, issued = self._build_model(now, self._settings)
        self._issuer.keep(issued)
        events = events + self._recognition.take_events() + self._units.take_events()
        return Update(self._issuer.serial, now, compiled, events, Findings(list(site_events)))

    def _build_model(self, now: int, settings: Settings) -> tuple[Compiled, IssuedModel]:
        space = self._space
        noise = dataclasses.replace(self._stopgap, lines_hz=space.noise.lines_hz) if self._stopgap else space.noise
        return self._issuer.build(now, space, noise, self._motion.shift_um, settings)
