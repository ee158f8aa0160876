"""A running SpikeGLX, read through its Command Server.

SpikeGLX keeps its last few seconds and sends nothing unasked, so rtsort keeps asking for the samples that follow those
it has. Every request only reads: none starts, stops or changes a run.
"""

import logging
import time
from typing import NamedTuple

from rtsort.config import Input
from rtsort.core.errors import RtsortError
from rtsort.sources.base import Chunk, Source, SourceLost, StreamInfo
from rtsort.sources.files.spikeglx import mapped_probe
from rtsort.sources.live.connection import Connection, acquired_by, split_address
from rtsort.sources.live.spikeglx_commands import CommandClient, Reply
from rtsort.sources.live.spikeglx_streams import Layout, list_streams, parse_stream, read_layout
from rtsort.system import clock

logger = logging.getLogger(__name__)

DEFAULT_PORT = 4142
LONGEST_FETCH_S = 0.1
"""Long enough to catch up quickly over a slow network. A daemon that keeps up gets about a millisecond at a time."""
COUNT_EVERY_S = 0.1
"""How often the run's count of samples is asked for. Only that shows a new run, and how far behind rtsort is."""
LARGEST_SHORTFALL_S = 0.5
"""A count that has grown by this much less than the time that has passed belongs to another run."""
EMPTY_FETCH_S = 0.0005
"""The least time from a fetch that brought nothing to the next, so that asking does not take a whole core."""
PAUSE_S = 0.5
"""SpikeGLX hangs up on a silent client. If that follows a pause this long, rtsort just calls again."""


class _Count(NamedTuple):
    n_samples: int
    """How many the run had acquired."""
    known_at: float


