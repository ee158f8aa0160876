"""Decides which of the learner's results take effect, and when."""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterator

from rtsort.core.records import Event
from rtsort.learning.stretch import Findings, Update


class Inbox:
    """An update waits until it is due, and while adaptation is frozen or an edit is under way. An edit never waits."""

    def __init__(self, results: deque[Update | Findings | Event]) -> None:
        self.results = results
        self.frozen = False
        self.is_editing = False
        self._waiting: deque[Update] = deque()
        self._carried: list[Event] = []
        """The events of models that an edit has overtaken."""

    def expect_edit(self) -> None:
        self.is_editing = True

    def take(self, is_due: Callable[[Update], bool], serial: int) -> Iterator[Update | Findings | Event]:
        """`serial` is that of the model in use."""
        while self.results:
            result = self.results.popleft()
            if isinstance(result, Update):
                yield result.findings
            if isinstance(result, Event):  # The learner failed, and restarts from the last model it made.
                self.is_editing = False
                yield result
            elif isinstance(result, Findings):
                yield result
            elif result.checked_serial is not None:
                if result.checked_serial == serial and not self.is_editing:
                    self._discard_waiting(result)
                    yield result
            elif result.is_edit:
                self._discard_waiting(result)
                self.is_editing = False
                serial = result.serial
                yield result
            else:
                self._waiting.append(result)
        while self._waiting and not (self.frozen or self.is_editing) and is_due(self._waiting[0]):
            update = self._waiting.popleft()
            yield dataclasses.replace(update, events=self._carried + update.events)
            self._carried = []

    def _discard_waiting(self, edited: Update) -> None:
        """Waiting models lack the edit. Their news goes out with the next one, unless all was forgotten."""
        if edited.compiled.model.templates:
            for update in self._waiting:
                self._carried += update.events
        else:
            self._carried = []
        self._waiting.clear()
