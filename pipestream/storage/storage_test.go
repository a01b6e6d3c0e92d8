package storage_test

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/storage"
	datav1 "github.com/triwire/triwire/proto/pipestream/data/v1"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

const segment = 64 << 10

func key(n byte) []byte { return bytes.Repeat([]byte{'A' + n}, 32) }

func noise(n int) []byte {
	b := make([]byte, n)
	Must(rand.NewChaCha8([32]byte{}).Read(b))
	return b
}

func vaultIn(t testing.TB, folder string) (*storage.Vault, *storage.Keyring) {
	dir, keys := Must(storage.OpenDir("main", folder)), new(storage.Keyring)
	t.Cleanup(func() { _ = dir.Close() })
	require.NoError(t, keys.Add("k1", key(1)))
	return &storage.Vault{Stores: []storage.Store{dir}, Keys: []storage.KeyProvider{keys}, Context: map[string]string{"tenant": "a"}}, keys
}

func open(t testing.TB, v *storage.Vault, blob *data.Blob) ([]byte, error) {
	content, err := v.Open(t.Context(), blob)
	if err != nil {
		return nil, err
	}
	defer content.Close()
	return io.ReadAll(content)
}

func TestPutAndOpenAtEverySize(t *testing.T) {
	folder := t.TempDir()
	encrypting, _ := vaultIn(t, folder)
	for _, v := range []*storage.Vault{encrypting, {Stores: encrypting.Stores}} {
		for _, size := range []int{0, 17, segment - 1, segment, segment + 1, 3 * segment} {
			content := noise(size)
			blob := Must(v.Put(t.Context(), "a/b", iotest.HalfReader(bytes.NewReader(content))))
			require.Equal(t, content, Must(open(t, v, blob)))
			stored := Must(os.ReadFile(filepath.Join(folder, "a", "b")))
			require.Equal(t, v != encrypting || size == 0, bytes.Contains(stored, content[:min(size, 16)]))

			require.NoError(t, os.WriteFile(filepath.Join(folder, "a", "b"), append(stored, 0), 0o666))
			_, err := open(t, v, blob)
			require.ErrorIs(t, err, pipestream.CodeIntegrity)
		}
	}
}

func TestAnyChangeToAnEncryptedObjectIsNoticed(t *testing.T) {
	folder := t.TempDir()
	v, _ := vaultIn(t, folder)
	content := noise(3 * segment)
	blob := Must(v.Put(t.Context(), "o", bytes.NewReader(content)))
	blob.Checksum, blob.SizeBytes = nil, nil // the segments have to notice by themselves
	good := Must(os.ReadFile(filepath.Join(folder, "o")))
	magic, s := good[:4], slices.Collect(slices.Chunk(good[4:], segment+16))
	flipped := slices.Clone(s[1])
	flipped[9]++
	for _, pieces := range [][][]byte{
		{}, {magic}, {magic, s[0], s[1]}, {magic, s[0], s[2]}, {magic, s[1], s[0], s[2]}, {magic, s[0], flipped, s[2]}, {good, s[2]}, {good[:len(good)-1]},
	} {
		require.NoError(t, os.WriteFile(filepath.Join(folder, "o"), slices.Concat(pieces...), 0o666))
		released, err := open(t, v, blob)
		require.ErrorIs(t, err, pipestream.CodeIntegrity)
		require.True(t, bytes.HasPrefix(content, released))
	}
	good[3] = 2
	require.NoError(t, os.WriteFile(filepath.Join(folder, "o"), good, 0o666))
	_, err := open(t, v, blob)
	require.ErrorContains(t, err, "version 2")
}