class SpikeGlxSource(Source):
    """One stream of SpikeGLX. A probe gives its spike band and then its sync channels."""

    _layout: Layout
    _count: _Count
    _next_sample: int

    def __init__(self, address: str, options: Input) -> None:
        self._host, ports = split_address(address, 1, f"spikeglx:127.0.0.1:{DEFAULT_PORT}")
        self._port = ports[0] if ports else DEFAULT_PORT
        self.name = f"spikeglx:{self._host}:{self._port}"
        self._stream = parse_stream(options.stream) if options.stream else None
        self._user_chooses_sites = bool(options.select or options.probe)
        self._client: CommandClient | None = None
        self._first_layout: Layout | None = None

    def connect(self) -> StreamInfo:
        self._layout = self._call()
        self.close()  # Getting ready may take the daemon longer than SpikeGLX waits, so `start` calls again.
        if self._first_layout is None:
            self._first_layout = self._layout
        elif self._layout.names == self._first_layout.names:  # The daemon notices other channels by itself.
            self._check_same_signal(self._first_layout)
        return self._describe()

    def start(self) -> None:
        if self._call() != self._layout:
            raise SourceLost("SpikeGLX has begun a run with other settings.")
        assert self._client
        n_samples = int(self._client.ask(self._count_request).numbers()[0])
        now = clock.now()
        self._count = _Count(n_samples, now)
        self._next_sample = n_samples
        self._count_due = now + COUNT_EVERY_S
        self._is_counting = False
        """Whether the request that is under way asks for the count, rather than for samples."""
        self._is_too_late = False
        self._asked_at = now
        self._last_served = now
        """When the last request that got a reply was made."""

    def read(self, timeout_s: float) -> Chunk | None:
        deadline = clock.now() + timeout_s
        while (reply := self._next_reply(deadline)) is not None:
            if self._is_counting:
                self._take_count(reply)
            elif (chunk := self._take_samples(reply)) is not None:
                return chunk
            else:
                ask_again_at = min(self._asked_at + EMPTY_FETCH_S, deadline)
                time.sleep(max(0.0, ask_again_at - clock.now()))
            if clock.now() > deadline:
                break
        return None

    def close(self) -> None:
        if self._client:
            self._client.connection.close()

    def _call(self) -> Layout:
        """Open a connection, and ask what the present run is like."""
        self.close()
        connection = Connection.open(self._host, self._port)
        if connection is None:
            raise SourceLost(
                f"Nothing answers at {self.name}. In SpikeGLX, open Options > Command Server Settings, tick "
                "Enable Remote Command Server, and check the address there."
            )
        self._client = CommandClient(connection)
        if not self._client.ask("ISRUNNING").numbers()[0]:
            raise SourceLost(f"SpikeGLX at {self._host}:{self._port} is not acquiring. Start a run there.")
        streams = list_streams(self._client)
        listed = ", ".join(stream.name for stream in streams)
        if self._stream is None:
            self._stream = streams[0]
            if len(streams) > 1:
                logger.info("SpikeGLX has %s. The first is read; --stream chooses another.", listed)
        if self._stream not in streams:
            raise RtsortError(f"SpikeGLX has no stream {self._stream.name}. Choose with --stream among: {listed}.")
        return read_layout(self._client, self._stream)

    def _check_same_signal(self, first: Layout) -> None:
        """Units that were learned on other sites, or at another gain, would be wrong."""
        if [site.place for site in self._layout.sites] != [site.place for site in first.sites]:
            change = "other sites of the probe"
        elif self._layout.uv_per_bit != first.uv_per_bit:
            change = "another gain"
        else:
            return
        raise SourceLost(f"{self.name} is back with {change}. Set it back, or restart rtsort for new units.")

    def _describe(self) -> StreamInfo:
        layout = self._layout
        electrodes = layout.electrodes
        used = tuple(channel for channel, site in enumerate(layout.sites) if site.is_used)
        if used and not self._user_chooses_sites:
            electrodes = used
        probe = None
        problem = "it sends no map of them"
        if layout.sites:
            try:
                probe = mapped_probe(self.name, {channel: layout.sites[channel] for channel in electrodes})
            except RtsortError as error:
                problem = str(error)
        if probe is None and layout.stream.kind == "imec" and layout is self._first_layout:
            logger.warning("SpikeGLX does not tell where the sites are (%s). Give --probe, or update it.", problem)
        return StreamInfo(
            name=self.name,
            rate_hz=layout.rate_hz,
            n_channels=len(layout.names),
            uv_per_bit=layout.uv_per_bit,
            channel_names=layout.names,
            probe=probe,
            spike_channels=electrodes,
        )

    @property
    def _count_request(self) -> str:
        return f"GETSTREAMSAMPLECOUNT {self._layout.stream.in_requests}"

    def _next_reply(self, deadline: float) -> Reply | None:
        """Make the request that is due, unless one is under way, and wait for its reply."""
        client = self._client
        assert client
        if not client.is_waiting:
            self._asked_at = clock.now()
            self._is_counting = self._asked_at >= self._count_due
            layout = self._layout
            most_samples = round(LONGEST_FETCH_S * layout.rate_hz)
            fetch_request = f"FETCH {layout.stream.in_requests} {self._next_sample} {most_samples} {layout.subset}"
            client.send(self._count_request if self._is_counting else fetch_request)
        try:
            reply = client.reply(deadline)
        except SourceLost:
            if clock.now() - self._last_served < PAUSE_S:
                raise
            self._client = CommandClient(client.connection.renewed())
            self._last_served = self._count_due = clock.now()
            return None
        if reply is not None:
            self._last_served = self._asked_at
        return reply

    def _take_count(self, reply: Reply) -> None:
        n_samples = int(reply.numbers()[0])
        passed_s = self._asked_at - self._count.known_at
        grown_s = (n_samples - self._count.n_samples) / self._layout.rate_hz
        if n_samples < self._next_sample or passed_s - grown_s > LARGEST_SHORTFALL_S:
            raise SourceLost("Its run has ended.")
        self._count = _Count(n_samples, clock.now())
        self._count_due = self._count.known_at + COUNT_EVERY_S
        if self._is_too_late:  # The oldest samples that it still has would be gone too before they were fetched.
            self._next_sample = n_samples
            self._is_too_late = False

    def _take_samples(self, reply: Reply) -> Chunk | None:
        if reply.error is not None:
            self._is_too_late = "too late" in reply.error.lower()
            has_nothing_new = "no data" in reply.error.lower()  # Older versions call that an error.
            if not (self._is_too_late or has_nothing_new):
                raise SourceLost(f"SpikeGLX says: {reply.error}")
            self._count_due = clock.now()  # This also keeps errors from coming five in a row, which ends the call.
            return None
        if reply.samples is None:
            return None
        if reply.samples.shape[1] != len(self._layout.names):
            raise SourceLost("SpikeGLX has begun a run with other channels.")
        self._next_sample = reply.first_sample + len(reply.samples)
        stamp = reply.began or clock.now()
        n_later_samples = self._count.n_samples - self._next_sample
        if n_later_samples >= 0:  # rtsort is catching up, so these samples are older than their arrival suggests.
            stamp = acquired_by(self._count.known_at, n_later_samples, self._layout.rate_hz)
        return Chunk(reply.samples, stamps=stamp, number=reply.first_sample)
