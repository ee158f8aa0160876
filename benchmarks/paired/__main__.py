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
    "units.sums.may_be_overlaps": False,
    "units.fragments.is_leftover": False,
    "units.fragments.is_spikelet": False,
    "units.fragments.is_copy": False,
    "units.pairs.is_most_of": False,
    "units.pairs._has_taken_over": False,
    "units.publication.is_lost_in_background": False,
    "units.publication.is_spike_like": True,
    "units.upkeep.CERTAIN_DOUBT": 0.0,
    "clustering.one_or_two.are_halves_of_one": False,
    "clustering.one_or_two._is_continuum": False,
    "clustering.grouping.CHOICE_EVIDENCE": 0.0,
    "clustering.grouping.TWO_CUTS_SPIKES": 1e9,
    "clustering.grouping.REFIT_EVIDENCE_PER_SPIKE": 1e9,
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
        rows = [row(name, before, outcomes(arguments.after, {name: off}, draws)) for name, off in RULES.items()]
        report("rules", rows)
    else:
        changes = {name: json.loads(value) for name, value in (change.split("=") for change in arguments.set)}
        report("paired", rows_by_kind(draws, before, outcomes(arguments.after, changes, draws)))


if __name__ == "__main__":
    main()
