"""Who keeps adaptation frozen: a `freeze` that lasts until `resume`, and holds, which end by themselves."""

import math
from collections import deque

from rtsort.core.errors import RtsortError
from rtsort.daemon.reporter import Reporter
from rtsort.sorting.background.inbox import Inbox
from rtsort.system import clock

MOST_HOLDS = 100
"""Bounds the memory that clients can take."""


class Freezing:
    """Adaptation is frozen while there is a lasting freeze or any hold.

    Holds have events of their own. A restart after a crash keeps the last `frozen`, which a hold must not become.
    """

    def __init__(self, reporter: Reporter, inbox: Inbox) -> None:
        self._reporter = reporter
        self._inbox = inbox
        self._is_lasting = inbox.frozen
        self._ends: dict[str, float] = {}
        """By holder, the time at which the hold lapses."""
        self._overruled: deque[str] = deque(maxlen=MOST_HOLDS)
        """Holders whose hold a user has ended. Their next renewal must not undo that."""

    def freeze(self) -> None:
        if not self._is_lasting:
            self._is_lasting = True
            self._inbox.frozen = True
            self._reporter.tell("frozen", "Adaptation is frozen: templates and ids hold still.")

    def resume(self) -> None:
        """End the lasting freeze, and every hold."""
        self._overruled += self._ends
        for holder in list(self._ends):
            self._end(holder, "overruled", "was ended by a user")
        if self._is_lasting:
            self._is_lasting = False
            self._inbox.frozen = False
            self._reporter.tell("resumed", "Adaptation has resumed.")

    def hold(self, holder: str, seconds: float) -> bool:
        """Begin or renew a hold. Returns whether it is new."""
        if not 0 < seconds < math.inf:
            raise RtsortError(f"A freeze cannot last {seconds:g} s. Give a positive number of seconds.")
        if holder in self._overruled:
            raise RtsortError("A user has ended this freeze with resume or relearn. Begin a new one if you need it.")
        is_new = holder not in self._ends
        if is_new and len(self._ends) >= MOST_HOLDS:
            raise RtsortError(f"There are {MOST_HOLDS} timed freezes already. Let some lapse, or end all with resume.")
        self._ends[holder] = clock.now() + seconds
        self._inbox.frozen = True
        if is_new:
            message = f"Adaptation is frozen for {seconds:g} s, or for as long as a program renews that."
            self._reporter.tell("hold_began", message, seconds=seconds)
        return is_new

    def release(self, holder: str) -> None:
        if holder in self._ends:
            self._end(holder, "released", "was ended by its program")

    def end_lapsed_holds(self) -> None:
        for holder, end in list(self._ends.items()):
            if clock.now() >= end:
                self._end(holder, "lapsed", "has lapsed")

    def _end(self, holder: str, reason: str, words: str) -> None:
        del self._ends[holder]
        is_frozen = self._is_lasting or bool(self._ends)
        self._inbox.frozen = is_frozen
        outcome = "Another freeze remains." if is_frozen else "Nothing else holds adaptation."
        self._reporter.tell("hold_ended", f"A timed freeze {words}. {outcome}", reason=reason, frozen=is_frozen)
