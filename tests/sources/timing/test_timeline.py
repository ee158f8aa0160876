"""The timeline, driven offline by senders whose every stamp is known."""

from dataclasses import dataclass

import numpy as np
import pytest

from rtsort.sources.base import Chunk, SourceLost
from rtsort.sources.live.lsl_inlet import UnstampedStart
from rtsort.sources.timing.clock_model import ClockModel, slope_under
from rtsort.sources.timing.timeline import Timeline

RATE = 30000.0
START = 100.0


class Sender:
    """Pushes blocks, and stamps each with the time of its push, as liblsl does if it is given no stamp."""

    def __init__(self, seconds, block=64, ppm=0.0, lose=(), seed=0):
        self.rate = RATE * (1 + 1e-6 * ppm)
        self.rng = np.random.default_rng(seed)
        edges = [0, *(edge for first, count in lose for edge in (first, first + count)), int(seconds * RATE)]
        spans = zip(edges[::2], edges[1::2], strict=True)
        self.blocks = [np.arange(at, min(at + block, end)) for first, end in spans for at in range(first, end, block)]
        self.push = np.array([block[-1] for block in self.blocks]) / self.rate

    def late(self, delay_s):
        self.push = np.maximum.accumulate(self.push + delay_s)
        return self

    def jitter(self, mean_s):
        return self.late(self.rng.exponential(mean_s, len(self.push)))

    def stall(self, at_s, for_s, speed=50.0):
        since_s = self.push - at_s
        return self.late(np.where(since_s > 0, np.maximum(0, for_s - since_s * (1 - 1 / speed)), 0))

    def starve(self, at_s, for_s, speed, level_s=0.0):
        """It falls behind, stays there for `level_s`, and catches up."""
        most_s = for_s * (1 / speed - 1)
        corners_s = np.cumsum([at_s, for_s, level_s, 4 * most_s])
        return self.late(np.interp(self.push, corners_s, [0, most_s, most_s, 0]))

    def shift(self, by_s, from_s, until_s=np.inf):
        self.push = self.push + by_s * ((self.push >= from_s) & (self.push < until_s))
        return self


@dataclass
class Played:
    true: np.ndarray
    placed: np.ndarray
    time_error: np.ndarray
    timeline: Timeline

    @property
    def kinds(self):
        return [event.kind for event in self.timeline.events]

    def worst_s(self, from_s=2.0):
        return np.abs(self.time_error[self.true > from_s * RATE]).max()


def play(sender, read=1024, counter=None, by_arrival=False):
    """Column 0 is each sample's true index, and column 1 is what `counter` makes of that."""
    true = np.concatenate(sender.blocks)
    timeline = Timeline(RATE, 30000, None if counter is None or by_arrival else 1)
    pieces = []
    if by_arrival:
        for block, push in zip(sender.blocks, sender.push, strict=True):
            pieces += timeline.add(Chunk(block[:, None], START + push, 7000 + int(block[0])))
    else:
        last = np.repeat([block[-1] for block in sender.blocks], [len(block) for block in sender.blocks])
        stamps = START + np.repeat(sender.push, [len(block) for block in sender.blocks]) - (last - true) / RATE
        frames = np.column_stack([true, counter(true) if counter else true]).astype(np.float64)
        for at in range(0, len(true), read):
            pieces += timeline.add(Chunk(frames[at : at + read], stamps[at : at + read]))
    pieces += timeline.release()
    true = np.concatenate([piece.samples[:, 0] for piece in pieces])
    placed = [piece.first_sample + np.arange(len(piece.samples)) for piece in pieces]
    times = np.concatenate([piece.line.time_of(indices) for piece, indices in zip(pieces, placed, strict=True)])
    return Played(true, np.concatenate(placed), times - START - true / sender.rate, timeline)


def draw_sender(seed, lose=()):
    rng = np.random.default_rng(seed)
    block = int(rng.choice([16, 64, 256, 1024]))
    jitter_s = 10 ** rng.uniform(-4.3, -2.7)
    sender = Sender(14, block, rng.uniform(-200, 200), lose, seed).jitter(jitter_s)
    sender.stall(rng.uniform(2.5, 4), 10 ** rng.uniform(-2, 0.2), 10 ** rng.uniform(0.3, 2))
    sender.starve(rng.uniform(7, 8), rng.uniform(0.3, 1.0), rng.uniform(0.7, 0.95), rng.uniform(0, 1))
    return sender, 2.5e-4 + 3 * jitter_s * (block / RATE) ** 0.5


@pytest.mark.parametrize("seed", range(20))
def test_a_late_sender_changes_no_time_and_makes_no_gap(seed):
    sender, limit_s = draw_sender(seed)
    played = play(sender, by_arrival=seed % 2)
    np.testing.assert_array_equal(played.placed, played.true)
    assert played.worst_s() < limit_s and not played.kinds
    assert played.timeline.describe()["rate_hz"] == pytest.approx(sender.rate, rel=4e-5)


