"""What a monitoring system is told."""

import socket
from contextlib import contextmanager

import httpx
from prometheus_client.parser import text_string_to_metric_families

from deployments import monitoring
from tabularmark import Workspace


@contextmanager
def monitor(folder, login=None, by_buyer=False):
    listener = socket.create_server(("127.0.0.1", 0))
    with (
        monitoring.monitored(listener, login, monitoring.VaultMetrics(folder, by_buyer)) as pulse,
        httpx.Client(base_url=f"http://127.0.0.1:{listener.getsockname()[1]}", trust_env=False) as client,
    ):
        yield pulse, client


def test_health_fails_until_the_start_and_when_a_part_stalls(shop, folder, monkeypatch):
    with monitor(folder) as (pulse, client):
        assert client.get("/health").status_code == 503
        pulse.beat("Starting runs")
        assert client.get("/health").status_code == 200
        monkeypatch.setattr(monitoring, "STALLED_SECONDS", -1)
        stalled = client.get("/health")
    assert stalled.status_code == 503
    assert stalled.text.startswith("Starting runs has stalled")


def test_both_addresses_need_the_login(shop, folder):
    with monitor(folder, login="admin:right") as (pulse, client):
        pulse.beat("Starting runs")
        for path in ("/health", "/metrics"):
            answers = [client.get(path, auth=login) for login in (None, ("admin", "wrong"), ("admin", "right"))]
            assert [answer.status_code for answer in answers] == [401, 401, 200]


def test_metrics_name_buyers_only_when_asked(shop, folder):
    Workspace.open().publish("sales")
    with monitor(folder) as (_, client):
        text = client.get("/metrics").text
    with monitor(folder, by_buyer=True) as (_, client):
        assert 'buyer="acme"' in client.get("/metrics").text
    assert "acme" not in text
    values = {family.name: family.samples[0].value for family in text_string_to_metric_families(text)}
    released = values["tabularmark_last_release_timestamp_seconds"]
    assert values["tabularmark_last_delivery_timestamp_seconds"] >= released > 0
    assert values["tabularmark_release_failed"] == values["tabularmark_alerts_waiting"] == 0
