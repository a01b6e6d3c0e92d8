/* The C ABI of the lazily wire protocol. Link with -llazily.
 *
 * Input stays the caller's, and is not kept. Output is the library's until it is
 * given to lazily_ffi_bytes_free, and does not end in NUL. Any thread may call
 * any function. The _binary ones use the postcard layout without keys.
 *
 * A NULL channel or out, a channel that has been freed, and a NULL ptr with a
 * length, give NullPointer. An out for bytes or a kind is reset before anything
 * else can fail. */
#ifndef LAZILY_H
#define LAZILY_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A queue of messages within this process, with no limit. */
typedef struct LazilyFfiChannel LazilyFfiChannel;

/* Empty is {NULL, 0}. */
typedef struct LazilyFfiBytes {
  uint8_t *ptr;
  size_t len;
} LazilyFfiBytes;

typedef enum LazilyFfiStatus {
  LazilyFfiStatus_Ok = 0,
  LazilyFfiStatus_Empty = 1,
  LazilyFfiStatus_NullPointer = 2,
  LazilyFfiStatus_InvalidMessage = 3,
  LazilyFfiStatus_EncodeFailed = 4,
  LazilyFfiStatus_Panic = 5
} LazilyFfiStatus;

/* Messages of the kinds 3 and 6 are not supported, and give InvalidMessage. */
typedef enum LazilyFfiMessageKind {
  LazilyFfiMessageKind_Unknown = 0,
  LazilyFfiMessageKind_Snapshot = 1,
  LazilyFfiMessageKind_Delta = 2,
  LazilyFfiMessageKind_ResyncRequest = 4,
  LazilyFfiMessageKind_OutboxAck = 5
} LazilyFfiMessageKind;

LazilyFfiChannel *lazily_ffi_channel_new(void);
/* Does nothing with NULL, or a channel that has been freed. */
void lazily_ffi_channel_free(LazilyFfiChannel *channel);
LazilyFfiStatus lazily_ffi_channel_len(const LazilyFfiChannel *channel, size_t *out);

/* Decodes a message, and queues it. */
LazilyFfiStatus lazily_ffi_channel_send_json(LazilyFfiChannel *channel, const uint8_t *ptr, size_t len);
LazilyFfiStatus lazily_ffi_channel_send_binary(LazilyFfiChannel *channel, const uint8_t *ptr, size_t len);

/* Takes the oldest message in canonical form, however it was sent, or gives Empty
 * at once. After EncodeFailed it is still there, and can be taken as JSON. */
LazilyFfiStatus lazily_ffi_channel_recv_json(LazilyFfiChannel *channel, LazilyFfiBytes *out);
LazilyFfiStatus lazily_ffi_channel_recv_binary(LazilyFfiChannel *channel, LazilyFfiBytes *out);

LazilyFfiStatus lazily_ffi_ipc_message_validate_json(const uint8_t *ptr, size_t len);
LazilyFfiStatus lazily_ffi_ipc_message_validate_binary(const uint8_t *ptr, size_t len);

/* Decodes the whole message. */
LazilyFfiStatus lazily_ffi_ipc_message_kind_json(const uint8_t *ptr, size_t len, LazilyFfiMessageKind *out);
LazilyFfiStatus lazily_ffi_ipc_message_kind_binary(const uint8_t *ptr, size_t len, LazilyFfiMessageKind *out);

/* Encodes a message again, in canonical form. */
LazilyFfiStatus lazily_ffi_ipc_message_clone_json(const uint8_t *ptr, size_t len, LazilyFfiBytes *out);
LazilyFfiStatus lazily_ffi_ipc_message_clone_binary(const uint8_t *ptr, size_t len, LazilyFfiBytes *out);

/* Does nothing with a ptr that is NULL, or that the library does not have out. */
void lazily_ffi_bytes_free(LazilyFfiBytes bytes);

#ifdef __cplusplus
}
#endif

#endif
