"""Starting one of this package's modules as a process."""

import os
import subprocess
import sys
from typing import Any

from rtsort.limits import ONE_BLAS_THREAD


def spawn(module: str, *arguments: object, **options: Any) -> "subprocess.Popen[Any]":
    """The child finds the same packages as this process, whatever the working folder holds. `options` are Popen's."""
    paths = {"PYTHONPATH": os.pathsep.join(entry or os.curdir for entry in sys.path), "PYTHONSAFEPATH": "1"}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return subprocess.Popen(command, env={**os.environ, **ONE_BLAS_THREAD, **paths}, **options)
