package broker

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A server does not answer what a user has no permission for. It sends the connection an
// error that names the subject, and the client keeps the latest such error. This file reads
// that, since the connection's error handler belongs to the application. If another error
// hides a refusal, the call times out, and its next attempt is refused again.

// These bound the pause between two looks for the refusal of a call that has no answer yet.
const (
	minRefusalPause = 20 * time.Millisecond
	maxRefusalPause = time.Second
)

var violationText = regexp.MustCompile(`for (Publish|Subscription) to ("(?:[^"\\]|\\.)*")`)

// A violation is what a server has refused for want of a permission.
type violation struct {
	subject        string
	isSubscription bool
}

// parseViolation reports false if err is not a refusal that names a subject.
func parseViolation(err error) (violation, bool) {
	if !errors.Is(err, nats.ErrPermissionViolation) {
		return violation{}, false
	}
	match := violationText.FindStringSubmatch(err.Error())
	if match == nil {
		return violation{}, false
	}
	subject, err := strconv.Unquote(match[2])
	return violation{subject: subject, isSubscription: match[1] == "Subscription"}, err == nil
}

// apiPrefix returns what starts the subjects of the JetStream API, with its last dot.
func apiPrefix(opts jetstream.JetStreamOptions) string {
	switch {
	case opts.Domain != "":
		return "$JS." + opts.Domain + ".API."
	case opts.APIPrefix != "":
		return strings.TrimSuffix(opts.APIPrefix, ".") + "."
	}
	return jetstream.DefaultAPIPrefix
}

// localSubject returns a subject as it is without a domain or an API prefix.
// A server names either form, depending on whether it is the one that maps it.
func localSubject(subject, apiPrefix string) string {
	rest, found := strings.CutPrefix(subject, apiPrefix)
	switch {
	case !found:
		return subject
	case strings.HasPrefix(rest, keyValuePrefix):
		return rest
	}
	return jetstream.DefaultAPIPrefix + rest
}

// isUnder reports whether subject is root, or root and more tokens.
func isUnder(subject, root string) bool {
	return subject == root || strings.HasPrefix(subject, root+".")
}

// Refusals finds what the server has refused since some moment. Its errors
// match nats.ErrPermissionViolation or nats.ErrMaxSubscriptionsExceeded.
type Refusals struct {
	js     jetstream.JetStream
	before error // the connection's latest error at that moment
}

// Refusals returns the Refusals from this moment on.
func (b *Broker) Refusals() Refusals {
	return refusalsOf(b.JS)
}

func refusalsOf(js jetstream.JetStream) Refusals {
	return Refusals{js: js, before: js.Conn().LastError()}
}

// OfPublish returns the refusal of a message to subject, or to one below it, or nil.
// A subject of the JetStream API is given with the default prefix.
func (r Refusals) OfPublish(subject string) error {
	err := r.js.Conn().LastError()
	v, ok := parseViolation(err)
	if !ok || v.isSubscription || err == r.before {
		return nil
	}
	if !isUnder(localSubject(v.subject, apiPrefix(r.js.Options())), subject) {
		return nil
	}
	return err
}

// OfPull returns the refusal of a request for a consumer's messages, of the
// subscription for them or of an acknowledgement of one, or nil.
func (r Refusals) OfPull(stream, consumer string) error {
	name := stream + "." + consumer
	if err := r.OfPublish(jetstream.DefaultAPIPrefix + "CONSUMER.MSG.NEXT." + name); err != nil {
		return err
	}

	conn := r.js.Conn()
	err := conn.LastError()
	if errors.Is(err, nats.ErrMaxSubscriptionsExceeded) && err != r.before {
		return err
	}
	v, ok := parseViolation(err)
	if !ok || err == r.before {
		return nil
	}

	inbox := conn.NewInbox()
	inboxes := inbox[:strings.LastIndexByte(inbox, '.')]
	isInbox := v.isSubscription && isUnder(v.subject, inboxes)
	// A server may put a domain and an account ahead of the names.
	isAck := isUnder(v.subject, "$JS.ACK") && strings.Contains(v.subject, "."+name+".")
	if isInbox || isAck {
		return err
	}
	return nil
}

// ofRequest returns the refusal of a request to subject, or of the subscription for its answer, or nil.
func (r Refusals) ofRequest(subject string) error {
	conn := r.js.Conn()
	err := conn.LastError()
	v, ok := parseViolation(err)
	if !ok {
		return nil
	}
	if !v.isSubscription {
		return r.OfPublish(subject)
	}

	// A connection subscribes once for all answers, so this refusal counts however old it is.
	answers, isWildcard := strings.CutSuffix(v.subject, ".*")
	if isWildcard && isUnder(conn.NewRespInbox(), answers) {
		return err
	}
	return nil
}

// ofSubscription returns the refusal of a subscription to subject, or nil.
func (r Refusals) ofSubscription(subject string) error {
	err := r.js.Conn().LastError()
	v, ok := parseViolation(err)
	isDenied := ok && v.isSubscription && v.subject == subject
	isOneTooMany := errors.Is(err, nats.ErrMaxSubscriptionsExceeded)
	if (isDenied || isOneTooMany) && err != r.before {
		return err
	}
	return nil
}

// unlessRefused makes a call whose request goes to subject. If the server
// refuses the request, the call is cut short, and fails with that refusal.
func unlessRefused[T any](ctx context.Context, js jetstream.JetStream, subject string, call func(context.Context) (T, error)) (T, error) {
	refusals := refusalsOf(js)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)

	// Most calls have their answer before the first look, so a timer starts the goroutine.
	timer := time.AfterFunc(minRefusalPause, func() {
		cancel(refusals.await(ctx, subject))
	})
	defer timer.Stop()

	result, err := call(ctx)
	if errors.Is(err, context.Canceled) && IsRefusal(context.Cause(ctx)) {
		return result, context.Cause(ctx)
	}
	return result, err
}

// await returns the refusal of a request to subject, or nil once ctx has ended.
func (r Refusals) await(ctx context.Context, subject string) error {
	for pause := minRefusalPause; ; pause = min(2*pause, maxRefusalPause) {
		if err := r.ofRequest(subject); err != nil {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil
		}
	}
}

// IsRefusal reports whether err says that a permission or a limit of the connection forbids something.
func IsRefusal(err error) bool {
	return errors.Is(err, nats.ErrPermissionViolation) ||
		errors.Is(err, nats.ErrMaxSubscriptionsExceeded) ||
		errors.Is(err, nats.ErrMaxPayload)
}

// Request makes one request of core NATS, which fails at once if it is not permitted.
func (b *Broker) Request(ctx context.Context, msg *nats.Msg) (*nats.Msg, error) {
	return unlessRefused(ctx, b.JS, msg.Subject, func(ctx context.Context) (*nats.Msg, error) {
		return b.JS.Conn().RequestMsgWithContext(ctx, msg)
	})
}

// Subscribe returns a subscription once the server has accepted it.
func (b *Broker) Subscribe(ctx context.Context, subject string, handle nats.MsgHandler) (*nats.Subscription, error) {
	conn := b.JS.Conn()
	refusals := b.Refusals()
	sub, err := conn.Subscribe(subject, handle)
	if err != nil {
		return nil, err
	}

	// A refusal comes ahead of the answer to the flush.
	err = b.SetUp(ctx, conn.FlushWithContext)
	if err == nil {
		err = refusals.ofSubscription(subject)
	}
	if err != nil {
		_ = sub.Unsubscribe() // this fails only if the connection is closed
		return nil, fmt.Errorf("the subscription to %s: %w", subject, err)
	}
	return sub, nil
}
