// Package storage puts payloads in object stores, so that only references travel.
//
// A [Vault] knows the stores and keys that its operator has given it, and reaches
// no others, whatever a reference names. [Vault.Put] stores a payload, encrypted
// if the Vault has keys, and [Vault.Open] streams it back, verified. [Resolve]
// does that in front of a handler.
//
// [Dir] is a store in a folder, and package s3 has one in a bucket. [Keyring] holds
// keys in memory, and a [KeyProvider] can stand for a key management service.
//
// For section 10.5 of the draft, [Vault.SealHeader] encrypts a header's fields, and
// [Keyring.Pseudonymize] replaces the names in one.
package storage