func TestOnlyConfiguredStoresAndKeysAreReachable(t *testing.T) {
	outside := t.TempDir()
	folder := filepath.Join(outside, "store")
	v, _ := vaultIn(t, folder)
	require.NoError(t, os.WriteFile(filepath.Join(outside, "secret"), []byte("secret"), 0o666))
	require.NoError(t, os.Symlink(outside, filepath.Join(folder, "link")))
	blob := Must(v.Put(t.Context(), "o", strings.NewReader("x")))
	type ref = *pb.FileStorageReference
	for want, edit := range map[string]func(ref){
		`"other" of the provider "file" is not configured`: func(r ref) { r.Bucket = new("other") },
		`provider "s3" is not configured`:                  func(r ref) { r.Provider = new("s3") },
		`"../secret" is not a plain path`:                  func(r ref) { r.Key = new("../secret") },
		`secret" is not a plain path`:                      func(r ref) { r.Key = new(filepath.Join(outside, "secret")) },
		"escapes":                                          func(r ref) { r.Key = new("link/secret") },
		`"vault" is not configured`:                        func(r ref) { r.Encryption.KeyProvider = new("vault") },
		`has no key "k9"`:                                  func(r ref) { r.Encryption.KeyId = new("k9") },
		"another encryption context":                       func(r ref) { r.Encryption.Context["tenant"] = "b" },
		"the wrapped key does not open":                    func(r ref) { r.Encryption.Context["more"] = "b" },
		"does not decrypt":                                 func(r ref) { r.Encryption.Iv[0]++ },
		"is neither":                                       func(r ref) { r.Encryption.Algorithm = new("ROT13") },
	} {
		edited := proto.CloneOf(blob)
		edit(edited.GetStorageRef())
		_, err := open(t, v, edited)
		require.ErrorContains(t, err, want)
	}
	for _, key := range []string{"../x", "/x", "a/../../x", `..\x`, "link/x", "", "."} {
		_, err := v.Put(t.Context(), key, strings.NewReader("x"))
		require.Error(t, err, key)
	}
	require.Len(t, Must(os.ReadDir(outside)), 2)
}

func TestPutThatFailsChangesNothing(t *testing.T) {
	folder := t.TempDir()
	v, _ := vaultIn(t, folder)
	blob := Must(v.Put(t.Context(), "o", strings.NewReader("old")))
	_, err := v.Put(t.Context(), "o", io.MultiReader(bytes.NewReader(noise(2*segment)), iotest.ErrReader(io.ErrUnexpectedEOF)))
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	require.Equal(t, "old", string(Must(open(t, v, blob))))
	require.Len(t, Must(os.ReadDir(folder)), 1)

	for range 2 {
		require.NoError(t, v.Stores[0].Delete(t.Context(), "o"))
	}
	_, err = open(t, v, blob)
	require.ErrorIs(t, err, fs.ErrNotExist)
}

func TestKeyRotation(t *testing.T) {
	v, keys := vaultIn(t, t.TempDir())
	old := Must(v.Put(t.Context(), "old", strings.NewReader("1")))
	require.NoError(t, keys.Add("k2", key(2)))
	require.Error(t, keys.Add("k2", key(3)))
	require.Error(t, keys.Add("k3", key(3)[1:]))
	fresh, rewrapped := Must(v.Put(t.Context(), "new", strings.NewReader("2"))), Must(v.Rewrap(t.Context(), old))
	require.Equal(t, "k2", fresh.GetStorageRef().GetEncryption().GetKeyId())
	require.Equal(t, "1", string(Must(open(t, v, old))))

	keys.Remove("k1")
	require.Equal(t, "1", string(Must(open(t, v, rewrapped))))
	_, err := open(t, v, old)
	require.ErrorContains(t, err, `no key "k1"`)
}

// A spy notes the keys that it is given to wrap.
type spy struct {
	storage.KeyProvider
	keys [][]byte
}

func (s *spy) Wrap(ctx context.Context, key []byte, binding map[string]string) (string, []byte, error) {
	s.keys = append(s.keys, slices.Clone(key))
	return s.KeyProvider.Wrap(ctx, key, binding)
}

func TestNoKeyMaterialInLogsOrHeaders(t *testing.T) {
	v, keys := vaultIn(t, t.TempDir())
	var seen bytes.Buffer
	Must(fmt.Fprintf(&seen, "%v %+v %#v %s %x %+v", keys, keys, keys, keys, keys, v))
	slog.New(slog.NewTextHandler(&seen, nil)).Info("", "keys", keys, "vault", v)
	slog.New(slog.NewJSONHandler(&seen, nil)).Info("", "keys", keys, "vault", v)
	require.Contains(t, seen.String(), `Keyring["k1"]`)

	wrapping := &spy{KeyProvider: keys}
	v.Keys[0] = wrapping
	seen.Write(Must(proto.Marshal(Must(v.Put(t.Context(), "o", strings.NewReader("x"))))))
	seen.Write(Must(base64.StdEncoding.DecodeString(Must(v.SealHeader(t.Context(), pipestream.Header{})).Metadata["sealed-header"])))
	require.NotEqual(t, wrapping.keys[0], wrapping.keys[1])
	for _, k := range append(wrapping.keys, key(1)) {
		for _, form := range []string{string(k), hex.EncodeToString(k), base64.StdEncoding.EncodeToString(k), fmt.Sprintf("%d", k)} {
			require.NotContains(t, seen.String(), form)
		}
	}
}

