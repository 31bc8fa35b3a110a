// Keeps a button that destroys something from taking a click that was meant for another.

/** How long a button must have been under a pointer that did not move to it. A double click takes up to 500 ms. */
const SETTLE_MS = 600;

/** @type {{ x: number, y: number } | null} */
let pointer = null;
/** @type {Element | null} The button under the pointer. */
let hovered = null;
/** @type {WeakMap<Element, number>} When each button last appeared under the pointer, or slid under it. */
const arrivals = new WeakMap();

/** @returns {Element | null} */
const buttonAtPointer = () => (pointer && document.elementFromPoint(pointer.x, pointer.y)?.closest("button")) ?? null;

for (const type of ["pointermove", "pointerdown"]) {
  addEventListener(type, (event) => {
    pointer = { x: event.clientX, y: event.clientY };
    hovered = buttonAtPointer();
  }, { capture: true, passive: true });
}

new MutationObserver(() => {
  const button = buttonAtPointer();
  if (button && button !== hovered) arrivals.set(button, performance.now());
  hovered = button;
}).observe(document.body, { childList: true, subtree: true });

/**
 * A click handler that ignores the second click of a double click, and a click on a button that has only just come
 * under the pointer. The keyboard always works.
 *
 * @param {() => void} action
 * @returns {(event: MouseEvent) => void}
 */
export const deliberate = (action) => (event) => {
  const isByKeyboard = event.detail === 0;
  const hasSettled = performance.now() - (arrivals.get(event.currentTarget) ?? -Infinity) > SETTLE_MS;
  if (isByKeyboard || (event.detail === 1 && hasSettled)) action();
};
