"""How far each unit can be trusted. docs/method.md defines the figures."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rtsort.core.arrays import Float64Array, FloatArray
from rtsort.core.model import SURE_IDENTITY, UNCHECKED_IDENTITY, Quality
from rtsort.engine.filters.bank import spike_cost
from rtsort.engine.filters.timing import REFRACTORY_MS
from rtsort.engine.subtractive.tables import RIVAL_OVERLAP
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.snippets import on_sites
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import artefacts
from rtsort.learning.units.track import TRAIN_SPIKES, Track

SETTLED_SPIKES = 30
"""A verdict on fewer spikes is provisional."""
ASSESS_EVERY = 4
"""Units with a settled verdict take turns, and each is assessed for one model in this many."""
GOOD_ERROR_RATE = 0.1
"""A unit is good if its missed and false spikes sum to no more than this share."""
ERROR_MARGIN = 1.4
"""Against ground truth, a unit's missed and its false spikes are each this multiple of `Track.mean_error`."""
UNSEEN_FALSE = 0.3
"""Each unit is charged with this many false spikes, so that a few clean ones do not make it sure."""
VIOLATION_MS = 2.0
"""A shorter interval violates the refractory period."""
CHANCE_WINDOWS_MS = ((3.0, 10.0), (30.0, 80.0))
"""Lags at which a unit's own spikes show how often chance would put two within the refractory period."""
MOST_VIOLATION_RATIO = 0.75
"""Of violations to chance. It means that half of the spikes are foreign, and no more is ever inferred."""
NEAREST_CANDIDATES = 4
"""The nearest unit is sought among this many templates, itself included, whose footprints are most like a unit's."""


def assess(
    tracks: Sequence[Track],
    last_qualities: Mapping[Track, Quality],
    overlap: FloatArray,
    rates_hz: list[float],
    serial: int,
    space: Space,
) -> dict[Track, Quality]:
    """Each unit's quality: its last one, or a new one where that is due.

    `overlap` (n_tracks, n_tracks) has the cosines of their footprints.
    """
    published_ids = {track.id for track in tracks if track.is_published}
    merged = [track for track in tracks if track.status.merged_into is not None]
    qualities = {}
    for i, track in enumerate(tracks):
        last = last_qualities.get(track)
        if last is not None:
            has_lost_nearest = last.nearest_unit is not None and last.nearest_unit not in published_ids
            is_unheard = track.identity == last.identity == UNCHECKED_IDENTITY and last.provisional
            has_other_identity = track.identity != last.identity
            is_due = last.provisional or has_lost_nearest or (serial + track.id) % ASSESS_EVERY == 0
            if not has_other_identity and (track.status.hidden or not is_due or (is_unheard and not has_lost_nearest)):
                qualities[track] = last
                continue
        qualities[track] = _measure_quality(track, tracks, merged, overlap[i], rates_hz[i], space)
    return qualities


def measure(track: Track, tracks: Sequence[Track], now: int, space: Space) -> Quality:
    """Of one of `tracks`, out of turn."""
    overlap = np.array([other.white.footprint for other in tracks]) @ track.white.footprint
    return _measure_quality(track, tracks, tracks, overlap, track.rate_hz(now, space), space)


