"""An HTTP front to a server on loopback, to stand in for the ways of services that cannot run here."""

import http.client
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: dict  # by names in lower case
    body: bytes


def s3_error(status, code, **headers):
    return status, headers, f"<Error><Code>{code}</Code></Error>".encode()


class Front(ThreadingHTTPServer):
    """`before(request)` may change it or answer it. `after(request)` runs once the server has answered."""

    def __init__(self, port, tls=None):
        self.requests, self.before, self.after = [], lambda request: None, lambda request: None
        front = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def handle_any(self):
                body, url = self.rfile.read(int(self.headers.get("Content-Length", 0))), urlsplit(self.path)
                query = {name: values[0] for name, values in parse_qs(url.query, keep_blank_values=True).items()}
                request = Request(self.command, url.path, query, {k.lower(): v for k, v in self.headers.items()}, body)
                front.requests.append(request)
                status, headers, content = front.before(request) or self.forward(request)
                self.send_response_only(status)
                for name, value in {"Content-Length": len(content), **headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else content)

            def forward(self, request):
                connection = http.client.HTTPConnection("127.0.0.1", port)
                connection.request(self.command, self.path, request.body, request.headers)
                response = connection.getresponse()
                headers = {k.title(): v for k, v in response.getheaders() if k.lower() != "transfer-encoding"}
                answer = response.status, headers, response.read()
                connection.close()
                front.after(request)
                return answer

            do_GET = do_HEAD = do_PUT = do_POST = do_PATCH = do_DELETE = handle_any  # noqa: N815

        super().__init__(("127.0.0.1", 0), Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.endpoint = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.05}, daemon=True).start()

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)
