"""A web server on loopback that serves ranges, and can break its connections."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.has_ranges else 0
        server.requests.append((self.path, start))
        content = server.files.get(self.path)
        if len(server.requests) > server.up_for:
            self.send_error(503)
        elif content is None:
            self.send_error(404)
        elif isinstance(content, str):
            self.send_response(302)
            self.send_header("Location", content)
            self.end_headers()
        elif start >= len(content):
            self.send_error(416)
        else:
            self.send_response(206 if start else 200)
            self.send_header(
                "Content-Type", "text/html" if self.path.endswith(".html") else "application/zip"
            )
            self.send_header("Content-Length", str(len(content) - start))
            self.end_headers()
            self.wfile.write(content[start:][: server.cut_after])

    def log_message(self, *_):
        pass


@contextmanager
def serve_files(monkeypatch, files):
    """`files` maps a path to its bytes, or to the path that it redirects to."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.url = files, [], f"http://127.0.0.1:{server.server_port}"
        server.has_ranges = True
        server.cut_after = None  # bytes of each response
        server.up_for = float("inf")  # requests
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
