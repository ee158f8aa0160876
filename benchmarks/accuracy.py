"""rtsort beside MountainSort5 and Tridesclous2, its accuracy against look-ahead, and its verdicts against the truth.

python -m benchmarks.accuracy [--seed N] [table] [look-ahead]
"""

import argparse
import sys

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.common import RESULTS, RTSORT, load_sorting, load_truth, measured, report, save_figure, score
from benchmarks.recordings import recording
from rtsort import load_model

SCENARIOS = ("static", "tetrode", "rig", "drift")
PEERS = ("mountainsort5", "tridesclous2")
LOOK_AHEADS_MS = (0.2, 0.3, 0.5, 0.7, 1.2)


def peer(name, folder):
    """A peer's result is kept, since it does not depend on rtsort."""
    out = RESULTS / "sortings" / f"{folder.name}-{name}"
    if not (out / "spike_clusters.npy").exists():
        measured(sys.executable, "-m", "benchmarks.peer", name, folder, out)
    return score(load_truth(folder), *load_sorting(out))


def ours(folder, *flags):
    out = RESULTS / "sortings" / "-".join([folder.name, "rtsort", *map(str, flags[1::2])])
    measured(*RTSORT, "sort", folder, "--out", out, "--overwrite", *flags)
    return score(load_truth(folder), *load_sorting(out)), load_model(out)


def table(seed):
    rows, verdicts = [], {}
    for scenario in SCENARIOS:
        folder = recording(scenario, seed)
        result, model = ours(folder)
        scores = {"rtsort": result, "rtsort, linear": ours(folder, "--deconfusion", "linear")[0]}
        scores |= {name: peer(name, folder) for name in PEERS}
        rows.append({"recording": scenario} | {name: f"{s.accuracy:.3f} ({s.surplus})" for name, s in scores.items()})
        for unit in model.units:
            truth = result.by_label.get(unit.id, (0, 1, 1))
            verdicts.setdefault(unit.quality.verdict, []).append(
                (*truth, unit.quality.miss_rate, unit.quality.false_rate)
            )
    report("accuracy", rows)
    names = ("accuracy", "missed", "false", "estimated missed", "estimated false")
    report("verdicts", [
        {"verdict": verdict, "units": len(units), "accuracy of 0.9 or more": sum(unit[0] >= 0.9 for unit in units)}
        | dict(zip(names, np.mean(units, axis=0).round(3).tolist(), strict=True))
        for verdict, units in verdicts.items()
    ])  # fmt: skip


def look_ahead(seed):
    rows, (figure, axes) = [], plt.subplots(figsize=(6, 3.2))
    for scenario in ("static", "rig", "drift"):
        values = [ours(recording(scenario, seed), "--look-ahead-ms", ms)[0].accuracy for ms in LOOK_AHEADS_MS]
        rows.append(
            {"recording": scenario} | {f"{ms} ms": round(v, 3) for ms, v in zip(LOOK_AHEADS_MS, values, strict=True)}
        )
        axes.plot(LOOK_AHEADS_MS, values, "o-", label=scenario)
    axes.axvline(0.7, color="grey", linestyle=":", label="default")
    axes.set(xlabel="Look-ahead after the extremum (ms)", ylabel="Accuracy", ylim=(None, 1.005))
    axes.legend(loc="center right")
    save_figure(figure, "look-ahead")
    report("look-ahead", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["table", "look-ahead"])
    parser.add_argument("--seed", type=int, default=11)
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"table": table, "look-ahead": look_ahead}[part](arguments.seed)
