package s3

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// defaultRegion is what a server without regions expects.
const defaultRegion = "us-east-1"

// regionalHost matches the hosts of other providers than Amazon that have their region in their name.
var regionalHost = regexp.MustCompile(`^s3\.([a-z0-9-]+)\.(?:backblazeb2\.com|io\.cloud\.ovh\.net|scw\.cloud|wasabisys\.com)$`)

// regionOf returns the region that an endpoint's name shows, if any. It makes no request.
func regionOf(endpoint *url.URL) string {
	host := strings.ToLower(endpoint.Hostname())
	if match := regionalHost.FindStringSubmatch(host); match != nil {
		return match[1]
	}
	// Transfer acceleration has one name for all regions, which the client would take for a region.
	if strings.HasPrefix(host, "s3-accelerate.") {
		return ""
	}
	return s3utils.GetRegionFromURL(url.URL{Host: host})
}
