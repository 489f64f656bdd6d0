"""Starts the real servers that tests run against."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from random import SystemRandom

import httpx

from tests.support.sharing import RUN_FOLDER, start_for_the_run

BIN = Path(sys.executable).parent


def program(name):
    """Looks where `.ci/install-programs` does."""
    folders = [BIN.parent / "programs" / "bin", os.environ["PATH"], "/usr/sbin"]
    folders += Path("/usr/lib/postgresql").glob("*/bin")
    found = shutil.which(name, path=os.pathsep.join(map(str, folders)))
    assert found, f"{name} is missing. `make test-services` installs it."
    return Path(found).resolve()


def environment(home, prefect_port):
    return {
        "PREFECT_HOME": str(home / "prefect"),
        "PREFECT_API_URL": f"http://127.0.0.1:{prefect_port}/api",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
        "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL",
        "DO_NOT_TRACK": "1",
        "GX_ANALYTICS_ENABLED": "false",
        "AWS_ACCESS_KEY_ID": "tester",
        "AWS_SECRET_ACCESS_KEY": "tester-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(home / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(home / "none"),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
        "OPENBLAS_NUM_THREADS": "1",
        "PREFECT_SERVER_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_ENABLED": "false",  # these two serve only the UI
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
        "PYTHONPATH": str(Path(__file__).with_name("startup")),
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    }


def free_port():
    """SeaweedFS also takes each of its ports plus 10,000, so that is free too."""
    while True:
        port = SystemRandom().randrange(12_000, 22_000)
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", port)),
            socket.create_server(("127.0.0.1", port + 10_000)),
        ):
            return port


def wait_for(condition, seconds=120, ignoring=(), pause=0.2):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(*ignoring):
            if value := condition():
                return value
        time.sleep(pause)
    raise AssertionError(f"still waiting after {seconds} s")


@contextmanager
def running(command, log, **options):
    with log.open("w") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def start_prefect():
    """It listens where PREFECT_API_URL says."""
    url = httpx.URL(os.environ["PREFECT_API_URL"])
    command = [BIN / "prefect", "server", "start", "--host", url.host, "--port", url.port, "--no-ui"]
    start_for_the_run(command, RUN_FOLDER / "prefect.log", cwd=RUN_FOLDER)
    wait_for(lambda: httpx.get(f"{url}/health").is_success, 240, [httpx.HTTPError])


def artifacts_of(prefect, folder):
    """Returns the artifacts of the runs in one workspace, newest first. Other tests' runs are on the same server."""
    runs = prefect.post("/flow_runs/filter", json={"sort": "EXPECTED_START_TIME_DESC"}).json()
    ids = [run["id"] for run in runs if run["parameters"].get("folder") == str(folder)]
    wanted = {"artifacts": {"flow_run_id": {"any_": ids}}, "sort": "CREATED_DESC"}
    return prefect.post("/artifacts/filter", json=wanted).json() if ids else []


class S3:
    def __init__(self, port):
        import boto3

        self.port, self.endpoint = port, f"http://127.0.0.1:{port}"
        self.client = boto3.client("s3", endpoint_url=self.endpoint)

    def get(self, uri):
        bucket, _, key = uri.removeprefix("s3://").partition("/")
        return self.client.get_object(Bucket=bucket, Key=key)["Body"].read()

    def keys(self, bucket):
        return [item["Key"] for item in self.client.list_objects_v2(Bucket=bucket).get("Contents", [])]


