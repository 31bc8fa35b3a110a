// Uploads, one at a time. They go on while other views are shown.

import { Failure, api, authorization, obtain } from "./api.js";
import { deliberate } from "./clicks.js";
import { html, show } from "./dom.js";
import { escaped, sentence, size } from "./format.js";
import { at } from "./gateways.js";

let queue = Promise.resolve();

/** Only XMLHttpRequest reports how much of a body has been sent. */
function send(file, path, replace, signal, onProgress) {
  return new Promise((resolve, reject) => {
    const sending = new XMLHttpRequest();
    sending.open("PUT", at(`/media${escaped(path)}`));
    const headers = { ...authorization(), ...(replace ? {} : { "If-None-Match": "*" }) };
    for (const [name, value] of Object.entries(headers)) sending.setRequestHeader(name, value);
    sending.upload.onprogress = (event) => onProgress(event.loaded);
    sending.onload = () =>
      sending.status < 300 ? resolve(JSON.parse(sending.responseText)) : reject(new Failure(sending.status, sending.responseText));
    sending.onerror = sending.onabort = () => reject(new Failure(0, "the upload broke off"));
    signal.addEventListener("abort", () => sending.abort());
    sending.send(file);
  });
}

/** Asked beforehand, since a browser shows no answer that comes while it is still sending. */
async function isTaken(name, folder) {
  const { entries } = await api(`list${escaped(folder)}?after=${encodeURIComponent([...name].slice(0, -1).join(""))}`);
  return entries.some((entry) => entry.name === name);
}

/**
 * @param {File} file
 * @param {string} folder
 * @param {HTMLElement} [question] The card on which the user chose to replace a file. The upload takes its place.
 */
function enqueue(file, folder, question) {
  const replace = Boolean(question);
  const [path, stopping] = [`${folder}/${file.name}`, new AbortController()];
  const bar = html("progress", { max: file.size || 1, value: 0, "aria-label": file.name });
  const state = html("p", { role: "status" }, "Waiting");
  const dismiss = () => {
    stopping.abort();
    item.remove();
  };
  const close = html("button", { class: "close", "aria-label": `Dismiss ${file.name}`, onclick: deliberate(dismiss) }, "×");
  const item = html("li", { class: "card" }, html("strong", {}, file.name), close, bar, state);
  if (question) {
    // The other cards stay where they are, so that none of their buttons slides under the pointer.
    item.style.minHeight = `${question.getBoundingClientRect().height}px`;
    question.replaceWith(item);
  } else {
    document.getElementById("uploads").append(item);
  }

  const overwrite = deliberate(() => enqueue(file, folder, item));
  const run = async () => {
    if (!replace && (await isTaken(file.name.normalize(), folder))) {
      return show(state, "This name is taken. ", html("button", { onclick: overwrite }, "Replace"));
    }
    stopping.signal.throwIfAborted();
    const stored = await send(file, path, replace, stopping.signal, (sent) => {
      bar.value = sent;
      if (sent < file.size) return show(state, `${size(sent)} of ${size(file.size)}`);
      bar.removeAttribute("value");
      show(state, "Indexing and striping");
    });
    const link = html("a", { href: `#/watch${escaped(stored.path)}`, onclick: dismiss }, "Open");
    show(state, "Stored. ", stored.warnings.map((warning) => html("span", { class: "warn" }, `${sentence(warning)} `)), link);
    if (!stored.warnings.length) setTimeout(dismiss, 8000);
    dispatchEvent(new Event("uploaded"));
  };
  const fail = (error) => show(state, html("span", { class: "bad" }, sentence(error.message)));
  queue = queue.then(run).catch(fail).finally(() => bar.remove());
}

export async function upload(files, folder) {
  // If the gateway is out of reach, each upload says so.
  if (files.length && (await obtain("write", "Uploading needs the cluster's token.").catch(() => true))) {
    for (const file of files) enqueue(file, folder);
  }
}
