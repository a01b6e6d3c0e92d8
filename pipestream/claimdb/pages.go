package claimdb

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"io"
	"math"
	"os"

	bolterrors "go.etcd.io/bbolt/errors"
)

// This file checks the pages of a bbolt file, of its format 2, with plain reads. bbolt maps the
// file and trusts all but its two meta pages. A wrong count or link makes it fault, recurse
// without end or allocate gigabytes, which no recover can stop, and its own Check does the same.

var native = binary.NativeEndian

const (
	boltMagic   = 0xED0CDAED
	boltVersion = 2

	pageHeaderLen   = 16
	metaLen         = 64 // with its checksum, which comes last
	elementLen      = 16
	bucketHeaderLen = 16
	pageIDLen       = 8

	minPageSize = 1 << 10
	maxPageSize = 1 << 24
	metaPages   = 2
	noFreelist  = math.MaxUint64
	// maxTreeDepth is far more than any file needs, since a branch has at least two children.
	maxTreeDepth = 100
)

// These are the kinds of page, and the flag of a leaf's element that holds a bucket.
const (
	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10

	bucketElement = 0x01
)

// A meta is what a meta page says of the transaction that wrote it.
type meta struct {
	pageSize       int64
	root, freelist uint64
	pages          uint64 // the number in use, free ones included
	txid           uint64
}

// readMeta returns the meta page that bbolt would use, once it has checked that the file has all its pages.
func readMeta(file *os.File) (meta, error) {
	info, err := file.Stat()
	if err != nil {
		return meta{}, err
	}
	m, err := newestMeta(file)
	if err != nil {
		return meta{}, err
	}
	if has := uint64(info.Size() / m.pageSize); has < m.pages {
		return meta{}, damagedf("%s is cut short, to %d of its %d pages", databaseName, has, m.pages)
	}
	return m, nil
}

// newestMeta needs only one of the two meta pages, since a power cut may tear the other.
func newestMeta(file io.ReaderAt) (meta, error) {
	first, err := metaAt(file, 0)
	if err == nil {
		second, err := metaAt(file, first.pageSize)
		if err == nil && second.txid > first.txid {
			return second, nil
		}
		return first, nil
	}

	for pageSize := int64(minPageSize); pageSize <= maxPageSize; pageSize *= 2 {
		if second, err := metaAt(file, pageSize); err == nil {
			return second, nil
		}
	}
	return meta{}, err
}

func metaAt(file io.ReaderAt, offset int64) (meta, error) {
	b := make([]byte, metaLen)
	_, err := file.ReadAt(b, offset+pageHeaderLen)
	if err != nil && err != io.EOF {
		return meta{}, err
	}
	m := meta{
		pageSize: int64(native.Uint32(b[8:])),
		root:     native.Uint64(b[16:]),
		freelist: native.Uint64(b[32:]),
		pages:    native.Uint64(b[40:]),
		txid:     native.Uint64(b[48:]),
	}
	sum := fnv.New64a()
	_, _ = sum.Write(b[:56]) // writing to a hash never fails

	switch {
	case native.Uint32(b) != boltMagic, m.pageSize < minPageSize, m.pageSize > maxPageSize:
		err = bolterrors.ErrInvalid
	case native.Uint32(b[4:]) != boltVersion:
		err = bolterrors.ErrVersionMismatch
	case native.Uint64(b[56:]) != sum.Sum64():
		err = bolterrors.ErrChecksum
	default:
		return m, nil
	}
	return meta{}, damagedf("%s has no sound meta page (%w)", databaseName, err)
}

// checkPages returns an error unless bbolt can read and change every page of file safely.
func checkPages(file io.ReaderAt, m meta) error {
	c := &pageChecker{file: file, meta: m, taken: make([]bool, m.pages)}
	if err := c.checkTree(m.root, keyRange{}, 0); err != nil {
		return err
	}
	if m.freelist == noFreelist {
		return nil
	}
	return c.checkFreelist()
}

// A pageChecker visits each page of one file at most once.
type pageChecker struct {
	file  io.ReaderAt
	meta  meta
	taken []bool // by page ID: it has been found in a tree, or to be free
}

// A page has its header, and any overflow pages after it.
type page []byte

func (p page) kind() uint16 { return native.Uint16(p[8:]) }
func (p page) count() int   { return int(native.Uint16(p[10:])) }

// A keyRange is what a branch promises of a child: its first key, and a key above all its keys. Either may be nil.
type keyRange struct {
	first, limit []byte
}

// An element is one entry of a branch or a leaf.
type element struct {
	key, value []byte
	isBucket   bool
	child      uint64
}

func badPage(id uint64) error {
	return damagedf("page %d of %s is not what its other pages say", id, databaseName)
}

// take notes a use of a page, and reports whether the file has that page to spare.
func (c *pageChecker) take(id uint64) bool {
	if id < metaPages || id >= c.meta.pages || c.taken[id] {
		return false
	}
	c.taken[id] = true
	return true
}

