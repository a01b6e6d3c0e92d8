package wire

import "google.golang.org/protobuf/encoding/protowire"

// The Protobuf runtime handles maps by reflection, and nearly every entity has a
// link in its metadata. So the fields that most headers have are encoded and
// decoded by hand, and only the rest go through the runtime.

// The fields of an EntityHeader.
const (
	idField protowire.Number = iota + 1
	parentField
	scopeField
	layerField
	contentTypeField
	lengthField
	checksumField
	metadataField
	_ // chunk_info
	policyField
)

// The fields of an entry of the metadata.
const (
	keyField protowire.Number = iota + 1
	valueField
)

const (
	// maxShortLen is the largest length that takes one byte.
	maxShortLen = 0x7f
	// shortPrefixLen is the size of a tag and a length that each take one byte.
	shortPrefixLen = 2
)

// tagByte returns the tag of one of the fields above, which takes one byte.
func tagByte(field protowire.Number, fieldType protowire.Type) byte {
	return byte(protowire.EncodeTag(field, fieldType))
}
