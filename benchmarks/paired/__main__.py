"""Compares two versions, or switches off each special case of the learner in turn.

python -m benchmarks.paired HEAD                    # a commit or a folder, against this checkout
python -m benchmarks.paired . --set units.publication.MOST_DOUBT=0.35
python -m benchmarks.paired --rules

Decide on some draws, and report the figures of others.
"""

import argparse
import json

from benchmarks.common import report
from benchmarks.paired.versions import HERE, outcomes, row, rows_by_kind

RULES = {
    "units.sums.is_sum": False,
    "units.sums._meet_by_chance": False,
    "units.fragments.is_leftover": False,
    "units.publication.is_lost_in_background": False,
    "units.publication.is_spike_like": True,
    "units.upkeep.YOUNG_SPIKES": 0,
    "units.templates.FATIGUE_RIDGE": 1e9,
    "units.templates.OUTLIER_MISFIT": 1e9,
    "units.track.MOST_MISFIT_SHARE": 0,
    "units.track.MISFIT_SD": 1e9,
    "clustering.one_or_two.are_halves_of_one": False,
    "clustering.one_or_two._is_continuum": False,
    "clustering.one_or_two.LOG_VARIANCE_SD": 1e9,
    "clustering.splitting.CHOICE_EVIDENCE": 0.0,
    "clustering.splitting.REFIT_EVIDENCE_PER_SPIKE": 1e9,
    "clustering.pool.OVERLAP_SIGMA": 1e9,
    "spikes.trains.are_interleaved": True,
    "matching.matches.LARGEST_SIZE": 1e9,
}
"""Under `rtsort.learning`, with the value that switches each off."""


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("before", nargs="?", default=str(HERE), help="A commit, or a folder that holds `rtsort`.")
    parser.add_argument("--after", default=str(HERE))
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="A change to --after.")
    parser.add_argument("--rules", action="store_true")
    parser.add_argument("--draws", default="0-99", metavar="FIRST-LAST")
    arguments = parser.parse_args()
    first, last = map(int, arguments.draws.split("-"))
    draws = list(range(first, last + 1))

    before = outcomes(arguments.before, {}, draws)
    if arguments.rules:
        rows = []
        for name, off in RULES.items():
            rows.append(row(name, before, outcomes(arguments.after, {name: off}, draws)))
            print(*rows[-1].values(), sep="  ", flush=True)
        report("rules", rows)
    else:
        changes = {name: json.loads(value) for name, value in (change.split("=") for change in arguments.set)}
        report("paired", rows_by_kind(draws, before, outcomes(arguments.after, changes, draws)))


if __name__ == "__main__":
    main()
