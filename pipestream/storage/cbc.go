package storage

import (
	"bytes"
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"io"

	"github.com/triwire/triwire/pipestream/internal/spool"
)

// openCBC decrypts AES-256-CBC with PKCS #7 padding. That mode does not notice
// changes, so nothing is released until all has passed the checksum. Bad padding
// gives the same error after the same work, or it would tell of the plaintext.
func (v *Vault) openCBC(src io.Reader, key, iv []byte, want *expectation) (io.ReadCloser, error) {
	if want.hash == nil || len(iv) != aes.BlockSize {
		return nil, invalid("an object in AES-256-CBC needs a checksum, and an iv of %d bytes", aes.BlockSize)
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	plain := spool.NewStore(v.SpoolDir, 1<<20, cmp.Or(v.MaxSpoolBytes, spool.DefaultDisk)).NewBuffer()
	size, sound, err := decryptBlocks(plain, src, cipher.NewCBCDecrypter(block, iv))
	if err == nil {
		_, err = io.Copy(io.Discard, want.check(io.NewSectionReader(plain, 0, size)))
		if err != nil || !sound {
			err = corrupt("the object does not decrypt to its checksum")
		}
	}
	if err != nil {
		plain.Close()
		return nil, err
	}
	return readCloser{io.NewSectionReader(plain, 0, size), func() error {
		plain.Close()
		return nil
	}}, nil
}

// decryptBlocks returns the size without the padding, and whether that is sound.
func decryptBlocks(dst *spool.Buffer, src io.Reader, mode cipher.BlockMode) (size int64, sound bool, _ error) {
	buf, last := make([]byte, segmentLen), make([]byte, aes.BlockSize)
	for {
		n, end := io.ReadFull(src, buf)
		if end != nil && end != io.EOF && end != io.ErrUnexpectedEOF {
			return 0, false, end
		}
		blocks := buf[:n-n%aes.BlockSize]
		mode.CryptBlocks(blocks, blocks)
		if _, err := dst.Write(blocks); err != nil {
			return 0, false, err
		}
		if copy(last, blocks[max(len(blocks)-aes.BlockSize, 0):]); end != nil {
			padding := int(min(last[aes.BlockSize-1], aes.BlockSize))
			sound = n == len(blocks) && padding > 0 && bytes.HasSuffix(last, bytes.Repeat([]byte{byte(padding)}, padding))
			return dst.Len() - int64(padding), sound, nil
		}
	}
}
