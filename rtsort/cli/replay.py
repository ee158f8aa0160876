"""`rtsort replay`."""

import contextlib
from pathlib import Path

import click

from rtsort.cli import options, terminal
from rtsort.core.errors import RtsortError
from rtsort.core.version import ENGINE_VERSION


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--model-at", type=int, metavar="SAMPLE", help="Only write the model that was in use then, to --to.")
@click.option("--to", type=options.PATH, metavar="FILE", help="Write the replayed spikes here, as CSV.")
@click.option("--overwrite", is_flag=True, help="Replace FILE.")
def replay(folder: Path, model_at: int | None, to: Path | None, overwrite: bool) -> None:
    """Make a run's spikes again from its kept signal, and check them against those it published."""
    terminal.start_logging()
    if to and to.exists() and not overwrite:
        raise RtsortError(f"{to} already exists. Give another --to, or add --overwrite.")
    if model_at is None:
        _audit(folder, to)
    elif to:
        _write_model(folder, model_at, to)
    else:
        raise RtsortError("--model-at needs a file to write. Add --to model.npz.")


def _write_model(folder: Path, sample: int, to: Path) -> None:
    from rtsort.system.files import write_atomically
    from rtsort.tools.replay import model_file_at

    decision = model_file_at(folder, sample)
    write_atomically(to, decision.model_file)
    click.echo(f"{to} is the model that took effect at sample {decision.sample}.")


def _audit(folder: Path, to: Path | None) -> None:
    from rtsort.core.records import Spikes
    from rtsort.system.files import replacing
    from rtsort.tools.replay import Replay, audit

    terminal.announce_compilation()
    replayer = Replay(folder)
    description = replayer.description
    table_file = replacing(to) if to else contextlib.nullcontext()
    with terminal.progress_bar() as bar, table_file as table:
        task = bar.add_task("Replaying", total=replayer.recording.n_samples)
        if table:
            table.write(b"sample,unit,channel,amplitude,confidence\n")

        def on_spikes(spikes: Spikes) -> None:
            bar.update(task, completed=replayer.next_sample - description["first_sample"])
            if table:
                amplitudes = spikes.amplitude * (description["uv_per_bit"] or 1)
                for row in zip(spikes.sample, spikes.unit, spikes.channel, amplitudes, spikes.confidence, strict=True):
                    table.write("{},{},{},{:.6g},{:.6g}\n".format(*row).encode())

        result = audit(folder, replayer, on_spikes)
    if result.first_difference is not None and description.get("engine_version", 1) != ENGINE_VERSION:
        raise RtsortError(
            f"The first {result.n_same} spikes are as published, but the replay differs from sample "
            f"{result.first_difference} on. That is to be expected: the run was made by rtsort "
            f"{description['rtsort_version']}, whose engine decided some spikes differently. Replay it with that "
            "release to check it exactly."
        )
    if result.first_difference is not None:
        raise RtsortError(
            f"The first {result.n_same} spikes are as published, but the replay differs from sample "
            f"{result.first_difference} on. Replay with rtsort {description['rtsort_version']} on the computer that "
            "made the run, and check that its files are whole."
        )
    if result.n_same < result.n_stored:
        raise RtsortError(
            f"The first {result.n_same} of {result.n_stored} spikes are as published. The rest cannot be replayed, "
            f"since the signal was not stored from sample {replayer.next_sample} on. See the run's events for why."
        )
    click.echo(f"All {result.n_same} spikes are exactly as published.")
