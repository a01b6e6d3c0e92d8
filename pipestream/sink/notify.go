package sink

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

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

// The headers of the Standard Webhooks specification.
const (
	headerID        = "Webhook-Id"
	headerTime      = "Webhook-Timestamp"
	headerSignature = "Webhook-Signature"
	clockTolerance  = 5 * time.Minute
	minSecret       = 24
)

// Notify returns a sink that posts a [Notification] for each document, signed with
// a secret of at least 24 random bytes as Standard Webhooks specifies. Its
// Webhook-Id, which is also its Idempotency-Key, depends on the notification alone.
func Notify(url string, secret []byte, opts *HTTPOptions) (stage.Reducer, error) {
	if len(secret) < minSecret {
		return nil, fmt.Errorf("sink: the webhook's secret has %d bytes, and needs at least %d", len(secret), minSecret)
	}
	if opts == nil {
		opts = new(HTTPOptions)
	}
	hook, err := newEndpoint("webhook", url, *opts)
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context, _ *pipestream.ResultWriter, g *stage.Group) error {
		body, err := json.Marshal(notificationOf(g))
		if err != nil {
			return err
		}
		sum := sha256.Sum256(body)
		id := "msg_" + hex.EncodeToString(sum[:16])
		return hook.retry(ctx, func() error {
			now := strconv.FormatInt(time.Now().Unix(), 10)
			_, err := hook.post(ctx, http.Header{
				"Content-Type": {"application/json"}, "Idempotency-Key": {id},
				headerID: {id}, headerTime: {now}, headerSignature: {sign(secret, id, now, body)},
			}, body)
			return err
		})
	}, nil
}

func notificationOf(g *stage.Group) Notification {
	n := Notification{DocID: g.Tree.DocID, Path: g.Tree.Metadata[stage.KeyPath], OwnerID: ownerOf(g.Tree), Missing: g.Missing}
	digest := sha256.New()
	for part := range g.Parts {
		n.Parts, n.Bytes = n.Parts+1, n.Bytes+part.Size
		_, _ = fmt.Fprintf(digest, "%q %x\n", nameOf(part), part.Checksum)
	}
	n.Digest = hex.EncodeToString(digest.Sum(nil))
	return n
}

func sign(secret []byte, id, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte(id + "." + timestamp + "."))
	mac.Write(body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// Verify is for a webhook's receiver. It checks that a request was signed with
// the secret, within five minutes of now.
func Verify(secret []byte, header http.Header, body []byte) error {
	seconds, err := strconv.ParseInt(header.Get(headerTime), 10, 64)
	if err != nil || time.Since(time.Unix(seconds, 0)).Abs() > clockTolerance {
		return errors.New("sink: the webhook's timestamp is missing, or too far from now")
	}
	want := sign(secret, header.Get(headerID), header.Get(headerTime), body)
	for signature := range strings.FieldsSeq(header.Get(headerSignature)) {
		if hmac.Equal([]byte(signature), []byte(want)) {
			return nil
		}
	}
	return errors.New("sink: the webhook's signature is wrong")
}
