package gs1

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
)

// A file that ends inside a frame may have been torn by a crash. But a len that has
// grown by damage looks the same to a Reader, and may have good frames behind it.
// This file tells the two apart.

// maxSearchedHeader bounds the text headers that are looked for in a payload, and so the cost of each try.
const maxSearchedHeader = 1 << 10

// evidence is how strongly a frame's bytes show that its header is wrong.
type evidence int

const (
	// noEvidence means that nothing speaks against a tear.
	noEvidence evidence = iota
	// framesFollow means that frames run on to the end of the file. They may be the payload's own.
	framesFollow
	// sidGoesOn means that those frames go on with the next seq of the frame's SID.
	sidGoesOn
	// proven means that no tear could leave these bytes.
	proven
)

// A damage is what has been found against a frame. Its zero value is nothing.
type damage struct {
	evidence evidence
	fault    *FrameError
}

// A suspectFrame is a frame whose len is in doubt.
type suspectFrame struct {
	header
	format Format
	offset int64  // in the file
	data   []byte // from the frame's start to the file's end, or to where no frame could reach
	start  int    // of the payload in data, or 0 if the header is not whole
}

// readSuspect reads the frame at offset in a file of size bytes. opts has the file's format.
func readSuspect(file io.ReaderAt, offset, size int64, opts *ReaderOptions) (*suspectFrame, error) {
	reach := int64(opts.MaxHeaderBytes) + int64(opts.MaxPayloadBytes) + maxSearchedHeader
	data := make([]byte, max(min(size-offset, reach), 0))
	n, err := file.ReadAt(data, offset)
	if err != nil && err != io.EOF {
		return nil, err
	}

	s := &suspectFrame{format: opts.Format, offset: offset, data: data[:n]}
	s.header, s.start = parseHeader(s.data, s.format, opts.MaxHeaderBytes)
	return s, nil
}

// parseHeader returns the header that b starts with and its size, which is 0 unless it is whole and valid.
func parseHeader(b []byte, format Format, maxTextBytes int) (h header, size int) {
	if !bytes.HasPrefix(b, magicOf(format)) {
		return h, 0
	}
	if format == Text {
		line, _, whole := bytes.Cut(b[:min(len(b), maxTextBytes)], []byte("\n"))
		if !whole || h.parseText(line) != nil {
			return h, 0
		}
		return h, len(line) + 1
	}

	if len(b) < binaryFixedLen {
		return h, 0
	}
	size, fault := h.parseBinaryFixed(b)
	if fault != nil || len(b) < size {
		return h, 0
	}
	h.parseBinaryOptional(b[binaryFixedLen:])
	return h, size
}

func magicOf(format Format) []byte {
	if format == Text {
		return []byte(textMagic)
	}
	return []byte(binaryMagic)
}

// examineTear returns what speaks against a tear, for a frame that the file ends inside.
func (s *suspectFrame) examineTear() damage {
	if s.start > 0 && int64(len(s.data)-s.start) >= int64(s.len) {
		return damage{} // the file has changed since it was read
	}
	if s.hasUnendedHeader() {
		return s.found(proven, `no newline follows the header's closing "}"`)
	}
	if s.format == Binary && len(s.data) > binaryVersionAt && s.data[binaryVersionAt] != version {
		return s.found(proven, "the last %d bytes are not the start of a frame", len(s.data))
	}
	if wrongLen := s.examineCRC(); wrongLen.evidence != noEvidence {
		return wrongLen
	}
	return s.examineRest(make([]bool, len(s.data)))
}

// examineBeforeTear returns what speaks against the len of a whole frame, after which the
// file seems torn at the offset tear. That place may lie inside a frame which the len swallows.
func (s *suspectFrame) examineBeforeTear(tear int64) damage {
	end := tear - s.offset
	if s.HasCRC || end >= int64(len(s.data)) {
		return damage{} // a CRC has vouched for the len, or has had its say
	}
	visited := make([]bool, len(s.data))
	visited[end] = true // frames that end where this one does agree with it
	return s.examineRest(visited)
}

// hasUnendedHeader reports whether a text header goes on after its end.
func (s *suspectFrame) hasUnendedHeader() bool {
	if s.format != Text || s.start > 0 {
		return false
	}
	before, after, _ := bytes.Cut(s.data, []byte("}"))
	mayBeQuoted := bytes.Contains(before, []byte(`"`))
	return !mayBeQuoted && len(bytes.Trim(after, "\r\x00")) > 0 // a crash may leave zeros
}

// hasFalseBase reports whether a binary frame is whole but for its flag for a base.
func (s *suspectFrame) hasFalseBase() bool {
	const start = binaryFixedLen + crc32.Size
	applies := s.format == Binary && s.HasCRC && s.HasBase
	if !applies || int64(len(s.data)-start) < int64(s.len) {
		return false
	}
	end := start + int(s.len)
	crcFits := crc32.ChecksumIEEE(s.data[start:end]) == binary.BigEndian.Uint32(s.data[binaryFixedLen:])
	return crcFits && s.mayStartFrame(end)
}

