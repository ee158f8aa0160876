"""Compares each site's background with what it was while the model could be trusted.

The measure is the level of what the known spikes leave. It is read in short bins, by the median, so that neither
spikes nor brief artefacts count. Whatever raises or lowers it for long is something that the model does not know.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, UInt8Array
from rtsort.core.model import Noise, n_samples
from rtsort.core.probe import Probe
from rtsort.core.records import Event
from rtsort.core.trust import as_ranges
from rtsort.detection.peaks import MAD_TO_SIGMA
from rtsort.engine.conditioning.chain import CLEAR, WITHHELD

BIN_MS = 20.0
SAMPLES_PER_BIN = 50
TAIL_S = 0.5
"""The end of a stretch says how the signal is now."""
FLAT_RATIO = 0.02
"""A bin counts as no quieter than this share of the loudest, so that a flat one has a logarithm."""
MOST_BLANKED_SHARE = 0.5
"""With more of a stretch blanked, what is left of it is not to be trusted either."""

CHANGE_RATIO = 1.25
"""Nothing is learned on a site whose level is off by this factor..."""
TROUBLE_RATIO = 1.5
"""...and the user is told from this one on."""
SPREADS = 3.0
"""Both grow by this many times the site's usual change from one stretch to the next, which is large in sleep."""
MEMORY_STRETCHES = 8
FIRST_STRETCHES = 4
"""For this many, a model without units takes the signal as it comes."""
STEADY_RATIO = 1.15
"""A level is steady while it stays within this factor from one stretch to the next."""
SMALL_CHANGE_S = 3.0
LASTING_S = 20.0
"""A change is adopted once it has been steady for this long: one that is no trouble, and one that is."""

_CAUSES = {
    "artefacts": "most of the signal looks like an artefact. Check the ground and the headstage",
    "noise": "the noise is {ratio:.1f} times what it was. It may be hum, muscle, a loose contact or a higher gain",
    "silence": "the signal is {ratio:.2f} of what it was. A contact may have opened, or the gain is lower",
}


class Look(NamedTuple):
    """What one stretch shows. The arrays are (n_sites,)."""

    level: Float64Array
    """In the units of the input."""
    ratio: Float64Array
    """Of that level to the trusted one."""
    has_changed: BoolArray
    is_changed_now: BoolArray
    """At the end of the stretch."""
    is_steady: BoolArray
    """The level was the same all through the stretch."""
    is_blinded: bool
    """Too much was blanked for the levels to mean anything."""


def _channel_list(channels: list[int], probe: Probe) -> str:
    if len(channels) == probe.n_channels > 1:
        return "All channels"
    return f"Channel{'s' * (len(channels) > 1)} {as_ranges(channels)}"


def _bin_levels(residual: Float32Array, blank: UInt8Array, rate_hz: float) -> tuple[Float32Array, BoolArray]:
    """(n_sites, n_bins): the deviation in each bin. And (n_bins,): which bins are mostly free of blanking."""
    width = n_samples(BIN_MS, rate_hz)
    n_bins = len(blank) // width
    columns = (width * np.arange(n_bins)[:, None] + np.linspace(0, width - 1, SAMPLES_PER_BIN)).astype(int)
    is_clear = blank[columns] == CLEAR
    sizes = np.sort(np.abs(np.take(residual, columns, axis=1)) * is_clear, axis=2)
    middle = SAMPLES_PER_BIN - 1 - is_clear.sum(axis=1) // 2  # Blanked samples sort first.
    return MAD_TO_SIGMA * sizes[:, np.arange(n_bins), middle], is_clear.mean(axis=1) > 1 - MOST_BLANKED_SHARE


