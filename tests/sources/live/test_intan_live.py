"""The source `intan:`, against a mock of RHX."""

import contextlib
import time

import numpy as np
import pytest

from benchmarks.harness.processes import free_port
from rtsort.config import Input
from rtsort.core.errors import RtsortError
from rtsort.sources.base import SourceLost
from rtsort.sources.live import intan_commands
from rtsort.sources.opening import open_source
from rtsort.system import clock
from tests.support.intan import MockRhx

TRACES = np.random.default_rng(0).integers(-32768, 32768, (9973, 48)).astype(np.int16)


def reconnect(source):
    source.close()
    info = source.connect()
    source.start()
    return info


@contextlib.contextmanager
def started(mock, address=None, **options):
    with mock, contextlib.closing(open_source(address or mock.source, Input(**options))) as source:
        source.info = reconnect(source)
        yield source
    assert not any(command.startswith("set runmode") for command in mock.commands)


def take(source, mock, n_samples=3000, columns=slice(None)):
    """Reads and checks at least `n_samples`, and gives their numbers."""
    numbers, deadline = [], clock.now() + 10
    while len(numbers) < n_samples:
        assert clock.now() < deadline
        if chunk := source.read(0.01):
            samples = chunk.number - mock.first_number + np.arange(len(chunk.samples))
            assert np.array_equal(chunk.samples, TRACES[samples % len(TRACES), columns])
            assert mock.start + samples[-1] / mock.rate_hz <= chunk.stamps <= clock.now()
            numbers += (samples + mock.first_number).tolist()
    return numbers


def gaps(numbers):
    return [step - 1 for step in np.diff(numbers) if step != 1]


def test_addresses():
    assert open_source("intan:", Input()).name == "intan:127.0.0.1:5000"
    assert open_source("intan:rig:6000:7000", Input()).name == "intan:rig:6000"
    for address, stream in (("intan:rig:x", None), ("intan:1:2:3", None), ("intan:65535", None), ("intan:", "imec0")):
        with pytest.raises(RtsortError):
            open_source(address, Input(stream=stream))


@pytest.mark.parametrize("in_pieces", [False, True])
def test_it_brings_rate_gain_and_every_sample(in_pieces, caplog):
    mock = MockRhx(TRACES, 20000.0, headstages={"a": 32, "c": 16}, in_pieces=in_pieces)
    with started(mock) as source:
        assert not gaps(take(source, mock))
    info = source.info
    assert (info.rate_hz, info.n_channels, info.uv_per_bit) == (20000, 48, 0.195)
    assert info.channel_names[31:33] == ("A-031", "C-000") and "before you press Run" in caplog.text


def test_one_headstage_through_another_waveform_port():
    mock = MockRhx(TRACES, headstages={"a": 32, "c": 16})
    mock.call(mock.waveform_port.drop)
    mock.waveform_port.number = free_port()
    with started(mock, f"{mock.source}:{mock.waveform_port.number}", stream="C") as source:
        take(source, mock, columns=slice(32, None))


def test_gaps_are_exact_across_the_wrap():
    mock = MockRhx(TRACES, first_number=2**32 - 30000)
    with started(mock) as source:
        numbers = take(source, mock)
        mock.to_drop = 501
        numbers += take(source, mock, 33000)
    assert numbers[0] < 2**32 < numbers[-1] and gaps(numbers) == [501]


def test_it_names_the_switch_and_leaves_the_run_to_the_user():
    with pytest.raises(SourceLost, match="Network > Remote TCP Control"):
        open_source(f"intan:{free_port()}", Input()).connect()
    with MockRhx(TRACES, running=False) as mock:
        source = open_source(mock.source, Input())
        for _ in range(2):
            with pytest.raises(SourceLost, match="Press Run"):
                reconnect(source)
        assert mock.blocks_per_write == 1 and not mock.running
        mock.new_run()
        reconnect(source)
        take(source, mock)
        assert mock.commands.count("execute clearalldataoutputs") == 1


@pytest.mark.parametrize("first_number", [10**6, 3 * 2**30, 2**32 - 10**5])
def test_a_new_run_is_no_gap_and_costs_no_command_connection(first_number):
    mock = MockRhx(TRACES, first_number=first_number)
    with started(mock) as source:
        take(source, mock)
        mock.new_run()
        with pytest.raises(SourceLost, match="restarted"):
            for _ in range(100):
                source.read(0.1)
        reconnect(source)
        take(source, mock)


@pytest.mark.parametrize("change", ["add", "discard"])
def test_a_changed_set_of_signals_is_never_read_as_samples(change):
    mock = MockRhx(TRACES)
    with started(mock) as source:
        take(source, mock)
        mock.call(getattr(mock.enabled, change), "digital-in-1" if change == "add" else "a-005")
        with pytest.raises(SourceLost, match="48 signals"):
            take(source, mock, 10**6)
        reconnect(source)
        take(source, mock)


def test_a_late_reply_costs_no_command_connection(monkeypatch):
    mock = MockRhx(TRACES)
    with started(mock) as source:
        with monkeypatch.context() as patch:
            patch.setattr(intan_commands, "ANSWER_S", 0.05)
            mock.stall_s = 0.4
            with pytest.raises(SourceLost, match="does not answer"):
                reconnect(source)
        assert reconnect(source) == source.info
        take(source, mock)


def test_it_comes_back_when_the_user_opens_the_command_port_again():
    mock = MockRhx(TRACES)
    with started(mock) as source:
        mock.call(mock.command_port.drop)
        with pytest.raises(SourceLost, match="press Connect"):
            reconnect(source)
        mock.call(mock.command_port.listen)
        reconnect(source)
        take(source, mock)
        mock.headstages = {"b": 48}
        with pytest.raises(SourceLost, match="other ports"):
            reconnect(source)


def test_without_the_command_port_the_options_describe_the_stream():
    mock = MockRhx(TRACES)
    mock.call(mock.command_port.drop)
    mock.enabled = {f"a-{channel:03d}" for channel in range(8)}
    with started(mock, rate=30000, channels=8) as source:
        take(source, mock, columns=slice(8))
        time.sleep(0.1)
        reconnect(source)  # The waveform port would not listen again, so it has to be kept.
        take(source, mock, columns=slice(8))
