import asyncio
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from fastapi import FastAPI, Request, Response

from deployments import server_process
from deployments.server import flush


@pytest.mark.parametrize(("busy", "status"), [(0, 200), (2, 200), (3, 503)])
def test_a_request_that_finds_the_database_busy_is_tried_again(monkeypatch, busy, status):
    monkeypatch.setattr(server_process, "_BUSY_WAITS", [0, 0])
    app, bodies = FastAPI(exception_handlers={Exception: lambda *_: Response(status_code=503)}), []

    @app.post("/")
    async def save(request: Request):
        bodies.append(await request.body())
        if len(bodies) <= busy:
            raise OSError("database is locked")

    async def pieces():
        for piece in (b"in ", b"two"):
            yield piece

    async def post():
        transport = httpx.ASGITransport(server_process.RetryWhenBusy(app), raise_app_exceptions=False)
        async with httpx.AsyncClient(transport=transport) as client:
            return await client.post("http://127.0.0.1/", content=pieces())

    with ThreadPoolExecutor(1) as thread:  # a browser may have an event loop running in this one
        answer = thread.submit(asyncio.run, post()).result()
    assert answer.status_code == status
    assert bodies == [b"in two"] * min(busy + 1, 3)


def test_logs_are_flushed_also_where_an_event_loop_is_running(prefect, monkeypatch):
    from prefect.logging.handlers import APILogWorker

    sent = []

    async def send_slowly(_, logs):
        await asyncio.sleep(0.2)
        sent.extend(logs)

    async def log_and_flush():
        APILogWorker.instance().send({"message": "the last words"})
        flush()
        return list(sent)

    monkeypatch.setattr(APILogWorker, "_handle_batch", send_slowly)
    with ThreadPoolExecutor(1) as thread:  # Playwright may have a loop in this one
        assert len(thread.submit(asyncio.run, log_and_flush()).result()) == 1
