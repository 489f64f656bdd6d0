"""A Prefect server on its parent's socket. It stops when its standard input closes, so it cannot be orphaned."""

import os
import socket
import sys
import threading
import time


def main(descriptor: int, full: bool) -> None:
    server = None

    def stop_with_parent() -> None:
        sys.stdin.read()
        if server is not None:
            server.should_exit = True
            time.sleep(10)
        os._exit(0)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not full, final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=1))
    server.run([socket.socket(fileno=descriptor)])
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2] == "full")
