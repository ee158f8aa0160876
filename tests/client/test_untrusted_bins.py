"""`count_spikes` marks the bins of a unit whose sites cannot be trusted."""

import contextlib
import itertools
import time

import rtsort
from benchmarks.harness.processes import Tap
from benchmarks.harness.stage import staged
from rtsort.system import clock
from tests.support.spells import tell, trusted, untrusted


def bins_of(stage, *units):
    return contextlib.closing(rtsort.count_spikes(units, 10, stage.endpoint))


def becomes_complete(bins):
    return any(counted.complete for counted in itertools.islice(bins, 2000))


def test_bins_are_incomplete_for_as_long_as_a_counted_unit_is_affected():
    with staged() as stage, Tap(stage.endpoint) as tap:
        tell(stage, untrusted([2, 3], [1], 0))
        stage.reporter.next_sample = 500
        status = tap.wait("status", lambda status: status["counters"]["untrusted_samples"] == 500)
        spell = {"channels": [2, 3], "units": [1], "cause": "noise", "began_at": 0, "message": "The noise has trebled."}
        assert status["untrusted"] == [spell]
        with bins_of(stage, 0) as elsewhere:
            assert becomes_complete(elsewhere)
        with bins_of(stage, -1) as unsorted:
            assert not any(counted.complete for counted in itertools.islice(unsorted, 10))

        with bins_of(stage, 0, 1) as latecomer:
            assert not any(complete for _, _, _, complete in itertools.islice(latecomer, 10))
            tell(stage, trusted([2], 100))
            assert not any(counted.complete for counted in itertools.islice(latecomer, 10))
            tell(stage, trusted([3], 300))
            assert becomes_complete(latecomer)
            status = tap.wait("status", lambda status: status["counters"]["untrusted_samples"] == 300)
            assert status["untrusted"] == []

            # A reader that sleeps through a whole spell still gets each of its bins marked.
            tell(stage, untrusted([2], [1], 400))
            began = clock.now()
            time.sleep(0.1)
            ended = clock.now()
            tell(stage, trusted([2], 500))
            tap.wait(
                "status", lambda status: status["counters"]["untrusted_samples"] == 400 and not status["untrusted"]
            )
            missed = itertools.takewhile(lambda counted: counted.start < ended, latecomer)
            assert not any(counted.complete for counted in missed if counted.start > began)
            assert becomes_complete(latecomer)
