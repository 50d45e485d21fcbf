"""Python's requests, against `gohttp serve` or uWSGI. Usage: requests_client.py ADDRESS [--keep-alive]"""

import sys

import requests

UPLOAD = b"0123456789abcdef" * 20_000


def send(client, method, target, **options):
    response = client.request(method, f"http://{sys.argv[1]}{target}", timeout=30, **options)
    print("==", method, target)
    print("client | status", response.status_code, response.reason)
    for name, value in response.raw.headers.items():
        print(f"client | {name}: {value}")
    print(response.text)


def main():
    # uWSGI closes after each response without saying so, which a session can miss even with no proxy.
    for nth in range(30):
        send(requests, "POST", "/report", data={"nth": nth})
    send(requests, "GET", "/report", params={"q": 'a "b" é'}, cookies={"a": "1"}, auth=("alice", "secret"))
    send(requests, "PUT", "/report", data=UPLOAD)
    send(requests, "DELETE", "/report")
    if "--keep-alive" in sys.argv:
        with requests.Session() as session:
            send(session, "POST", "/report", data=iter([UPLOAD, b"a", UPLOAD]))
            send(session, "HEAD", "/refuse")
            send(session, "POST", "/report", json={"a": [1]})


main()
