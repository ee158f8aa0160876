"""Options that several commands share. Each is named after its key in the config file."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rtsort.core.errors import RtsortError
from rtsort.wire.protocol import DEFAULT_ENDPOINT

if TYPE_CHECKING:
    from rtsort.config import Config

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(path_type=Path)


def _group(*options: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _one_or_list(context: click.Context, parameter: click.Parameter, names: tuple[str, ...]) -> str | list[str] | None:
    """The arguments as `source` has them in a config."""
    if len(names) > 1:
        return list(names)
    return names[0] if names else None


def source_of(config: "Config") -> str | list[str]:
    if not config.input.source:
        raise RtsortError("No source was given. Name a recording or lsl:NAME, or set `source` under [input].")
    return config.input.source


source = click.argument("source", nargs=-1, callback=_one_or_list)
recording = click.argument("source", metavar="RECORDING...", nargs=-1, callback=_one_or_list)
reading = _group(
    click.option("--config", type=PATH, metavar="FILE.toml", help="Settings. Flags override them."),
    click.option("--rate", type=float, metavar="HZ", help="Exact sampling rate of a headerless file."),
    click.option("--channels", type=int, metavar="N", help="Channel count of a headerless file."),
    click.option("--dtype", metavar="T", help="Sample type of a headerless file.  [default: int16]"),
    click.option("--uv-per-bit", type=float, metavar="X", help="Gain. It only labels output."),
    click.option("--partial", is_flag=True, default=None, help="Read a file that ends in the middle of a frame."),
    click.option("--header-bytes", type=int, metavar="N", help="Skip this much at the start of a raw file."),
    click.option(
        "--layout",
        type=click.Choice(["interleaved", "channel-major"]),
        help="A raw file holds frames, or channel after channel.  [default: interleaved]",
    ),
    click.option("--keep-order", is_flag=True, default=None, help="Join several files as given, not by their names."),
    click.option("--stream", metavar="NAME", help="Which signal of a recording, SpikeGLX or RHX that has several."),
)
probe = _group(
    click.option("--probe", metavar="NAME_OR_FILE", help="poly2, tetrode, tetrodes:N, or a probe file."),
    click.option("--wiring", metavar="NAME_OR_FILE", help="Which channel each site of the probe is on."),
    click.option("--select", metavar="CHANNELS", help="Sort only these, such as 0-31. Channels count from 0."),
)
live_input = _group(
    click.option("--counter-channel", type=int, metavar="N", help="A channel that counts samples, for exact gaps."),
    click.option(
        "--blank-on",
        "--markers",
        "markers",
        metavar="NAME",
        help="Blank the signal at each event of this LSL stream, to hide stimulation. To mark trials, use --trials.",
    ),
)
trials = click.option(
    "--trials",
    metavar="FROM",
    multiple=True,
    callback=lambda context, parameter, names: list(names) or None,
    help="Trial markers: lsl:NAME, channel:N, epoc:NAME, or a table as FILE[,time=COLUMN][,label=COLUMN]. "
    "Repeat it for several.",
)
sorting = _group(
    click.option("--model", metavar="FILE", help="Start with the units of this model or run folder."),
    click.option("--deconfusion", type=click.Choice(["subtractive", "linear"]), help="[default: subtractive]"),
    click.option("--look-ahead-ms", type=float, metavar="MS", help="Signal that a label waits for.  [default: 0.7]"),
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace what an earlier run left in --out.")
bind = click.option("--bind", metavar="ENDPOINT", help=f"Where to publish.  [default: {DEFAULT_ENDPOINT}]")
connect = click.option(
    "--connect",
    "endpoints",
    metavar="ENDPOINT",
    multiple=True,
    default=[DEFAULT_ENDPOINT],
    show_default=True,
    help="A daemon's --bind. Repeat it for several.",
)
key = click.option("--key", type=PATH, metavar="FILE", help="A client key, if the daemon has --secure-data.")
control_key = click.option("--control-key", type=PATH, metavar="FILE", help="A client key, if it only has --keys.")
