package lazily

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/filelock"
)

// splitURL takes what follows the scheme as it is, so a path may have any character.
func splitURL(url string) (scheme, address string, _ error) {
	scheme, address, _ = strings.Cut(url, "://")
	if address == "" || scheme != "unix" && scheme != "tcp" && scheme != "tls" {
		return "", "", fmt.Errorf("lazily: %q is not unix://PATH, tcp://HOST:PORT or tls://HOST:PORT", url)
	}
	if scheme != "unix" {
		address = strings.TrimSuffix(address, "/")
	}
	return scheme, address, nil
}

// Dial is [Connect] to unix://PATH, tcp://HOST:PORT or tls://HOST:PORT.
func Dial(ctx context.Context, url string, opts *Options) (*Replica, error) {
	scheme, address, err := splitURL(url)
	if err != nil {
		return nil, err
	}
	secure := &tls.Dialer{Config: opts.withDefaults().TLSConfig}
	return Connect(ctx, func(ctx context.Context) (io.ReadWriteCloser, error) {
		if scheme == "tls" {
			return secure.DialContext(ctx, "tcp", address)
		}
		return new(net.Dialer).DialContext(ctx, scheme, address)
	}, opts)
}

// Listen returns a listener for [Server.Serve], at a URL as for [Dial]. Of opts it uses only TLSConfig.
//
// A socket file that nobody listens on, as a crash leaves, is replaced. Any other
// file is left alone. Who may connect depends on the umask and the folder.
func Listen(ctx context.Context, url string, opts *Options) (net.Listener, error) {
	scheme, address, err := splitURL(url)
	conf := opts.withDefaults().TLSConfig
	switch {
	case err != nil:
		return nil, err
	case scheme == "unix":
		return listenUnix(ctx, address)
	case scheme == "tls" && conf == nil:
		return nil, errors.New("lazily: listening on tls:// needs Options.TLSConfig")
	}
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err == nil && scheme == "tls" {
		ln = tls.NewListener(ln, conf)
	}
	return ln, err
}

func listenUnix(ctx context.Context, path string) (net.Listener, error) {
	// Of two processes that start at once, neither may take the other's new socket for a dead one.
	if folder, err := os.Open(filepath.Dir(path)); err == nil {
		defer folder.Close()
		patience, cancel := context.WithTimeout(ctx, linger) // anyone can lock a folder
		defer cancel()
		waits := backoff.Backoff{Min: time.Millisecond, Max: 20 * time.Millisecond}
		for locked := filelock.Try(folder); !locked && waits.Wait(patience) == nil; {
			locked = filelock.Try(folder)
		}
	}
	ln, err := new(net.ListenConfig).Listen(ctx, "unix", path)
	if err == nil {
		return ln, nil
	}
	if info, statErr := os.Lstat(path); statErr != nil || info.Mode().Type() != fs.ModeSocket {
		return nil, err
	}
	live, dialErr := new(net.Dialer).DialContext(ctx, "unix", path)
	if dialErr == nil {
		return nil, cmp.Or(live.Close(), err)
	}
	if !errors.Is(dialErr, errRefused) || os.Remove(path) != nil {
		return nil, err
	}
	return new(net.ListenConfig).Listen(ctx, "unix", path)
}

// keepAlive has the kernel notice a peer that is unreachable for about timeout.
// Where it cannot, only a write or Options.Heartbeat does.
func keepAlive(conn *net.TCPConn, timeout time.Duration) {
	const probes = 3
	step := timeout / (probes + 1)
	_ = conn.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: step, Interval: step, Count: probes})
	limitUnacknowledged(conn, timeout)
}

// hungUp reports whether err only says that the peer has gone.
func hungUp(err error) bool {
	return err == io.EOF || errors.Is(err, io.ErrClosedPipe) || errors.Is(err, errReset) || errors.Is(err, errBrokenPipe)
}
