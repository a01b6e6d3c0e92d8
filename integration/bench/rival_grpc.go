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
	// grpcAckQueue is how many acks may wait for the server's writer.
	grpcAckQueue = 1024
)

var grpcMethod = grpc.StreamDesc{
	StreamName:    "Send",
	ClientStreams: true,
	ServerStreams: true,
	Handler:       serveGRPC,
}

// checksum returns the SHA-256 of a payload, as a Blob spells it.
func checksum(payload []byte) string {
	sum := sha256.Sum256(payload)
	return hex.EncodeToString(sum[:])
}

// grpcStream is a rival that sends each entity as a Protobuf message on one
// stream, and gets batches of acks back on the same stream.
func grpcStream(s site, acked func(id uint32)) sendFunc {
	addr := startGRPC(s)
	client := dialGRPC(s, addr)
	stream := must(client.NewStream(s.ctx, &grpcMethod, "/Bench/Send"))
	go readGRPCAcks(stream, acked)

	return func(id uint32, payload []byte) {
		blob := &data.Blob{
			SizeBytes: new(int64(id)), // A Blob has no field for an ID, so its size stands in.
			Checksum:  new(checksum(payload)),
			Content:   &data.Blob_Data{Data: payload},
		}
		check(stream.SendMsg(blob))
	}
}

// startGRPC starts a server, and returns its address.
func startGRPC(s site) string {
	server := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(s.serverTLS)),
		grpc.ReadBufferSize(grpcBuffer),
		grpc.StaticStreamWindowSize(grpcWindow),
		grpc.StaticConnWindowSize(grpcWindow),
	)
	service := &grpc.ServiceDesc{ServiceName: "Bench", Streams: []grpc.StreamDesc{grpcMethod}}
	server.RegisterService(service, nil)

	var ln net.Listener
	s.atServer(func() { ln = must(net.Listen("tcp", s.serverHost+":0")) })
	go func() { check(server.Serve(ln)) }()
	s.cleanup(server.Stop)
	return ln.Addr().String()
}

// dialGRPC returns a client at the site's client end.
func dialGRPC(s site, addr string) *grpc.ClientConn {
	dial := func(ctx context.Context, addr string) (conn net.Conn, err error) {
		var dialer net.Dialer
		s.atClient(func() { conn, err = dialer.DialContext(ctx, "tcp", addr) })
		return conn, err
	}
	client := must(grpc.NewClient("passthrough:///"+addr,
		grpc.WithTransportCredentials(credentials.NewTLS(s.clientTLS)),
		grpc.WithWriteBufferSize(grpcBuffer),
		grpc.WithContextDialer(dial),
	))
	s.closeAtEnd(client)
	return client
}

// readGRPCAcks calls acked for each ack, until the stream ends.
func readGRPCAcks(stream grpc.ClientStream, acked func(id uint32)) {
	batch := new(wrapperspb.BytesValue)
	for {
		if err := stream.RecvMsg(batch); err != nil {
			return
		}
		for ack := range slices.Chunk(batch.Value, ackSize) {
			acked(binary.BigEndian.Uint32(ack))
		}
	}
}

// serveGRPC verifies and acknowledges each entity of a stream.
func serveGRPC(_ any, stream grpc.ServerStream) error {
	acks := make(chan uint32, grpcAckQueue)
	defer close(acks)
	go writeAcks(acks, func(batch []byte) error {
		return stream.SendMsg(wrapperspb.Bytes(batch))
	})

	blob := new(data.Blob)
	for {
		if err := stream.RecvMsg(blob); err != nil {
			return err
		}
		expect(checksum(blob.GetData()) == blob.GetChecksum(), "the SHA-256 that was sent")
		acks <- uint32(blob.GetSizeBytes())
	}
}
