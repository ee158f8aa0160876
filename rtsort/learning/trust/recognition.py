"""Finds units again: those of a loaded model, and those that a jump of the tissue has left behind.

Their templates were true once, and are now only claims. First the shift and the gain that all share are fitted to the
large spikes. Then the templates follow whatever they match, as any template does, but the ids do not go with them:
each id is given to the neuron that `pairing` finds for its claim, and is withheld if there is none.
"""

from dataclasses import dataclass

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int32Array
from rtsort.core.model import SURE_IDENTITY, UNCHECKED_IDENTITY
from rtsort.core.records import Event
from rtsort.learning.motion.drift import can_see_motion
from rtsort.learning.spikes import point_source
from rtsort.learning.spikes.space import Space
from rtsort.learning.trust import pairing, refit
from rtsort.learning.trust.site_watch import Look
from rtsort.learning.units import publication
from rtsort.learning.units.track import Status, Track
from rtsort.learning.units.upkeep import Moment, UnitSet

ENOUGH_SPIKES = 200
ENOUGH_S = 5.0
"""A model is refused if it fits none of this many large spikes, after this long, in which any hum gets cancelled."""
PATIENCE_S = 20.0
"""If there are too few spikes to say by then, each unit has to speak for itself."""
SAME_SHARE = 0.35
SAME_SHIFT_UM = 3.0
SAME_GAIN_RATIO = 1.3
"""The signal is as the model left it if that explains this share of the spikes, within this shift and this gain."""

FEWEST_SPIKES = 8
"""A neuron is compared with the claims once it has this many spikes."""
GROWTH = 1.3
"""Its waveform is measured again when their number has grown by this factor."""
LEAST_PROBABILITY = 0.5
KEEPING_PROBABILITY = 0.35
"""A neuron takes a claim's id from the first on, and keeps it down to the second."""
DISOWNING_SPIKES = 16
"""A template that has matched this many spikes of a neuron that is not its claim's gives up the id."""
TWIN_ODDS = 50.0
TWIN_SHARE = 0.3
"""Unless it has these odds of being its claim's, and this share of the best claim's odds."""
SETTLED_PROBABILITY = 0.99
"""A pair that is this sure once its rivals have had MISSING_S to appear is not looked at again."""
MISSING_S = 60.0
CLAIM_S = 600.0
"""A unit that has not been found is announced as missing after the first time, and looked for until the second."""


@dataclass(eq=False)
class Claim:
    status: Status
    sites: Int32Array
    template: Float32Array
    """What its neuron should look like now."""
    rate_hz: float
    waveform: pairing.Waveform | None = None
    to_other: float | None = None
    """The distance to the likest other claim."""
    is_found: bool = False
    is_missing: bool = False


