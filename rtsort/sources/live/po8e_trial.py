"""A program that opens a PO8e card once and releases it: `python po8e_trial.py LIBRARY CARD PORT`.

If TDT's library cannot open a card, it returns a handle all the same, and the next call with that handle crashes the
process. Nothing tells such a handle from a good one, so this program takes the risk in the daemon's place. It ends with
status 0 if the card is safe to open. It imports neither numpy nor rtsort, so that it starts at once.
"""

import contextlib
import ctypes
import sys


def try_card(path: str, index: int, port: int) -> None:
    library = ctypes.CDLL(path)
    library.connectToCard.restype = ctypes.c_void_p
    library.startCollecting.restype = ctypes.c_bool
    library.cardCount()
    handle = ctypes.c_void_p(library.connectToCard(index, port))
    if not handle:
        sys.exit(1)
    detects_stops = True
    if library.startCollecting(handle, detects_stops):
        library.stopCollecting(handle)
    library.releaseCard(handle)


if __name__ == "__main__":
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(OSError):  # A crash is an answer here, and should leave no core file.
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try_card(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
