"""Steady calls and long streams, as main.go describes. Usage: client.py KIND PAUSE_MS ADDRESS..."""

import itertools
import os
import random
import sys
import threading
import time

KIND, PAUSE_MS, *ADDRESSES = sys.argv[1:]
# Each gRPC message is a StringValue: a tag, a length and the text.
ORDER = b"\n\x05order"


def message(nth):
    return "HTTP/1.1 200 OK " + str(nth).zfill(1 + nth % 5 * 1000)


def text_of(value):
    return value[2 if value[1] < 0x80 else 3:].decode()


def report(number, text):
    os.write(1, f"{number} {text}".replace("\n", " ")[:500].encode() + b"\n")


def pause():
    return int(PAUSE_MS) / 1000 * random.uniform(0.5, 1.5)


def repeat(number, send):
    while True:
        try:
            report(number, send())
        except Exception as error:
            report(number, f"failed {error!r}")
        time.sleep(pause())


def follow(number, texts):
    try:
        for nth, text in enumerate(texts):
            if text != message(nth):
                raise ValueError(f"message {nth} is {text!r}")
            report(number, "message")
        raise EOFError()
    except Exception as error:
        report(number, f"cut {error!r}")


def session():
    import requests

    made = requests.Session()
    made.trust_env = False
    return made


def post_with_requests(number, address):
    pool = session()
    repeat(number, lambda: pool.post(f"http://{address}", data=b"order").text)


def post_with_httpx(number, address):
    import httpx

    pool = httpx.Client(timeout=None, verify=False, trust_env=False)
    repeat(number, lambda: pool.post(f"http://{address}", content=b"order").text)


def events(number, address):
    lines = session().get(f"http://{address}/events", stream=True).iter_lines(None)
    follow(number, (line.decode().removeprefix("data: ") for line in lines if line))


def websocket(number, address):
    import asyncio

    import websockets.client

    async def connect():
        return await websockets.client.connect(f"ws://{address}/socket", open_timeout=None, ping_interval=None)

    async def echo(nth):
        await asyncio.sleep(pause())
        await socket.send(message(nth))
        return await socket.recv()

    run = asyncio.new_event_loop().run_until_complete
    socket = run(connect())
    follow(number, (run(echo(nth)) for nth in itertools.count()))


def call(number, address, watches=False):
    import grpc

    channel = grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)])
    if watches:
        texts = map(text_of, channel.unary_stream("/steady/Watch")(ORDER))
        threading.Thread(target=follow, args=(number, texts)).start()
    post = channel.unary_unary("/steady/Post")
    repeat(number, lambda: text_of(post(ORDER)))


KINDS = {
    "requests": post_with_requests,
    "httpx": post_with_httpx,
    "events": events,
    "websocket": websocket,
    "grpc": call,
    "watch": lambda number, address: call(number, address, watches=True),
}
threads = [threading.Thread(target=KINDS[KIND], args=each) for each in enumerate(ADDRESSES)]
for thread in threads:
    thread.start()
# Some libraries cannot be imported once the main thread has ended.
for thread in threads:
    thread.join()
