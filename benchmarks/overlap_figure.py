"""Draws docs/figures/overlap.png: two overlapping spikes in a simulated tetrode recording, as rtsort resolves them.

python -m benchmarks.overlap_figure

Ids, times, sizes, confidences and templates are rtsort's own. It publishes times in whole samples of the raw stream,
so only each template's fine position in the band-passed signal is fitted again here.
"""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, signal

import rtsort
from rtsort.core.model import template_span
from rtsort.engine.conditioning.band import sections
from rtsort.simulation.simulator import UV_PER_BIT, Scene, Simulator

OUT = Path(__file__).parents[1] / "docs/figures/overlap.png"
SCENE = Scene(seed=3, n_units=3, sizes=(2.5, 6.0), rates_hz=(10.0, 20.0), multi_unit_hz=0.0)
LEARNING_S, SORTING_S = 20, 10
STEP_S = 0.1
"""Much shorter than the time between models, so that the templates drawn are those in use."""
APART_MS = (0.15, 0.45)
"""Close enough for the troughs to run together, and far enough for the eye to see two."""
ALONE_MS = 5.0
SHOWN_MS = (-1.0, 2.5)
SHIFTS = np.arange(-3, 3.01, 0.125)
"""In samples. They cover the band-pass's delay too."""
COLOURS = ("#0072b2", "#d55e00")


def simulate(probe):
    """The traces in µV, (n_samples, n_channels), and the true spikes' samples."""
    blocks = Simulator(SCENE, probe).take(LEARNING_S + SORTING_S)
    traces, samples, _ = (np.concatenate(part) for part in zip(*blocks, strict=True))
    return UV_PER_BIT * traces.astype(np.float32), np.sort(samples)


def first_overlap(spikes, true_samples):
    """The first two spikes of different units that overlap, with no third near them, where there truly are two."""
    per_ms = SCENE.rate_hz / 1000
    for index in range(len(spikes) - 1):
        pair = spikes[index : index + 2]
        apart_ms = (pair.sample[1] - pair.sample[0]) / per_ms
        if not APART_MS[0] <= apart_ms <= APART_MS[1] or pair.unit.min() < 0 or pair.unit[0] == pair.unit[1]:
            continue
        found, true = (s[np.abs(s - pair.sample[0]) < ALONE_MS * per_ms] for s in (spikes.sample, true_samples))
        if len(found) == len(true) == 2 and np.abs(found - true).max() <= SHIFTS.max():
            return pair
    return None


def band_pass(traces, model):
    rows = sections(model.band_hz, model.rate_hz)
    return signal.sosfilt(np.insert(rows, 3, 1, axis=1), traces - traces[0], axis=0)


def fitted_templates(pair, model, window, first_sample):
    """Each spike's template at its published size, in the shape of `window`: (n_channels, n_samples)."""
    extremum, length = template_span(model.rate_hz)
    units = {unit.id: unit for unit in model.units}
    choices = []
    for sample, unit_id, amplitude in zip(pair.sample, pair.unit, pair.amplitude, strict=True):
        unit = units[unit_id]
        padded = np.zeros((len(window), window.shape[1] + length))
        padded[unit.sites, :length] = unit.template * amplitude / unit.peak
        start = sample - extremum - first_sample
        choices.append([ndimage.shift(padded, (0, start + shift))[:, : window.shape[1]] for shift in SHIFTS])
    return min(itertools.product(*choices), key=lambda both: ((window - sum(both)) ** 2).sum())


def draw(time_ms, window, templates, pair, noise_uv):
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots(len(window), 3, sharex=True, sharey=True)
    left_over = window - sum(templates)
    for channel, (recorded, fitted, rest) in enumerate(axes):
        recorded.plot(time_ms, window[channel], color="black")
        recorded.set_ylabel(f"Channel {channel} (µV)")
        fitted.plot(time_ms, window[channel], color="0.8", label="Signal")
        for template, unit, confidence, colour in zip(templates, pair.unit, pair.confidence, COLOURS, strict=True):
            label = f"Unit {unit}, confidence {confidence:.3f}"
            fitted.plot(time_ms, template[channel], color=colour, label=label)
        limit = 2 * noise_uv[channel]
        rest.axhspan(-limit, limit, color="#dcebdc", label="Noise, ±2 standard deviations")
        rest.plot(time_ms, left_over[channel], color="black")
    titles = ("1. The band-passed signal", "2. The two fitted templates", "3. What is left")
    for top, bottom, title in zip(axes[0], axes[-1], titles, strict=True):
        top.set_title(title, loc="left")
        bottom.set_xlabel("Time from the first spike (ms)")
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    handles = [handle for panel in axes[0] for handle in panel.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def main():
    probe = rtsort.load_probe("tetrode")
    traces, true_samples = simulate(probe)
    n_learning = round(LEARNING_S * SCENE.rate_hz)
    sorter = rtsort.Sorter(SCENE.rate_hz, probe.n_channels, probe=probe)
    sorter.process(traces[:n_learning])
    pair = None
    step = round(STEP_S * SCENE.rate_hz)
    for start in range(n_learning, len(traces), step):
        model = sorter.model
        spikes = sorter.process(traces[start : start + step])
        if pair := first_overlap(spikes[np.argsort(spikes.sample)], true_samples):
            break
    if not pair:
        raise SystemExit("This recording has no such overlap. Try another seed.")

    offsets = np.arange(*(round(ms * SCENE.rate_hz / 1000) for ms in SHOWN_MS))
    window = band_pass(traces, model)[pair.sample[0] + offsets].T
    templates = fitted_templates(pair, model, window, pair.sample[0] + offsets[0])
    draw(1000 * offsets / SCENE.rate_hz, window, templates, pair, model.noise.sigma).savefig(OUT, dpi=110)
    print(f"Wrote {OUT.name}: units {pair.unit.tolist()} at samples {pair.sample.tolist()}.")


if __name__ == "__main__":
    main()
