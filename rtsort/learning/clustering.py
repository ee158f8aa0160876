"""Tells whether whitened waveforms come from one neuron or more, and which belong together.

Whitened noise has unit variance in every direction, so no step needs a scale or a number of clusters.
"""

import numpy as np

from rtsort.arrays import Array

TEMPORAL_RANK = 6
SMALLEST_CLUSTER = 7
SPLIT_SEPARATION, SPLIT_CAUTION = 3.6, 3.5
"""Halves of a Gaussian are 2.7 deviations apart, and of a flat distribution 3.5. Few spikes must show more."""
MERGE_SEPARATION, MERGE_CAUTION = 3.2, 2.5
LEAST_SPREAD, OWN_SPREAD, WEAK_ENERGY = 0.7, 0.004, 100.0
"""A weak neuron's variance is that of the noise, plus at most this share of its energy. A weak group that spreads
more holds background too, which must not hide how far it is from another. Stronger ones spread by drift."""
SHAPE_TOLERANCE = 0.03
"""Spikes of one neuron differ from their mean by up to this share of its energy, besides noise and size."""
BURST_S, BURST_LIKENESS, BURST_EXCESS = 0.025, 0.9, 0.3
"""Smaller spikes of like shape are a burst's later ones if this much more of them than chance follow another."""
FEWEST_ALTERNATIONS, ALTERNATION_SHARE = 5, 0.3
"""Two neurons fire in turns. Waveforms that change over just once are one neuron that has moved."""


def features(white: Array) -> Array:
    """Reduce (n, n_sites, n_samples) to a few time courses per site, less the direction of a timing error."""
    rows = white.reshape(-1, white.shape[2])
    basis = np.linalg.eigh(rows.T @ rows)[1][:, -TEMPORAL_RANK:]
    points = (rows @ basis).reshape(len(white), -1)
    mean = white.mean(axis=0)
    slope = np.zeros_like(mean)
    slope[:, 1:-1] = mean[:, 2:] - mean[:, :-2]
    return _without(points, _without((slope @ basis).ravel(), points.mean(axis=0)))


def _direction(vector: Array) -> Array:
    return np.asarray(vector / max(float(np.sqrt(vector @ vector)), 1e-20))


def _without(points: Array, vector: Array) -> Array:
    direction = _direction(vector)
    return np.asarray(points - (points @ direction)[..., None] * direction)


def _squared_distances(points: Array) -> Array:
    gram = points @ points.T
    energy = np.diag(gram)
    return np.asarray(energy[:, None] + energy - 2 * gram)


