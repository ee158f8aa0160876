"""Raw frames of interleaved channels, from standard input or a TCP connection. docs/sources.md has a sender."""

import logging
import os
import select
import socket

import numpy as np

from rtsort import system
from rtsort.config import Input
from rtsort.core.errors import RtsortError
from rtsort.sources.base import Chunk, EndOfStream, Source, SourceLost, StreamInfo, check_counter, spike_channels
from rtsort.sources.live.connection import keep_alive
from rtsort.system import clock

logger = logging.getLogger(__name__)

READ_SAMPLES = 1024
"""The most that one read takes."""
CONNECT_S = 1.0
STANDARD_INPUT = 0
_KEEPALIVE_TRIES = 3
"""Notices a pulled cable after 5 s."""


def parse_address(text: str, example: str) -> tuple[str, int]:
    """`HOST:PORT`, or `PORT` alone for this computer."""
    host, _, port = text.removeprefix("//").rpartition(":")
    if not (port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise RtsortError(f"The address {text!r} has no port. Write it like {example}.")
    return host or "127.0.0.1", int(port)


def open_frames(name: str, options: Input) -> Source:
    if not (options.rate and options.channels):
        raise RtsortError("Raw frames do not say how they were recorded. Give --rate, --channels and --dtype.")
    check_counter(options.counter_channel, options.channels)
    electrodes = spike_channels(None, options.channels, options.counter_channel)
    shown_name = "standard input" if name == "-" else name
    info = StreamInfo(shown_name, options.rate, options.channels, spike_channels=electrodes)
    if name == "-":
        return FrameSource(info, options)
    scheme, _, address_text = name.partition(":")
    address = parse_address(address_text, f"{scheme}:127.0.0.1:5600")
    return TcpSource(info, options, address, listens=scheme == "tcp-listen")


class FrameSource(Source):
    """Frames carry no time, so they are timed by their arrival."""

    can_wait = True
    reconnects_when_silent = False

    def __init__(self, info: StreamInfo, options: Input) -> None:
        self.name = info.name
        self._info = info
        self.counter_channel = options.counter_channel
        self._dtype = np.dtype(options.dtype or "int16")
        self._frame_bytes = info.n_channels * self._dtype.itemsize

    def connect(self) -> StreamInfo:
        self._unread = b""
        """Part of a frame."""
        return self._info

    def read(self, timeout_s: float) -> Chunk | None:
        data = self._receive(READ_SAMPLES * self._frame_bytes, timeout_s)
        arrived = clock.now()
        if data is None:
            return None
        if not data:
            if self._unread:
                logger.warning("%s ended in the middle of a frame. Check --channels and --dtype.", self.name)
            raise self._ending()
        self._unread += data
        count = len(self._unread) // self._frame_bytes
        if not count:
            return None
        samples = np.frombuffer(self._unread, self._dtype, count * self._info.n_channels).reshape(count, -1)
        self._unread = self._unread[count * self._frame_bytes :]
        return Chunk(samples, arrived)

    def close(self) -> None:
        pass

    def _receive(self, most_bytes: int, timeout_s: float) -> bytes | None:
        """None if nothing came in time, and no bytes at the end."""
        try:
            if not system.has_input(STANDARD_INPUT, timeout_s):
                return None
            return os.read(STANDARD_INPUT, most_bytes)
        except OSError as error:
            raise RtsortError(f"Standard input cannot be read: {error.strerror}. Pipe the frames into it.") from error

    def _ending(self) -> Exception:
        return EndOfStream()


class TcpSource(FrameSource):
    def __init__(self, info: StreamInfo, options: Input, address: tuple[str, int], listens: bool) -> None:
        super().__init__(info, options)
        self._address = address
        self._listens = listens
        self._connection: socket.socket | None = None

    def connect(self) -> StreamInfo:
        if self._listens:
            try:
                server = socket.create_server(self._address)
            except OSError as error:
                raise RtsortError(f"Cannot listen on {self.name}: {error.strerror}. Give another address.") from error
            with server:
                self._connection, _ = server.accept()
        else:
            try:
                self._connection = socket.create_connection(self._address, CONNECT_S)
            except OSError as error:
                raise SourceLost(f"Nothing answers at {self.name}.") from error
        self._connection.setblocking(True)
        keep_alive(self._connection, _KEEPALIVE_TRIES)
        return super().connect()

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def _receive(self, most_bytes: int, timeout_s: float) -> bytes | None:
        assert self._connection
        try:
            readable, _, _ = select.select([self._connection], [], [], timeout_s)
            return self._connection.recv(most_bytes) if readable else None
        except OSError as error:
            raise SourceLost(f"The connection broke: {error.strerror}.") from error

    def _ending(self) -> Exception:
        return SourceLost("The connection was closed.")