func TestCBCIsReleasedOnlyAfterItsChecksum(t *testing.T) {
	v, keys := vaultIn(t, t.TempDir())
	for _, size := range []int{0, 15, 16, segment, 2<<20 + 5} {
		content, iv := noise(size), key(5)[:16]
		padding := 16 - size%16
		object := append(slices.Clone(content), bytes.Repeat([]byte{byte(padding)}, padding)...)
		cipher.NewCBCEncrypter(Must(aes.NewCipher(key(4))), iv).CryptBlocks(object, object)
		id, wrapped, err := keys.Wrap(t.Context(), key(4), v.Context)
		require.NoError(t, err)
		sum := md5.Sum(content)
		blob := &data.Blob{
			Checksum: new(hex.EncodeToString(sum[:])), ChecksumType: datav1.ChecksumType_CHECKSUM_TYPE_MD5.Enum(),
			Content: &datav1.Blob_StorageRef{StorageRef: &pb.FileStorageReference{
				Provider: new("file"), Bucket: new("main"), Key: new("o"),
				Encryption: &pb.EncryptionMetadata{Algorithm: new("AES-256-CBC"), KeyProvider: new("local"), KeyId: &id, WrappedKey: wrapped, Iv: iv, Context: v.Context},
			}},
		}
		put := func(object []byte) { require.NoError(t, v.Stores[0].Put(t.Context(), "o", bytes.NewReader(object))) }
		put(object)
		require.Equal(t, content, Must(open(t, v, blob)))

		// A negative limit gives the default, as zero does.
		negative := *v
		negative.MaxSpoolBytes = -1
		require.Equal(t, content, Must(open(t, &negative, blob)))

		// Damage to the content and to the padding cannot be told apart.
		first, last := slices.Clone(object), slices.Clone(object)
		first[0]++
		last[len(last)-1]++
		for _, damaged := range [][]byte{first, last, object[:len(object)-1], nil} {
			put(damaged)
			_, err := v.Open(t.Context(), blob)
			require.EqualError(t, err, "pipestream: PIPESTREAM_INTEGRITY_ERROR: the object does not decrypt to its checksum")
		}
		blob.Checksum = nil
		_, err = v.Open(t.Context(), blob)
		require.ErrorContains(t, err, "needs a checksum")
	}
}

func TestSealedHeadersAndPseudonyms(t *testing.T) {
	v, keys := vaultIn(t, t.TempDir())
	h := pipestream.Header{ContentType: "text/plain", Layer: 2, DocID: "salaries", Owner: &pipestream.Ownership{OwnerID: "a"}, Metadata: map[string]string{"path": "hr/2025.txt", "k": "v"}}
	sealed, empty := Must(v.SealHeader(t.Context(), h)), Must(v.SealHeader(t.Context(), pipestream.Header{}))
	text := sealed.Metadata["sealed-header"]
	require.Equal(t, pipestream.Header{ContentType: "application/octet-stream", Owner: h.Owner, Metadata: map[string]string{"sealed-header": text}}, sealed)
	require.NotContains(t, string(Must(base64.StdEncoding.DecodeString(text))), "salaries")
	require.Len(t, empty.Metadata["sealed-header"], len(text))
	require.Equal(t, h, Must(v.OpenHeader(t.Context(), sealed)))
	require.Equal(t, h, Must(v.OpenHeader(t.Context(), h)))
	for _, bad := range []string{"!", text[:len(text)-12] + "AAAA" + text[len(text)-8:]} {
		_, err := v.OpenHeader(t.Context(), pipestream.Header{Metadata: map[string]string{"sealed-header": bad}})
		require.ErrorAs(t, err, new(*pipestream.Error))
	}

	hidden := Must(keys.Pseudonymize("k1", h))
	require.Equal(t, "hr/2025.txt", h.Metadata["path"])
	require.Equal(t, map[string]string{"path": Must(keys.Pseudonym("k1", "hr/2025.txt")), "k": "v"}, hidden.Metadata)
	require.Regexp(t, "^[0-9a-f]{32}$", hidden.DocID)
	require.NoError(t, keys.Add("k2", key(2)))
	require.Equal(t, hidden, Must(keys.Pseudonymize("k1", h)))
	require.NotEqual(t, hidden.DocID, Must(keys.Pseudonymize("", h)).DocID)
}

