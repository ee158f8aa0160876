"""`rtsort check`."""

from pathlib import Path
from typing import Any

import click

from rtsort.cli import options, terminal

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}


@click.command()
@options.source
@options.bind
@options.reading
@options.probe
@options.sorting
@options.live_input
@options.trials
def check(config: Path | None, **flags: Any) -> None:
    """Is this computer, config and source fit to run? Reads three seconds of SOURCE.

    With --model it reads on, for 30 s at most, until it can say whether that model fits and which of its units are
    there. The exit code is 1 if anything has failed, as it has for a model that does not fit.
    """
    from rtsort.config import load_config
    from rtsort.sorting.setup import Setup
    from rtsort.tools.check import inspect
    from rtsort.viewers.top import printable

    terminal.start_logging()
    setup = Setup(load_config(config, **flags))
    terminal.announce_compilation()
    has_failed = False
    for level, topic, text in inspect(setup):
        coloured_level = click.style(f"{level:8}", fg=_COLOURS[level])
        click.echo(f"{coloured_level}{topic:16}{printable(text)}")
        has_failed |= level == "failed"
    raise SystemExit(int(has_failed))
