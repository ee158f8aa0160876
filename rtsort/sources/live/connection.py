"""A TCP connection to an acquisition program, which never waits longer than it is told to."""

import contextlib
import select
import socket
import weakref

from rtsort.core.errors import RtsortError
from rtsort.sources.base import SourceLost
from rtsort.system import clock

THIS_COMPUTER = "127.0.0.1"
CONNECT_S = 1.0
PIECE_BYTES = 1 << 18
MOST_UNREAD_BYTES = 1 << 24
"""Several times the largest reply or block. It bounds the memory and the time that one call can take."""
FASTEST_CLOCK = 1.0001
"""A rig's crystal is within 100 parts per million of its stated rate."""
_KEEPALIVE_TRIES = 8
"""Notices a pulled cable after 10 s. A shorter break should not cost a connection that only the user can renew."""


def _set_if_possible(opened: socket.socket, option: str, value: int) -> None:
    with contextlib.suppress(AttributeError, OSError):  # Not every system has every option.
        opened.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)


def keep_alive(opened: socket.socket, n_tries: int) -> None:
    """After 2 s of silence the other side is asked once a second, and is given up after `n_tries`."""
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": n_tries}.items():
        _set_if_possible(opened, option, value)


def split_address(text: str, most_ports: int, example: str) -> tuple[str, list[int]]:
    """The host and the ports in `HOST:PORT:...`. Either may be left out, and no host means this computer."""
    words = text.removeprefix("//").split(":")
    host = "" if words[0].isdigit() else words.pop(0)
    are_ports = all(word.isascii() and word.isdigit() and 0 < int(word) < 65536 for word in words)
    if not are_ports or len(words) > most_ports:
        raise RtsortError(f"The address {text!r} cannot be read. Write it like {example}.")
    return host or THIS_COMPUTER, [int(word) for word in words]


def acquired_by(known_at: float, n_later_samples: int, rate_hz: float) -> float:
    """A time by which a sample had been acquired, if `n_later_samples` more existed at `known_at`."""
    return known_at - n_later_samples / (rate_hz * FASTEST_CLOCK)


class Connection:
    """What has come but not been used stays in `unread`, so a message may arrive in any number of pieces."""

    def __init__(self, opened: socket.socket, peer: tuple[object, ...]) -> None:
        self.unread = bytearray()
        self.arrived = clock.now()
        """When the last of the unread bytes was received."""
        self.is_broken = False
        self._unsent = b""
        self._socket = opened
        self._peer = peer
        self.close = weakref.finalize(self, opened.close)
        opened.setblocking(False)
        keep_alive(opened, _KEEPALIVE_TRIES)
        _set_if_possible(opened, "TCP_NODELAY", 1)

    @classmethod
    def open(cls, host: str, port: int) -> "Connection | None":
        """None if nothing answers. It may take seconds."""
        try:
            opened = socket.create_connection((host, port), CONNECT_S)
        except (OSError, UnicodeError):  # The second is for a host name that cannot be one.
            return None
        try:
            return cls(opened, opened.getpeername())
        except OSError:  # The other side hung up at once.
            opened.close()
            return None

    def renewed(self) -> "Connection":
        """Close this connection and begin another to the same address, without waiting. A failure shows on use."""
        fresh = Connection(socket.socket(self._socket.family), self._peer)
        self.close()
        fresh._socket.connect_ex(self._peer)
        return fresh

    def send(self, text: str) -> None:
        """The text goes out during the next `receive`."""
        self._unsent += text.encode("ascii")

    def receive(self, deadline: float) -> bool:
        """Add all that has come to `unread`. False if nothing came by the deadline, which is on the daemon's clock."""
        try:
            while True:
                to_write = [self._socket] if self._unsent else []
                wait_s = max(0.0, deadline - clock.now())
                readable, writable, failed = select.select([self._socket], to_write, to_write, wait_s)
                if writable or failed:
                    n_sent = self._socket.send(self._unsent)
                    self._unsent = self._unsent[n_sent:]
                elif readable:
                    self._take_all()
                    return True
                else:
                    return False
        except OSError as error:
            raise self._broken(f"The connection broke: {error.strerror}.") from error

    def _broken(self, reason: str) -> SourceLost:
        self.is_broken = True
        self.close()
        return SourceLost(reason)

    def _take_all(self) -> None:
        if len(self.unread) >= MOST_UNREAD_BYTES:
            raise self._broken("What it sends cannot be understood. Check the port's number.")
        piece = self._socket.recv(PIECE_BYTES)
        if not piece:
            raise self._broken("The connection was closed.")
        self.unread += piece
        with contextlib.suppress(OSError):  # Nothing more has come. Any other trouble shows on the next call.
            while len(piece) == PIECE_BYTES and len(self.unread) < MOST_UNREAD_BYTES:
                piece = self._socket.recv(PIECE_BYTES)
                self.unread += piece
        self.arrived = clock.now()
        # A sender may hold back the end of a message until its start is acknowledged, which Linux delays by 40 ms.
        _set_if_possible(self._socket, "TCP_QUICKACK", 1)
