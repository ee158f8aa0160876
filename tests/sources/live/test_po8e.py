"""The PO8e source, against a mock of TDT's library."""

import ctypes
import gc
import shutil
import signal as signals
import subprocess
import sys
import time

import numpy as np
import pytest

from benchmarks.harness.processes import wait_until
from rtsort import RtsortError
from rtsort.config import Input
from rtsort.sources.base import SourceLost
from rtsort.sources.live import po8e, po8e_collector, po8e_library
from rtsort.sources.opening import open_source
from rtsort.system import clock
from tests.support.po8e import Rz, compile_mock

RATE_HZ = 24414.0625


def signal(n_samples, n_channels=3, dtype="float32"):
    return np.random.default_rng(0).integers(-100, 100, (n_samples, n_channels)).astype(dtype)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return compile_mock(tmp_path_factory.mktemp("po8e"))


@pytest.fixture
def rz(tmp_path, monkeypatch):
    monkeypatch.setenv("PO8E_MOCK_FIBRE", str(tmp_path / "fibre"))
    return Rz(tmp_path / "fibre")


@pytest.fixture
def opened(library, rz, monkeypatch):
    """Makes a source, and releases its card afterwards."""
    monkeypatch.setattr(po8e, "ENDED_S", 60.0)  # These tests send in bursts, and the computer may be busy between them.
    sources = []

    def make(**options):
        sources.append(open_source("po8e:", Input(rate=RATE_HZ, po8e_library=str(library), **options)))
        return sources[-1]

    yield make
    for source in sources:
        if source._collector:
            source._collector.close()


@pytest.fixture
def waiting(opened):
    """Makes a source whose card is collecting, before there is a stream."""

    def make(**options):
        source = opened(**options)
        wait_in_vain(source)
        return source

    return make


def wait_in_vain(source):
    source.close()
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(SourceLost, match=r"No samples come from po8e:0:0.*Synapse"),
    ):
        patch.setattr(po8e, "LISTEN_S", 0.0)
        source.connect()


def connect(source):
    source.close()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(po8e, "LISTEN_S", 30.0)
        return source.connect()


def begin(source):
    """As the daemon does it."""
    info = connect(source)
    source.start()
    return info


def read_chunks(source, n_samples):
    chunks = []
    while n_samples > 0:
        chunks.append(source.read(30))
        n_samples -= len(chunks[-1].samples)
    return chunks


def read(source, n_samples):
    """The number of each of at least this many samples, and the samples."""
    chunks = read_chunks(source, n_samples)
    numbers = [chunk.number + np.arange(len(chunk.samples)) for chunk in chunks]
    return np.concatenate(numbers), np.concatenate([chunk.samples for chunk in chunks])


def wait_for_held(source, n_samples):
    wait_until(lambda: source._collector.n_held >= n_samples)


