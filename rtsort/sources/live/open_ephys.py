"""The ZMQ Interface plugin of the Open Ephys GUI, which sends one message per channel and block."""

import json
import logging
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import zmq

from rtsort.core.arrays import Float32Array
from rtsort.core.errors import RtsortError
from rtsort.core.limits import MOST_CHANNELS
from rtsort.sources.base import Chunk, Source, SourceLost, StreamInfo, spike_channels
from rtsort.sources.live.frames import parse_address
from rtsort.system import clock

logger = logging.getLogger(__name__)

DEFAULT_PORT = "5556"
LISTEN_S = 2.0
"""The GUI sends a block about every 20 ms, so this much silence means that it is not acquiring."""
LARGEST_MESSAGE_BYTES = 4_000_000
QUEUED_MESSAGES = 200_000
"""Ten seconds of 384 channels."""
BLOCKS_TO_LEARN_CHANNELS = 3
"""The first block may have been joined midway, so the channels are known once the third begins."""
LARGEST_VOLTS = 10.5
"""The GUI gives electrodes in microvolts, but AUX and ADC inputs in volts, and those end near 10 V."""
SMALLEST_ELECTRODE_STEP_UV = 0.1
"""An amplifier's own noise moves an electrode further than this from one sample to the next."""


class _Part(NamedTuple):
    """One channel's share of a block."""

    first_sample: int
    channel: int
    """Its place in the GUI's stream, from 0, whichever channels are selected in the plugin."""
    name: str | None
    """Only recent versions of the plugin send it."""
    rate_hz: float
    samples: Float32Array
    """(n_samples,) float32. Empty if the GUI had nothing new."""


