"""`count_spikes` and `subscribe` know what became of each unit, and `Bin.valid` says so."""

import contextlib
import dataclasses
import itertools
import json
import pickle

import numpy as np
import pytest

import rtsort
from benchmarks.harness.processes import free_endpoint, running, wait_until
from benchmarks.harness.stage import RATE_HZ, model_of, staged
from rtsort.daemon.messages import Renderer
from rtsort.sources.timing.sample_times import steady_times
from rtsort.system import clock
from rtsort.wire.publisher import Publisher
from tests.support.spells import tell, trusted, untrusted


class Scene:
    """Six units on channels 0, 5, 10, 16, 21 and 0. As in a daemon, an event is followed by the model that it is of."""

    def __init__(self, stage):
        self.stage = stage
        self.endpoint = stage.endpoint
        self.model = model_of(6)
        self.units = {unit.id: unit for unit in self.model.templates}
        stage.show(self.model)

    def change(self, kind, unit, fields, **details):
        """Without `fields`, the unit leaves the model."""
        if fields is None:
            del self.units[unit]
        else:
            self.units[unit] = dataclasses.replace(self.units[unit], **fields)
        reporter = self.stage.reporter
        with self.stage.lock:
            reporter.times = steady_times(clock.now(), RATE_HZ)
            reporter.tell(kind, f"{kind}.", unit=unit, **details)
            reporter.rendered = Renderer(1.0)(dataclasses.replace(self.model, templates=tuple(self.units.values())))
            reporter.summaries = reporter.rendered.summaries
            reporter.send_units()

    def name(self, unit, name):
        self.change("unit_named", unit, {"name": name}, name=name)

    def fire(self, units, channels=None, confidences=None):
        ones = [1] * len(units)
        fields = {"sample": ones, "time": [clock.now()] * len(units), "unit": units, "amplitude": ones}
        with self.stage.lock:
            self.stage.publisher.send(
                "spikes", fields | {"channel": channels or ones, "confidence": confidences or ones}
            )

    def bins(self, units=None, **options):
        return contextlib.closing(rtsort.count_spikes(units, 10, self.endpoint, timeout_s=30, **options))

    def counted(self, bins, *spikes, **columns):
        self.fire(*spikes, **columns)
        return next(counted.counts for counted in itertools.islice(bins, 2000) if any(counted.counts))


@pytest.fixture
def scene():
    with staged() as stage:
        yield Scene(stage)


def settles(bins, valid, complete=True):
    wanted = (list(map(bool, valid)), complete)
    return any((counted.valid, counted.complete) == wanted for counted in itertools.islice(bins, 2000))


def test_a_column_is_valid_only_while_it_counts_its_unit(scene, caplog):
    events = []
    with scene.bins([0, 1, 2, 3, 99, -1], on_event=events.append) as bins:
        assert settles(bins, [1, 1, 1, 1, 0, 1])
        scene.change("unit_muted", 0, {"muted": True})
        scene.change("unit_retired", 1, None)
        scene.change("unit_merged", 2, None, into=3)
        assert settles(bins, [0, 0, 0, 1, 0, 1])
        assert scene.counted(bins, [3, 3, -1, 4]) == [0, 0, 0, 2, 0, 1]

        scene.change("unit_unmuted", 0, {"muted": False})
        scene.change("unit_merged", 3, None, into=4)
        assert settles(bins, [1, 0, 0, 1, 0, 1])
        assert scene.counted(bins, [4, 0, 3]) == [1, 0, 0, 2, 0, 0]
        last = next(bins)
    _, counts, _, complete = last
    assert last == rtsort.Bin(last.start, counts, 0, complete) and pickle.loads(pickle.dumps(last)).valid == last.valid
    assert [(event["kind"], event["unit"]) for event in events[:2]] == [("unit_muted", 0), ("unit_retired", 1)]
    assert all(words in caplog.text for words in ("no unit 99", "0 is muted", "1 is retired", "column of unit 3"))


def test_both_clients_follow_names_and_the_merges_from_before_they_began(scene):
    scene.name(0, "place cell")
    scene.name(4, "fast")
    scene.change("unit_merged", 0, None, into=1)
    scene.change("unit_merged", 1, None, into=2)
    scene.change("unit_merged", 4, {"merged_into": 3}, into=3)
    with scene.bins([0, "fast", "later"]) as bins:
        assert settles(bins, [1, 1, 0])
        assert scene.counted(bins, [2, 2, 3, 5]) == [2, 1, 0]
        scene.name(5, "later")
        assert settles(bins, [1, 1, 1])
        scene.name(5, "renamed")
        assert scene.counted(bins, [5]) == [0, 0, 1]
    for asked in (0, "place cell"):
        with rtsort.subscribe(scene.endpoint, units=[asked]) as spikes:
            assert wait_until(lambda: scene.fire([3, 2, 5]) or spikes.get(0.02)).unit == 2


