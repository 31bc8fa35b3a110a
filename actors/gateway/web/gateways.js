// The cluster's gateways: which one the page talks to, and when one is lost.

import { sleep } from "./dom.js";

/** How many seconds pass between two looks at a gateway, and how many it has to answer one. */
const LOOK_EVERY = 1;
const PATIENCE = 1.5;

/** @type {string[]} The origins of the gateways, in the order to try them. */
let known = [];

/**
 * The gateway to which some requests go. It changes when another has answered in its place.
 *
 * @typedef {{ origin: string }} Route
 */

/** @type {Route} That of everything but a title that is playing. */
export const home = { origin: location.origin };

/**
 * @param {string | URL} url
 * @param {string} [origin]
 * @returns {URL} The same path and query at another gateway.
 */
export function at(url, origin = home.origin) {
  const { pathname, search } = new URL(url, origin);
  return new URL(origin + pathname + search);
}

/** @param {string[]} urls The other gateways, as the one that the page talks to names them. */
export function learn(urls) {
  known = [...urls.map((url) => new URL(url).origin), home.origin];
}

/**
 * @param {string} origin
 * @returns {string[]} The gateways to try when that one fails. The page's own may have come back.
 */
export const others = (origin) => [...new Set([...known, location.origin])].filter((other) => other !== origin);

/**
 * A 503 is an answer too: every gateway gives one while the catalog elects a leader.
 *
 * @param {string} origin
 * @returns {Promise<boolean>}
 */
const answers = (origin) =>
  fetch(`${origin}/healthz`, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE * 1000) }).then(() => true, () => false);

/**
 * Resolves when a gateway has stopped answering and another answers. If none does, the fault is the viewer's network.
 *
 * @param {string} origin
 * @param {() => boolean} isInDoubt Whether there is reason to look.
 * @param {AbortSignal} signal
 * @returns {Promise<string>} The origin of the other.
 */
export async function lost(origin, isInDoubt, signal) {
  for (;;) {
    await sleep(LOOK_EVERY, signal);
    if (!others(origin).length || !isInDoubt() || (await answers(origin))) continue;
    for (const other of others(origin)) {
      if (await answers(other)) return other;
    }
  }
}
