"""Are two units the same cell? Their likeness, correlograms and amplitudes. A unit is a map of the `units` message."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtsort.core.arrays import Float32Array, FloatArray, Int64Array, RecordArray
from rtsort.viewers.monitor.history import SpikeHistory

LARGEST_SHIFT = 3
"""Samples. Two templates of one cell may be aligned on different sites, and so a little apart."""
LAG_BIN_MS = 1.0
LAG_BINS_A_SIDE = 30
MOST_REFERENCE_SPIKES = 20_000
"""A correlogram is taken around this many of the latest spikes, which bounds its cost."""
MOST_AMPLITUDES = 400
"""Dots per unit in the plot."""
CLOUD_SITES = 6
"""The daemon sends a spike's waveform on this many of its unit's sites."""


def similarity(first: dict[str, Any], second: dict[str, Any]) -> float:
    """The cosine between two templates at their best shift: 1 for the same shape, 0 if they share no site."""
    shared_sites = [site for site in first["sites"] if site in second["sites"]]
    if not shared_sites:
        return 0.0
    first_template = np.array(first["template"])
    second_template = np.array(second["template"])
    first_shared = first_template[[first["sites"].index(site) for site in shared_sites]]
    second_shared = second_template[[second["sites"].index(site) for site in shared_sites]]
    products = first_shared.T @ second_shared
    best_product = max(np.trace(products, shift) for shift in range(-LARGEST_SHIFT, LARGEST_SHIFT + 1))
    norms = np.linalg.norm(first_template) * np.linalg.norm(second_template)
    if not norms:
        return 0.0
    return max(0.0, float(best_product / norms))


def likeliest_partners(unit: dict[str, Any], units: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Every other unit: the most alike first, and the nearest first among those that share no site with it."""
    partners = []
    for other in units:
        if other["id"] == unit["id"]:
            continue
        partner = {
            "id": other["id"],
            "similarity": round(similarity(unit, other), 3),
            "distance_um": round(math.dist(unit["position_um"], other["position_um"])),
        }
        partners.append(partner)
    return sorted(partners, key=lambda partner: (-partner["similarity"], partner["distance_um"]))


def correlogram(reference: Int64Array, other: Int64Array, rate_hz: float) -> Int64Array:
    """(2 * LAG_BINS_A_SIDE,) counts of `other` minus `reference`, which are sorted samples.

    Lag 0 is the left edge of the middle bin. If both are the same array, no spike is paired with itself.
    """
    bin_samples = LAG_BIN_MS * rate_hz / 1000
    reach = LAG_BINS_A_SIDE * bin_samples
    latest = reference[-MOST_REFERENCE_SPIKES:]
    index = np.searchsorted(other, latest - reach)
    stop = np.searchsorted(other, latest + reach)
    counts = np.zeros(2 * LAG_BINS_A_SIDE, np.int64)
    if other is reference:
        counts[LAG_BINS_A_SIDE] -= len(latest)
    has_more = index < stop
    while has_more.any():
        latest = latest[has_more]
        index = index[has_more]
        stop = stop[has_more]
        lag_bins = np.floor((other[index] - latest) / bin_samples).astype(np.int64) + LAG_BINS_A_SIDE
        counts += np.bincount(lag_bins.clip(0, len(counts) - 1), minlength=len(counts))
        index += 1
        has_more = index < stop
    return counts


def _side(unit: dict[str, Any], spikes: RecordArray, rate_hz: float) -> dict[str, Any]:
    """One unit of the pair. `spikes` are its (n_spikes,) records from `SpikeHistory`."""
    samples = np.ascontiguousarray(spikes["sample"])
    stride = max(1, math.ceil(len(spikes) / MOST_AMPLITUDES))
    shown = spikes[::stride]
    return {
        "id": unit["id"],
        "sites": unit["sites"],
        "template": unit["template"],
        "n_spikes": len(spikes),
        "autocorrelogram": correlogram(samples, samples, rate_hz).tolist(),
        "times_s": np.round(shown["sample"] / rate_hz, 2).tolist(),
        "amplitudes": np.abs(shown["amplitude"]).tolist(),
    }


def cloud(units: Sequence[dict[str, Any]], waveforms: Sequence[list[dict[int, Float32Array]]]) -> dict[str, Any] | None:
    """Two units' spikes as points in the plane of their templates. None if their waveforms share no site.

    One axis runs from the first template to the second, and the other, at a right angle, along what they have in
    common. `waveforms` has each unit's, as `UnitLog.waveforms_by_site` gives them.
    """
    first_sites, second_sites = (unit["sites"][:CLOUD_SITES] for unit in units)
    sites = [site for site in first_sites if site in second_sites]
    if not sites:
        return None
    usable = [[spike for spike in own if all(site in spike for site in sites)] for own in waveforms]
    lengths = [len(spike[sites[0]]) for own in usable for spike in own]
    n_samples = min(lengths, default=len(units[0]["template"][0]))
    templates = []
    for unit in units:
        rows = [unit["sites"].index(site) for site in sites]
        templates.append(np.array(unit["template"])[rows, :n_samples].ravel())

    across = _of_length_one(templates[1] - templates[0])
    middle = (templates[0] + templates[1]) / 2
    common = middle - (middle @ across) * across
    is_scaled_copy = np.linalg.norm(common) < 1e-4 * np.linalg.norm(middle)
    up = _of_length_one(middle if is_scaled_copy else common)

    def place(waveform: FloatArray) -> list[float]:
        return [float((waveform - middle) @ across), float(waveform @ up)]

    points = []
    for own in usable:
        points.append([place(np.concatenate([spike[site] for site in sites])) for spike in own])
    return {"centres": [place(template) for template in templates], "points": points}


def _of_length_one(vector: FloatArray) -> FloatArray:
    return vector / max(float(np.linalg.norm(vector)), 1e-20)


def compare(first: dict[str, Any], second: dict[str, Any], history: SpikeHistory, rate_hz: float) -> dict[str, Any]:
    """What the page draws of a pair."""
    first_spikes = history.of_unit(first["id"])
    second_spikes = history.of_unit(second["id"])
    counts = correlogram(first_spikes["sample"], np.ascontiguousarray(second_spikes["sample"]), rate_hz)
    return {
        "units": [_side(first, first_spikes, rate_hz), _side(second, second_spikes, rate_hz)],
        "correlogram": counts.tolist(),
        "bin_ms": LAG_BIN_MS,
    }
