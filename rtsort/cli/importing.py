"""`rtsort import`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rtsort.cli import options, terminal

if TYPE_CHECKING:
    from rtsort.tools.importing.recipe import ClusterReport, Imported

WELL_REPRODUCED = 0.8
"""The accuracy from which a unit is commonly called well sorted."""


@click.command("import")
@click.argument("sorting_folder", metavar="SORTING", type=options.PATH)
@options.recording
@click.option("--out", type=options.PATH, metavar="DIR", required=True, help="The folder to write, for --model.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier import in --out.")
@options.reading
@options.probe
@options.trials
def import_sorting(sorting_folder: Path, out: Path, overwrite: bool, config: Path | None, **flags: Any) -> None:
    """Make a model with the units of a Phy or Kilosort folder, to sort them live.

    SORTING holds spike_times.npy and spike_clusters.npy, and RECORDING is what was sorted. Units keep their cluster
    ids, and clusters that are marked as noise are never published.
    """
    terminal.start_logging()
    from rtsort.config import load_config
    from rtsort.sorting.setup import Setup
    from rtsort.sources.opening import open_recording
    from rtsort.tools.importing.folder import check_out, import_to_folder
    from rtsort.tools.importing.phy_folder import read_phy_folder

    clusters = read_phy_folder(sorting_folder)
    # The config of a rig may already name the model that is about to be made.
    loaded = load_config(config, **flags)
    setup = Setup(loaded.model_copy(update={"daemon": loaded.daemon.model_copy(update={"model": None})}))
    recording = open_recording(options.source_of(setup.config), setup.config.input)
    check_out(out, overwrite)
    terminal.announce_compilation()
    imported = import_to_folder(clusters, recording, setup, out, lambda step: terminal.logger.info("%s.", step))
    _print_clusters(imported)
    click.echo(f"The model is in {out}. Give that folder to --model.")


def _print_clusters(imported: "Imported") -> None:
    from rich.console import Console
    from rich.table import Table

    from rtsort.tools.importing.clusters import NOISE

    kept = [report for report in imported.clusters if not report.left_out]
    units = [report for report in kept if report.group != NOISE]
    table = Table(box=None, header_style="bold")
    for title in ("unit", "channel", "spikes", "SNR", "shapes", "accuracy", "missed", "extra"):
        table.add_column(title, justify="right")
    table.add_column("group")
    for report in units:
        table.add_row(*_cells(report))
    Console(markup=False, emoji=False).print(table)

    accuracies = [report.agreement.accuracy for report in units if report.agreement]
    n_well = sum(accuracy >= WELL_REPRODUCED for accuracy in accuracies if accuracy is not None)
    click.echo(
        f"{len(units)} units were measured on the last {imported.measured_s:.0f} s of the sorting. On the last "
        f"{imported.trial_s:.0f} s, {n_well} of them are reproduced with an accuracy of {WELL_REPRODUCED} or more."
    )
    noise_ids = [str(report.id) for report in kept if report.group == NOISE]
    if noise_ids:
        click.echo(f"Noise, subtracted and never published: {', '.join(noise_ids)}.")
    ids_by_reason: dict[str, list[str]] = {}
    for report in imported.clusters:
        if report.left_out:
            ids_by_reason.setdefault(report.left_out, []).append(str(report.id))
    for reason, ids in ids_by_reason.items():
        click.echo(f"Left out ({reason}): {', '.join(ids)}.")


def _cells(report: "ClusterReport") -> list[str]:
    agreement = report.agreement
    figures = ["", "", ""]
    if agreement and agreement.accuracy is not None:
        figures = [f"{agreement.accuracy:.2f}", f"{agreement.missed_share:.1%}", f"{agreement.extra_share:.1%}"]
    counts = [str(report.id), str(report.channel), str(report.n_spikes)]
    return [*counts, f"{report.snr_peak:.1f}", str(report.n_templates), *figures, terminal.one_line(report.group)]
