"""Whole requests and responses over HTTP/2, for either end.

Twisted has no client, and its server keeps bodies and streams without bound.
"""

from typing import Any

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import H2Error
from twisted.internet.protocol import Protocol

from txdnscache.wire.header import MAX_MESSAGE

MEDIA_TYPE = b"application/dns-message"
MAX_HEADERS = 16384  # bytes of them, in one message

Headers = dict[bytes, bytes]


def is_dns_message(headers: Headers) -> bool:
    return headers.get(b"content-type", b"").partition(b";")[0].strip().lower() == MEDIA_TYPE


class _Connection(H2Connection):
    DEFAULT_MAX_HEADER_LIST_SIZE = MAX_HEADERS
    MAX_CLOSED_STREAMS = 256  # h2 would remember megabytes of them

    def _receive_goaway_frame(self, frame: Any) -> tuple[list[Any], list[events.Event]]:
        # h2 takes GOAWAY for the end, but earlier streams may still finish (RFC 9113 6.8).
        event = events.ConnectionTerminated()
        event.error_code, event.last_stream_id = frame.error_code, frame.last_stream_id
        return [], [event]


class HTTP2Protocol(Protocol):
    """Gathers each stream's message, and sends bodies as flow control allows."""

    transport: Any

    def __init__(self, client: bool) -> None:
        config = H2Configuration(
            client, validate_outbound_headers=False, normalize_outbound_headers=False
        )
        self.h2 = _Connection(config)
        self.incoming: dict[int, tuple[Headers, bytearray]] = {}
        self.outgoing: dict[int, bytes] = {}  # what waits for a window

    def message_received(self, stream: int, headers: Headers, body: bytes | None) -> None:
        """`body` is None if it is too long for a DNS message; the stream is then still open."""
        raise NotImplementedError

    def event_received(self, event: events.Event) -> None:
        """Hear of anything but a part of a message."""

    def protocol_failed(self, error: H2Error) -> None:
        raise NotImplementedError

    def connectionMade(self) -> None:
        self.h2.initiate_connection()
        self.flush()

    def dataReceived(self, data: bytes) -> None:
        try:
            received = self.h2.receive_data(data)
        except H2Error as error:
            self.flush()
            self.protocol_failed(error)
            return
        for event in received:
            self._dispatch(event)
        for stream in list(self.outgoing):
            self._pump(stream)
        self.flush()

    def send(self, stream: int, headers: Headers, body: bytes) -> None:
        """Raises H2Error if the stream or the connection is closed."""
        self.h2.send_headers(stream, list(headers.items()), end_stream=not body)
        if body:
            self.outgoing[stream] = body
            self._pump(stream)
        self.flush()

    def flush(self) -> None:
        if data := self.h2.data_to_send():
            self.transport.write(data)

    def _dispatch(self, event: events.Event) -> None:
        if isinstance(event, events.RequestReceived | events.ResponseReceived):
            self.incoming[event.stream_id] = dict(event.headers), bytearray()
        elif isinstance(event, events.DataReceived):
            self.h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            if event.stream_id in self.incoming:
                headers, body = self.incoming[event.stream_id]
                body += event.data
                if len(body) > MAX_MESSAGE:
                    del self.incoming[event.stream_id]
                    self.message_received(event.stream_id, headers, None)
        elif isinstance(event, events.StreamEnded):
            if message := self.incoming.pop(event.stream_id, None):
                self.message_received(event.stream_id, message[0], bytes(message[1]))
        else:
            if isinstance(event, events.StreamReset):
                self.incoming.pop(event.stream_id, None)
                self.outgoing.pop(event.stream_id, None)
            self.event_received(event)

    def _pump(self, stream: int) -> None:
        h2, body = self.h2, self.outgoing.pop(stream)
        try:
            while body:
                size = min(h2.local_flow_control_window(stream), h2.max_outbound_frame_size)
                if size <= 0:
                    self.outgoing[stream] = body
                    return
                h2.send_data(stream, body[:size], end_stream=len(body) <= size)
                body = body[size:]
        except H2Error:
            pass  # the stream has been reset, and its event is on the way
