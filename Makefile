# The tools are built once, by `go install`, into build/tools.
LINT_VERSION := v2.15.0
BUF_VERSION  := v1.75.0
LINT := $(CURDIR)/build/tools/golangci-lint-$(LINT_VERSION)/golangci-lint
BUF  := $(CURDIR)/build/tools/buf-$(BUF_VERSION)/buf
TOOLS := $(CURDIR)/build/tools

SO := $(if $(filter darwin,$(shell go env GOOS)),dylib,so)

FUZZTIME ?= 30s

.PHONY: test capi conformance integration bench lint generate fuzz clean

test:
	go test -race ./...

# TRIWIRE_VECTORS may name a folder of other vectors, laid out like testdata.
conformance:
	go test -race -count=1 -run '^TestConformance' ./...

capi:
	go build -buildmode=c-shared -o build/liblazily.$(SO) ./lazily/capi
	rm -f build/liblazily.h
	cp lazily/capi/lazily.h build/lazily.h

# Screenshots go to build/screenshots. TESTFLAGS go to go test.
integration: capi
	integration/tools.sh "$(TOOLS)" chromium nginx nats seaweedfs opensearch crate python eventsource
	cd integration && PATH="$$PATH:$(TOOLS)/bin" TOOLS="$(TOOLS)" SCREENSHOTS="$(CURDIR)/build/screenshots" go test -race -count=1 $(TESTFLAGS) ./...

# ROWS chooses some, as in ROWS="G L2", and may have flags first. A row whose peer cannot be installed is skipped.
bench:
	-@integration/tools.sh "$(TOOLS)" nats crate
	@cd integration && PATH="$$PATH:$(TOOLS)/bin" go run ./bench $(ROWS)

lint: | build/tools/golangci-lint-$(LINT_VERSION) build/tools/buf-$(BUF_VERSION)
	go build ./...
	go vet ./...
	"$(LINT)" run ./...
	go mod tidy -diff
	cd integration && go vet ./... && "$(LINT)" run ./... && go mod tidy -diff
	rm -rf build/_generated
	cp -R proto build/_generated
	find build/_generated -name '*.pb.go' -delete
	cd proto && "$(BUF)" generate --output ../build/_generated
	diff -r proto build/_generated || { echo 'The generated code is stale: run make generate.' >&2; exit 1; }
	rm -rf build/_generated

generate: | build/tools/buf-$(BUF_VERSION)
	cd proto && "$(BUF)" generate

fuzz:
	@set -e; for package in $$(go list ./...); do \
		for target in $$(go test -list '^Fuzz' $$package | grep '^Fuzz'); do \
			echo "$$package $$target"; \
			go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done

clean:
	rm -rf build

build/tools/golangci-lint-$(LINT_VERSION):
	GOBIN="$(CURDIR)/$@" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

build/tools/buf-$(BUF_VERSION):
	GOBIN="$(CURDIR)/$@" go install github.com/bufbuild/buf/cmd/buf@$(BUF_VERSION)
