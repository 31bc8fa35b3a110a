#!/usr/bin/env bash
# Writes a small store with the `cadmus` at the absolute path $1, and packs it as tests/stores/$2.tar.gz.
#
# A release that changes a stored format adds a store. Those that are here are never made again.
# The authority in each is made for it and guards nothing. Its other certificates would expire, so tests issue new ones.
set -euo pipefail
cadmus=$1
here=$(cd "$(dirname "$0")" && pwd)
archive=$here/$2.tar.gz
[[ ! -e $archive ]] || { echo "$archive exists" >&2 && exit 1; }
seeds=$here/../../media/tests/seeds
unset CADMUS_CONFIG
cd "$(mktemp -d)"
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$PWD"' EXIT

# Bytes that pack well, in which each stretch of 16 KiB differs from the others.
pattern() { for stretch in $(seq "$1"); do printf "%-16383s\n" "$2 $stretch"; done; }

mkdir -p originals/films
cp "$seeds"/{plain.mp4,tracks.mkv} originals/films
cp "$seeds/h264.ts" originals/recorded.ts
pattern 40 plain >originals/café.txt
pattern 5 steady >originals/steady
pattern 5 staggered >originals/staggered
pattern 5 strided >originals/strided
pattern 5 sets >originals/sets
pattern 2 raw >originals/raw-recording
: >originals/empty

"$cadmus" serve originals/café.txt --disk cadmus-data/left --disk cadmus-data/right --port 20300 >printed &
until grep -qs /media/ printed; do kill -0 $! && sleep 0.2; done
"$cadmus" put originals/films/plain.mp4 /films/ --key-frames
"$cadmus" put originals/films/tracks.mkv /draft.mkv
"$cadmus" mv /draft.mkv /films/tracks.mkv
"$cadmus" put originals/steady --rate 400kbit --copies 1
"$cadmus" put originals/staggered --rate 400kbit --layout staggered
"$cadmus" put originals/strided --rate 400kbit --layout strided:2 --copies 1
"$cadmus" put originals/sets --rate 400kbit --sets 2
"$cadmus" record /raw-recording --rate 400kbit -i originals/raw-recording
"$cadmus" put originals/empty
"$cadmus" record /recorded.ts --peak-rate 200kbit -i originals/recorded.ts
"$cadmus" mkdir /nothing
"$cadmus" put originals/steady /removed
"$cadmus" rm /removed
"$cadmus" checkpoint
kill $!
wait $!

rm cadmus-data/certs/{client,node-1}.{key,pem} cadmus-data/http-token
tar -c --sort name --owner 0 --group 0 --numeric-owner cadmus-data originals | gzip -9 >"$archive"
