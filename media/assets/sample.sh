#!/bin/sh
# Makes sample.mp4, the title that an empty store starts with: a turning ring of lights over a slow gradient,
# and a pentatonic chime. Needs ffmpeg with libx264.
set -eu
cd "$(dirname "$0")"

sky="gradients=s=640x360:r=24:d=16:n=3:c0=0x0b1d3a:c1=0x1f6f8b:c2=0x5b2a6e:x0=0:y0=0:x1=639:y1=359:speed=0.004"
lamp="color=0xffd98a:s=32x32:r=24:d=16,format=rgba,geq=r=255:g=217:b=138:a='255*clip((14-hypot(X-16,Y-16))/4,0,1)'"
ring="$sky[ring0];$lamp,split=6[l0][l1][l2][l3][l4][l5]"
for n in 0 1 2 3 4 5; do
  angle="2*PI*(t/8+$n/6)"
  ring="$ring;[ring$n][l$n]overlay=x='304+190*cos($angle)':y='164+120*sin($angle)':format=yuv444[ring$((n + 1))]"
done
title="drawtext=text=Cadmus:fontsize=56:fontcolor=white:x=(w-tw)/2:y=140"
clock="drawtext=text='%{eif\:t\:d} s':fontsize=22:fontcolor=white@0.7:x=(w-tw)/2:y=205"
note="262*pow(2,floor(mod(floor(2*t)*3,7)*2.4)/12)"
chime="aevalsrc='0.25*sin(2*PI*$note*t)*min(1,100*mod(t,0.5))*pow(1-2*mod(t,0.5),2)':s=44100:d=16"

ffmpeg -v error -y -filter_complex "$ring;[ring6]$title,$clock,format=yuv420p[v];$chime[a]" -map '[v]' -map '[a]' \
  -c:v libx264 -preset medium -crf 29 -g 48 -sc_threshold 0 -c:a aac -b:a 32k \
  -fflags +bitexact -movflags +faststart sample.mp4
