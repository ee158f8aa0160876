"""`rtsort export` and `rtsort report`."""

from pathlib import Path

import click

from rtsort.cli import options
from rtsort.core.errors import RtsortError

_DEFAULT_PLACES = {"phy": "phy", "csv": "csv", "nwb": "spikes.nwb"}


def _is_occupied(path: Path) -> bool:
    """An empty folder is not."""
    return any(path.iterdir()) if path.is_dir() else path.exists()


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option(
    "--format", "file_format", type=click.Choice(list(_DEFAULT_PLACES), case_sensitive=False), help="[default: phy]"
)
@click.option("--to", type=options.PATH, metavar="PATH", help="[default: DIR/phy, DIR/csv or DIR/spikes.nwb]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier export. Curation in Phy is moved to a subfolder.")
@click.option("--subject-id", metavar="NAME", help="NWB: the animal's name or number.")
@click.option("--species", metavar="NAME", help="NWB: its Latin name, such as 'Mus musculus'.")
@click.option("--sex", type=click.Choice(["F", "M", "U", "O"]), help="NWB: female, male, unknown or other.")
@click.option("--age", metavar="DURATION", help="NWB: its age, such as P90D for 90 days.")
@click.option("--session-start", metavar="TIME", help="NWB: when the recording began, such as 2025-03-14T09:30:00.")
def export(
    folder: Path,
    file_format: str | None,
    to: Path | None,
    overwrite: bool,
    session_start: str | None,
    **animal: str | None,
) -> None:
    """Finish a run folder after a crash, and convert it for Phy and SpikeInterface, or to CSV or NWB."""
    from rtsort.storage import export as formats
    from rtsort.storage.finished_run import FinishedRun

    subject = {name: value for name, value in animal.items() if value}
    if (subject or session_start) and file_format != "nwb":
        raise RtsortError("The subject and the session's start are only stored in NWB. Add --format nwb.")
    run = FinishedRun(folder)
    if run.is_going_on:
        click.echo(
            f"The run is still going, with {len(run.sample)} spikes so far. Export again, with --overwrite, after it."
        )
    elif run.was_recovered:
        click.echo(f"The run did not finish. {len(run.sample)} spikes were recovered into {folder}.")
    if not file_format and not (run.units and run.model):
        click.echo("It has no sorted units, so there is nothing for Phy.")
        return
    target = to or folder / _DEFAULT_PLACES[file_format or "phy"]
    if not overwrite and _is_occupied(target):
        raise RtsortError(f"{target} already exists. Give another --to, or add --overwrite.")
    if file_format == "nwb":
        formats.export_nwb(run, target, subject, session_start)
    elif file_format == "csv":
        formats.export_csv(run, target)
    elif curation := formats.export_phy(run, target):
        click.echo(f"The earlier export had been worked on, so it is kept in {curation}.")
    click.echo(f"{len(run.units)} units are in {target}.")
    if file_format == "nwb":
        if not (session_start or run.description.get("recording_started")):
            click.echo("The session's start is when rtsort ran. If the recording is older, give --session-start.")
        missing = [f"--{name.replace('_', '-')}" for name in animal if name not in subject]
        if missing:
            click.echo(f"Archives such as DANDI also want {', '.join(missing)}.")


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--to", type=options.PATH, metavar="FILE", help="[default: DIR/report.html]")
@click.option("--overwrite", is_flag=True, help="Replace FILE.")
@click.option(
    "--window-ms",
    type=click.IntRange(1, 60_000),
    metavar="MS",
    help="How long after a marker to look for responses.  [default: suits the markers' spacing]",
)
def report(folder: Path, to: Path | None, overwrite: bool, window_ms: int | None) -> None:
    """Write one self-contained HTML page about a run."""
    from rtsort.storage.finished_run import FinishedRun
    from rtsort.system.files import write_atomically
    from rtsort.viewers.report import report_html

    if to and to.exists() and not overwrite:
        raise RtsortError(f"{to} already exists. Give another --to, or add --overwrite.")
    target = to or folder / "report.html"
    write_atomically(target, report_html(FinishedRun(folder), window_ms).encode("utf-8", "replace"))
    click.echo(f"The report is {target}.")
