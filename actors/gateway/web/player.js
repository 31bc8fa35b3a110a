// The video element, and what is said over it when it cannot play.

import { Failure } from "./api.js";
import { html, notice, show, sleep } from "./dom.js";
import { count, sentence } from "./format.js";
import { at, home, others } from "./gateways.js";
import { playNatively } from "./native.js";
import { QueuePlace } from "./queue.js";
import { playSegments } from "./segments.js";

/** A wait longer than this is left to the viewer. */
const LONGEST_WAIT = 30;
/** For how many seconds a notice covers a title that goes on playing. */
const NOTICE_TIME = 4;
const ELSEWHERE = "Copy the link and open it in VLC or mpv.";

const hasNativeHls = () => html("video").canPlayType("application/vnd.apple.mpegurl") !== "";
const isTransportStream = (entry) => entry.content_type === "video/mp2t";

/**
 * @returns {("media" | "hls")[]} The ways to try for this title, in order. Only the page's own HLS player keeps its buffer
 *   when it moves, so that comes first if there is another gateway.
 */
export function preferredWays(entry) {
  if (isTransportStream(entry) || entry.recording) return ["hls"];
  return window.MediaSource && others(home.origin).length ? ["hls", "media"] : ["media"];
}

async function attempt(video, entry, way, url, unload, signal) {
  if (way === "hls" && window.MediaSource && !isTransportStream(entry)) {
    const failed = new Promise((resolve) => video.addEventListener("error", resolve, { signal }));
    await Promise.race([playSegments(video, url, signal), failed]);
    throw new Failure(415, "this browser cannot decode the title");
  }
  if (way === "hls" && !hasNativeHls()) throw new Failure(415, "this browser cannot play transport streams");
  await playNatively(video, way, url, unload, signal);
}

/** @returns {string} The gateway's line as a sentence, without its advice on when to try again. */
const reasonOf = (error) => sentence(error.message.replace(/^refused: /, "").replace(/; try again in .*/, ""));

/**
 * Shows the viewer's place in the queue, and resolves at its turn. Any failure but a want of room is explained instead.
 *
 * @param {HTMLElement} overlay
 * @param {Failure} error
 * @param {QueuePlace} queue
 * @param {AbortSignal} signal
 */
async function waitForRoom(overlay, error, queue, signal) {
  if (!error.message.startsWith("refused: not enough")) {
    if (error.status !== 0) queue.leave();
    return explain(overlay, error, signal);
  }
  const tell = (place) => {
    const line = `You are number ${place} in the queue. It starts by itself when your turn comes.`;
    // A screen reader would read it out anew.
    if (!overlay.textContent.includes(line)) show(overlay, notice("There is no room for another stream", reasonOf(error), line));
  };
  await queue.turn(tell, signal).catch(() => signal.aborted || explain(overlay, error, signal));
}

/** Says what went wrong, and resolves when it is time to try again. */
function explain(overlay, error, signal) {
  return new Promise((resolve) => {
    const again = html("button", { onclick: resolve }, "Try again");
    const countdown = html("span", { "aria-hidden": "true" });
    const reason = reasonOf(error);
    const promise = "Cadmus starts a stream only if it can carry it without a stall, so those who are watching are not disturbed.";
    show(overlay, error.isRefusal
      ? notice("There is no room for another stream", reason, promise, [again, countdown])
      : notice("This cannot be played", reason, error.status === 415 && ELSEWHERE, [again, countdown]));
    const tick = async () => {
      for (let left = Math.min(error.retryAfter, LONGEST_WAIT); left > 0; left--) {
        countdown.textContent = ` Trying again in ${count(left, "second")}`;
        await sleep(1, signal);
      }
    };
    if (error.isTransient) tick().then(resolve, resolve);
  });
}

export function player(entry, leaving) {
  const video = html("video", { controls: true, autoplay: true, playsinline: true, crossorigin: "anonymous", "aria-label": entry.name });
  const overlay = html("div", { class: "overlay" });
  const isSound = entry.content_type.startsWith("audio/");
  let switching = new AbortController();
  let position = 0;
  const queue = new QueuePlace();
  leaving.addEventListener("abort", () => queue.leave());
  video.addEventListener("loadedmetadata", () => {
    queue.leave();
    show(overlay);
    if (position > 0) video.currentTime = position;
  });
  video.addEventListener("backtolive", () => {
    const told = notice("Back to live", "There is no room now for a stream of your own, which an earlier part needs.");
    show(overlay, told);
    setTimeout(() => told.remove(), NOTICE_TIME * 1000);
  });
  const unload = () => {
    if (video.readyState > 0) position = video.currentTime;
    video.removeAttribute("src");
    video.load();
  };
  // Hanging up gives the reservation back.
  leaving.addEventListener("abort", unload);

  /**
   * Plays from where the title was.
   *
   * @param {"media" | "hls"} way
   * @param {string} url
   * @param {() => void} [fallBack] Called, with no word to the viewer, if the title cannot be played this way.
   */
  async function play(way, url, fallBack) {
    switching.abort();
    const signal = AbortSignal.any([leaving, (switching = new AbortController()).signal]);
    while (!signal.aborted) {
      unload();
      video.autoplay = true;
      if (!queue.isTaken) show(overlay);
      const trying = new AbortController();
      const error = await attempt(video, entry, way, at(url), unload, AbortSignal.any([signal, trying.signal])).catch((error) => error);
      trying.abort();
      if (!signal.aborted && fallBack && error.status === 415) return fallBack();
      if (!signal.aborted) await waitForRoom(overlay, error, queue, signal);
    }
  }
  return { video, play, element: html("div", { class: isSound ? "stage sound" : "stage" }, video, overlay) };
}
