"""What the page shows of one daemon. Every store is bounded, so the monitor does not grow over a day."""

import base64
import itertools
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from rtsort.client.feed import Message
from rtsort.core import carry_over_words
from rtsort.core.records import WARNING_KINDS, verdict_word
from rtsort.core.trust import SPELL_KINDS, spells_in_words
from rtsort.core.unfiltered import unfiltered_waveform
from rtsort.system import clock
from rtsort.viewers.colours import unit_colour
from rtsort.viewers.monitor import pairs
from rtsort.viewers.monitor.history import DRAWN_WAVEFORMS, SpikeHistory, Trend, UnitLog
from rtsort.viewers.monitor.responses import ResponseBoard
from rtsort.viewers.state import STATE_WORDS, DaemonView
from rtsort.wire import protocol

KEPT_SPIKES = 60_000
RASTER_S = 10.0
RASTER_MARKERS = 500
"""More than this many lines would hide the spikes."""
KEPT_SOUND = 40
"""Messages, each a twentieth of a second of one channel."""


class Choices(NamedTuple):
    """What a page has asked to see, by the names in its query."""

    unit: int | None = None
    partner: int | None = None
    """The unit to compare the selected one with."""
    label: int | None = None
    window_ms: int | None = None
    listen: int | None = None
    """A channel."""


def _listed_unit(unit: dict[str, Any]) -> dict[str, Any]:
    listed = {key: unit[key] for key in ("id", "name", "muted", "channel", "position_um")}
    identity = unit["quality"].get("identity", 1.0)
    return listed | {
        "identity": carry_over_words.probability_in_words(identity) if identity < 1 else None,
        "colour": unit_colour(unit["id"]),
        "verdict": verdict_word(unit["quality"]),
        "snr_peak": round(unit["quality"]["snr_peak"], 1),
        "sites": unit["sites"][:4],
    }


def _listed_event(event: dict[str, Any]) -> dict[str, Any]:
    listed = {key: event[key] for key in ("heard", "message")}
    return listed | {"trouble": event["kind"] in WARNING_KINDS, "count": event.get("count", 1)}


def _as_text(values: bytes) -> str:
    return base64.b64encode(values).decode()


