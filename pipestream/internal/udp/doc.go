// Package udp has the kernel hand over a burst of datagrams as one, where the
// kernel can. That is known as generic receive offload (GRO). quic-go sends whole
// bursts, but by itself receives their datagrams one by one.
package udp
