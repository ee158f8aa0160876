"""Who may connect: CURVE keys for both ends, and what counts as this computer."""

import ipaddress
import json
import os
import re
from pathlib import Path
from urllib.parse import urlsplit

import zmq

from rtsort import system
from rtsort.core.errors import RtsortError
from rtsort.system.files import read_text
from rtsort.wire import protocol

SERVER_FILE = "server.secret"
ALLOWED_FOLDER = "allowed"
KEY_LENGTH = 40
"""Characters of a CURVE key, as ZeroMQ writes it."""
Key = str | os.PathLike[str]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def host_of(endpoint: str) -> str:
    """The host of a ZeroMQ endpoint. Those that are not TCP are on this computer."""
    if not endpoint.startswith("tcp://"):
        return "localhost"
    without_port = endpoint.rpartition(":")[0]
    return urlsplit(without_port).hostname or ""


def check_transport(endpoint: str) -> None:
    if endpoint.startswith("ipc://") and not system.HAS_IPC:
        raise RtsortError(
            f"Windows has no ipc:// endpoints. Use one like {protocol.DEFAULT_ENDPOINT}, which is as fast."
        )


def _write_secret(path: Path, keys: dict[str, bytes]) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "w") as file:
        json.dump({name: key.decode() for name, key in keys.items()}, file, indent=2)


def _read_secret(path: Path, *names: str) -> list[bytes]:
    try:
        stored = json.loads(read_text(path, "key file"))
        keys = [stored[name].encode() for name in names]
        if any(len(key) != KEY_LENGTH for key in keys):
            raise ValueError
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise RtsortError(f"{path} is not the right kind of key file. `rtsort keys` makes and names them.") from error
    return keys


def make_keys(folder: Path, client: str) -> Path:
    """Allow one more client, and make the daemon's own key if there is none. Returns the client's file."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", client) or client == "server":
        raise RtsortError(f"The client's name is {client!r}. Use letters, digits and dashes, other than 'server'.")
    secret_file = folder / f"{client}.secret"
    public_file = folder / ALLOWED_FOLDER / f"{client}.key"
    if secret_file.exists() or public_file.exists():
        raise RtsortError(f"{folder} already has a key for {client}. Choose another name, or delete its two files.")
    public_file.parent.mkdir(parents=True, exist_ok=True)
    if not (folder / SERVER_FILE).exists():
        server_public, server_secret = zmq.curve_keypair()
        _write_secret(folder / SERVER_FILE, {"public": server_public, "secret": server_secret})
    (server_public,) = _read_secret(folder / SERVER_FILE, "public")
    public, secret = zmq.curve_keypair()
    _write_secret(secret_file, {"public": public, "secret": secret, "server": server_public})
    public_file.write_text(f'curve\n    public-key = "{public.decode()}"\n')
    return secret_file


class Gate:
    """Admits only the clients whose public keys are in the folder's list."""

    def __init__(self, context: zmq.Context, folder: Path) -> None:
        from zmq.auth import load_certificates
        from zmq.auth.thread import ThreadAuthenticator

        (self._secret,) = _read_secret(folder / SERVER_FILE, "secret")
        try:
            allowed = load_certificates(folder / ALLOWED_FOLDER)
        except (OSError, ValueError) as error:
            raise RtsortError(f"The allowed keys in {folder} cannot be read ({error}). Run `rtsort keys`.") from error
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.start()
        self._authenticator.certs["*"] = allowed

    def guard(self, socket: zmq.Socket) -> None:
        socket.curve_secretkey = self._secret
        socket.curve_server = True

    def close(self) -> None:
        self._authenticator.stop()


def hang_up_on_other_protocols(socket: zmq.Socket) -> None:
    """Accept only peers that greet as ZeroMQ has done since its version 4, in the protocol ZMTP 3. Call before binding.

    ZeroMQ takes any other bytes for its oldest protocol, which has no greeting. A web page can post to any local port,
    and what it posts would be read as messages. The old protocols cannot authenticate, so ZeroMQ refuses them on a
    socket that has an authentication domain. Without a `Gate`, naming a domain asks nothing more of a client.

    A socket that a `Gate` guards refuses them already. It must have no domain, or its allowed keys would not be found.
    """
    socket.setsockopt(zmq.ZAP_DOMAIN, b"rtsort")


def present_key(socket: zmq.Socket, key: Key) -> None:
    public, secret, server_public = _read_secret(Path(key), "public", "secret", "server")
    socket.curve_publickey = public
    socket.curve_secretkey = secret
    socket.curve_serverkey = server_public
