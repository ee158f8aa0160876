"""Reproduces the source papers' results, and compares the learner's detectors.

python -m benchmarks.papers [franke] [takekawa] [martinez] [validation] [poster] [learner]
"""

import sys
import time

from benchmarks.common import load_traces, load_truth, report, save_figure, score  # isort: skip

import matplotlib.pyplot as plt
import numpy as np

import rtsort
from benchmarks.papers import franke, martinez, poster, takekawa, validation
from benchmarks.recordings import recording


def run_franke():
    names = ("single", "overlapping", "all", "false")
    report(
        "franke-table-3",
        [
            {"method": method} | dict(zip(names, franke.performance(method, 1.2, 0.4, range(4)).round(1), strict=True))
            for method in (*franke.METHODS, "subtractive" + franke.GIVEN, "linear" + franke.GIVEN)
        ],
    )
    report(
        "franke-learning",
        [
            {"SNRm": snr, "overlaps": overlap}
            | {
                method: franke.performance(method, snr, overlap, range(3, 7))[2].round(1)
                for method in ("subtractive", "subtractive" + franke.GIVEN)
            }
            for snr, overlap in ((0.8, 0.07), (1.0, 0.07), (1.2, 0.01))
        ],
    )
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
    curves, rows = franke.roc(0), []
    for name, curve in curves.items():
        left.plot(np.linspace(0, 30, len(curve)), 100 * curve, label=name)
    report("franke-roc", [{"detector": name, "area": round(curve.mean(), 3)} for name, curve in curves.items()])
    overlaps, snrs = (0.01, 0.1, 0.3, 0.5), (0.6, 0.8, 1.0, 1.2, 1.4)
    for method in ("subtractive", "linear", "clustering alone"):
        by_overlap = [franke.performance(method, 1.2, overlap, [0])[2].round(1) for overlap in overlaps]
        by_snr = [franke.performance(method, snr, 0.07, [0])[2].round(1) for snr in snrs]
        middle.plot(100 * np.array(overlaps), by_overlap, "o-", label=method)
        right.plot(snrs, by_snr, "o-")
        rows.append(
            {"method": method}
            | dict(zip([*map("{:.0%}".format, overlaps), *map(str, snrs)], by_overlap + by_snr, strict=True))
        )
    left.set(xlabel="False alarms (Hz)", ylabel="Spikes found (%)", title="Figure 7: SNRm 0.81")
    middle.set(xlabel="Overlapping spikes (%)", ylabel="Correct (%)", title="Figure 9: SNRm 1.2")
    right.set(xlabel="SNRm", ylabel="Correct (%)", title="Figure 10: 7% overlaps")
    left.legend()
    middle.set_ylim(0, 102)
    middle.legend(loc="lower left")
    save_figure(figure, "franke")
    report("franke-curves", rows)


def run_takekawa():
    rows = [{"data": kind} | takekawa.scores(kind, seed) for seed, kind in enumerate(takekawa.KINDS)]
    total = {"data": "total"} | {name: sum(row[name] for row in rows) for name in list(rows[0])[1:]}
    colliding = [takekawa.scores(kind, seed, apart_ms=0) for seed, kind in enumerate(takekawa.KINDS)]
    poisson = {"data": "total, Poisson times"} | {name: sum(row[name] for row in colliding) for name in colliding[0]}
    report("takekawa", [*rows, total, poisson, {"data": "published"} | takekawa.PUBLISHED])


def run_martinez():
    rows = []
    for number in range(1, 6):
        examples = [martinez.example(number, seed) for seed in range(3)]
        rows.append(
            {
                "example": number,
                "alpha": round(np.mean([martinez.alpha(e[1], e[0]) for e in examples]), 2),
                "published alpha": martinez.PUBLISHED_ALPHA[number - 1],
                "spikes": round(np.mean([len(e[2]) for e in examples])),
                "misses + false, three seeds": ", ".join("{} + {}".format(*martinez.errors(*e)) for e in examples),
                "true templates": ", ".join("{} + {}".format(*martinez.errors(*e, True)) for e in examples),
                "Wave_clus": martinez.WAVE_CLUS_ERRORS[number - 1],
            }
        )
    report("martinez", rows)


def run_validation():
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
    rows = []
    for method in validation.VALIDATIONS:
        values = np.array([validation.performance(method, snr_db, range(5)) for snr_db in validation.SNRS_DB])
        rows.append(
            {"method": method}
            | {
                f"{db} dB": "{:.2f} / {:.2f} / {:.2f}".format(*row)
                for db, row in zip(validation.SNRS_DB, values, strict=True)
            }
        )
        for panel, column, name in zip(panels, values.T, ("Precision", "Recall", "Timing error (ms)"), strict=True):
            panel.plot(validation.SNRS_DB, column, "o-", label=method, alpha=0.8)
            panel.set(xlabel="SNR (dB)", ylabel=name, xlim=(53, -8))
    panels[0].legend()
    save_figure(figure, "validation")
    report("validation", rows)


def run_poster():
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    snrs, rows = (3, 4, 5, 6, 8, 12, 20), []
    for panel, same_size in zip(panels, (True, False), strict=True):
        for n_units in (1, 2, 3):
            shares = [round(100 * poster.share_correct(n_units, snr, same_size)) for snr in snrs]
            rows.append(
                {"sizes": "same" if same_size else "different", "units": n_units}
                | dict(zip(map(str, snrs), shares, strict=True))
            )
            panel.plot(snrs, shares, "o-", label=f"{n_units} unit{'s' * (n_units > 1)}")
        panel.set(
            xlabel="Peak SNR of the smallest unit",
            ylabel="Right count (%)",
            title=f"{rows[-1]['sizes'].capitalize()} sizes",
        )
    panels[0].legend()
    save_figure(figure, "poster")
    report("poster", rows)


def run_learner():
    choices = [("threshold", rule) for rule in validation.VALIDATIONS] + [
        ("mteo", "wagenaar2"),
        ("takekawa", "wagenaar2"),
    ]
    folder, rows = recording("rig", 11), []
    truth, probe = load_truth(folder), rtsort.load_probe(folder / "probe.json")
    traces = np.array(load_traces(folder)[: int(50 * truth["rate"])])
    for detector, rule in choices:
        began, settings = time.process_time(), rtsort.Settings(detector=detector, validation=rule)
        spikes = rtsort.sort(traces, truth["rate"], probe=probe, settings=settings).spikes
        cpu_s, result = time.process_time() - began, score(truth, spikes.sample, spikes.unit, until_s=50)
        rows.append(
            {
                "detector": detector,
                "validation": rule,
                "accuracy": round(result.accuracy, 3),
                "surplus": result.surplus,
                "CPU s": round(cpu_s),
            }
        )
    report("learner", rows)


for part in sys.argv[1:] or ("franke", "takekawa", "martinez", "validation", "poster", "learner"):
    globals()[f"run_{part}"]()
