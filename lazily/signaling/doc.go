// Package signaling has lazily's signaling server and its client. Peers of one
// session find each other through it, exchange what WebRTC needs, and can relay
// any JSON, which the server does not look into.
//
// Package lazilyrtc uses it to open data channels.
package signaling
