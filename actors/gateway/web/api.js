// Requests to the gateway, and the token that some of them need.

import { sentence } from "./format.js";

const KEY = "cadmus-token";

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
}

export function authorization(token = sessionStorage.getItem(KEY)) {
  return token ? { Authorization: `Bearer ${token}` } : {};
}

export async function request(url, options = {}) {
  const response = await fetch(url, { ...options, headers: { ...authorization(), ...options.headers } }).catch((error) => {
    throw error.name === "AbortError" ? error : new Failure(0, "the gateway cannot be reached");
  });
  if (response.ok) return response;
  throw new Failure(response.status, await response.text(), response.headers.get("Retry-After"));
}

export const api = async (call, options) => (await request(`/api/${call}`, options)).json();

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
