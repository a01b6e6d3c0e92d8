package subprocess

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"

	"github.com/triwire/triwire/pipestream"
)

const (
	// maxLineLen bounds the line of an answer, which leaves room for a long stack trace.
	maxLineLen = 256 << 10
	// maxExcerptLen bounds what an error quotes of an answer that makes no sense.
	maxExcerptLen = 80
)

var errNonsense = errors.New("the command has broken the protocol")

func nonsense(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errNonsense, fmt.Sprintf(format, args...))
}

func excerpt(output []byte) string {
	return fmt.Sprintf("%q", output[:min(len(output), maxExcerptLen)])
}

// buffered returns what r has without reading.
func buffered(r *bufio.Reader) []byte {
	ahead, _ := r.Peek(r.Buffered())
	return ahead
}

// A request is the line before a payload.
type request struct {
	Size        int64             `json:"size"`
	DocID       string            `json:"doc_id"`
	ContentType string            `json:"content_type"`
	Metadata    map[string]string `json:"metadata"`
	Index       int64             `json:"index"`
	Attempt     int               `json:"attempt"`
	More        int               `json:"more"`
}

// requestLine returns the line for e, which more parts are to follow.
func requestLine(e *pipestream.Entity, more int) []byte {
	r := request{
		Size:        e.Size,
		ContentType: e.ContentType,
		Metadata:    map[string]string{},
		Attempt:     e.Retries + 1,
		More:        more,
	}
	r.inherit(e)
	if index := e.Place.Index; len(index) > 0 {
		r.Index = index[len(index)-1]
	}

	line, _ := json.Marshal(r) // strings and numbers always encode
	return append(line, '\n')
}

// inherit takes the document ID and the metadata of e and of the trees above it, of which the nearest wins.
func (r *request) inherit(e *pipestream.Entity) {
	if e.Parent != nil {
		r.inherit(e.Parent)
	}
	r.DocID = cmp.Or(e.DocID, r.DocID)
	maps.Copy(r.Metadata, e.Metadata)
}

// An answer is the line before a result. It has either Size or Error.
type answer struct {
	Size      *int64  `json:"size"`
	Error     *string `json:"error"`
	Permanent bool    `json:"permanent"`
}

// readAnswer copies one result to dst, whose writes do not fail. It returns the part's
// failure if the command has reported one, and an error if r can be read no further.
func readAnswer(r *bufio.Reader, dst io.Writer) (failure, err error) {
	line, err := r.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return nil, nonsense("the line that starts %s is longer than %d bytes", excerpt(line), r.Size())
	}
	if err != nil {
		return nil, errGone
	}

	var a answer
	err = json.Unmarshal(line, &a)
	isResult := a.Size != nil && *a.Size >= 0 && a.Error == nil
	isFailure := a.Error != nil && (a.Size == nil || *a.Size == 0)
	switch {
	case err == nil && isResult:
		return nil, copyResult(dst, r, *a.Size)
	case err == nil && isFailure:
		return a.failure(), nil
	}
	return nil, nonsense("it wrote %s in place of an answer", excerpt(line))
}

func (a answer) failure() error {
	err := errors.New(cmp.Or(*a.Error, "the command gave no reason"))
	if a.Permanent {
		return pipestream.Permanent(err)
	}
	return err
}

func copyResult(dst io.Writer, r io.Reader, size int64) error {
	// Without any write there would be no result, and not an empty one.
	_, _ = dst.Write(nil)
	if _, err := io.CopyN(dst, r, size); err != nil {
		return errGone
	}
	return nil
}

// checkSurplus returns an error if what has come after an answer cannot be the next one.
// The usual cause is a size that counts characters, and the result then lacks its end.
func checkSurplus(r *bufio.Reader, isLast bool) error {
	surplus := buffered(r)
	if len(surplus) == 0 || !isLast && surplus[0] == '{' {
		return nil
	}
	return nonsense("it wrote %s after the end of an answer", excerpt(surplus))
}
