"""A TLS server whose responses have no length. It sends close_notify only for /whole. Arguments: address, port."""

import contextlib
import socket
import ssl
import sys

context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("shop.crt", "shop.key")
server = socket.create_server((sys.argv[1], int(sys.argv[2])))
while True:
    with contextlib.suppress(OSError), context.wrap_socket(server.accept()[0], server_side=True) as connection:
        head = connection.recv(65536)
        connection.sendall(b"HTTP/1.1 200 OK\r\n\r\nsome text")
        if head.startswith(b"GET /whole "):
            connection.unwrap()
