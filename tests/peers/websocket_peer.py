"""A server and a client on the websockets library. Usage: websocket_peer.py serve|call ADDRESS"""

import asyncio
import hashlib
import random
import sys

import websockets


async def echo(socket):
    async for message in socket:
        if message == "close":
            await socket.close(4001, "asked to")
            return
        elif message == "vanish":
            socket.transport.abort()
            return
        else:
            await socket.send(message)


async def serve(address):
    host, port = address.split(":")
    async with websockets.serve(echo, host, int(port), subprotocols=["chat"], max_size=None):
        await asyncio.Future()


async def call(address):
    def connect():
        return websockets.connect(f"ws://{address}/chat?a=1", subprotocols=["other", "chat"], max_size=None)

    async with connect() as socket:
        print("agreed on", socket.subprotocol)
        for message in ["café", b"", ["frag", "ments"], random.Random(1).randbytes(3_000_000)]:
            await socket.send(message)
            reply = await socket.recv()
            print(type(reply), len(reply), hashlib.sha256(repr(reply).encode()).hexdigest())
        await (await socket.ping())
    print("closed with", socket.close_code)

    for ending in ["close", "vanish"]:
        async with connect() as socket:
            await socket.send(ending)
            await socket.wait_closed()
            print(ending, "ended with", socket.close_code, socket.close_reason)


asyncio.run({"serve": serve, "call": call}[sys.argv[1]](sys.argv[2]))
