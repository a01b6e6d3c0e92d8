package main

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/types/known/wrapperspb"

	data "github.com/triwire/triwire/proto/pipestream/data/v1"
)

const (
	grpcWindow = 64 << 20
	grpcBuffer = 256 << 10
)

func checksum(payload []byte) string {
	sum := sha256.Sum256(payload)
	return hex.EncodeToString(sum[:])
}

// grpcStream sends each entity as a Protobuf message on one stream, and gets batches of acks back on it.
func grpcStream(s site, acked func(id uint32)) (send func(id uint32, payload []byte)) {
	method := grpc.StreamDesc{StreamName: "Send", ClientStreams: true, ServerStreams: true, Handler: serveGRPC}
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(s.serverTLS)), grpc.ReadBufferSize(grpcBuffer),
		grpc.StaticStreamWindowSize(grpcWindow), grpc.StaticConnWindowSize(grpcWindow))
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "Bench", Streams: []grpc.StreamDesc{method}}, nil)
	var ln net.Listener
	s.atServer(func() { ln = must(net.Listen("tcp", s.host+":0")) })
	go func() { check(server.Serve(ln)) }()
	s.cleanup(server.Stop)

	client := must(grpc.NewClient("passthrough:///"+ln.Addr().String(),
		grpc.WithTransportCredentials(credentials.NewTLS(s.clientTLS)), grpc.WithWriteBufferSize(grpcBuffer),
		grpc.WithContextDialer(func(ctx context.Context, addr string) (conn net.Conn, err error) {
			s.atClient(func() { conn, err = new(net.Dialer).DialContext(ctx, "tcp", addr) })
			return conn, err
		})))
	s.closes(client)
	stream := must(client.NewStream(s.ctx, &method, "/Bench/Send"))
	go func() {
		for batch := new(wrapperspb.BytesValue); stream.RecvMsg(batch) == nil; {
			for ack := range slices.Chunk(batch.Value, ackSize) {
				acked(binary.BigEndian.Uint32(ack))
			}
		}
	}()
	return func(id uint32, payload []byte) {
		// A Blob has no number for an ID, so its size stands in.
		check(stream.SendMsg(&data.Blob{SizeBytes: new(int64(id)), Checksum: new(checksum(payload)), Content: &data.Blob_Data{Data: payload}}))
	}
}

func serveGRPC(_ any, stream grpc.ServerStream) error {
	acks := make(chan uint32, 1024)
	defer close(acks)
	go writeAcks(acks, func(batch []byte) error { return stream.SendMsg(wrapperspb.Bytes(batch)) })
	for blob := new(data.Blob); ; acks <- uint32(blob.GetSizeBytes()) {
		if err := stream.RecvMsg(blob); err != nil {
			return err
		}
		expect(checksum(blob.GetData()) == blob.GetChecksum(), "the SHA-256 that was sent")
	}
}
