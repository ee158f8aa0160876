"""Notices that a run has been curated in Phy, which leaves the run's model as it was."""

from pathlib import Path

import numpy as np

from rtsort.core.errors import RtsortError
from rtsort.storage.export import PHY_GROUPS
from rtsort.storage.model_file import load_model


def curated_export(run: Path) -> Path | None:
    """An export for Phy inside the run folder, in which clusters have been merged, split or given another group."""
    for marker in sorted(run.glob("*/cluster_rtsort.tsv")):
        try:
            if _has_other_clusters(marker.parent) or _has_other_groups(marker.parent, run):
                return marker.parent
        except (OSError, ValueError, EOFError, RtsortError):
            continue  # A damaged export is no reason to keep a run from starting.
    return None


def _has_other_clusters(export: Path) -> bool:
    """The export writes the same labels into both files, and Phy changes only the first."""
    clusters = np.load(export / "spike_clusters.npy", mmap_mode="r")
    templates = np.load(export / "spike_templates.npy", mmap_mode="r")
    return not np.array_equal(clusters.ravel(), templates.ravel())


def _has_other_groups(export: Path, run: Path) -> bool:
    lines = (export / "cluster_group.tsv").read_text("utf-8").splitlines()
    groups = {cluster: group for cluster, _, group in (line.partition("\t") for line in lines)}
    exported = {str(unit.id): PHY_GROUPS.get(unit.quality.verdict) for unit in load_model(run).units}
    return any(groups.get(cluster, group) != group for cluster, group in exported.items())
