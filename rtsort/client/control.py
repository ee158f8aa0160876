"""Steers a running daemon."""

import math
import os
from contextlib import AbstractContextManager
from numbers import Real
from pathlib import Path
from typing import Any

from rtsort.client.hold import holding, new_holder
from rtsort.client.requests import DEFAULT_TIMEOUT_S, Requester
from rtsort.core.errors import RtsortError
from rtsort.core.records import LONGEST_LABEL
from rtsort.system import clock
from rtsort.system.files import write_atomically
from rtsort.wire import protocol
from rtsort.wire.access import Key

SHORTEST_LAPSE_S = 1.0
"""A renewal takes a tenth of a second, and several have to fit."""


class Control:
    """Each method returns once the change is in effect, and raises `RtsortError` if it is refused.

    Args:
        endpoint: The daemon's `--bind`. Its status says where requests go.
        timeout_s: How long to wait for the daemon to take up a command. One that it has not taken up by then is
            discarded. A change to the units that it has taken up is waited for.
        key: This client's file from `rtsort keys`, if the daemon runs with `secure_data`.
        control_key: The same file, if the daemon has `keys` but its data socket is open.
    """

    def __init__(
        self,
        endpoint: str = protocol.DEFAULT_ENDPOINT,
        *,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        key: Key | None = None,
        control_key: Key | None = None,
    ) -> None:
        self._requester = Requester(endpoint, timeout_s, key, control_key)

    def status(self) -> dict[str, Any]:
        """The latest `status` message, with the units' summaries under `units`."""
        reply = self._requester.request("status")
        return dict(reply["status"], units=reply["units"])

    def freeze(self, seconds: float | None = None) -> None:
        """Stop adapting, so that labels hold still. Units that drift meanwhile are not followed.

        It lasts until `resume`, or ends by itself after `seconds`.
        """
        if seconds is None:
            self._requester.request("freeze")
        elif isinstance(seconds, Real) and 0 < seconds < math.inf:
            self._requester.request("hold", holder=new_holder(), seconds=float(seconds))
        else:
            raise RtsortError(f"A freeze cannot last {seconds!r} s. Give a positive number of seconds, or none.")

    def frozen(self, lapse_s: float = 5.0) -> AbstractContextManager[None]:
        """Freeze for the length of a `with` block. If this program dies, the freeze lapses within `lapse_s`.

            with control.frozen():
                run_trial_block()

        Leaving the block ends no other freeze. A warning is logged if the freeze is interrupted.
        """
        if not (isinstance(lapse_s, Real) and SHORTEST_LAPSE_S <= lapse_s < math.inf):
            raise RtsortError(f"lapse_s is {lapse_s!r}. Give {SHORTEST_LAPSE_S:g} s or more, to leave time to renew.")
        return holding(self._requester, float(lapse_s))

    def resume(self) -> None:
        """Adapt again. This ends every freeze, whoever began it."""
        self._requester.request("resume")

    def relearn(self) -> None:
        """Retire every unit and learn afresh, with new ids. For after the probe has been moved."""
        self._requester.request("relearn")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model in use to a file on this computer, replacing any that is there."""
        write_atomically(Path(path), self._requester.request("save")["model"])

    def name(self, unit: int, name: str) -> None:
        self._requester.request("name", unit=int(unit), name=name)

    def mute(self, unit: int) -> None:
        """Stop publishing the unit's spikes. They are still stored."""
        self._requester.request("mute", unit=int(unit))

    def unmute(self, unit: int) -> None:
        self._requester.request("unmute", unit=int(unit))

    def merge(self, unit: int, into: int) -> None:
        """Label the spikes of `unit` as `into` from now on, and throughout the run folder's final labels."""
        self._requester.request("merge", unit=int(unit), into=int(into))

    def drop(self, unit: int) -> None:
        """Retire the unit. Its spikes go out unsorted, and it is not learned again."""
        self._requester.request("drop", unit=int(unit))

    def mark(self, label: str, time: float | None = None) -> int:
        """Mark a trial, such as the onset of a stimulus. Nothing is blanked. Returns the marker's sample.

        The marker is placed at the moment of the call, which then takes up to 0.1 s. To mark another moment, give its
        `time` on the daemon's clock, as a spike has it.
        """
        called = clock.now()
        if not (isinstance(label, str | Real) and isinstance(time, Real | None)):
            raise RtsortError("mark takes a label as text, and then optionally a time in seconds.")
        status, clock_offset_s = self._requester.receive_status()
        time = called + clock_offset_s if time is None else float(time)
        reply = self._requester.send(status, "mark", {"label": str(label)[:LONGEST_LABEL], "time": time})
        return int(reply["sample"])
