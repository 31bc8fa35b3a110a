// A small HLS player on Media Source Extensions, for the fragmented MP4 that this gateway packages.

import { Failure, request } from "./api.js";
import { sleep } from "./dom.js";
import { at } from "./gateways.js";

/** How many seconds are fetched ahead of the playhead, and kept behind it. */
const AHEAD = 30;
const BEHIND = 30;
/** How many seconds a viewer of a recording stays behind its end, beside two segments. */
const LEAD = 6;
/** How many times in a row all gateways may fail a player that has nothing left to show. */
const ROUNDS = 5;
const VIDEO_CODEC = /^(avc|hvc|hev|av01|vp0)/;

const attributes = (line = "") =>
  Object.fromEntries([...line.matchAll(/([A-Z-]+)=(?:"([^"]*)"|([^,]*))/g)].map(([, name, quoted, bare]) => [name, quoted ?? bare]));

const once = (target, event, signal) => new Promise((resolve) => target.addEventListener(event, resolve, { once: true, signal }));

const lines = async (response) => (await response.text()).split("\n").filter(Boolean);
const bytes = (response) => response.arrayBuffer();

/**
 * Gets a playlist or a segment of a viewing.
 *
 * @typedef {<T>(url: URL, read: (response: Response) => Promise<T>, signal: AbortSignal) => Promise<T>} Loader
 */

/**
 * Loads from the gateway at `origin`, and from another when that fails. It goes on trying while there is something to show.
 *
 * @param {HTMLVideoElement} video
 * @param {string} origin
 * @returns {Loader}
 */
function loader(video, origin) {
  const route = { origin };
  return async (url, read, signal) => {
    for (let round = 1; ; round++) {
      try {
        return await request(url, { route, read, signal, isAdmitted: true });
      } catch (error) {
        const isDry = video.readyState < HTMLMediaElement.HAVE_FUTURE_DATA;
        if (!error.isTransient || (isDry && (error.isRefusal || round >= ROUNDS))) throw error;
        await sleep(round === 1 ? 0.1 : 1, signal);
      }
    }
  };
}

/**
 * Opens a viewing.
 *
 * @param {URL} address That of the master playlist.
 * @param {AbortSignal} signal
 * @returns {Promise<{ type: string, url: URL }[]>} The media type and the playlist of the first variant, and of its audio
 *   if that is apart, at the gateway that admitted the viewer.
 */
export async function renditions(address, signal) {
  const route = { origin: address.origin };
  const master = await request(address, { route, read: lines, signal });
  const url = at(address, route.origin);
  const first = master.findIndex((line) => line.startsWith("#EXT-X-STREAM-INF:"));
  const variant = attributes(master[first]);
  const codecs = variant.CODECS.split(",");
  const [video, audio] = [codecs.find((codec) => VIDEO_CODEC.test(codec)), codecs.find((codec) => !VIDEO_CODEC.test(codec))];
  const group = master.filter((line) => line.startsWith("#EXT-X-MEDIA:")).map(attributes)
    .filter((media) => media["GROUP-ID"] === variant.AUDIO);
  const sound = group.find((media) => media.DEFAULT === "YES") ?? group[0];
  const main = { type: `${video ? "video" : "audio"}/mp4; codecs="${variant.CODECS}"`, url: new URL(master[first + 1], url) };
  if (!video || !sound?.URI) return [main];
  return [{ ...main, type: `video/mp4; codecs="${video}"` }, { type: `audio/mp4; codecs="${audio}"`, url: new URL(sound.URI, url) }];
}

async function playlist(load, url, signal) {
  const track = { segments: [], duration: 0, isGrowing: true };
  let length = 0;
  for (const line of await load(url, lines, signal)) {
    if (line.startsWith("#EXT-X-MAP:")) track.header = new URL(attributes(line).URI, url);
    else if (line.startsWith("#EXTINF:")) length = parseFloat(line.slice("#EXTINF:".length));
    else if (line.startsWith("#EXT-X-TARGETDURATION:")) track.longest = parseFloat(line.split(":")[1]);
    else if (line.startsWith("#EXT-X-SKIP:")) track.skipped = Number(attributes(line)["SKIPPED-SEGMENTS"]);
    else if (line === "#EXT-X-ENDLIST") track.isGrowing = false;
    else if (!line.startsWith("#")) track.segments.push({ url: new URL(line, url), start: track.duration, end: (track.duration += length) });
  }
  return track;
}

/**
 * Adds the segments of a reloaded playlist that `track` lacks.
 *
 * @returns {boolean} False if it is a delta update that skips some of them, as after a long sleep of the browser.
 */
function extend(track, { skipped = 0, segments, longest, isGrowing }) {
  if (skipped > track.segments.length) return false;
  for (const { url, start, end } of segments.slice(track.segments.length - skipped)) {
    track.segments.push({ url, start: track.duration, end: (track.duration += end - start) });
  }
  Object.assign(track, { longest, isGrowing });
  return true;
}

/** Keeps the segments of a recording's track up to date until it ends. Asking also keeps its reservation. */
async function follow(track, source, signal) {
  const delta = new URL(`${track.url}&_HLS_skip=YES`);
  let isCurrent = true;
  while (track.isGrowing) {
    await sleep(track.longest / 2, signal);
    isCurrent = extend(track, await playlist(track.load, isCurrent ? delta : track.url, signal));
    const mayChange = source.readyState === "open" && ![...source.sourceBuffers].some((buffer) => buffer.updating);
    if (mayChange && track.duration > source.duration) source.duration = track.duration;
  }
}

async function append({ buffer, load }, url, signal) {
  const segment = await load(url, bytes, signal);
  signal.throwIfAborted();
  buffer.appendBuffer(segment);
  await once(buffer, "updateend");
}

/** The end of the buffered stretch that holds `time`, or `time` if there is none. */
export function bufferedTo({ buffered }, time) {
  for (let range = 0; range < buffered.length; range++) {
    if (buffered.start(range) <= time && time < buffered.end(range)) return buffered.end(range);
  }
  return time;
}

/** Appends a track's segments from the playhead to the end. */
async function feed(video, track, signal) {
  const { buffer } = track;
  // A tenth of a second less, since a segment's last frames may lie a little before its stated end.
  const from = Math.max(video.currentTime, bufferedTo(buffer, video.currentTime) + 0.1) - 0.1;
  let next = track.segments.findIndex((segment) => segment.end > from || segment === track.segments.at(-1));
  let ahead = AHEAD;
  while (track.isGrowing || next < track.segments.length) {
    const { segments } = track;
    if (!(segments[next]?.start <= video.currentTime + ahead)) {
      await sleep(0.25, signal);
      continue;
    }
    const played = segments.findLast((segment) => segment.start < video.currentTime - Math.min(BEHIND, ahead));
    if (played?.start > 0) {
      buffer.remove(0, played.start);
      await once(buffer, "updateend");
    }
    try {
      await append(track, segments[next].url, signal);
      next++;
    } catch (error) {
      // The browser's buffer is smaller than this many seconds of the title.
      if (error.name !== "QuotaExceededError" || ahead < 1) throw error;
      ahead /= 2;
    }
    skipGap(video);
  }
}

/** A title's first frame, or its sound, may come a moment after zero. */
function skipGap(video) {
  const start = video.buffered.length ? video.buffered.start(0) : 0;
  if (video.currentTime < start && start < video.currentTime + 2) video.currentTime = start;
}

/**
 * Feeds the tracks from wherever the playhead is put. A recording that is shorter than the lead is waited for.
 *
 * If there is no room to play a recording from far back, it goes on live, and `video` gets a `backtolive` event.
 */
async function feedAll(video, source, tracks, signal) {
  const [main] = tracks;
  const liveStart = () => main.duration - LEAD - 2 * main.longest;
  if (main.isGrowing && video.currentTime === 0) {
    const start = liveStart();
    if (start > 0) video.currentTime = start;
    else await sleep(-start, signal);
  }
  while (!signal.aborted) {
    const seek = new AbortController();
    const stretch = AbortSignal.any([signal, seek.signal]);
    const moved = once(video, "seeking", signal).then(() => seek.abort());
    const feeds = tracks.map((track) => feed(video, track, stretch));
    try {
      await Promise.all(feeds);
      if (source.readyState === "open") source.endOfStream();
    } catch (error) {
      const isTooFarBack = error.isRefusal && main.isGrowing && video.currentTime < liveStart() - main.longest;
      if (isTooFarBack) {
        video.currentTime = liveStart();
        video.dispatchEvent(new Event("backtolive"));
      } else if (!stretch.aborted) throw error;
    }
    await Promise.allSettled([moved, ...feeds]);
  }
}

/** Plays the presentation at `url`, or a recording from near its end, until `signal` aborts. It rejects if that cannot go on. */
export async function playSegments(video, url, signal) {
  const tracks = await renditions(url, signal);
  const unknown = tracks.find(({ type }) => !MediaSource.isTypeSupported(type));
  if (unknown) throw new Failure(415, `this browser cannot decode ${unknown.type}`);
  const load = loader(video, tracks[0].url.origin);
  await Promise.all(tracks.map(async (track) => Object.assign(track, { load }, await playlist(load, track.url, signal))));

  const source = new MediaSource();
  video.src = URL.createObjectURL(source);
  await once(source, "sourceopen", signal);
  URL.revokeObjectURL(video.src);
  source.duration = Math.max(...tracks.map((track) => track.duration));
  for (const track of tracks) track.buffer = source.addSourceBuffer(track.type);
  await Promise.all(tracks.map((track) => append(track, track.header, signal)));
  await Promise.all([feedAll(video, source, tracks, signal), ...tracks.map((track) => follow(track, source, signal))]);
}
