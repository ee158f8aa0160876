"""Which of SpikeGLX's streams is meant, and what it holds: rate, gain, channels and sites."""

import re
from typing import NamedTuple

from rtsort.core.errors import RtsortError
from rtsort.sources.base import SourceLost
from rtsort.sources.files.spikeglx import MappedSite
from rtsort.sources.live.spikeglx_commands import CommandClient

_KIND_NUMBERS = {"imec": 2, "nidq": 0, "obx": 1}
"""What SpikeGLX calls a probe, an NI card and a OneBox in file names, and in requests."""
_CHANNEL_TYPES = {"imec": ("AP", "LF", "SY"), "nidq": ("MN", "MA", "XA", "XD"), "obx": ("XA", "XD", "SY")}
"""In the order in which they stand in a frame."""
_SPIKE_TYPES = ("AP", "MN", "XA")
"""The first of these that a stream has is sorted: the spike band, an NI card's neural channels, or analog inputs."""
_LEFT_OUT_TYPE = "LF"
"""The field potential holds no spikes. Without it, channels are numbered as in the `.ap.bin` file."""


class StreamId(NamedTuple):
    kind: str
    number: int

    @property
    def name(self) -> str:
        return self.kind if self.kind == "nidq" else f"{self.kind}{self.number}"

    @property
    def in_requests(self) -> str:
        return f"{_KIND_NUMBERS[self.kind]} {self.number}"


class Layout(NamedTuple):
    """The channels that rtsort fetches of a stream."""

    stream: StreamId
    rate_hz: float
    uv_per_bit: float | None
    names: tuple[str, ...]
    electrodes: tuple[int, ...]
    """Indices into `names`."""
    subset: str
    """The channels, as FETCH wants them written."""
    sites: tuple[MappedSite, ...]
    """One for each electrode, or none if SpikeGLX does not tell them."""


def parse_stream(text: str) -> StreamId:
    """From a name as in SpikeGLX's files, such as `imec1` or `imec1.ap`. A number alone is a probe's."""
    match = re.fullmatch(r"(imec|obx|nidq|)([0-9]{0,3})(\.ap)?", text.lower())
    if not match:
        raise RtsortError(f"--stream {text} is no stream of SpikeGLX that holds spikes. Write imec0, nidq or obx0.")
    return StreamId(match[1] or "imec", int(match[2] or 0))


def list_streams(client: CommandClient) -> list[StreamId]:
    """The streams of the present run, probes first."""
    streams = []
    for kind, kind_number in _KIND_NUMBERS.items():
        reply = client.ask(f"GETSTREAMNP {kind_number}")
        count = int(reply.numbers()[0]) if reply.error is None else 0
        streams += [StreamId(kind, number) for number in range(count)]
    if not streams:
        raise SourceLost("SpikeGLX lists no stream. If it is an old version, update it.")
    return streams


def read_layout(client: CommandClient, stream: StreamId) -> Layout:
    rate_hz = client.ask(f"GETSTREAMSAMPLERATE {stream.in_requests}").numbers()[0]
    counts = client.ask(f"GETSTREAMACQCHANS {stream.in_requests}").numbers()
    acquired = [
        (channel_type, number)
        for channel_type, count in zip(_CHANNEL_TYPES[stream.kind], counts, strict=False)
        for number in range(int(count))
    ]
    fetched = [channel for channel, (channel_type, _) in enumerate(acquired) if channel_type != _LEFT_OUT_TYPE]
    types = [acquired[channel][0] for channel in fetched]
    spike_type = next((channel_type for channel_type in _SPIKE_TYPES if channel_type in types), None)
    if spike_type is None or not rate_hz:
        raise RtsortError(f"SpikeGLX's stream {stream.name} has no signal to sort. Choose another with --stream.")
    electrodes = tuple(column for column, channel_type in enumerate(types) if channel_type == spike_type)

    gain = client.ask(f"GETSTREAMI16TOVOLTS {stream.in_requests} {fetched[electrodes[0]]}")
    volts_per_bit = gain.numbers()[0] if gain.error is None else 0.0
    return Layout(
        stream=stream,
        rate_hz=rate_hz,
        uv_per_bit=1e6 * volts_per_bit or None,
        names=tuple("{}{}".format(*acquired[channel]) for channel in fetched),
        electrodes=electrodes,
        subset="-1#" if len(fetched) == len(acquired) else "".join(f"{channel}#" for channel in fetched),
        sites=_read_sites(client, stream.number, len(electrodes)) if stream.kind == "imec" else (),
    )


def _read_sites(client: CommandClient, probe_number: int, n_sites: int) -> tuple[MappedSite, ...]:
    """The map is lines of `key=value`, in no useful order. Older versions of SpikeGLX refuse the request."""
    values = {}
    for line in client.ask(f"GETGEOMMAP {probe_number}").lines:
        key, _, value = line.partition("=")
        values[key.strip()] = value.strip()
    try:
        return tuple(
            MappedSite.on_shank(
                shank_pitch_um=values.get("head_shankPitch", "0"),
                shank=values[f"ch{channel}_s"],
                x_um=values[f"ch{channel}_x"],
                y_um=values[f"ch{channel}_z"],
                used=values.get(f"ch{channel}_u", "1"),
            )
            for channel in range(n_sites)
        )
    except (KeyError, ValueError):
        return ()
