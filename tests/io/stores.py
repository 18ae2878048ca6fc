"""An S3 server and a web server on loopback, and ways to make their connections fail."""

import contextlib
import http.server
import re
import threading
import urllib.error
import urllib.request

SECRET = "dummy-secret-0123456789"


@contextlib.contextmanager
def serving(handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        server.address = f"127.0.0.1:{server.server_port}"
        server.files, server.fault, server.has_ranges, server.upstream = {}, lambda request: None, True, None
        yield server
        server.shutdown()


class _Handler(http.server.BaseHTTPRequestHandler):
    """server.fault(request) may say "cut" for a broken connection, "short" for half an answer, or give a status."""

    def log_message(self, *arguments):
        pass

    def answer(self, status, headers, body):
        fault = self.server.fault(self)
        if isinstance(fault, int):
            status, headers, body = fault, {}, b""
        body = body[: len(body) // 2] if fault == "short" else body
        self.send_response(status)
        length = headers.get("Content-Length") if self.command == "HEAD" else None
        for name, value in (headers | {"Content-Length": length or len(body), "Connection": "close"}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            with contextlib.suppress(ConnectionError):
                self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)


class Web(_Handler):
    def do_GET(self):
        if (body := self.server.files.get(self.path.partition("?")[0])) is None:
            return self.answer(404, {}, b"")
        if self.server.has_ranges and (wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            return self.answer(206, {}, body[int(wanted[1]) : int(wanted[2]) + 1])
        return self.answer(200, {"ETag": str(hash(body))}, body)

    do_HEAD = do_GET


class Relay(_Handler):
    """To server.upstream."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))) or None
        if isinstance(self.server.fault(self), int):
            return self.answer(0, {}, b"")
        headers = {"Content-Type": "application/octet-stream"} | dict(self.headers)
        request = urllib.request.Request(self.server.upstream + self.path, body, headers, method=self.command)
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            kept = {name: value for name, value in response.headers.items() if name not in ("Server", "Date")}
            return self.answer(response.status, kept, response.read())

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET


def credentials_for(address):
    return {
        "AWS_ENDPOINT_URL": f"http://{address}",
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": "/dev/null",
        "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
        "AWS_MAX_ATTEMPTS": "1",
        "AWS_REQUEST_CHECKSUM_CALCULATION": "when_required",
        "NO_PROXY": "127.0.0.1",
    }
