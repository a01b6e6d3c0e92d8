package gs1

import (
	"bytes"
	"encoding/binary"
	"io"

	"github.com/triwire/triwire/internal/framing"
)

// A sharedRecord is one record of a SharedLog. Its integers are in big-endian
// order, and its frames in GS1-T:
//
//	version:1  kind:1  run:8  position:8  frames
//
// Every record of a log has the same run. Each has the lowest version that can hold it.
type sharedRecord struct {
	version int
	kind    byte
	at      cursor // the place in the log before the record
	frames  []Frame

	staged *stagedFrame // the one frame, if this feed is writing the record
}

const (
	recordSnapshot = 'S' // starts a segment, and stands for all before it
	recordFrame    = 'F' // has one frame

	recordKindAt     = 1
	recordRunAt      = 2
	recordPositionAt = 10
	recordHeaderLen  = 18
)

func (r sharedRecord) encode() []byte {
	b := make([]byte, 0, recordHeaderLen+weigh(r.frames...))
	b = append(b, byte(r.version), r.kind)
	b = binary.BigEndian.AppendUint64(b, r.at.run)
	b = binary.BigEndian.AppendUint64(b, r.at.position)

	text := bytes.NewBuffer(b)
	w := newUnlimitedWriter(text)
	for _, f := range r.frames {
		_ = w.Write(f) // a frame that is in memory is within the limit
	}
	return text.Bytes()
}

// decodeRecord returns a record that shares no memory with b.
func decodeRecord(b []byte) (sharedRecord, error) {
	if len(b) > 0 {
		if err := checkLogVersion(int64(b[0])); err != nil {
			return sharedRecord{}, err
		}
	}
	if len(b) < recordHeaderLen {
		return sharedRecord{}, ErrInvalid.errorf("it is cut short")
	}

	r := sharedRecord{version: int(b[0]), kind: b[recordKindAt]}
	r.at.run = binary.BigEndian.Uint64(b[recordRunAt:])
	r.at.position = binary.BigEndian.Uint64(b[recordPositionAt:])
	frames := newUnlimitedReader(bytes.NewReader(b[recordHeaderLen:]))
	for f, err := range frames.All() {
		if err != nil {
			return sharedRecord{}, err
		}
		r.frames = append(r.frames, f.Clone())
	}

	isOneFrame := r.kind == recordFrame && len(r.frames) == 1
	if r.kind != recordSnapshot && !isOneFrame {
		return sharedRecord{}, ErrInvalid.errorf("it is neither a snapshot nor one frame")
	}
	return r, nil
}

// newUnlimitedWriter returns a Writer for a feed's storage, whose frames have passed the feed's own limit.
func newUnlimitedWriter(w io.Writer) *Writer {
	return NewWriter(w, &WriterOptions{MaxPayloadBytes: framing.MaxLen})
}

// newUnlimitedReader reads what [newUnlimitedWriter] wrote.
func newUnlimitedReader(r io.Reader) *Reader {
	return NewReader(r, &ReaderOptions{MaxPayloadBytes: framing.MaxLen})
}
