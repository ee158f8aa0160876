"""The tissue's motion along the probe, estimated from all units at once.

Drift is measured on the large units, and all templates are moved with it: a small or sparse unit has too few clear
spikes to keep up by itself. A jump leaves every template behind at once, so it is measured on the spikes that no longer
fit. The sway is measured on single spikes, and moves no template.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array
from rtsort.core.model import Model
from rtsort.core.probe import Probe
from rtsort.detection.peaks import Peaks
from rtsort.learning.noise.neighbours import ESTIMATED, PROVISIONAL
from rtsort.learning.spikes import point_source
from rtsort.learning.spikes.snippets import Snippets, cut
from rtsort.learning.spikes.space import Space
from rtsort.learning.spikes.sway import JUDGED_SPIKES, Sway
from rtsort.learning.units.track import Track, TrackSpikes

SHORTEST_PROBE_UM = 100.0
"""Motion shows only if the sites of one template span this much along the probe."""
LARGE_PEAK = 7.0
"""Only spikes and units of this many noise deviations place themselves well enough to show motion."""
FEWEST_UNITS = 3
"""It takes this many to say that the tissue has moved."""
UNEXPLAINED_RISE = 0.15
"""A jump is looked for when the share of large spikes that fit no template is this far above its running mean."""
UNEXPLAINED_STEP = 0.25
"""The weight of each stretch in that mean."""
FEWEST_UNEXPLAINED = 10
MOST_UNEXPLAINED = 150
"""It is measured on this many of them, the latest."""
SHIFTS_UM = np.arange(-60.0, 61.0, 3.0)
"""The jumps that are tried. One step to either side of 0 does not count as one."""
COMPARED_HALF_WIDTH_MS = 0.4
"""Spikes and moved templates are compared this far to either side of their extrema."""
JUMP_EVIDENCE = 4.0
"""Moved templates must fit those spikes better by this many standard errors."""
DRIFT_STEP_UM = 2.0
"""Templates are moved once the shift has changed by this much. In still tissue it changes by less."""
DRIFT_GAIN = 0.8
"""They are moved by this share of it. The shift is measured on the same templates, so all of it would feed back."""
LARGEST_LAG_UM = 6.0
"""A misfit up to this is fast drift that the templates trail. They are moved, and keep their spikes."""
AFTER_JUMP_S = 20.0
"""For this long the shift is still catching up with a jump, which the templates have already followed."""
STILL_STRETCHES = 5
"""While the tissue shows no sway, that is checked in one stretch of this many, which saves CPU time."""
BAND_NOISE_VARIANCE = 4.0
"""Of band-passed noise along a template that is not whitened, in variances of a sample."""
LEAST_OFFSET_SD_UM = 1.0
"""However large a spike is, it places its neuron no better than this."""


class Jump(NamedTuple):
    shift_um: float
    """Up the probe."""
    unmoved: set[Track]
    """The units that have gone on fitting their spikes after it."""


class _Position(NamedTuple):
    """Of a unit, along the probe."""

    template: Float32Array
    """The one that it was fitted to."""
    y_um: float
    home_um: float
    """Where it would be if the tissue had not moved."""


def can_see_motion(probe: Probe) -> bool:
    """It takes a known layout with sites along a shank."""
    if probe.name in (ESTIMATED, PROVISIONAL):
        return False
    y_um = probe.positions_um[:, 1]
    return any(np.ptp(y_um[sites]) >= SHORTEST_PROBE_UM for sites in probe.reach)


def _is_large(track: Track) -> bool:
    return track.white.snr_peak > LARGE_PEAK


class MotionTracker:
    """Does nothing on a probe that cannot show motion."""

    def __init__(self, model: Model) -> None:
        self.shift_um: float | None = None
        """How far the units have moved up the probe together, if that can be seen."""
        if can_see_motion(model.probe):
            self.shift_um = model.shift_um or 0.0
        self._positions: dict[Track, _Position] = {}
        self._usual_unexplained_share = 1.0
        self._followed_um = self.shift_um or 0.0
        self._lag_um = 0.0
        self._n_stretches = 0
        self._jump_settled = 0.0

    def take_drift_um(self, now: int) -> float:
        """How far all templates should be moved up the probe now, which is mostly not at all."""
        if self.shift_um is None:
            return 0.0
        if self._lag_um:
            lag_um = self._lag_um
            self._lag_um = 0.0
            self._followed_um = self.shift_um + DRIFT_GAIN * lag_um
            return DRIFT_GAIN * lag_um
        if now < self._jump_settled:
            self._followed_um = self.shift_um
        change_um = self.shift_um - self._followed_um
        if abs(change_um) < DRIFT_STEP_UM:
            return 0.0
        self._followed_um = self.shift_um
        return DRIFT_GAIN * change_um

    def update_shift(self, tracks: Sequence[Track], space: Space) -> None:
        """Units that are new start from the last shift."""
        if self.shift_um is None:
            return
        self._positions = {track: self._positions[track] for track in tracks if track in self._positions}
        shifts_um = []
        for track in tracks:
            if not (track.is_published and _is_large(track)):
                continue
            position = self._positions.get(track)
            if position is None or position.template is not track.template:
                y_um = _along_probe_um(track, space)
                home_um = y_um - self.shift_um if position is None else position.home_um
                position = self._positions[track] = _Position(track.template, y_um, home_um)
            shifts_um.append(position.y_um - position.home_um)
        if len(shifts_um) >= FEWEST_UNITS:
            self.shift_um = float(np.median(shifts_um))

    def measure_sway(self, spikes_by_track: list[tuple[Track, TrackSpikes]], space: Space) -> Sway:
        """`space.sway`, with the spikes of one more stretch."""
        if self.shift_um is None:
            return space.sway
        self._n_stretches += 1
        is_still = not space.sway.is_seen and len(space.sway.time) >= JUDGED_SPIKES
        if is_still and self._n_stretches % STILL_STRETCHES:
            return space.sway
        offsets = [
            _offsets(track, spikes.snippets, space)
            for track, spikes in spikes_by_track
            if track.is_published and _is_large(track) and not track.is_displaced and len(spikes.snippets)
        ]
        return space.sway.extended(offsets, space.rate_hz)

    def find_jump(
        self,
        unexplained: Peaks,
        residual: Float32Array,
        start: int,
        spikes_by_track: list[tuple[Track, TrackSpikes]],
        tracks: Sequence[Track],
        space: Space,
    ) -> Jump | None:
        """`unexplained` are the peaks of `residual` (n_channels, n_samples), whose first sample is `start`."""
        if self.shift_um is None:
            return None
        unexplained = unexplained.at(unexplained.height > LARGE_PEAK)
        fitting = [(track, _fitting_times(spikes)) for track, spikes in spikes_by_track if _is_large(track)]
        n_unexplained = len(unexplained.time)
        n_fitting = sum(len(times) for _, times in fitting)
        unexplained_share = n_unexplained / max(1, n_unexplained + n_fitting)
        has_risen = unexplained_share > self._usual_unexplained_share + UNEXPLAINED_RISE
        self._usual_unexplained_share += UNEXPLAINED_STEP * (unexplained_share - self._usual_unexplained_share)

        large = [track for track in tracks if track.is_published and _is_large(track) and not track.is_displaced]
        if not has_risen or n_unexplained < FEWEST_UNEXPLAINED or len(large) < FEWEST_UNITS:
            return None
        latest = unexplained.at(np.arange(n_unexplained)[-MOST_UNEXPLAINED:])
        shift_um = _best_shift_um(_cosines_when_moved(large, latest, residual, space))
        if shift_um is None:
            return None
        if abs(shift_um) <= LARGEST_LAG_UM:
            self._lag_um = shift_um
            return None
        self._jump_settled = start + AFTER_JUMP_S * space.rate_hz
        self._usual_unexplained_share = 1.0  # Until the templates have caught up, misfits are no news.
        # Half of the spikes that fit nothing came before this, so it is surely after the jump.
        after_jump = start + np.median(unexplained.time)
        return Jump(shift_um, {track for track, times in fitting if (times > after_jump).any()})


def _along_probe_um(track: Track, space: Space) -> float:
    is_good = space.inverse_sigma[track.sites] > 0
    positions_um = space.probe.positions_um[track.sites[is_good]]
    _, y_um, _ = point_source.locate_um(track.template[is_good, space.shape_window], positions_um)
    return float(y_um)


def _offsets(track: Track, snippets: Snippets, space: Space) -> Sway:
    """How far up the probe each spike was from its template.

    A neuron that moves grows on the sites that it nears and shrinks on those that it leaves.
    """
    inverse_sigma = space.inverse_sigma[track.sites, None]
    template = space.compress(track.template) * inverse_sigma
    energy_per_site = (template**2).sum(axis=1)
    product_per_site = np.einsum("nsk,sk->ns", snippets.waves, template * inverse_sigma)
    growth_per_um = point_source.growth_per_um(track.template, track.sites, space)
    growth_per_um -= growth_per_um @ energy_per_site / energy_per_site.sum()  # Spikes vary in size anyway.
    energy_per_um2 = growth_per_um**2 @ energy_per_site + 1e-9
    offset_um = np.clip(product_per_site @ growth_per_um / energy_per_um2, -LARGEST_LAG_UM, LARGEST_LAG_UM)
    variance_um2 = BAND_NOISE_VARIANCE / energy_per_um2 + LEAST_OFFSET_SD_UM**2
    return Sway(snippets.time, offset_um, np.full(len(snippets), 1 / variance_um2))


def _fitting_times(spikes: TrackSpikes) -> Float64Array:
    return spikes.snippets.time[spikes.snippets.misfit <= 1]


def _cosines_when_moved(tracks: list[Track], peaks: Peaks, residual: Float32Array, space: Space) -> Float64Array:
    """(n_tracks, n_peaks, n_shifts): how like each spike each template is, once moved by each of SHIFTS_UM."""
    half_width = space.samples(COMPARED_HALF_WIDTH_MS)
    channels = np.arange(len(residual), dtype=np.int32)
    waves = cut(residual, channels, peaks.time - half_width, 2 * half_width) * space.inverse_sigma[:, None]
    for wave, channel in zip(waves, peaks.channel, strict=True):
        wave[~np.isin(channels, space.probe.core[channel])] = 0
    waves /= np.linalg.norm(waves, axis=(1, 2), keepdims=True)

    cosines = np.zeros((len(tracks), len(waves), len(SHIFTS_UM)))
    for i, track in enumerate(tracks):
        extremum = int(np.clip(np.abs(track.template[0]).argmax(), half_width, space.template_length - half_width))
        template = track.template[:, extremum - half_width : extremum + half_width]
        expected = point_source.moved(template, track.sites, SHIFTS_UM, space) * space.inverse_sigma[track.sites, None]
        expected = expected.reshape(len(SHIFTS_UM), -1)
        cosines[i] = waves[:, track.sites].reshape(len(waves), -1) @ expected.T / np.linalg.norm(expected, axis=1)
    return cosines


def _best_shift_um(cosines: Float64Array) -> float | None:
    """The shift with which the units explain the spikes best, if that is clearly better than none."""
    explained_share = cosines.max(axis=0).clip(0) ** 2
    best = int(explained_share.mean(axis=0).argmax())
    unmoved = len(SHIFTS_UM) // 2
    gain = explained_share[:, best] - explained_share[:, unmoved]
    is_significant = gain.mean() > JUMP_EVIDENCE * gain.std() / np.sqrt(len(gain))
    if not is_significant or abs(best - unmoved) <= 1:
        return None
    agreeing_units = np.unique(cosines[:, gain > 0, best].argmax(axis=0))
    return float(SHIFTS_UM[best]) if len(agreeing_units) >= FEWEST_UNITS else None
