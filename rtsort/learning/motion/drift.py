"""The tissue's motion along the probe, estimated from all units at once.

Drift is measured on the large units, and all templates are moved with it: a small or sparse unit has too few clear
spikes to keep up by itself. A jump leaves every template behind at once, so it is only noticed here, and `trust.refit`
measures it. The sway is measured on single spikes, and moves no template.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array
from rtsort.core.model import Model
from rtsort.core.probe import Probe
from rtsort.core.records import Event
from rtsort.detection.peaks import Peaks
from rtsort.learning.noise.neighbours import ESTIMATED, PROVISIONAL
from rtsort.learning.spikes import point_source
from rtsort.learning.spikes.snippets import Snippets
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
"""It takes this many of them."""
DRIFT_STEP_UM = 1.25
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


class _Position(NamedTuple):
    """Of a unit, along the probe."""

    template: Float32Array
    """The one that it was fitted to."""
    source_um: Float64Array
    """(3,): see `point_source.locate_um`."""
    home_um: float
    """Where it would be if the tissue had not moved."""


def can_see_motion(probe: Probe) -> bool:
    """It takes a known layout with sites along a shank."""
    if probe.name in (ESTIMATED, PROVISIONAL):
        return False
    y_um = probe.positions_um[:, 1]
    return any(np.ptp(y_um[sites]) >= SHORTEST_PROBE_UM for sites in probe.reach)


def jump_event(shift_um: float) -> Event:
    direction = "up" if shift_um > 0 else "down"
    message = f"The tissue has jumped about {abs(shift_um):.0f} µm {direction} the probe. Units follow it."
    return Event("tissue_jumped", 0, message, {"shift_um": shift_um})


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
        self._n_stretches = 0
        self._jump_settled = 0.0

    def take_drift_um(self, now: int) -> float:
        """How far all templates should be moved up the probe now, which is mostly not at all."""
        if self.shift_um is None:
            return 0.0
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
            if track.is_published and _is_large(track):
                position = self._position(track, space)
                shifts_um.append(position.source_um[1] - position.home_um)
        if len(shifts_um) >= FEWEST_UNITS:
            self.shift_um = float(np.median(shifts_um))

    def _position(self, track: Track, space: Space) -> _Position:
        """It is fitted once for each template."""
        position = self._positions.get(track)
        if position is None or position.template is not track.template:
            is_good = space.inverse_sigma[track.sites] > 0
            positions_um = space.probe.positions_um[track.sites[is_good]]
            source_um = point_source.locate_um(track.template[is_good, space.shape_window], positions_um)
            home_um = source_um[1] - self.shift_um if position is None else position.home_um
            position = self._positions[track] = _Position(track.template, source_um, home_um)
        return position

    def measure_sway(self, spikes_by_track: list[tuple[Track, TrackSpikes]], space: Space) -> Sway:
        """`space.sway`, with the spikes of one more stretch."""
        if self.shift_um is None:
            return space.sway
        self._n_stretches += 1
        is_still = not space.sway.is_seen and len(space.sway.time) >= JUDGED_SPIKES
        if is_still and self._n_stretches % STILL_STRETCHES:
            return space.sway
        offsets = [
            _offsets(track, self._position(track, space).source_um, spikes.snippets, space)
            for track, spikes in spikes_by_track
            if track.is_published and _is_large(track) and len(spikes.snippets)
        ]
        return space.sway.extended(offsets, space.rate_hz)

    def may_have_jumped(self, unexplained: Peaks, spikes_by_track: list[tuple[Track, TrackSpikes]]) -> bool:
        """Whether the share of the large spikes that fit no template has risen at a stroke."""
        if self.shift_um is None:
            return False
        n_unexplained = int(np.count_nonzero(unexplained.height > LARGE_PEAK))
        n_fitting = sum(
            np.count_nonzero(spikes.snippets.misfit <= 1) for track, spikes in spikes_by_track if _is_large(track)
        )
        unexplained_share = n_unexplained / max(1, n_unexplained + n_fitting)
        has_risen = unexplained_share > self._usual_unexplained_share + UNEXPLAINED_RISE
        self._usual_unexplained_share += UNEXPLAINED_STEP * (unexplained_share - self._usual_unexplained_share)
        return has_risen and n_unexplained >= FEWEST_UNEXPLAINED

    def note_lag(self, lag_um: float) -> float:
        """The templates trail fast drift by this much. Returns how far to move them."""
        assert self.shift_um is not None
        self._followed_um = self.shift_um + DRIFT_GAIN * lag_um
        return DRIFT_GAIN * lag_um

    def note_jump(self, shift_um: float, now: int, rate_hz: float) -> None:
        """All templates have been moved by this much."""
        if self.shift_um is not None:
            self.shift_um += shift_um
        self._jump_settled = now + AFTER_JUMP_S * rate_hz
        self._usual_unexplained_share = 1.0  # Until the templates have caught up, misfits are no news.


def _offsets(track: Track, source_um: Float64Array, snippets: Snippets, space: Space) -> Sway:
    """How far up the probe each spike was from its template.

    A neuron that moves grows on the sites that it nears and shrinks on those that it leaves.
    """
    inverse_sigma = space.inverse_sigma[track.sites, None]
    template = space.compress(track.template) * inverse_sigma
    energy_per_site = (template**2).sum(axis=1)
    product_per_site = np.einsum("nsk,sk->ns", snippets.waves, template * inverse_sigma)
    growth_per_um = point_source.growth_per_um(source_um, space.probe.positions_um[track.sites])
    growth_per_um -= growth_per_um @ energy_per_site / energy_per_site.sum()  # Spikes vary in size anyway.
    energy_per_um2 = growth_per_um**2 @ energy_per_site + 1e-9
    offset_um = np.clip(product_per_site @ growth_per_um / energy_per_um2, -LARGEST_LAG_UM, LARGEST_LAG_UM)
    variance_um2 = BAND_NOISE_VARIANCE / energy_per_um2 + LEAST_OFFSET_SD_UM**2
    return Sway(snippets.time, offset_um, np.full(len(snippets), 1 / variance_um2))
