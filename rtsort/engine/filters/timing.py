"""The engine's windows, in samples."""

import math
from typing import NamedTuple

from rtsort.core.model import n_samples, round_up, template_span
from rtsort.core.settings import Settings
from rtsort.engine.conditioning import band
from rtsort.engine.kernels.lanes import WIDTH

RUN = 4
"""Samples that the units' filters take in at once."""
SLACK_MS = 0.04
"""A fitted spike time can move this much from one fit to the next."""
FIT_BEFORE_MS = 0.4
"""How much of a spike before its extremum counts in a fit."""
SEARCH_BACK_MS = 0.1
"""A fit also tries spike times that are this far past their look-ahead."""
SEARCH_AHEAD_MS = 0.15
"""And those this far in the future, of which only the start has arrived."""
REFRACTORY_MS = 0.6
"""Closer spikes of one unit are one waveform. Real refractory violations are longer, and stay visible."""
QUIET_MS = 0.45
"""Filters that fire again this soon after a fit have nothing new to tell."""
UNSORTED_DEAD_MS = 1.5
"""Covers the overshoot after a spike."""
TAIL_MS = 5.0
"""A large spike rings for this long after its extremum, which is longer than its template."""
RECOVERY_MS = 15.0
"""The time constant with which a neuron's spikes regain their size and width after it has fired."""
LEVEL_MS = 2.0
"""The noise just before a spike is measured in two windows of this length."""


class Timing(NamedTuple):
    """A fit counts spike times as positions. Position 0 is `look_ahead + search_back` before the newest sample."""

    look_ahead: int
    """A spike at sample `t` is decided by the time sample `t + look_ahead` has been seen."""
    hop: int
    """Spikes are decided whenever the engine's clock passes a multiple of this."""
    slack: int
    fit_before: int
    search_back: int
    first_waiting: int
    """Spikes at this position and later can wait for the next hop."""
    n_positions: int
    n_taps: int
    """Of a unit's filter. At position 0 it ends on the newest sample."""
    n_seen: int
    """The length of the signal that a fit works on: `n_taps` or more, in whole lanes."""
    template_before: int
    """The index of a template's extremum."""
    template_length: int
    refractory: int
    quiet: int
    unsorted_dead: int
    tail: int
    recovery: int
    level_window: int
    band_delay: int
    """How far the band-pass moves the extremum of a typical spike."""


def timing_for(settings: Settings, rate_hz: float) -> Timing:
    def count(duration_ms: float) -> int:
        return n_samples(duration_ms, rate_hz)

    slack = count(SLACK_MS)
    fit_before = count(FIT_BEFORE_MS)
    search_back = max(count(SEARCH_BACK_MS), slack + 1)
    allowed_look_ahead = math.floor(settings.effective_look_ahead_ms * rate_hz / 1000 + 1e-9)
    look_ahead = max(slack + 1, allowed_look_ahead)
    hop = min(RUN, max(1, look_ahead // 3))
    n_taps = round_up(fit_before + look_ahead + search_back + 1, RUN)
    template_before, template_length = template_span(rate_hz)
    return Timing(
        look_ahead=look_ahead,
        hop=hop,
        slack=slack,
        fit_before=n_taps - look_ahead - search_back - 1,
        search_back=search_back,
        first_waiting=search_back + hop + slack,
        n_positions=search_back + look_ahead + count(SEARCH_AHEAD_MS) + 1,
        n_taps=n_taps,
        n_seen=round_up(n_taps, WIDTH),
        template_before=template_before,
        template_length=template_length,
        refractory=count(REFRACTORY_MS),
        quiet=count(QUIET_MS),
        unsorted_dead=count(UNSORTED_DEAD_MS),
        tail=count(TAIL_MS),
        recovery=count(RECOVERY_MS),
        level_window=round_up(count(LEVEL_MS), WIDTH),
        band_delay=band.typical_delay(band.pass_band_hz(settings, rate_hz), rate_hz),
    )
