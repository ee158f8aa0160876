"""Did the recording go well? Each check gives one line of the report's first screen."""

from collections import Counter
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rtsort.core import carry_over_words
from rtsort.core.carry_over import Account
from rtsort.core.trust import spells_in_words
from rtsort.storage.finished_run import FinishedRun
from rtsort.viewers.glossary import VERDICTS
from rtsort.viewers.report.markup import counted
from rtsort.viewers.report.timeline import History
from rtsort.viewers.report.units import verdict_of

NOTABLE_SHARE = 0.01
"""Blanking, or the bound on work, is worth a look if it covers this share of the run."""
SERIOUS_SHARE = 0.05
"""Any gap or spell of untrusted sites is worth a look. They are a problem if they cover this share of the run."""
MOST_UNSORTED_SHARE = 0.5
NOTABLE_SHIFT_UM = 20.0
"""About the distance between two sites of a dense probe."""


class Level(IntEnum):
    FINE = 0
    LOOK = 1
    PROBLEM = 2


class Check(NamedTuple):
    name: str
    level: Level
    finding: str
    meaning: str
    section: str | None = None
    """The id of the part of the report that says more."""


def _look_if(condition: object) -> Level:
    return Level.LOOK if condition else Level.FINE


def _by_share(lost_s: float, run: FinishedRun) -> Level:
    return Level.PROBLEM if lost_s >= SERIOUS_SHARE * run.length_s else Level.LOOK


def _lengths_s(run: FinishedRun, kind: str) -> list[float]:
    return [length_s for _, length_s in run.spans_s(kind)]


def _storage(run: FinishedRun) -> Check:
    n_spikes_lost = run.description.get("spikes_not_stored", 0)
    n_samples_lost = (run.description.get("signal") or {}).get("samples_not_stored", 0)
    faults = []
    if run.is_going_on:
        faults.append("The run is still going.")
    elif run.was_recovered:
        faults.append("The run did not finish, and was recovered.")
    if n_spikes_lost:
        faults.append(f"{counted(n_spikes_lost, 'spike')} could not be stored.")
    if n_samples_lost:
        faults.append(f"{n_samples_lost / run.rate_hz:.1f} s of the signal could not be stored.")
    level = Level.PROBLEM if n_spikes_lost else _look_if(faults)
    finding = " ".join(faults) or "The run finished, and every spike was stored."
    return Check("Storage", level, finding, "Whether the run folder holds all that was sorted.")


def _units(run: FinishedRun) -> Check:
    meaning = " ".join(VERDICTS[verdict] for verdict in ("good", "multi-unit", "provisional"))
    if not run.units:
        return Check("Units", Level.PROBLEM, "none were found", meaning)
    counts = Counter(verdict_of(unit) for unit in run.units)
    parts = [f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict] or verdict == "good"]
    return Check("Units", _look_if(not counts["good"]), f"{len(run.units)}: {', '.join(parts)}", meaning, "units")


def _spikes(run: FinishedRun) -> Check:
    unsorted_share = np.count_nonzero(run.unit < 0) / max(1, len(run.sample))
    finding = f"{len(run.sample)}, of which {unsorted_share:.1%} unsorted"
    level = _look_if(unsorted_share > MOST_UNSORTED_SHARE or not len(run.sample))
    return Check("Spikes", level, finding, "An unsorted spike is one that no unit explains.")


def _earlier_units(account: Account) -> Check:
    finding = carry_over_words.fit_in_words(account)
    level = Level.PROBLEM
    if not account.is_trouble:
        finding += f" {carry_over_words.counts_in_words(account)}"
        level = _look_if(len(account.found) < account.n_earlier)
    meaning = "What became of the units of the loaded model, or of those before the tissue jumped."
    return Check("Earlier units", level, finding, meaning, "carry-over")


