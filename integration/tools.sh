#!/bin/sh
# Installs what the tests run, where it is missing: Debian's packages, which needs
# root, and the rest into the folder given.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
tools=$1
mkdir -p "$tools/bin"
PATH="$PATH:$tools/bin"

missing() { ! command -v "$1" >/dev/null; }
updated=
update() { [ -n "$updated" ] || apt-get update; updated=yes; }
install() { update; DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"; }

if missing "${CHROMIUM:-chromium}"; then install chromium fonts-dejavu-core; fi
if missing javac; then install default-jdk-headless; fi

# nginx is only unpacked, since installing it starts a server on port 80.
if missing "${NGINX:-nginx}"; then
	update
	mkdir -p "$tools/nginx"
	(cd "$tools/nginx" && apt-get download nginx && dpkg -x nginx_*.deb . && rm nginx_*.deb)
	ln -sf ../nginx/usr/sbin/nginx "$tools/bin/nginx"
fi

if missing nats-server; then GOBIN="$tools/bin" go install github.com/nats-io/nats-server/v2@v2.15.3; fi

# SeaweedFS needs a replacement that `go install` does not apply, so it gets a module.
if missing "${WEED:-weed}"; then
	mkdir -p "$tools/seaweedfs"
	cat >"$tools/seaweedfs/go.mod" <<-MOD
		module seaweedfs
		go 1.26.6
		require github.com/seaweedfs/seaweedfs v0.0.0-20261109003541-7506e5f91cd6
		replace github.com/tyler-smith/go-bip39 => github.com/cosmos/go-bip39 v1.0.0
	MOD
	(cd "$tools/seaweedfs" && go build -mod=mod -o "$tools/bin/weed" github.com/seaweedfs/seaweedfs/weed)
fi

if [ ! -d "$tools/opensearch" ]; then
	if missing mvn; then install maven; fi
	mvn --batch-mode --quiet --file "$here/opensearch/pom.xml" dependency:copy-dependencies -DoutputDirectory="$tools/opensearch.new"
	mv "$tools/opensearch.new" "$tools/opensearch"
fi
