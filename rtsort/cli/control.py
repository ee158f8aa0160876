"""`rtsort ctl` and `rtsort keys`."""

import json
from pathlib import Path

import click

from rtsort.cli import options
from rtsort.core.errors import RtsortError

_VERBS = {
    "status": ("", "Print the state, figures and units as JSON."),
    "freeze": ("", "Stop adapting, so that labels hold still."),
    "resume": ("", "Adapt again."),
    "relearn": ("", "Retire every unit and learn afresh."),
    "save": ("FILE", "Write the model in use to FILE."),
    "name": ("UNIT NAME", "Name a unit."),
    "mute": ("UNIT", "Store a unit's spikes without publishing them."),
    "unmute": ("UNIT", "Publish them again."),
    "merge": ("UNIT INTO", "Label the spikes of UNIT as INTO."),
    "drop": ("UNIT", "Retire a unit for good."),
    "mark": ("LABEL", "Mark a trial now."),
}


def _verb_help() -> str:
    lines = ["\b"]  # Keeps click from wrapping them anew.
    for verb, (usage, text) in _VERBS.items():
        call = f"{verb} {usage}"
        lines.append(f"{call:18}{text}")
    return "\n".join(lines)


def _fits_usage(words: tuple[str, ...], usage: list[str]) -> bool:
    if len(words) != len(usage):
        return False
    unit_ids = [word for word, name in zip(words, usage, strict=True) if name in ("UNIT", "INTO")]
    return all(word.isdecimal() for word in unit_ids)


@click.command(epilog=_verb_help())
@click.argument("verb", metavar="COMMAND", type=click.Choice(list(_VERBS)))
@click.argument("words", metavar="[ARGUMENTS]", nargs=-1)
@options.connect
@click.option("--timeout", "timeout_s", type=click.FloatRange(0.1, 3600), metavar="S", default=10.0, show_default=True)
@click.option("--seconds", type=float, help="Let freeze end by itself after this long.")
@click.option("--overwrite", is_flag=True, help="Let save replace FILE.")
@options.key
@options.control_key
def ctl(
    verb: str,
    words: tuple[str, ...],
    endpoints: tuple[str, ...],
    timeout_s: float,
    seconds: float | None,
    overwrite: bool,
    key: Path | None,
    control_key: Path | None,
) -> None:
    """Steer a running daemon. Commands that name no unit or file can go to several."""
    from rtsort.client.control import Control

    usage = _VERBS[verb][0].split()
    if not _fits_usage(words, usage):
        form = " ".join([verb, *usage])
        raise RtsortError(f"Write `rtsort ctl {form}`, with units as their ids and text of several words in quotes.")
    if usage and verb != "mark" and len(endpoints) > 1:
        raise RtsortError(f"{verb} concerns one daemon, since each has its own units. Give only one --connect.")
    if verb == "save" and Path(words[0]).exists() and not overwrite:
        raise RtsortError(f"{words[0]} already exists. Give another name, or add --overwrite.")
    if seconds is not None and verb != "freeze":
        raise RtsortError(f"--seconds says how long a freeze lasts. Leave it out for {verb}.")
    arguments = words if seconds is None else (seconds,)
    for endpoint in endpoints:
        control = Control(endpoint, timeout_s=timeout_s, key=key, control_key=control_key)
        result = getattr(control, verb)(*arguments)
        if verb == "status":
            click.echo(json.dumps(result, indent=2))
        elif len(endpoints) > 1:
            click.echo(f"Done at {endpoint}.")
        else:
            click.echo("Done.")


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.argument("client", default="client")
def keys(folder: Path, client: str) -> None:
    """Make CURVE keys in DIR for a daemon and for one more CLIENT."""
    from rtsort.wire.access import ALLOWED_FOLDER, make_keys

    secret = make_keys(folder, client)
    click.echo(
        f"Start the daemon with --keys {folder}. Move {secret} to the client, and keep it private.\n"
        f"To shut that client out, delete {folder / ALLOWED_FOLDER / client}.key and restart the daemon."
    )
