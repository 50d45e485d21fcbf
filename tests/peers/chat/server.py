"""A Socket.IO server with long polling, whose sessions are in its memory. At SIGTERM it says how long it was unused."""

import json
import os
import signal
import socket
import socketserver
import time
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server

import socketio

# The pings keep each poll well below the route's idle timeout.
sio = socketio.Server(async_mode="threading", transports=["polling"], ping_interval=1, ping_timeout=60)
app = socketio.WSGIApp(sio)
last = {"arrived": time.monotonic(), "answered": time.monotonic()}


@sio.event
def count(sid):
    with sio.session(sid) as session:
        session["calls"] = session.get("calls", 0) + 1
        return socket.gethostname(), session["calls"]


def timed(environ, start_response):
    last["arrived"] = time.monotonic()
    try:
        return app(environ, start_response)
    finally:
        last["answered"] = time.monotonic()


def stop(*_):
    print(json.dumps({event: time.monotonic() - when for event, when in last.items()}), flush=True)
    os._exit(0)


class Server(socketserver.ThreadingMixIn, WSGIServer):
    request_queue_size = 128

    def server_bind(self):
        """As the base class, but without its look-up of the host's name."""
        socketserver.TCPServer.server_bind(self)
        self.server_name, self.server_port = "chat", 8080
        self.setup_environ()


class Handler(WSGIRequestHandler):
    def log_message(self, *_):
        pass


signal.signal(signal.SIGTERM, stop)
make_server("", 8080, timed, Server, Handler).serve_forever()
