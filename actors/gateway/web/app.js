// Shows the view that the address names: #/browse/<path>, #/search/<text>, #/watch/<path> or #/cluster.

import { followGateways, obtain } from "./api.js";
import { cluster, followCluster } from "./cluster.js";
import { html, notice, show } from "./dom.js";
import { sentence } from "./format.js";
import { browse, search } from "./library.js";
import { watch } from "./watch.js";

const VIEWS = new Map(Object.entries({ browse, search, watch, cluster }));
const main = document.querySelector("main");
const form = document.getElementById("search");
let leaving = new AbortController();

async function render() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const [, name, ...rest] = location.hash.split("/");
  const view = VIEWS.get(name) ?? browse;
  document.getElementById("to-library").ariaCurrent = view === cluster ? null : "page";
  document.getElementById("to-cluster").ariaCurrent = view === cluster ? "page" : null;
  try {
    if (!(await obtain("read"))) {
      return show(main, notice("This library needs the token", html("button", { onclick: render }, "Enter the token")));
    }
    followCluster();
    await followGateways();
    const { title, content } = await view(decodeURIComponent(rest.join("/")), signal);
    signal.throwIfAborted();
    document.title = `${title} · Cadmus`;
    show(main, content);
    if (!form.contains(document.activeElement)) main.focus({ preventScroll: true });
  } catch (error) {
    if (!signal.aborted) show(main, notice("This cannot be shown", sentence(error.message), html("a", { href: "#/" }, "Go to the library")));
  }
}

function lookUp() {
  const text = form.elements.text.value.trim();
  const hash = text ? `#/search/${encodeURIComponent(text)}` : "#/";
  if (location.hash.startsWith("#/search/")) location.replace(hash);
  else location.assign(hash);
}

let typing;
form.addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(lookUp, 200);
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp();
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input")) return;
  event.preventDefault();
  form.elements.text.select();
});
addEventListener("hashchange", render);
render();
