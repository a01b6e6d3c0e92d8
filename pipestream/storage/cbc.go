package storage

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"io"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

const (
	// cbcMemory is how much of an object's plaintext stays in memory. The rest goes to a file.
	cbcMemory = 1 << 20
	// cbcReadLen is how much is decrypted at a time. It is a multiple of the block size.
	cbcReadLen = 64 << 10
)

// openCBC decrypts AES-256-CBC with PKCS #7 padding. That mode does not notice
// changes, so nothing is released until all has passed the checksum.
func (v *Vault) openCBC(src io.Reader, key, iv []byte, want *expectation) (io.ReadCloser, error) {
	if want.hash == nil || len(iv) != aes.BlockSize {
		return nil, invalid("an object in AES-256-CBC needs a checksum, and an iv of %d bytes", aes.BlockSize)
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}

	maxDisk := v.MaxSpoolBytes
	option.Default(&maxDisk, spool.DefaultDisk)
	plain := spool.NewStore(v.SpoolDir, cbcMemory, maxDisk).NewBuffer()
	size, paddingOK, err := decryptBlocks(plain, src, cipher.NewCBCDecrypter(block, iv))
	if err != nil {
		plain.Close()
		return nil, err
	}

	// Bad padding gives the same error after the same work as a bad checksum.
	// Otherwise the answers to forged objects would reveal the plaintext.
	_, err = io.Copy(io.Discard, want.check(io.NewSectionReader(plain, 0, size)))
	if err != nil || !paddingOK {
		plain.Close()
		return nil, corrupt("the object does not decrypt to its checksum")
	}

	closePlain := func() error {
		plain.Close()
		return nil
	}
	return readCloser{Reader: io.NewSectionReader(plain, 0, size), close: closePlain}, nil
}

// decryptBlocks decrypts all of src into dst. It returns the size of the plaintext
// without its padding, and whether that padding is well formed.
func decryptBlocks(dst *spool.Buffer, src io.Reader, mode cipher.BlockMode) (size int64, paddingOK bool, err error) {
	buf := make([]byte, cbcReadLen)
	lastBlock := make([]byte, aes.BlockSize)
	for {
		n, err := io.ReadFull(src, buf)
		ended := err == io.EOF || err == io.ErrUnexpectedEOF
		if err != nil && !ended {
			return 0, false, err
		}

		leftOver := n % aes.BlockSize
		blocks := buf[:n-leftOver]
		mode.CryptBlocks(blocks, blocks)
		if _, err := dst.Write(blocks); err != nil {
			return 0, false, err
		}
		if len(blocks) > 0 {
			copy(lastBlock, blocks[len(blocks)-aes.BlockSize:])
		}

		if ended {
			padding, ok := paddingOf(lastBlock)
			return dst.Len() - int64(padding), ok && leftOver == 0, nil
		}
	}
}

// paddingOf returns the length of the PKCS #7 padding that ends a block, and whether it is well formed.
func paddingOf(block []byte) (n int, ok bool) {
	length := min(block[aes.BlockSize-1], aes.BlockSize)
	padding := bytes.Repeat([]byte{length}, int(length))
	return len(padding), length > 0 && bytes.HasSuffix(block, padding)
}
