"""The account of earlier units in words, so that the terminal, the monitor and the report all say the same."""

import math
from typing import NamedTuple

from rtsort.core.carry_over import Account
from rtsort.core.model import SURE_IDENTITY
from rtsort.core.trust import as_ranges, named

REFUSED = (
    "The model does not fit this signal, so nothing is labelled with it. It may be of another animal, or the probe "
    "has moved far, or the channels are in another order."
)


class Group(NamedTuple):
    """Units that have fared alike."""

    name: str
    n_units: int
    units: str
    """Their ids, with whatever is known of each."""


def probability_in_words(probability: float) -> str:
    """Rounded down, so that a unit never looks surer than it is."""
    hundredths = math.floor(round(100 * probability, 6))
    return f"{hundredths / 100:.2f}"


def _shift_and_gain(account: Account) -> str:
    shift = "no shift"
    if round(account.shift_um):
        shift = f"a shift of {abs(account.shift_um):.0f} µm {'up' if account.shift_um > 0 else 'down'} the probe"
    if account.gain != 1:
        return f"{shift} and a gain of {account.gain:.3g}"
    return shift if account.gain_changes else f"{shift} and the same gain"


def fit_in_words(account: Account) -> str:
    """What all units share, in whole sentences."""
    if account.fit == "checking":
        return "It is not known yet whether the model fits."
    if account.fit == "refused":
        return f"{REFUSED} All units were learned afresh." if account.new else REFUSED
    if account.fit == "discarded":
        return "The earlier units were given up, and learning started afresh."
    if account.fit == "outdated":
        return (
            f"The model is out of date: it would fit with {_shift_and_gain(account)}. It is not adapted while learning "
            "is off or frozen, so its labels cannot be trusted."
        )
    opening = "The model fits" if account.origin == "model" else "The tissue has jumped"
    sentences = [f"{opening}, with {_shift_and_gain(account)}."]
    for change in account.gain_changes:
        sentences.append(f"The gain changed {change['gain']:.3g}-fold on {named('channel', change['channels'])}.")
    return " ".join(sentences)


def _by_probability(identities: dict[int, float]) -> str:
    """Such as `0-3, 7 (1.00); 5 (0.97)`, the surest first."""
    units_by_words: dict[str, list[int]] = {}
    for unit, identity in identities.items():
        units_by_words.setdefault(probability_in_words(identity), []).append(unit)
    return "; ".join(f"{as_ranges(units)} ({words})" for words, units in sorted(units_by_words.items(), reverse=True))


def groups(account: Account) -> list[Group]:
    """Those that have any units. The found ones come first."""
    merges = ", ".join(f"{unit} into {into}" for unit, into in account.merged.items())
    every_group = [
        Group("found again", len(account.found), _by_probability(account.found)),
        Group("likely", len(account.likely), _by_probability(account.likely)),
        Group("unconfirmed", len(account.unconfirmed), as_ranges(account.unconfirmed)),
        Group("missing", len(account.missing), as_ranges(account.missing)),
        Group("found, then retired", len(account.retired), as_ranges(account.retired)),
        Group("merged", len(account.merged), merges),
        Group("new", len(account.new), as_ranges(account.new)),
    ]
    return [group for group in every_group if group.n_units]


def counts_in_words(account: Account) -> str:
    """Such as `12 of 15 loaded units found again; 1 likely; 2 missing; 3 new.`"""
    which = "loaded" if account.origin == "model" else "earlier"
    noun = "unit" if account.n_earlier == 1 else "units"
    parts = [f"{len(account.found)} of {account.n_earlier} {which} {noun} found again"]
    parts += [f"{group.n_units} {group.name}" for group in groups(account) if group.name != "found again"]
    return "; ".join(parts) + "."


MEANING = (
    "Brackets give, for each unit before them, the probability that it is the neuron that had its id. "
    f"A unit counts as found again from {SURE_IDENTITY} on."
)
