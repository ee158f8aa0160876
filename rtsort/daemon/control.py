"""The request socket. docs/protocol.md lists the commands."""

import math
from typing import Any, NamedTuple

import msgpack
import zmq

from rtsort.core.errors import RtsortError
from rtsort.core.model import Model
from rtsort.daemon.freezing import Freezing
from rtsort.daemon.reporter import Reporter
from rtsort.daemon.trials import Trials
from rtsort.learning.edits import Edit
from rtsort.sorting.pipeline import Pipeline
from rtsort.system import clock
from rtsort.wire import protocol
from rtsort.wire.access import hang_up_on_other_protocols, host_of, is_loopback
from rtsort.wire.publisher import bind

ARGUMENTS: dict[str, dict[str, type]] = {
    "status": {},
    "freeze": {},
    "resume": {},
    "hold": {"holder": str, "seconds": float},
    "release": {"holder": str},
    "relearn": {},
    "save": {},
    "name": {"unit": int, "name": str},
    "mute": {"unit": int},
    "unmute": {"unit": int},
    "drop": {"unit": int},
    "merge": {"unit": int, "into": int},
    "mark": {"label": str, "time": float},
}
_KIND_WORDS = {int: "a whole number", float: "a floating-point number", str: "text"}
REQUESTS_PER_TURN = 4
"""Bounds the time that control can take from sorting."""
QUEUED_REPLIES = 8
"""Bounds the memory held for a client that does not read its replies, each of which may hold a model."""
MOST_ADDRESS_FRAMES = 8
"""A reply repeats the frames that came before its request. A REQ socket's request has two."""


class Request(NamedTuple):
    command: str
    arguments: dict[str, Any]
    acknowledge: bool = False
    """Its sender wants to be told at once if the reply has to wait for the learner."""


class _PendingEdit(NamedTuple):
    """A request whose reply waits for the learner."""

    sender: list[bytes]
    model_before: Model | None


def parse_request(frame: bytes, run_id: str) -> Request:
    try:
        body = msgpack.unpackb(frame)
    except (ValueError, TypeError, msgpack.UnpackException):
        body = None
    if not isinstance(body, dict) or not isinstance(body.get("command"), str) or body["command"] not in ARGUMENTS:
        raise RtsortError(f"A request is a msgpack map whose `command` is one of: {', '.join(ARGUMENTS)}.")
    if body.get("run", run_id) != run_id:
        raise RtsortError(
            "That request was meant for another run, whose unit ids may differ. Look again, and repeat it."
        )
    expires = body.get("expires", math.inf)
    if type(expires) not in (int, float):
        raise RtsortError("`expires` is a time on the daemon's clock. Give a number of seconds, or leave it out.")
    if not clock.now() <= expires:
        raise RtsortError("The request expired before the daemon got to it, so nothing was changed. Repeat it.")
    wanted = ARGUMENTS[body["command"]]
    body.setdefault("time", clock.now())
    for name, kind in wanted.items():
        if type(body.get(name)) is not kind:
            raise RtsortError(f"{body['command']} needs `{name}`, as {_KIND_WORDS[kind]}.")
    return Request(body["command"], {name: body[name] for name in wanted}, body.get("acknowledge") is True)


class ControlServer:
    """Served between blocks by the thread that sorts, so nothing here may wait."""

    def __init__(self, endpoint: str, reporter: Reporter, trials: Trials, run_id: str) -> None:
        publisher = reporter.publisher
        if not publisher.gate and not is_loopback(host_of(endpoint)):
            raise RtsortError(
                f"Control on {endpoint} would be open to other computers. Run `rtsort keys`, and give --keys."
            )
        self._reporter = reporter
        self._trials = trials
        self._run_id = run_id
        self._socket = publisher.context.socket(zmq.ROUTER)
        self._socket.setsockopt(zmq.MAXMSGSIZE, protocol.LARGEST_REQUEST_BYTES)
        self._socket.setsockopt(zmq.SNDHWM, QUEUED_REPLIES)
        if publisher.gate:
            publisher.gate.guard(self._socket)
        else:
            hang_up_on_other_protocols(self._socket)
        self.endpoint = bind(self._socket, endpoint, "--control")
        self._pending: _PendingEdit | None = None
        self._freezing: Freezing | None = None

    def serve(self, pipeline: Pipeline | None) -> None:
        if pipeline and not self._freezing:
            self._freezing = Freezing(self._reporter, pipeline.inbox)
        if pipeline and (self._pending or pipeline.inbox.is_editing):
            pipeline.keep_schedule()  # No samples may be coming to do it.
            self._reporter.publish_changes(pipeline)
            if pipeline.inbox.is_editing:
                return  # Later requests wait their turn in the socket.
        if pipeline and self._pending:
            sender, model_before = self._pending
            self._pending = None
            if pipeline.model is model_before:
                self._reply(sender, {"error": "The learner failed. Try again."})
            else:
                self._reply(sender, {})
        for _ in range(REQUESTS_PER_TURN):
            if self._pending or not self._socket.poll(0):
                break
            self._serve_request(pipeline)
        if self._freezing:
            self._freezing.end_lapsed_holds()  # Only now, since a renewal may have been waiting.

    def _serve_request(self, pipeline: Pipeline | None) -> None:
        *sender, frame = self._socket.recv_multipart()
        try:
            request = parse_request(frame, self._run_id)
            reply = self._carry_out(request, pipeline)
        except RtsortError as error:
            reply = {"error": str(error)}
        if reply is not None:
            self._reply(sender, reply)
            return
        self._pending = _PendingEdit(sender, pipeline.model if pipeline else None)
        if request.acknowledge:
            self._reply(sender, {"under_way": True})

    def _reply(self, sender: list[bytes], fields: dict[str, Any]) -> None:
        body = msgpack.packb({"v": protocol.VERSION, "ok": "error" not in fields, **fields})
        self._socket.send_multipart([*sender[:MOST_ADDRESS_FRAMES], body])

    def _carry_out(self, request: Request, pipeline: Pipeline | None) -> dict[str, Any] | None:
        """None if the reply has to wait for the learner."""
        command = request.command
        reporter = self._reporter
        if command == "status":
            return {"status": reporter.status, "units": reporter.summaries}
        if command == "mark":
            return {"sample": self._trials.mark(**request.arguments, origin="control")}
        freezing = self._freezing
        if not (pipeline and pipeline.model and freezing):
            raise RtsortError("There is no signal yet, so there is nothing to steer. Start the source first.")
        if command == "save":
            reporter.tell("model_saved", f"The model was saved, with {len(pipeline.model.units)} units.")
            return {"model": pipeline.rendered.model_file}
        if command in ("resume", "relearn") and not pipeline.settings.learn:
            raise RtsortError("This daemon runs with learn = false. Restart it without, to let it adapt.")
        if command == "hold":
            return {"is_new": freezing.hold(**request.arguments)}
        if command == "release":
            freezing.release(**request.arguments)
        elif command == "freeze":
            freezing.freeze()
        elif command in ("resume", "relearn"):
            freezing.resume()
        if command in ("release", "freeze", "resume"):
            return {}
        pipeline.edit(Edit(command, **request.arguments))  # type: ignore[arg-type]
        return None
