package sink

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// A Notification is the JSON that [Notify] posts.
type Notification struct {
	DocID   string `json:"doc_id,omitempty"`
	Path    string `json:"path,omitempty"`
	OwnerID string `json:"owner_id,omitempty"`
	// Parts and Bytes count what reached the sink, and Missing what the policy went without.
	Parts   int64 `json:"parts"`
	Bytes   int64 `json:"bytes"`
	Missing int64 `json:"missing"`
	// Digest is a SHA-256 over the name and the checksum of each part, in hex.
	Digest string `json:"digest"`
}

const (
	minSecretLen = 24
	// messageIDLen is how many bytes of the notification's SHA-256 its Webhook-Id shows.
	messageIDLen = 16
)

// Notify returns a sink that posts a [Notification] for each document, signed with
// a secret of at least 24 random bytes as Standard Webhooks specifies. Its
// Webhook-Id, which is also its Idempotency-Key, depends on the notification alone.
//
// The secret is raw bytes, or "whsec_" and base64.
func Notify(url string, secret []byte, opts *HTTPOptions) (stage.Reducer, error) {
	if len(secret) < minSecretLen {
		return nil, fmt.Errorf("sink: the webhook's secret has %d bytes, and needs at least %d", len(secret), minSecretLen)
	}
	keys := signingKeys(secret)
	if len(keys) == 0 {
		return nil, errEmptySecret
	}
	hook, err := newEndpoint("webhook", url, opts)
	if err != nil {
		return nil, err
	}
	hook.ignoresReply = true

	return func(ctx context.Context, _ *pipestream.ResultWriter, g *stage.Group) error {
		body, err := json.Marshal(notificationOf(g))
		if err != nil {
			return err
		}
		sum := sha256.Sum256(body)
		id := "msg_" + hex.EncodeToString(sum[:messageIDLen])
		return hook.retry(ctx, func() error {
			// Each attempt is signed afresh, since a receiver refuses an old timestamp.
			_, err := hook.post(ctx, signedHeader(keys, id, body), body)
			return err
		})
	}, nil
}

func notificationOf(g *stage.Group) Notification {
	n := Notification{
		DocID:   g.Tree.DocID,
		Path:    g.Tree.Metadata[stage.KeyPath],
		OwnerID: ownerOf(g.Tree),
		Missing: g.Missing,
	}
	digest := sha256.New()
	for part := range g.Parts {
		n.Parts++
		n.Bytes += part.Size
		_, _ = fmt.Fprintf(digest, "%q %x\n", nameOf(part), part.Checksum) // writing to a hash never fails
	}
	n.Digest = hex.EncodeToString(digest.Sum(nil))
	return n
}
