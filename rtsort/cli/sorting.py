"""`rtsort run` and `rtsort sort`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rtsort.cli import options, terminal
from rtsort.core.errors import RtsortError

if TYPE_CHECKING:
    from rtsort.core.carry_over import Account
    from rtsort.tools.sort import Outcome

MOST_LABELS_SHOWN = 8


@click.command()
@options.source
@click.option("--out", type=options.PATH, metavar="DIR", help="Keep spikes, events and the model in this run folder.")
@click.option(
    "--runs", type=options.PATH, metavar="DIR", help="Make a new run folder here, and resume the last one's units."
)
@click.option("--keep-signal", is_flag=True, default=None, help="Store the raw stream and every model there too.")
@options.overwrite
@options.bind
@click.option("--control", metavar="ENDPOINT", help="Where to take requests.  [default: a free port on loopback]")
@click.option("--keys", metavar="DIR", help="Take requests only from the clients that `rtsort keys` has allowed.")
@click.option("--secure-data", is_flag=True, default=None, help="Publish only to those clients, too.")
@options.reading
@options.probe
@options.sorting
@options.live_input
@options.trials
@click.option("--lsl-outlet", metavar="NAME", help="Also send spikes as an LSL stream of this name.")
@click.option("--when-behind", type=click.Choice(["catch-up", "skip"]), help="[default: catch-up]")
@click.option("--priority", type=int, metavar="1-99", help="Real-time priority for the thread that sorts.")
@click.option("--cpu", type=int, metavar="N", help="Pin the thread that sorts to this CPU.")
def run(out: Path | None, runs: Path | None, overwrite: bool, config: Path | None, **flags: Any) -> None:
    """Sort a live stream and publish its spikes.

    SOURCE is lsl:NAME; spikeglx:HOST:PORT; intan:HOST:PORT; openephys:HOST:PORT; po8e:CARD (TDT's streaming card); raw
    frames from `-` (standard input), tcp:HOST:PORT or tcp-listen:HOST:PORT; or a recording to replay in real time.
    """
    should_stop = terminal.stop_on_signals()
    terminal.start_logging(in_background=True)
    from rtsort.sorting.background.pipe import spawn_worker

    worker = spawn_worker()
    from rtsort.config import load_config
    from rtsort.daemon.live import Daemon
    from rtsort.sorting.setup import Setup
    from rtsort.sources.opening import open_source
    from rtsort.storage.run_folder import check_free

    setup = Setup(load_config(config, **flags))
    source = open_source(options.source_of(setup.config), setup.config.input)
    if out and runs:
        raise RtsortError("--out names one run folder and --runs a place for many. Give only one.")
    if runs:
        setup.resume_from(runs)
        out = runs / setup.run_id
    if out:
        check_free(out, overwrite, setup.config.daemon.keep_signal)
    elif setup.config.daemon.keep_signal:
        raise RtsortError("--keep-signal stores the signal in the run folder. Give one with --out or --runs.")
    else:
        terminal.logger.info("Spikes are published but not stored. Add --out DIR to keep them.")
    terminal.announce_compilation()
    Daemon(source, setup, out, overwrite, worker).run(should_stop)


@click.command()
@options.recording
@click.option("--out", type=options.PATH, metavar="DIR", required=True, help="The run folder to write.")
@options.overwrite
@click.option("--start-s", type=float, metavar="S", help="Sort from this many seconds into the recording.")
@click.option("--end-s", type=float, metavar="S", help="Sort until this many seconds into the recording.")
@options.reading
@options.probe
@options.sorting
@options.trials
def sort(
    out: Path, overwrite: bool, start_s: float | None, end_s: float | None, config: Path | None, **flags: Any
) -> None:
    """Sort a recording with the live engine, as fast as it can go.

    Several files, or a folder of them, are sorted as one session, in the natural order of their names.
    """
    should_stop = terminal.stop_on_signals()
    terminal.start_logging()
    from rtsort.config import load_config
    from rtsort.sorting.setup import Setup
    from rtsort.sources.opening import open_recording
    from rtsort.sources.span import cut_span
    from rtsort.storage.run_folder import check_free
    from rtsort.tools.sort import sort_recording

    setup = Setup(load_config(config, **flags))
    recording = open_recording(options.source_of(setup.config), setup.config.input)
    check_free(out, overwrite)
    recording = cut_span(recording, start_s, end_s)
    terminal.announce_compilation()
    with terminal.progress_bar() as bar:
        task = bar.add_task("Sorting", total=recording.n_samples)

        def show(n_samples: int, n_units: int) -> None:
            bar.update(task, completed=n_samples, description=f"Sorting, {n_units} units")

        outcome = sort_recording(recording, setup, out, overwrite, should_stop, show)
    _print_units(outcome)
    click.echo(f"The run is in {out}." if outcome.is_complete else f"Stopped early. What was sorted is in {out}.")
    if not outcome.is_complete:
        raise SystemExit(terminal.INTERRUPTED)


def _print_units(outcome: "Outcome") -> None:
    from rich.console import Console
    from rich.table import Table

    from rtsort.core.records import UNSORTED, verdict_word
    from rtsort.viewers.glossary import PROVISIONAL

    model = outcome.model
    counts = outcome.counts
    counters = outcome.counters
    units = model.units if model else ()
    peaks = outcome.peaks
    table = Table(box=None, header_style="bold")
    peak_title = "filtered peak µV" if outcome.gain else "filtered peak"
    for title in ("unit", "channel", "spikes", "Hz", peak_title, "SNR", "ISI<2ms"):
        table.add_column(title, justify="right")
    table.add_column("quality")
    for unit in units:
        assert model
        n_spikes = counts[unit.id]
        table.add_row(
            str(unit.id),
            str(model.channel(unit)),
            str(n_spikes),
            f"{n_spikes / outcome.seconds:.1f}",
            f"{peaks[unit.id] * (outcome.gain or 1):.4g}",
            f"{unit.quality.snr_peak:.1f}",
            f"{unit.quality.refractory_violations:.1%}",
            verdict_word(vars(unit.quality)),
        )
    retired = sorted(counts.keys() - {unit.id for unit in units} - {UNSORTED})
    for label in retired:
        table.add_row(str(label), "", str(counts[label]), "", "", "", "", "retired")
    if table.row_count:
        Console().print(table)
    else:
        click.echo("No units were found. If you expected some, check the rate, channel count and sample type.")
    if any(verdict_word(vars(unit.quality)) == "provisional" for unit in units):
        click.echo(PROVISIONAL)
    click.echo(
        f"{len(units)} units and {counts.total()} spikes, {counts[UNSORTED]} of them unsorted, "
        f"in {outcome.seconds:.1f} s. Artefacts blanked: {counters['artefacts']}. Gaps: {counters['gaps']}."
    )
    if outcome.markers:
        _print_markers(outcome)
    if counters["overloads"]:
        click.echo(f"The bound on work was reached in {counters['overloads']} of those seconds: see `rtsort report`.")
    if outcome.spells:
        _print_spells(outcome)
    if outcome.carry_over:
        _print_carry_over(outcome.carry_over)


def _print_carry_over(account: "Account") -> None:
    from rtsort.core import carry_over_words as words

    click.secho(words.fit_in_words(account), fg="red" if account.is_trouble else None)
    click.echo(words.counts_in_words(account))
    for group in words.groups(account):
        click.echo(f"  {group.name.capitalize()}: {group.units}")
    if account.found or account.likely:
        click.echo(words.MEANING)


def _print_spells(outcome: "Outcome") -> None:
    from rtsort.core.trust import named, spells_in_words

    untrusted_s = outcome.counters["untrusted_samples"] / outcome.counters["samples"] * outcome.seconds
    click.echo(f"Sites could not be trusted for {untrusted_s:.1f} s: {spells_in_words(outcome.spells)}.")
    never_back = [channel for spell in outcome.spells if spell.ended_at is None for channel in spell.channels]
    if never_back:
        click.echo(f"Still untrusted at the end: {named('channel', never_back)}.")
    click.echo("`rtsort report` lists those times.")


def _print_markers(outcome: "Outcome") -> None:
    """Their span and labels show a table that was misread."""
    from rtsort.core.records import clean_label

    counts = Counter(clean_label(marker.label) for marker in outcome.markers)
    labels = [f"{label} ({count})" for label, count in counts.most_common(MOST_LABELS_SHOWN)]
    if len(counts) > MOST_LABELS_SHOWN:
        labels.append(f"and {len(counts) - MOST_LABELS_SHOWN} more")
    span_samples = max(outcome.markers).sample - min(outcome.markers).sample
    span_s = span_samples / outcome.counters["samples"] * outcome.seconds
    click.echo(f"{len(outcome.markers)} trial markers over {span_s:.2f} s: {', '.join(labels)}.")
    click.echo("`rtsort report` shows which units respond.")
