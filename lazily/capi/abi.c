//go:build cgo

// The exported functions. A channel is a number, which Go must not see as a pointer,
// and Go cannot declare const: so each is a wrapper.

#include "_cgo_export.h"

LazilyFfiChannel *lazily_ffi_channel_new(void) { return (LazilyFfiChannel *)triwireNew(); }

void lazily_ffi_channel_free(LazilyFfiChannel *channel) { triwireFree((uintptr_t)channel); }

LazilyFfiStatus lazily_ffi_channel_len(const LazilyFfiChannel *channel, size_t *out) {
  return triwireLen((uintptr_t)channel, out);
}

void lazily_ffi_bytes_free(LazilyFfiBytes bytes) { triwireFreeBytes((uintptr_t)bytes.ptr); }

#define CODEC(name, codec)                                                                                          \
  LazilyFfiStatus lazily_ffi_channel_send_##name(LazilyFfiChannel *channel, const uint8_t *ptr, size_t len) {       \
    return triwireSend(codec, (uintptr_t)channel, len ? (uint8_t *)ptr : NULL, len);                                \
  }                                                                                                                 \
  LazilyFfiStatus lazily_ffi_channel_recv_##name(LazilyFfiChannel *channel, LazilyFfiBytes *out) {                  \
    if (out) *out = (LazilyFfiBytes){NULL, 0};                                                                      \
    return triwireRecv(codec, (uintptr_t)channel, out);                                                             \
  }                                                                                                                 \
  LazilyFfiStatus lazily_ffi_ipc_message_kind_##name(const uint8_t *ptr, size_t len, LazilyFfiMessageKind *out) {   \
    if (out) *out = LazilyFfiMessageKind_Unknown;                                                                   \
    return triwireKind(codec, len ? (uint8_t *)ptr : NULL, len, out);                                               \
  }                                                                                                                 \
  LazilyFfiStatus lazily_ffi_ipc_message_validate_##name(const uint8_t *ptr, size_t len) {                          \
    LazilyFfiMessageKind kind;                                                                                      \
    return lazily_ffi_ipc_message_kind_##name(ptr, len, &kind);                                                     \
  }                                                                                                                 \
  LazilyFfiStatus lazily_ffi_ipc_message_clone_##name(const uint8_t *ptr, size_t len, LazilyFfiBytes *out) {        \
    if (out) *out = (LazilyFfiBytes){NULL, 0};                                                                      \
    return triwireClone(codec, len ? (uint8_t *)ptr : NULL, len, out);                                              \
  }

// The numbers are those of lazily.JSON and lazily.Binary.
CODEC(json, 0)
CODEC(binary, 1)