@pytest.mark.parametrize("seed", range(20, 32))
def test_counted_losses_are_exact_whatever_the_stamps_do(seed):
    rng = np.random.default_rng(seed)
    lose = [(first + int(rng.integers(40000)), int(10 ** rng.uniform(0, 4))) for first in (10000, 80000, 220000)]
    sender, limit_s = draw_sender(seed, lose)
    played = play(sender, counter=lambda true: (true - 200_000) % 2**24, by_arrival=seed % 2)
    np.testing.assert_array_equal(played.placed, played.true)
    assert played.worst_s() < limit_s and not played.kinds


@pytest.mark.parametrize("seed", range(40, 46))
def test_the_same_stamps_give_the_same_places_and_times_in_reads_of_any_size(seed):
    sender, _ = draw_sender(seed, lose=[(380_000, 900)])
    small, large = play(sender, read=97), play(sender, read=5000)
    np.testing.assert_array_equal(small.placed, large.placed)
    np.testing.assert_array_equal(small.time_error, large.time_error)


@pytest.mark.parametrize("lost", [1, 500, 90000])
@pytest.mark.parametrize("read", [8, 1000])
def test_exact_stamps_give_exact_gaps(lost, read):
    played = play(Sender(5, lose=[(30003, lost), (30103 + lost, 97)], ppm=60), read)
    np.testing.assert_array_equal(played.placed, played.true)
    assert played.worst_s(0) < 2e-5 and played.timeline.describe()["gaps_from"] == "exact_stamps"


@pytest.mark.parametrize("by_s", [-0.05, -0.001, -2e-5, 2e-5, 0.001, 0.05])
def test_one_odd_stamp_of_an_exact_sender_changes_nothing(by_s):
    played = play(Sender(6, 1000, lose=[(130_007, 30)]).shift(by_s, 3, 3.04))
    np.testing.assert_array_equal(played.placed, played.true)
    assert played.worst_s(0) < 1e-4 and not played.kinds


@pytest.mark.parametrize("seed", range(6))
def test_a_gap_among_jittery_stamps_is_measured(seed):
    played = play(Sender(4, 30, lose=[(60000, 500)], seed=seed).jitter(3e-4))
    error = played.placed - played.true
    assert not error[:60000].any() and np.abs(error[72000:]).max() <= 1


def test_a_gap_that_was_only_lateness_is_owned_up_to():
    sender = Sender(8).jitter(2e-4)
    played = play(sender.late(np.interp(sender.push, [3, 3.001, 4, 4.2], [0, 0.1, 0.1, 0])))
    (event,) = played.timeline.events
    assert event.kind == "clock_stepped" and played.worst_s(5) < 3e-4
    assert event.details["gap_too_long_by"] == pytest.approx((played.placed - played.true)[-1], abs=5)


@pytest.mark.parametrize(("by_s", "counter"), [(-0.05, None), (0.05, np.asarray)])
def test_a_step_of_the_clock_is_followed_and_announced(by_s, counter):
    played = play(Sender(10).jitter(2e-4).shift(by_s, 3), counter=counter)
    (event,) = played.timeline.events
    assert event.kind == "clock_stepped" and event.details["step_ms"] == pytest.approx(1000 * by_s, abs=0.2)
    assert played.time_error[-1] == pytest.approx(by_s, abs=2e-4) and played.placed[-1] == played.true[-1]


@pytest.mark.parametrize("ppm", [-500_000, -23_437, -1000, 600, 24_000, 1_000_000])
@pytest.mark.parametrize("jitter_s", [0, 3e-4])
def test_a_wrong_rate_is_announced_and_makes_no_gap(ppm, jitter_s):
    played = play(Sender(12, ppm=ppm).jitter(jitter_s))
    (event,) = [event for event in played.timeline.events if event.kind == "rate_wrong"]
    assert event.details["rate_hz"] == pytest.approx(RATE * (1 + 1e-6 * ppm), rel=1e-4)
    np.testing.assert_array_equal(played.placed, played.true)
    assert played.worst_s(8) < 3e-4 + 64 * abs(1 / played.timeline.describe()["rate_hz"] - 1 / RATE)


def test_a_sender_that_keeps_falling_behind_is_announced():
    sender = Sender(20).jitter(2e-4)
    played = play(sender.late(0.05 * np.maximum(0, sender.push - 4)))
    assert played.kinds == ["stamps_late"] and played.timeline.describe()["uncertainty_ms"] > 700


