import asyncio
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from fastapi import FastAPI, Request, Response

from deployments import server_process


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
        transport = httpx.ASGITransport(server_process.Patient(app), raise_app_exceptions=False)
        async with httpx.AsyncClient(transport=transport) as client:
            return await client.post("http://127.0.0.1/", content=pieces())

    with ThreadPoolExecutor(1) as thread:  # a browser may have an event loop running in this one
        answer = thread.submit(asyncio.run, post()).result()
    assert answer.status_code == status and bodies == [b"in two"] * min(busy + 1, 3)
