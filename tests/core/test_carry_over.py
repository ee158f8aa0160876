"""The account of earlier units, from made-up events."""

import msgpack

from rtsort.core.carry_over import Account, CarryOverLog
from rtsort.core.carry_over_words import counts_in_words, fit_in_words, groups, probability_in_words

FIT = {"shift_um": -12.0, "gain": 2.0, "explained_share": 0.8}


def tell(log, kind, **details):
    log.take_event({"kind": kind, **details})


def test_each_loaded_unit_is_in_one_group():
    log = CarryOverLog(range(8))
    assert log.account({}).unconfirmed == list(range(8))  # The daemon has no model in use while it awaits its source.
    tell(log, "model_fits", **FIT)
    tell(log, "unit_missing", unit=3)
    tell(log, "unit_found", unit=5, probability=0.96)
    for unit in (4, 5, 7):
        tell(log, "unit_retired", unit=unit)
    tell(log, "unit_merged", unit=6, into=0)
    for unit in (20, 21, 7):
        tell(log, "unit_born", unit=unit)
    tell(log, "unit_merged", unit=21, into=7)
    account = log.account({0: 1.0, 1: 0.949, 2: 0.5, 3: 0.1, 7: 0.97, 20: 1.0})
    assert [(group.name, group.units) for group in groups(account)] == [
        ("found again", "0 (1.00); 7 (0.97)"),
        ("likely", "1 (0.94)"),
        ("unconfirmed", "2"),
        ("missing", "3, 4"),
        ("found, then retired", "5"),
        ("merged", "6 into 0"),
        ("new", "20"),
    ]
    assert counts_in_words(account).startswith("2 of 8 loaded units found again; 1 likely; 1 unconfirmed; 2 missing")
    assert fit_in_words(account) == "The model fits, with a shift of 12 µm down the probe and a gain of 2."
    sent = msgpack.unpackb(msgpack.packb(account.plain() | {"from_a_newer_release": 1}))
    assert Account.from_status({"carry_over": sent}) == account
    assert Account.from_status({}) is None
    assert 3 in log.account({3: 0.99}).found
    assert probability_in_words(0.57) == "0.57"


def test_a_jump_opens_an_account_but_never_makes_a_new_unit_a_loaded_one():
    without_model = CarryOverLog()
    with_model = CarryOverLog([0])
    for log in (without_model, with_model):
        tell(log, "unit_born", unit=1)
    assert without_model.account({1: 1.0}) is None
    for log in (without_model, with_model):
        tell(log, "tissue_jumped", shift_um=20.0)
        tell(log, "gain_changed", gain=0.5, channels=[0, 1, 2])
    account = without_model.account({1: 0.99})
    assert (account.origin, account.found, account.shift_um) == ("jump", {1: 0.99}, 20.0)
    assert fit_in_words(account).endswith("up the probe. The gain changed 0.5-fold on channels 0-2.")
    assert with_model.account({0: 0.5, 1: 0.99}).new == [1]


def test_an_outdated_model_fits_once_it_may_adapt():
    log = CarryOverLog([0])
    tell(log, "model_outdated", **FIT)
    assert log.account({0: 0.0}).is_trouble
    tell(log, "resumed")
    assert log.account({0: 0.5}).fit == "fits"
    tell(log, "relearn")
    assert log.account({}).fit == "discarded"


def test_a_refusal_stays_unless_it_would_hide_later_trouble():
    log = CarryOverLog([0, 1])
    tell(log, "model_refused", explained_share=0.02)
    for unit in (0, 1):
        tell(log, "unit_retired", unit=unit)
    tell(log, "unit_born", unit=2)
    tell(log, "tissue_jumped", shift_um=20.0)
    account = log.account({2: 1.0})
    assert (account.fit, account.missing, account.new) == ("refused", [0, 1], [2])
    tell(log, "model_outdated", **FIT)
    account = log.account({2: 0.0})
    assert (account.fit, account.unconfirmed) == ("outdated", [2])
