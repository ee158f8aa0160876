"""The request socket. docs/protocol.md lists the commands."""

from typing import Any, NamedTuple

import msgpack
import zmq

from rtsort.core.errors import RtsortError
from rtsort.core.model import Model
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
    wanted = ARGUMENTS[body["command"]]
    body.setdefault("time", clock.now())
    for name, kind in wanted.items():
        if type(body.get(name)) is not kind:
            raise RtsortError(f"{body['command']} needs `{name}`, as {_KIND_WORDS[kind]}.")
    return Request(body["command"], {name: body[name] for name in wanted})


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

    def serve(self, pipeline: Pipeline | None) -> None:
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
                return
            *sender, frame = self._socket.recv_multipart()
            try:
                reply = self._carry_out(parse_request(frame, self._run_id), pipeline)
            except RtsortError as error:
                reply = {"error": str(error)}
            if reply is None:
                self._pending = _PendingEdit(sender, pipeline.model if pipeline else None)
            else:
                self._reply(sender, reply)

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
        if not (pipeline and pipeline.model):
            raise RtsortError("There is no signal yet, so there is nothing to steer. Start the source first.")
        if command == "save":
            reporter.tell("model_saved", f"The model was saved, with {len(pipeline.model.units)} units.")
            return {"model": pipeline.rendered.model_file}
        if command in ("resume", "relearn") and not pipeline.settings.learn:
            raise RtsortError("This daemon runs with learn = false. Restart it without, to let it adapt.")
        if command in ("freeze", "resume", "relearn"):
            self._set_frozen(pipeline, command == "freeze")
        if command in ("freeze", "resume"):
            return {}
        pipeline.edit(Edit(command, **request.arguments))  # type: ignore[arg-type]
        return None

    def _set_frozen(self, pipeline: Pipeline, frozen: bool) -> None:
        if pipeline.inbox.frozen == frozen:
            return
        pipeline.inbox.frozen = frozen
        if frozen:
            self._reporter.tell("frozen", "Adaptation is frozen: templates and ids hold still.")
        else:
            self._reporter.tell("resumed", "Adaptation has resumed.")
