"""A webhook's receiver and an HTTP proxy, on loopback."""

import json
import select
import socket
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


class _Quiet(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))

    def answer(self, status):
        self.send_response(status)
        self.end_headers()


class _Receiver(_Quiet):
    def do_POST(self):
        willing, message = self.server.willing, json.loads(self.body())
        self.server.tried.append(message)
        self.server.taken += [message] * willing
        self.answer(204 if willing else 503)


class _Proxy(_Quiet):
    """It forwards a request that has a whole address, and tunnels after CONNECT (RFC 9110, 9.3.6)."""

    def _note(self):
        self.server.asked.append((self.command, self.headers["Proxy-Authorization"]))

    def do_POST(self):
        self._note()
        target = urlsplit(self.path)
        onward = HTTPConnection("127.0.0.1", target.port)
        onward.request("POST", target.path, self.body())
        self.answer(onward.getresponse().status)
        onward.close()

    def do_CONNECT(self):
        self._note()
        with socket.create_connection(("127.0.0.1", urlsplit(f"//{self.path}").port)) as onward:
            self.answer(200)
            other = {onward: self.connection, self.connection: onward}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                other[ready].sendall(data)


@contextmanager
def _serving(handler, tls=None, **attributes):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        vars(server).update(attributes)
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


def receiver(tls=None, willing=False):
    return _serving(_Receiver, tls, tried=[], taken=[], willing=willing)


def proxy():
    return _serving(_Proxy, asked=[])
