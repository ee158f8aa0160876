"""Estimates which channels are neighbours when no probe is given: they share noise, and they share spikes."""

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array
from rtsort.core.model import n_samples
from rtsort.core.probe import MAX_BUNDLE, Probe, bundle
from rtsort.detection.peaks import robust_sigma

PROVISIONAL = "provisional"
ESTIMATED = "estimated"
"""Probe names: the first guess, and the layout on which units are learned."""
ENOUGH_S = 3.0
"""Of signal, before the layout is settled."""
CLIP_SIGMA = 8.0
"""Keeps one large unit, or an artefact, from deciding the layout."""
POWER_BIN_MS = 0.5
"""Shared spikes show as a correlation of the power in bins of this length."""
CHANCE_SD = 2.5
"""A similarity counts from this many standard errors of a correlation over that many bins."""
N_LINKS = 4
LINK_SHARE = 0.4
"""Each channel is linked to this many of its most similar, if they reach this share of the best."""
SPACING_UM = 50.0
"""The scale is unknown, so it is set to put a site's N_LINKS nearest neighbours within this distance."""
LEAST_SPACING_LINKS = 0.5
"""Bounds that scale where sites fall on top of each other."""
SHANK_PITCH_UM = 300.0
"""Groups of channels with no link between them become shanks, this far apart."""


class LayoutEstimator:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._bin_width = n_samples(POWER_BIN_MS, rate_hz)
        self._n_samples_seen = 0
        self._products: list[Float64Array] = []
        """Per stretch, (2, n_channels, n_channels): of the signals, and of their powers."""

    @property
    def has_enough(self) -> bool:
        return self._n_samples_seen >= ENOUGH_S * self._rate_hz

    def add(self, signal: Float32Array) -> None:
        """`signal` is band-passed, (n_channels, n_samples)."""
        sigma = robust_sigma(signal)[:, None]
        scaled = np.divide(signal, sigma, out=np.zeros_like(signal), where=sigma > 0).clip(-CLIP_SIGMA, CLIP_SIGMA)
        n_binned = scaled.shape[1] // self._bin_width * self._bin_width
        power = (scaled[:, :n_binned] ** 2).reshape(len(signal), -1, self._bin_width).mean(axis=2)
        power -= power.mean(axis=1, keepdims=True)
        self._products.append(np.array([scaled @ scaled.T, power @ power.T], np.float64))
        self._n_samples_seen += signal.shape[1]

    def similarity(self) -> tuple[Float64Array, float]:
        """(n_channels, n_channels), beyond what each channel shares with most; and the level that chance reaches."""
        products = np.sum(self._products, axis=0)
        norms = np.sqrt(np.maximum(np.einsum("kcc->kc", products), 1e-20))
        similarity = (products / norms[:, :, None] / norms[:, None, :]).mean(axis=0)
        similarity -= np.median(similarity, axis=1, keepdims=True)
        np.fill_diagonal(similarity, -1)
        return similarity, CHANCE_SD * (self._bin_width / self._n_samples_seen) ** 0.5

    def probe(self, name: str) -> Probe:
        from scipy.sparse import csgraph

        similarity, by_chance = self.similarity()
        rank = np.argsort(np.argsort(-similarity, axis=1), axis=1)
        is_mutual = (rank < N_LINKS) & (rank.T < 2 * N_LINKS)
        least_similarity = np.maximum(by_chance, LINK_SHARE * similarity.max(axis=1, keepdims=True))
        is_linked = is_mutual & (similarity > least_similarity)
        link_lengths = is_linked * np.sqrt(1 + rank / N_LINKS)
        distances = csgraph.shortest_path(link_lengths, directed=False)
        _, shanks = csgraph.connected_components(is_linked, directed=False)

        positions_um = np.zeros((len(shanks), 2))
        for shank in np.unique(shanks):
            members = np.flatnonzero(shanks == shank)
            origin_um = np.array([SHANK_PITCH_UM * shank, 0])
            positions_um[members] = _embed_um(distances[np.ix_(members, members)]) + origin_um
        return Probe(positions_um, shanks, name)


def _embed_um(distances: Float64Array) -> Float64Array:
    """(n_sites, 2): positions that keep `distances` (n_sites, n_sites) as well as they can (classical scaling)."""
    n_sites = len(distances)
    if n_sites <= MAX_BUNDLE:
        return bundle(n_sites).positions_um
    centring = np.eye(n_sites) - 1 / n_sites
    variances, axes = np.linalg.eigh(-0.5 * centring @ distances**2 @ centring)
    positions = axes[:, -2:] * np.sqrt(np.maximum(variances[-2:], 0))
    spacings = np.sort(np.linalg.norm(positions[:, None] - positions, axis=2), axis=1)[:, N_LINKS]
    positions_um = positions * (SPACING_UM / max(float(np.median(spacings)), LEAST_SPACING_LINKS))
    return positions_um - positions_um.min(axis=0)
