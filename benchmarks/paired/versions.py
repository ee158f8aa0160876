"""Runs a version of rtsort on the draws, and compares its scores with another's."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import CLEAR_SNR, FROM_S, load_truth, score
from benchmarks.paired.draws import kind_of, recording
from rtsort.simulation.scoring import best_match

HERE = Path(__file__).parents[2]
ACCURATE = 0.8
"""A `good` unit is right from this accuracy on."""
CLEARLY_ACCURATE = 0.9
"""A unit ought to be `good` from this one on."""


class Outcome(NamedTuple):
    """Of one version on one draw."""

    accuracies: np.ndarray
    """One for each neuron of a peak SNR of 5 or more."""
    surplus: int
    n_good: int
    n_wrongly_good: int
    n_accurate: int
    n_accurate_and_good: int
    cpu_s: float


def checkout(version, scratch):
    """A folder with the package `rtsort`: `version` itself, or the files of that commit."""
    if (Path(version) / "rtsort").is_dir():
        return Path(version).resolve()
    archive = subprocess.run(["git", "archive", version, "rtsort"], cwd=HERE, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", scratch], input=archive.stdout, check=True)
    return Path(scratch)


def judge(folder, sorting):
    truth = load_truth(folder)
    is_counted = sorting["sample"] >= FROM_S * truth["rate"]
    sample, unit = sorting["sample"][is_counted], sorting["unit"][is_counted]
    is_late = truth["samples"] >= FROM_S * truth["rate"]
    trains = [
        truth["samples"][is_late & (truth["units"] == true)] for true in np.flatnonzero(truth["snr"] >= CLEAR_SNR)
    ]
    accuracies = [best_match(train, sample, unit, truth["rate"])[0] for train in trains if len(train)]
    scored = score(truth, sample, unit)
    good = set(sorting["good"].tolist()) & scored.by_label.keys()
    accurate = {label for label, (accuracy, *_) in scored.by_label.items() if accuracy >= CLEARLY_ACCURATE}
    n_wrongly_good = sum(scored.by_label[label][0] < ACCURATE for label in good)
    counts = (len(good), n_wrongly_good, len(accurate), len(accurate & good))
    return Outcome(np.array(accuracies), scored.surplus, *counts, float(sorting["cpu_s"]))


def outcomes(version, changes, draws):
    """`changes` is for `sort_one.change`. Returns an Outcome for each draw."""
    n_workers = min(os.cpu_count(), len(draws))
    folders = [recording(draw) for draw in draws]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(n_workers) as pool:
        environment = os.environ | {"PYTHONPATH": str(checkout(version, scratch))}
        command = [sys.executable, Path(__file__).with_name("sort_one.py"), scratch, json.dumps(changes)]

        def work(worker):
            subprocess.run([*command, *folders[worker::n_workers]], env=environment, check=True)

        list(pool.map(work, range(n_workers)))
        return [judge(folder, dict(np.load(Path(scratch) / f"{folder.name}.npz"))) for folder in folders]


def difference(before, after):
    """The mean change of a neuron's accuracy, and its standard error.

    The neurons of a recording change together, so the error is worked out from the recordings.
    """
    changes = np.array([(new.accuracies - old.accuracies).sum() for old, new in zip(before, after, strict=True)])
    n_neurons = np.array([len(outcome.accuracies) for outcome in before])
    mean = changes.sum() / n_neurons.sum()
    variance = np.square(changes - mean * n_neurons).sum() * len(changes) / max(len(changes) - 1, 1)
    return mean, np.sqrt(variance) / n_neurons.sum()


def row(name, before, after):
    def both(figure, digits=0):
        return " → ".join(f"{figure(side):.{digits}f}" for side in (before, after))

    def total(field):
        return lambda side: sum(getattr(outcome, field) for outcome in side)

    change, error = difference(before, after)
    return {
        "": name,
        "neurons": sum(len(outcome.accuracies) for outcome in before),
        "accuracy": both(lambda side: np.concatenate([outcome.accuracies for outcome in side]).mean(), 3),
        "change": f"{change:+.3f} ± {error:.3f}",
        "surplus": both(total("surplus")),
        "good": both(total("n_good")),
        "wrongly good": both(total("n_wrongly_good")),
        "accurate that are good": both(lambda side: total("n_accurate_and_good")(side) / total("n_accurate")(side), 2),
        "CPU, s": both(total("cpu_s")),
    }


def rows_by_kind(draws, before, after):
    rows = []
    for kind in dict.fromkeys(map(kind_of, draws)):
        places = [place for place, draw in enumerate(draws) if kind_of(draw) == kind]
        rows.append(row(kind, [before[place] for place in places], [after[place] for place in places]))
    return [*rows, row("all", before, after)]
