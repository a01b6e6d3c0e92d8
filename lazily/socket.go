package lazily

import (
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
	"github.com/triwire/triwire/internal/redact"
)

const (
	// folderLockPatience bounds the wait for the lock of a socket's folder, which anyone can hold.
	folderLockPatience = time.Second

	// keepAliveProbes is how many probes a TCP peer may leave unanswered.
	keepAliveProbes = 3
)

// splitURL takes what follows the scheme as it is, so a path may have any character.
func splitURL(url string) (scheme, address string, err error) {
	scheme, address, _ = strings.Cut(url, "://")
	isKnown := scheme == "unix" || scheme == "tcp" || scheme == "tls"
	if !isKnown || address == "" {
		return "", "", fmt.Errorf("lazily: %q is not unix://PATH, tcp://HOST:PORT or tls://HOST:PORT", redact.URL(url))
	}
	if scheme == "unix" {
		return scheme, address, nil
	}

	// Package net would refuse these too, and quote them.
	if strings.ContainsAny(address, "@?#") {
		return "", "", fmt.Errorf("lazily: the URL of %s has a user, a query or a fragment, which a socket cannot take", redact.URL(url))
	}
	return scheme, strings.TrimSuffix(address, "/"), nil
}

// Dial is [Connect] to unix://PATH, tcp://HOST:PORT or tls://HOST:PORT.
func Dial(ctx context.Context, url string, opts *Options) (*Replica, error) {
	scheme, address, err := splitURL(url)
	if err != nil {
		return nil, err
	}

	var plain net.Dialer
	secure := tls.Dialer{Config: opts.withDefaults().TLSConfig}
	dial := func(ctx context.Context) (io.ReadWriteCloser, error) {
		if scheme == "tls" {
			return secure.DialContext(ctx, "tcp", address)
		}
		return plain.DialContext(ctx, scheme, address)
	}
	return Connect(ctx, dial, opts)
}

// Listen returns a listener for [Server.Serve], at a URL as for [Dial]. Of opts it uses only TLSConfig.
//
// A socket file that nobody listens on, as a crash leaves, is replaced. Any other
// file is left alone. Who may connect depends on the umask and the folder.
func Listen(ctx context.Context, url string, opts *Options) (net.Listener, error) {
	scheme, address, err := splitURL(url)
	if err != nil {
		return nil, err
	}
	switch scheme {
	case "unix":
		return listenUnix(ctx, address)
	case "tls":
		return listenTLS(ctx, address, opts.withDefaults().TLSConfig)
	default:
		return listen(ctx, "tcp", address)
	}
}

func listen(ctx context.Context, network, address string) (net.Listener, error) {
	var config net.ListenConfig
	return config.Listen(ctx, network, address)
}

func listenTLS(ctx context.Context, address string, config *tls.Config) (net.Listener, error) {
	if config == nil {
		return nil, errors.New("lazily: listening on tls:// needs Options.TLSConfig")
	}
	ln, err := listen(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return tls.NewListener(ln, config), nil
}

// listenUnix listens at path, in place of a dead socket if there is one.
func listenUnix(ctx context.Context, path string) (net.Listener, error) {
	// Of two processes that start at once, neither may take the other's new socket for a dead one.
	unlock := lockFolder(ctx, filepath.Dir(path))
	defer unlock()

	ln, listenErr := listen(ctx, "unix", path)
	if listenErr == nil {
		return ln, nil
	}
	if !isDeadSocket(ctx, path) {
		return nil, listenErr
	}
	if err := os.Remove(path); err != nil {
		return nil, listenErr
	}
	return listen(ctx, "unix", path)
}

// lockFolder locks a folder if it can do so within folderLockPatience, and otherwise goes without.
func lockFolder(ctx context.Context, path string) (unlock func()) {
	folder, err := os.Open(path)
	if err != nil {
		return func() {}
	}

	ctx, cancel := context.WithTimeout(ctx, folderLockPatience)
	defer cancel()
	pauses := backoff.Backoff{Min: time.Millisecond, Max: 20 * time.Millisecond}
	for !filelock.Try(folder) {
		if err := pauses.Wait(ctx); err != nil {
			break
		}
	}
	return func() { _ = filelock.Release(folder) }
}

// isDeadSocket reports whether path is a socket file that nobody listens on.
func isDeadSocket(ctx context.Context, path string) bool {
	info, err := os.Lstat(path)
	if err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}

	var dialer net.Dialer
	conn, err := dialer.DialContext(ctx, "unix", path)
	if err != nil {
		return errors.Is(err, errRefused)
	}
	_ = conn.Close()
	return false
}

// keepAlive has the kernel notice a peer that is unreachable for about timeout.
// Where the kernel cannot, only a write or Options.Heartbeat does.
func keepAlive(conn *net.TCPConn, timeout time.Duration) {
	// One step of idleness comes before the first probe.
	step := timeout / (keepAliveProbes + 1)
	_ = conn.SetKeepAliveConfig(net.KeepAliveConfig{
		Enable:   true,
		Idle:     step,
		Interval: step,
		Count:    keepAliveProbes,
	})
	limitUnacknowledged(conn, timeout)
}
