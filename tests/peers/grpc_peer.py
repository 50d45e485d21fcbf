"""A grpcio server and client whose messages are plain bytes. Usage: grpc_peer.py serve|call ADDRESS"""

import collections
import concurrent.futures
import hashlib
import queue
import sys
import time

import grpc

TIMEOUT = 30
STREAM_LIMIT = 2
# With these, messages that an end has not read wait in the proxy.
SMALL_WINDOW = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 1024)]


def serve(address):
    ended_calls = queue.Queue()

    def echo(request, context):
        context.send_initial_metadata([pair for pair in context.invocation_metadata() if pair[0].startswith("test-")])
        context.set_trailing_metadata([("test-trailer-bin", b"\x00\xff")])
        return request

    def slow(request, _context):
        time.sleep(0.02)
        return request

    def hang(request, context):
        if request == b"cancelled":
            context.add_callback(lambda: ended_calls.put(request))
        yield request
        while context.is_active():
            time.sleep(0.01)

    def join(requests, _context):
        first = next(requests)
        time.sleep(3)
        return digest([first, *requests]).encode()

    unary, server_stream = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
    methods = {
        "Echo": unary(echo),
        "Slow": unary(slow),
        "Fail": unary(lambda _, context: context.abort(grpc.StatusCode.FAILED_PRECONDITION, "50% of café")),
        "Ended": unary(lambda _request, _context: ended_calls.get(timeout=TIMEOUT)),
        "Hang": server_stream(hang),
        "Count": server_stream(lambda request, _: (b"%d" % nth for nth in range(int(request)))),
        "Join": grpc.stream_unary_rpc_method_handler(join),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda requests, _: requests),
    }
    options = [
        ("grpc.max_concurrent_streams", STREAM_LIMIT),
        # The server pings too, and allows the client's pings.
        ("grpc.keepalive_time_ms", 500),
        ("grpc.http2.max_ping_strikes", 0),
    ]
    server = grpc.server(concurrent.futures.ThreadPoolExecutor(32), options=options + SMALL_WINDOW)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test", methods)])
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination()


def digest(messages):
    messages = list(messages)
    return f"{len(messages)} messages, SHA-256 {hashlib.sha256(b','.join(messages)).hexdigest()}"


def call(address):
    options = [("grpc.keepalive_time_ms", 500), ("grpc.http2.max_pings_without_data", 0)]
    channel = grpc.insecure_channel(address, options + SMALL_WINDOW)

    def unary(name):
        return channel.unary_unary(f"/test/{name}")

    def echo():
        metadata = [("test-text", "a b"), ("test-bin", b"\x01\xfe")]
        reply, done = unary("Echo").with_call(b"x" * 1_000_000, timeout=TIMEOUT, metadata=metadata)
        return digest([reply]), done.initial_metadata(), done.trailing_metadata()

    def failure():
        failed = unary("Fail").future(b"", timeout=TIMEOUT)
        return failed.code(), failed.details()

    def small_messages_to_a_reader_that_pauses():
        replies = channel.unary_stream("/test/Count")(b"10000", timeout=TIMEOUT)
        first = next(replies)
        time.sleep(1.5)
        return digest([first, *replies])

    def small_messages_to_a_server_that_pauses():
        return channel.stream_unary("/test/Join")((b"%d" % nth for nth in range(25000)), timeout=TIMEOUT)

    def dialogue_with_a_quiet_spell():
        requests, heard = queue.Queue(), []
        replies = channel.stream_stream("/test/Chat")(iter(requests.get, None), timeout=TIMEOUT)
        for message, pause in [(b"a", 0), (b"", 0), (b"c", 1.5)]:
            time.sleep(pause)
            requests.put(message)
            heard.append(next(replies))
        requests.put(None)
        return heard, list(replies), replies.code()

    def cancel():
        replies = channel.unary_stream("/test/Hang")(b"cancelled")
        next(replies)
        replies.cancel()
        return replies.code(), unary("Ended")(b"", timeout=TIMEOUT)

    def more_calls_than_the_stream_limit():
        calls = [unary("Slow").future(b"", timeout=TIMEOUT) for _ in range(20 * STREAM_LIMIT)]
        return collections.Counter(each.code() for each in calls)

    def deadline():
        code = channel.unary_stream("/test/Hang")(b"late", timeout=0.5).code()
        # The server resets the stream at the same deadline, and either end may be first.
        return code in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED) or code

    for case in [
        echo,
        failure,
        small_messages_to_a_reader_that_pauses,
        small_messages_to_a_server_that_pauses,
        dialogue_with_a_quiet_spell,
        cancel,
        more_calls_than_the_stream_limit,
        deadline,
    ]:
        try:
            print(case.__name__, case())
        except grpc.RpcError as error:
            print(case.__name__, "failed with", error.code(), error.details())


{"serve": serve, "call": call}[sys.argv[1]](sys.argv[2])