def start_s3():
    """Returns SeaweedFS's port."""
    import botocore.exceptions

    folder = RUN_FOLDER / "s3"
    folder.mkdir()
    credentials = [{"accessKey": os.environ["AWS_ACCESS_KEY_ID"], "secretKey": os.environ["AWS_SECRET_ACCESS_KEY"]}]
    identity = {"name": "tester", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    ports = {part: free_port() for part in ("master", "volume", "filer", "s3")}
    flags = "-s3 -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -s3.port.iceberg=0"
    flags += " -master.volumeSizeLimitMB=64 -volume.max=1000 -volume.preStopSeconds=0 -master.peers=none"
    command = [program("weed"), "server", f"-dir={folder}", f"-s3.config={folder / 's3.json'}", *flags.split()]
    command += [f"-{part}.port={port}" for part, port in ports.items()]
    start_for_the_run(command, folder / "log", env={**os.environ, "WEED_S3_SSE_KEY": "a key for tests"}, cwd=folder)
    client, faults = S3(ports["s3"]).client, [botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError]
    wait_for(lambda: client.create_bucket(Bucket="ready"), ignoring=faults)
    wait_for(lambda: client.put_object(Bucket="ready", Key="ready", Body=b"ready"), ignoring=faults)
    return ports["s3"]


def start_postgres():
    """Returns its address. PostgreSQL refuses root, so root runs it as nobody."""
    import psycopg

    programs, port = program("initdb").parent, free_port()
    user = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
    folder = RUN_FOLDER / "postgres"
    folder.mkdir()
    if user:
        os.chown(folder, user["user"], user["group"])
    data, options = folder / "data", {"cwd": folder, **user}
    flags = "-U tester -A trust -E UTF8 --no-locale --no-sync"
    subprocess.run([programs / "initdb", "-D", data, *flags.split()], check=True, capture_output=True, **options)
    server = [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-p", port, "-k", "", "-F", "-N", "300"]
    start_for_the_run(server, folder / "log", stop_with=signal.SIGQUIT, **options)
    address = f"postgresql://tester@127.0.0.1:{port}"
    wait_for(lambda: psycopg.connect(f"{address}/postgres"), ignoring=[psycopg.Error]).close()
    return address


@contextmanager
def pgbouncer(url, folder):
    """Yields the address of a database behind a pool of one connection, which clients get for a transaction."""
    import psycopg

    database, port = httpx.URL(url), free_port()
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={database.port} user=tester\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        "auth_type = any\npool_mode = transaction\ndefault_pool_size = 1\n"
    )
    user = ["--user", "nobody"] if os.geteuid() == 0 else []
    with running([program("pgbouncer"), *user, folder / "pgbouncer.ini"], folder / "pgbouncer.log"):
        wait_for(lambda: psycopg.connect(str(database.copy_with(port=port))), ignoring=[psycopg.Error]).close()
        yield str(database.copy_with(port=port))


class Receiver(ThreadingHTTPServer):
    """A webhook that can be made to fail."""

    def __init__(self):
        self.alerts, self.down, self.refuses = [], False, lambda text: False

        class Handler(BaseHTTPRequestHandler):
            def do_POST(handler):  # noqa: N805
                body = json.loads(handler.rfile.read(int(handler.headers["Content-Length"])))
                text = f"{body['title']}\n{body['message']}"
                status = 503 if self.down else 413 if self.refuses(text) else 200
                self.alerts += [text] if status == 200 else []
                handler.send_response(status)
                handler.end_headers()

            def log_message(*_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"json://127.0.0.1:{self.server_port}/"
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.05}, daemon=True).start()

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)


class FailingLink:
    """Forwards to a local port, and goes dead once `allowance` bytes have been sent through it."""

    def __init__(self, port, allowance):
        self.allowance, self._port = allowance, port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                for pair in ((near, far, True), (far, near, False)):
                    threading.Thread(target=self._pump, args=pair, daemon=True).start()

    def _pump(self, origin, target, counted):
        with suppress(OSError):
            while (data := origin.recv(16384)) and self.allowance > 0:
                self.allowance -= len(data) * counted
                target.sendall(data)
        for end in (origin, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        origin.close()


@contextmanager
def chromium():
    """The system's Chromium if there is one, else Playwright's own."""
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with ExitStack() as stack:
        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=program, args=flags)
        stack.callback(browser.close)
        yield browser


class Authority:
    """OpenSSL's time-stamping authority, behind HTTP."""

    _CONFIG = """
[tsa]
default_tsa = own
[own]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.key
certs = root.pem
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256
ess_cert_id_alg = sha256
"""

    def __init__(self, folder):
        folder.mkdir()
        self._folder, self.root, self.is_up = folder, folder / "root.pem", True
        self.chain = [self.root, folder / "tsa.pem"]
        (folder / "tsa.cnf").write_text(self._CONFIG)
        new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        self._openssl(f"{new} -subj /CN=Root -keyout root.key -out root.pem")
        usage = "-addext extendedKeyUsage=critical,timeStamping -addext basicConstraints=critical,CA:FALSE"
        self._openssl(f"{new} -subj /CN=Stamps -keyout tsa.key -out tsa.pem -CA root.pem -CAkey root.key {usage}")
        authority = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                (folder / "query").write_bytes(self.rfile.read(int(self.headers["Content-Length"])))
                answer = authority._openssl("ts -reply -config tsa.cnf -queryfile query")
                self.send_response(200 if authority.is_up else 503)
                self.end_headers()
                self.wfile.write(answer)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/"

    def _openssl(self, words):
        return subprocess.run(["openssl", *words.split()], cwd=self._folder, check=True, capture_output=True).stdout

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
