"""Socket.IO users who come and go. Each prints `left POD`, or `lost` and why.

While the file /tmp/stay exists, one user of each pod prints `stays POD` and does not leave.
"""

import os
import random
import sys
import threading
import time

import requests
import socketio

URL = "http://chat"
USERS = 6
staying = {}


def say(line):
    sys.stdout.write(line + "\n")
    sys.stdout.flush()


def is_routed():
    try:
        return bool(requests.get(URL, timeout=5).cookies)
    except requests.RequestException:
        return False


def visit():
    client = socketio.Client(reconnection=False, request_timeout=30)
    client.connect(URL, transports=["polling"], wait_timeout=30)
    pod, calls = client.call("count", timeout=30)

    def call():
        nonlocal calls
        time.sleep(0.5)
        calls += 1
        answer = client.call("count", timeout=30)
        if answer != (pod, calls):
            raise ValueError(f"call {calls} to {pod} got {answer}")

    for _ in range(random.randint(2, 8)):
        call()
    if os.path.exists("/tmp/stay") and staying.setdefault(pod, client) is client:
        say(f"stays {pod}")
        while os.path.exists("/tmp/stay"):
            call()
        del staying[pod]
    client.disconnect()
    say(f"left {pod}")


def user():
    while True:
        try:
            visit()
        except Exception as error:
            say(f"lost {error!r}")
            time.sleep(1)


while not is_routed():
    time.sleep(0.5)
for _ in range(USERS):
    threading.Thread(target=user).start()
