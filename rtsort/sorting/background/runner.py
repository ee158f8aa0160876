"""Runs the learner: in the caller's thread, or in the background where it cannot delay a spike."""

import dataclasses
import queue
import subprocess
import threading
import traceback
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from rtsort import system
from rtsort.core.model import Model
from rtsort.core.records import Event
from rtsort.core.settings import Settings
from rtsort.learning.learner import SPARABLE_STEPS, Learner
from rtsort.learning.stretch import Findings, Stretch, Update
from rtsort.sorting.background import pipe

Render = Callable[[Model], Any]
"""Prepares a model for the outputs. In the background it must be picklable."""

MOST_WAITING = 3
"""Stretches that may queue for a slow learner. Further ones are sorted but not learned from."""
STARVED_S = 2.0
"""A learner that takes longer may have been caught at idle priority by a load that came after it began."""
PATIENCE_S = 30.0
"""A learner that takes longer over one stretch is taken to hang."""
START_PATIENCE_S = 300.0
"""A new worker gets longer, since it may have to compile its kernels."""
RESTART_DELAY_S = 1.0
"""So that a worker that always fails is not replaced without a pause."""
CLOSE_PATIENCE_S = 5.0
SPENT_STRETCHES = 2
"""How many are kept for their memory."""


class _Beginning(NamedTuple):
    """The arguments of `begin`."""

    model: Model
    serial: int
    settings: Settings
    render: Render | None

    def after(self, update: Update) -> "_Beginning":
        """Where to start again if the learner fails after this update."""
        return self._replace(model=update.compiled.model, serial=update.serial)


_Job = tuple[Any, ...]
"""For the worker: "warm_up" or the name of a method of `InlineRunner`, and then the arguments."""


def _restart_event(reason: str) -> Event:
    cause = reason.strip().splitlines()[-1]
    message = f"The learner failed ({cause}). Sorting goes on with the last model while it restarts."
    return Event("learner_restarted", 0, message, {"reason": reason})


class InlineRunner:
    """Each call returns when its work is done, so results do not depend on the machine's speed."""

    def __init__(self) -> None:
        self.results: deque[Update | Findings | Event] = deque()
        """Models, and news about the learner itself."""
        self.n_skipped = 0
        self.spent: deque[Stretch] = deque(maxlen=SPENT_STRETCHES)
        """Stretches that are done with. Using their memory again spares the sorting thread page faults."""
        self._blas = ThreadpoolController()

    def begin(self, model: Model, serial: int, settings: Settings, render: Render | None) -> None:
        """Start afresh from `model`."""
        self._learner = Learner(model, serial, settings)
        self._last_good = _Beginning(model, serial, settings, render)

    def hand_over(self, method: str, stretch: Stretch, *arguments: Any) -> None:
        """Have the learner `learn` from a stretch or `check` it, if it has the time."""
        try:
            self.call(method, stretch, *arguments)
        except (ArithmeticError, ValueError, LookupError):  # Odd data must not cost the rest of a long recording.
            self.results.append(_restart_event(traceback.format_exc()))
            self.begin(*self._last_good)
        self.spent.append(stretch)

    def call(self, method: str, *arguments: Any) -> None:
        """Call a method of the learner that returns an update."""
        with self._blas.limit(limits=1):  # The matrices are small: more threads only burn another core.
            update = getattr(self._learner, method)(*arguments)
        if isinstance(update, Findings):
            self.results.append(update)
            return
        render = self._last_good.render
        if render:
            update = dataclasses.replace(update, rendered=render(update.compiled.model))
        self._last_good = self._last_good.after(update)
        self.results.append(update)

    def close(self) -> None:
        pass


class BackgroundRunner(InlineRunner):
    """A thread feeds a worker process, and replaces it if it fails.

    The arithmetic is in a process because, in a thread, its Python would hold the GIL while a spike waits.
    """

    def __init__(self, settings: Settings, worker: "subprocess.Popen[bytes] | None" = None) -> None:
        """`worker` is one that was spawned early, to load its libraries meanwhile."""
        self.results = deque()
        self.n_skipped = 0
        self.spent = deque(maxlen=SPENT_STRETCHES)
        self.left_out: tuple[str, ...] = ()
        """What the learner does without at present, for lack of time: one more step for each stretch that waits."""
        self.ready = threading.Event()
        """Set once the first worker has its kernels, or has failed."""
        self._settings = settings
        self._closed = threading.Event()
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._beginning: _Beginning | None = None
        """For the next worker, if this one fails. Only the thread uses it."""
        self._worker = worker or pipe.spawn_worker()
        self._thread = threading.Thread(target=self._serve, name="learner", daemon=True)
        self._thread.start()

    def begin(self, model: Model, serial: int, settings: Settings, render: Render | None) -> None:
        self._jobs.put(("begin", model, serial, settings, render))

    def hand_over(self, method: str, stretch: Stretch, *arguments: Any) -> None:
        if self._jobs.qsize() < MOST_WAITING:
            self.call(method, stretch, *arguments)
        else:
            self.n_skipped += 1
            self.spent.append(stretch)

    def call(self, method: str, *arguments: Any) -> None:
        self._jobs.put(("call", method, *arguments))

    def close(self) -> None:
        self._closed.set()
        self._jobs.put(None)
        self._worker.kill()
        self._thread.join(CLOSE_PATIENCE_S)

    def _ask(self, job: _Job, patience_s: float) -> list[Update | Findings]:
        worker = self._worker
        assert worker.stdin and worker.stdout
        answered = threading.Event()

        def watch() -> None:
            # Counted in steps, so that time for which the whole daemon was paused is not held against the worker.
            for waited_s in range(1, int(patience_s) + 1):
                if answered.wait(1.0):
                    return
                if waited_s >= STARVED_S:
                    system.end_idle_priority(worker.pid)
            worker.kill()

        threading.Thread(target=watch, daemon=True).start()
        try:
            pipe.send(worker.stdin, job)
            reply = pipe.receive(worker.stdout)
        except (OSError, EOFError):
            raise ChildProcessError("its process died or stopped answering") from None
        finally:
            answered.set()
        if isinstance(reply, str):  # A traceback.
            raise ChildProcessError(reply)
        return list(reply)

    def _serve(self) -> None:
        while not self._closed.is_set():
            try:
                self._feed_worker()
            except ChildProcessError as error:
                self.ready.set()
                if not self._closed.is_set():
                    self.results.append(_restart_event(str(error)))
            with self._worker:
                self._worker.kill()
            if not self._closed.wait(RESTART_DELAY_S):
                self._worker = pipe.spawn_worker()

    def _feed_worker(self) -> None:
        """Until the runner is closed, or the worker fails."""
        self._ask(("warm_up", self._settings), START_PATIENCE_S)
        self.ready.set()
        if self._beginning:
            self._ask(("begin", *self._beginning), PATIENCE_S)
        while job := self._jobs.get():
            verb, *arguments = job
            if verb == "begin":
                self._beginning = _Beginning(*arguments)
            elif verb == "call" and arguments[0] == "learn":
                self.left_out = SPARABLE_STEPS[: self._jobs.qsize()]
                job = (*job, self.left_out)
            for update in self._ask(job, PATIENCE_S):
                assert self._beginning
                if isinstance(update, Update):
                    self._beginning = self._beginning.after(update)
                self.results.append(update)
            self.spent.extend(argument for argument in arguments if isinstance(argument, Stretch))
            if self._jobs.empty():
                self.left_out = ()
