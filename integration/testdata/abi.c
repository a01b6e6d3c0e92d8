// Uses each function of the ABI, rightly and wrongly.
#include <assert.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "lazily.h"

#define IN(text) (const uint8_t *)(text), sizeof(text) - 1
#define GIVES(status, call) assert((call) == LazilyFfiStatus_##status)
#define TAKE(bytes, text)                                                          \
  assert(bytes.len == sizeof(text) - 1 && memcmp(bytes.ptr, text, bytes.len) == 0); \
  lazily_ffi_bytes_free(bytes)

#define NODE "{\"node\":1,\"type_tag\":\"i32\",\"state\":{\"Payload\":[1,2,3,4]}"
#define SNAPSHOT "{\"Snapshot\":{\"epoch\":1,\"nodes\":[" NODE "}],\"edges\":[],\"roots\":[1]}}"
#define KEYED "{\"Snapshot\":{\"epoch\":1,\"nodes\":[" NODE ",\"key\":\"a\"}],\"edges\":[],\"roots\":[1]}}"
#define BINARY "\0\1\1\1\3i32\0\4\1\2\3\4\0\1\1"

static void *traffic(void *channel) {
  for (int i = 0; i < 1000; i++) {
    LazilyFfiBytes out;
    GIVES(Ok, lazily_ffi_channel_send_binary(channel, IN(BINARY)));
    GIVES(Ok, lazily_ffi_channel_recv_json(channel, &out));
    TAKE(out, SNAPSHOT);
  }
  return NULL;
}

static void messages(void) {
  LazilyFfiBytes out;
  LazilyFfiMessageKind kind;
  GIVES(Ok, lazily_ffi_ipc_message_validate_json(IN(SNAPSHOT)));
  GIVES(Ok, lazily_ffi_ipc_message_validate_binary(IN(BINARY)));
  GIVES(InvalidMessage, lazily_ffi_ipc_message_validate_binary(IN(BINARY "\0")));
  GIVES(InvalidMessage, lazily_ffi_ipc_message_validate_json(NULL, 0));
  GIVES(InvalidMessage, lazily_ffi_ipc_message_validate_json((const uint8_t *)1, 0));
  GIVES(InvalidMessage, lazily_ffi_ipc_message_validate_json((const uint8_t *)"", SIZE_MAX));
  GIVES(NullPointer, lazily_ffi_ipc_message_validate_json(NULL, 1));

  GIVES(Ok, lazily_ffi_ipc_message_kind_json(IN(SNAPSHOT), &kind));
  assert(kind == 1);
  GIVES(Ok, lazily_ffi_ipc_message_kind_binary(IN("\1\0\1\0"), &kind));
  assert(kind == 2);
  GIVES(Ok, lazily_ffi_ipc_message_kind_binary(IN("\3\7"), &kind));
  assert(kind == 4);
  GIVES(Ok, lazily_ffi_ipc_message_kind_binary(IN("\4\7"), &kind));
  assert(kind == 5);
  GIVES(InvalidMessage, lazily_ffi_ipc_message_kind_json(IN("{\"CrdtSync\":{}}"), &kind));
  assert(kind == LazilyFfiMessageKind_Unknown);
  GIVES(NullPointer, lazily_ffi_ipc_message_kind_json(IN("?"), NULL));

  GIVES(Ok, lazily_ffi_ipc_message_clone_json(IN(" " SNAPSHOT "\n"), &out));
  TAKE(out, SNAPSHOT);
  lazily_ffi_bytes_free(out); // again
  GIVES(Ok, lazily_ffi_ipc_message_clone_binary(IN(BINARY), &out));
  TAKE(out, BINARY);
  GIVES(NullPointer, lazily_ffi_ipc_message_clone_json(NULL, 1, &out));
  assert(out.ptr == NULL && out.len == 0);
  lazily_ffi_bytes_free(out);
  lazily_ffi_bytes_free((LazilyFfiBytes){(uint8_t *)&kind, 1});
  GIVES(NullPointer, lazily_ffi_ipc_message_clone_binary(IN(BINARY), NULL));
}

static void channels(void) {
  LazilyFfiBytes out;
  size_t queued;
  LazilyFfiChannel *channel = lazily_ffi_channel_new();
  char input[] = SNAPSHOT;
  GIVES(Ok, lazily_ffi_channel_send_json(channel, IN(input)));
  memset(input, 0, sizeof input);
  GIVES(Ok, lazily_ffi_channel_send_json(channel, IN(KEYED)));
  GIVES(InvalidMessage, lazily_ffi_channel_send_json(channel, IN("{}")));
  GIVES(Ok, lazily_ffi_channel_len(channel, &queued));
  assert(queued == 2);
  GIVES(NullPointer, lazily_ffi_channel_len(channel, NULL));
  GIVES(NullPointer, lazily_ffi_channel_recv_json(channel, NULL));
  GIVES(Ok, lazily_ffi_channel_recv_binary(channel, &out));
  TAKE(out, BINARY);
  GIVES(EncodeFailed, lazily_ffi_channel_recv_binary(channel, &out));
  GIVES(Ok, lazily_ffi_channel_recv_json(channel, &out));
  TAKE(out, KEYED);

  pthread_t threads[4];
  for (int i = 0; i < 4; i++) assert(pthread_create(&threads[i], NULL, traffic, channel) == 0);
  for (int i = 0; i < 4; i++) assert(pthread_join(threads[i], NULL) == 0);
  GIVES(Empty, lazily_ffi_channel_recv_json(channel, &out));
  assert(out.ptr == NULL && out.len == 0);

  GIVES(Ok, lazily_ffi_channel_send_binary(channel, IN(BINARY)));
  GIVES(Ok, lazily_ffi_channel_recv_binary(channel, &out));
  lazily_ffi_channel_free(channel);
  TAKE(out, BINARY); // it outlives its channel
  LazilyFfiChannel *next = lazily_ffi_channel_new(), *stale[] = {channel, NULL, (LazilyFfiChannel *)input};
  for (int i = 0; i < 3; i++) {
    GIVES(NullPointer, lazily_ffi_channel_send_json(stale[i], IN(SNAPSHOT)));
    GIVES(NullPointer, lazily_ffi_channel_recv_json(stale[i], &out));
    GIVES(NullPointer, lazily_ffi_channel_len(stale[i], &queued));
    lazily_ffi_channel_free(stale[i]);
  }
  GIVES(Empty, lazily_ffi_channel_recv_binary(next, &out));
  lazily_ffi_channel_free(next);
}

int main(void) {
  messages();
  channels();
  puts("done");
}
