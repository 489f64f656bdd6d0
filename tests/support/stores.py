"""Local servers for the stores other than S3, and for the service that hands out roles."""

import asyncio
import base64
import logging
import socket
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.servers import BIN, free_port, program, wait_for
from tests.support.sharing import RUN_FOLDER, start_for_the_run

PASSWORD = "Planted-Password"
AZURE_KEY = base64.b64encode(b"a key for tests").decode()


@dataclass
class Sftp:
    port: int
    folder: Path
    host_key: str
    users_key: str
    rsa_key: object  # a second key of the host
    faults: dict  # by the name of a request: given its arguments, says whether to refuse it


@contextmanager
def sftp(folder):
    import asyncssh

    host_key, users_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    rsa_key, faults = asyncssh.generate_private_key("ssh-rsa"), {}

    class Logins(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, user, password):
            return password == PASSWORD

    class Files(asyncssh.SFTPServer):
        def __getattribute__(self, name):
            def request(*arguments):
                if faults[name](*arguments):
                    raise asyncssh.SFTPPermissionDenied("refused")
                return getattr(asyncssh.SFTPServer, name)(self, *arguments)

            return request if name in faults else super().__getattribute__(name)

    async def listen():
        return await asyncssh.listen(
            "127.0.0.1",
            port=0,
            server_factory=Logins,
            server_host_keys=[host_key, rsa_key],
            authorized_client_keys=asyncssh.import_authorized_keys(users_key.export_public_key().decode()),
            sftp_factory=lambda channel: Files(channel, chroot=bytes(folder)),
            gss_host=None,
        )

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()  # Playwright has a loop in this thread
    server = asyncio.run_coroutine_threadsafe(listen(), loop).result()
    private = users_key.export_private_key().decode()
    yield Sftp(server.get_port(), folder, host_key.get_fingerprint(), private, rsa_key, faults)
    loop.call_soon_threadsafe(server.close)


def _answers(port):
    with socket.create_connection(("127.0.0.1", port), 1):
        return True


def start_gcs():
    """Returns its endpoint. It has the bucket "data"."""
    port = free_port()
    command = [BIN / "gcp-storage-emulator", "start", "-H", "127.0.0.1", "--port", port, "--in-memory"]
    start_for_the_run([*command, "--default-bucket", "data"], RUN_FOLDER / "gcs.log", cwd=RUN_FOLDER)
    wait_for(lambda: _answers(port), ignoring=[OSError])
    return f"http://127.0.0.1:{port}"


def start_azure():
    """Returns its endpoint. The account "tester" has the container "data"."""
    from azure.storage.blob import BlobServiceClient

    port, script = free_port(), BIN.parent / "azurite" / "node_modules" / ".bin" / "azurite-blob"
    flags = "--blobHost 127.0.0.1 --inMemoryPersistence --disableTelemetry --skipApiVersionCheck --silent"
    command = [program("node"), script, "--blobPort", port, *flags.split()]
    variables = {"AZURITE_ACCOUNTS": f"tester:{AZURE_KEY}"}
    start_for_the_run(command, RUN_FOLDER / "azure.log", cwd=RUN_FOLDER, env=variables)
    wait_for(lambda: _answers(port), ignoring=[OSError])
    endpoint = f"http://127.0.0.1:{port}/tester"
    BlobServiceClient(endpoint, {"account_name": "tester", "account_key": AZURE_KEY}).create_container("data")
    return endpoint


@contextmanager
def aws():
    """moto's STS and S3, in this process. Yields their endpoint."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{port}"
    server.stop()
