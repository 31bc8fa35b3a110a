// Plays with the browser's own player, which knows of one gateway only. The page moves it to another.

import { Failure, request } from "./api.js";
import { sleep } from "./dom.js";
import { at, lost, others } from "./gateways.js";
import { bufferedTo, renditions } from "./segments.js";

/** How many seconds a gateway is given to notice that a request has hung up, which frees its viewing for the next. */
const HANG_UP = 0.1;
/** A player that fails after it has played this many seconds is not failing at the same place again. */
const PROGRESS = 1;

/**
 * Makes the player's request again, to hear why it failed or which gateway will serve it.
 *
 * @param {URL} url
 * @param {boolean} resumesFile Only a range past the start takes a viewing of `/media` along, and the player starts at 0.
 * @param {AbortSignal} signal
 * @returns {Promise<URL>}
 */
async function locate(url, resumesFile, signal) {
  const route = { origin: url.origin };
  const headers = resumesFile ? { Range: "bytes=1-" } : {};
  await request(url, { route, headers, signal, isAdmitted: resumesFile, cache: "no-store", read: (response) => response.body.cancel() });
  await sleep(HANG_UP, signal);
  return at(url, route.origin);
}

/**
 * A media playlist names its viewing, so any gateway honours it. A master playlist would start a new one.
 *
 * @param {URL} master
 * @param {AbortSignal} signal
 * @returns {Promise<URL>} The master playlist itself if the sound is apart, which only it can tell the player.
 */
async function movablePlaylist(master, signal) {
  const tracks = await renditions(master, signal);
  return tracks.length === 1 ? tracks[0].url : master;
}

/**
 * A player does not tell where a redirect led it. This asks for a refusal instead, after which `locate` follows it.
 *
 * @param {URL} url
 * @returns {URL}
 */
function unredirected(url) {
  const marked = new URL(url);
  if (others(url.origin).length) marked.searchParams.set("redirected", "1");
  return marked;
}

/**
 * Plays until `signal` aborts, and rejects if that cannot go on.
 *
 * @param {HTMLVideoElement} video
 * @param {"media" | "hls"} way
 * @param {URL} url
 * @param {() => void} unload Empties the player, which goes on from the same place when it is loaded again.
 * @param {AbortSignal} signal
 */
export async function playNatively(video, way, url, unload, signal) {
  let source = way === "hls" && others(url.origin).length ? await movablePlaylist(url, signal) : url;
  let hasLoaded = false;
  let failures = 0;
  const needsMore = () => video.readyState === 0 || bufferedTo(video, video.currentTime) < video.duration - 0.5;
  for (;;) {
    const watching = new AbortController();
    const during = AbortSignal.any([signal, watching.signal]);
    const failed = new Promise((resolve) => video.addEventListener("error", () => resolve(null), { signal: during }));
    video.src = unredirected(source);
    const successor = await Promise.race([failed, lost(source.origin, needsMore, during)]).finally(() => watching.abort());
    const { played } = video;
    if (played.length && played.end(played.length - 1) - played.start(0) > PROGRESS) failures = 0;
    hasLoaded ||= video.readyState > 0;
    source = await locate(at(source, successor ?? source.origin), way === "media" && hasLoaded, signal);
    // The gateway may have refused the player and found room a moment later, so one failure proves nothing.
    if (!successor && ++failures > 1) throw new Failure(415, "this browser cannot play the title this way");
    video.autoplay = Boolean(video.error) || !video.paused || (video.autoplay && !played.length);
    video.defaultPlaybackRate = video.playbackRate;
    unload();
  }
}
