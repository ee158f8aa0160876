"""What a viewer knows of a daemon, kept up to date from its messages and bounded in size."""

from collections import deque
from typing import Any

from rtsort.client.feed import Message
from rtsort.core.carry_over import Account
from rtsort.core.trust import TrustLog
from rtsort.system import clock

GONE_AFTER_S = 2.0
"""Status comes twice a second, so this much silence means the daemon has gone."""
COMPILING_S = 120.0
"""A daemon that is starting says nothing while it compiles its kernels."""
HISTORY_POINTS = 120
KEPT_EVENTS = 200
KEPT_SPELLS = 2000
"""Of those that have ended. Responses are measured without the trials in them."""
STATE_WORDS = {
    "absent": "no daemon yet",
    "gone": "daemon gone",
    "starting": "starting",
    "waiting": "waiting for the source",
    "source_lost": "source lost",
    "calibrating": "measuring the noise",
    "learning": "learning",
    "sorting": "sorting",
    "finished": "finished",
}


class DaemonView:
    def __init__(self, endpoint: str) -> None:
        self.endpoint = endpoint
        self.events: deque[dict[str, Any]] = deque(maxlen=KEPT_EVENTS)
        self.run: str | None = None
        self._reset()

    def _reset(self) -> None:
        self.status: dict[str, Any] = {}
        self.description: dict[str, Any] = {}
        """The latest `units` message."""
        self.rates_hz: dict[int, deque[float]] = {}
        self.trust = TrustLog(KEPT_SPELLS)
        self.carry_over: Account | None = None
        self.last_heard = 0.0
        self.n_lost = 0
        self.n_markers = 0
        self.last_label = ""

    @property
    def state(self) -> str:
        if not self.status:
            return "absent"
        silence_allowed_s = {"finished": float("inf"), "starting": COMPILING_S}.get(self.status["state"], GONE_AFTER_S)
        is_gone = clock.now() - self.last_heard > silence_allowed_s
        return "gone" if is_gone else str(self.status["state"])

    @property
    def is_live(self) -> bool:
        """Whether rates describe the present."""
        return self.state in ("learning", "sorting")

    @property
    def units(self) -> list[dict[str, Any]]:
        """From the top of the probe down."""
        return sorted(self.description.get("units", []), key=lambda unit: (-unit["position_um"][1], unit["id"]))

    def take(self, message: Message) -> None:
        body = message.body
        if body.get("run") != self.run:
            self.run = body.get("run")
            self._reset()
        self.n_lost += message.n_lost
        if message.topic == "status":
            self._note_status(body)
        elif message.topic == "units":
            self.description = body
        elif message.topic == "event":
            self._note_event(body)

    def _note_status(self, status: dict[str, Any]) -> None:
        self.status = status
        self.trust.take_status(status)
        self.carry_over = Account.from_status(status)
        self.last_heard = clock.now()
        self.rates_hz = {unit: self.rates_hz.get(unit, deque(maxlen=HISTORY_POINTS)) for unit in status["unit_ids"]}
        for unit, rate_hz in zip(status["unit_ids"], status["rates_hz"], strict=True):
            self.rates_hz[unit].append(rate_hz)

    def _note_event(self, event: dict[str, Any]) -> None:
        self.trust.take_event(event)
        if event["kind"] == "marker":
            self.n_markers += 1  # Trials stay out of the log, which they would flush.
            self.last_label = event["label"]
            return
        is_repeat = bool(self.events) and self.events[-1]["kind"] == event["kind"]
        if is_repeat and event["kind"] in ("artefact", "gap", "overload"):
            event["count"] = self.events.pop().get("count", 1) + 1  # A train of pulses must not flush the log.
        event.pop("template", None)
        self.events.append(event)
