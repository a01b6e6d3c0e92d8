package gs1http

import (
	"bytes"
	"strconv"
	"time"
)

// An event is one Server-Sent Event.
type event struct {
	name string
	id   string // its own, and not one left over from an earlier event
	data []byte // with a newline after each line, the last too
}

// An eventParser reads the event stream format of the HTML Standard, in chunks
// that may end anywhere. It does no I/O.
type eventParser struct {
	line    []byte // the current line so far
	next    event  // the current event so far
	started bool   // the first line, which may have a byte-order mark, is past
	afterCR bool   // the last line ended in a CR, so an LF would belong to it

	// The id and retry fields count even in an event that has no data.
	idBuffer string        // the latest id, which may be in an event that never ends
	lastID   string        // the latest id of an event that has ended
	retry    time.Duration // the wait before reconnecting
}

const byteOrderMark = "\ufeff"

// keepBytes is the largest buffer kept between events.
const keepBytes = 1 << 20

// parse consumes chunk up to the end of the first event that has data. That
// data is valid until the next call.
func (p *eventParser) parse(chunk []byte) (rest []byte, _ event, ok bool) {
	for len(chunk) > 0 {
		if p.afterCR && chunk[0] == '\n' {
			chunk = chunk[1:]
		}
		p.afterCR = false

		end := lineEnd(chunk)
		if end < 0 {
			p.line = append(p.line, chunk...)
			break
		}
		line := p.finishLine(chunk[:end])
		p.afterCR = chunk[end] == '\r'
		chunk = chunk[end+1:]
		if len(line) > 0 {
			p.field(line)
			continue
		}

		// An empty line ends the event.
		p.lastID = p.idBuffer
		e := p.next
		p.next = event{data: reuse(e.data)}
		if len(e.data) > 0 {
			return chunk, e, true
		}
	}
	return nil, event{}, false
}

// finishLine returns the current line, of which tail is the end. The line is valid until the next begins.
func (p *eventParser) finishLine(tail []byte) []byte {
	p.line = append(p.line, tail...)
	line := p.line
	p.line = reuse(line)
	if !p.started {
		p.started = true
		line = bytes.TrimPrefix(line, []byte(byteOrderMark))
	}
	return line
}

// lineEnd is bytes.IndexAny for CR and LF, and many times as fast on a long line.
func lineEnd(b []byte) int {
	lf := bytes.IndexByte(b, '\n')
	if lf >= 0 {
		b = b[:lf]
	}
	if cr := bytes.IndexByte(b, '\r'); cr >= 0 {
		return cr
	}
	return lf
}

// field adds a line to the current event. The standard has comments and unknown fields ignored.
func (p *eventParser) field(line []byte) {
	name, value, _ := bytes.Cut(line, []byte(":"))
	value = bytes.TrimPrefix(value, []byte(" "))
	switch string(name) {
	case "data":
		p.next.data = append(p.next.data, value...)
		p.next.data = append(p.next.data, '\n')
	case "event":
		p.next.name = string(value)
	case "id":
		if bytes.IndexByte(value, 0) < 0 {
			p.next.id = string(value)
			p.idBuffer = p.next.id
		}
	case "retry":
		if wait, ok := parseRetry(value); ok {
			p.retry = wait
		}
	}
}

// retryBits keeps a number of milliseconds within a Duration.
const retryBits = 32

// parseRetry reads a number of milliseconds, which has only digits.
func parseRetry(value []byte) (time.Duration, bool) {
	isNumber := len(value) > 0 && len(bytes.Trim(value, "0123456789")) == 0
	if !isNumber {
		return 0, false
	}
	millis, _ := strconv.ParseUint(string(value), 10, retryBits) // one that is too large gives the largest
	return time.Duration(millis) * time.Millisecond, true
}

// pending returns the size of the event that is under way.
func (p *eventParser) pending() int { return len(p.line) + len(p.next.data) }

// reuse empties a buffer, or drops one that is too large to keep.
func reuse(b []byte) []byte {
	if cap(b) > keepBytes {
		return nil
	}
	return b[:0]
}
