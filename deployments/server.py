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
from pathlib import Path
from urllib.parse import urlsplit

import httpx
from filelock import FileLock, Timeout

from deployments import server_process
from tabularmark.vault.keys import VARIABLE
from tabularmark_core.errors import RetryableError, TabularMarkError

_START_SECONDS = 300
_AUTH = "PREFECT_SERVER_API_AUTH_STRING"
_QUIET = {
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
    api: str
    auth: str | None = field(default=None, repr=False)

    @property
    def ui(self) -> str:
        return os.environ.get("PREFECT_UI_URL") or self.api.rstrip("/").removesuffix("/api")

    def use(self) -> None:
        os.environ["PREFECT_API_URL"] = self.api
        if self.auth:
            os.environ["PREFECT_API_AUTH_STRING"] = self.auth
        if is_loopback(host := urlsplit(self.api).hostname or ""):
            _bypass_proxy(host)


def _bypass_proxy(host: str) -> None:
    """A proxy cannot reach this machine's loopback. Programs read either name, so each keeps what the user set."""
    lower, upper = os.environ.get("no_proxy"), os.environ.get("NO_PROXY")
    for name, value in {"no_proxy": lower or upper, "NO_PROXY": upper or lower}.items():
        hosts = [entry.strip() for entry in value.split(",")] if value else []
        os.environ[name] = ",".join(hosts if {host, "*"} & set(hosts) else [*hosts, host])


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _prepare(root: Path) -> Path:
    home = root / ".prefect"
    home.mkdir(mode=0o700, exist_ok=True)
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
    if not os.environ.get("PREFECT_API_URL"):
        os.environ["PREFECT_HOME"] = str(home)
    return home


def _named_server() -> Server | None:
    if not (api := os.environ.get("PREFECT_API_URL")):
        return None
    Server(api).use()
    from deployments.health import require_answer

    try:
        require_answer(api)
    except RetryableError as error:
        raise RetryableError(f"{error} Start it, or unset PREFECT_API_URL to use the workspace's own.") from None
    return Server(api)


def _has_started(server: Server) -> bool:
    try:
        return httpx.get(f"{server.api}/health", timeout=1, trust_env=False).status_code < 500
    except httpx.HTTPError:
        return False


@contextmanager
def _own_server(
    home: Path, host: str, port: int, auth: str | None, full: bool, meanwhile: Callable[[], object]
) -> Iterator[Server]:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise TabularMarkError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another with --port."
        ) from None
    reachable = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    server = Server(f"http://{reachable}:{listener.getsockname()[1]}/api", auth)
    environment = {name: value for name, value in os.environ.items() if name != VARIABLE} | {
        "PREFECT_API_URL": server.api,
        "PREFECT_UI_API_URL": "/api",
        "PREFECT_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": server.ui,
        "PREFECT_SERVER_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "20",
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
        **({_AUTH: auth, "PREFECT_API_AUTH_STRING": auth} if auth else {}),
    }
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
    """The one in PREFECT_API_URL, else the one that `serve` runs. It is put to use."""
    home, server = _prepare(root), _named_server()
    if server is None and _is_served(home):
        with suppress(OSError, ValueError):
            (server := Server(**json.loads((home / "server.json").read_text()))).use()
    return server


@contextmanager
def connected(root: Path, meanwhile: Callable[[], object] = lambda: None) -> Iterator[Server]:
    """For one command: the running server, else one of its own.

    `meanwhile` is called while a server starts.
    """
    if server := running_server(root):
        yield server
        return
    with _own_server(_prepare(root), "127.0.0.1", 0, f"run:{secrets.token_hex(16)}", False, meanwhile) as server:
        try:
            yield server
        finally:
            flush()


def _is_served(home: Path) -> bool:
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


@contextmanager
def hosted(root: Path, host: str, port: int, meanwhile: Callable[[], object]) -> Iterator[Server]:
    """For `serve`: the server in PREFECT_API_URL, else a full one that other commands then use."""
    home, auth = _prepare(root), os.environ.get(_AUTH)
    if server := _named_server():
        yield server
        return
    if not is_loopback(host) and ":" not in (auth or "").strip(":"):
        raise TabularMarkError(f"Anyone who reaches {host} could run code here. Set {_AUTH}=user:password first.")
    lock, address = FileLock(home / "serve.lock", timeout=1), home / "server.json"
    try:
        lock.acquire()
    except Timeout:
        raise TabularMarkError("This workspace is already being served. Stop the other `tabularmark serve`.") from None
    try:
        address.unlink(missing_ok=True)
        with _own_server(home, host, port, auth, True, meanwhile) as server:
            address.touch(mode=0o600)
            address.write_text(json.dumps(asdict(server)))
            try:
                yield server
            finally:
                address.unlink(missing_ok=True)
                flush()
    finally:
        lock.release()
