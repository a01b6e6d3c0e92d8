package sink

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// The headers of the Standard Webhooks specification.
const (
	headerID        = "Webhook-Id"
	headerTime      = "Webhook-Timestamp"
	headerSignature = "Webhook-Signature"
)

// clockTolerance is how far a request's timestamp may be from the receiver's clock.
const clockTolerance = 5 * time.Minute

// secretPrefix starts a secret that is written as Standard Webhooks does, in base64.
const secretPrefix = "whsec_"

// signingKeys returns the keys that a secret stands for, and none if it is empty. For one in the whsec_ form
// these are the bytes that it encodes, and then its text, which is what a peer of the first release signs with.
func signingKeys(secret []byte) [][]byte {
	encoded, hasPrefix := strings.CutPrefix(strings.TrimSpace(string(secret)), secretPrefix)
	encoded = strings.TrimRight(encoded, "=")
	if encoded == "" {
		return nil
	}

	text := bytes.Clone(secret)
	key, err := base64.RawStdEncoding.DecodeString(encoded)
	if !hasPrefix || err != nil || len(key) == 0 {
		return [][]byte{text}
	}
	return [][]byte{key, text}
}

var errEmptySecret = errors.New("sink: the webhook's secret is empty")

// signedHeader returns the header of a request that posts body at this moment, with a signature for each key.
func signedHeader(keys [][]byte, id string, body []byte) http.Header {
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	var signatures []string
	for _, key := range keys {
		signatures = append(signatures, sign(key, id, timestamp, body))
	}
	return http.Header{
		"Content-Type":    {"application/json"},
		"Idempotency-Key": {id},
		headerID:          {id},
		headerTime:        {timestamp},
		headerSignature:   {strings.Join(signatures, " ")},
	}
}

func sign(secret []byte, id, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte(id + "." + timestamp + "."))
	mac.Write(body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// Verify is for a webhook's receiver. It checks that a request was signed with
// the secret, within five minutes of now. The secret is raw bytes, or "whsec_" and
// base64. With an empty one, which anyone could sign with, every request is refused.
func Verify(secret []byte, header http.Header, body []byte) error {
	keys := signingKeys(secret)
	if len(keys) == 0 {
		return errEmptySecret
	}

	timestamp := header.Get(headerTime)
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil || time.Since(time.Unix(seconds, 0)).Abs() > clockTolerance {
		return errors.New("sink: the webhook's timestamp is missing, or too far from now")
	}

	// There are several signatures while a sender changes its secret.
	signatures := strings.Join(header.Values(headerSignature), " ")
	for _, key := range keys {
		want := sign(key, header.Get(headerID), timestamp, body)
		for signature := range strings.FieldsSeq(signatures) {
			if hmac.Equal([]byte(signature), []byte(want)) {
				return nil
			}
		}
	}
	return errors.New("sink: the webhook's signature is wrong")
}
