"""What large batches may cost the box."""

import contextlib

from h2.connection import H2Connection
from h2.events import ResponseReceived
from h2.settings import SettingCodes

from tests.lab.api import start
from tests.lab.hosts import wait_for

PATH = "/v1/verify/batch"


def send_without_reading(connection, bodies):
    """The statuses of requests over HTTP/2 whose answers' bodies are never let through."""
    protocol, statuses = H2Connection(), []
    protocol.initiate_connection()
    protocol.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 0})

    def exchange():
        connection.sendall(protocol.data_to_send())
        events = protocol.receive_data(connection.recv(1 << 16))
        statuses.extend(
            int(dict(each.headers)[b":status"]) for each in events if isinstance(each, ResponseReceived)
        )

    for number, body in enumerate(bodies):
        stream, left = 1 + 2 * number, memoryview(body)
        target = [(":method", "POST"), (":path", PATH), (":scheme", "http"), (":authority", "box")]
        protocol.send_headers(stream, [*target, ("content-length", str(len(body)))])
        while left:
            if size := min(protocol.local_flow_control_window(stream), 16384):
                protocol.send_data(stream, bytes(left[:size]), end_stream=len(left) <= size)
                left = left[size:]
            else:
                exchange()
        while len(statuses) <= number:
            exchange()
    return statuses


def test_a_caller_who_reads_no_answer_has_the_box_hold_neither_bodies_nor_many_answers(network):
    api, many = start(network, ""), b'{"tokens":[' + b",".join([b'{"token_b64":""}'] * 3500) + b"]}"
    before = api.box.process.peak_mebibytes()
    with contextlib.ExitStack() as sockets:
        for _ in range(2):
            statuses = send_without_reading(sockets.enter_context(api.dial()), [b" " * 2_000_000] * 12)
            assert set(statuses) <= {400, 429}
        assert api.box.process.peak_mebibytes() - before < 24
    wait_for(lambda: api.post(PATH, many).status == 200)
    with api.dial() as connection:
        assert send_without_reading(connection, [many] * 4) == [200, 200, 429, 429]
    wait_for(lambda: api.post(PATH, many).status == 200)
    assert "strings and brackets" in api.post(PATH, b"[" + b"[]" * 1_000_000 + b"]").body["error"]
