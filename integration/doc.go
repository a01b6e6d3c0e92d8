// Package integration tests triwire against real programs: browsers, proxies and
// other implementations. It is a module of its own, so that its dependencies
// stay out of the builds of users. Run it with make integration. Its folder bench is make bench.
package integration
