#!/bin/sh
# Usage: tools.sh FOLDER TOOL...
# Installs what the tests and benchmarks run, where it is missing: Debian's packages,
# which needs root, and the rest into FOLDER.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
tools=$1
shift
mkdir -p "$tools/bin"
PATH="$PATH:$tools/bin"

missing() { ! command -v "$1" >/dev/null; }
updated=
update() { [ -n "$updated" ] || apt-get update; updated=yes; }
install() { update; DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"; }

get_chromium() {
	if missing "${CHROMIUM:-chromium}"; then install chromium fonts-dejavu-core; fi
}

# nginx is only unpacked, since installing it starts a server on port 80.
get_nginx() {
	missing "${NGINX:-nginx}" || return 0
	update
	mkdir -p "$tools/nginx"
	(cd "$tools/nginx" && apt-get download nginx && dpkg -x nginx_*.deb . && rm nginx_*.deb)
	ln -sf ../nginx/usr/sbin/nginx "$tools/bin/nginx"
}

get_nats() {
	if missing nats-server; then GOBIN="$tools/bin" go install github.com/nats-io/nats-server/v2@v2.15.3; fi
}

# This is the oldest release that docs/scaling.md claims. It builds faster without optimisation.
get_oldest_nats() {
	missing nats-server-2.11 || return 0
	GOBIN="$tools/oldest-nats" go install -gcflags='github.com/nats-io/...=-N -l -dwarf=false' -ldflags=-w github.com/nats-io/nats-server/v2@v2.11.0
	ln -sf ../oldest-nats/nats-server "$tools/bin/nats-server-2.11"
}

# SeaweedFS needs a replacement that `go install` does not apply, so it gets a module.
# It is large, and builds much faster without optimisation.
get_seaweedfs() {
	missing "${WEED:-weed}" || return 0
	mkdir -p "$tools/seaweedfs"
	cat >"$tools/seaweedfs/go.mod" <<-MOD
		module seaweedfs
		go 1.26.6
		require github.com/seaweedfs/seaweedfs v0.0.0-20261109003541-7506e5f91cd6
		replace github.com/tyler-smith/go-bip39 => github.com/cosmos/go-bip39 v1.0.0
	MOD
	(cd "$tools/seaweedfs" && go build -mod=mod -gcflags='all=-N -l -dwarf=false' -ldflags=-w -o "$tools/bin/weed" github.com/seaweedfs/seaweedfs/weed)
}

get_opensearch() {
	if missing javac; then install default-jdk-headless; fi
	[ ! -d "$tools/opensearch" ] || return 0
	if missing mvn; then install maven; fi
	mvn --batch-mode --quiet --file "$here/opensearch/pom.xml" dependency:copy-dependencies -DoutputDirectory="$tools/opensearch.new"
	mv "$tools/opensearch.new" "$tools/opensearch"
}

# It is built from a copy, so that Cargo writes nothing among the sources.
get_crate() {
	if missing cargo; then
		echo "The crate lazily needs Rust 1.88 or later, and cargo is not on the PATH." >&2
		return 1
	fi
	mkdir -p "$tools/crate"
	cp -Rp "$here/crate/Cargo.toml" "$here/crate/src" "$tools/crate"
	build_crate 0.12.3 debug
	build_crate 0.56.0 release --release # since it is timed
}

build_crate() {
	version=$1 profile=$2
	shift 2
	cargo build --quiet --manifest-path "$tools/crate/Cargo.toml" --features "$version" --target-dir "$tools/crate/$version" "$@"
	ln -sf "../crate/$version/$profile/lazily-peer" "$tools/bin/lazily-$version"
	cp "$tools/crate/$version/$profile"/deps/liblazily-*.so "$tools/crate/liblazily-$version.so"
}

get_python() {
	[ ! -e "$tools/python/ready" ] || return 0
	python3 -c 'import ensurepip' 2>/dev/null || install python3-venv
	python3 -m venv "$tools/python"
	"$tools/python/bin/pip" install --quiet --disable-pip-version-check aioquic==1.9.3 protobuf==7.37.1 glyph-py==1.0.1
	touch "$tools/python/ready"
}

# The package needs Python 3.12, which Debian 12 lacks.
get_lazily_py() {
	[ ! -e "$tools/lazily-py/ready" ] || return 0
	rm -rf "$tools/lazily-py"
	if python3.12 -c 'import ensurepip' 2>/dev/null; then
		python3.12 -m venv "$tools/lazily-py"
	elif missing micromamba; then
		echo "The Python package lazily needs Python 3.12, and neither python3.12 nor micromamba is on the PATH." >&2
		return 1
	else
		micromamba create --yes --quiet --prefix "$tools/lazily-py" --channel conda-forge python=3.12 pip
	fi
	"$tools/lazily-py/bin/python" -m pip install --quiet --disable-pip-version-check lazily==0.45.0
	touch "$tools/lazily-py/ready"
}

# It takes a package's name and version.
npm_package() {
	if missing npm; then install nodejs npm; fi
	[ ! -d "$tools/node/node_modules/$1" ] || return 0
	npm install --silent --no-audit --no-fund --ignore-scripts --save-exact --prefix "$tools/node" "$1@$2"
}

# Version 4 is the last for Node.js 20.
get_eventsource() { npm_package eventsource 4.1.0; }

get_typescript() { npm_package typescript 5.9.3; }

for tool; do "get_$tool"; done
