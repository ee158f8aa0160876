"""The command line. Each command imports what it needs, so that help and the viewers start at once."""

import os
import sys

from rtsort.cli.app import rtsort
from rtsort.errors import RtsortError
from rtsort.limits import ONE_BLAS_THREAD


def main() -> None:
    for name, value in ONE_BLAS_THREAD.items():
        os.environ.setdefault(name, value)

    try:
        rtsort(prog_name="rtsort")
    except RtsortError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        sys.exit(f"Error: {error.strerror or error}{place}. Check the path, its permissions and the free space.")
