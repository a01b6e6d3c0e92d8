package lazilynats

import (
	"encoding/binary"
	"errors"

	"github.com/triwire/triwire/lazily"
)

// A position is a point in a graph's history. Epochs would not do, since they start again.
// The names of its fields are on the wire, in a writeReply.
type position struct {
	Run   uint64 // This is random, and tells one Owner from another.
	Count uint64 // This is how often the Owner's producer has published.
}

// next returns the position of the Delta that follows p.
func (p position) next() position { return position{Run: p.Run, Count: p.Count + 1} }

// A record is the version, the Run and the Count of a position in 8 big-endian bytes
// each, and then a message in the postcard codec.
const (
	recordVersion = 1

	runOffset    = 1
	countOffset  = runOffset + 8
	recordHeader = countOffset + 8
)

func encodeRecord(at position, m lazily.Message) ([]byte, error) {
	b := []byte{recordVersion}
	b = binary.BigEndian.AppendUint64(b, at.Run)
	b = binary.BigEndian.AppendUint64(b, at.Count)
	return lazily.Postcard.Append(b, m)
}

func decodeRecord(b []byte) (position, lazily.Message, error) {
	if len(b) < recordHeader || b[0] != recordVersion {
		return position{}, lazily.Message{}, errors.New("lazilynats: a record is not in version 1 of the format")
	}
	at := position{
		Run:   binary.BigEndian.Uint64(b[runOffset:]),
		Count: binary.BigEndian.Uint64(b[countOffset:]),
	}
	m, err := lazily.Postcard.Decode(b[recordHeader:])
	return at, m, err
}