@pytest.mark.parametrize("by_arrival", [False, True])
def test_samples_that_come_twice_are_dropped_and_announced(by_arrival):
    sender = Sender(4, 60)
    order = np.r_[:1000, 950 : len(sender.push)]
    sender.blocks, sender.push = [sender.blocks[k] for k in order], sender.push[order]
    played = play(sender.jitter(2e-4), counter=np.asarray, by_arrival=by_arrival)
    np.testing.assert_array_equal(played.true, np.arange(120_000))
    np.testing.assert_array_equal(played.placed, played.true)
    assert [(event.kind, event.details) for event in played.timeline.events] == [
        ("samples_repeated", {"n_samples": 3000})
    ]


@pytest.mark.parametrize(
    ("counter", "kinds"),
    [
        (lambda true: true % 50_000, ["counter_reset"] * 2),
        (lambda true: np.where((true > 40_000) & (true < 50_000), 40_000, true), ["counter_lost", "counter_back"]),
        (lambda true: np.random.default_rng(0).integers(-40, 40, len(true)), ["counter_lost"]),
    ],
    ids=["wraps early", "stands still", "an electrode"],
)
def test_a_counter_that_does_not_count_loses_no_sample(counter, kinds):
    played = play(Sender(4).jitter(2e-4), counter=counter)
    np.testing.assert_array_equal(played.true, np.arange(120_000))
    np.testing.assert_array_equal(played.placed, played.true)
    assert played.kinds == kinds


def test_a_float32_counter_is_given_up_when_it_outgrows_its_type():
    timeline = Timeline(RATE, 30000, 0)
    for first in range(0, 9000, 100):
        indices = first + np.arange(100)
        timeline.add(Chunk((2**24 - 4050 + indices[:, None]).astype(np.float32), START + indices / RATE))
    assert [event.kind for event in timeline.events] == ["counter_lost"] and timeline.next_sample == 9000


@pytest.mark.parametrize(("n_lost", "late_s"), [(3000, 1.4), (3000 + 65536, 0.0), (60000, 0.0)])
def test_a_short_counter_has_gone_round_only_if_the_clock_agrees_closely(n_lost, late_s):
    timeline, rng = Timeline(RATE, 30000, 0), np.random.default_rng(0)
    for first, delay_s in [*((first, 0.0) for first in range(0, 30000, 100)), (30000 + n_lost, late_s)]:
        indices = first + np.arange(100)
        frames = np.column_stack([indices, rng.integers(-99, 99, 100)]).astype(np.int16)
        pieces = timeline.add(Chunk(frames, START + delay_s + indices / RATE))
    assert pieces[0].first_sample == 30000 + n_lost


def test_numbers_that_start_again_end_the_connection():
    timeline, rng = Timeline(RATE, 30000), np.random.default_rng(0)
    timeline.add(Chunk(rng.normal(size=(9000, 2)), START, 0))
    with pytest.raises(SourceLost, match="restarted"):
        timeline.add(Chunk(rng.normal(size=(600, 2)), START + 1, 0))


@pytest.mark.parametrize("ppm", [-100, 100])
@pytest.mark.parametrize("jitter_s", [0, 2e-4])
def test_time_stays_right_for_an_hour_while_the_rig_clock_warms_up(ppm, jitter_s):
    clock, rng = ClockModel(RATE, True), np.random.default_rng(2)
    true = START + np.cumsum(0.1 * (1 + 1e-6 * np.linspace(ppm, ppm + 20, 36000)))
    for k, late_s in enumerate(rng.exponential(jitter_s, len(true))):
        assert k < 30 or abs(clock.line.time_of(3000 * k) - true[k]) < 1e-5 + jitter_s
        assert clock.add(3000 * k, true[k] + late_s, 1) is None


@pytest.mark.parametrize("seed", range(10))
def test_the_slope_equals_that_of_the_best_line_through_any_two_points(seed):
    rng = np.random.default_rng(seed)
    x, y = np.sort(rng.random(30)), rng.exponential(1, 30)
    first, second = np.triu_indices(30, 1)
    slopes = (y[second] - y[first]) / (x[second] - x[first])
    heights = (y - slopes[:, None] * (x - x.mean())).min(axis=1)
    assert slope_under(x, y) == pytest.approx(slopes[heights.argmax()])


def test_samples_from_the_middle_of_a_chunk_get_their_time_from_the_next():
    start, samples = UnstampedStart(RATE), np.arange(50)[:, None]
    stamps = np.concatenate([np.arange(1, 21) / RATE, 9000 + np.arange(20, 50) / RATE])
    assert not len(start.mend(samples[:12], stamps[:12])[0])
    mended_samples, mended_stamps = start.mend(samples[12:], stamps[12:])
    np.testing.assert_array_equal(mended_samples, samples)
    np.testing.assert_allclose(mended_stamps, 9000 + np.arange(50) / RATE, rtol=0, atol=1e-9)
