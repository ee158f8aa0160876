"""How many cores this process may keep busy, which on a cluster or in a container is fewer than the computer has."""

import math
import os
from pathlib import Path

_GRANTED_CORES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "LSB_DJOB_NUMPROC")
"""What Slurm, Grid Engine and LSF have granted to a job. They do not always enforce it."""
_CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def _container_cores() -> int | None:
    try:
        quota_us, period_us = map(int, _CONTAINER_QUOTA.read_text().split())
    except (OSError, ValueError):  # Not Linux, or no limit.
        return None
    return math.ceil(quota_us / period_us)


def usable_cores() -> int:
    limits = [os.cpu_count(), _container_cores()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    granted = [os.environ.get(name, "") for name in _GRANTED_CORES]
    limits += [int(text) for text in granted if text.isdecimal()]
    return min((limit for limit in limits if limit), default=1)
