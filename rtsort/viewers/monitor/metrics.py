"""The daemons' status in Prometheus's text format."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from rtsort.core.records import UNSORTED
from rtsort.viewers.state import DaemonView

_QUANTILES = {"p50": "0.5", "p99": "0.99", "max": "1"}


def _samples(view: DaemonView) -> Iterator[tuple[str, dict[str, object], float]]:
    """A daemon that is not heard has no figures, rather than its last ones."""
    status = view.status
    is_up = view.state not in ("absent", "gone", "finished")
    yield "up", {}, is_up
    yield "state", {"state": view.state}, 1
    if not is_up:
        return
    for name, count in status["counters"].items():
        if name == "untrusted_samples":
            yield name, {}, count  # It falls when a spell's end is dated back, which a counter of Prometheus must not.
        elif name.isidentifier():
            yield f"{name}_total", {}, count
    yield "load", {}, status["load"]
    yield "lag_seconds", {}, status["lag_ms"] / 1000
    yield "units", {}, len(status["unit_ids"])
    yield "untrusted_channels", {}, len(view.trust.channels)
    yield "untrusted_units", {}, len(view.trust.units.intersection(status["unit_ids"]))
    if view.is_live:
        for unit, rate_hz in zip(status["unit_ids"], status["rates_hz"], strict=True):
            yield "unit_rate_hertz", {"unit": unit}, rate_hz
        yield "unit_rate_hertz", {"unit": UNSORTED}, status["unsorted_rate_hz"]
        for part, levels in (status["latency_ms"] or {}).items():
            for level, quantile in _QUANTILES.items():
                yield "latency_seconds", {"part": part, "level": quantile}, levels[level] / 1000


def _escaped(label_value: object) -> str:
    return str(label_value).replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


def prometheus_text(views: Sequence[DaemonView]) -> str:
    families = defaultdict(list)
    for view in views:
        for name, own_labels, value in _samples(view):
            labels = {"daemon": view.endpoint, **own_labels}
            label_text = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
            families[name].append(f"rtsort_{name}{{{label_text}}} {float(value)!r}\n")
    lines = []
    for name, family in families.items():
        kind = "counter" if name.endswith("_total") else "gauge"
        lines.append(f"# TYPE rtsort_{name} {kind}\n")
        lines += family
    return "".join(lines)
