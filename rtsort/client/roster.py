"""What became of the units that a client has asked for: the account that `subscribe` and `count_spikes` share."""

import logging
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from rtsort.client.feed import Feed, Message
from rtsort.core.records import UNSORTED

logger = logging.getLogger("rtsort")

Asked = int | str
"""A unit's id, or the name that a user gave to it."""
State = Literal["published", "unheard", "absent", "ambiguous", "retired", "muted", "renumbered"]
"""`unheard` means that the daemon has yet to describe its units, and `renumbered` that the id is another neuron's."""


class Fate(NamedTuple):
    label: int | None
    """The id that the unit's spikes now carry. None for a name that stands for no unit."""
    state: State


def as_asked(unit: Any) -> Asked:
    """Text that spells a whole number is an id. Raises TypeError or ValueError if it is neither id nor name."""
    try:
        return int(unit)
    except ValueError:
        if isinstance(unit, str) and unit:
            return unit
        raise


class Roster:
    """Give it every message of one daemon. It warns whenever something befalls a unit that was asked for.

    The `units` message is large and slow to decode. So it is only subscribed to while there is something to catch up
    with, and events tell the rest.
    """

    def __init__(self, feed: Feed, daemon: int, asked: Sequence[Asked], follows_channels: bool = False) -> None:
        self._feed = feed
        self._daemon = daemon
        self._endpoint = feed.endpoints[daemon]
        self._follows_channels = follows_channels
        self._run: Any = None
        self._is_subscribed = False
        self._is_described = False
        self._ids_of_last_run: set[int] = set()
        self._renumbered: set[int] = set()
        self._channel_of: dict[int, int | None] = {}
        """Has every unit that exists at present."""
        self._retired: set[int] = set()
        self._muted: set[int] = set()
        self._names: dict[int, str] = {}
        self._merged_into: dict[int, int] = {}
        self._sorted_channels: set[int] = set()
        self._bad_channels: set[int] = set()
        self.fates = {unit: Fate(unit if isinstance(unit, int) else None, "unheard") for unit in asked}
        self.ids = {unit for unit in asked if isinstance(unit, int)}
        """The ids whose spikes belong to the units that were asked for."""
        self._ask_for_description()

    @property
    def good_channels(self) -> set[int]:
        """Those that are sorted, have no fault, and lose no spikes to a muted unit."""
        if not self._is_described:
            return set()
        muted_channels = {self._channel_of.get(unit) for unit in self._muted}
        return self._sorted_channels - self._bad_channels - muted_channels

    @property
    def is_described(self) -> bool:
        return self._is_described

    def take(self, message: Message) -> bool:
        """Returns whether the account may have changed."""
        run = message.body.get("run")
        has_restarted = self._run is not None and run != self._run
        has_missed_events = message.topic == "event" and message.n_lost > 0
        self._run = run
        if has_restarted:
            logger.warning("%s has restarted as run %s. Unit ids hold only if it resumed a model.", self._endpoint, run)
            self._ids_of_last_run |= {*self._channel_of, *self._retired, *self._merged_into}
        if has_restarted or has_missed_events:
            self._is_described = False
            self._ask_for_description()
        if message.topic == "units":
            self._take_description(message.body)
        elif message.topic == "event":
            self._take_event(message.body)
        elif not has_restarted:
            return False
        self._update_fates()
        return True

    def _ask_for_description(self) -> None:
        if not self._is_subscribed and (self.fates or self._follows_channels):
            self._feed.sockets[self._daemon].subscribe("units")
            self._is_subscribed = True

    def _take_description(self, description: dict[str, Any]) -> None:
        if "probe" not in description:
            return  # The daemon has no model yet.
        self._is_described = True
        units = description["units"]
        if self._ids_of_last_run and not units:
            self._forget_last_run()
        self._ids_of_last_run = set()

        self._channel_of = {unit["id"]: unit.get("channel") for unit in units}
        self._muted = {unit["id"] for unit in units if unit["muted"]}
        self._names |= {unit["id"]: unit.get("name", "") for unit in units}
        self._merged_into |= dict(description.get("merged", ()))  # Daemons of older releases list only these.
        for merge in description.get("merges", ()):
            self._merged_into[merge["unit"]] = merge["into"]
            self._names[merge["unit"]] = merge["name"]
        for unit in self._channel_of:
            self._merged_into.pop(unit, None)

        probe = description["probe"]
        faults = dict(zip(probe.get("channels", ()), probe.get("faults", ()), strict=True))
        self._sorted_channels = set(faults)
        self._bad_channels = {channel for channel, fault in faults.items() if fault}

        # No event says that the noise has been measured, or that a muted unit has drifted to another channel.
        needs_next = self._follows_channels and (bool(self._muted) or "unmeasured" in faults.values())
        if self._is_subscribed and not needs_next:
            self._feed.sockets[self._daemon].unsubscribe("units")
            self._is_subscribed = False

    def _forget_last_run(self) -> None:
        """The daemon has restarted without a model, so it will give the same ids to other neurons."""
        self._renumbered |= self._ids_of_last_run
        self._retired.clear()
        self._names.clear()
        self._merged_into.clear()
        for asked in self.fates:
            if isinstance(asked, str):
                self.fates[asked] = Fate(None, "unheard")

    def _take_event(self, event: dict[str, Any]) -> None:
        kind = event.get("kind")
        if kind == "unit_born":
            self._channel_of[event["unit"]] = event["channel"]
            self._merged_into.pop(event["unit"], None)
        elif kind == "unit_merged":
            self._channel_of.pop(event["unit"], None)
            self._merged_into.pop(event["into"], None)
            self._merged_into[event["unit"]] = event["into"]
        elif kind == "unit_retired":
            self._channel_of.pop(event["unit"], None)
            self._retired.add(event["unit"])
        elif kind == "unit_muted":
            self._muted.add(event["unit"])
        elif kind == "unit_unmuted":
            self._muted.discard(event["unit"])
        elif kind == "unit_named":
            self._names[event["unit"]] = event["name"]
        elif kind == "bad_channel":
            self._bad_channels.add(event["channel"])
        elif kind == "channel_recovered":
            self._bad_channels.discard(event["channel"])
        if kind in ("unit_born", "unit_merged") and self._may_concern_us(event):
            self._ask_for_description()  # These can pass on a name or a mute, and do not say so.
        elif kind == "unit_muted" and self._follows_channels:
            self._ask_for_description()

    def _may_concern_us(self, event: dict[str, Any]) -> bool:
        awaits_name = any(isinstance(asked, str) and fate.state != "published" for asked, fate in self.fates.items())
        return self._follows_channels or awaits_name or event["unit"] in self.ids or event.get("into") in self.ids

    def _update_fates(self) -> None:
        for asked, before in self.fates.items():
            fate = self._fate_of_name(asked, before.label) if isinstance(asked, str) else self._fate_of_id(asked)
            if fate != before:
                self.fates[asked] = fate
                self._warn(asked, before, fate)
        labels = {fate.label for fate in self.fates.values() if fate.label is not None}
        # The block in which a merge takes effect can still have spikes with the old id.
        self.ids = labels | {unit for unit in self._merged_into if self.label_of(unit) in labels}

    def _fate_of_id(self, unit: int) -> Fate:
        label = self.label_of(unit)
        return Fate(label, "renumbered" if unit in self._renumbered else self._state_of(label))

    def _fate_of_name(self, name: str, last_label: int | None) -> Fate:
        """A name stands for the unit that bears it. While none does, it stands for the last one that did."""
        named = [unit for unit, its_name in self._names.items() if its_name == name]
        bearers = {unit for unit in named if unit in self._channel_of}
        if not bearers:
            bearers = {self.label_of(unit) for unit in named} & self._channel_of.keys()
        label = None if last_label is None else self.label_of(last_label)
        if len(bearers) > 1 and label not in bearers:
            return Fate(None, "ambiguous")
        if len(bearers) == 1:
            (label,) = bearers
        return Fate(label, self._state_of(label))

    def label_of(self, unit: int) -> int:
        """The id at the end of the unit's chain of merges."""
        for _ in range(len(self._merged_into)):
            if unit not in self._merged_into:
                break
            unit = self._merged_into[unit]
        return unit

    def _state_of(self, label: int | None) -> State:
        if label == UNSORTED:
            return "published"
        if label in self._retired and label not in self._channel_of:
            return "retired"
        if label in self._muted:
            return "muted"
        if not self._is_described:
            return "unheard"
        return "published" if label in self._channel_of else "absent"

    def _warn(self, asked: Asked, before: Fate, fate: Fate) -> None:
        if before.label is not None and fate.label is not None and fate.label != before.label:
            if self.label_of(before.label) == fate.label:
                logger.warning("Unit %r is merged into unit %d. This client follows it there.", asked, fate.label)
            else:
                logger.warning("Unit %r now has the id %d. This client follows it there.", asked, fate.label)
        if fate.state == "absent":
            logger.warning("%s has no unit %r at present. Waiting for it.", self._endpoint, asked)
        elif fate.state == "ambiguous":
            logger.warning("Several units are named %r, so none is taken. Rename all but one, or give an id.", asked)
        elif fate.state == "retired":
            logger.warning("Unit %r is retired, so it has no more spikes.", asked)
        elif fate.state == "muted":
            logger.warning("Unit %r is muted, so its spikes are not published.", asked)
        elif fate.state == "renumbered":
            logger.warning("%s learns its units afresh, so id %r is another neuron's.", self._endpoint, asked)
