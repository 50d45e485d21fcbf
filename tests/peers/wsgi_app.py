"""An application for uWSGI that answers with what arrived."""

import hashlib
import time


def application(environ, start_response):
    body = environ["wsgi.input"].read()
    lines = [f"{environ['REQUEST_METHOD']} {environ['REQUEST_URI']}"]
    lines += [f"{name[5:].replace('_', '-')}: {value}" for name, value in environ.items() if name.startswith("HTTP_")]
    text = "".join(f"server | {line}\n" for line in lines).encode()
    summary = f"server | body of {len(body)} bytes, SHA-256 {hashlib.sha256(body).hexdigest()}\n".encode()
    # The length makes the connection look reusable. Fields that a Gateway adds would change it, hence the padding.
    start_response("200 OK", [("Content-Type", "text/plain"), ("Content-Length", "1000")])
    yield (text + summary).ljust(1000, b"\n")
    # Work after the response delays the close, as an application's teardown does.
    time.sleep(0.02)
