"""Serves the page, its data and its commands. A page that stalls or closes costs nothing, since pages only poll."""

import contextlib
import json
import logging
import socketserver
import threading
import time
from collections.abc import Callable, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from rtsort.client.feed import Feed
from rtsort.client.requests import DEFAULT_TIMEOUT_S, Requester
from rtsort.core.errors import RtsortError
from rtsort.core.limits import MOST_CHANNELS
from rtsort.system import clock
from rtsort.viewers import glossary
from rtsort.viewers.monitor.board import Board, Choices
from rtsort.viewers.monitor.metrics import prometheus_text
from rtsort.wire import protocol
from rtsort.wire.access import Key, is_loopback

logger = logging.getLogger(__name__)

WATCHED_S = 2.0
"""Traces, and a channel's sound, are asked for until no page has wanted them for this long."""
BATCH_INTERVAL_S = 0.04
"""Messages are taken in batches this far apart, so that the monitor does not wake with every spike."""
LONGEST_BATCH_S = 0.2
"""A flood of messages must not keep the monitor from following its pages, or from stopping."""
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _glossary_script() -> str:
    """The explanations that the page shares with the report."""
    verdicts = json.dumps(glossary.VERDICTS)
    figures = json.dumps(glossary.FIGURES)
    return f"export const VERDICTS = {verdicts};\nexport const FIGURES = {figures};\n"


class Monitor(ThreadingHTTPServer):
    def __init__(
        self,
        endpoints: Sequence[str],
        host: str,
        port: int,
        allowed_hosts: Sequence[str],
        key: Key | None,
        control_key: Key | None,
    ) -> None:
        self.boards = [Board(endpoint) for endpoint in endpoints]
        self.lock = threading.Lock()
        """Guards `boards` and `wanted`."""
        self.requesters = [Requester(endpoint, DEFAULT_TIMEOUT_S, key, control_key) for endpoint in endpoints]
        self.wanted: dict[tuple[int, str], float] = {}
        """By daemon and topic, when a page last wanted it."""
        self._subscribed: set[tuple[int, str]] = set()
        self.allowed_hosts = {name.lower() for name in (host, *allowed_hosts)} - {"0.0.0.0"}
        self.pages = {f"/{file.name}": file.read_bytes() for file in (files(__package__) / "page").iterdir()}
        self.pages["/glossary.js"] = _glossary_script().encode()
        self._feed = Feed(endpoints, (*protocol.TOPICS, protocol.WAVEFORMS), key)
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            self._feed.close()
            raise RtsortError(
                f"Cannot serve on {host}:{port}: {error.strerror}. Give another --port or --host."
            ) from error

    def server_bind(self) -> None:
        socketserver.TCPServer.server_bind(self)  # HTTPServer's own would look the host up in DNS.

    def handle_error(self, *_: Any) -> None:
        logger.debug("A request failed.", exc_info=True)

    def run(self, should_stop: Callable[[], bool]) -> None:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        with contextlib.closing(self._feed):
            while not should_stop():
                self._take_batch()
                self._follow_pages()
                time.sleep(BATCH_INTERVAL_S)
        self.shutdown()

    def daemon_index(self, asked: Any) -> int:
        """Raises ValueError unless `asked` numbers one of the daemons."""
        return range(len(self.boards)).index(asked)

    def _take_batch(self) -> None:
        deadline = clock.now() + LONGEST_BATCH_S
        while clock.now() < deadline:
            message = self._feed.receive(0)
            if message is None:
                return
            with self.lock:
                self.boards[message.daemon].take(message)

    def _follow_pages(self) -> None:
        with self.lock:
            self.wanted = {key: when for key, when in self.wanted.items() if clock.now() - when < WATCHED_S}
            wanted = set(self.wanted)
        for daemon, topic in wanted - self._subscribed:
            self._feed.sockets[daemon].subscribe(topic)
        for daemon, topic in self._subscribed - wanted:
            self._feed.sockets[daemon].unsubscribe(topic)
            self._feed.forget(daemon, topic)
        self._subscribed = wanted


