"""The command port of Intan's RHX software.

Nothing marks the end of a reply there: a `get` answers `Return: NAME VALUE`, a good `set` answers nothing, and an error
is a bare sentence. rtsort therefore ends every message with `get RunMode`. Its answer is one of four known words, so it
is plain when that is whole, and all that came before it is the reply to the rest.
"""

import re
from collections.abc import Sequence

from rtsort.sources.base import SourceLost
from rtsort.sources.live.connection import Connection
from rtsort.system import clock

ANSWER_S = 5.0
"""RHX answers on the thread that draws its window, which can be busy for seconds."""
COMMANDS_PER_MESSAGE = 16
"""RHX takes whatever has arrived for whole commands, so a message has to fit into one network packet."""
_RUN_MODE = re.compile(rb"Return:\s*RunMode\s+(Run|Record|Trigger|Stop)", re.IGNORECASE)
_VALUE = re.compile(r"Return:\s*\S+\s+(\S+?)\s*(?=Return:|$)")


class CommandPort:
    """RHX takes one client and then stops listening, so this is kept for as long as it works, however slowly."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._is_waiting = False
        self._run_mode = ""

    @property
    def is_broken(self) -> bool:
        return self._connection.is_broken

    def is_running(self) -> bool:
        self._exchange([])
        return self._run_mode != "stop"

    def get(self, name: str) -> str | None:
        """In lower case. None if RHX does not know the name."""
        values = self.get_all([name])
        return values[0] if values else None

    def get_all(self, names: Sequence[str]) -> list[str]:
        """In lower case. The list is shorter than `names` if RHX does not know them all."""
        replies = self.send([f"get {name}" for name in names])
        return [value.lower() for value in _VALUE.findall(replies)]

    def send(self, commands: Sequence[str]) -> str:
        """Everything that RHX said to the commands. For `set` and `execute`, that is nothing unless they failed."""
        starts = range(0, len(commands), COMMANDS_PER_MESSAGE)
        return "".join(self._exchange(commands[start : start + COMMANDS_PER_MESSAGE]) for start in starts)

    def _exchange(self, commands: Sequence[str]) -> str:
        if self._is_waiting:  # The reply to an earlier message is overdue, and must not be taken for this one's.
            self._await_reply()
        self._connection.send(";".join([*commands, "get RunMode"]) + ";")
        self._is_waiting = True
        return self._await_reply()

    def _await_reply(self) -> str:
        deadline = clock.now() + ANSWER_S
        unread = self._connection.unread
        while not (ending := _RUN_MODE.search(bytes(unread))):
            has_more = self._connection.receive(deadline)
            if not has_more or clock.now() > deadline + ANSWER_S:
                raise SourceLost("RHX does not answer commands. Close any dialog there, and check the port's number.")
        self._run_mode = ending[1].decode().lower()
        reply = unread[: ending.start()].decode("latin-1").strip()
        del unread[: ending.end()]
        self._is_waiting = False
        return reply
