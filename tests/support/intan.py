"""A stand-in for the Remote TCP Control of Intan's RHX, on loopback, with the original's awkward habits."""

import contextlib
import select
import socket
import threading
import time

import numpy as np

from rtsort.system import clock

BLOCK = 128


class OneClientPort:
    """Stops listening when it has a client, and does not begin again by itself."""

    def __init__(self, number):
        self.number, self.server, self.client = number, None, None
        self.listen()

    def listen(self):
        if self.server is None:
            server = socket.create_server(("127.0.0.1", self.number))
            self.number, self.server = server.getsockname()[1], server

    def poll(self):
        """What the client has sent, if anything."""
        if self.server and select.select([self.server], [], [], 0)[0]:
            client, _ = self.server.accept()
            self.drop()
            self.client = client
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.settimeout(5)
        if self.client and select.select([self.client], [], [], 0)[0]:
            with contextlib.suppress(OSError):
                if data := self.client.recv(1400):
                    return data.decode()
            self.drop()
        return ""

    def send(self, data, in_pieces=False):
        try:
            for piece in (data[:3], data[3:-1], data[-1:]) if in_pieces else (data,):
                if self.client:
                    self.client.sendall(piece)
                    time.sleep(2e-4 * in_pieces)
        except OSError:
            self.drop()

    def drop(self):
        for opened in (self.server, self.client):
            if opened:
                opened.close()
        self.server = self.client = None


class MockRhx:
    """Plays the int16 `traces` round and round, from `start` on the daemon's clock, with numbers from `first_number`.

    `headstages` says how many of the columns are on each port; all are on A by default. `enabled` is the set of signals
    that are sent, which begins with one that is no electrode. `to_drop` loses that many samples, even within a block,
    and `stall_s` holds up the next reply. `call(function)` runs something between two writes.
    """

    def __init__(
        self,
        traces,
        rate_hz=30000.0,
        start=None,
        headstages=None,
        first_number=0,
        blocks_per_write=10,
        in_pieces=False,
        running=True,
    ):
        self.traces, self.rate_hz, self.first_number, self.running = traces, rate_hz, first_number, running
        self.headstages = headstages or {"a": traces.shape[1]}
        self.blocks_per_write, self.in_pieces = blocks_per_write, in_pieces
        self.start = clock.now() if start is None else start
        self.enabled, self.commands, self.to_drop, self.stall_s = {"analog-in-1"}, [], 0, 0.0
        self._sample = max(0, int((clock.now() - self.start) * rate_hz)) // BLOCK * BLOCK
        while True:
            self.command_port = OneClientPort(0)
            try:
                self.waveform_port = OneClientPort(self.command_port.number + 1)
                break
            except OSError:
                self.command_port.drop()
        self.source = f"intan:127.0.0.1:{self.command_port.number}"
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self.command_port.drop()
        self.waveform_port.drop()

    def place(self, times):
        """Where in `traces` these times fall."""
        return np.rint((np.asarray(times) - self.start) * self.rate_hz).astype(np.int64) % len(self.traces)

    def call(self, function, *arguments):
        with self._lock:
            function(*arguments)

    def new_run(self):
        with self._lock:
            self.start, self._sample, self.first_number, self.running = clock.now(), 0, 0, True

    def _names(self):
        return [f"{port}-{number:03d}" for port, count in sorted(self.headstages.items()) for number in range(count)]

    def _serve(self):
        while not self._stop.wait(3e-4):
            with self._lock:
                self.waveform_port.poll()
                for command in filter(None, self.command_port.poll().lower().split(";")):
                    self.commands.append(command)
                    stall_s, self.stall_s = self.stall_s, 0.0
                    time.sleep(stall_s)
                    if reply := self._answer(*command.split()):
                        self.command_port.send(reply.encode(), self.in_pieces)
                while self.running and self._write_if_due():
                    pass

    def _answer(self, verb, name="", value=""):
        channel, _, item = name.partition(".")
        is_switch = channel in self._names() and item == "tcpdataoutputenabled"
        port = self.waveform_port
        if verb == "get":
            status = "Connected" if port.client else "Pending" if port.server else "Disconnected"
            answers = {
                "runmode": f"RunMode {'Run' if self.running else 'Stop'}",
                "sampleratehertz": f"SampleRateHertz {self.rate_hz:.10g}",
                "tcpnumberdatablocksperwrite": f"TCPNumberDataBlocksPerWrite {self.blocks_per_write}",
                "tcpwaveformdataoutputconnectionstatus": f"TCPWaveformDataOutputConnectionStatus {status}",
            }
            for letter in "abcd":
                count = self.headstages.get(letter, 0)
                answers[f"{letter}.numberamplifierchannels"] = f"NumberAmplifierChannels {count}"
            if is_switch:
                answers[name] = f"TCPDataOutputEnabled {channel in self.enabled}"
            return f"Return: {answers[name]}" if name in answers else "No such parameter"
        if verb == "set" and is_switch:
            (self.enabled.add if value == "true" else self.enabled.discard)(channel)
        elif (verb, name) == ("set", "tcpnumberdatablocksperwrite"):
            if self.running:
                return "Not while the board runs"
            self.blocks_per_write = int(value)
        elif (verb, name) == ("execute", "clearalldataoutputs"):
            self.enabled.clear()
        elif (verb, name) == ("execute", "connecttcpwaveformdataoutput"):
            port.listen()
        elif (verb, name) == ("execute", "disconnecttcpwaveformdataoutput"):
            port.drop()
        else:
            return "No such command"
        return ""

    def _write_if_due(self):
        to_drop = self.to_drop
        samples = self._sample + np.arange(BLOCK * self.blocks_per_write)
        samples[BLOCK // 3 :] += to_drop
        if clock.now() < self.start + (samples[-1] + 1) / self.rate_hz:
            return False
        self._sample, self.to_drop = samples[-1] + 1, self.to_drop - to_drop
        columns = [column for column, name in enumerate(self._names()) if name in self.enabled]
        frames = np.zeros(len(samples), [("number", "<u4"), ("values", "<u2", (len(self.enabled),))])
        frames["number"] = (samples + self.first_number) % 2**32
        frames["values"][:, : len(columns)] = self.traces[samples % len(self.traces)][:, columns].astype(int) + 32768
        if self.enabled:
            blocks = [b"\x08\x7a\xf0\x2e" + block.tobytes() for block in frames.reshape(-1, BLOCK)]
            self.waveform_port.send(b"".join(blocks), self.in_pieces)
        return True
