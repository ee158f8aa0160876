"""The `rtsort` command and its subcommands."""

import click

from rtsort import __version__
from rtsort.cli import archive, check, control, detection, importing, replay, results, signals, sorting, watching


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__)
def rtsort() -> None:
    """Real-time spike sorting: a multichannel stream in, labelled spikes out over ZeroMQ.

    Start with `rtsort demo`.
    """


for _command in (
    watching.demo,
    sorting.run,
    sorting.sort,
    archive.sort_many,
    watching.listen,
    watching.top,
    signals.simulate,
    signals.emulate,
    check.check,
    importing.import_sorting,
    results.export,
    results.report,
    replay.replay,
    watching.monitor,
    control.ctl,
    control.keys,
    detection.detect,
    detection.survey,
):
    rtsort.add_command(_command)
