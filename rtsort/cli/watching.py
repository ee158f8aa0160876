"""`rtsort listen`, `top`, `monitor` and `demo`."""

import contextlib
import json
import math
import subprocess
import tempfile
from pathlib import Path

import click

from rtsort import system
from rtsort.cli import options, terminal
from rtsort.core.errors import RtsortError
from rtsort.system import clock
from rtsort.system.children import spawn
from rtsort.wire.protocol import DEFAULT_ENDPOINT

HINT_AFTER_S = 3.0
"""If `listen` has had no spike by then, it says where to look for the reason."""
DEFAULT_PORT = 8570
_PORT = click.option(
    "--port", type=click.IntRange(0, 65535), help=f"For the page; 0 takes a free one.  [default: {DEFAULT_PORT}]"
)
_SECONDS = click.option("--seconds", type=click.FloatRange(0, min_open=True), help="Stop after this long.")


def _parse_unit(text: str, n_daemons: int) -> str | tuple[int, str]:
    """An id or a name, perhaps after the number of a daemon."""
    daemon, colon, unit = text.partition(":")
    names_daemon = bool(colon) and daemon.isdecimal()
    if n_daemons > 1 and not names_daemon:
        raise RtsortError(
            f"Unit {text} could be on any of the daemons. Write DAEMON:ID, such as 0:{text} for the first."
        )
    if not text or (names_daemon and not unit):
        raise RtsortError(f"--unit is {text!r}, but it should be an id such as 3, a name, or DAEMON:ID such as 1:3.")
    return (int(daemon), unit) if names_daemon else text


@click.command()
@options.connect
@click.option("--unit", "units", metavar="ID", multiple=True, help="Only this id or name (or DAEMON:ID). Repeatable.")
@click.option("--count", type=click.IntRange(1), help="Stop after this many spikes.")
@_SECONDS
@click.option("--json", "as_json", is_flag=True, help="One JSON object per line instead of columns.")
@options.key
def listen(
    endpoints: tuple[str, ...],
    units: tuple[str, ...],
    count: int | None,
    seconds: float | None,
    as_json: bool,
    key: Path | None,
) -> None:
    """Print spikes as they arrive. Events go to standard error."""
    from rtsort.client.subscription import subscribe

    def log_event(event: dict[str, object]) -> None:
        terminal.logger.info("%s", event["message"])

    should_stop = terminal.stop_on_signals(seconds)
    hint_due = clock.now() + HINT_AFTER_S
    terminal.start_logging()
    column_formats = {"sample": "{}", "time": "{:.6f}", "unit": "{}", "channel": "{}", "amplitude": "{:.4g}"}
    if len(endpoints) > 1:
        column_formats["daemon"] = "{}"
    line_format = "\t".join(column_formats.values())
    wanted = [_parse_unit(unit, len(endpoints)) for unit in units] or None
    n_printed = 0
    with subscribe(endpoints, units=wanted, key=key, on_event=log_event) as spikes:
        if not as_json:
            click.echo("\t".join(column_formats))
        while not should_stop() and n_printed != count:
            if spike := spikes.get(0.1):
                confidence = None if math.isnan(spike.confidence) else spike.confidence
                fields = spike._asdict() | {"confidence": confidence}
                click.echo(json.dumps(fields) if as_json else line_format.format(*spike))
                n_printed += 1
            elif not n_printed and clock.now() > hint_due:
                hint_due = float("inf")
                terminal.logger.info("No spike yet from %s. `rtsort top` shows what is running.", ", ".join(endpoints))


@click.command()
@options.connect
@_SECONDS
@options.key
def top(endpoints: tuple[str, ...], seconds: float | None, key: Path | None) -> None:
    """Show live rates in the terminal."""
    from rtsort.viewers.top import show_top

    show_top(endpoints, terminal.stop_on_signals(seconds), key=key)


@click.command()
@options.connect
@_PORT
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to serve on.")
@click.option(
    "--allow-host", "allowed", metavar="NAME", multiple=True, help="A name by which other computers reach it."
)
@options.key
@options.control_key
def monitor(
    endpoints: tuple[str, ...],
    port: int | None,
    host: str,
    allowed: tuple[str, ...],
    key: Path | None,
    control_key: Path | None,
) -> None:
    """Serve the web page, and Prometheus metrics at /metrics."""
    from rtsort.viewers.monitor.server import Monitor

    should_stop = terminal.stop_on_signals()
    system.lower_process_priority()
    with Monitor(endpoints, host, DEFAULT_PORT if port is None else port, allowed, key, control_key) as server:
        click.echo(f"The monitor is at http://{host}:{server.server_address[1]}/")
        server.run(should_stop)


@click.command()
@options.bind
@_PORT
@click.option("--out", type=options.PATH, metavar="DIR", help="Keep the run in this folder.")
@_SECONDS
def demo(bind: str | None, port: int | None, out: Path | None, seconds: float | None) -> None:
    """Sort a simulated 32-site probe live. Shows the rates, and serves the monitor."""
    from rtsort.core.settings import Settings
    from rtsort.sorting.kernels import load_kernels
    from rtsort.viewers.top import show_top

    terminal.start_logging()
    terminal.announce_compilation()
    load_kernels(Settings())  # Here, where the user sees it, and not in the daemon.
    should_stop = terminal.stop_on_signals(seconds)
    endpoint = bind or DEFAULT_ENDPOINT
    out_flags = ["--out", out] if out else []
    ports_to_try = [DEFAULT_PORT, 0] if port is None else [port]
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as log, contextlib.ExitStack() as stack:

        def start(*arguments: object) -> "subprocess.Popen[str]":
            """Leaving the stack closes its input, and waits for it to finish."""
            return stack.enter_context(spawn("rtsort", *arguments, stdout=subprocess.PIPE, stderr=log, text=True))

        daemon = start("run", "demo:", "--bind", endpoint, *out_flags)
        for page_port in ports_to_try:
            page = start("monitor", "--connect", endpoint, "--port", page_port)
            assert page.stdout
            address = page.stdout.readline().strip()
            if address:
                click.echo(address)
                show_top([endpoint], lambda: should_stop() or daemon.poll() is not None, f"{address}  ", awaited=True)
                break
        stack.close()
        if daemon.wait() > 0 or not address:
            log.seek(0)
            raise RtsortError(log.read().rpartition("Error: ")[2].strip())
