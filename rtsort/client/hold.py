"""A freeze that lasts only for as long as this program keeps renewing it."""

import contextlib
import logging
import secrets
import threading
from collections.abc import Iterator

from rtsort.client.requests import Requester
from rtsort.core.errors import RtsortError

logger = logging.getLogger("rtsort")

RENEWALS_PER_LAPSE = 4
"""So that a renewal or two may come late without harm."""


def new_holder() -> str:
    """What the daemon tells one hold from another by."""
    return secrets.token_hex(8)


@contextlib.contextmanager
def holding(requester: Requester, lapse_s: float) -> Iterator[None]:
    holder = new_holder()
    is_over = threading.Event()

    def keep_renewing() -> None:
        has_warned = False
        while not is_over.wait(lapse_s / RENEWALS_PER_LAPSE):
            try:
                reply = requester.request("hold", holder=holder, seconds=lapse_s)
            except RtsortError as error:
                if not has_warned:
                    logger.warning("The freeze could not be renewed, so labels may change. %s", error)
                has_warned = True
                continue
            has_warned = False
            if reply["is_new"]:
                logger.warning("The freeze had lapsed, or the daemon has restarted. It is frozen again now.")

    requester.request("hold", holder=holder, seconds=lapse_s)
    renewer = threading.Thread(target=keep_renewing, name="rtsort-freeze", daemon=True)
    renewer.start()
    try:
        yield
    finally:
        is_over.set()
        renewer.join()
        try:
            requester.request("release", holder=holder)
        except RtsortError as error:  # Raising would hide whatever has ended the block.
            logger.warning("The freeze could not be ended, but it lapses within %g s. %s", lapse_s, error)
