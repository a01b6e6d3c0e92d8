"""A stand-in for an embedding model: slow to load, and as slow for one text as for a batch.

With --flaky it fails some texts and crashes on others, the first time that it sees them.
The protocol is that of package subprocess.
"""

import hashlib
import json
import sys
import time

FLAKY = "--flaky" in sys.argv
stdin, stdout = sys.stdin.buffer, sys.stdout.buffer


def read_batch():
    """Returns the requests of one batch with their payloads, or none at the end of the input."""
    batch = []
    while line := stdin.readline():
        request = json.loads(line)
        batch.append((request, stdin.read(request["size"])))
        if request["more"] == 0:
            break
    return batch


def embed(request, payload):
    """Returns the answer for one chunk, and the bytes that follow it."""
    try:
        text = payload.decode()
    except UnicodeDecodeError:
        return {"error": "the text is not UTF-8", "permanent": True}, b""

    digest = hashlib.sha256(payload).digest()
    if FLAKY and request["attempt"] == 1:
        if digest[0] < 2:
            sys.exit("the model has crashed")
        if digest[0] < 16:
            return {"error": "the model is out of memory"}, b""

    chunk_id = f"{request['metadata']['path']}#{request['index']}"
    vector = [round(byte / 255, 3) for byte in digest[:8]]
    record = json.dumps({"id": chunk_id, "text": text, "vector": vector}).encode() + b"\n"
    return {"size": len(record)}, record


time.sleep(1)
while batch := read_batch():
    time.sleep(0.01)
    for request, payload in batch:
        answer, record = embed(request, payload)
        stdout.write(json.dumps(answer).encode() + b"\n" + record)
    stdout.flush()
