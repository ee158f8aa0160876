"""Reads a folder of Phy or Kilosort. Nothing in it is executed or unpickled."""

import csv
import io
import logging
import re
from pathlib import Path

import numpy as np

from rtsort.core.arrays import Int64Array
from rtsort.core.errors import RtsortError
from rtsort.sorting.curation import curated_export
from rtsort.storage.run_folder import DESCRIPTION
from rtsort.system.files import read_text
from rtsort.system.spreadsheet import unguarded
from rtsort.tools.importing.clusters import Clusters

logger = logging.getLogger(__name__)

TIMES = "spike_times.npy"
LABEL_FILES = ("spike_clusters.npy", "spike_templates.npy")
"""Phy keeps its curation in the first. A sorter may have written only the second."""
GROUP_COLUMNS = (
    ("cluster_KSLabel.tsv", "KSLabel"),
    ("cluster_group.tsv", "KSLabel"),
    ("cluster_groups.csv", "group"),
    ("cluster_info.tsv", "group"),
    ("cluster_group.tsv", "group"),
)
NAME_COLUMNS = (("cluster_rtsort.tsv", "name"), ("cluster_info.tsv", "name"), ("cluster_name.tsv", "name"))
"""Files and their columns. A later one overrules an earlier one, so that the user overrules the sorter."""
ID_COLUMNS = ("cluster_id", "id")
_NUMBER = r"[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?"


def read_phy_folder(folder: Path) -> Clusters:
    _check_is_sorting(folder)
    label_file = next(folder / name for name in LABEL_FILES if (folder / name).is_file())
    sample = _read_integers(folder / TIMES, "sample indices, not seconds")
    cluster = _read_integers(label_file, "cluster ids")
    if len(sample) != len(cluster):
        raise RtsortError(
            f"{folder} has {len(sample)} spikes in {TIMES} but {len(cluster)} in {label_file.name}, so the two are "
            "of different sortings. Save the sorting again."
        )
    is_run = (folder / DESCRIPTION).is_file()
    if is_run and (export := curated_export(folder)):
        logger.warning("%s is the run as it was sorted. To import its curation, give %s instead.", folder, export)

    parameters = read_text(folder / "params.py", "parameter file") if (folder / "params.py").is_file() else ""
    n_channels = _parameter(parameters, "n_channels_dat")
    return Clusters(
        source=str(folder),
        sample=sample,
        cluster=cluster,
        groups={cluster: group.lower() for cluster, group in _read_columns(folder, GROUP_COLUMNS).items()},
        names={cluster: unguarded(name) for cluster, name in _read_columns(folder, NAME_COLUMNS).items()},
        rate_hz=_parameter(parameters, "sample_rate"),
        n_channels=round(n_channels) if n_channels else None,
        counts_gaps=is_run or (folder / "cluster_rtsort.tsv").is_file(),
    )


def _check_is_sorting(folder: Path) -> None:
    if not folder.is_dir():
        raise RtsortError(f"{folder} is not a folder. Give the folder that holds {TIMES} first, then the recording.")
    if not (folder / TIMES).is_file():
        inside = sorted(file.parent for file in folder.glob(f"*/{TIMES}"))
        cure = f"Did you mean {inside[0]}?" if inside else "Give the sorter's folder first, then the recording."
        raise RtsortError(f"{folder} has no {TIMES}, so it is no folder of Phy or Kilosort. {cure}")
    if not any((folder / name).is_file() for name in LABEL_FILES):
        raise RtsortError(f"{folder} has neither {' nor '.join(LABEL_FILES)}. Copy the sorter's whole folder.")


def _read_integers(file: Path, meaning: str) -> Int64Array:
    """(n_spikes,), from a row or a column of whole numbers of any type."""
    try:
        with file.open("rb") as opened:
            values = np.lib.format.read_array(opened, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise RtsortError(f"Cannot read {file} ({error}). Copy it again, or save the sorting again.") from error
    is_vector = values.size in values.shape or values.size == 0
    is_whole = values.dtype.kind in "iu" or (
        values.dtype.kind == "f" and np.isfinite(values).all() and (values == np.rint(values)).all()
    )
    if not (is_vector and is_whole):
        raise RtsortError(
            f"{file} holds {values.dtype.name} of the shape {values.shape}, but it should hold one whole number "
            f"for each spike. Save it as {meaning}."
        )
    return values.ravel().astype(np.int64)


def _parameter(text: str, name: str) -> float | None:
    """The value of a line of params.py that assigns a plain number to `name`."""
    values = re.findall(rf"^{name}\s*=\s*({_NUMBER})\s*(?:#.*)?$", text, re.MULTILINE)
    return float(values[-1]) if values and np.isfinite(float(values[-1])) else None


def _read_columns(folder: Path, columns: tuple[tuple[str, str], ...]) -> dict[int, str]:
    values: dict[int, str] = {}
    for name, column in columns:
        if (folder / name).is_file():
            values |= _read_column(folder / name, column)
    return values


def _read_column(file: Path, column: str) -> dict[int, str]:
    """The cells that are not empty, by cluster id. A table that is misread could publish noise, so it is refused."""
    text = read_text(file, "table of clusters")
    delimiter = "\t" if "\t" in text.partition("\n")[0] else ","
    table = csv.DictReader(io.StringIO(text), delimiter=delimiter, restval="")
    try:
        headings = table.fieldnames or ()
        id_column = next((heading for heading in ID_COLUMNS if heading in headings), None)
        if headings and id_column is None:
            raise ValueError(f"it has no column {ID_COLUMNS[0]}")
        if column not in headings:
            return {}
        return {int(row[id_column]): row[column].strip() for row in table if row[column].strip()}
    except (ValueError, csv.Error) as error:
        raise RtsortError(f"Cannot read {file}: {error}. Correct it, or save it again from Phy.") from error
