// A viewer's place among those who wait for room.

import { api, request } from "./api.js";

export class QueuePlace {
  /** @type {string | undefined} */
  #ticket;

  /** Whether it has a ticket. */
  get isTaken() {
    return this.#ticket !== undefined;
  }

  /**
   * Resolves when it is this viewer's turn to ask. The gateway paces the requests, so a tab in the background keeps its place.
   *
   * @param {(place: number) => void} tell
   * @param {AbortSignal} signal
   */
  async turn(tell, signal) {
    for (;;) {
      const { ticket, place } = await api(this.isTaken ? `queue/${this.#ticket}` : "queue", { method: "POST", signal });
      this.#ticket = ticket;
      tell(place);
      if (place === 1) return;
    }
  }

  leave() {
    // If the gateway does not hear of it, the place ends in a few seconds.
    if (this.isTaken) request(`/api/queue/${this.#ticket}`, { method: "DELETE" }).catch(() => {});
    this.#ticket = undefined;
  }
}
