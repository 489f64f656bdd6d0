"""A Prefect server on its parent's socket. It stops when its standard input closes, so it cannot be orphaned."""

import asyncio
import gc
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Awaitable, Callable, MutableMapping
from typing import IO, Any

_RESTART_SECONDS = 2  # between looks at whether the server has died
_SHUTDOWN_SECONDS = 10  # a server that has not stopped by then is cut off
_BUSY_STATUS = 503
_BUSY_WAITS = [0.02 * 1.5**step for step in range(14)]  # seconds; about 12 in all

_Message = MutableMapping[str, Any]
_Receive = Callable[[], Awaitable[_Message]]
_Send = Callable[[_Message], Awaitable[None]]


class Child:
    """The server's process, as its parent sees it.

    The socket stays open, so requests wait while a server that died is started again.
    """

    def __init__(self, listener: socket.socket, full: bool, environment: dict[str, str], log: IO[str]) -> None:
        self._listener = listener
        self._full = full
        self._environment = environment
        self._log = log
        self._stopped = threading.Event()
        self._lock = threading.Lock()
        self._process = self._start()

    def _start(self) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            [sys.executable, "-P", __file__, str(self._listener.fileno()), "full" if self._full else ""],
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            pass_fds=[self._listener.fileno()],
            start_new_session=True,
        )

    def _stop(self) -> None:
        self._process.communicate()  # closes its input, and waits

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def keep_alive(self) -> None:
        """Starts a thread that restarts the server whenever it dies."""

        def restart_when_dead() -> None:
            while not self._stopped.wait(_RESTART_SECONDS):
                with self._lock:
                    if self.has_ended() and not self._stopped.is_set():
                        self._stop()
                        self._process = self._start()

        threading.Thread(target=restart_when_dead, daemon=True).start()

    def __enter__(self) -> "Child":
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        with self._lock:
            self._stop()


class RetryWhenBusy:
    """An ASGI application that tries a request again when `app` answers that it is busy.

    On SQLite, a transaction of Prefect's that reads and then writes is rolled back if another has written in between,
    and the answer is 503. Prefect's client then tries again after seconds, and its UI does not.
    """

    def __init__(self, app: Callable[[_Message, _Receive, _Send], Awaitable[None]]) -> None:
        self._app = app

    async def __call__(self, scope: _Message, receive: _Receive, send: _Send) -> None:
        request: list[_Message] = []  # as much as has been read of it
        if scope["type"] == "http":
            for seconds in _BUSY_WAITS:
                if await self._try_once(dict(scope), self._replayed(request, receive), send):
                    return
                await asyncio.sleep(seconds)
        await self._app(scope, self._replayed(request, receive) if request else receive, send)

    @staticmethod
    def _replayed(request: list[_Message], receive: _Receive) -> _Receive:
        """Returns a `receive` that gives what earlier tries have read of the request, and then the rest.

        So a body is held in memory only if `app` reads it.
        """
        earlier = iter(list(request))

        async def replay() -> _Message:
            message = next(earlier, None)
            if message is None:
                message = await receive()
                request.append(message)
            return message

        return replay

    async def _try_once(self, scope: _Message, receive: _Receive, send: _Send) -> bool:
        """Passes a request to `app`, and returns whether it was answered. An answer of "busy" is not sent on."""
        is_busy = False

        async def send_unless_busy(message: _Message) -> None:
            nonlocal is_busy
            is_busy = is_busy or message.get("status") == _BUSY_STATUS
            if not is_busy:
                await send(message)

        try:
            await self._app(scope, receive, send_unless_busy)
        except Exception:  # the cause is raised again after the answer
            if not is_busy:
                raise
        return not is_busy


def main(descriptor: int, full: bool) -> None:
    """Runs the server on the socket with this file descriptor, in the child process."""
    server = None

    def stop_with_parent() -> None:
        sys.stdin.read()
        if server is not None:
            server.should_exit = True
            time.sleep(_SHUTDOWN_SECONDS)
        os._exit(0)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    gc.set_threshold(50_000)  # Prefect's imports bring many objects and no garbage
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not full, final=True)
    app.add_middleware(RetryWhenBusy)  # its automations call this same object, and not the socket
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=1))
    server.run([socket.socket(fileno=descriptor)])
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2] == "full")
