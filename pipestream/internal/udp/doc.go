// Package udp has the kernel hand over a burst of datagrams as one, where it can.
// quic-go sends bursts so, but takes them in one by one.
package udp
