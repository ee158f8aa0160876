"""A sorter's folder and a recording in, a folder for `--model` out."""

import os
from collections.abc import Callable
from pathlib import Path

from rtsort.core.errors import RtsortError
from rtsort.sorting.setup import Setup
from rtsort.sources.recording import Recording
from rtsort.storage.model_file import FILE_NAME, save_model
from rtsort.storage.run_folder import DESCRIPTION, check_free
from rtsort.system.files import write_atomically
from rtsort.system.spreadsheet import guarded, table_text
from rtsort.tools.importing.clusters import Clusters
from rtsort.tools.importing.recipe import ClusterReport, Imported, import_clusters

REPORT = "imported_clusters.csv"
COLUMNS = ("cluster", "group", "name", "n_spikes", "channel", "n_templates", "accuracy", "missed", "extra", "left_out")


def check_out(out: Path, overwrite: bool) -> None:
    """Refuse early, while nothing has been touched."""
    if os.path.lexists(out / DESCRIPTION):
        raise RtsortError(f"{out} is a run folder, whose spikes belong with its own model. Give another --out.")
    present = [name for name in (FILE_NAME, REPORT) if os.path.lexists(out / name)]
    if present and not overwrite:
        raise RtsortError(f"{out} already has a {present[0]}. Give another --out, or add --overwrite.")
    check_free(out, overwrite=True)


def import_to_folder(
    clusters: Clusters, recording: Recording, setup: Setup, out: Path, on_step: Callable[[str], None]
) -> Imported:
    info = recording.info
    origin = setup.config.input.first_sample if clusters.counts_gaps else 0
    if recording.is_gapless and recording.n_samples is not None:
        clusters.check_rate(info.rate_hz)
        clusters.check_length(origin + recording.n_samples, info.rate_hz)
    probe = setup.probe(info)
    imported = import_clusters(
        clusters,
        ((origin + first, block) for first, block in recording.blocks()),
        info.rate_hz,
        info.n_channels,
        probe if setup.config.input.probe or info.probe else None,
        probe.channels.tolist(),
        setup.config.sorting,
        on_step,
    )
    table = table_text([COLUMNS, *map(_row, imported.clusters)])
    try:
        out.mkdir(parents=True, exist_ok=True)
        save_model(imported.model, out / FILE_NAME)
        write_atomically(out / REPORT, table.encode())
    except OSError as error:
        raise RtsortError(f"Cannot write to {out}: {error.strerror}. Give another --out.") from error
    return imported


def _row(report: ClusterReport) -> list[object]:
    agreement = report.agreement
    figures: list[float | None] = [None, None, None]
    if agreement and agreement.accuracy is not None:
        figures = [round(share, 4) for share in (agreement.accuracy, agreement.missed_share, agreement.extra_share)]
    labels = [guarded(report.group), guarded(report.name)]
    return [report.id, *labels, report.n_spikes, report.channel, report.n_templates, *figures, report.left_out]
