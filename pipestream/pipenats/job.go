package pipenats

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/place"
)

// A job is all of an Entity but its payload. The names of its fields are part of the stored format.
type job struct {
	// Lineage has the leaf, and then the trees above it.
	Lineage []jobEntity
	Retries int                       `json:",omitzero"`
	Resumed *pipestream.StoppingPoint `json:",omitzero"`
	Claim   pipestream.ClaimID        `json:",omitzero"`

	// These describe the Peer.
	Session     string         `json:",omitzero"`
	Addr        netip.AddrPort `json:",omitzero"`
	Certificate []byte         `json:",omitzero"`
}

// A jobEntity is what a job has of its leaf, or of one tree above that.
type jobEntity struct {
	ID       pipestream.ID
	Header   pipestream.Header
	Size     int64
	Checksum []byte
	// Place is in the form of [place.Place.Encode].
	Place string `json:",omitzero"`
}

func jobOf(leaf *pipestream.Entity) job {
	j := job{Retries: leaf.Retries, Resumed: leaf.Resumed, Claim: leaf.Claim}
	if peer := leaf.Peer; peer != nil {
		j.Session = peer.Session
		if peer.Certificate != nil {
			j.Certificate = peer.Certificate.Raw
		}
		if addr, ok := peer.Addr.(*net.UDPAddr); ok {
			j.Addr = addr.AddrPort()
		}
	}
	for e := leaf; e != nil; e = e.Parent {
		at := place.Place(e.Place)
		// A worker is told of the trees above a part, but never has their other parts.
		if e == leaf && len(at.Index) > 0 {
			at.Apart = true
		}
		j.Lineage = append(j.Lineage, jobEntity{
			ID:       e.ID,
			Header:   withoutUnusedRatio(e.Header),
			Size:     e.Size,
			Checksum: e.Checksum[:],
			Place:    at.Encode(),
		})
	}
	return j
}

// withoutUnusedRatio drops the ratio of a policy that is not a quorum. Nobody has
// checked such a ratio, so it may be NaN, which JSON cannot hold.
func withoutUnusedRatio(h pipestream.Header) pipestream.Header {
	if h.Policy == nil || h.Policy.Mode == pipestream.Quorum {
		return h
	}
	policy := *h.Policy
	policy.Ratio = 0
	h.Policy = &policy
	return h
}

// entity is the reverse of jobOf. It returns the leaf, with body as its payload.
func (j job) entity(body io.Reader) (*pipestream.Entity, error) {
	peer, err := j.peer()
	if err != nil {
		return nil, err
	}
	if len(j.Lineage) == 0 {
		return nil, errors.New("the job has no entity")
	}

	// Each entity is the parent of the next, and the last is the leaf.
	var e *pipestream.Entity
	for _, stored := range slices.Backward(j.Lineage) {
		at, err := place.Parse(stored.Place)
		if err != nil {
			return nil, fmt.Errorf("the job has a bad place: %w", err)
		}
		e = &pipestream.Entity{
			Place:  pipestream.Place(at),
			Header: stored.Header,
			ID:     stored.ID,
			Size:   stored.Size,
			Parent: e,
			Peer:   peer,
		}
		copy(e.Checksum[:], stored.Checksum)
	}
	e.Body = body
	e.Retries = j.Retries
	e.Resumed = j.Resumed
	e.Claim = j.Claim
	return e, nil
}

func (j job) peer() (*pipestream.Peer, error) {
	peer := &pipestream.Peer{Session: j.Session, Addr: net.UDPAddrFromAddrPort(j.Addr)}
	if j.Certificate == nil {
		return peer, nil
	}
	certificate, err := x509.ParseCertificate(j.Certificate)
	if err != nil {
		return nil, err
	}
	peer.Certificate = certificate
	return peer, nil
}
