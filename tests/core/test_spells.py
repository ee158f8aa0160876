import numpy as np
import pytest

from rtsort.core.trust import TrustLog, spells_in_words, trust_among
from tests.support.spells import trusted, untrusted


def test_one_event_can_end_parts_of_several_spells():
    log = trust_among([untrusted([0, 1, 2], [5], 100), untrusted([7], [6], 150, "silence"), trusted([1, 7], 200)])
    spells = [(spell.channels, spell.began_at, spell.ended_at) for spell in log.spells]
    assert spells == [((1,), 100, 200), ((0, 2), 100, None), ((7,), 150, 200)]
    assert (log.channels, log.units) == ({0, 2}, {5})
    assert log.spans_of(6, 300) == [(150, 50)]
    assert spells_in_words(log.spells) == "channels 0-2, 7 (noise, silence), affecting units 5, 6"


@pytest.mark.parametrize("seed", range(5))
def test_a_sample_counts_once_however_spells_overlap_and_are_dated_back(seed):
    rng = np.random.default_rng(seed)
    log = TrustLog(most_ended=0)
    began_at = {}
    is_covered = np.zeros(20_000, bool)
    for now in range(100, len(is_covered), 10):
        channel = int(rng.integers(3))
        dated = now - int(rng.integers(40))
        if channel in began_at:
            is_covered[began_at.pop(channel) : dated] = True
            log.take_event(trusted([channel], dated))
        elif rng.random() < 0.3:
            began_at[channel] = dated
            log.take_event(untrusted([channel], [], dated))
        open_since = min(began_at.values(), default=now)
        assert log.n_samples(now) == is_covered[:open_since].sum() + now - open_since


def test_merges_splits_and_births_pass_a_spell_on():
    events = [
        untrusted([0], [1], 0),
        {"kind": "unit_born", "unit": 2, "channel": 0},
        {"kind": "unit_born", "unit": 3, "channel": 9, "split_from": 1},
        {"kind": "unit_born", "unit": 4, "channel": 9},
    ]
    assert trust_among(events).units == {1, 2, 3}
    log = trust_among([*events, trusted([0], 50), {"kind": "unit_merged", "unit": 1, "into": 4}])
    assert log.spans_of(4, 100) == [(0, 50)] and not log.units


def test_status_makes_up_for_lost_events():
    log = TrustLog()
    log.take_status({"sample": 20, "untrusted": [untrusted([0], [1], 10)]})
    assert log.units == {1}
    log.take_status({"sample": 30})
    assert not log.open and log.spans_of(1, 99) == [(10, 20)]
