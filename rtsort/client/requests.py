"""Requests to a daemon's control socket. docs/protocol.md lists the commands."""

import contextlib
from typing import Any

import msgpack
import zmq

from rtsort.client.feed import Feed, connect, wait_for
from rtsort.core.errors import RtsortError
from rtsort.system import clock
from rtsort.wire import protocol
from rtsort.wire.access import Key, host_of, is_loopback

DEFAULT_TIMEOUT_S = 10.0
SLOWEST_STATUS_S = 1.0
"""A status that seems older than this was stamped by another computer, whose clock counts from its own start."""
REPLY_WAY_S = 0.5
"""The reply to a request that was taken up at the last moment is given this long to arrive."""
LONGEST_EDIT_S = 60.0
"""The learner makes a change to the units between two stretches, which takes seconds at worst."""


class Requester:
    """Sends any command by its name, for `Control` and the monitor. The arguments are those of `Control`."""

    def __init__(self, endpoint: str, timeout_s: float, key: Key | None, control_key: Key | None) -> None:
        self._endpoint = endpoint
        self._timeout_s = timeout_s
        self._key = key
        self._control_key = control_key or key

    def request(self, command: str, /, **arguments: Any) -> dict[str, Any]:
        """The daemon's reply. Raises `RtsortError` if it refuses, or does not answer."""
        status, _ = self.receive_status()
        return self.send(status, command, arguments)

    def receive_status(self) -> tuple[dict[str, Any], float]:
        """The daemon's status, and how many seconds its clock is ahead of this computer's."""
        with contextlib.closing(Feed([self._endpoint], ["status"], self._key)) as feed:
            message = feed.receive(self._timeout_s)
            received = clock.now()
        if not message:
            raise RtsortError(f"No daemon answers at {self._endpoint}. Check that it runs, its --bind, and any key.")
        offset_s = message.body["time"] - received
        is_same_clock = -SLOWEST_STATUS_S < offset_s <= 0
        return message.body, 0.0 if is_same_clock else offset_s

    def send(self, status: dict[str, Any], command: str, arguments: dict[str, Any]) -> dict[str, Any]:
        """As `request`, to the run and the control socket that `status` names."""
        address = self._reachable_address(status["control"])
        # The status was stamped before now, so the request expires before this client gives up, whatever the clocks.
        terms = {"expires": status["time"] + self._timeout_s, "acknowledge": True}
        try:
            request = msgpack.packb({"run": status["run"], **arguments, **terms, "command": command})
        except (OverflowError, UnicodeError) as error:
            raise RtsortError(f"That cannot be sent ({error}). Check the id or name.") from error
        if len(request) > protocol.LARGEST_REQUEST_BYTES:
            raise RtsortError(f"The request is over the limit of {protocol.LARGEST_REQUEST_BYTES} bytes. Shorten it.")
        reply = self._exchange(address, request)
        if not reply["ok"]:
            raise RtsortError(reply["error"])
        return dict(reply)

    def _reachable_address(self, bound_address: str) -> str:
        """The daemon may have bound a wildcard, so its control port is sought on the host that gave its status."""
        host = host_of(self._endpoint)
        is_local_only = is_loopback(host_of(bound_address))
        if is_local_only and not is_loopback(host):
            raise RtsortError(
                f"The daemon at {host} takes control only from its own computer. See --control and --keys."
            )
        if bound_address.startswith("tcp://") and self._endpoint.startswith("tcp://") and not is_local_only:
            port = bound_address.rpartition(":")[2]
            return f"tcp://{host}:{port}"
        return bound_address

    def _exchange(self, address: str, request: bytes) -> Any:
        socket: zmq.Socket = zmq.Context.instance().socket(zmq.DEALER)  # A REQ socket takes only one reply.
        with socket:
            connect(socket, address, self._control_key)
            socket.setsockopt(zmq.SNDTIMEO, int(1000 * self._timeout_s))
            poller = zmq.Poller()
            poller.register(socket, zmq.POLLIN)
            with contextlib.suppress(zmq.Again):
                socket.send_multipart([b"", request])
            if not wait_for(poller, self._timeout_s + REPLY_WAY_S):
                raise RtsortError(
                    f"The daemon did not answer in {self._timeout_s:g} s, so the command has expired. If it runs with "
                    "--keys, give an allowed --control-key. Otherwise see from `rtsort top` that it runs, and repeat."
                )
            reply = msgpack.unpackb(socket.recv_multipart()[-1])
            if not reply.get("under_way"):
                return reply
            if not wait_for(poller, max(self._timeout_s, LONGEST_EDIT_S)):
                raise RtsortError(
                    "The daemon has taken up the change, but has not finished it, and it cannot be withdrawn. "
                    "See from the daemon's events whether it is made."
                )
            return msgpack.unpackb(socket.recv_multipart()[-1])
