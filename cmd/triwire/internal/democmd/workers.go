package democmd

import (
	"compress/gzip"
	"context"
	"io"
	"net"
	"runtime"
	"sync"

	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

const (
	handlersPerCPU = 2
	maxHandlers    = 16
)

// workers is a PipeStream server on loopback that gzips each part, and a connection to it.
type workers struct {
	server *pipestream.Server
	conn   *pipestream.Conn
}

func startWorkers(ctx context.Context) (*workers, error) {
	serverTLS, clientTLS, err := certs.Throwaway()
	if err != nil {
		return nil, err
	}
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}

	handlers := min(handlersPerCPU*runtime.GOMAXPROCS(0), maxHandlers)
	server := &pipestream.Server{
		TLSConfig: serverTLS,
		Handler:   new(gzipHandler),
		Options:   &pipestream.Options{MaxHandlers: handlers},
	}
	go server.Serve(ctx, socket) //nolint:errcheck // If Serve fails, so does Dial.

	uri := "pipestream://" + socket.LocalAddr().String() + "/demo"
	conn, err := pipestream.Dial(ctx, uri, clientTLS, &pipestream.Options{PartSize: transfer.DefaultPartSize})
	if err != nil {
		_ = server.Close() // Close never fails.
		return nil, err
	}
	return &workers{server: server, conn: conn}, nil
}

func (w *workers) stop(ctx context.Context) {
	transfer.HangUp(ctx, w.conn)
	_ = w.server.Close() // Close never fails.
}

// A gzipHandler makes a gzip member of each part. Members that follow each
// other are one valid gzip file.
type gzipHandler struct {
	// compressors holds idle *gzip.Writers, since a new one costs far more than compressing a small file.
	compressors sync.Pool
}

func (h *gzipHandler) ServeEntity(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	compressor, ok := h.compressors.Get().(*gzip.Writer)
	if !ok {
		compressor = gzip.NewWriter(nil)
	}
	defer h.compressors.Put(compressor)

	w.Header.ContentType = "application/gzip"
	compressor.Reset(w)
	if _, err := io.Copy(compressor, e.Body); err != nil {
		return err
	}
	return compressor.Close()
}
