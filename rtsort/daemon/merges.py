"""Every id that has been merged away, for subscribers that were not there to hear of it."""

from typing import Any, NamedTuple


class Merge(NamedTuple):
    unit: int
    into: int
    name: str
    """What a user had named `unit`."""


class MergeLog:
    """A model remembers only a user's merges. The learner's are known from their events."""

    def __init__(self) -> None:
        self._merges: dict[int, Merge] = {}

    def take_event(self, event: dict[str, Any], summaries: list[dict[str, Any]]) -> None:
        """`summaries` are those of the units before the event."""
        if event["kind"] == "unit_born":
            self._merges.pop(event["unit"], None)
        elif event["kind"] == "unit_merged":
            unit, into = event["unit"], event["into"]
            self._merges.pop(into, None)
            for earlier in self._merges.values():
                if earlier.into == unit:
                    self._merges[earlier.unit] = earlier._replace(into=into)
            name = next((summary["name"] for summary in summaries if summary["id"] == unit), "")
            self._merges[unit] = Merge(unit, into, name)

    def plain(self, of_model: list[Merge]) -> list[dict[str, Any]]:
        """The `merges` of a `units` message."""
        merges = self._merges | {merge.unit: merge for merge in of_model}
        return [merge._asdict() for merge in merges.values()]
