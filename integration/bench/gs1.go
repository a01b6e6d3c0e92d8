package main

import (
	"bytes"
	"hash/crc32"
	"io"

	"github.com/triwire/triwire/gs1"
)

// framePayloads returns 1 MiB of payloads of one size, and how many passes over them make a trial.
func framePayloads(r *run, size int) (payloads [][]byte, passes int) {
	const totalBytes = 1 << 20
	return randomChunks(totalBytes/size, size), r.scaled(min(2*size, 1000))
}

// writeAll writes each payload as a frame with a CRC.
func writeAll(dst io.Writer, payloads [][]byte) {
	w := gs1.NewWriter(dst, &gs1.WriterOptions{CRC: true})
	for i, p := range payloads {
		check(w.Write(gs1.Frame{SID: 1, Seq: uint64(i), Kind: gs1.KindPatch, Payload: p}))
	}
}

// readAll reads what writeAll wrote. It relies on the Reader to check each payload against its CRC.
func readAll(stream []byte, payloads [][]byte) {
	in := gs1.NewReader(bytes.NewReader(stream), nil)
	for i, p := range payloads {
		f, err := in.Read()
		headerOK := err == nil && f.HasCRC && f.Seq == uint64(i)
		expect(headerOK && len(f.Payload) == len(p) && f.Payload[0] == p[0], "the frame that was written")
	}
	_, err := in.Read()
	expect(err == io.EOF, "the end of the stream")
}

// copyAndChecksum times what no reader or writer can do without: one copy and a CRC-32 of each payload.
func copyAndChecksum(payloads [][]byte, passes int) trial {
	buf := make([]byte, len(payloads[0]))
	var want uint32
	for _, p := range payloads {
		want += crc32.ChecksumIEEE(p)
	}

	return func() float64 {
		perPass := secondsPerCall(passes, func() {
			var sum uint32
			for _, p := range payloads {
				copy(buf, p)
				sum += crc32.ChecksumIEEE(buf)
			}
			expect(sum == want, "the same CRCs")
		})
		return perPass / float64(len(payloads))
	}
}

// readFrames times the reading of a frame with a payload of the given size.
func readFrames(size int) setUpFunc {
	return func(r *run) (ours, peer trial, err error) {
		payloads, passes := framePayloads(r, size)
		var stream bytes.Buffer
		writeAll(&stream, payloads)

		ours = func() float64 {
			perPass := secondsPerCall(passes, func() { readAll(stream.Bytes(), payloads) })
			return perPass / float64(len(payloads))
		}
		return ours, copyAndChecksum(payloads, passes), nil
	}
}

// writeFrames times the writing of a small frame. It gives the Writer one frame at a time.
func writeFrames(r *run) (ours, peer trial, err error) {
	payloads, passes := framePayloads(r, 64)
	var stream bytes.Buffer

	ours = func() float64 {
		perPass := secondsPerCall(passes, func() {
			stream.Reset()
			writeAll(&stream, payloads)
		})
		readAll(stream.Bytes(), payloads)
		return perPass / float64(len(payloads))
	}
	return ours, copyAndChecksum(payloads, passes), nil
}
