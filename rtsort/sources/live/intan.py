"""A running Intan RHX, read through its Remote TCP Control.

RHX has one port for commands and one for waveforms. Through the first, rtsort asks for the rate and the channels, and
switches on their wideband output. It never sets the run mode, so it neither starts nor stops an acquisition.
"""

import logging
import re
import time

from rtsort.config import Input
from rtsort.core.errors import RtsortError
from rtsort.sources.base import Chunk, Source, SourceLost, StreamInfo
from rtsort.sources.live.connection import Connection, split_address
from rtsort.sources.live.intan_blocks import BlockReader, OtherSignals
from rtsort.sources.live.intan_commands import CommandPort
from rtsort.system import clock

logger = logging.getLogger(__name__)

DEFAULT_PORT = 5000
UV_PER_BIT = 0.195
HEADSTAGE_PORTS = "abcdefgh"
"""The controller's sockets for headstages. Smaller controllers have the first four."""
REOPEN_S = 2.0
REOPEN_STEP_S = 0.05
"""RHX opens its waveform port a moment after it is asked to, so rtsort tries at these intervals for REOPEN_S."""
_SWITCH = "In RHX, open Network > Remote TCP Control"


def _parse_headstage_ports(text: str) -> str:
    """From `B`, `Port B` or `A,B` to the letters, in the order in which RHX sends their channels."""
    letters = set(re.sub(r"port|[\s,]", "", text.lower()))
    if not letters or not letters <= set(HEADSTAGE_PORTS):
        raise RtsortError(f"--stream {text} names no headstage port of RHX. Write letters from A to H, such as A,B.")
    return "".join(sorted(letters))


