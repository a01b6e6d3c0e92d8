package gs1

import (
	"bytes"
	"encoding/binary"

	"github.com/triwire/triwire/internal/framing"
)

// A sharedRecord is one of a SharedLog: the version, the kind, the run and the
// position in 8 big-endian bytes each, and frames as GS1-T. The run is the log's for good.
type sharedRecord struct {
	kind   byte
	at     cursor // before it
	frames []Frame
}

const (
	recordVersion = 1
	// A snapshot starts a segment, and stands for all before it.
	recordSnapshot = 'S'
	recordFrame    = 'F'
	recordHeader   = 2 + 8 + 8
)

func (r sharedRecord) encode() []byte {
	b := append(make([]byte, 0, recordHeader+weigh(r.frames...)), recordVersion, r.kind)
	text := bytes.NewBuffer(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, r.at.run), r.at.position))
	w := NewWriter(text, unlimitedText)
	for _, f := range r.frames {
		_ = w.Write(f) // it is in memory, and so within the limit
	}
	return text.Bytes()
}

func decodeRecord(b []byte) (r sharedRecord, _ error) {
	if len(b) > 0 && b[0] != recordVersion {
		return r, ErrVersion.errorf("its format has version %d, and only %d is supported", b[0], recordVersion)
	}
	if len(b) < recordHeader {
		return r, ErrInvalid.errorf("it is cut short")
	}
	r.kind, r.at = b[1], cursor{binary.BigEndian.Uint64(b[2:]), binary.BigEndian.Uint64(b[10:])}
	for f, err := range NewReader(bytes.NewReader(b[recordHeader:]), &ReaderOptions{MaxPayloadBytes: framing.MaxLen}).All() {
		if err != nil {
			return r, err
		}
		r.frames = append(r.frames, f.Clone())
	}
	if r.kind != recordSnapshot && (r.kind != recordFrame || len(r.frames) != 1) {
		return r, ErrInvalid.errorf("it is neither a snapshot nor one frame")
	}
	return r, nil
}
