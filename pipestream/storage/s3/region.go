package s3

import (
	"context"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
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

// checkRegion fails for a region of Amazon that the client has no host for. The client would send
// each request for it, with its payload, to us-east-1.
func checkRegion(client *minio.Client, region string) error {
	if region == defaultRegion || !s3utils.IsAmazonEndpoint(*client.EndpointURL()) {
		return nil
	}
	// Signing a URL shows which host the client picks, and makes no request.
	signed, err := client.PresignedGetObject(context.Background(), "bucket", "key", time.Minute, nil)
	if err != nil {
		return fmt.Errorf("s3: %w", err)
	}
	if strings.HasSuffix(signed.Hostname(), "."+defaultRegion+".amazonaws.com") {
		return fmt.Errorf("s3: requests for the region %q would go to %s: check Config.Region and Endpoint, or require a later minio-go", region, defaultRegion)
	}
	return nil
}
