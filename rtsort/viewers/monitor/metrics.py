"""The daemons' status in Prometheus's text format."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from rtsort.viewers.state import DaemonView

_QUANTILES = {"p50": "0.5", "p99": "0.99", "max": "1"}


def _samples(view: DaemonView) -> Iterator[tuple[str, dict[str, object], float]]:
    """A daemon that is not heard has no figures, rather than its last ones."""
    status, is_up = view.status, view.state not in ("absent", "gone", "finished")
    yield "up", {}, is_up
    yield "state", {"state": view.state}, 1
    if not is_up:
        return
    yield from ((f"{name}_total", {}, count) for name, count in status["counters"].items() if name.isidentifier())
    yield "load", {}, status["load"]
    yield "lag_seconds", {}, status["lag_ms"] / 1000
    yield "units", {}, len(status["unit_ids"])
    if view.is_live:
        for unit, rate_hz in zip(
            [*status["unit_ids"], -1], [*status["rates_hz"], status["unsorted_rate_hz"]], strict=True
        ):
            yield "unit_rate_hertz", {"unit": unit}, rate_hz
        for part, levels in (status["latency_ms"] or {}).items():
            for level, quantile in _QUANTILES.items():
                yield "latency_seconds", {"part": part, "level": quantile}, levels[level] / 1000


def prometheus_text(views: Sequence[DaemonView]) -> str:
    families = defaultdict(list)
    for view in views:
        for name, labels, value in _samples(view):
            escaped = {
                key: str(text).replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
                for key, text in {"daemon": view.endpoint, **labels}.items()
            }
            shown = ",".join(f'{key}="{text}"' for key, text in escaped.items())
            families[name].append(f"rtsort_{name}{{{shown}}} {float(value)!r}\n")
    return "".join(
        f"# TYPE rtsort_{name} {'counter' if name.endswith('_total') else 'gauge'}\n{''.join(lines)}"
        for name, lines in families.items()
    )