def test_a_name_that_two_units_bear_stands_for_neither(scene, caplog):
    scene.name(1, "twin")
    scene.name(2, "twin")
    with scene.bins(["twin", 0]) as bins:
        assert settles(bins, [0, 1]) and "Several units are named 'twin'" in caplog.text
        scene.name(1, "other")
        assert settles(bins, [1, 1])
        assert scene.counted(bins, [1, 2, 2]) == [2, 0]


def test_a_spell_spoils_the_bin_and_valid_says_in_which_column(scene):
    with scene.bins([0, 1], min_confidence=0.9) as bins:
        assert settles(bins, [1, 1])
        assert scene.counted(bins, [0, 0, 1], confidences=[0.95, 0.5, 0.89]) == [1, 0]
        tell(scene.stage, untrusted([5], [1], 0))
        assert settles(bins, [1, 0], complete=False)
        tell(scene.stage, trusted([5], 0))
        assert settles(bins, [1, 1])


def test_channels_count_sorted_and_unsorted_spikes(scene):
    with scene.bins(channels=np.array([5, 7, 10, 40])) as bins:
        assert settles(bins, [1, 1, 1, 0])
        assert scene.counted(bins, [1, -1, -1, 0], channels=[5, 5, 7, 0]) == [2, 1, 0, 0]
        scene.change("unit_muted", 2, {"muted": True})
        assert settles(bins, [1, 1, 0, 0])
        tell(scene.stage, untrusted([7], [], 0))
        assert settles(bins, [1, 0, 0, 0], complete=False)


def test_an_id_is_not_valid_after_a_restart_without_a_model(scene, caplog):
    stage = scene.stage
    with scene.bins([0, "fast"]) as bins:
        scene.name(1, "fast")
        assert settles(bins, [1, 1])
        with stage.lock:
            stage.publisher.close()
            stage.publisher = stage.reporter.publisher = Publisher(stage.endpoint, "second")
            stage.reporter.rendered = Renderer(1.0)(model_of(0))
        wait_until(lambda: next(bins) and "afresh" in caplog.text)
        assert next(bins).valid == [False, False]
        scene.units[1] = dataclasses.replace(scene.units[1], name="")
        scene.change("unit_born", 2, {"name": "fast"}, channel=10)
        assert settles(bins, [0, 1])
        assert scene.counted(bins, [1, 2, 2]) == [0, 2]


def test_listen_takes_a_name_and_gives_the_confidence_last(scene):
    scene.name(1, "CA1:fast")
    with running("listen", "--connect", scene.endpoint, "--unit", "CA1:fast", "--count", 1, "--json") as listen:
        wait_until(lambda: scene.fire([0, 1], confidences=[0.5, 0.75]) or listen.poll() is not None)
        (spike,) = [json.loads(line) for line in listen.output().splitlines() if line.startswith("{")]
    assert list(spike) == ["sample", "time", "unit", "channel", "amplitude", "daemon", "confidence"]
    assert (spike["unit"], spike["confidence"]) == (1, 0.75)


def test_bins_time_out_without_a_daemon():
    with pytest.raises(TimeoutError, match="Nothing came from"):
        next(rtsort.count_spikes([1], 10, free_endpoint(), timeout_s=0.05))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "either units or channels"),
        ({"units": [1], "channels": [1]}, "either units or channels"),
        ({"units": "fast"}, "list of ids or names"),
        ({"units": [1, "1"]}, "without repeats"),
        ({"channels": 32}, r"range\(32\)"),
        ({"channels": [1], "min_confidence": 0.5}, "no confidence"),
        ({"units": [1], "min_confidence": 90}, "0 to 1"),
        ({"units": [1], "timeout_s": 0}, "positive"),
        ({"units": [1], "bin_ms": 0}, "1 or more"),
    ],
)
def test_bad_arguments_are_explained_at_once(arguments, words):
    with pytest.raises(rtsort.RtsortError, match=words):
        rtsort.count_spikes(**arguments)