@pytest.mark.parametrize(("dtype", "stated"), [("float32", None), ("int16", None), ("int8", None), ("int32", "int32")])
def test_a_stream_that_starts_late_is_read_from_its_first_sample(waiting, rz, dtype, stated):
    source = waiting(dtype=stated)
    sent = signal(6000, dtype=dtype)
    rz.send(sent, 1)
    info = begin(source)
    numbers, samples = read(source, 6000)
    assert (info.n_channels, info.rate_hz) == (3, RATE_HZ)
    assert samples.dtype == dtype
    np.testing.assert_array_equal(samples, sent)
    np.testing.assert_array_equal(numbers, 1 + np.arange(6000))


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize("wrap_at", [3, 50, 101, 6000, 10**6], ids=["opening", "stretch", "edge", "gap", "never"])
def test_gaps_have_their_exact_length_wherever_the_offsets_wrap(waiting, rz, step, wrap_at):
    source = waiting()
    sent = signal(9000)
    first_offset = 2**32 - step * wrap_at
    stretches = [(0, 5), (9, 100), (101, 4000), (8000, 8500)]
    for first, end in stretches:
        rz.send(sent[first:end], first_offset + step * first, step)
    begin(source)
    places = np.concatenate([np.arange(*stretch) for stretch in stretches])
    numbers, samples = read(source, len(places))
    np.testing.assert_array_equal(numbers, first_offset // step + places)
    np.testing.assert_array_equal(samples, sent[places])
    rz.send(sent[8600:], first_offset + step * 8600, step)
    assert source.read(30).number == first_offset // step + 8600


def test_a_backlog_keeps_the_times_that_it_came_with(waiting, rz):
    source = waiting()
    before = clock.now()
    rz.send(signal(5000), 0)
    wait_for_held(source, 5000)
    collected_by = clock.now()
    time.sleep(0.05)
    begin(source)
    for chunk in read_chunks(source, 5000):
        n_behind = 5000 - chunk.number - len(chunk.samples)
        assert before - n_behind / RATE_HZ <= chunk.stamps <= collected_by


def test_no_sample_is_dated_before_it_was_acquired(waiting, rz):
    source = waiting()
    with rz.playing(signal(5000), RATE_HZ, first_offset=0, repeats=False) as started:
        begin(source)
        for chunk in read_chunks(source, 5000):
            last = chunk.number + len(chunk.samples) - 1
            assert started + last / RATE_HZ <= chunk.stamps <= clock.now()


def test_a_stream_that_came_and_went_while_the_daemon_loaded_is_not_played_as_new(waiting, rz, monkeypatch):
    monkeypatch.setattr(po8e, "ENDED_S", 0.05)
    source = waiting()
    rz.send(signal(6000), 1)
    wait_for_held(source, 6000)
    time.sleep(0.1)
    begin(source)
    assert source.read(0.01) is None


@pytest.mark.parametrize("polling", ["naps", "spins"])
def test_a_running_stream_is_emptied_while_the_daemon_loads_and_joined_at_the_present(
    library, opened, rz, monkeypatch, polling
):
    monkeypatch.setattr(po8e, "AWAITED_S", 60.0)
    if polling == "spins":
        monkeypatch.setenv("PO8E_MOCK_SPINS", "1")
    source = opened()
    sent = signal(600)
    with rz.playing(sent, RATE_HZ, first_offset=0):
        connect(source)
        wait_for_held(source, 6000)
        wait_until(lambda: ctypes.CDLL(library).mockBuffered() < 1000)
        source.start()
        numbers, samples = read(source, 1000)
    assert numbers[0] >= 6000 and (np.diff(numbers) == 1).all()
    np.testing.assert_array_equal(samples, sent[numbers % 600])


def test_a_delay_is_not_the_end_of_the_stream(waiting, rz):
    source = waiting()
    rz.send(signal(100), 0)
    begin(source)
    read(source, 100)
    assert source.read(0.03) is None
    rz.send(signal(100), 100)
    np.testing.assert_array_equal(read(source, 100)[0], np.arange(100, 200))


def test_a_backlog_in_the_library_is_removed_without_a_loss(waiting, rz):
    source = waiting()
    sent = signal(15_000)
    with rz.playing(sent, RATE_HZ, first_offset=0, repeats=False, started=clock.now() - 9000 / RATE_HZ):
        begin(source)
        numbers, samples = read(source, len(sent))
    np.testing.assert_array_equal(numbers, np.arange(len(sent)))
    np.testing.assert_array_equal(samples, sent)


def test_a_backlog_too_long_to_remove_is_copied_and_the_card_opened_again(library, waiting, rz, monkeypatch):
    monkeypatch.setattr(po8e_collector, "CATCH_UP_S", 0.05)
    source = waiting()
    mock = ctypes.CDLL(library)
    n_starts = mock.mockStarts()
    sent = signal(200_000)
    with source._collector._card_lock:  # As if no Python thread could run.
        rz.send(sent, 0)
        wait_until(lambda: mock.mockBuffered() == len(sent))
    wait_until(lambda: mock.mockStarts() == n_starts + 1)
    rz.send(sent[:100], 200_050)
    begin(source)
    numbers, samples = read(source, 200_100)
    np.testing.assert_array_equal(numbers, np.r_[0:200_000, 200_050:200_150])
    np.testing.assert_array_equal(samples, np.concatenate([sent, sent[:100]]))


def test_what_a_stuck_daemon_does_not_take_is_dropped_as_a_gap(waiting, rz, monkeypatch):
    monkeypatch.setattr(po8e_collector, "HELD_S", 2000 / RATE_HZ)
    source = waiting()
    sent = signal(6000)
    rz.send(sent[:100], 0)
    begin(source)
    read(source, 100)
    rz.send(sent[100:], 100)
    wait_until(lambda: source._collector.has_overflowed)
    chunk = source.read(30)
    assert chunk.number > 100
    np.testing.assert_array_equal(chunk.samples, sent[chunk.number :][: len(chunk.samples)])


@pytest.mark.parametrize("first_offset", [1, 3 * 2**30], ids=["soon", "after 36 hours"])
def test_the_last_samples_come_before_a_restart_and_the_next_stream_is_read_whole(waiting, rz, first_offset):
    source = waiting()
    rz.send(signal(100), first_offset)
    begin(source)
    rz.send(signal(70), 1)
    assert len(read(source, 100)[0]) == 100
    with pytest.raises(SourceLost, match="started again"):
        source.read(30)
    begin(source)
    numbers, samples = read(source, 70)
    np.testing.assert_array_equal(numbers, 1 + np.arange(70))
    np.testing.assert_array_equal(samples, signal(70))


@pytest.mark.parametrize(
    ("changed", "words"),
    [(signal(50, n_channels=8), "number of channels"), (signal(50, dtype="int16"), "sample type")],
)
def test_a_stream_that_changes_is_lost_and_not_misread(waiting, rz, changed, words):
    source = waiting()
    rz.send(signal(100), 1)
    begin(source)
    read(source, 100)
    rz.send(changed, 101)
    with pytest.raises(SourceLost, match=words):
        source.read(30)


def test_a_stream_that_comes_back_on_another_scale_is_refused(waiting, rz):
    source = waiting()
    rz.send(signal(100), 1)
    begin(source)
    wait_in_vain(source)
    rz.send(signal(100, dtype="int16"), 1)
    with pytest.raises(RtsortError, match=r"2 bytes, but float32 has 4.*--dtype int16"):
        begin(source)


def test_a_failed_read_is_a_loss(waiting, rz, monkeypatch):
    source = waiting()
    rz.send(signal(100), 1)
    begin(source)
    read(source, 100)
    monkeypatch.setenv("PO8E_MOCK_FAULT", "no_read")
    rz.send(signal(100), 101)
    with pytest.raises(SourceLost, match=r"could not be read.*error 1"):
        source.read(30)


@pytest.mark.parametrize("fault", ["", "no_offsets"])
def test_a_counter_channel_is_passed_on_and_not_sorted(waiting, rz, monkeypatch, fault):
    monkeypatch.setenv("PO8E_MOCK_FAULT", fault)
    source = waiting(counter_channel=2)
    sent = signal(300)
    sent[:, 2] = np.arange(300)
    rz.send(sent[:100], 1)
    rz.send(sent[150:], 151)
    assert begin(source).spike_channels == (0, 1)
    chunks = read_chunks(source, 250)
    assert source.counter_channel == 2
    assert chunks[0].number == (None if fault else 1)
    np.testing.assert_array_equal(np.concatenate([chunk.samples for chunk in chunks]), sent[np.r_[0:100, 150:300]])


@pytest.mark.parametrize(
    ("sent", "options", "fault", "words"),
    [
        (signal(50, dtype="int32"), {}, "", "--dtype int32"),
        (signal(50), {"dtype": "int16"}, "", "4 bytes, but int16 has 2.*--dtype float32"),
        (signal(50), {"counter_channel": 3}, "", "from 0 to 2"),
        (signal(50), {}, "no_offsets", "loss would go unnoticed.*--counter-channel"),
    ],
)
def test_a_stream_that_would_be_misread_is_refused(waiting, rz, monkeypatch, sent, options, fault, words):
    monkeypatch.setenv("PO8E_MOCK_FAULT", fault)
    source = waiting(**options)
    rz.send(sent, 1)
    with pytest.raises(RtsortError, match=words):
        begin(source)


@pytest.mark.parametrize(
    ("name", "options", "fault", "kind", "words"),
    [
        ("po8e:first", {}, "", RtsortError, "po8e:CARD:PORT"),
        ("po8e:0:2", {}, "", RtsortError, "A port is 0 or 1"),
        ("po8e:", {"rate": None}, "", RtsortError, "exact --rate"),
        ("po8e:", {"po8e_library": "nowhere"}, "", RtsortError, "not in nowhere.*po8e_library"),
        ("po8e:", {"po8e_library": __file__}, "", RtsortError, "cannot be loaded.*64-bit"),
        ("po8e:", {"po8e_library": np.random.mtrand.__file__}, "", RtsortError, "no function cardCount"),
        ("po8e:", {}, "no_card", RtsortError, "no PO8e card.*driver"),
        ("po8e:1", {}, "", RtsortError, "no PO8e card 1.*finds 1"),
        ("po8e:", {}, "no_open", SourceLost, "Port 0 of PO8e card 0 cannot be opened.*other program"),
        ("po8e:", {}, "null_handle", SourceLost, "Port 0 of PO8e card 0 cannot be opened"),
        ("po8e:0:1", {}, "", SourceLost, "Port 1 of PO8e card 0 does not start collecting.*lack that port"),
        ("po8e:0", {}, "no_start", SourceLost, "does not start collecting.*error 1"),
    ],
)
def test_mistakes_are_explained(library, rz, monkeypatch, name, options, fault, kind, words):
    monkeypatch.setenv("PO8E_MOCK_FAULT", fault)
    usual = {"rate": RATE_HZ, "po8e_library": str(library)}
    with pytest.raises(kind, match=words):
        open_source(name, Input(**usual | options)).connect()
    assert ctypes.CDLL(library).mockOpenCards() == 0


def test_the_library_is_found_where_it_is_installed(library, tmp_path, monkeypatch):
    for build in ("32", "64"):
        (tmp_path / build).mkdir()
    (tmp_path / "32" / library.name).write_text("for another processor")
    shutil.copy(library, tmp_path / "64")
    assert po8e_library.load_library(str(tmp_path)).cardCount() == 1

    dll = shutil.copy(library, tmp_path / "64" / "PO8eStreaming.dll")
    with monkeypatch.context() as patch:
        patch.setattr(po8e_library, "WINDOWS_FOLDER", tmp_path)
        assert po8e_library.load_library(None)._name == str(dll)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(dll.parent))
        assert po8e_library.load_library(None)._name == str(dll)
    with monkeypatch.context() as patch:
        patch.setattr(po8e_library, "LINUX_FOLDER", library.parent)
        assert po8e_library.load_library(None)._name == str(library)

    monkeypatch.setenv("LD_LIBRARY_PATH", str(library.parent))
    code = "from rtsort.sources.live.po8e_library import load_library; print(load_library(None).cardCount())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"


