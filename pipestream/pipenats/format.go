package pipenats

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// A message is the length of a job or an outcome in 4 big-endian bytes, that as JSON,
// and then the payload or the result. If it is too large, all of it is in an object.
func (q *Queue) pack(ctx context.Context, subject, name string, head []byte, body *io.SectionReader) (*nats.Msg, error) {
	start := append(binary.BigEndian.AppendUint32(nil, uint32(len(head))), head...)
	return q.blobs.Pack(ctx, subject, name, io.MultiReader(bytes.NewReader(start), io.NewSectionReader(body, 0, body.Size())), int64(len(start))+body.Size())
}

// readHead leaves r at the payload or the result.
func readHead[T job | outcome](r io.Reader) (head T, _ error) {
	var length uint32
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return head, err
	}
	text, err := io.ReadAll(io.LimitReader(r, int64(length)))
	if err == nil {
		err = json.Unmarshal(text, &head)
	}
	return head, err
}

// A job is all of an Entity but its payload.
type job struct {
	// Lineage has the leaf, and then the trees above it.
	Lineage []link
	Retries int                       `json:",omitzero"`
	Resumed *pipestream.StoppingPoint `json:",omitzero"`
	Claim   pipestream.ClaimID        `json:",omitzero"`

	Session     string         `json:",omitzero"`
	Addr        netip.AddrPort `json:",omitzero"`
	Certificate []byte         `json:",omitzero"`
}

type link struct {
	ID       pipestream.ID
	Header   pipestream.Header
	Size     int64
	Checksum []byte
}

func jobOf(e *pipestream.Entity) job {
	j := job{Retries: e.Retries, Resumed: e.Resumed, Claim: e.Claim}
	if p := e.Peer; p != nil {
		if j.Session = p.Session; p.Certificate != nil {
			j.Certificate = p.Certificate.Raw
		}
		if addr, ok := p.Addr.(*net.UDPAddr); ok {
			j.Addr = addr.AddrPort()
		}
	}
	for ; e != nil; e = e.Parent {
		h := e.Header
		if h.Policy != nil && h.Policy.Mode != pipestream.Quorum {
			h.Policy = new(*h.Policy)
			h.Policy.Ratio = 0 // only a quorum's has been checked, and JSON has no NaN
		}
		j.Lineage = append(j.Lineage, link{e.ID, h, e.Size, e.Checksum[:]})
	}
	return j
}

func (j job) entity(body io.Reader) (e *pipestream.Entity, err error) {
	peer := &pipestream.Peer{Session: j.Session, Addr: net.UDPAddrFromAddrPort(j.Addr)}
	if j.Certificate != nil {
		peer.Certificate, err = x509.ParseCertificate(j.Certificate)
	}
	if len(j.Lineage) == 0 || err != nil {
		return nil, cmp.Or(err, errors.New("the job has no entity"))
	}
	for _, l := range slices.Backward(j.Lineage) {
		e = &pipestream.Entity{Header: l.Header, ID: l.ID, Size: l.Size, Parent: e, Peer: peer}
		copy(e.Checksum[:], l.Checksum)
	}
	e.Body, e.Retries, e.Resumed, e.Claim = body, j.Retries, j.Resumed, j.Claim
	return e, nil
}

// An outcome is how a Handler ended. At most one field is set, and none if it had no result.
type outcome struct {
	Result   *pipestream.Header   `json:",omitzero"`
	Failure  *failure             `json:",omitzero"`
	Yield    *yield               `json:",omitzero"`
	Deferral *pipestream.Deferral `json:",omitzero"`
}

type failure struct {
	Code   pipestream.Code
	Reason string
}

type yield struct {
	Reason pipestream.YieldReason
	At     pipestream.StoppingPoint
	After  time.Duration
}

func outcomeOf(err error) outcome {
	if y, ok := errors.AsType[*pipestream.Yield](err); ok {
		return outcome{Yield: &yield{y.Reason, y.At, y.After}}
	}
	if d, ok := errors.AsType[*pipestream.Deferral](err); ok {
		return outcome{Deferral: d}
	}
	f := &failure{pipestream.CodeHandlerFailed, err.Error()}
	if e, ok := errors.AsType[*pipestream.Error](err); ok {
		if f.Code = e.Code; err == error(e) && !e.Remote {
			f.Reason = e.Reason
		}
	} else if code, ok := errors.AsType[pipestream.Code](err); ok {
		f.Code = code
	} else if errors.Is(err, spool.ErrFull) {
		f.Code, f.Reason = pipestream.CodeEntityTooLarge, f.Reason+" (pipenats.Options.MaxSpoolBytes)"
	}
	f.Reason = fmt.Sprintf("%.4096s", f.Reason)
	return outcome{Failure: f}
}

// replay does to w what the Handler did, and returns what that did.
func (o outcome) replay(w *pipestream.ResultWriter, result io.Reader) error {
	switch {
	case o.Failure != nil:
		return &pipestream.Error{Code: o.Failure.Code, Reason: o.Failure.Reason}
	case o.Yield != nil:
		return &pipestream.Yield{Reason: o.Yield.Reason, At: o.Yield.At, After: o.Yield.After}
	case o.Deferral != nil:
		return o.Deferral
	case o.Result == nil:
		return nil
	}
	w.Header = *o.Result
	_, err := w.Write(nil)
	if err == nil {
		_, err = io.Copy(w, result)
	}
	return err
}
