// Package s3 is a storage.Store in a bucket of Amazon S3, or of any server with its API.
package s3

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/objectkey"
)

// Config says where a bucket is. Nothing is taken from the environment, from
// files or from a metadata service.
type Config struct {
	// Endpoint is a URL such as https://s3.eu-west-1.amazonaws.com. It is required, as is Bucket.
	Endpoint, Bucket string
	// Prefix is a folder of the bucket that the store keeps to.
	Prefix string
	// Region is the bucket's. The default is the one in the name of an Endpoint of Amazon,
	// Backblaze, OVHcloud, Scaleway or Wasabi, and otherwise us-east-1.
	Region string

	// AccessKey and SecretKey are required. SessionToken goes with temporary ones.
	AccessKey, SecretKey, SessionToken string

	// PartBytes is the size of the parts of an upload, which is held in memory. An
	// object has at most 10,000. The least is 5 MiB, and the default 16 MiB.
	PartBytes int64
	// Transport makes the requests. The default has timeouts, and obeys the proxy variables.
	Transport http.RoundTripper
}

// A Store is safe for concurrent use. Its provider is "s3".
type Store struct {
	client    *minio.Client
	region    string
	bucket    string
	prefix    string // empty, or ending in a slash
	partBytes int64
}

const (
	defaultPartBytes = 16 << 20
	// minPartBytes is the smallest part that S3 takes, unless it is the last.
	minPartBytes = 5 << 20
)

// New returns a Store. It does not contact the server, or create the bucket.
func New(c Config) (*Store, error) {
	endpoint, err := url.Parse(c.Endpoint)
	if err != nil || !isServerURL(endpoint) {
		return nil, errors.New("s3: Config.Endpoint has to be http:// or https:// and a host")
	}
	if c.Bucket == "" || c.AccessKey == "" || c.SecretKey == "" {
		return nil, errors.New("s3: Config.Bucket, AccessKey and SecretKey are required")
	}
	prefix := strings.Trim(c.Prefix, "/")
	if prefix != "" {
		if err := objectkey.Check(prefix); err != nil {
			return nil, fmt.Errorf("s3: Config.Prefix: %w", err)
		}
		prefix += "/"
	}
	option.Default(&c.PartBytes, defaultPartBytes)

	// A client without a region would ask the server for it.
	region := cmp.Or(c.Region, regionOf(endpoint), defaultRegion)
	client, err := minio.New(endpoint.Host, &minio.Options{
		Creds:     credentials.NewStaticV4(c.AccessKey, c.SecretKey, c.SessionToken),
		Secure:    endpoint.Scheme == "https",
		Region:    region,
		Transport: c.Transport,
	})
	if err != nil {
		return nil, fmt.Errorf("s3: %w", err)
	}
	if err := checkRegion(client, region); err != nil {
		return nil, err
	}
	return &Store{
		client:    client,
		region:    region,
		bucket:    c.Bucket,
		prefix:    prefix,
		partBytes: max(c.PartBytes, minPartBytes),
	}, nil
}

// isServerURL reports whether u is an HTTP URL with neither a path nor credentials.
func isServerURL(u *url.URL) bool {
	isHTTP := u.Scheme == "http" || u.Scheme == "https"
	hasPath := strings.Trim(u.Path, "/") != ""
	return isHTTP && !hasPath && u.User == nil
}

// Location implements storage.Store.
func (s *Store) Location() (provider, bucket string) { return "s3", s.bucket }

// String keeps the credentials out of logs.
func (s *Store) String() string { return "s3://" + s.bucket + "/" + s.prefix }

// Put implements storage.Store. An object of more than one part is uploaded in parts.
func (s *Store) Put(ctx context.Context, key string, src io.Reader) error {
	if err := objectkey.Check(key); err != nil {
		return err
	}
	// For some servers the client reads the source on a goroutine of the transport.
	src = guard.Reader("the source", src)

	// A source that ends within its first part has a known size, and takes one request.
	var first bytes.Buffer
	size, err := first.ReadFrom(io.LimitReader(src, s.partBytes))
	if err != nil {
		return sourceError(err)
	}
	var body io.Reader = bytes.NewReader(first.Bytes())
	rest := &strictReader{src: src}
	if size == s.partBytes {
		body = io.MultiReader(body, rest)
		size = -1 // unknown, which has the client upload in parts
	}

	opts := minio.PutObjectOptions{PartSize: uint64(s.partBytes)}
	_, err = s.client.PutObject(ctx, s.bucket, s.prefix+key, body, size, opts)
	if rest.err != nil {
		return sourceError(rest.err)
	}
	return s.pathError("put", key, err)
}

// sourceError keeps a panic's value and stack out of the message, which a Handler may
// pass on to its peer. They are in the error's Err.
func sourceError(err error) error {
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		return &pipestream.Error{Code: pipestream.CodeHandlerFailed, Reason: crash.Redacted(), Err: crash}
	}
	return err
}

var errSourceFailed = errors.New("the source failed")

// A strictReader keeps the error of its source, and gives the client errSourceFailed
// instead. An upload in parts would take io.ErrUnexpectedEOF for the end of the object.
type strictReader struct {
	src io.Reader
	err error
}

func (r *strictReader) Read(p []byte) (int, error) {
	n, err := r.src.Read(p)
	if err != nil && err != io.EOF {
		r.err = err
		return n, errSourceFailed
	}
	return n, err
}

// Open implements storage.Store.
func (s *Store) Open(ctx context.Context, key string) (io.ReadCloser, error) {
	if err := objectkey.Check(key); err != nil {
		return nil, err
	}
	// Core makes the request at once. The Client would put it off until the first read.
	core := minio.Core{Client: s.client}
	body, _, _, err := core.GetObject(ctx, s.bucket, s.prefix+key, minio.GetObjectOptions{})
	if err != nil {
		return nil, s.pathError("open", key, err)
	}
	return body, nil
}

// Delete implements storage.Store. It succeeds if there is no such object.
func (s *Store) Delete(ctx context.Context, key string) error {
	if err := objectkey.Check(key); err != nil {
		return err
	}
	err := s.client.RemoveObject(ctx, s.bucket, s.prefix+key, minio.RemoveObjectOptions{})
	if isGone(minio.ToErrorResponse(err)) {
		return nil
	}
	return s.pathError("delete", key, err)
}

// isGone reports whether an answer to a DELETE, other than Amazon's 204, says that the object
// is not there. Google Cloud Storage answers 404 for a missing one, and some servers a bare 200.
func isGone(answer minio.ErrorResponse) bool {
	// The client gives an answer without an error document its status line as a code.
	isBareOK := answer.StatusCode == http.StatusOK && strings.HasPrefix(answer.Code, "200")
	return answer.Code == minio.NoSuchKey || isBareOK
}

// pathError returns an error of the client as a file system would report it, or nil for nil.
func (s *Store) pathError(op, key string, err error) error {
	if err == nil {
		return nil
	}
	answer := minio.ToErrorResponse(err)
	switch {
	case answer.Code == minio.NoSuchKey:
		err = fs.ErrNotExist
	case answer.Region != "" && answer.Region != s.region:
		answer.Message = fmt.Sprintf("%s (the bucket is in %q, not in %q: set Config.Region)", answer.Error(), answer.Region, s.region)
		err = answer
	}
	return &fs.PathError{Op: op, Path: s.String() + key, Err: err}
}