def test_the_card_is_released_also_if_no_stream_ever_came(library, rz):
    source = open_source("po8e:", Input(rate=RATE_HZ, po8e_library=str(library)))
    wait_in_vain(source)
    assert ctypes.CDLL(library).mockOpenCards() == 1
    del source
    gc.collect()
    assert ctypes.CDLL(library).mockOpenCards() == 0


CARELESS_PROGRAM = """
import ctypes, resource, signal, sys, time
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
library = ctypes.CDLL(sys.argv[1])
library.connectToCard.restype = ctypes.c_void_p
card = ctypes.c_void_p(library.connectToCard(0, 0))
library.startCollecting(card, True)
stopped = ctypes.c_bool()
def ready(): return library.samplesReady(card, ctypes.byref(stopped))
print(flush=True)
"""


@pytest.mark.parametrize(
    ("fault", "n_sent", "code", "status"),
    [
        ("no_open", 0, "", -signals.SIGSEGV),
        ("", 0, "signal.setitimer(0, 0.1); library.waitForDataReady(card, 1)", -signals.SIGALRM),
        ("", 0, "while not stopped: ready()\nn = ready()\nwhile ready() == n or not stopped: pass", 0),
        ("", 60_000, "while ready() < 60_000: time.sleep(0.01)\nlibrary.flushBufferedData(card, 60_000, False)", 1),
    ],
    ids=["a bad handle faults", "a wait never ends", "samples follow a stop", "a long flush ends the process"],
)
def test_the_mock_punishes_a_careless_program_as_the_library_does(
    library, rz, monkeypatch, fault, n_sent, code, status
):
    monkeypatch.setenv("PO8E_MOCK_FAULT", fault)
    with subprocess.Popen([sys.executable, "-c", CARELESS_PROGRAM + code, library], stdout=subprocess.PIPE) as program:
        try:
            program.stdout.readline()
            rz.send(signal(n_sent), 0)
            while program.poll() is None:
                if "waitForDataReady" not in code:
                    rz.send(signal(10), 0)
                time.sleep(0.03)
        finally:
            program.kill()
    assert program.returncode == status
