package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
)

// interruptible returns a context that ends on SIGINT or SIGTERM.
func interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
}

// draining returns the context of a shutdown, which a second signal or the timeout ends.
func draining(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	second, stop := interruptible(ctx)
	deadline, cancel := context.WithTimeoutCause(second, timeout, errors.New("--drain-timeout has passed"))
	warn("draining")
	return deadline, func() {
		cancel()
		stop()
	}
}

func stderrLogger() *slog.Logger { return slog.New(slog.NewTextHandler(os.Stderr, nil)) }

// listenAddress completes the value of a flag. Without a host, it is loopback.
func listenAddress(flag, text string) (string, error) {
	if !strings.Contains(text, ":") && strings.Trim(text, "0123456789") == "" {
		text = ":" + text
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		return "", usageError("%s: %w", flag, err)
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
}

// announce tells the operator that the server is ready. A script that captures
// standard output to learn the port is told there as well.
func announce(addr net.Addr) {
	fmt.Fprintln(os.Stderr, "listening on", addr)
	if messages, err := os.Stderr.Stat(); err != nil || !isStdout(messages) {
		fmt.Println("listening on", addr)
	}
}
