"""A PipeStream client and server for Layer 0, written from the draft on aioquic.

    layer0.py server CERTS         sends each good payload back, as an entity of its own
    layer0.py client CERTS PORT    sends some of everything, and prints what it saw as JSON
"""

import asyncio
import hashlib
import json
import random
import struct
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from aioquic.asyncio import QuicConnectionProtocol, serve
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, QuicEvent, StopSendingReceived, StreamDataReceived
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import Message

STATUS, CAPABILITIES, CHECKPOINT_FRAME = 0x50, 0x80, 0x81
HEARTBEAT, PENDING, PROCESSING, COMPLETE, FAILED, CHECKPOINT, DEHYDRATING, REHYDRATING = range(8)
INTEGRITY_ERROR, LAYER_UNSUPPORTED = 0x04, 0x0C

# The fields of each message in the order of their numbers. On the wire a map is repeated entries.
SCHEMA: dict[str, str] = {
    "Capabilities": "bool:layer0_core bool:layer1_recursive bool:layer2_resilience"
    " uint32:max_scope_depth uint32:max_entities_per_scope uint32:max_window_size",
    "CheckpointFrame": "string:checkpoint_id uint64:sequence_number uint32:checkpoint_entity_id uint32:scope_id uint32:flags",
    "Entry": "string:key string:value",
    "ChunkInfo": "uint32:total_chunks uint32:chunk_index uint64:chunk_offset",
    "EntityHeader": "uint32:entity_id uint32:parent_id uint32:scope_id uint32:layer string:content_type"
    " uint64:payload_length bytes:checksum Entry:metadata ChunkInfo:chunk_info",
}


def message_classes() -> dict[str, type[Message]]:
    file = descriptor_pb2.FileDescriptorProto(name="layer0.proto")
    for name, fields in SCHEMA.items():
        message = file.message_type.add(name=name)
        for number, (kind, label) in enumerate((f.split(":") for f in fields.split()), 1):
            field = message.field.add(name=label, number=number, label="LABEL_REPEATED" if kind == "Entry" else "LABEL_OPTIONAL")
            if kind in SCHEMA:
                field.type, field.type_name = field.TYPE_MESSAGE, kind
            else:
                field.type = getattr(field, "TYPE_" + kind.upper())
    types = descriptor_pool.DescriptorPool().AddSerializedFile(file.SerializeToString()).message_types_by_name
    return {name: message_factory.GetMessageClass(types[name]) for name in SCHEMA}


PB = message_classes()


def sized(message: Message) -> bytes:
    body = message.SerializeToString()
    return struct.pack(">I", len(body)) + body


class Endpoint(QuicConnectionProtocol):
    def __init__(self, quic: QuicConnection, stream_handler: None = None) -> None:
        super().__init__(quic)
        self.unread: dict[int, bytearray] = defaultdict(bytearray)
        self.entity_of_stream: dict[int, int] = {}
        self.last_id = 0
        self.capabilities: Message | None = None
        self.statuses: dict[int, list[int]] = defaultdict(list)
        self.stops: dict[int, int] = {}
        self.checkpoints: list[str] = []
        self.received: list[tuple[Message, bytes]] = []
        self.changed = asyncio.Event()

    def send_frame(self, kind: int, message: Message) -> None:
        self._quic.send_stream_data(0, bytes([kind]) + sized(message))

    def send_capabilities(self) -> None:
        self.send_frame(CAPABILITIES, PB["Capabilities"](layer0_core=True, max_window_size=512))

    def send_status(self, entity: int, stat: int) -> None:
        self._quic.send_stream_data(0, struct.pack(">IIHH", STATUS << 24 | stat << 20, entity, 0, 0))

    def announce(self) -> int:
        self.last_id += 1
        self.send_status(self.last_id, PENDING)
        return self.last_id

    def send_entity(self, entity: int, payload: bytes, whole: bytes | None = None, end: bool = True, **fields: Any) -> None:
        whole = payload if whole is None else whole
        header = PB["EntityHeader"](entity_id=entity, payload_length=len(whole), checksum=hashlib.sha256(whole).digest(), **fields)
        stream = self._quic.get_next_available_stream_id(is_unidirectional=True)
        self.entity_of_stream[stream] = entity
        self._quic.send_stream_data(stream, sized(header) + payload, end_stream=end)

    def quic_event_received(self, event: QuicEvent) -> None:
        if isinstance(event, StopSendingReceived):
            self.stops[self.entity_of_stream[event.stream_id]] = event.error_code
        elif isinstance(event, ConnectionTerminated):
            print("closed with", event.error_code, event.reason_phrase, file=sys.stderr)
        elif isinstance(event, StreamDataReceived):
            data = self.unread[event.stream_id]
            data += event.data
            if event.stream_id == 0:
                while size := self.take_frame(data):
                    del data[:size]
                if event.end_stream:
                    self.close()
            elif event.end_stream:
                self.take_entity(bytes(self.unread.pop(event.stream_id)))
        self.changed.set()

    def take_frame(self, data: bytearray) -> int:
        """Returns the size of the frame, or 0 if that is not whole yet."""
        if len(data) < 5:
            return 0
        if data[0] == STATUS:
            size = 16 if data[1] & 0x04 else 12
            if len(data) < size:
                return 0
            word, entity, scope = struct.unpack_from(">IIH", data)
            stat = word >> 20 & 0xF
            if scope or word & 0x000BFFFF or stat > REHYDRATING:
                self.close(LAYER_UNSUPPORTED, "that status is beyond Layer 0")
            self.take_status(entity, stat)
            return size
        size = 5 + struct.unpack_from(">I", data, 1)[0]
        if data[0] not in (CAPABILITIES, CHECKPOINT_FRAME):
            self.close(LAYER_UNSUPPORTED, "that frame is beyond Layer 0")
        elif len(data) < size:
            return 0
        elif data[0] == CHECKPOINT_FRAME:
            self.checkpoints.append(PB["CheckpointFrame"].FromString(bytes(data[5:size])).checkpoint_id)
        else:
            self.capabilities = PB["Capabilities"].FromString(bytes(data[5:size]))
            if not self._quic.configuration.is_client:
                self.send_capabilities()
        return size

    def take_status(self, entity: int, stat: int) -> None:
        self.statuses[entity].append(stat)

    def take_entity(self, data: bytes) -> None:
        end = 4 + struct.unpack_from(">I", data)[0]
        header, payload = PB["EntityHeader"].FromString(data[4:end]), data[end:]
        good = len(payload) == header.payload_length and hashlib.sha256(payload).digest() == header.checksum
        self.send_status(header.entity_id, PROCESSING)
        self.send_status(header.entity_id, COMPLETE if good and self.process(header, payload) else FAILED)

    def process(self, header: Message, payload: bytes) -> bool:
        self.received.append((header, payload))
        return True

    async def until(self, condition: Callable[[], object]) -> None:
        self.transmit()
        while not condition():
            self.changed.clear()
            await self.changed.wait()


