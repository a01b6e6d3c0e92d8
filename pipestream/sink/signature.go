package sink

import (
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

// signedHeader returns the header of a request that posts body at this moment.
func signedHeader(secret []byte, id string, body []byte) http.Header {
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	return http.Header{
		"Content-Type":    {"application/json"},
		"Idempotency-Key": {id},
		headerID:          {id},
		headerTime:        {timestamp},
		headerSignature:   {sign(secret, id, timestamp, body)},
	}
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
	timestamp := header.Get(headerTime)
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil || time.Since(time.Unix(seconds, 0)).Abs() > clockTolerance {
		return errors.New("sink: the webhook's timestamp is missing, or too far from now")
	}

	// The header has several signatures while a sender changes its secret.
	want := sign(secret, header.Get(headerID), timestamp, body)
	for signature := range strings.FieldsSeq(header.Get(headerSignature)) {
		if hmac.Equal([]byte(signature), []byte(want)) {
			return nil
		}
	}
	return errors.New("sink: the webhook's signature is wrong")
}