def _measure_quality(
    track: Track, tracks: Sequence[Track], merged: Sequence[Track], overlap: FloatArray, rate_hz: float, space: Space
) -> Quality:
    """`merged` includes any tracks that a user has merged into it."""
    own_trains = [track.train, *(other.train for other in merged if other.status.merged_into == track.id)]
    train = np.sort(np.concatenate(own_trains), kind="stable")[-TRAIN_SPIKES:]
    intervals_s = np.diff(train) / space.rate_hz
    n_violations = int(np.count_nonzero(intervals_s < VIOLATION_MS / 1000))

    noise_distance = track.noise_distance
    under_threshold = _share_under_threshold(noise_distance, track.sizes.usual_sd, rate_hz)
    miss_rate = max(under_threshold, ERROR_MARGIN * track.mean_error)
    false_by_doubt = ERROR_MARGIN * track.mean_error + UNSEEN_FALSE / (1 + track.n_matched)
    false_rate = max(false_by_doubt, _contamination(train, n_violations, space.rate_hz))

    is_provisional = len(track.doubts) < SETTLED_SPIKES or track.identity < SURE_IDENTITY
    if artefacts.is_clockwork(intervals_s) or track.is_transient(space):
        verdict = "artefact"
    elif (
        miss_rate + false_rate <= GOOD_ERROR_RATE
        and not is_provisional
        and not artefacts.is_uniform(track.template, track.sites, space)
    ):
        verdict = "good"
    else:
        verdict = "multi-unit"

    n_core = len(space.core(track.sites))
    scaled = track.template[:n_core, space.shape_window] * space.inverse_sigma[track.sites[:n_core], None]
    white = track.white.waves[:n_core, space.shape_window]
    nearest_unit, separation = _nearest(track, tracks, overlap, space)
    return Quality(
        snr_peak=track.white.snr_peak,
        snr_energy=math.sqrt(float(np.vdot(scaled, scaled)) / scaled.size),
        snr_mahalanobis=float(np.linalg.norm(white)) / math.sqrt(scaled.size),
        noise_distance=noise_distance,
        refractory_violations=n_violations / max(1, len(intervals_s)),
        nearest_unit=nearest_unit,
        separation=separation,
        miss_rate=miss_rate,
        false_rate=false_rate,
        verdict=verdict,
        provisional=is_provisional,
        identity=track.identity,
    )


def _share_under_threshold(noise_distance: float, size_sd: float, rate_hz: float) -> float:
    """The share of a unit's spikes that noise and their own spread of sizes put under the engine's threshold."""
    threshold = math.sqrt(2 * float(spike_cost(rate_hz, 1.0)))
    z_score = (noise_distance - threshold) / math.hypot(1, size_sd * noise_distance)
    return 0.5 * math.erfc(z_score / math.sqrt(2))


def _contamination(train: Float64Array, n_violations: int, rate_hz: float) -> float:
    """The share of foreign spikes that the refractory violations imply, at the least."""
    if not n_violations:
        return 0.0
    samples_per_ms = rate_hz / 1000
    pairs_per_ms = 0.0
    for first_ms, last_ms in CHANCE_WINDOWS_MS:
        n_pairs = trains.count_between(train, train, first_ms * samples_per_ms, last_ms * samples_per_ms).sum()
        pairs_per_ms = max(pairs_per_ms, float(n_pairs / (last_ms - first_ms)))
    n_by_chance = max(pairs_per_ms * (VIOLATION_MS - REFRACTORY_MS), 1.0)
    n_at_least = max(0.0, n_violations - 1 - n_violations**0.5)
    # Foreign spikes, a share f of all, make f (2 - f) times the short intervals of a train without any rule.
    return 1 - math.sqrt(1 - min(MOST_VIOLATION_RATIO, n_at_least / n_by_chance))


def _nearest(
    track: Track, tracks: Sequence[Track], overlap: FloatArray, space: Space
) -> tuple[int | None, float | None]:
    """The id of the published unit whose template is closest, and its distance in noise deviations."""
    ours = track.white.waves[:, space.shape_window]
    candidates = []
    for i in np.argsort(-overlap)[:NEAREST_CANDIDATES].tolist():
        other = tracks[i]
        if other is not track and overlap[i] >= RIVAL_OVERLAP and other.is_published:
            difference = ours - on_sites(other.white.waves[:, space.shape_window], other.sites, track.sites)
            candidates.append((float(np.vdot(difference, difference)) ** 0.5, other.id))
    if not candidates:
        return None, None
    distance, unit_id = min(candidates)
    return unit_id, distance