def _untrusted(run: FinishedRun) -> Check:
    meaning = "Times in which the model did not explain the signal on some sites, so that spikes there may be wrong."
    spells = run.trust.spells
    if not spells:
        was_checked = "untrusted_samples" in run.description.get("counters", {})
        return Check("Untrusted sites", Level.FINE, "none" if was_checked else "none recorded", meaning)
    untrusted_s = run.trust.n_samples(run.untrusted_until) / run.rate_hz
    finding = f"{untrusted_s:.1f} s in all: {spells_in_words(spells)}"
    return Check("Untrusted sites", _by_share(untrusted_s, run), finding, meaning, "spells")


def _gaps(run: FinishedRun) -> Check:
    meaning = "Times for which samples were missing. They hold no spikes."
    gaps_s = _lengths_s(run, "gap")
    if not gaps_s:
        return Check("Gaps", Level.FINE, "none", meaning)
    return Check("Gaps", _by_share(sum(gaps_s), run), f"{len(gaps_s)}, in all {sum(gaps_s):.3f} s", meaning, "events")


def _artefacts(run: FinishedRun) -> Check:
    blanked_s = _lengths_s(run, "artefact")
    finding = f"{len(blanked_s)}, in all {sum(blanked_s):.3f} s blanked" if blanked_s else "none"
    level = _look_if(sum(blanked_s) >= NOTABLE_SHARE * run.length_s)
    return Check("Artefacts", level, finding, "Times in which the signal was blanked. They hold no spikes.")


def _drift(history: History) -> Check:
    meaning = "The distance between the tissue's highest and lowest position along the probe."
    shifts_um = [entry["shift_um"] for entry in history if entry.get("shift_um") is not None]
    if not shifts_um:
        return Check("Drift", Level.FINE, "not estimated", meaning)
    range_um = max(shifts_um) - min(shifts_um)
    return Check("Drift", _look_if(range_um >= NOTABLE_SHIFT_UM), f"{range_um:.0f} µm", meaning, "positions")


def _pace(run: FinishedRun) -> Check:
    n_times_behind = sum(event["kind"] == "behind" for event in run.events)
    bounded_s = sum(_lengths_s(run, "overload"))
    behind = f"fell behind {counted(n_times_behind, 'time')}" if n_times_behind else "never fell behind"
    bound = f"; the bound on work was reached for {bounded_s:.3f} s in all" if bounded_s else ""
    meaning = "Behind the source, spikes go out late. At the bound on work, small or overlapping ones may be missed."
    level = _look_if(n_times_behind or bounded_s >= NOTABLE_SHARE * run.length_s)
    return Check("Keeping up", level, behind + bound, meaning)


def _interference(run: FinishedRun) -> Check:
    messages = dict.fromkeys(event["message"] for event in run.events if event["kind"] == "interference")
    meaning = "Mains hum, and other noise that is steady or that many sites share."
    finding = " ".join(messages) or "none"
    return Check("Interference", _look_if(messages), finding, meaning, "events" if messages else None)


def _bad_channels(run: FinishedRun) -> Check:
    bad = []
    if run.model:
        faults = zip(run.model.probe.channels, run.model.noise.faults, strict=True)
        bad = [f"{channel} ({fault})" for channel, fault in faults if fault]
    meaning = "Channels that were left out of sorting at the end of the run."
    return Check("Bad channels", _look_if(bad), ", ".join(bad) or "none", meaning)


def run_checks(run: FinishedRun, history: History) -> list[Check]:
    """The gravest come first."""
    checks = [_units(run), _spikes(run)]
    if run.carry_over:
        checks.append(_earlier_units(run.carry_over))
    checks += [_untrusted(run), _gaps(run), _artefacts(run), _drift(history)]
    checks += [_interference(run), _bad_channels(run), _pace(run), _storage(run)]
    return sorted(checks, key=lambda check: -check.level)


def conclusion(checks: list[Check]) -> tuple[Level, str]:
    worst = max(check.level for check in checks)
    names = ", ".join(check.name.lower() for check in checks if check.level == worst)
    words = {
        Level.FINE: "The recording went well.",
        Level.LOOK: f"No serious problem was found, but look at: {names}.",
        Level.PROBLEM: f"The recording has a problem with: {names}.",
    }
    return worst, words[worst]
