"""A stand-in for SpikeGLX's Command Server, on loopback, with the original's awkward habits."""

import contextlib
import socket
import threading
import time

import numpy as np

from rtsort.system import clock

PACKET_SAMPLES = 12
"""A probe's samples become available this many at a time."""


class Refusal(Exception):
    pass


class MockSpikeGlx:
    """Plays the int16 `traces` round and round as the spike band of each probe, from `start` on the daemon's clock.

    Probe k sends `traces + k`. A field potential follows if `has_lf`, and then a sync channel that holds the sample's
    number modulo 1000. `probe` gives the geometry. With `in_pieces`, replies are cut at random places. `stall_s` holds
    up the next reply in its middle, and `forget()` empties the buffer, so that the next fetch is too late.
    """

    def __init__(
        self,
        traces,
        rate_hz=30000.0,
        start=None,
        probe=None,
        unused=(),
        has_lf=True,
        n_probes=1,
        uv_per_bit=2.34375,
        buffer_s=2.0,
        hang_up_s=10.0,
        in_pieces=False,
        running=True,
        port=0,
    ):
        self.traces, self.rate_hz, self.probe, self.unused = traces, rate_hz, probe, unused
        self.has_lf, self.n_probes, self.uv_per_bit, self.running = has_lf, n_probes, uv_per_bit, running
        self.buffer_s, self.hang_up_s, self.in_pieces = buffer_s, hang_up_s, in_pieces
        self.start = clock.now() if start is None else start
        self.commands, self.stall_s = set(), 0.0
        self._oldest, self._clients, self._stop = 0, [], threading.Event()
        self._server = socket.create_server(("127.0.0.1", port))
        self._server.settimeout(0.02)
        self.port = self._server.getsockname()[1]
        self.source = f"spikeglx:127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._server.close()
        for client in self._clients:
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def place(self, times):
        """Where in `traces` these times fall."""
        return np.rint((np.asarray(times) - self.start) * self.rate_hz).astype(np.int64) % len(self.traces)

    def new_run(self):
        self.start, self._oldest, self.running = clock.now(), 0, True

    def forget(self):
        self._oldest = self.count() + PACKET_SAMPLES
        time.sleep(2 * PACKET_SAMPLES / self.rate_hz)

    def count(self):
        acquired = max(0, int((clock.now() - self.start) * self.rate_hz))
        return acquired - acquired % PACKET_SAMPLES if self.running else 0

    def _accept(self):
        while not self._stop.is_set():
            with contextlib.suppress(TimeoutError):
                client, _ = self._server.accept()
                self._clients.append(client)
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.settimeout(self.hang_up_s)
        random, n_errors = np.random.default_rng(0), 0
        with contextlib.suppress(OSError), client, client.makefile("rb") as requests:
            while n_errors < 5 and (line := requests.readline()):
                command, *words = line.decode().split()
                self.commands.add(command)
                try:
                    reply, n_errors = self._answer(command, words) + b"OK\n", 0
                except Refusal as refusal:
                    reply, n_errors = f"ERROR {command}: {refusal}\n".encode(), n_errors + 1
                stall_s, self.stall_s = self.stall_s, 0.0
                cuts = [len(reply) // 2] if stall_s else []
                if self.in_pieces:
                    cuts = sorted({1, len(reply) - 1, random.integers(1, len(reply))})
                for begin, end in zip([0, *cuts], [*cuts, len(reply)], strict=True):
                    if begin:
                        time.sleep(stall_s or 2e-4)
                    client.sendall(reply[begin:end])

    def _answer(self, command, words):
        n_sites = self.traces.shape[1]
        if command == "NOOP":
            return b""
        if command == "ISRUNNING":
            return b"%d\n" % self.running
        if command == "GETSTREAMNP":
            return b"%d\n" % (self.n_probes if words[0] == "2" else 0)
        if command == "GETGEOMMAP" and self.probe is not None:
            return self._geometry().encode()
        if not command.startswith(("GETSTREAM", "FETCH")):
            raise Refusal("No such command.")
        if words[0] != "2" or int(words[1]) >= self.n_probes:
            raise Refusal("No such stream.")
        if command == "FETCH":
            return self._fetch(int(words[1]), int(words[2]), int(words[3]), words[4])
        answers = {
            "GETSTREAMSAMPLERATE": f"{self.rate_hz:.6f}",
            "GETSTREAMACQCHANS": f"{n_sites} {n_sites * self.has_lf} 1",
            "GETSTREAMI16TOVOLTS": f"{self.uv_per_bit * 1e-6:g}",
            "GETSTREAMSAMPLECOUNT": self.count(),
        }
        return f"{answers[command]}\n".encode()

    def _geometry(self):
        pitch_um = 250
        lines = ["head_partNumber=NP2014", f"head_numShanks={self.probe.shanks.max() + 1}"]
        lines += [f"head_shankPitch={pitch_um}", "head_shankWidth=70"]
        for channel, ((x, z), shank) in enumerate(zip(self.probe.positions_um, self.probe.shanks, strict=True)):
            values = {"s": shank, "x": x - pitch_um * shank, "z": z, "u": int(channel not in self.unused)}
            lines += [f"ch{channel}_{key}={value:g}" for key, value in values.items()]
        return "\n".join(sorted(lines)) + "\n"

    def _fetch(self, probe_number, first, most, subset):
        if not self.running:
            raise Refusal("Not running or stream not enabled.")
        if first < max(self._oldest, self.count() - self.buffer_s * self.rate_hz):
            raise Refusal("Too late.")
        for _ in range(3):
            if self.count() <= first:
                time.sleep(8e-4)
        numbers = np.arange(first, min(first + most, self.count()))
        spike_band = self.traces[numbers % len(self.traces)] + probe_number
        field = [np.full_like(spike_band, -77)] * self.has_lf
        frames = np.column_stack([spike_band, *field, numbers % 1000]).astype("<i2")
        if subset != "-1#" and len(frames):  # An empty reply states the number of all channels.
            frames = frames[:, sorted(int(word) for word in subset.split("#") if word)]
        return f"BINARY_DATA {frames.shape[1]} {len(frames)} uint64({first})\n".encode() + frames.tobytes()
