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
	// Region is for signing. The default is us-east-1.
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
	client         *minio.Client
	bucket, prefix string
	partBytes      int64
}

// New returns a Store. It does not contact the server, or create the bucket.
func New(c Config) (*Store, error) {
	u, err := url.Parse(c.Endpoint)
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || strings.Trim(u.Path, "/") != "" || u.User != nil:
		return nil, errors.New("s3: Config.Endpoint has to be http:// or https:// and a host")
	case c.Bucket == "" || c.AccessKey == "" || c.SecretKey == "":
		return nil, errors.New("s3: Config.Bucket, AccessKey and SecretKey are required")
	}
	s := &Store{bucket: c.Bucket, partBytes: max(cmp.Or(c.PartBytes, 16<<20), 5<<20)}
	if prefix := strings.Trim(c.Prefix, "/"); prefix != "" {
		if err := objectkey.Check(prefix); err != nil {
			return nil, fmt.Errorf("s3: Config.Prefix: %w", err)
		}
		s.prefix = prefix + "/"
	}
	s.client, err = minio.New(u.Host, &minio.Options{
		Creds: credentials.NewStaticV4(c.AccessKey, c.SecretKey, c.SessionToken), Secure: u.Scheme == "https",
		Region: cmp.Or(c.Region, "us-east-1"), Transport: c.Transport,
	})
	if err != nil {
		return nil, fmt.Errorf("s3: %w", err)
	}
	return s, nil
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
	var first bytes.Buffer
	size, err := first.ReadFrom(io.LimitReader(src, s.partBytes))
	if err != nil {
		return sourceError(err)
	}
	body, rest := io.Reader(bytes.NewReader(first.Bytes())), &strictReader{src: src}
	if size == s.partBytes {
		body, size = io.MultiReader(body, rest), -1
	}
	_, err = s.client.PutObject(ctx, s.bucket, s.prefix+key, body, size, minio.PutObjectOptions{PartSize: uint64(s.partBytes)})
	return cmp.Or(sourceError(rest.err), s.explain("put", key, err))
}

// sourceError keeps a panic's value and stack out of the message, which a Handler may
// pass on to its peer. They are in the error's Err.
func sourceError(err error) error {
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		return &pipestream.Error{Code: pipestream.CodeHandlerFailed, Reason: crash.Name + " panicked", Err: crash}
	}
	return err
}

// A strictReader hides io.ErrUnexpectedEOF, which an upload in parts takes for the end.
type strictReader struct {
	src io.Reader
	err error
}

func (r *strictReader) Read(p []byte) (int, error) {
	n, err := r.src.Read(p)
	if err != nil && err != io.EOF {
		r.err, err = err, errors.New("the source failed")
	}
	return n, err
}

// Open implements storage.Store.
func (s *Store) Open(ctx context.Context, key string) (io.ReadCloser, error) {
	if err := objectkey.Check(key); err != nil {
		return nil, err
	}
	body, _, _, err := minio.Core{Client: s.client}.GetObject(ctx, s.bucket, s.prefix+key, minio.GetObjectOptions{})
	return body, s.explain("open", key, err)
}

// Delete implements storage.Store.
func (s *Store) Delete(ctx context.Context, key string) error {
	if err := objectkey.Check(key); err != nil {
		return err
	}
	return s.explain("delete", key, s.client.RemoveObject(ctx, s.bucket, s.prefix+key, minio.RemoveObjectOptions{}))
}

func (s *Store) explain(op, key string, err error) error {
	if err == nil {
		return nil
	}
	if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
		err = fs.ErrNotExist
	}
	return &fs.PathError{Op: op, Path: s.String() + key, Err: err}
}
