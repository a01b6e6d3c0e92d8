/* Calls the C ABI of whichever library is named, for each line of standard input:
 *
 *     FUNCTION INPUT FLAW
 *
 * INPUT is hex or "-". FLAW is what to pass as NULL: "channel", "out", "ptr" or "nothing".
 * The answer is "ok", the status, and what was left in the out parameter. */
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

#include "lazily.h"

static void *library;

static void *find(const char *name) {
  char symbol[128];
  snprintf(symbol, sizeof symbol, "lazily_ffi_%s", name);
  return dlsym(library, symbol);
}

#define CALL(name, like, ...) ((__typeof__(lazily_ffi_##like) *)find(name))(__VA_ARGS__)

int main(int argc, char **argv) {
  static char name[64], text[1 << 17], flaw[16];
  static uint8_t input[1 << 16];
  if (argc != 2 || !(library = dlopen(argv[1], RTLD_NOW))) return 1;
  LazilyFfiChannel *queue = CALL("channel_new", channel_new, );

  while (scanf("%63s %131071s %15s", name, text, flaw) == 3) {
    size_t len = strlen(text) / 2, count = 99;
    for (size_t i = 0; i < len; i++) sscanf((char[]){text[2 * i], text[2 * i + 1], 0}, "%hhx", &input[i]);
    const uint8_t *ptr = strcmp(flaw, "ptr") ? input : NULL;
    LazilyFfiChannel *channel = strcmp(flaw, "channel") ? queue : NULL;
    int out = strcmp(flaw, "out");
    LazilyFfiBytes bytes = {NULL, 99};
    LazilyFfiMessageKind kind = (LazilyFfiMessageKind)99;

    LazilyFfiStatus status;
    if (strstr(name, "_len")) status = CALL(name, channel_len, channel, out ? &count : NULL);
    else if (strstr(name, "_send")) status = CALL(name, channel_send_json, channel, ptr, len);
    else if (strstr(name, "_recv")) status = CALL(name, channel_recv_json, channel, out ? &bytes : NULL);
    else if (strstr(name, "_kind")) status = CALL(name, ipc_message_kind_json, ptr, len, out ? &kind : NULL);
    else if (strstr(name, "_clone")) status = CALL(name, ipc_message_clone_json, ptr, len, out ? &bytes : NULL);
    else status = CALL(name, ipc_message_validate_json, ptr, len);

    printf("ok status=%d count=%zu kind=%d len=%zu bytes=", status, count, kind, bytes.len);
    for (size_t i = 0; bytes.ptr && i < bytes.len; i++) printf("%02x", bytes.ptr[i]);
    CALL("bytes_free", bytes_free, bytes);
    puts("");
    fflush(stdout);
  }
  CALL("channel_free", channel_free, NULL);
  CALL("channel_free", channel_free, queue);
  return 0;
}
