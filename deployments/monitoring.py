"""The addresses that `serve` answers for a monitoring system: /health, and /metrics for Prometheus.

They are served by threads of their own, so they answer even when the service's event loop or Prefect has stalled.
"""

import base64
import hmac
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import get_args

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import failed_releases, late_releases
from tabularmark.settings import table_of
from tabularmark_core.errors import explain
from tabularmark_core.tracing.finding import Verdict

STALLED_SECONDS = 60  # without a good round. A busy machine takes some seconds for one, and Prefect restarts in 30
_TEXT = "text/plain; charset=utf-8"
_REQUEST_SECONDS = 10  # a client that sends nothing for so long is dropped


class Pulse:
    """When each vital part of the service last finished a round without a fault."""

    def __init__(self) -> None:
        self._last_rounds: dict[str, float] = {}

    def beat(self, part: str) -> None:
        self._last_rounds = {**self._last_rounds, part: time.monotonic()}  # a new one, as other threads read it

    def faults(self) -> list[str]:
        """Returns a line for each part that has stalled, or one line if the service is yet to start."""
        if not self._last_rounds:
            return ["It is starting."]
        ages = {part: time.monotonic() - last for part, last in self._last_rounds.items()}
        return [f"{part} has stalled for {age:.0f} s." for part, age in ages.items() if age > STALLED_SECONDS]


def _gauge(name: str, meaning: str, labels: list[str], values: Iterable[tuple[list[str], float]]) -> Metric:
    gauge = GaugeMetricFamily(f"tabularmark_{name}", meaning, labels=labels)
    for label_values, value in values:
        gauge.add_metric(label_values, value)
    return gauge


class VaultMetrics(Collector):
    """Reads the metrics from the vault at each request, so they count the work of every process and machine."""

    def __init__(self, root: Path, by_buyer: bool) -> None:
        self._root = root
        self._by_buyer = by_buyer

    def collect(self) -> Iterator[Metric]:
        workspace = WorkspaceFolder.for_listing(self._root)
        yield from self._of_releases(workspace)
        yield from self._of_investigations(workspace)

    def _of_releases(self, workspace: WorkspaceFolder) -> Iterator[Metric]:
        vault = workspace.vault
        last_releases = {release.dataset: release.created for release in vault.releases.all()}
        yield _gauge(
            "last_release_timestamp_seconds",
            "When the dataset's last release was made.",
            ["dataset"],
            (([dataset], created) for dataset, created in last_releases.items()),
        )
        labels = ["dataset", "buyer"] if self._by_buyer else ["dataset"]
        last_deliveries: dict[tuple[str, ...], float] = {}
        for dataset, buyer, delivered in vault.copies.last_delivery_times():
            if not table_of(dataset):
                key = (dataset, buyer)[: len(labels)]
                last_deliveries[key] = max(delivered, last_deliveries.get(key, 0))
        yield _gauge(
            "last_delivery_timestamp_seconds",
            "When a copy was last delivered.",
            labels,
            ((list(key), delivered) for key, delivered in last_deliveries.items()),
        )
        names = workspace.dataset_names()
        failed = failed_releases(workspace)
        yield _gauge(
            "release_failed",
            "1 if the last release failed, or left a buyer without a copy.",
            ["dataset"],
            (([dataset], dataset in failed) for dataset in names),
        )
        late = late_releases(workspace)
        yield _gauge(
            "release_late",
            "1 if a scheduled release has not begun.",
            ["dataset"],
            (([dataset], dataset in late) for dataset in names),
        )

    def _of_investigations(self, workspace: WorkspaceFolder) -> Iterator[Metric]:
        vault = workspace.vault
        yield _gauge("suspects_waiting", "Suspects that no run has taken yet.", [], [([], len(vault.drops.waits()))])
        yield _gauge("alerts_waiting", "Alerts that some receiver lacks.", [], [([], len(vault.outbox.pending()))])
        counts = Counter(result.verdict for result in vault.findings.all())
        findings = CounterMetricFamily("tabularmark_findings", "Investigations, by verdict.", labels=["verdict"])
        for verdict in (*get_args(Verdict), "failed"):
            findings.add_metric([verdict], counts[verdict])
        yield findings


class _Server(ThreadingHTTPServer):
    def __init__(self, listener: socket.socket, login: str | None, pulse: Pulse, metrics: Collector) -> None:
        super().__init__(listener.getsockname()[:2], _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.login = login
        self.pulse = pulse
        self.metrics = metrics


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _REQUEST_SECONDS

    def do_GET(self) -> None:
        status, content_type, body = self._answer()
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", 'Basic realm="TabularMark"')
        self.end_headers()
        self.wfile.write(body)

    def _is_logged_in(self) -> bool:
        if self.server.login is None:
            return True
        expected = b"Basic " + base64.b64encode(self.server.login.encode())
        return hmac.compare_digest(self.headers.get("Authorization", "").encode(), expected)

    def _answer(self) -> tuple[HTTPStatus, str, bytes]:
        if not self._is_logged_in():
            return HTTPStatus.UNAUTHORIZED, _TEXT, b"Log in as for the Prefect UI.\n"
        path = self.path.partition("?")[0]
        if path == "/health":
            faults = self.server.pulse.faults()
            status = HTTPStatus.SERVICE_UNAVAILABLE if faults else HTTPStatus.OK
            return status, _TEXT, ("\n".join(faults or ["ok"]) + "\n").encode()
        if path != "/metrics":
            return HTTPStatus.NOT_FOUND, _TEXT, b"There are /health and /metrics.\n"
        try:
            return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(self.server.metrics)
        except Exception as error:
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, f"{explain(error)}\n".encode()

    def log_message(self, format: str, *args: object) -> None:
        """Logs nothing, as a monitor asks every few seconds."""


@contextmanager
def monitored(listener: socket.socket, login: str | None, metrics: Collector) -> Iterator[Pulse]:
    """Answers on a socket for the length of the block, and yields the pulse that /health goes by.

    With a `login`, which is `user:password`, every request must have it.
    """
    pulse = Pulse()
    with _Server(listener, login, pulse, metrics) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield pulse
        finally:
            server.shutdown()
