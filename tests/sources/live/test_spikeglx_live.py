"""The source `spikeglx:`, against a mock of the Command Server."""

import contextlib
import time

import numpy as np
import pytest

from benchmarks.harness.processes import free_port
from rtsort.config import Input
from rtsort.core.errors import RtsortError
from rtsort.core.probe import Probe
from rtsort.sources.base import SourceLost
from rtsort.sources.opening import open_source
from rtsort.system import clock
from tests.support.spikeglx import MockSpikeGlx

TRACES = np.random.default_rng(0).integers(-30000, 30000, (9973, 12)).astype(np.int16)
PROBE = Probe([(250 * (site // 6) + 32 * (site % 2), 15 * (site % 6)) for site in range(12)], np.arange(12) // 6)


@contextlib.contextmanager
def started(mock, **options):
    with mock, contextlib.closing(open_source(mock.source, Input(**options))) as source:
        source.info = source.connect()
        source.start()
        yield source
    assert all(command.startswith(("GET", "ISRUNNING", "FETCH")) for command in mock.commands)


def take(source, mock, n_samples=3000, offset=0):
    """Reads and checks at least `n_samples`. Gives the number of the first, and the number after the last."""
    chunks, deadline = [], clock.now() + 10
    while sum(len(chunk.samples) for chunk in chunks) < n_samples:
        assert clock.now() < deadline
        if chunk := source.read(0.01):
            numbers = chunk.number + np.arange(len(chunk.samples))
            expected = np.column_stack([TRACES[numbers % len(TRACES)] + offset, numbers % 1000])
            assert np.array_equal(chunk.samples, expected)
            assert mock.start + numbers[-1] / mock.rate_hz <= chunk.stamps <= clock.now()
            chunks.append(chunk)
    return chunks[0].number, chunks[-1].number + len(chunks[-1].samples), sum(len(chunk.samples) for chunk in chunks)


@pytest.mark.parametrize(
    ("address", "name"),
    [("", "127.0.0.1:4142"), ("5", "127.0.0.1:5"), ("rig", "rig:4142"), ("10.0.0.2:7", "10.0.0.2:7")],
)
def test_addresses(address, name):
    assert open_source(f"spikeglx:{address}", Input()).name == f"spikeglx:{name}"


@pytest.mark.parametrize(("address", "stream"), [("rig:port", None), ("1:2", None), ("70000", None), ("", "imec0.lf")])
def test_a_wrong_address_or_stream_is_explained(address, stream):
    with pytest.raises(RtsortError, match="Write"):
        open_source(f"spikeglx:{address}", Input(stream=stream))


@pytest.mark.parametrize(("has_lf", "in_pieces"), [(True, True), (False, False)])
def test_it_brings_rate_gain_geometry_and_every_sample(has_lf, in_pieces):
    mock = MockSpikeGlx(TRACES, 30000.25, clock.now() - 2e5, PROBE, unused=[3], has_lf=has_lf, in_pieces=in_pieces)
    with started(mock) as source:
        first, end, count = take(source, mock)
    info, used = source.info, [site for site in range(12) if site != 3]
    assert first > 2**32 and end - first == count
    assert (info.rate_hz, info.n_channels, info.uv_per_bit) == (30000.25, 13, pytest.approx(2.34375))
    assert info.channel_names[-2:] == ("AP11", "SY0")
    assert list(info.spike_channels) == info.probe.channels.tolist() == used
    assert np.array_equal(info.probe.positions_um, PROBE.positions_um[used])
    assert np.array_equal(info.probe.shanks, PROBE.shanks[used])


def test_select_may_name_an_unused_site():
    with started(MockSpikeGlx(TRACES, probe=PROBE, unused=[3]), select="0-5") as source:
        assert source.info.probe.n_channels == 12


def test_another_probe_and_one_without_a_map(caplog):
    mock = MockSpikeGlx(TRACES, n_probes=2)
    with started(mock, stream="imec1") as source:
        take(source, mock, offset=1)
        assert source.info.probe is None and "--probe" in caplog.text
        with pytest.raises(RtsortError, match="imec0, imec1"):
            open_source(mock.source, Input(stream="2")).connect()


def test_it_names_the_switch_and_leaves_the_run_to_the_user():
    with pytest.raises(SourceLost, match="Enable Remote Command Server"):
        open_source(f"spikeglx:{free_port()}", Input()).connect()
    with MockSpikeGlx(TRACES, running=False) as mock, pytest.raises(SourceLost, match="Start a run"):
        open_source(mock.source, Input()).connect()
    assert mock.commands == {"ISRUNNING"}


def test_a_hang_up_before_the_start_does_no_harm():
    with MockSpikeGlx(TRACES, hang_up_s=0.4) as mock, contextlib.closing(open_source(mock.source, Input())) as source:
        source.connect()
        time.sleep(0.5)
        source.start()
        take(source, mock)


@pytest.mark.parametrize("hang_up_s", [10, 0.5])
@pytest.mark.parametrize("buffer_s", [5, 0.4])
def test_a_pause_loses_only_what_spikeglx_no_longer_has(buffer_s, hang_up_s):
    mock = MockSpikeGlx(TRACES, buffer_s=buffer_s, hang_up_s=hang_up_s)
    with started(mock) as source:
        _, end, _ = take(source, mock)
        time.sleep(0.7)
        first, _, _ = take(source, mock)
    assert first == end if buffer_s == 5 else first - end >= 0.69 * mock.rate_hz


def test_a_stalled_reply_does_not_hold_up_the_reader():
    mock = MockSpikeGlx(TRACES)
    with started(mock) as source:
        mock.stall_s = 0.4
        assert source.read(0.001) is None
        first, end, count = take(source, mock, 15000)
        assert end - first == count


@pytest.mark.parametrize("pause_s", [0, 0.5], ids=["count goes back", "count has overtaken"])
def test_a_new_run_is_noticed(pause_s):
    mock = MockSpikeGlx(TRACES, start=clock.now() - (0.1 if pause_s else 5))
    with started(mock) as source:
        take(source, mock)
        time.sleep(pause_s)
        mock.new_run()
        time.sleep(pause_s)
        with pytest.raises(SourceLost, match="ended"):
            take(source, mock)
        source.connect()
        source.start()
        take(source, mock)


def test_a_run_on_other_sites_or_at_another_gain_is_refused():
    mock = MockSpikeGlx(TRACES, probe=PROBE)
    with started(mock) as source:
        mock.running = False
        with pytest.raises(SourceLost):
            take(source, mock)
        mock.probe = Probe(PROBE.positions_um + np.array([0, 3840]), PROBE.shanks)
        mock.new_run()
        with pytest.raises(SourceLost, match="other sites"):
            source.connect()
        mock.probe, mock.uv_per_bit = PROBE, 1.0
        with pytest.raises(SourceLost, match="another gain"):
            source.connect()