class Recognition:
    """Times are in samples, on the engine's clock."""

    def __init__(self, units: UnitSet, rates_hz: list[float], space: Space) -> None:
        """The tracks whose identity has not been checked become claims. `rates_hz` has one entry for each track."""
        self._units = units
        self._can_move = can_see_motion(space.probe)
        self._claims: dict[int, Claim] = {}
        for track, rate_hz in zip(units.tracks, rates_hz, strict=True):
            if track.identity < 1:
                self._claims[track.id] = Claim(track.status, track.sites, track.template, rate_hz)
        self.is_fitting = bool(self._claims)
        """Whether the model's shift and gain are still to be fitted. Nothing is learned until then."""
        self._sightings: refit.Sightings | None = None
        self._sighted_s = 0.0
        self._since: int | None = None
        self._first_new_id = units.next_id
        """Older tracks are the claims' own, or were known beside them as other neurons."""
        self._events: list[Event] = []
        self._observed: dict[Track, tuple[int, pairing.Waveform, dict[int, float]]] = {}
        """Per track: how many spikes it had matched, its waveform then, and its distance from each claim by id."""
        self._to_same: dict[int, float] = {}

    def take_events(self) -> list[Event]:
        events = self._events
        self._events = []
        return events

    @property
    def has_claims(self) -> bool:
        return bool(self._claims)

    def forget(self) -> None:
        self._claims = {}
        self.is_fitting = False

    # What all units share.

    def fit_model(self, spikes: refit.Sightings, look: Look, duration_s: float, space: Space) -> refit.Fit | None:
        """Take in the large spikes of one more stretch. Returns the fit once it is clear, whether good or bad."""
        self._sighted_s += duration_s
        sightings = self._sightings = self._sightings.then(spikes) if self._sightings else spikes
        claims = list(self._claims.values())
        is_used = space.noise.good
        noise_ratio = float(np.median(look.ratio[is_used]))
        gains = np.unique(np.outer([1.0, noise_ratio], refit.GAIN_FACTORS[::2]))
        inverse_level = is_used / look.level
        large_hz = sum(
            claim.rate_hz
            for claim in claims
            if np.abs(claim.template[0]).max() * space.inverse_sigma[claim.sites[0]] > refit.LARGE_PEAK
        )
        templates = [refit.Shape(claim.sites, claim.template) for claim in claims]
        n_expected = max(large_hz * self._sighted_s, refit.FEWEST_POINTS / refit.LEAST_SHARE)
        fit = refit.fit_shift_and_gain(templates, sightings, n_expected, inverse_level, gains, self._can_move, space)

        has_enough = len(sightings.channel) >= ENOUGH_SPIKES and large_hz * self._sighted_s >= ENOUGH_SPIKES / 4
        is_refused = not fit.is_believed and has_enough and self._sighted_s >= ENOUGH_S
        if not (fit.is_believed or is_refused):
            if self._sighted_s < PATIENCE_S:
                return None
            fit = refit.Fit(0.0, 1.0, fit.explained_share, is_believed=True)
        self.is_fitting = False
        self._sightings = None
        # A gain changes the noise too. Without that, the neurons are only nearer or further.
        is_same_gain = abs(np.log(fit.gain)) < max(np.log(SAME_GAIN_RATIO), abs(np.log(fit.gain / noise_ratio)))
        shift_um = fit.shift_um if abs(fit.shift_um) > SAME_SHIFT_UM else 0.0
        return fit._replace(shift_um=shift_um, gain=1.0 if is_same_gain else fit.gain)

    def refuse_model(self, fit: refit.Fit, space: Space) -> None:
        message = (
            "The model does not fit this signal, so nothing is labelled with it. It may be of another animal, or the "
            "probe has moved far, or the channels are in another order."
        )
        self._events.append(Event("model_refused", 0, message, {"explained_share": fit.explained_share}))
        self._claims = {}
        self._units.retire_all("belongs to a model that does not fit", space)

    def announce_fit(self, fit: refit.Fit, is_followed: bool) -> None:
        changes = []
        if fit.shift_um:
            changes.append(f"the tissue is {abs(fit.shift_um):.0f} µm {'up' if fit.shift_um > 0 else 'down'} the probe")
        if fit.gain != 1:
            changes.append(f"the signal is {fit.gain:.3g} times as large")
        details = {"shift_um": fit.shift_um, "gain": fit.gain, "explained_share": fit.explained_share}
        if changes and not is_followed:
            message = (
                f"The model is out of date: {' and '.join(changes)}. It is not adapted while learning is off or "
                "frozen, so its labels cannot be trusted."
            )
            self._events.append(Event("model_outdated", 0, message, details))
        else:
            how = f", now that {' and '.join(changes)}" if changes else " as it is"
            message = f"The model fits{how}. Each unit is confirmed as it fires."
            self._events.append(Event("model_fits", 0, message, details))

    def rescale(self, gains: Float64Array) -> None:
        for claim in self._claims.values():
            claim.template = claim.template * gains[claim.sites, None].astype(np.float32)
            claim.waveform = None

    def move(self, shift_um: float, moment: Moment) -> None:
        """The tissue is elsewhere, or may be. Every unit becomes a claim on what it should look like there."""
        space = moment.space
        for track in self._units.tracks:
            is_known = not track.status.hidden or track.status.dropped
            if is_known and (track.id not in self._claims or track.identity >= SURE_IDENTITY):
                self._claims[track.id] = Claim(track.status, track.sites, track.template, 0.0)
        self.follow_drift(shift_um, space)
        self._units.follow_jump(shift_um, set(self._claims), moment)
        for claim in self._claims.values():
            claim.is_found = False
        self._since = moment.now
        self._first_new_id = self._units.next_id
        self._to_same = {}

    def follow_drift(self, shift_um: float, space: Space) -> None:
        for claim in self._claims.values():
            if shift_um:
                (claim.template,) = point_source.moved(claim.template, claim.sites, np.array([shift_um]), space)
            claim.waveform = None

    # Each unit.

    def pair(self, moment: Moment, gives_ids: bool = True) -> None:
        """Bring each track's identity up to date. Unless it `gives_ids`, every track keeps the id that it has."""
        for unit in self._claims.keys() & self._units.merged_ids:
            del self._claims[unit]
        if not self._claims or self.is_fitting:
            return
        if self._since is None:
            self._since = moment.now
        by_id = {track.id: track for track in self._units.tracks}
        for claim in self._claims.values():
            if claim.status.id in by_id and by_id[claim.status.id].is_published:
                claim.status = by_id[claim.status.id].status  # A user may have named or muted it meanwhile.
        tracks = [track for track in self._units.tracks if self._is_candidate(track)]
        claims = list(self._claims.values())
        distances = self._distances(claims, tracks, moment.space)
        odds = self._odds(claims, distances)
        probabilities = pairing.probabilities(odds)
        rows = {claim.status.id: row for row, claim in enumerate(claims)}

        for column, track in enumerate(tracks):
            row = int(probabilities[:, column].argmax())
            claim = claims[row]
            probability = float(probabilities[row, column])
            is_allowed = gives_ids or claim.status.id == track.id
            if probability > LEAST_PROBABILITY and is_allowed:
                self._give_id(claim, track, probability, moment)
            elif track.id in self._claims:
                own_row = rows[track.id]
                track.identity = min(float(probabilities[own_row, column]), UNCHECKED_IDENTITY)
                track.may_be_itself = bool(odds[own_row, column] > max(TWIN_ODDS, TWIN_SHARE * odds[row, column]))
                is_another = track.identity < KEEPING_PROBABILITY and not track.may_be_itself
                if gives_ids and is_another and len(track.real_snippets) >= DISOWNING_SPIKES:
                    self._units.take_id_from(track, moment.space)
        self._close_claims(moment)

    def _is_candidate(self, track: Track) -> bool:
        """Whether it is a neuron by now, and may be a claim's."""
        is_unaccounted = track.id in self._claims or track.id >= self._first_new_id
        has_spikes = len(track.real_snippets) >= FEWEST_SPIKES and len(track.doubts) >= publication.FEWEST_SPIKES
        is_neuron = not track.status.hidden or track.id in self._claims or track.mean_doubt < publication.MOST_DOUBT
        return is_unaccounted and has_spikes and is_neuron and not track.status.silent

    def _distances(self, claims: list[Claim], tracks: list[Track], space: Space) -> Float64Array:
        waveforms = {}
        is_stale = any(claim.waveform is None for claim in claims)
        for claim in claims:
            claim.waveform = claim.waveform or pairing.claimed_waveform(
                claim.template, claim.sites, self._can_move, space
            )
            waveforms[claim.status.id] = claim.waveform
        if any(claim.to_other is None for claim in claims):
            for claim, to_other in zip(claims, pairing.distances_among(list(waveforms.values()), space), strict=True):
                claim.to_other = to_other
        self._observed = (
            {} if is_stale else {track: self._observed[track] for track in tracks if track in self._observed}
        )
        for track in tracks:
            n_spikes = len(track.real_snippets)
            if track not in self._observed or not 1 / GROWTH < n_spikes / self._observed[track][0] < GROWTH:
                observed = pairing.observed_waveform(track, space)
                by_id = {unit: pairing.distance(claimed, observed, space) for unit, claimed in waveforms.items()}
                self._observed[track] = (n_spikes, observed, by_id)
        rows = [[self._observed[track][2][claim.status.id] for track in tracks] for claim in claims]
        return np.array(rows).reshape(len(claims), len(tracks))

    def _odds(self, claims: list[Claim], distances: Float64Array) -> Float64Array:
        if distances.size:
            for row, column in enumerate(distances.argmin(axis=1).tolist()):
                if distances[:, column].argmin() == row and distances[row, column] < pairing.MOST_DISTANCE:
                    self._to_same[claims[row].status.id] = distances[row, column]
        to_others = np.array([claim.to_other for claim in claims])
        return pairing.pair_odds(distances, np.array(list(self._to_same.values())), to_others)

    def _give_id(self, claim: Claim, track: Track, probability: float, moment: Moment) -> None:
        if track.id != claim.status.id:
            self._units.give_id_to(track, claim.status, track.id in self._claims, moment.space)
        track.identity = probability
        track.may_be_itself = True
        if probability >= SURE_IDENTITY and not claim.is_found:
            claim.is_found = True
            claim.is_missing = False
            if track.is_published:
                message = f"Unit {track.id} is found again."
                self._events.append(Event("unit_found", 0, message, {"unit": track.id, "probability": probability}))

    def _close_claims(self, moment: Moment) -> None:
        age_s = (moment.now - (self._since or 0)) / moment.space.rate_hz
        by_id = {track.id: track for track in self._units.tracks}
        for unit, claim in list(self._claims.items()):
            is_likely = unit in by_id and by_id[unit].identity > UNCHECKED_IDENTITY
            if age_s > MISSING_S and not (is_likely or claim.is_missing or claim.status.hidden):
                claim.is_missing = True
                message = f"Unit {unit} has not been found again. It keeps its id in case it comes back."
                self._events.append(Event("unit_missing", 0, message, {"unit": unit}))
            if age_s > MISSING_S and unit in by_id and by_id[unit].identity >= SETTLED_PROBABILITY:
                by_id[unit].identity = 1.0
                del self._claims[unit]
            elif age_s > CLAIM_S and (is_likely or unit not in by_id):
                del self._claims[unit]