func (c *pageChecker) read(id uint64) (page, error) {
	if !c.take(id) {
		return nil, badPage(id)
	}
	offset := int64(id) * c.meta.pageSize
	p := make(page, c.meta.pageSize)
	if _, err := c.file.ReadAt(p, offset); err != nil {
		return nil, err
	}
	if native.Uint64(p) != id {
		return nil, badPage(id)
	}

	overflow := uint64(native.Uint32(p[12:]))
	if overflow == 0 {
		return p, nil
	}
	for i := range overflow {
		if !c.take(id + 1 + i) {
			return nil, badPage(id)
		}
	}
	p = make(page, int64(1+overflow)*c.meta.pageSize)
	_, err := c.file.ReadAt(p, offset)
	return p, err
}

func (c *pageChecker) checkTree(id uint64, keys keyRange, depth int) error {
	p, err := c.read(id)
	if err != nil {
		return err
	}
	return c.checkNode(id, p, keys, depth)
}

// checkNode checks a branch or a leaf that is in the page id, and all that is under it.
func (c *pageChecker) checkNode(id uint64, p page, keys keyRange, depth int) error {
	elements, ok := p.elements()
	if !ok || !keys.holds(elements) || depth > maxTreeDepth {
		return badPage(id)
	}

	for i, e := range elements {
		var err error
		if p.kind() == branchPage {
			childKeys := keyRange{first: e.key, limit: keys.limit}
			if i+1 < len(elements) {
				childKeys.limit = elements[i+1].key
			}
			err = c.checkTree(e.child, childKeys, depth+1)
		} else if e.isBucket {
			err = c.checkBucket(id, e.value, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkBucket checks a value that names the root of a tree, or has a small one's only leaf.
func (c *pageChecker) checkBucket(id uint64, value []byte, depth int) error {
	if len(value) < bucketHeaderLen {
		return badPage(id)
	}
	if root := native.Uint64(value); root != 0 {
		return c.checkTree(root, keyRange{}, depth)
	}

	inline := page(value[bucketHeaderLen:])
	isLeaf := len(inline) >= pageHeaderLen && native.Uint64(inline) == 0 && inline.kind() == leafPage
	if !isLeaf {
		return badPage(id)
	}
	return c.checkNode(id, inline, keyRange{}, depth)
}

// elements decodes a branch or a leaf, and reports whether it is one, with all its elements inside it.
func (p page) elements() ([]element, bool) {
	isNode := p.kind() == leafPage || p.kind() == branchPage && p.count() > 0
	if !isNode || pageHeaderLen+p.count()*elementLen > len(p) {
		return nil, false
	}

	elements := make([]element, p.count())
	for i := range elements {
		// An element says where its key is from its own start, and the value follows the key.
		b := p[pageHeaderLen+i*elementLen:]
		e := &elements[i]
		var start, keyLen, valueLen uint64
		if p.kind() == branchPage {
			start = uint64(native.Uint32(b))
			keyLen = uint64(native.Uint32(b[4:]))
			e.child = native.Uint64(b[8:])
		} else {
			e.isBucket = native.Uint32(b)&bucketElement != 0
			start = uint64(native.Uint32(b[4:]))
			keyLen = uint64(native.Uint32(b[8:]))
			valueLen = uint64(native.Uint32(b[12:]))
		}
		if keyLen == 0 || start+keyLen+valueLen > uint64(len(b)) {
			return nil, false
		}
		e.key = b[start:][:keyLen]
		e.value = b[start+keyLen:][:valueLen]
	}
	return elements, true
}

// holds reports whether the elements are in order, and are those that r promises.
func (r keyRange) holds(elements []element) bool {
	if len(elements) == 0 {
		return r.first == nil
	}
	if r.first != nil && !bytes.Equal(elements[0].key, r.first) {
		return false
	}
	for i := 1; i < len(elements); i++ {
		if bytes.Compare(elements[i-1].key, elements[i].key) >= 0 {
			return false
		}
	}
	return r.limit == nil || bytes.Compare(elements[len(elements)-1].key, r.limit) < 0
}

// checkFreelist comes after the trees, so that it finds a page that is both in use and free.
func (c *pageChecker) checkFreelist() error {
	id := c.meta.freelist
	p, err := c.read(id)
	if err != nil {
		return err
	}

	ids := p[pageHeaderLen:]
	count := uint64(p.count())
	if count == math.MaxUint16 {
		// A long list has its count in the place of its first ID.
		count = native.Uint64(ids)
		ids = ids[pageIDLen:]
	}
	if p.kind() != freelistPage || count > uint64(len(ids)/pageIDLen) {
		return badPage(id)
	}

	for i := range count {
		if !c.take(native.Uint64(ids[i*pageIDLen:])) {
			return badPage(id)
		}
	}
	return nil
}
