"""The wire format of SpikeGLX's Command Server.

A request is one line. A reply is any number of lines and then `OK`, or it ends with a line that starts with `ERROR`.
In the reply to FETCH, a line `BINARY_DATA n_channels n_samples uint64(first)` is followed by frames of int16.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from rtsort.core.arrays import Int16Array
from rtsort.sources.base import SourceLost
from rtsort.sources.live.connection import Connection
from rtsort.system import clock

ANSWER_S = 3.0
"""SpikeGLX answers within milliseconds, unless it is busy with starting a run."""
_FRAMES_HEADING = re.compile(r"BINARY_DATA\s+(\d+)\s+(\d+)\s+uint64\((\d+)\)")


@dataclass
class Reply:
    lines: list[str] = field(default_factory=list)
    error: str | None = None
    first_sample: int = 0
    samples: Int16Array | None = None
    """(n_samples, n_channels), if any came."""
    began: float | None = None
    """When its first bytes were received."""

    def numbers(self) -> list[float]:
        """The numbers that the reply consists of. There is at least one."""
        if self.error is not None:
            raise SourceLost(f"SpikeGLX says: {self.error}")
        words = " ".join(self.lines).split()
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = []
        if not numbers or not all(0 <= number < np.inf for number in numbers):
            raise SourceLost(f"The reply {' '.join(words)[:40]!r} is not one of SpikeGLX's. Check the port's number.")
        return numbers


class CommandClient:
    """One request at a time. Waiting for its reply can be broken off, and taken up again later."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.is_waiting = False
        self._reply = Reply()

    def send(self, request: str) -> None:
        self.connection.send(request + "\n")
        self._reply = Reply()
        self.is_waiting = True

    def reply(self, deadline: float) -> Reply | None:
        """None if it is not whole by the deadline."""
        is_late = False
        while not self._take_lines():
            if is_late or not self.connection.receive(deadline):
                return None
            if self._reply.began is None:
                self._reply.began = self.connection.arrived
            is_late = clock.now() > deadline
        self.is_waiting = False
        return self._reply

    def ask(self, request: str) -> Reply:
        """Send a request and wait for its reply. This is not for the thread that sorts."""
        self.send(request)
        reply = self.reply(clock.now() + ANSWER_S)
        if reply is None:
            raise SourceLost(f"SpikeGLX does not answer {request}. Check that this is its Command Server's port.")
        return reply

    def _take_lines(self) -> bool:
        """Move the whole lines that have come into the reply, and say whether that finished it."""
        unread = self.connection.unread
        while (n_used := unread.find(b"\n") + 1) > 0:
            line = unread[:n_used].decode("latin-1").strip()
            if heading := _FRAMES_HEADING.fullmatch(line):
                n_channels, n_samples, first_sample = map(int, heading.groups())
                frames_start = n_used
                n_used += 2 * n_channels * n_samples
                if len(unread) < n_used:
                    return False
                if n_samples:
                    values = np.frombuffer(unread[frames_start:n_used], "<i2")
                    self._reply.samples = values.reshape(n_samples, n_channels)
                    self._reply.first_sample = first_sample
            del unread[:n_used]
            if line == "OK":
                return True
            if line.startswith("ERROR"):
                self._reply.error = line.removeprefix("ERROR").strip()
                return True
            if line and not heading:
                self._reply.lines.append(line)
        return False
