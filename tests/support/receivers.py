"""An HTTP server on loopback that stands for a webhook's receiver, or for a chat."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Receiver(ThreadingHTTPServer):
    """It answers with `status`, and with none it hangs up."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.status, self.heard = 204, []
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def note(self, request, body, status):
        return status, json.loads(body)

    def __exit__(self, *error):
        self.shutdown()
        super().__exit__(*error)


class Chat(Receiver):
    @property
    def address(self):
        """For Apprise. Each of its secrets starts with `secret`."""
        return f"json://bot:secret-word@127.0.0.1:{self.server_port}/secret-path"

    @property
    def messages(self):
        return [f"{sent['title']}\n{sent['message']}" for got, sent in self.heard if got == 204]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = self.rfile.read(int(self.headers["Content-Length"])), self.server.status
        self.server.heard.append(self.server.note(self, body, status))
        if status:
            self.send_response(status)
            self.send_header("Location", f"{self.server.url}/elsewhere")
            self.end_headers()

    def log_message(self, *_):
        pass
