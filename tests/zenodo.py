"""A stand-in for the hosts of public data sets, on loopback."""

import hashlib
import http.server
import io
import json
import threading
import zipfile

import pytest

from sejax.downloads import client


@pytest.fixture
def server(monkeypatch):
    """`routes[path]` lists the answers in turn: bytes, a status, or bytes that get cut off."""
    monkeypatch.setattr(client, "WAITS", (0, 0))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            answers = self.server.routes.get(self.path, [404])
            answer = answers.pop(0) if len(answers) > 1 else answers[0]
            if isinstance(answer, int):
                return self.send_error(answer)
            self.send_response(200)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(
                answer[: len(answer) // 2] if isinstance(answer, bytearray) else answer
            )

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.routes, httpd.flags = {}, ("--mirror", f"http://127.0.0.1:{httpd.server_port}")
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield httpd
        httpd.shutdown()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def publish(server, name, data, answers=None):
    files = [{"key": name, "checksum": f"md5:{hashlib.md5(data).hexdigest()}"}]
    record = {"files": files, "metadata": {"license": {"id": "cc-by-4.0"}}}
    server.routes["/api/records/5600379"] = [json.dumps(record).encode()]
    server.routes[f"/api/records/5600379/files/{name}/content"] = answers or [data]
