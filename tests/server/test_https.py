"""DNS over HTTP, byte for byte, without sockets."""

import base64
import re

import dns.message
from h2 import events
from h2.connection import H2Connection
from h2.settings import SettingCodes
from twisted.internet.testing import StringTransport
from twisted.trial.unittest import SynchronousTestCase

from tests.support.messages import SOA, answer
from tests.support.rig import Rig, address, failure, silence
from txdnscache.server import https
from txdnscache.server.connections import IDLE_TIMEOUT, Connections
from txdnscache.server.doh import Handler

DNS = {"content-type": "application/dns-message"}


def wire(name="www.example", type="A"):
    return dns.message.make_query(name, type, id=0).to_wire()


def get(name="www.example", type="A"):
    return "/dns-query?dns=" + base64.urlsafe_b64encode(wire(name, type)).decode().rstrip("=")


def large(query):
    return answer(query, *[f'www.example. 300 TXT "{n:0250}"' for n in range(200)])


class Transport(StringTransport):
    """Like a socket whose buffer fills after so many bytes."""

    def setTcpNoDelay(self, enabled):
        pass

    def write(self, data):
        super().write(data)
        if len(self.value()) > 2**16 and self.producer:
            self.producer.pauseProducing()

    def writeSequence(self, data):
        self.write(b"".join(data))

    def drain(self):
        data = self.value()
        self.clear()
        if self.producer:
            self.producer.resumeProducing()
        return data


class EitherVersion:
    def setUp(self):
        self.rig = Rig(self)
        self.connections = Connections(self.rig.runtime.clock, self.rig.counters, 10)
        self.connect()

    def connect(self):
        handler = Handler(self.rig.admission, "/dns-query")
        self.protocol = https.HTTPFactory(handler.handle, self.connections, "http").buildProtocol(
            None
        )
        self.transport = Transport()
        self.protocol.makeConnection(self.transport)

    def ask(self, *request):
        self.protocol.dataReceived(self.request(*request))
        return self.response()

    def test_get_and_post(self):
        for request in ("GET", get() + "&ct=x"), ("POST", "/dns-query", DNS, wire()):
            status, headers, body = self.ask(*request)
            self.assertEqual((status, headers["content-type"]), (200, DNS["content-type"]))
            self.assertEqual(dns.message.from_wire(body).answer[0][0].address, "192.0.2.1")

    def test_a_request_may_come_a_byte_at_a_time(self):
        for byte in self.request("POST", "/dns-query", DNS, wire()):
            self.protocol.dataReceived(bytes([byte]))
        self.assertEqual(self.response()[0], 200)

    def test_freshness_follows_the_ttl(self):
        def max_age(name, respond):
            self.rig.source.respond = respond
            status, headers, _ = self.ask("GET", get(name))
            return status, headers["cache-control"]

        self.assertEqual(max_age("a.example", address(ttl=60)), (200, "max-age=60"))
        self.rig.advance(10)
        self.assertEqual(max_age("a.example", None), (200, "max-age=50"))
        denial = max_age("b.example", lambda query: answer(query, authority=[SOA], code=3))
        self.assertEqual(denial, (200, "max-age=30"))
        self.assertEqual(max_age("c.example", failure), (200, "max-age=0"))

    def test_bad_requests_get_their_status(self):
        for status, *request in [
            (404, "GET", "/"),
            (400, "GET", "/dns-query"),
            (400, "GET", "/dns-query?dns=!!!!"),
            (400, "GET", "/dns-query?dns=AAAAA"),
            (400, "GET", "/dns-query?dns=%ff"),
            (400, "POST", "/dns-query", DNS, b"runt"),
            (406, "GET", get(), {"accept": "application/dns-json"}),
            (415, "POST", "/dns-query", {"content-type": "text/plain"}, wire()),
            (415, "POST", "/dns-query", {}, wire()),
        ]:
            self.assertEqual(self.ask(*request)[0], status, request)
        status, headers, _ = self.ask("PUT", "/dns-query", DNS, wire())
        self.assertEqual((status, headers["allow"].upper()), (405, "GET, POST"))

    def test_a_client_that_never_reads_costs_little(self):
        self.rig.source.respond = large
        requests = [self.request("GET", get(type="TXT")) for _ in range(90)]
        self.protocol.dataReceived(b"".join(requests))
        self.assertLess(len(self.transport.value()), 2**18)
        self.rig.advance(IDLE_TIMEOUT)
        self.assertTrue(self.transport.disconnecting)

    def test_a_trickle_is_idleness(self):
        request = self.request("GET", get())
        for second in range(int(IDLE_TIMEOUT)):
            self.protocol.dataReceived(request[second : second + 1])
            self.rig.advance(1)
        self.assertTrue(self.transport.disconnecting)

    def test_a_client_may_leave_before_its_answer(self):
        self.rig.source.respond = silence
        self.protocol.dataReceived(self.request("GET", get()))
        self.transport.clear()
        self.protocol.connectionLost()
        self.rig.source.finish(address()(self.rig.source.asked[0]))
        self.assertEqual((self.transport.value(), len(self.connections)), (b"", 0))