class SiteWatch:
    """Levels are kept as logarithms. Times are in samples, on the engine's clock."""

    def __init__(self, probe: Probe, rate_hz: float, noise: Noise, has_units: bool) -> None:
        n_sites = probe.n_channels
        self.is_untrusted: BoolArray = np.zeros(n_sites, bool)
        """The sites of which the user has been told."""
        self._probe = probe
        self._rate_hz = rate_hz
        self._usual = np.log(np.maximum(noise.sigma, np.finfo(np.float32).tiny)).astype(np.float64)
        self._last = self._usual
        self._spread = np.zeros(n_sites)
        self._n_averaged = np.zeros(n_sites, int)
        self._n_first_left = 0 if has_units else FIRST_STRETCHES
        self._steady_s = np.zeros(n_sites)
        """For how long a changed level has been the same."""
        self._changed_at = np.zeros(n_sites, int)
        self._was_changed = np.zeros(n_sites, bool)

    @property
    def is_settling(self) -> bool:
        return self._n_first_left > 0

    def settle_again(self) -> None:
        self._n_first_left = FIRST_STRETCHES

    def look(self, residual: Float32Array, blank: UInt8Array, start: int) -> Look:
        """`residual` is (n_sites, n_samples), from sample `start` on. `conclude` has to follow."""
        levels, is_clear = _bin_levels(residual, blank, self._rate_hz)
        n_withheld = np.count_nonzero(blank == WITHHELD)
        is_blinded = bool(np.count_nonzero(blank) - n_withheld > MOST_BLANKED_SHARE * (len(blank) - n_withheld))
        floor = FLAT_RATIO * np.maximum(np.exp(self._usual).clip(max=levels.max(initial=0)), np.finfo(np.float32).tiny)
        off = np.log(np.maximum(levels, floor[:, None])) - self._usual[:, None]

        is_tail = np.arange(len(is_clear)) >= len(is_clear) - 1000 * TAIL_S / BIN_MS
        whole = off[:, is_clear].mean(axis=1) if is_clear.any() else np.zeros(len(off))
        is_tail_seen = np.count_nonzero(is_clear & is_tail) > (1 - MOST_BLANKED_SHARE) * is_tail.sum()
        tail = off[:, is_clear & is_tail].mean(axis=1) if is_tail_seen else whole
        slack = SPREADS * self._spread
        has_changed = (np.abs(whole) > np.log(CHANGE_RATIO) + slack) | is_blinded
        is_changed_now = (np.abs(tail) > np.log(TROUBLE_RATIO) + slack) | (is_blinded and not is_tail_seen)
        is_steady = (np.abs(tail - whole) < np.log(STEADY_RATIO) + slack) & (not is_blinded)

        is_new = has_changed & ~self._was_changed
        is_odd_bin = (np.abs(off[is_new]) > np.log(CHANGE_RATIO)) | ~is_clear
        n_usual_bins = (~is_odd_bin).sum(axis=1)  # They are taken to come first.
        self._changed_at[is_new] = start + n_usual_bins * n_samples(BIN_MS, self._rate_hz)
        is_as_before = np.abs(whole + self._usual - self._last) < np.log(STEADY_RATIO) + slack
        duration_s = len(blank) / self._rate_hz
        self._steady_s = np.where(is_as_before & self._was_changed, self._steady_s, 0) + duration_s
        self._steady_s *= has_changed & (not is_blinded)
        return Look(np.exp(whole + self._usual), np.exp(whole), has_changed, is_changed_now, is_steady, is_blinded)

    def blind(self, start: int, units_by_site: list[list[int]]) -> list[Event]:
        """Take note of a stretch that was blanked so thoroughly that there is nothing to look at."""
        nowhere = np.zeros(len(self._usual), bool)
        self._changed_at[~self._was_changed] = start
        self._steady_s[:] = 0
        look = Look(np.exp(self._last), np.ones(len(nowhere)), ~nowhere, ~nowhere, nowhere, is_blinded=True)
        return self.conclude(look, nowhere, start, units_by_site)

    def has_lasted(self, look: Look) -> BoolArray:
        """(n_sites,): where a changed level has been steady for so long that it is the new normal."""
        return self._steady_s >= np.where(self._is_trouble(look), LASTING_S, SMALL_CHANGE_S)

    def is_taken_as_it_comes(self, look: Look) -> BoolArray:
        """(n_sites,): where the level has changed, and too little is known of the signal to call that trouble."""
        is_first = self._n_first_left == FIRST_STRETCHES
        is_much_louder = self._is_trouble(look) & (look.ratio > 1)
        return np.asarray(look.has_changed & self.is_settling & (is_first | ~is_much_louder))

    def conclude(self, look: Look, is_adopted: BoolArray, start: int, units_by_site: list[list[int]]) -> list[Event]:
        """Take the stretch in where it is sound or `is_adopted`. Returns the news of each site's trust."""
        level = np.log(look.level)
        is_changed = look.has_changed & ~is_adopted
        is_usual = ~look.has_changed | (self.is_settling and not look.is_blinded)
        steps = np.minimum(np.abs(level - self._last), np.log(CHANGE_RATIO))
        was_usual = (self._n_averaged > 0) & ~self._was_changed
        self._spread += (is_usual & was_usual) * (steps - self._spread) / MEMORY_STRETCHES
        self._n_averaged = np.where(is_adopted, 1, np.minimum(self._n_averaged + ~is_changed, MEMORY_STRETCHES))
        self._usual = self._usual + ~is_changed * (level - self._usual) / np.maximum(self._n_averaged, 1)
        self._last = level
        self._was_changed = is_changed
        self._n_first_left -= self.is_settling and not look.is_blinded

        events = []
        is_regained = self.is_untrusted & ~is_changed
        for reason, sites in (("adopted", is_regained & is_adopted), ("returned", is_regained & ~is_adopted)):
            if sites.any():
                events.append(self._trusted_event(sites, reason, start))
        is_lost = is_changed & self._is_trouble(look) & ~self.is_untrusted
        causes = np.where(look.is_blinded, "artefacts", np.where(look.ratio > 1, "noise", "silence"))
        for cause in np.unique(causes[is_lost]).tolist():
            events.append(self._untrusted_event(is_lost & (causes == cause), cause, look, units_by_site))
        self.is_untrusted = (self.is_untrusted & ~is_regained) | is_lost
        return events

    def _is_trouble(self, look: Look) -> BoolArray:
        is_far_off = np.abs(np.log(look.ratio)) > np.log(TROUBLE_RATIO) + SPREADS * self._spread
        return is_far_off | look.is_blinded

    def _untrusted_event(self, sites: BoolArray, cause: str, look: Look, units_by_site: list[list[int]]) -> Event:
        channels = self._probe.channels[sites].tolist()
        why = _CAUSES[cause].format(ratio=np.median(look.ratio[sites]))
        message = (
            f"{_channel_list(channels, self._probe)} cannot be trusted: {why}. Nothing is learned there meanwhile."
        )
        units = sorted({unit for site in np.flatnonzero(sites) for unit in units_by_site[site]})
        details = {"channels": channels, "units": units, "cause": cause, "began_at": int(self._changed_at[sites].min())}
        return Event("sites_untrusted", 0, message, details)

    def _trusted_event(self, sites: BoolArray, reason: str, start: int) -> Event:
        channels = self._probe.channels[sites].tolist()
        why = "the signal is as it was" if reason == "returned" else "the change has stayed, and the model follows it"
        message = f"{_channel_list(channels, self._probe)} can be trusted again: {why}."
        details = {"channels": channels, "reason": reason} | ({"ended_at": start} if reason == "returned" else {})
        return Event("sites_trusted", 0, message, details)
