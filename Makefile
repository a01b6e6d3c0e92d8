# The tools are built once, by `go install`, into build/tools.
LINT_VERSION := v2.15.0
BUF_VERSION  := v1.75.0
APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
LINT := $(CURDIR)/build/tools/golangci-lint-$(LINT_VERSION)/golangci-lint
BUF  := $(CURDIR)/build/tools/buf-$(BUF_VERSION)/buf
APIDIFF := $(CURDIR)/build/tools/apidiff-$(APIDIFF_VERSION)/apidiff
MODULE := github.com/triwire/triwire
# It is in the integration module, which users do not download.
BASELINE := integration/testdata/api.zip
TOOLS := $(CURDIR)/build/tools

# A tool that runs for a moment is built without optimisation, which takes far less time.
QUICK := -gcflags=all=-N -l -dwarf=false

SO := $(if $(filter darwin,$(shell go env GOOS)),dylib,so)

FUZZTIME ?= 2m

.PHONY: test capi conformance integration bench lint jscheck apicheck apirecord apibreaks cross generate fuzz clean

test:
	go test -race ./...

# TRIWIRE_VECTORS may name a folder of other vectors, laid out like testdata.
conformance:
	go test -race -count=1 -run '^TestConformance' ./...

capi:
	go build -buildmode=c-shared -o build/liblazily.$(SO) ./lazily/capi
	rm -f build/liblazily.h
	cp lazily/capi/lazily.h build/lazily.h

# Screenshots go to build/screenshots. TESTFLAGS go to go test. The tests that run in parallel mostly wait.
integration: capi jscheck
	integration/tools.sh "$(TOOLS)" chromium nginx nats oldest_nats seaweedfs opensearch crate python lazily_py eventsource
	cd integration && PATH="$$PATH:$(TOOLS)/bin" TOOLS="$(TOOLS)" SCREENSHOTS="$(CURDIR)/build/screenshots" go test -race -count=1 -parallel 8 -timeout 20m $(TESTFLAGS) ./...

# The JavaScript that we ship has its types in JSDoc comments.
jscheck:
	integration/tools.sh "$(TOOLS)" typescript
	"$(TOOLS)/node/node_modules/.bin/tsc" --strict --checkJs --noEmit --project integration/tsconfig.json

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

# An addition has to be recorded, or its removal would later go unseen.
apicheck: apibreaks
	@added=$$("$(APIDIFF)" -m $(BASELINE) $(MODULE) 2>/dev/null) && test -z "$$added" || \
		{ echo "$$added"; echo 'The API has grown: run make apirecord.'; exit 1; } >&2

apirecord: apibreaks
	GOFLAGS=-trimpath "$(APIDIFF)" -m -w $(BASELINE) $(MODULE)

apibreaks: | build/tools/apidiff-$(APIDIFF_VERSION)
	@breaks=$$("$(APIDIFF)" -m -incompatible $(BASELINE) $(MODULE) 2>build/apidiff.log) && test -z "$$breaks" || \
		{ grep -v '^Ignoring internal' build/apidiff.log; echo "$$breaks"; echo 'This would break programs that use the API.'; exit 1; } >&2

cross:
	GOOS=darwin go build "$(QUICK)" ./...
	GOOS=windows go build "$(QUICK)" ./...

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
	GOBIN="$(CURDIR)/$@" go install -ldflags=-w github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

build/tools/buf-$(BUF_VERSION):
	GOBIN="$(CURDIR)/$@" go install "$(QUICK)" -ldflags=-w github.com/bufbuild/buf/cmd/buf@$(BUF_VERSION)

build/tools/apidiff-$(APIDIFF_VERSION):
	GOBIN="$(CURDIR)/$@" go install "$(QUICK)" -ldflags=-w golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
