import subprocess
import sys

import msgpack
import pytest
import zmq

import rtsort


class Sender:
    """Speaks the wire format from its description alone."""

    def __init__(self):
        self.socket = zmq.Context.instance().socket(zmq.XPUB)
        self.endpoint = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"

    def await_subscriber(self):
        for _ in ("spikes", "event"):
            assert self.socket.poll(5000)
            self.socket.recv()

    def send(self, topic, seq, run="a", **fields):
        self.socket.send_multipart([topic.encode(), msgpack.packb({"v": 1, "seq": seq, "run": run, **fields})])

    def spikes(self, seq, *units, run="a"):
        ones = [1] * len(units)
        self.send(
            "spikes", seq, run, sample=[seq] * len(units), time=ones, unit=units, channel=ones, amplitude=ones, new=0
        )


@pytest.fixture
def senders():
    both = Sender(), Sender()
    yield both
    for sender in both:
        sender.socket.close(0)


def subscribed(*senders, **options):
    subscription = rtsort.subscribe([sender.endpoint for sender in senders], **{"timeout_s": 5} | options)
    for sender in senders:
        sender.await_subscriber()
    return subscription


def test_importing_the_client_loads_no_heavy_library():
    code = "import sys, rtsort; rtsort.subscribe().close(); print({'numba', 'scipy', 'pylsl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_exists():
    assert all(getattr(rtsort, name) for name in rtsort.__all__)


def test_filters_units_polls_and_times_out(senders):
    with subscribed(senders[0], units=[3], timeout_s=0.3) as spikes:
        assert spikes.poll() == [] and spikes.get(0.01) is None
        senders[0].spikes(0, 1, 3, -1, 3)
        assert spikes.poll(5) == [rtsort.Spike(0, 1, 3, 1, 1)] * 2
        senders[0].spikes(1, 4)
        with pytest.raises(TimeoutError, match="No spike came"):
            next(spikes)


def test_loss_is_noticed_and_costs_no_further_spike(senders):
    with subscribed(senders[0], on_loss="raise") as spikes:
        for seq in (7, 8, 12):
            senders[0].spikes(seq, 0)
        assert [next(spikes).sample, next(spikes).sample] == [7, 8]
        with pytest.raises(rtsort.MessagesLost) as caught:
            next(spikes)
        assert caught.value.count == spikes.n_lost == 3 and next(spikes).sample == 12


def test_a_restart_is_no_loss_and_a_merge_is_followed(senders, caplog):
    events = []
    with subscribed(senders[0], units=[3], on_event=events.append) as spikes:
        senders[0].spikes(50, 3)
        senders[0].send("event", 0, kind="unit_merged", unit=3, into=1, message="Unit 3 merged into unit 1.")
        senders[0].spikes(0, 1, run="b")
        assert [next(spikes).unit, next(spikes).unit] == [3, 1] and spikes.n_lost == 0
    assert events[0]["into"] == 1 and "restarted" in caplog.text and "follows it" in caplog.text


def test_what_befell_a_unit_before_the_subscription_is_followed_or_told(senders, caplog):
    with subscribed(senders[0], units=[1, 4, 9, -1]) as spikes:
        assert senders[0].socket.poll(5000) and senders[0].socket.recv() == b"\x01units"
        units = [{"id": 2, "muted": False}, {"id": 4, "muted": True}]
        senders[0].send("units", 0, units=[])
        senders[0].send("units", 5, units=units, merged=[[1, 2]], probe={})
        senders[0].spikes(0, 2)
        assert next(spikes).unit == 2 and spikes.n_lost == 0
        assert senders[0].socket.poll(5000) and senders[0].socket.recv() == b"\x00units"
    told = zip(("merged into unit 2", "4 is muted", "no unit 9"), caplog.messages, strict=True)
    assert all(words in message for words, message in told)


@pytest.mark.parametrize("units", [3, "my cell", [""], [None], [()]])
def test_units_that_are_no_list_of_ids_are_explained(units):
    with pytest.raises(rtsort.RtsortError, match="list of ids"):
        rtsort.subscribe(units=units)


def test_daemons_are_kept_apart(senders):
    with subscribed(*senders, units=[(0, 2), (1, 5)]) as spikes:
        for sender in senders:
            sender.spikes(0, 2, 5)
        assert {(spike.daemon, spike.unit) for spike in (next(spikes), next(spikes))} == {(0, 2), (1, 5)}
        assert spikes.get(0.1) is None
    with pytest.raises(rtsort.RtsortError, match="any of the daemons"):
        rtsort.subscribe([sender.endpoint for sender in senders], units=[2])


def test_confidence_filters_spikes_and_a_spike_still_has_six_values(senders):
    with subscribed(senders[0], min_confidence=0.9) as spikes:
        ones = [1, 1, 1]
        senders[0].send(
            "spikes",
            0,
            sample=[5, 6, 7],
            time=ones,
            unit=[2, 3, -1],
            channel=ones,
            amplitude=ones,
            confidence=[0.89, 0.97, 0],
        )
        (spike,) = spikes.poll(5)
        sample, _, unit, _, _, daemon = spike
        assert (sample, unit, daemon, spike.confidence) == (6, 3, 0, 0.97)
        assert spike == rtsort.Spike(6, 1, 3, 1, 1) and len(spike._asdict()) == 6
        senders[0].spikes(1, 3)
        with pytest.raises(rtsort.RtsortError, match="sends no confidences"):
            spikes.poll(5)
    with pytest.raises(rtsort.RtsortError, match="0 to 1"):
        rtsort.subscribe(min_confidence=99)