// examineCRC looks for a payload of another length or place that has the frame's CRC. It tries only
// where a frame could end, since among millions of lengths one may fit by chance.
func (s *suspectFrame) examineCRC() damage {
	if s.hasFalseBase() {
		return s.found(proven, "the flags announce a base, but the crc fits the frame without one")
	}
	if s.start == 0 || !s.HasCRC {
		return damage{}
	}

	var sum uint32
	summed := s.start
	for next := range s.boundaries(s.start) {
		first := next
		if s.format == Text && next > summed && s.data[next-1] == '\n' {
			first-- // the newline may be the payload's, or the one after it
		}
		for end := first; end <= next; end++ {
			sum = crc32.Update(sum, crc32.IEEETable, s.data[summed:end])
			summed = end
			if sum == s.crc {
				return s.found(proven, "len is %d, but the crc fits a payload of %d bytes", s.len, end-s.start)
			}
		}
	}
	return damage{}
}

// boundaries yields each place in data, starting at from, where a frame may start or the file ends.
func (s *suspectFrame) boundaries(from int) iter.Seq[int] {
	magic := magicOf(s.format)
	return func(yield func(int) bool) {
		for at := from; at < len(s.data); at++ {
			skipped := bytes.IndexByte(s.data[at:], magic[0])
			if skipped < 0 {
				break
			}
			at += skipped
			if s.mayStartFrame(at) && !yield(at) {
				return
			}
		}
		yield(len(s.data))
	}
}

// mayStartFrame reports whether the magic is at a place in data, as far as that goes.
func (s *suspectFrame) mayStartFrame(at int) bool {
	magic := magicOf(s.format)
	n := min(len(magic), len(s.data)-at)
	return bytes.Equal(s.data[at:at+n], magic[:n])
}

// examineRest looks for frames in what the header claims as payload. A payload may hold
// frames of its own, so they count only if they run on to the end of the file.
func (s *suspectFrame) examineRest(visited []bool) damage {
	from := s.start
	if s.format == Binary {
		from = binaryFixedLen // the flags may be what is wrong
	}
	if from == 0 {
		return damage{}
	}

	var worst damage
	for at := range s.boundaries(from) {
		if int64(at-s.start) >= int64(s.len) {
			break // the payload has ended
		}
		evidence := s.walk(at, visited)

		// A CRC that fits no shorter payload speaks for a tear, unless it is itself a wrong flag's work.
		isAfterPayload := s.format == Binary && int64(at-binaryFixedLen) >= int64(s.len)
		if evidence == framesFollow && s.HasCRC && !isAfterPayload {
			continue
		}
		if evidence > worst.evidence {
			worst = s.found(evidence, "len is %d, but other frames run from byte %d to the end", s.len, s.offset+int64(at))
		}
	}
	return worst
}

// walk follows the frames from a place in data, of which the last may be torn, and returns
// what they show. It gives up at a place that an earlier walk has visited.
func (s *suspectFrame) walk(at int, visited []bool) evidence {
	result := noEvidence
	metSID := false
	for at < len(s.data) {
		if visited[at] {
			return noEvidence
		}
		visited[at] = true

		h, size := parseHeader(s.data[at:], s.format, maxSearchedHeader)
		if size == 0 && !s.isTornHeader(at) {
			return noEvidence
		}
		if size == 0 {
			break
		}

		if h.SID == s.SID && h.Kind != KindAck && !metSID {
			metSID = true
			if h.Seq == s.Seq+1 {
				result = sidGoesOn
			}
		}
		if isTorn := int64(len(s.data)-at-size) < int64(h.len); isTorn {
			break
		}

		result = max(result, framesFollow)
		at += size + int(h.len)
		if s.format == Text && bytes.HasPrefix(s.data[at:], []byte("\n")) {
			at++
		}
	}
	return result
}

// isTornHeader reports whether the file ends inside a header that starts at a place in data.
func (s *suspectFrame) isTornHeader(at int) bool {
	rest := s.data[at:]
	if len(rest) >= maxSearchedHeader || !s.mayStartFrame(at) {
		return false
	}
	if s.format == Text {
		return bytes.IndexByte(rest, '\n') < 0
	}
	if len(rest) < binaryFixedLen {
		return true
	}
	_, fault := new(header).parseBinaryFixed(rest)
	return fault == nil
}

func (s *suspectFrame) found(e evidence, format string, args ...any) damage {
	verdict := "the file is damaged: "
	if e != proven {
		verdict = "the file seems damaged: "
	}
	fault := invalid(verdict + fmt.Sprintf(format, args...))
	return damage{evidence: e, fault: fault.at(s.offset, &s.header)}
}
