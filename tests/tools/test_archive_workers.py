"""How many workers sort an archive, and what is said when there are none."""

import os
import subprocess
import sys

import pytest

from rtsort.system.cores import usable_cores
from rtsort.tools.archive import cluster_watch, dispatch


def test_a_slurm_job_uses_the_cores_it_was_granted(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert usable_cores() == 1


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="Only Linux has this call.")
def test_a_pinned_process_uses_its_own_cores():
    pin = "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}); "
    count = "from rtsort.system.cores import usable_cores; print(usable_cores())"
    assert subprocess.check_output([sys.executable, "-c", pin + count], text=True) == "1\n"


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_without_workers_is_announced(tetrode_file, tmp_path, caplog, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(cluster_watch, "LOOK_INTERVAL_S", 0)
    monkeypatch.setattr(dispatch, "STOP_TIMEOUT_S", 0)
    jobs = dispatch.plan([tetrode_file[0]], tmp_path, None, False, {"rate": 30000, "channels": 4})
    cluster = LocalCluster(host="127.0.0.1", n_workers=0, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        rows = dispatch.sort_jobs(jobs, client.get_executor(), None, lambda: "no worker" in caplog.text, print)
    assert "Recordings that wait for one: 1" in caplog.text and rows[0].status == "stopped"
