"""Finds or starts the Prefect server for a workspace. Prefect reads its settings on import, so this comes first."""

import ipaddress
import json
import os
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

import httpx
from filelock import FileLock, Timeout

from deployments import server_process
from tabularmark.vault.keys import VARIABLE
from tabularmark_core.errors import RetryableError, TabularMarkError

MONITOR_PORT = 4201
_START_SECONDS = 300  # a server that has not answered by then is given up
_AUTH_VARIABLE = "PREFECT_SERVER_API_AUTH_STRING"
_QUIET_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL",
    "PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED": "false",
}


@dataclass(frozen=True)
class Server:
    """A Prefect server: the address of its API, and its `user:password` if we started it with one."""

    api: str
    auth: str | None = field(default=None, repr=False)

    @property
    def ui(self) -> str:
        return os.environ.get("PREFECT_UI_URL") or self.api.rstrip("/").removesuffix("/api")

    def use(self) -> None:
        """Points Prefect's clients at this server, in this process and those that it starts."""
        os.environ["PREFECT_API_URL"] = self.api
        if self.auth:
            os.environ["PREFECT_API_AUTH_STRING"] = self.auth
        host = urlsplit(self.api).hostname or ""
        if _is_loopback(host):
            _bypass_proxy(host)


def _bypass_proxy(host: str) -> None:
    """Adds a host to `no_proxy` and `NO_PROXY`, since a proxy cannot reach this machine's loopback.

    Programs read either name, so each keeps what the user set.
    """
    lower = os.environ.get("no_proxy")
    upper = os.environ.get("NO_PROXY")
    for name, value in {"no_proxy": lower or upper, "NO_PROXY": upper or lower}.items():
        hosts = [entry.strip() for entry in value.split(",")] if value else []
        if host not in hosts and "*" not in hosts:
            hosts.append(host)
        os.environ[name] = ",".join(hosts)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _prepare_home(root: Path) -> Path:
    """Makes the workspace's folder for Prefect and returns it, and sets Prefect's variables."""
    home = root / ".prefect"
    home.mkdir(mode=0o700, exist_ok=True)
    for name, value in _QUIET_DEFAULTS.items():
        os.environ.setdefault(name, value)
    if not os.environ.get("PREFECT_API_URL"):
        os.environ["PREFECT_HOME"] = str(home)
    return home


def _named_server() -> Server | None:
    """Returns the server in PREFECT_API_URL, if that is set, and puts it to use. Raises if it does not answer."""
    api = os.environ.get("PREFECT_API_URL")
    if not api:
        return None
    server = Server(api)
    server.use()
    from deployments.health import require_answer

    try:
        require_answer(api)
    except RetryableError as error:
        raise RetryableError(f"{error} Start it, or unset PREFECT_API_URL to use the workspace's own.") from None
    return server


def _has_started(server: Server) -> bool:
    try:
        response = httpx.get(f"{server.api}/health", timeout=1, trust_env=False)
    except httpx.HTTPError:
        return False
    return response.status_code < HTTPStatus.INTERNAL_SERVER_ERROR


def _listen(host: str, port: int, option: str = "--port") -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise TabularMarkError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another with {option}."
        ) from None


def _host_in_url(host: str) -> str:
    """Returns the host of the URL at which this machine reaches a server that listens on `host`."""
    if host == "0.0.0.0":
        return "127.0.0.1"
    if host == "::":
        return "[::1]"
    return f"[{host}]" if ":" in host else host


def _server_environment(home: Path, server: Server) -> dict[str, str]:
    """Returns the variables of the server's process: this one's without the master key, and Prefect's settings."""
    environment = {name: value for name, value in os.environ.items() if name != VARIABLE}
    environment |= {
        "PREFECT_API_URL": server.api,
        "PREFECT_UI_API_URL": "/api",
        "PREFECT_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": server.ui,
        "PREFECT_SERVER_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "20",
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
    }
    if server.auth:
        environment[_AUTH_VARIABLE] = server.auth
        environment["PREFECT_API_AUTH_STRING"] = server.auth
    return environment


