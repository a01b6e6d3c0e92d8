package wsock

import (
	"net/http"
	"slices"
	"strings"
)

const subprotocolHeader = "Sec-WebSocket-Protocol"

var (
	// ownSubprotocols name what is really spoken.
	ownSubprotocols = []string{"gs1", "lazily"}
	// credentialLabels are the usual endings of an offer which says that the next one is a token.
	credentialLabels = []string{"auth", "authorization", "bearer", "jwt", "key", "token"}
)

// offeredSubprotocols returns the subprotocols in the header of a request, in order.
func offeredSubprotocols(header http.Header) []string {
	var offers []string
	for _, line := range header.Values(subprotocolHeader) {
		for offer := range strings.SplitSeq(line, ",") {
			offer = strings.TrimSpace(offer)
			if offer != "" {
				offers = append(offers, offer)
			}
		}
	}
	return offers
}

// chooseSubprotocol returns the offer to echo, or "" if there is none. The choice changes
// nothing that is sent, but a browser fails a connection that has none.
//
// A page cannot set headers, and so often passes a token as one offer among several. To
// keep that out of the response, the choice is our own name, or else the shortest offer
// that no label marks as a token.
func chooseSubprotocol(offers []string) string {
	var choice string
	for i, offer := range offers {
		if slices.Contains(ownSubprotocols, offer) {
			return offer
		}
		if i > 0 && isCredentialLabel(offers[i-1]) {
			continue
		}
		if choice == "" || len(offer) < len(choice) {
			choice = offer
		}
	}
	return choice
}

func isCredentialLabel(offer string) bool {
	offer = strings.ToLower(offer)
	return slices.ContainsFunc(credentialLabels, func(label string) bool {
		return strings.HasSuffix(offer, label)
	})
}
