"""The columns of a bin: which spikes each one counts, and whether it still counts what was asked for."""

import logging
from collections.abc import Sequence

from rtsort.client.roster import Asked, Fate, Roster
from rtsort.core.records import UNSORTED
from rtsort.core.trust import TrustLog, named

logger = logging.getLogger("rtsort")


class UnitColumns:
    """A column per unit. No spike is counted twice, so of two columns whose units have merged, one stays empty."""

    field = "unit"
    """The field of a spike that decides its column."""

    def __init__(self, units: Sequence[Asked]) -> None:
        self.units = list(units)
        self.column_of = {unit: column for column, unit in enumerate(units) if isinstance(unit, int)}
        self.is_counting = [False] * len(units)
        self._labels: list[int | None] = [None] * len(units)
        self._column_of_label = dict(self.column_of)
        self._emptied: set[int] = set()

    def follow(self, roster: Roster) -> None:
        fates = [roster.fates[unit] for unit in self.units]
        self._labels = [fate.label for fate in fates]
        column_of = self._assign_labels(fates)
        self._column_of_label = column_of
        self.column_of = {unit: column_of[roster.label_of(unit)] for unit in roster.ids}

        emptied = set()
        for column, (label, state) in enumerate(fates):
            if label is not None and column_of[label] != column:
                emptied.add(column)
                if column not in self._emptied:
                    other = self.units[column_of[label]]
                    logger.warning("Unit %r is counted in the column of unit %r.", self.units[column], other)
            self.is_counting[column] = state == "published" and column not in emptied
        self._emptied = emptied

    def _assign_labels(self, fates: list[Fate]) -> dict[int, int]:
        """A label stays with the column that has it. Next in line is a column that was counting, and then the first."""
        owners = set(self._column_of_label.values())
        claims = []
        for column, (label, state) in enumerate(fates):
            if label is not None:
                has_label = self._column_of_label.get(label) == column
                claims.append((state == "renumbered", not has_label, column not in owners, column, label))
        column_of: dict[int, int] = {}
        for *_, column, label in sorted(claims):
            column_of.setdefault(label, column)
        return column_of

    def untrusted(self, trust: TrustLog) -> list[bool]:
        # Unsorted spikes come from every site, so any spell affects them.
        affected = trust.units | {UNSORTED} if trust.open else set()
        return [label in affected for label in self._labels]


class ChannelColumns:
    """A column per channel, for all spikes that are largest there, whether sorted or not."""

    field = "channel"

    def __init__(self, channels: Sequence[int]) -> None:
        self.units: list[Asked] = []
        self.column_of = {channel: column for column, channel in enumerate(channels)}
        self.is_counting = [False] * len(channels)
        self._warned_of: set[int] = set()

    def follow(self, roster: Roster) -> None:
        good_channels = roster.good_channels
        self.is_counting = [channel in good_channels for channel in self.column_of]
        if not roster.is_described:
            return
        lacking = self.column_of.keys() - good_channels
        if news := lacking - self._warned_of:
            where = named("channel", news)
            logger.warning("Counts are not valid on %s: not sorted, faulty, or home to a muted unit.", where)
        self._warned_of = lacking

    def untrusted(self, trust: TrustLog) -> list[bool]:
        affected = trust.channels
        return [channel in affected for channel in self.column_of]


Columns = UnitColumns | ChannelColumns
