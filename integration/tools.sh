#!/bin/sh
# Installs Debian's Chromium and nginx, where they are missing. That needs root.
# nginx is unpacked into the given folder, since installing it starts a server on port 80.
set -eu

updated=
update() { [ -n "$updated" ] || apt-get update; updated=yes; }

if ! command -v "${CHROMIUM:-chromium}" >/dev/null; then
	update
	DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends chromium fonts-dejavu-core
fi

if ! PATH="$PATH:$1/usr/sbin" command -v "${NGINX:-nginx}" >/dev/null; then
	update
	mkdir -p "$1"
	(cd "$1" && apt-get download nginx && dpkg -x nginx_*.deb . && rm nginx_*.deb)
fi
