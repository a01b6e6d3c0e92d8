#!/bin/bash
# Makes the archives in this folder, with GNU tar, bsdtar, git, Info-ZIP and 7-Zip.
set -e
export LC_ALL=C.UTF-8
out=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
rm -f "$out"/*.zip "$out"/*.tar.*
mkdir -p "$work/files/d"
cd "$work/files"

printf one >a.txt
printf two >café.txt
: >d/empty
bsdtar -czf - . | cat >"$out/bsd-padded.tar.gz"
bsdtar --format zip -cf - . | cat >"$out/bsd-streamed.zip"
tar --format v7 --numeric-owner -cjf "$out/gnu-v7.tar.bz2" .
tar --listed-incremental ../list --label volume -czf "$out/gnu-listed.tar.gz" .
zip -qr -fz "$out/infozip-zip64.zip" .
printf one | zip -q | cat >"$out/infozip-piped.zip"
zip -qr ../plain.zip .
printf '#!/bin/sh\nexec unzip "$0"\n' | cat - ../plain.zip >"$out/infozip-program.zip"

git=(git --git-dir ../git --work-tree . -c user.name=test -c user.email=test@example.com)
"${git[@]}" init -q
"${git[@]}" add .
"${git[@]}" commit -qm test
"${git[@]}" archive -o "$out/git.tar.gz" HEAD

ln -s a.txt soft
zip -qry "$out/infozip.zip" .

printf three >"d/$(printf 'long-%.0s' $(seq 24))name.txt"
ln a.txt hard
mkfifo fifo
truncate -s 1M sparse
printf x >>sparse
files=(./a.txt ./café.txt ./d ./hard ./soft ./fifo ./sparse)
tar --sparse -czf "$out/gnu.tar.gz" "${files[@]}"
tar --sparse --format pax -czf "$out/gnu-pax.tar.gz" "${files[@]}"
bsdtar --format pax -czf "$out/bsd-pax.tar.gz" "${files[@]}"

for name in text aes deflate64 lzma zipcrypto; do seq 1000 >$name; done
7zz a -bso0 -mm=BZip2 "$out/7z-bzip2.zip" text
7zz a -bso0 "$out/7z-mixed.zip" a.txt
7zz a -bso0 -mem=AES256 -ptest "$out/7z-mixed.zip" aes
7zz a -bso0 -mm=Deflate64 "$out/7z-mixed.zip" deflate64
7zz a -bso0 -mm=LZMA "$out/7z-mixed.zip" lzma
7zz a -bso0 -mem=ZipCrypto -ptest "$out/7z-mixed.zip" zipcrypto