class IntanSource(Source):
    """The wideband signal of the amplifier channels, counted from 0 across the headstage ports."""

    _info: StreamInfo
    _reader: BlockReader

    def __init__(self, address: str, options: Input) -> None:
        self._host, ports = split_address(address, 2, "intan:127.0.0.1:5000, or intan:127.0.0.1:5000:5001")
        self._command_port = ports[0] if ports else DEFAULT_PORT
        self._waveform_port = ports[1] if len(ports) > 1 else self._command_port + 1
        if self._waveform_port not in range(1, 65536):
            raise RtsortError("No port follows 65535. Name the waveform port too, as in intan:127.0.0.1:5000:5001.")
        self.name = f"intan:{self._host}:{self._command_port}"
        self._options = options
        self._headstage_ports = _parse_headstage_ports(options.stream) if options.stream else HEADSTAGE_PORTS
        self._commands: CommandPort | None = None
        self._waveforms: Connection | None = None
        self._has_had_waveforms = False
        self._first_names: tuple[str, ...] | None = None
        self._may_send_other_signals = True
        self._is_ready_for_run = False
        """Whether RHX has been set up since it was last seen running."""

    def connect(self) -> StreamInfo:
        commands = self._command_connection()
        self._info = self._ask_rhx(commands) if commands else self._describe_from_options()
        return self._info

    def start(self) -> None:
        """Waveforms that nobody reads pile up in RHX, so their port is opened no earlier than this."""
        if self._waveforms is None:
            self._waveforms = self._open_waveforms()
            self._has_had_waveforms = True
        self._reader = BlockReader(self._waveforms, self._info.n_channels, self._info.rate_hz)

    def read(self, timeout_s: float) -> Chunk | None:
        try:
            return self._reader.read(timeout_s)
        except OtherSignals as error:
            self._may_send_other_signals = True
            cure = "rtsort switches its own on again." if self._commands else "Check --channels against Data Output."
            raise SourceLost(f"{error} {cure}") from error

    def close(self) -> None:
        """Only what rtsort can open again is dropped. The rest is closed when this object is gone."""
        if self._waveforms and (self._commands or self._waveforms.is_broken):
            self._waveforms.close()
            self._waveforms = None

    def _command_connection(self) -> CommandPort | None:
        """The one that rtsort has, if it still works, or else a new one."""
        if self._commands:
            try:
                self._commands.is_running()
                return self._commands
            except SourceLost:
                if not self._commands.is_broken:
                    raise
        connection = Connection.open(self._host, self._command_port)
        self._commands = CommandPort(connection) if connection else None
        self._may_send_other_signals = True
        self._is_ready_for_run = False
        self.close()
        return self._commands

    def _describe_from_options(self) -> StreamInfo:
        """Another program may hold the command port. The user then says what the waveform port sends."""
        rate_hz = self._options.rate
        n_channels = self._options.channels
        if not (rate_hz and n_channels):
            raise SourceLost(
                f"Nothing answers at {self.name}. {_SWITCH}, and press Connect under Commands; it must be pressed "
                "again after each client. If another program needs that port, give --rate and --channels."
            )
        return StreamInfo(self.name, rate_hz, n_channels, UV_PER_BIT)

    def _ask_rhx(self, commands: CommandPort) -> StreamInfo:
        if not commands.is_running():
            if not self._is_ready_for_run:
                self._switch_on(commands, self._channel_names(commands))
                commands.send(["set TCPNumberDataBlocksPerWrite 1"])  # The least delay. A running RHX refuses it.
                self._is_ready_for_run = True
            raise SourceLost(f"RHX at {self._host}:{self._command_port} is not acquiring. Press Run or Record there.")
        self._is_ready_for_run = False

        rate = commands.get("SampleRateHertz") or ""
        if not re.fullmatch(r"[1-9][0-9]*(\.[0-9]*)?", rate):
            raise SourceLost(f"{self.name} does not tell its sample rate. Check that this is RHX's command port.")
        names = self._channel_names(commands)
        if self._first_names is None:
            self._first_names = names
            self._warn_of_delay(commands)
        elif names != self._first_names and len(names) == len(self._first_names):
            # The daemon notices another number of channels by itself, but not as many other ones.
            raise SourceLost(
                f"{self.name} is back with its headstages on other ports. Plug them in as before, or restart rtsort."
            )
        self._switch_on(commands, names)
        return StreamInfo(self.name, float(rate), len(names), UV_PER_BIT, channel_names=names)

    def _channel_names(self, commands: CommandPort) -> tuple[str, ...]:
        names: list[str] = []
        for port in self._headstage_ports:
            count = commands.get(f"{port}.NumberAmplifierChannels") or ""
            n_channels = int(count) if count.isdecimal() else 0
            names += [f"{port.upper()}-{channel:03d}" for channel in range(n_channels)]
        if not names:
            ports = ", ".join(self._headstage_ports.upper())
            raise SourceLost(f"RHX finds no headstage on port {ports}. Plug one in and rescan, or change --stream.")
        return tuple(names)

    def _switch_on(self, commands: CommandPort, names: tuple[str, ...]) -> None:
        """Make RHX send the wideband signal of these channels and nothing else, unless it does so already."""
        switches = [f"{name.lower()}.TCPDataOutputEnabled" for name in names]
        if not self._may_send_other_signals and commands.get_all(switches) == ["true"] * len(names):
            return
        refusal = commands.send(["execute ClearAllDataOutputs", *(f"set {switch} true" for switch in switches)])
        if refusal:
            raise SourceLost(f"RHX does not switch on its waveform output: {refusal[:100]!r}. Stop and run it again.")
        self._may_send_other_signals = False

    @staticmethod
    def _warn_of_delay(commands: CommandPort) -> None:
        n_blocks = commands.get("TCPNumberDataBlocksPerWrite")
        if n_blocks not in (None, "1"):
            logger.warning(
                "RHX sends %s blocks at a time, which delays spikes, and cannot change that while it runs. "
                "For less delay, start rtsort before you press Run.",
                n_blocks,
            )

    def _open_waveforms(self) -> Connection:
        deadline = clock.now() + REOPEN_S
        while not (connection := Connection.open(self._host, self._waveform_port)):
            if not self._commands or clock.now() > deadline:
                raise SourceLost(
                    f"RHX's waveform port does not answer at {self._host}:{self._waveform_port}. {_SWITCH}. Under Data "
                    "Output, check that the Waveform Output has this address and no other client, and press Connect."
                    + ("" if self._commands else " Or press Connect under Commands, and rtsort does that itself.")
                )
            is_taken = self._commands.get("TCPWaveformDataOutputConnectionStatus") == "connected"
            if not is_taken:
                self._commands.send(["execute ConnectTCPWaveformDataOutput"])
            elif self._has_had_waveforms and clock.now() > deadline - REOPEN_S / 2:
                # RHX has not noticed that rtsort's own last connection is gone.
                self._commands.send(["execute DisconnectTCPWaveformDataOutput"])
            time.sleep(REOPEN_STEP_S)
        return connection
