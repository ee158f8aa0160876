"""The intake on a real TCP connection, whose sender is late when the test says so."""

import contextlib
import socket
import threading
import time

import numpy as np
import pytest

from benchmarks.harness.processes import wait_until
from rtsort.config import Input
from rtsort.sources.intake import Intake
from rtsort.sources.live.frames import open_frames
from rtsort.system import clock

RATE = 30000
CHUNK = 30
STALL_S = 0.05


def frames(first, count):
    """One channel, which tells each sample's true index."""
    return np.arange(first, first + count, dtype=np.int32).tobytes()


def send_after_a_stall(connection, epoch, n_chunks):
    """Send in real time, but from STALL_S ago. The first chunk goes out alone, before the sender catches up."""
    first = round((clock.now() - STALL_S - epoch) * RATE)
    connection.sendall(frames(first, CHUNK))
    time.sleep(0.01)
    for start in range(first + CHUNK, first + n_chunks * CHUNK, CHUNK):
        time.sleep(max(0.0, epoch + (start + CHUNK - 1) / RATE - clock.now()))
        connection.sendall(frames(start, CHUNK))


@contextlib.contextmanager
def connected(serve, buffer_s=5.0):
    """An intake, and a list that gains (index, value, time) for the first sample of each chunk that it passes on."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        source = open_frames(f"tcp:{server.getsockname()[1]}", Input(rate=RATE, channels=1, dtype="int32"))
        intake = Intake(source, buffer_s, 0, announce=lambda event: None, on_connected=lambda info: None)
        passed = []
        intake.on_samples.append(
            lambda first, samples: passed.append((first, samples[0, 0], intake.times.time_of(first)))
        )
        sender = threading.Thread(target=serve, args=(server,))
        sender.start()
        with contextlib.closing(intake):
            yield intake, passed
            sender.join()


def fill_until(intake, is_done):
    while not is_done():
        intake.fill(0.05)


def test_late_first_chunks_shift_neither_the_first_times_nor_the_samples_after_a_reconnection():
    epoch = clock.now() - 1
    is_reading = threading.Semaphore(0)

    def serve(server):
        for _ in range(2):
            with server.accept()[0] as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                is_reading.acquire()
                send_after_a_stall(connection, epoch, n_chunks=300)
            time.sleep(2 * STALL_S)  # So that the next connection begins after this one's last sample.

    with connected(serve) as (intake, passed):
        for n_connections in (1, 2):
            fill_until(intake, lambda: intake._is_open)
            is_reading.release()
            fill_until(intake, lambda n=n_connections: intake.ring.n_written == n * 300 * CHUNK and not intake._is_open)
    index, true_index, times = np.array(passed).T
    assert np.abs(times - epoch - true_index / RATE).max() < STALL_S / 2
    assert np.ptp(true_index - index) / RATE < STALL_S / 2


@pytest.mark.parametrize("then", ["closes", "falls silent", "is stopped"])
def test_a_connection_too_short_to_be_timed_loses_nothing(then):
    is_done = threading.Event()

    def serve(server):
        with server.accept()[0] as connection:
            connection.sendall(frames(0, CHUNK))
            if then != "closes":
                is_done.wait()

    with connected(serve) as (intake, _):
        if then == "is stopped":
            wait_until(lambda: intake.fill(0.05) or intake.release_held() or intake.state == "flowing")
        else:
            fill_until(intake, lambda: intake.state == "lost")
        is_done.set()
    assert intake.ring.read(1000)[1].ravel().tolist() == list(range(CHUNK))


def test_a_sender_much_faster_than_real_time_does_not_overflow_the_buffer():
    def serve(server):
        with server.accept()[0] as connection:
            connection.sendall(frames(0, 10 * RATE))

    with connected(serve, buffer_s=0.5) as (intake, _):
        while intake.state != "lost":
            intake.fill(0.05)
            while intake.info and intake.ring.backlog:
                intake.ring.read(RATE)
    assert (intake.ring.n_written, intake.ring.n_dropped) == (10 * RATE, 0)


def numbered(first, count):
    """An electrode, and a counter."""
    indices = np.arange(first, first + count)
    return np.column_stack([indices * 7919 % 101, indices]).astype(np.int32).tobytes()


@pytest.mark.parametrize("n_missing", [-600, 0, 600])
def test_a_counter_makes_the_gap_across_a_reconnection_exact(n_missing):
    def serve(server):
        for first in (0, 3000 + n_missing):
            with server.accept()[0] as connection:
                connection.sendall(numbered(first, 3000))

    with socket.create_server(("127.0.0.1", 0)) as server:
        options = Input(rate=RATE, channels=2, dtype="int32", counter_channel=1)
        events = []
        intake = Intake(open_frames(f"tcp:{server.getsockname()[1]}", options), 5.0, 0, events.append, lambda _: None)
        passed = []
        intake.on_samples.append(lambda first, samples: passed.append(samples[:, 1] - first - np.arange(len(samples))))
        (sender := threading.Thread(target=serve, args=(server,))).start()
        with contextlib.closing(intake):
            fill_until(intake, lambda: [event.kind for event in events].count("source_lost") == 2)
        sender.join()
    assert not np.concatenate(passed).any() and intake.next_sample == 6000 + n_missing
    assert ("samples_repeated" in [event.kind for event in events]) == (n_missing < 0)
    assert "estimated" not in intake.take_gap_details(intake.next_sample)