class HTTP1Tests(EitherVersion, SynchronousTestCase):
    def request(self, method, target, headers=(), body=b""):
        fields = {"host": "localhost", "content-length": len(body)} | dict(headers)
        lines = [f"{method} {target} HTTP/1.1", *(f"{k}: {v}" for k, v in fields.items()), "", ""]
        return "\r\n".join(lines).encode() + body

    def response(self):
        head, _, body = self.transport.drain().partition(b"\r\n\r\n")
        first, *fields = head.decode().lower().split("\r\n")
        return int(first.split()[1]), dict(field.split(": ") for field in fields), body

    def test_pipelined_requests_are_answered_in_order_as_the_client_reads(self):
        self.protocol.dataReceived(
            b"".join(self.request("GET", get(f"n{n}.example")) for n in range(1000))
        )
        self.assertEqual(self.transport.producerState, "paused")
        output = b""
        while more := self.transport.drain():
            output += more
            self.rig.advance(0)
        self.assertEqual([int(n) for n in re.findall(rb"n(\d+)\x07", output)], list(range(1000)))
        self.assertEqual(self.transport.producerState, "producing")

    def test_a_long_body_is_refused_before_it_comes(self):
        self.assertEqual(self.ask("POST", "/dns-query", DNS | {"content-length": 10**9})[0], 413)

    def test_connection_close_is_honoured(self):
        self.assertEqual(self.ask("GET", get(), {"connection": "close"})[0], 200)
        self.assertTrue(self.transport.disconnecting)

    def test_what_is_not_http_is_refused(self):
        for junk in [
            b"\x16\x03\x01 junk\r\n",
            b"GET /" + b"a" * 20000,
            self.request("GET", get(), {f"x{n}": "y" * 100 for n in range(200)}),
            self.request("POST", "/dns-query", {"content-length": "9" * 5000}),
        ]:
            self.connect()
            self.protocol.dataReceived(junk)
            self.assertEqual((self.response()[0], self.transport.disconnecting), (400, True))


class HTTP2Tests(EitherVersion, SynchronousTestCase):
    def connect(self):
        super().connect()
        self.client = H2Connection()
        self.client.initiate_connection()

    def request(self, method, target, headers=(), body=b"", end=True):
        self.stream = self.client.get_next_available_stream_id()
        start = {":method": method, ":scheme": "http", ":authority": "localhost", ":path": target}
        self.client.send_headers(self.stream, list((start | dict(headers)).items()))
        self.client.send_data(self.stream, body, end_stream=end)
        return self.client.data_to_send()

    def response(self):
        headers, body = {}, b""
        while data := self.transport.drain():
            for event in self.client.receive_data(data):
                if isinstance(event, events.ResponseReceived):
                    headers = {name.decode(): value.decode() for name, value in event.headers}
                elif isinstance(event, events.DataReceived):
                    body += event.data
                    self.client.acknowledge_received_data(len(event.data), event.stream_id)
            self.protocol.dataReceived(self.client.data_to_send())
        return int(headers.get(":status", 0)), headers, body

    def test_a_small_window_is_respected(self):
        self.rig.source.respond = large
        self.client.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 1000})
        body = self.ask("GET", get(type="TXT"))[2]
        self.assertEqual(len(dns.message.from_wire(body).answer[0]), 200)

    def test_many_large_answers_wait_for_the_window(self):
        self.rig.source.respond = large
        self.protocol.dataReceived(
            b"".join(self.request("GET", get(type="TXT")) for _ in range(40))
        )
        self.assertEqual(len(self.response()[2]), 40 * len(self.ask("GET", get(type="TXT"))[2]))

    def test_unfinished_requests_are_bounded(self):
        while not self.transport.disconnecting:
            self.ask("POST", "/dns-query", DNS, bytes(16000), False)
        self.assertLess(self.stream // 2 * 16000, https.MAX_HELD)

    def test_resetting_streams_does_not_lift_the_limit_on_queries(self):
        self.rig.source.respond = silence
        for number in range(500):
            self.protocol.dataReceived(self.request("GET", get(f"n{number}.example")))
            self.client.reset_stream(self.stream)
        self.assertEqual(len(self.rig.source.asked), https.MAX_PENDING)

    def test_a_breach_of_the_protocol_closes_the_connection(self):
        self.protocol.dataReceived(self.client.data_to_send() + bytes(9))
        self.assertTrue(self.transport.disconnecting)
