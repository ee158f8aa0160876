"""Sorts with a loaded model just long enough to say whether it fits, and which of its units are there."""

import time
from collections.abc import Iterable
from typing import NamedTuple

from rtsort.core.arrays import RawArray
from rtsort.core.carry_over import Account, CarryOverLog, identities_of, ids_of
from rtsort.sorting.pipeline import Pipeline

LONGEST_S = 30.0
"""Where spikes are few, the learner takes 20 s to rule on a model. Its units then need a few seconds more."""
CONFIRMING_S = 8.0
"""Once the model fits, its busy units are found in this time. The others trickle in over minutes."""
STEP_S = 0.25
"""The answer is looked at after this much signal, however long the source's blocks are."""


class Trial(NamedTuple):
    account: Account
    signal_s: float
    cpu_s: float


def _is_clear(account: Account, fitting_s: float) -> bool:
    """`fitting_s` is how long the model has been known to fit."""
    if account.is_trouble:
        return True
    is_complete = len(account.found) == account.n_earlier
    return account.fit == "fits" and (is_complete or (bool(account.found) and fitting_s >= CONFIRMING_S))


def try_model(pipeline: Pipeline, blocks: Iterable[RawArray]) -> Trial:
    """`pipeline` is fresh, and its model has units. Of `blocks`, no more are taken than the answer needs."""
    log = CarryOverLog(ids_of(pipeline.model))

    def account_now() -> Account:
        for event in pipeline.take_events():
            log.take_event(event.plain())
        account = log.account(identities_of(pipeline.model))
        assert account
        return account

    step = pipeline.schedule.samples(STEP_S)
    pieces = (block[first : first + step] for block in blocks for first in range(0, len(block), step))
    signal_s = 0.0
    cpu_s = 0.0
    checking_s = 0.0
    for piece in pieces:
        began = time.process_time()
        pipeline.process(piece)
        cpu_s += time.process_time() - began
        signal_s += len(piece) / pipeline.rate_hz
        account = account_now()
        if account.fit == "checking":
            checking_s = signal_s
        if _is_clear(account, signal_s - checking_s) or signal_s >= LONGEST_S:
            return Trial(account, signal_s, cpu_s)
    if pipeline.settings.learn:
        pipeline.learn_now()  # The signal has ended, and its last seconds have not been judged yet.
    return Trial(account_now(), signal_s, cpu_s)
