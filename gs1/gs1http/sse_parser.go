package gs1http

import "bytes"

// An event is one Server-Sent Event.
type event struct {
	name string
	id   string // its own, and not one left over from an earlier event
	data []byte // with a newline after each line, the last too
}

// An eventParser reads the event stream format of the HTML Standard, in chunks
// that may end anywhere. It does no I/O.
type eventParser struct {
	line    []byte // so far
	next    event
	started bool // the first line, which may have a byte-order mark, is past
	afterCR bool // an LF now belongs to the last line's end
}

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
		p.line = append(p.line, chunk[:end]...)
		line := p.line
		p.line, p.afterCR, chunk = reuse(line), chunk[end] == '\r', chunk[end+1:]
		if !p.started {
			line, p.started = bytes.TrimPrefix(line, []byte("\ufeff")), true
		}
		if len(line) > 0 {
			p.field(line)
			continue
		}
		e := p.next
		if p.next = (event{data: reuse(e.data)}); len(e.data) > 0 {
			return chunk, e, true
		}
	}
	return nil, event{}, false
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

func (p *eventParser) field(line []byte) {
	name, value, _ := bytes.Cut(line, []byte(":"))
	value = bytes.TrimPrefix(value, []byte(" "))
	switch string(name) {
	case "data":
		p.next.data = append(append(p.next.data, value...), '\n')
	case "event":
		p.next.name = string(value)
	case "id":
		if bytes.IndexByte(value, 0) < 0 {
			p.next.id = string(value)
		}
	}
}

// pending returns the size of the event that is under way.
func (p *eventParser) pending() int { return len(p.line) + len(p.next.data) }

func reuse(b []byte) []byte {
	if cap(b) > keepBytes {
		return nil
	}
	return b[:0]
}