func TestResolve(t *testing.T) {
	folder := t.TempDir()
	v, _ := vaultIn(t, folder)
	conn := Connect(t, storage.Resolve(v, pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		_, err := io.CopyN(w, e.Body, 3)
		return err
	})), nil)
	send := func(blobs ...*data.Blob) (string, error) {
		h, payload, _ := data.Marshal(pipestream.Header{}, data.Bag(blobs...))
		var out strings.Builder
		_, err := conn.Process(Context(t), &out, h, bytes.NewReader(payload))
		return out.String(), err
	}
	blob := Must(v.Put(t.Context(), "o", strings.NewReader("abc"+string(noise(2*segment)))))
	require.Equal(t, "abc", Must(send(blob)))
	require.Equal(t, "xyz", Must(send(&data.Blob{Content: &datav1.Blob_Data{Data: []byte("xyz")}})))
	_, err := send(blob, blob)
	require.ErrorIs(t, err, pipestream.CodeEntityInvalid)

	h, bag, _ := data.Marshal(pipestream.Header{}, data.Bag(blob))
	var content strings.Builder
	Must(Connect(t, storage.Resolve(v, nil), nil).Process(Context(t), &content, h, bytes.NewReader(bag)))
	require.Equal(t, 3+2*segment, content.Len())
	_, err = v.Open(t.Context(), nil)
	require.ErrorIs(t, err, pipestream.CodeEntityInvalid)
	object := Must(v.Open(t.Context(), blob))
	require.NoError(t, errors.Join(object.Close(), object.Close()))

	// The handler reads only the start, and damage at the end still fails the entity.
	require.NoError(t, os.Truncate(filepath.Join(folder, "o"), 2*segment))
	_, err = send(blob)
	require.ErrorIs(t, err, pipestream.CodeIntegrity)
}

// The files in testdata are what this format version wrote, and have to open in every release.
func TestVersion1Opens(t *testing.T) {
	v, keys := vaultIn(t, "testdata/v1")
	var blob data.Blob
	require.NoError(t, proto.Unmarshal(Must(os.ReadFile("testdata/v1/blob.pb")), &blob))
	require.Equal(t, noise(segment+100), Must(open(t, v, &blob)))
	sealed := pipestream.Header{Metadata: map[string]string{"sealed-header": string(Must(os.ReadFile("testdata/v1/sealed-header")))}}
	require.Equal(t, "doc", Must(v.OpenHeader(t.Context(), sealed)).DocID)
	require.Equal(t, string(Must(os.ReadFile("testdata/v1/pseudonym"))), Must(keys.Pseudonym("k1", "doc")))
}

func FuzzOpen(f *testing.F) {
	v, _ := vaultIn(f, "testdata/v1")
	f.Add(Must(os.ReadFile("testdata/v1/blob.pb")), Must(base64.StdEncoding.DecodeString(string(Must(os.ReadFile("testdata/v1/sealed-header"))))))
	f.Fuzz(func(t *testing.T, reference, sealed []byte) {
		var blob data.Blob
		if proto.Unmarshal(reference, &blob) == nil {
			if content, err := open(t, v, &blob); err == nil && blob.GetStorageRef().GetEncryption() != nil {
				require.Equal(t, noise(segment+100), content)
			}
		}
		if h, err := v.OpenHeader(t.Context(), pipestream.Header{Metadata: map[string]string{"sealed-header": base64.StdEncoding.EncodeToString(sealed)}}); err == nil {
			require.Equal(t, "doc", h.DocID)
		}
	})
}
