"""`rtsort export` and `rtsort report`."""

from pathlib import Path

import click

from rtsort.cli import options
from rtsort.errors import RtsortError

_DEFAULT_PLACES = {"phy": "phy", "csv": "csv", "nwb": "spikes.nwb"}


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--format", "form", type=click.Choice(list(_DEFAULT_PLACES), case_sensitive=False), help="[default: phy]")
@click.option("--to", type=options.PATH, metavar="PATH", help="[default: DIR/phy, DIR/csv or DIR/spikes.nwb]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier export, and any curation done in it.")
def export(folder: Path, form: str | None, to: Path | None, overwrite: bool) -> None:
    """Finish a run folder after a crash, and convert it for Phy and SpikeInterface, or to CSV or NWB."""
    from rtsort.outputs import export as formats
    from rtsort.outputs.finished_run import FinishedRun

    run = FinishedRun(folder)
    if run.is_going_on:
        click.echo(
            f"The run is still going, with {len(run.sample)} spikes so far. Export again, with --overwrite, after it."
        )
    elif run.was_recovered:
        click.echo(f"The run did not finish. {len(run.sample)} spikes were recovered into {folder}.")
    if not form and not (run.units and run.model):
        click.echo("It has no sorted units, so there is nothing for Phy.")
        return
    target = to or folder / _DEFAULT_PLACES[form or "phy"]
    if not overwrite and (any(target.iterdir()) if target.is_dir() else target.exists()):
        raise RtsortError(f"{target} already exists. Give another --to, or add --overwrite.")
    {"phy": formats.export_phy, "csv": formats.export_csv, "nwb": formats.export_nwb}[form or "phy"](run, target)
    click.echo(f"{len(run.units)} units are in {target}.")


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--to", type=options.PATH, metavar="FILE", help="[default: DIR/report.html]")
@click.option("--overwrite", is_flag=True, help="Replace FILE.")
def report(folder: Path, to: Path | None, overwrite: bool) -> None:
    """Write one self-contained HTML page about a run."""
    from rtsort.files import write_atomically
    from rtsort.outputs.finished_run import FinishedRun
    from rtsort.viewers.report import report_html

    if to and to.exists() and not overwrite:
        raise RtsortError(f"{to} already exists. Give another --to, or add --overwrite.")
    target = to or folder / "report.html"
    write_atomically(target, report_html(FinishedRun(folder)).encode("utf-8", "replace"))
    click.echo(f"The report is {target}.")
