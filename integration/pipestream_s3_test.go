package integration

import (
	"archive/tar"
	"bytes"
	"crypto/rand"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
	"github.com/triwire/triwire/pipestream/storage"
	"github.com/triwire/triwire/pipestream/storage/s3"
)

const seaweedIdentities = `{"identities":[{"name":"test","credentials":[{"accessKey":"key","secretKey":"secret"}],"actions":["Admin"]}]}`

// startSeaweed returns an empty bucket, and a client of its own to look into it.
func startSeaweed(t *testing.T) (s3.Config, *minio.Client) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "s3.json"), []byte(seaweedIdentities), 0o600))
	cmd := exec.Command(tool(t, "weed"), "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
		"-master.volumeSizeLimitMB=64", "-volume.max=32", "-volume.minFreeSpace=0", "-s3", "-s3.config=s3.json",
		"-s3.port.iceberg=0", "-s3.port.lance=0", "-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock")
	ports := freePorts(8)
	for i, part := range []string{"s3", "master", "volume", "filer"} {
		cmd.Args = append(cmd.Args, "-"+part+".port="+ports[2*i], "-"+part+".port.grpc="+ports[2*i+1])
	}
	var log bytes.Buffer
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.Env = dir, &log, &log, []string{"HOME=" + dir}
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_, _ = cmd.Process.Kill(), cmd.Wait()
		if t.Failed() {
			t.Log(&log)
		}
	})

	client := must(minio.New("127.0.0.1:"+ports[0], &minio.Options{Creds: credentials.NewStaticV4("key", "secret", ""), Region: "us-east-1"}))
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		assert.NoError(c, client.MakeBucket(t.Context(), "docs", minio.MakeBucketOptions{}))
	}, 3*time.Minute, 100*time.Millisecond)
	return s3.Config{Endpoint: client.EndpointURL().String(), Bucket: "docs", AccessKey: "key", SecretKey: "secret", PartBytes: 5 << 20}, client
}

func readAll(r io.ReadCloser, err error) []byte {
	defer must(r, err).Close()
	return must(io.ReadAll(r))
}

func tarOf(files map[string]string) *bytes.Buffer {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		must(0, w.WriteHeader(&tar.Header{Name: name, Size: int64(len(files[name]))}))
		must(io.WriteString(w, files[name]))
	}
	return must(&b, w.Close())
}

func TestS3(t *testing.T) {
	config, client := startSeaweed(t)
	ctx, store := within(t, 5*time.Minute), must(s3.New(config))
	large := make([]byte, 11<<20)
	rand.Read(large)
	keysUnder := func(prefix string) (keys []string) {
		for object := range client.ListObjects(ctx, "docs", minio.ListObjectsOptions{Prefix: prefix, Recursive: true}) {
			keys = append(keys, must(object.Key, object.Err))
		}
		return keys
	}

	t.Run("objects of every size and name", func(t *testing.T) {
		for key, size := range map[string]int{"empty": 0, "a b/ü+%2F?#&.txt": 10, "one part": 5 << 20, "two parts": 10 << 20, "three parts": 11 << 20} {
			require.NoError(t, store.Put(ctx, key, bytes.NewReader(large[:size])))
			require.True(t, bytes.Equal(large[:size], readAll(store.Open(ctx, key))), key)
			require.Equal(t, []string{key}, keysUnder(""))
			require.NoError(t, store.Delete(ctx, key))
			_, err := store.Open(ctx, key)
			require.ErrorIs(t, err, fs.ErrNotExist)
			require.NoError(t, store.Delete(ctx, key), "deleting what is missing")
		}
	})

	t.Run("a source that fails leaves the old object", func(t *testing.T) {
		require.NoError(t, store.Put(ctx, "kept", strings.NewReader("old")))
		for _, size := range []int{10, 6 << 20} {
			err := store.Put(ctx, "kept", io.MultiReader(bytes.NewReader(large[:size]), iotest.ErrReader(io.ErrUnexpectedEOF)))
			require.ErrorIs(t, err, io.ErrUnexpectedEOF)
			require.Equal(t, "old", string(readAll(store.Open(ctx, "kept"))))
		}
		for upload := range client.ListIncompleteUploads(ctx, "docs", "", true) {
			t.Errorf("an upload is left: %+v", upload)
		}
	})

	t.Run("a wrong secret", func(t *testing.T) {
		wrong := config
		wrong.SecretKey = "guess"
		_, err := must(s3.New(wrong)).Open(ctx, "kept")
		require.ErrorContains(t, err, "signature")
	})

	t.Run("an encrypted reference", func(t *testing.T) {
		keys := new(storage.Keyring)
		require.NoError(t, keys.Add("k", large[:32]))
		vault := &storage.Vault{Stores: []storage.Store{store}, Keys: []storage.KeyProvider{keys}}
		blob := must(vault.Put(ctx, "secret", bytes.NewReader(large)))
		require.False(t, bytes.Contains(readAll(store.Open(ctx, "secret")), large[100:132]))
		require.True(t, bytes.Equal(large, readAll(vault.Open(ctx, blob))))
	})

	t.Run("the sink, twice", func(t *testing.T) {
		conn := newSite(t).dial(&pipestream.Server{Handler: stage.Parse(stage.Archive(nil), stage.Sink(sink.Storage(store, nil)), nil)})
		for _, text := range []string{"first", "second"} {
			must(conn.Process(ctx, io.Discard, pipestream.Header{DocID: "book"}, tarOf(map[string]string{"a.txt": text, "b/c.txt": "c"})))
			require.Equal(t, []string{"book/a.txt", "book/b/c.txt"}, keysUnder("book/"))
			require.Equal(t, text, string(readAll(store.Open(ctx, "book/a.txt"))))
		}
	})
}