class _Handler(BaseHTTPRequestHandler):
    server: Monitor
    protocol_version = "HTTP/1.1"
    timeout = 30
    disable_nagle_algorithm = True

    def log_message(self, *_: Any) -> None:
        pass

    def _send(self, status: HTTPStatus, body: bytes, kind: str = "application/json") -> None:
        self.send_response(status)
        headers = {**_HEADERS, "Content-Type": f"{kind}; charset=utf-8", "Content-Length": len(body)}
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self.close_connection = True
        self._send(status, json.dumps({"error": reason}).encode())

    def _is_from_our_page(self) -> bool:
        """Host stops a name that was rebound to this computer. Origin and Sec-Fetch-Site stop other sites' scripts."""
        host = self.headers.get("Host", "")
        without_port, _, port = host.rpartition(":")
        name = (without_port if port.isdigit() else host).lower()
        if not (is_loopback(name) or name in self.server.allowed_hosts):
            self._refuse(
                HTTPStatus.FORBIDDEN, "This host name is not allowed. Start the monitor with --allow-host NAME."
            )
            return False
        has_our_origin = self.headers.get("Origin", f"http://{host}") == f"http://{host}"
        is_page = self.command == "GET" and self.path == "/"
        is_from_this_site = self.headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
        if not (has_our_origin and (is_page or is_from_this_site)):
            self._refuse(HTTPStatus.FORBIDDEN, "Requests from other sites are refused.")
            return False
        return True

    def do_GET(self) -> None:
        if not self._is_from_our_page():
            return
        monitor = self.server
        address = urlsplit(self.path)
        path = "/index.html" if address.path == "/" else address.path
        if path in monitor.pages:
            self._send(HTTPStatus.OK, monitor.pages[path], _TYPES[path.rpartition(".")[2]])
        elif path == "/metrics":
            with monitor.lock:
                text = prometheus_text(monitor.boards)
            self._send(HTTPStatus.OK, text.encode(), "text/plain; version=0.0.4")
        elif path == "/api/news":
            self._send_news(address.query)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "There is nothing at this address.")

    def _send_news(self, query: str) -> None:
        monitor = self.server
        try:
            seen = {name: int(value) for name, value in parse_qsl(query)}
            daemon = monitor.daemon_index(seen.pop("daemon", 0))
        except ValueError:
            self._refuse(HTTPStatus.BAD_REQUEST, "The query takes whole numbers, and a daemon that is connected.")
            return
        choices = Choices(*(seen.pop(name, None) for name in Choices._fields))
        with monitor.lock:
            monitor.wanted[daemon, protocol.TRACES] = clock.now()
            if choices.listen is not None and 0 <= choices.listen < MOST_CHANNELS:
                monitor.wanted[daemon, protocol.sound_topic(choices.listen)] = clock.now()
            daemons = [{"endpoint": board.endpoint, "state": board.state} for board in monitor.boards]
            news = monitor.boards[daemon].news(seen, choices)
            body = json.dumps(news | {"daemons": daemons})
        self._send(HTTPStatus.OK, body.encode())

    def do_POST(self) -> None:
        if not self._is_from_our_page():
            return
        length = self.headers.get("Content-Length", "")
        if self.path != "/api/control" or self.headers.get_content_type() != "application/json":
            self._refuse(HTTPStatus.BAD_REQUEST, "Commands go to /api/control, as application/json.")
        elif not is_loopback(self.client_address[0]):
            self._refuse(
                HTTPStatus.FORBIDDEN, "From another computer the page is read-only. Use an ssh tunnel to steer."
            )
        elif not (length.isdecimal() and len(length) < 9 and int(length) <= protocol.LARGEST_REQUEST_BYTES):
            self._refuse(
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"A command has at most {protocol.LARGEST_REQUEST_BYTES} bytes."
            )
        else:
            self._forward_command(int(length))

    def _forward_command(self, n_bytes: int) -> None:
        try:
            request = json.loads(self.rfile.read(n_bytes))
            daemon = self.server.daemon_index(request.pop("daemon", 0))
            command = request.pop("command")
            reply = self.server.requesters[daemon].request(command, **request)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            self._refuse(HTTPStatus.BAD_REQUEST, "A command is a JSON object with `command` and its arguments.")
        except RtsortError as error:
            self._refuse(HTTPStatus.CONFLICT, str(error))
        else:
            if "model" in reply:
                self._send(HTTPStatus.OK, reply["model"], "application/zip")
            else:
                self._send(HTTPStatus.OK, json.dumps(reply).encode())