class Board(DaemonView):
    """Counts that only rise let a page ask for just what it has not seen."""

    def __init__(self, endpoint: str) -> None:
        self._counts = dict.fromkeys(("spikes", "status", "units", "traces", "events", "markers", "sound"), 0)
        super().__init__(endpoint)

    def _reset(self) -> None:
        super()._reset()
        self.logs: dict[int, UnitLog] = {}
        self.history = SpikeHistory()
        self._responses = ResponseBoard(self.history, self.trust)
        self._shifts = Trend()
        self._spikes: deque[tuple[float, int]] = deque(maxlen=KEPT_SPIKES)
        self._markers: deque[tuple[float, str]] = deque(maxlen=RASTER_MARKERS)
        self._sound: deque[dict[str, Any]] = deque(maxlen=KEPT_SOUND)
        self._traces: dict[str, Any] | None = None
        self._counts["units"] += 1

    def take(self, message: Message) -> None:
        super().take(message)
        if message.topic == "spikes":
            self._take_spikes(message.body)
        elif message.topic == "units":
            self._take_units(message.body)
        elif message.topic == "status":
            self._take_status(message.body)
        elif message.topic == "event":
            self._take_event(message.body)
        elif message.topic == protocol.TRACES:
            self._take_traces(message.body)
        elif message.topic == protocol.WAVEFORMS:
            self._responses.add_waveforms(message.body)
        elif protocol.channel_of_sound(message.topic) is not None:
            self._take_sound(message.body)

    def _take_spikes(self, body: dict[str, Any]) -> None:
        for time_s, unit, amplitude in zip(body["time"], body["unit"], body["amplitude"], strict=True):
            self._spikes.append((round(time_s, 3), unit))
            if unit in self.logs:
                self.logs[unit].add_spike(time_s, amplitude)
        self._counts["spikes"] += len(body["time"])
        self.history.add(body["sample"], body["unit"], body["amplitude"])

    def _take_units(self, body: dict[str, Any]) -> None:
        self.logs = {unit["id"]: self.logs.get(unit["id"]) or UnitLog() for unit in body["units"]}
        self._extend_trends(body["sample"])
        self._counts["units"] += 1

    def _extend_trends(self, sample: int) -> None:
        for unit in self.description.get("units", []):
            self.logs[unit["id"]].add_to_trend(sample / self.description["rate_hz"], unit)

    def _take_status(self, body: dict[str, Any]) -> None:
        self._counts["status"] += 1
        self._extend_trends(body["sample"])  # Without learning there are no new models to do that.
        if body.get("shift_um") is not None and "rate_hz" in self.description:
            self._shifts.add(body["sample"] / self.description["rate_hz"], round(body["shift_um"], 1))

    def _take_event(self, body: dict[str, Any]) -> None:
        if body["kind"] == "marker":
            self._markers.append((round(body["time"], 3), body["label"]))
            self._responses.add_marker(body["label"], body["sample"])
            self._counts["markers"] += 1
            return
        if body["kind"] == "unit_merged":
            self.history.merge(body["unit"], body["into"])
        elif body["kind"] in ("gap", "artefact"):
            self._responses.add_unseen(body["sample"], body["n_samples"])
        elif body["kind"] in SPELL_KINDS:
            self._responses.forget_measures()
        body["heard"] = time.time()
        self._counts["events"] += 1

    def _take_traces(self, body: dict[str, Any]) -> None:
        for waveform in body.pop("waveforms"):
            if waveform["unit"] in self.logs:
                self.logs[waveform["unit"]].waveforms.append(waveform)
        self._traces = body | {"values": _as_text(body["values"])}
        self._counts["traces"] += 1

    def _take_sound(self, body: dict[str, Any]) -> None:
        piece = {
            "channel": body["channel"],
            "start_s": body["sample"] / body["rate_hz"],
            "rate_hz": body["rate_hz"],
            "values": _as_text(body["values"]),
        }
        self._sound.append(piece)
        self._counts["sound"] += 1

    def news(self, seen: dict[str, int], choices: Choices) -> dict[str, Any]:
        """`seen` is that of the last reply, or empty."""
        changed = {name for name, count in self._counts.items() if seen.get(name) != count}
        now = self.status["time"] + clock.now() - self.last_heard if self.status else 0.0
        n_new_spikes = max(0, self._counts["spikes"] - seen.get("spikes", 0))
        newest_first = itertools.islice(reversed(self._spikes), n_new_spikes)
        recent = list(itertools.takewhile(lambda spike: spike[0] > now - RASTER_S, newest_first))
        news = {
            "seen": dict(self._counts),
            "run": self.run,
            "endpoint": self.endpoint,
            "state": self.state,
            "live": self.is_live,
            "words": STATE_WORDS.get(self.state, self.state),
            "silent_s": clock.now() - self.last_heard,
            "now": now,
            "lost": self.n_lost,
            "spikes": recent[::-1],
        }
        if "markers" in changed:
            news["markers"] = [marker for marker in self._markers if marker[0] > now - RASTER_S]
        if "units" in changed:
            news["units"] = [_listed_unit(unit) for unit in self.units]
            news["probe"] = self.description.get("probe")
            news["amplitude_unit"] = "µV" if self.description.get("amplitude_unit") == "uV" else "input units"
        if "status" in changed:
            news["status"] = self.status
            news["untrusted"] = self._untrusted()
            news["carry_over"] = self._carry_over()
            news["detail"] = self._detail(choices.unit)
            news["shifts"] = self._shifts.points
            news["responses"] = self._response_news(choices)
            news |= self._comparison(choices.unit, choices.partner)
        if "status" not in seen:
            news["rates"] = {unit: list(rates) for unit, rates in self.rates_hz.items()}
        if "traces" in changed:
            news["traces"] = self._traces
        if "events" in changed:
            news["events"] = [_listed_event(event) for event in self.events]
        n_new_pieces = self._counts["sound"] - seen.get("sound", self._counts["sound"])
        if n_new_pieces > 0:
            news["sound"] = [piece for piece in list(self._sound)[-n_new_pieces:] if piece["channel"] == choices.listen]
        return news

    def _untrusted(self) -> dict[str, Any] | None:
        spells = self.trust.open
        if not spells:
            return None
        return {
            "channels": sorted(self.trust.channels),
            "units": sorted(self.trust.units),
            "words": spells_in_words(spells),
            "messages": [spell.message for spell in reversed(spells)],
        }

    def _carry_over(self) -> dict[str, Any] | None:
        account = self.carry_over
        if not account:
            return None
        return {
            "fit": account.fit,
            "trouble": account.is_trouble,
            "words": carry_over_words.fit_in_words(account),
            "counts": carry_over_words.counts_in_words(account),
            "groups": [[group.name.capitalize(), group.units] for group in carry_over_words.groups(account)],
            "meaning": carry_over_words.MEANING,
            "missing": account.missing,
            "new": account.new,
        }

    def _response_news(self, choices: Choices) -> dict[str, Any] | None:
        if not (self.status and "rate_hz" in self.description):
            return None
        return self._responses.news(
            units=[unit["id"] for unit in self.units if not unit["muted"]],
            rate_hz=self.description["rate_hz"],
            sorted_until=self.status["sample"],
            selected=choices.unit,
            label_number=choices.label,
            window_ms=choices.window_ms,
        )

    def _comparison(self, selected: int | None, partner: int | None) -> dict[str, Any]:
        """If `partner` is no other unit, the likeliest is taken."""
        units = {unit["id"]: unit for unit in self.units}
        if selected is None or selected not in units or len(units) < 2:
            return {"partners": [], "pair": None}
        partners = pairs.likeliest_partners(units[selected], self.units)
        if partner is None:
            return {"partners": partners, "pair": None}
        if partner not in units or partner == selected:
            partner = partners[0]["id"]
        pair = pairs.compare(units[selected], units[partner], self.history, self.description["rate_hz"])
        waveforms = [self.logs[unit].waveforms_by_site() for unit in (selected, partner)]
        pair["cloud"] = pairs.cloud([units[selected], units[partner]], waveforms)
        return {"partners": partners, "pair": pair}

    def _unfiltered(self, unit: dict[str, Any]) -> list[list[float]] | None:
        """Daemons of older releases do not tell their pass band."""
        if "band_hz" not in self.description:
            return None
        template = np.array(unit["template"])
        shape = unfiltered_waveform(template, self.description["band_hz"], self.description["rate_hz"])
        return list(shape.tolist())

    def _detail(self, selected: int | None) -> dict[str, Any] | None:
        unit = next((unit for unit in self.units if unit["id"] == selected), None)
        if not unit:
            return None
        log = self.logs[unit["id"]]
        drawn = log.waveforms_by_site()[-DRAWN_WAVEFORMS:]
        return unit | {
            "waveforms": [{site: row.tolist() for site, row in waveform.items()} for waveform in drawn],
            "unfiltered": self._unfiltered(unit),
            "intervals": log.intervals,
            "trend": log.trend.points,
            "sample_ms": 1000 / self.description["rate_hz"],
            "peak_index": self.description["template_peak_index"],
        }
