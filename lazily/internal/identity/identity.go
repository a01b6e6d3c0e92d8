// Package identity carries the name of a writer in a context, from a Server or a relay to a Producer.
package identity

import "context"

type key struct{}

// With returns a context that names who is writing.
func With(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, key{}, name)
}

// From returns the name that With gave ctx, or "".
func From(ctx context.Context) string {
	name, _ := ctx.Value(key{}).(string)
	return name
}
