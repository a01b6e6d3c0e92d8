"""Answers each line of standard input through glyph-py. Its words are in hex.

    read TEXT            the value as JSON
    write JSON           the value as text
    patch TEXT PATCH     the patched value as JSON
"""

import json
import sys

import glyph


def answer(request: str, text: str, patch: str = "") -> str:
    if request == "write":
        return glyph.json_to_glyph(json.loads(text))
    value = glyph.parse(text)
    if request == "patch":
        value = glyph.apply_patch(value, glyph.parse_patch(patch))
    return json.dumps(glyph.to_json(value))


for line in sys.stdin:
    request, *words = line.split()
    try:
        print("ok", answer(request, *(bytes.fromhex(word).decode() for word in words)).encode().hex(), flush=True)
    except Exception as reason:  # it has no error type of its own
        print("error", ascii(reason), flush=True)