class Server(Endpoint):
    """Numbers its entities from 1 as its client does, since the draft does not keep the two apart."""

    def process(self, header: Message, payload: bytes) -> bool:
        if payload and payload != b"fail":
            metadata = [e for e in header.metadata if not e.key.startswith("ps-")]
            self.send_entity(self.announce(), payload, layer=header.layer, content_type=header.content_type, metadata=metadata)
        return payload != b"fail"


async def run_client(c: Endpoint) -> dict[str, object]:
    c.send_capabilities()
    await c.until(lambda: c.capabilities)
    noise = random.Random(1).randbytes
    sent: dict[int, bytes] = {}

    def send(payload: bytes, **fields: Any) -> None:
        sent[entity := c.announce()] = payload
        c.send_entity(entity, payload, **fields)

    for size in [1, 1200, 70_000, 3_000_000] + [100] * 300:
        send(noise(size), content_type="text/x-noise", layer=2, metadata=[{"key": "größe", "value": str(size)}])
    c.send_status(0xFFFFFFFF, HEARTBEAT)

    sent[chunked := c.announce()] = whole = noise(3000)
    for i in (2, 0, 1):
        c.send_entity(chunked, whole[1000 * i :][:1000], whole, chunk_info={"total_chunks": 3, "chunk_index": i, "chunk_offset": 1000 * i})

    c.send_entity(corrupt := c.announce(), b"evil", b"good", end=False)

    # Only DEHYDRATING makes an entity a parent, so no stream may overtake that. The second gets a corrupt child.
    await c.until(lambda: len(c.received) >= len(sent))
    parents = [c.announce(), c.announce()]
    for parent in parents:
        c.send_status(parent, DEHYDRATING)
    c.send_frame(CHECKPOINT_FRAME, PB["CheckpointFrame"](checkpoint_id="leaves", checkpoint_entity_id=corrupt))
    await c.until(lambda: c.checkpoints)
    c.send_entity(c.announce(), b"evil", b"good", parent_id=parents[1])
    for parent in parents:
        c.send_entity(parent, b"")
        for _ in range(3):
            send(noise(10), parent_id=parent)
        c.send_status(parent, REHYDRATING)
    c.send_frame(CHECKPOINT_FRAME, PB["CheckpointFrame"](checkpoint_id="all", checkpoint_entity_id=c.last_id))

    await c.until(lambda: len(c.checkpoints) == 2 and corrupt in c.stops and len(c.received) >= len(sent))
    return {
        "window": c.capabilities.max_window_size,
        "statuses": sorted({tuple(c.statuses[entity]) for entity in sent}),
        "echoed": sorted(payload for _, payload in c.received) == sorted(sent.values()),
        "corrupt": [c.stops[corrupt], c.statuses[corrupt][-1]],
        "parents": [c.statuses[parent][-1] for parent in parents],
        "checkpoints": c.checkpoints,
    }


async def main(role: str, certs: str, port: str = "0") -> None:
    config = QuicConfiguration(is_client=role == "client", alpn_protocols=["pipestream/1"], server_name="localhost")
    config.load_cert_chain(f"{certs}/{role}.pem", f"{certs}/{role}-key.pem")
    config.load_verify_locations(f"{certs}/ca.pem")
    loop = asyncio.get_running_loop()
    if role == "server":
        server = await serve("127.0.0.1", 0, configuration=config, create_protocol=Server)
        print("listening on 127.0.0.1:%d" % server._transport.get_extra_info("sockname")[1], flush=True)
        await loop.create_future()
    # aioquic's own connect would bind every interface.
    _, client = await loop.create_datagram_endpoint(lambda: Endpoint(QuicConnection(configuration=config)), ("127.0.0.1", 0))
    client.connect(("127.0.0.1", int(port)))
    await client.wait_connected()
    print(json.dumps(await run_client(client)))
    client.close()
    await client.wait_closed()


asyncio.run(main(*sys.argv[1:]))