def parse_part(frames: list[bytes]) -> _Part:
    """Raises SourceLost unless the frames are one channel's samples, and RtsortError if the plugin is too old."""
    try:
        content = json.loads(frames[1])["content"]
        samples = np.frombuffer(frames[2], "<f4")
        if "n_channels" in content and "channel_num" not in content:
            raise RtsortError(
                "This ZMQ Interface is an early version, which sends all channels in one message. "
                "Update it to 0.3 or later with the Plugin Installer of Open Ephys GUI 0.6 or later."
            )
        if "n_real_samples" in content:  # The older header comes with the GUI's whole buffer, which is partly filled.
            n_sent = content["n_samples"]
            n_filled = content["n_real_samples"]
            first_sample = content["timestamp"]
        else:
            n_sent = content["num_samples"]
            n_filled = len(samples)
            first_sample = content["sample_num"]
        if len(samples) != n_sent or not 0 <= n_filled <= n_sent:
            raise ValueError("its length is not the stated one")
        return _Part(
            first_sample=int(first_sample),
            channel=int(content["channel_num"]),
            name=str(content["channel_name"]) if "channel_name" in content else None,
            rate_hz=float(content["sample_rate"]),
            samples=samples[:n_filled],
        )
    except (IndexError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise SourceLost(f"A message is not in the format of the ZMQ Interface ({error!r}).") from error


def _ranges(channels: Sequence[int]) -> str:
    """Rising channel numbers as `--select` writes them, such as `0-15,32`."""
    run_starts = np.flatnonzero(np.diff(channels) != 1) + 1
    runs = np.split(np.array(channels), run_starts)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _is_in_volts(trace: Float32Array) -> bool:
    """Whether a channel's (n_samples,) values are too small and too smooth to be an electrode's microvolts."""
    peak = np.abs(trace).max()
    if len(trace) < 2 or not 0 < peak <= LARGEST_VOLTS:
        return False
    usual_step = np.median(np.abs(np.diff(trace)))
    return bool(usual_step < SMALLEST_ELECTRODE_STEP_UV)


def _count_electrodes(traces: list[Float32Array]) -> int:
    """How many channels come before the AUX and ADC inputs, which the GUI puts last. For channels without names."""
    n_electrodes = len(traces)
    while n_electrodes > 0 and _is_in_volts(traces[n_electrodes - 1]):
        n_electrodes -= 1
    if n_electrodes == 0:  # The whole stream is in some other unit.
        return len(traces)
    return n_electrodes


class OpenEphysSource(Source):
    """The channels that the plugin sends, counted from 0 in the GUI's order. A block that lacks any is a gap."""

    def __init__(self, address: str) -> None:
        host, port = parse_address(address or DEFAULT_PORT, f"openephys:127.0.0.1:{DEFAULT_PORT}")
        self.name = f"openephys:{host}:{port}"
        self._endpoint = f"tcp://{host}:{port}"
        self._socket: zmq.Socket | None = None
        self._first_selection: list[int] | None = None
        """The GUI's numbers of the channels that came on the first connection."""

    def connect(self) -> StreamInfo:
        socket: zmq.Socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket = socket
        socket.setsockopt(zmq.RCVHWM, QUEUED_MESSAGES)
        socket.setsockopt(zmq.MAXMSGSIZE, LARGEST_MESSAGE_BYTES)
        socket.subscribe(b"DATA")
        socket.connect(self._endpoint)
        self._backlog = self._first_blocks(socket)
        selection = sorted({part.channel for part in self._backlog})
        info = self._describe(selection)
        if self._first_selection is None:
            self._first_selection = selection
            self._warn_of_numbering(selection)
        elif selection != self._first_selection and len(selection) == len(self._first_selection):
            # The daemon notices another number of channels by itself, but not as many other ones.
            raise SourceLost(
                f"{self.name} is back with the GUI's channels {_ranges(selection)}, not "
                f"{_ranges(self._first_selection)} (counting from 0). Select those again, or restart rtsort."
            )

        self._columns = {channel: column for column, channel in enumerate(selection)}
        self._block_start = -1
        self._block: Float32Array = np.empty((0, 0), np.float32)
        self._filled: set[int] = set()
        return info

    def _first_blocks(self, socket: zmq.Socket) -> deque[_Part]:
        parts: deque[_Part] = deque()
        block_starts: set[int] = set()
        deadline = clock.now() + LISTEN_S
        while len(block_starts) < BLOCKS_TO_LEARN_CHANNELS:
            has_too_many = len(parts) > BLOCKS_TO_LEARN_CHANNELS * MOST_CHANNELS
            if has_too_many or clock.now() > deadline or not socket.poll(int(1000 * LISTEN_S)):
                raise SourceLost(
                    f"No samples come from {self.name}. Start acquisition, with a ZMQ Interface in the chain."
                )
            part = parse_part(socket.recv_multipart())
            if len(part.samples):
                parts.append(part)
                block_starts.add(part.first_sample)
                deadline = clock.now() + LISTEN_S
        return parts

    def _describe(self, selection: list[int]) -> StreamInfo:
        parts_of: dict[int, list[_Part]] = {channel: [] for channel in selection}
        for part in self._backlog:
            parts_of[part.channel].append(part)
        names = tuple(parts[0].name or str(channel) for channel, parts in parts_of.items())
        if any(part.name for part in self._backlog):
            electrodes = spike_channels(names, len(names))
        else:
            traces = [np.concatenate([part.samples for part in parts]) for parts in parts_of.values()]
            electrodes = tuple(range(_count_electrodes(traces)))
            if len(electrodes) < len(names) and self._first_selection is None:
                logger.warning(
                    "This ZMQ Interface sends no channel names. Channels %s seem to be in volts, so they are taken "
                    "for AUX or ADC inputs and not sorted. To choose for yourself, give --select.",
                    _ranges(range(len(electrodes), len(names))),
                )
        return StreamInfo(
            name=self.name,
            rate_hz=self._backlog[0].rate_hz,
            n_channels=len(names),
            uv_per_bit=1.0,
            channel_names=names,
            spike_channels=electrodes,
        )

    @staticmethod
    def _warn_of_numbering(selection: list[int]) -> None:
        columns = list(range(len(selection)))
        if selection != columns:
            logger.warning(
                "The ZMQ Interface sends only the GUI's channels %s (counting from 0). They are channels %s to the "
                "probe, the wiring and --select, and in the output. To keep the GUI's numbers, select all channels "
                "in the plugin and choose with --select.",
                _ranges(selection),
                _ranges(columns),
            )

    def start(self) -> None:
        """Samples that queued up while the daemon was getting ready are stale."""
        while self._socket and self._socket.poll(0):
            self._backlog.clear()
            self._socket.recv_multipart()

    def read(self, timeout_s: float) -> Chunk | None:
        deadline = clock.now() + timeout_s
        while (part := self._next_part(deadline)) is not None:
            if len(part.samples) and self._completes_block(part):
                return Chunk(self._block.T, self._arrived, self._block_start)
            if clock.now() > deadline + LISTEN_S:  # Messages keep coming, but never a whole block.
                break
        return None

    def _next_part(self, deadline: float) -> _Part | None:
        assert self._socket
        if self._backlog:
            return self._backlog.popleft()
        wait_ms = max(0, int(1000 * (deadline - clock.now())))
        if not self._socket.poll(wait_ms):
            return None
        try:
            return parse_part(self._socket.recv_multipart())
        except RtsortError as error:  # A run that has begun waits for the right sender to come back.
            raise SourceLost(str(error)) from error

    def _completes_block(self, part: _Part) -> bool:
        """Put the part into its block, and say whether it was the last that the block lacked."""
        if part.channel not in self._columns:
            raise SourceLost("Acquisition was restarted.")
        if part.first_sample != self._block_start or len(self._filled) == len(self._columns):
            self._block_start = part.first_sample
            self._block = np.empty((len(self._columns), len(part.samples)), np.float32)
            self._filled = set()
            self._arrived = clock.now()
        if len(part.samples) != self._block.shape[1] or part.channel in self._filled:
            return False
        self._block[self._columns[part.channel]] = part.samples
        self._filled.add(part.channel)
        return len(self._filled) == len(self._columns)

    def close(self) -> None:
        if self._socket:
            self._socket.close(0)
