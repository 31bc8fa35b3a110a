#!/bin/sh
# Makes the small valid files that the mutation tests start from.
set -eu
cd "$(dirname "$0")"
cues=$(mktemp)
trap 'rm "$cues"' EXIT
printf '1\n00:00:00,100 --> 00:00:00,500\n<i>One</i>\n' >"$cues"

make() {
  name=$1
  shift
  ffmpeg -v error -y -f lavfi -i testsrc2=s=32x32:r=10:d=0.8 -f lavfi -i sine=r=8000:d=0.8 -f srt -i "$cues" \
    -fflags +bitexact -g 4 -b:a 8k "$@" "$name"
}
h264="-c:v libx264 -crf 45 -bsf:v filter_units=remove_types=6"
all="-map 0 -map 1 -map 2"

make plain.mp4 $all $h264 -c:s mov_text
make fragmented.mp4 $h264 -movflags frag_keyframe+empty_moov
make pcm.mov -sn $h264 -c:a pcm_u8 -ar 2000
make tracks.mkv $all -map 1 $h264 -c:a:0 aac -c:a:1 libmp3lame -c:s ass
make live.webm -sn -c:v libvpx-vp9 -crf 60 -c:a libopus -live 1
make h264.ts -sn $h264 -c:a aac
make hevc.ts -sn -c:v libx265 -crf 45 -x265-params log-level=error:info=0 -c:a ac3 -ar 32000 -b:a 32k
make sound.mp3 -vn
make sound.aac -vn
make sound.flac -vn -metadata_header_padding 0
make sound.opus -vn -page_duration 200000
make sound.wav -vn -ar 1000
make theora.ogv -sn -c:v libtheora -c:a libvorbis -b:a 16k
