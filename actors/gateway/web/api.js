// Requests to whichever gateway answers, and the token that some of them need.

import { sleep } from "./dom.js";
import { sentence } from "./format.js";
import { at, home, learn, lost, others } from "./gateways.js";

const KEY = "cadmus-token";
/** How many seconds pass between two readings of the list of gateways. */
const LIST_EVERY = 5;
/** An answer that has brought nothing for this long stands still. */
const STILL_MS = 500;

/** A response that was not a success. Its message is the gateway's own line. */
export class Failure extends Error {
  constructor(status, reason, retryAfter) {
    super(reason.trim() || `the gateway answered with status ${status}`);
    this.status = status;
    this.retryAfter = Number(retryAfter) || 2;
  }

  /** Whether admission control said no, as opposed to something being broken. */
  get isRefusal() {
    return this.status === 503 && this.message.startsWith("refused: ");
  }

  /** Whether the same request may succeed later, or at another gateway. 502 and 504 come from a proxy. */
  get isTransient() {
    return [0, 408, 502, 503, 504].includes(this.status);
  }
}

export function authorization(token = sessionStorage.getItem(KEY)) {
  return token ? { Authorization: `Bearer ${token}` } : {};
}

/**
 * Options of `fetch`, and:
 *
 * @typedef {object} RequestOptions
 * @property {import("./gateways.js").Route} [route] The gateway to ask first.
 * @property {boolean} [isAdmitted] Whether it is for a viewer who is playing, whom another gateway may take when one refuses.
 * @property {(response: Response) => Promise<any>} [read] Reads the body, so that one that breaks off is asked for again.
 */

/**
 * Asks one gateway. A frozen one gives no error, so it is looked at whenever the answer stands still.
 *
 * @param {URL} url
 * @param {RequestOptions & RequestInit} options
 * @returns {Promise<{ origin: string, value: any }>} Who answered, after any redirect, and what `read` made of it.
 */
async function ask(url, { read, ...options }) {
  const done = new AbortController();
  const silent = new AbortController();
  const signal = AbortSignal.any([silent.signal, options.signal].filter(Boolean));
  let heard = performance.now();
  const standsStill = () => performance.now() - heard > STILL_MS;
  lost(url.origin, standsStill, done.signal).then(() => silent.abort(), () => {});
  // A signed link needs no token, which would cost a preflight for each segment at another gateway.
  const headers = { ...(url.searchParams.has("signature") ? {} : authorization()), ...options.headers };
  try {
    const response = await fetch(url, { ...options, headers, signal });
    if (!response.ok) throw new Failure(response.status, await response.text(), response.headers.get("Retry-After"));
    const transform = (chunk, body) => {
      heard = performance.now();
      body.enqueue(chunk);
    };
    const value = read ? await read(new Response(response.body.pipeThrough(new TransformStream({ transform })))) : response;
    return { origin: new URL(response.url).origin, value };
  } catch (error) {
    options.signal?.throwIfAborted();
    throw error instanceof Failure ? error : new Failure(0, "the gateway cannot be reached");
  } finally {
    done.abort();
  }
}

/**
 * Sends a request. A read that one gateway fails goes to each of the others in turn.
 *
 * @param {string | URL} url Only its path and query count.
 * @param {RequestOptions & RequestInit} [options]
 * @returns {Promise<any>} What `read` gives, or else the response.
 */
export async function request(url, { route = home, isAdmitted = false, ...options } = {}) {
  const first = route.origin;
  let failure;
  for (const origin of options.method ? [first] : [first, ...others(first)]) {
    try {
      const answer = await ask(at(url, origin), options);
      // Another request may have found a gateway meanwhile.
      if (route.origin === first) route.origin = answer.origin;
      return answer.value;
    } catch (error) {
      // A gateway sends a newcomer on by itself if another has room.
      if (!error.isTransient || (error.isRefusal && !isAdmitted)) throw error;
      failure = failure?.status ? failure : error;
    }
  }
  throw failure;
}

export const api = (call, options) => request(`/api/${call}`, { read: (response) => response.json(), ...options });

/** @type {Promise<void> | undefined} */
let listed;

/** Keeps the list of gateways up to date from now on. It resolves after the first reading. */
export function followGateways() {
  // The last list stands while no gateway answers.
  const list = () => api("gateways").then(({ gateways }) => learn(gateways), () => {});
  const follow = async () => {
    for (;;) await sleep(LIST_EVERY).then(list);
  };
  return (listed ??= list().then(() => void follow()));
}

/** Resolves to whether this tab may `read` or `write`, after asking for the token if it may not. */
export async function obtain(right, reason) {
  const access = await api("access");
  if (access[right]) return true;
  const dialog = document.getElementById("token");
  const [form, fault] = [dialog.querySelector("form"), document.getElementById("token-fault")];
  document.getElementById("token-reason").textContent = reason ?? sentence(access.reason);
  document.getElementById("token-cancel").onclick = () => dialog.close();
  fault.textContent = dialog.returnValue = "";
  form.reset();
  form.onsubmit = async (event) => {
    event.preventDefault();
    const token = form.elements.token.value.trim();
    try {
      const plausible = /^[ -~]+$/.test(token);
      if (!plausible || !(await api("access", { headers: authorization(token) })).write) throw Error("that is not this cluster's token");
      sessionStorage.setItem(KEY, token);
      dialog.close("accepted");
    } catch (error) {
      fault.textContent = sentence(error.message);
    }
  };
  if (!dialog.open) dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  return dialog.returnValue === "accepted";
}
