import http.server
import threading

import pytest


@pytest.fixture
def server():
    """A loopback file server: ``files`` maps names to bytes, and ``cut`` names cut-off ones."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.lstrip("/")
            httpd.requests.append(name)
            if name not in httpd.files:
                return self.send_error(404)
            body = httpd.files[name]
            self.send_response(200)
            if httpd.announces_length:
                self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if name in httpd.cut else body)

        def log_message(self, *_):
            pass

    httpd = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    httpd.files, httpd.cut, httpd.requests, httpd.announces_length = {}, set(), [], True
    httpd.url = f"http://127.0.0.1:{httpd.server_port}/"
    threading.Thread(target=httpd.serve_forever, daemon=True).start()
    yield httpd
    httpd.shutdown()
    httpd.server_close()


@pytest.fixture(autouse=True)
def _no_outside_data(monkeypatch):
    monkeypatch.delenv("ADGD_DATA_DIR", raising=False)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
