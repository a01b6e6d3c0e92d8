// Command capi is the C ABI of lazily, which lazily.h describes. Build it with
// make capi, or with go build -buildmode=c-shared. No other package needs cgo.
package main

// #include <stdlib.h>
// #include "lazily.h"
import "C"

import (
	"math"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

func main() {}

// A handle or an address from the caller is looked up and never followed, so that a
// stale one does no harm.
var (
	channels   sync.Map       // This maps a handle to its *channel.
	buffers    sync.Map       // This maps an address to the unsafe.Pointer that calloc returned.
	lastHandle atomic.Uintptr // No handle is given out twice.
)

// handleStep is the distance between handles, which makes each look like an aligned pointer.
const handleStep = 16

// A channel is a queue of decoded messages.
type channel struct {
	mu    sync.Mutex
	queue fifo.Queue[lazily.Message]
}

type status = C.LazilyFfiStatus

// guarded returns the status of f, and keeps a panic in f from crossing the ABI.
func guarded(f func() status) status {
	var result status
	guard.Run("the C ABI", func() { result = f() }, func(*guard.PanicError) { result = C.LazilyFfiStatus_Panic })
	return result
}

// withChannel calls f with the channel that has a handle, and holds the channel's lock meanwhile.
func withChannel(handle C.uintptr_t, f func(c *channel) status) status {
	found, ok := channels.Load(uintptr(handle))
	if !ok {
		return C.LazilyFfiStatus_NullPointer
	}
	c := found.(*channel)
	c.mu.Lock()
	defer c.mu.Unlock()
	return guarded(func() status { return f(c) })
}

// withMessage decodes the caller's bytes, and calls f with the message.
func withMessage(codec C.int, ptr *C.uint8_t, length C.size_t, f func(m lazily.Message) status) status {
	return guarded(func() status {
		if ptr == nil && length > 0 {
			return C.LazilyFfiStatus_NullPointer
		}
		if length > math.MaxInt {
			return C.LazilyFfiStatus_InvalidMessage
		}
		m, err := lazily.Codec(codec).Decode(unsafe.Slice((*byte)(ptr), length))
		if err != nil {
			return C.LazilyFfiStatus_InvalidMessage
		}
		return f(m)
	})
}

// encode puts the encoding of m in C memory, which the caller frees with lazily_ffi_bytes_free.
func encode(codec C.int, m lazily.Message, out *C.LazilyFfiBytes) status {
	b, err := lazily.Codec(codec).Append(nil, m)
	if err != nil {
		return C.LazilyFfiStatus_EncodeFailed
	}

	// C.malloc would end the process if memory ran out, where C.calloc returns nil.
	ptr := C.calloc(C.size_t(len(b)), 1)
	if ptr == nil {
		return C.LazilyFfiStatus_EncodeFailed
	}
	copy(unsafe.Slice((*byte)(ptr), len(b)), b)
	buffers.Store(uintptr(ptr), ptr)
	out.ptr = (*C.uint8_t)(ptr)
	out.len = C.size_t(len(b))
	return C.LazilyFfiStatus_Ok
}

//export triwireNew
func triwireNew() C.uintptr_t {
	handle := lastHandle.Add(handleStep)
	channels.Store(handle, new(channel))
	return C.uintptr_t(handle)
}

//export triwireFree
func triwireFree(handle C.uintptr_t) {
	channels.Delete(uintptr(handle))
}

//export triwireFreeBytes
func triwireFreeBytes(address C.uintptr_t) {
	if ptr, ok := buffers.LoadAndDelete(uintptr(address)); ok {
		C.free(ptr.(unsafe.Pointer))
	}
}

//export triwireLen
func triwireLen(handle C.uintptr_t, out *C.size_t) C.LazilyFfiStatus {
	if out == nil {
		return C.LazilyFfiStatus_NullPointer
	}
	return withChannel(handle, func(c *channel) status {
		*out = C.size_t(c.queue.Len())
		return C.LazilyFfiStatus_Ok
	})
}

//export triwireSend
func triwireSend(codec C.int, handle C.uintptr_t, ptr *C.uint8_t, length C.size_t) C.LazilyFfiStatus {
	return withChannel(handle, func(c *channel) status {
		return withMessage(codec, ptr, length, func(m lazily.Message) status {
			c.queue.Push(m)
			return C.LazilyFfiStatus_Ok
		})
	})
}

//export triwireRecv
func triwireRecv(codec C.int, handle C.uintptr_t, out *C.LazilyFfiBytes) C.LazilyFfiStatus {
	if out == nil {
		return C.LazilyFfiStatus_NullPointer
	}
	return withChannel(handle, func(c *channel) status {
		if c.queue.Len() == 0 {
			return C.LazilyFfiStatus_Empty
		}
		// A message that this codec cannot carry stays in the queue.
		result := encode(codec, c.queue.At(0), out)
		if result == C.LazilyFfiStatus_Ok {
			c.queue.Pop()
		}
		return result
	})
}

//export triwireKind
func triwireKind(codec C.int, ptr *C.uint8_t, length C.size_t, out *C.LazilyFfiMessageKind) C.LazilyFfiStatus {
	if out == nil {
		return C.LazilyFfiStatus_NullPointer
	}
	return withMessage(codec, ptr, length, func(m lazily.Message) status {
		switch {
		case m.Snapshot != nil:
			*out = C.LazilyFfiMessageKind_Snapshot
		case m.Delta != nil:
			*out = C.LazilyFfiMessageKind_Delta
		case m.ResyncRequest != nil:
			*out = C.LazilyFfiMessageKind_ResyncRequest
		default:
			*out = C.LazilyFfiMessageKind_OutboxAck
		}
		return C.LazilyFfiStatus_Ok
	})
}

//export triwireClone
func triwireClone(codec C.int, ptr *C.uint8_t, length C.size_t, out *C.LazilyFfiBytes) C.LazilyFfiStatus {
	if out == nil {
		return C.LazilyFfiStatus_NullPointer
	}
	return withMessage(codec, ptr, length, func(m lazily.Message) status {
		return encode(codec, m, out)
	})
}
