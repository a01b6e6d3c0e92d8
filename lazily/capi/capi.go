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

	"github.com/triwire/triwire/lazily"
)

func main() {}

// What the caller holds is looked up and never followed, so that a stale one does no harm.
var (
	channels    sync.Map       // handle to *channel
	lastChannel atomic.Uintptr // no handle is given out twice
	buffers     sync.Map       // address to unsafe.Pointer
)

type channel struct {
	mu    sync.Mutex
	queue []lazily.Message
}

type status = C.LazilyFfiStatus

// guard keeps a panic from crossing the ABI.
func guard(f func() status) (result status) {
	defer func() {
		if recover() != nil {
			result = C.LazilyFfiStatus_Panic
		}
	}()
	return f()
}

func withChannel(handle C.uintptr_t, f func(c *channel) status) status {
	found, ok := channels.Load(uintptr(handle))
	if !ok {
		return C.LazilyFfiStatus_NullPointer
	}
	c := found.(*channel)
	c.mu.Lock()
	defer c.mu.Unlock()
	return guard(func() status { return f(c) })
}

func withMessage(codec C.int, ptr *C.uint8_t, length C.size_t, f func(m lazily.Message) status) status {
	return guard(func() status {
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

func encode(codec C.int, m lazily.Message, out *C.LazilyFfiBytes) status {
	b, err := lazily.Codec(codec).Append(nil, m)
	if err != nil {
		return C.LazilyFfiStatus_EncodeFailed
	}
	ptr := C.calloc(C.size_t(len(b)), 1) // cgo's malloc would end the process if memory ran out
	if ptr == nil {
		return C.LazilyFfiStatus_EncodeFailed
	}
	copy(unsafe.Slice((*byte)(ptr), len(b)), b)
	buffers.Store(uintptr(ptr), ptr)
	out.ptr, out.len = (*C.uint8_t)(ptr), C.size_t(len(b))
	return C.LazilyFfiStatus_Ok
}

//export triwireNew
func triwireNew() C.uintptr_t {
	handle := lastChannel.Add(16) // aligned as a pointer would be
	channels.Store(handle, new(channel))
	return C.uintptr_t(handle)
}

//export triwireFree
func triwireFree(handle C.uintptr_t) { channels.Delete(uintptr(handle)) }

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
		*out = C.size_t(len(c.queue))
		return C.LazilyFfiStatus_Ok
	})
}

//export triwireSend
func triwireSend(codec C.int, handle C.uintptr_t, ptr *C.uint8_t, length C.size_t) C.LazilyFfiStatus {
	return withChannel(handle, func(c *channel) status {
		return withMessage(codec, ptr, length, func(m lazily.Message) status {
			c.queue = append(c.queue, m)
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
		if len(c.queue) == 0 {
			return C.LazilyFfiStatus_Empty
		}
		result := encode(codec, c.queue[0], out)
		if result == C.LazilyFfiStatus_Ok {
			c.queue[0], c.queue = lazily.Message{}, c.queue[1:]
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
	return withMessage(codec, ptr, length, func(m lazily.Message) status { return encode(codec, m, out) })
}
