package retry

import "context"

type earlierKey struct{}

// WithEarlier returns a context in which the leaves of a document that is
// opened stand for an entity at which so many attempts have failed.
func WithEarlier(ctx context.Context, retries int) context.Context {
	if retries == Earlier(ctx) {
		return ctx
	}
	return context.WithValue(ctx, earlierKey{}, retries)
}

// Earlier returns the count that [WithEarlier] gave ctx, or 0.
func Earlier(ctx context.Context) int {
	retries, _ := ctx.Value(earlierKey{}).(int)
	return retries
}