def inliers(points: Array) -> Array:
    """Leaves out points that have no close company, such as overlaps."""
    company = min(3, len(points) - 1)
    distance = np.partition(_squared_distances(points), company, axis=1)[:, company]
    by_noise = 2 * points.shape[1] + 4 * np.sqrt(2 * points.shape[1])  # With few dimensions the median is far less.
    return np.flatnonzero(distance <= max(1.8 * np.sort(distance)[len(distance) // 2], by_noise))


def separation(a: Array, b: Array) -> float:
    """The distance between two groups in their own deviations, in the plane of size and difference in shape.

    Each point is left out of the means it is projected on, since few points in many dimensions always look apart.
    """
    mean_a, mean_b = a.mean(axis=0), b.mean(axis=0)
    along = _direction(mean_a + mean_b)
    difference = _without(mean_a - mean_b, along)
    planes = []
    for points, mean, sign in ((a, mean_a, 1), (b, mean_b, -1)):
        shapes = _without(points, along)
        axes = difference - sign * (shapes - _without(mean, along)) / max(1, len(points) - 1)
        across = np.einsum("nd,nd->n", shapes, axes) / np.sqrt(np.einsum("nd,nd->n", axes, axes) + 1e-20)
        planes.append(np.stack([points @ along, across]))
    gap = planes[0].mean(axis=1) - planes[1].mean(axis=1)
    gap[1] = max(gap[1], 0)
    centred = [plane - plane.mean(axis=1, keepdims=True) for plane in planes]
    spread, axes = np.linalg.eigh(sum(c @ c.T / max(1, c.shape[1] - 1) for c in centred) / 2)
    energy = min(mean_a @ mean_a, mean_b @ mean_b)
    widest = LEAST_SPREAD + OWN_SPREAD * energy if energy < WEAK_ENERGY else np.inf
    return float(np.sqrt(((gap @ axes) ** 2 / np.clip(spread, LEAST_SPREAD, widest)).sum()))


def _best_cut(values: Array) -> Array:
    """The split of a line, with SMALLEST_CLUSTER to either side, that two Gaussians of one width fit best."""
    ordered, n = np.sort(values - values.mean()).astype(np.float64), len(values)
    left = np.arange(SMALLEST_CLUSTER, n - SMALLEST_CLUSTER + 1)
    between = np.cumsum(ordered)[left - 1] ** 2 * n / (left * (n - left))
    within = np.maximum(ordered @ ordered - between, 1e-9)
    fit = left * np.log(left) + (n - left) * np.log(n - left) - n / 2 * np.log(within)
    return np.asarray(values - values.mean() > ordered[left[fit.argmax()] - 1])


def take_turns(time: Array, side: Array) -> bool:
    smaller = min(side.sum(), len(side) - side.sum())
    return bool(
        np.count_nonzero(np.diff(side[np.argsort(time)])) >= max(FEWEST_ALTERNATIONS, ALTERNATION_SHARE * smaller)
    )


def _is_burst(a: Array, b: Array, in_a: Array, time_s: Array) -> bool:
    """Whether the smaller group follows the larger. Following its own spikes only shows that it bursts itself."""
    mean_a, mean_b = a.mean(axis=0), b.mean(axis=0)
    by_noise = len(mean_a) / min(len(a), len(b)) / (mean_a @ mean_a)
    if _direction(mean_a) @ _direction(mean_b) < BURST_LIKENESS - by_noise:
        return False
    is_small = in_a if mean_a @ mean_a < mean_b @ mean_b else ~in_a
    small, large = time_s[is_small], np.sort(time_s[~is_small])
    small = small[(small > large[0]) & (small < large[-1] + BURST_S)]
    if len(small) < 3:
        return False

    def share_following(times: Array) -> float:
        return float(np.mean(np.searchsorted(large, times - 0.001) > np.searchsorted(large, times - BURST_S)))

    # Chance is judged close by, so that units whose rates rise and fall together do not pass for a burst.
    return share_following(small) > max(0.5, share_following(small - 6 * BURST_S) + BURST_EXCESS)


def bisect(white: Array, time_s: Array) -> tuple[Array, Array] | None:
    """The indices of two groups, if the waveforms come from more than one neuron."""
    if len(white) < 2 * SMALLEST_CLUSTER:
        return None
    points = features(white)
    kept = inliers(points)
    if len(kept) < 2 * SMALLEST_CLUSTER:
        return None
    points, time_s = points[kept], time_s[kept]
    along = _direction(points.mean(axis=0))
    shapes = _without(points, along)
    best, margin = None, 0.0
    for space, axis in ((points, along), *((shapes, v) for v in np.linalg.eigh(shapes.T @ shapes)[1].T[-2:])):
        side = _best_cut(space @ axis)
        for _ in range(2):
            if not 0 < side.sum() < len(side):
                break
            side = _best_cut(space @ (space[side].mean(axis=0) - space[~side].mean(axis=0)))
        smaller = min(side.sum(), len(side) - side.sum())
        if smaller < SMALLEST_CLUSTER:
            continue
        excess = separation(points[side], points[~side]) - SPLIT_SEPARATION - SPLIT_CAUTION / smaller**0.5
        if excess > margin and take_turns(time_s, side) and not _is_burst(points[side], points[~side], side, time_s):
            best, margin = side, excess
    return None if best is None else (kept[best], kept[~best])


def split(white: Array, time_s: Array) -> list[Array]:
    """The indices of each neuron's waveforms."""
    halves = bisect(white, time_s)
    if halves is None:
        return [np.arange(len(white))]
    return [half[part] for half in halves for part in split(white[half], time_s[half])]


def are_one(white_a: Array, white_b: Array, time_s: Array) -> bool:
    """Whether two aligned groups come from one neuron. `time_s` covers `white_a`, then `white_b`."""
    points = features(np.concatenate([white_a, white_b]))
    n_a = len(white_a)
    kept = np.concatenate([inliers(points[:n_a]), n_a + inliers(points[n_a:])])
    a, b = points[kept[kept < n_a]], points[kept[kept >= n_a]]
    if separation(a, b) < MERGE_SEPARATION + MERGE_CAUTION / min(len(a), len(b)) ** 0.5:
        return True
    return _is_burst(a, b, kept < n_a, time_s[kept])


def dense_groups(white: Array, least_energy: float) -> tuple[list[Array], Array]:
    """The indices of groups whose members differ by little more than noise and size, amid any amount of clutter.

    Groups whose mean has less than `least_energy` are noise. Also returns which waveforms are in no group at all.
    """
    points = features(white)
    n_dimensions = points.shape[1]
    chance = n_dimensions + 3.5 * np.sqrt(2 * n_dimensions)
    energy = np.einsum("nd,nd->n", points, points)
    distances, free, groups = _squared_distances(points), np.ones(len(points), bool), []
    by_shape = 2 * SHAPE_TOLERANCE * np.minimum(energy[:, None], energy)
    close = distances < 2 * (n_dimensions + np.sqrt(2 * n_dimensions)) + by_shape
    seeds = np.ones(len(points), bool)
    while (company := (close & free).sum(axis=1) * (seeds & free)).max() >= SMALLEST_CLUSTER // 2 + 1:
        members = start = close[company.argmax()] & free
        for _ in range(3):
            mean = points[members].mean(axis=0)
            match, own = points @ mean, mean @ mean
            size = np.clip(match / own, 0.6, 1.4)
            members = free & (energy - 2 * size * match + size**2 * own < chance + SHAPE_TOLERANCE * own)
            if not members.any():
                break
        seeds &= ~start
        if members.sum() >= SMALLEST_CLUSTER:
            groups += [np.flatnonzero(members)] * bool(own - n_dimensions / members.sum() >= least_energy)
            free &= ~members
    return groups, free
