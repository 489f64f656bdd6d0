"""A Prefect server on its parent's socket. It stops when its standard input closes, so it cannot be orphaned."""

import gc
import os
import socket
import subprocess
import sys
import threading
import time
from typing import IO

_RESTART_SECONDS = 2


class Child:
    """The parent's side. The socket stays open, so requests wait while a server that died is started again."""

    def __init__(self, listener: socket.socket, full: bool, environment: dict[str, str], log: IO[str]) -> None:
        self._listener, self._full, self._environment, self._log = listener, full, environment, log
        self._stopped, self._lock = threading.Event(), threading.Lock()
        self._process = self._start()

    def _start(self) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            [sys.executable, "-P", __file__, str(self._listener.fileno()), "full" * self._full],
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


def main(descriptor: int, full: bool) -> None:
    server = None

    def stop_with_parent() -> None:
        sys.stdin.read()
        if server is not None:
            server.should_exit = True
            time.sleep(10)
        os._exit(0)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    gc.set_threshold(50_000)  # Prefect's imports bring many objects and no garbage
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not full, final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=1))
    server.run([socket.socket(fileno=descriptor)])
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2] == "full")
