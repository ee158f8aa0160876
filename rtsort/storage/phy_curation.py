"""Keeps what a user has done in a Phy folder when a new export takes its place."""

import itertools
from pathlib import Path

EXPORTED_ARRAYS = (
    "spike_times",
    "spike_clusters",
    "spike_templates",
    "amplitudes",
    "templates",
    "similar_templates",
    "channel_map",
    "channel_positions",
    "channel_shanks",
    "whitening_mat",
    "whitening_mat_inv",
)
PARAMETERS = "params.py"
"""Written last, so a file of the export that is newer has been changed since."""
_EXPORTED = (*(f"{name}.npy" for name in EXPORTED_ARRAYS), "cluster_group.tsv", "cluster_rtsort.tsv", PARAMETERS)
_ADDED_BY_OTHERS = (".phy", "phy.log", "_phy_*.npy", "*_features.npy", "*_ind.npy", "spike_*.npy", "*cluster_info*")
"""Phy and Kilosort write these, and Phy would read them together with the new arrays."""


def _describes_clusters(file: Path) -> bool:
    """Phy and SpikeInterface take in every table of the folder that has a column of cluster ids."""
    if file.suffix not in (".tsv", ".csv") or not file.is_file():
        return False
    with file.open("rb") as table:
        return b"cluster_id" in table.readline(10_000)


def set_curation_aside(folder: Path) -> Path | None:
    """If `folder` holds more than an untouched export, move Phy's files into a new subfolder, and return that."""
    if not folder.is_dir():
        return None
    exported = {folder / name for name in _EXPORTED if (folder / name).exists()}
    added = {file for pattern in _ADDED_BY_OTHERS for file in folder.glob(pattern)}
    added |= set(filter(_describes_clusters, folder.iterdir()))
    added -= exported
    parameters = folder / PARAMETERS
    exported_at = parameters.stat().st_mtime_ns if parameters.exists() else 0
    was_changed = any(file.stat().st_mtime_ns > exported_at for file in exported)
    if not (added or was_changed):
        return None
    places = (folder / f"curated-{number}" for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir()
    for file in exported | added:
        file.rename(place / file.name)
    return place
