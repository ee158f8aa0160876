"""The counts of a run, as `status` and run.json give them."""

from collections import Counter

from rtsort.core.records import Event

SPANS = ("gap", "artefact", "overload")
"""Kinds of event that last for `n_samples`."""


def new_counters() -> Counter[str]:
    names = ["samples", "spikes", "unsorted", "markers", "untrusted_samples"]
    for kind in SPANS:
        names += [f"{kind}s", f"{kind}_samples"]
    return Counter(dict.fromkeys(names, 0))


def count_event(counters: Counter[str], event: Event) -> None:
    if event.kind == "marker":
        counters["markers"] += 1
    elif event.kind in SPANS:
        counters[f"{event.kind}s"] += 1
        counters[f"{event.kind}_samples"] += event.details["n_samples"]
