"""One end of a lazily connection, made of Python's package lazily, which has no socket of its own.

Usage: lazily_peer.py [handshake]

It answers each line of standard input with "ok" and some words, or with "error" and a reason.
One SyncDriver outlives its connections. The cells hold text.
"""

import hashlib
import json
import select
import socket
import struct
import sys
import time

from lazily import command, ipc, reliable_sync

PATIENCE = 30
COMMANDS = "command-plane-v1"


class Peer:
    def __init__(self, has_handshake):
        self.has_handshake = has_handshake
        self.listener = None
        self.socket = None
        self.cells = {}
        self.epoch = 0  # This is the epoch of the last Delta that this end made.
        self.is_producer = False
        self.commands_run = []
        self.calls = command.CommandRpcClient(CommandTransport(self))
        self.driver = reliable_sync.SyncDriver(self, self, reliable_sync.InMemoryOutbox(), self, self)

    def write_frame(self, wire):
        text = json.dumps(wire).encode()
        self.socket.sendall(struct.pack("<I", len(text)) + text)

    def read_frame(self):
        (length,) = struct.unpack("<I", self.socket.recv(4, socket.MSG_WAITALL))
        return json.loads(self.socket.recv(length, socket.MSG_WAITALL))

    def begin(self, connection):
        self.socket = connection
        if self.has_handshake:
            ours = ipc.CapabilityHandshake.new(7, "default").with_features([COMMANDS])
            self.write_frame(ours.to_wire())
            theirs = ipc.CapabilityHandshake.from_wire(self.read_frame())
            assert ours.is_compatible_with(theirs) and theirs.has_feature(COMMANDS), theirs
        self.driver.on_reconnect()

    # These four are the driver's sink, source, clock and provider of Snapshots.

    def send(self, message):
        if self.socket is None:
            return False
        self.write_frame(message.to_wire())
        return True

    def recv(self):
        while self.socket is not None and select.select([self.socket], [], [], 0.01)[0]:
            wire = self.read_frame()
            if "CausalReceipts" in wire:
                for receipt in ipc.CausalReceipts.from_wire(wire).receipts:
                    self.calls.ingest_receipt(receipt)
            elif "CommandSubmit" in wire:
                self.run(command.CommandMessage.from_wire(wire).submit)
            else:
                return ipc.IpcMessage.from_wire(wire)
        return None

    def now_millis(self):
        return int(time.monotonic() * 1000)

    def snapshot(self, _from_epoch):
        nodes = [
            ipc.NodeSnapshot.payload(node, "string", text.encode()).with_key(ipc.NodeKey(f"cells/{node}"))
            for node, text in self.cells.items()
        ]
        return ipc.IpcMessage.of_snapshot(ipc.Snapshot(self.epoch, nodes, [], list(self.cells)))

    def run(self, submit):
        """Applies the command "greet" and rejects any other, after a receipt that is only progress."""
        assert submit.payload_hash == hash_of(submit.payload.data)
        self.commands_run.append(f"{submit.namespace}/{submit.name}:{submit.payload.data.decode()}")
        is_known = submit.name == "greet"
        final = ipc.ReceiptOutcome.APPLIED if is_known else ipc.ReceiptOutcome.REJECTED
        for outcome in ipc.ReceiptOutcome.ACCEPTED, final:
            reason = "no such command" if outcome == ipc.ReceiptOutcome.REJECTED else None
            receipt_id = submit.command_id + outcome.value
            receipt = ipc.CausalReceipt(
                receipt_id, submit.command_id, "python", submit.authority_generation, outcome, reason
            )
            self.write_frame(ipc.CausalReceipts([receipt]).to_wire())

    def tick(self):
        for message in self.driver.tick().applied:
            if message.snapshot is not None:
                self.cells = {n.node: n.state.data.decode() for n in message.snapshot.nodes}
                continue
            for op in message.delta.ops:
                text = op.payload.data.decode()
                self.cells[op.node] = text
                if self.is_producer:
                    self.do_set(op.node, text)

    def tick_until(self, is_done):
        deadline = time.monotonic() + PATIENCE
        self.tick()
        while not is_done():
            assert time.monotonic() < deadline, self.cells
            self.tick()

    # The rest are the requests.

    def do_dial(self, port):
        self.begin(socket.create_connection(("127.0.0.1", int(port))))

    def do_listen(self, text):
        self.is_producer = True
        self.cells = {1: text}
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(PATIENCE)
        return self.listener.getsockname()[1]

    def do_accept(self):
        self.begin(self.listener.accept()[0])

    def do_drop(self):
        self.socket.close()
        self.socket = None

    def do_lose(self):
        """Reads up to a Delta, which the driver never sees."""
        while "Delta" not in self.read_frame():
            pass

    def do_serve(self):
        """Runs the driver until the next request comes."""
        print("ok", flush=True)
        while not select.select([sys.stdin], [], [], 0)[0]:
            self.tick()
        return ...

    def do_set(self, node, text):
        """Gives the driver a Delta, which is a write or, from a producer, a change."""
        delta = ipc.Delta.next(self.epoch, [ipc.DeltaOp.cell_set(int(node), text.encode())])
        self.epoch = delta.epoch
        if self.is_producer:
            self.cells[int(node)] = text
        self.driver.enqueue(delta.epoch, ipc.IpcMessage.of_delta(delta))

    def do_await(self, node, text):
        self.tick_until(lambda: self.cells.get(int(node)) == text)

    def do_settle(self):
        """Waits until the other end has acknowledged all that the driver has kept."""
        self.tick_until(lambda: not self.driver.outbox().retained_epochs())

    def do_call(self, command_id, namespace, name, payload):
        data = payload.encode()
        policy = command.CommandPolicy(command.DedupePolicy("same_command_id"), False, False)
        submit = command.CommandSubmit(
            command_id, command_id, "python", "go", namespace, name, 42, command_id, 0,
            policy, "text", hash_of(data), ipc.IpcValue.of(data), ["causal-receipts"],
        )
        self.calls = command.CommandRpcClient(CommandTransport(self))
        self.calls.submit(submit)
        self.tick_until(lambda: self.calls.poll_call(command_id).entry is not None)
        entry = self.calls.poll_call(command_id).entry
        return f"{entry.status.value} {entry.reason or ''}".strip()

    def do_commands(self):
        return " ".join(self.commands_run)


class CommandTransport:
    def __init__(self, peer):
        self.peer = peer

    def send(self, message):
        self.peer.write_frame(message.to_wire())


def hash_of(data):
    return "sha256:" + hashlib.sha256(data).hexdigest()


def main():
    peer = Peer("handshake" in sys.argv)
    for line in sys.stdin:
        request, *words = line.split()
        try:
            answer = getattr(peer, "do_" + request)(*words)
        except Exception as error:
            print("error", repr(error), flush=True)
            continue
        has_answered = answer is ...
        if not has_answered:
            print("ok", answer or "", flush=True)


main()