@contextmanager
def _started_server(
    home: Path, host: str, port: int, auth: str | None, full: bool, meanwhile: Callable[[], object]
) -> Iterator[Server]:
    """Runs a server in a child process for the length of the block, and puts it to use.

    Unless it is `full`, it is Prefect's ephemeral kind. `meanwhile` is called while it starts.
    """
    listener = _listen(host, port)
    server = Server(f"http://{_host_in_url(host)}:{listener.getsockname()[1]}/api", auth)
    environment = _server_environment(home, server)
    with ExitStack() as stack:
        stack.enter_context(listener)
        with FileLock(home / "start.lock"):  # two servers must not migrate one database at once
            log = stack.enter_context((home / "server.log").open("w"))
            child = stack.enter_context(server_process.Child(listener, full, environment, log))
            server.use()
            meanwhile()
            deadline = time.monotonic() + _START_SECONDS
            while not _has_started(server):
                if child.has_ended() or time.monotonic() > deadline:
                    raise TabularMarkError(f"The Prefect server did not start. {home / 'server.log'} says why.")
        child.keep_alive()
        yield server


def running_server(root: Path) -> Server | None:
    """Returns the server in PREFECT_API_URL, or else the one that `serve` runs, and puts it to use."""
    home = _prepare_home(root)
    server = _named_server()
    if server is None and _is_served(home):
        with suppress(OSError, ValueError):
            server = Server(**json.loads((home / "server.json").read_text()))
            server.use()
    return server


@contextmanager
def connected(root: Path, meanwhile: Callable[[], object] = lambda: None) -> Iterator[Server]:
    """Yields a server for one command: the running one, or else one that stops with the block.

    `meanwhile` is called while a server starts.
    """
    if server := running_server(root):
        yield server
        return
    home = _prepare_home(root)
    auth = f"run:{secrets.token_hex(16)}"
    with _started_server(home, "127.0.0.1", port=0, auth=auth, full=False, meanwhile=meanwhile) as server:
        try:
            yield server
        finally:
            flush()


def _is_served(home: Path) -> bool:
    """Checks whether a `serve` with a server of its own holds the workspace's lock."""
    try:
        with FileLock(home / "serve.lock", timeout=0):
            return False
    except Timeout:
        return True


def flush() -> None:
    """Waits for the logs and events that are sent in the background, which must arrive before the server stops.

    In a thread whose event loop is running, `drain_all` would return a coroutine and wait for nothing. So it is
    called in a thread of its own.
    """
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    with ThreadPoolExecutor(1) as thread:
        for worker in (APILogWorker, EventsWorker):
            thread.submit(worker.drain_all, timeout=5).result()


def login_for(host: str) -> str | None:
    """Returns the `user:password` to ask for when listening on this host. Beyond loopback there must be one."""
    auth = os.environ.get(_AUTH_VARIABLE) or None
    has_user_and_password = ":" in (auth or "").strip(":")
    if not _is_loopback(host) and not has_user_and_password:
        raise TabularMarkError(f"Anyone who reaches {host} would be let in. Set {_AUTH_VARIABLE}=user:password first.")
    return auth


def listen_for_monitors(host: str, port: int | None) -> tuple[socket.socket, str]:
    """Returns a socket for /health and /metrics, and its address.

    Without a `port` it takes the usual one, or any if a second `serve` on this machine has that.
    """
    try:
        listener = _listen(host, MONITOR_PORT if port is None else port, "--monitor-port")
    except TabularMarkError:
        if port is not None:
            raise
        listener = _listen(host, 0, "--monitor-port")
    return listener, f"http://{_host_in_url(host)}:{listener.getsockname()[1]}"


@contextmanager
def hosted(root: Path, host: str, port: int, meanwhile: Callable[[], object]) -> Iterator[Server]:
    """Yields a server for `serve`: the one in PREFECT_API_URL, or else a full one that other commands then use."""
    home = _prepare_home(root)
    if server := _named_server():
        yield server
        return
    auth = login_for(host)
    lock = FileLock(home / "serve.lock", timeout=1)
    address_file = home / "server.json"
    try:
        lock.acquire()
    except Timeout:
        raise TabularMarkError("This workspace is already being served. Stop the other `tabularmark serve`.") from None
    try:
        address_file.unlink(missing_ok=True)
        with _started_server(home, host, port, auth, full=True, meanwhile=meanwhile) as server:
            address_file.touch(mode=0o600)
            address_file.write_text(json.dumps(asdict(server)))
            try:
                yield server
            finally:
                address_file.unlink(missing_ok=True)
                flush()
    finally:
        lock.release()
