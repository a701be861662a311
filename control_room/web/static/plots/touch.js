// A finger on a plot: a swipe up or down scrolls the page, one that starts sideways drags the plot, and a tap is a click.
//
// Plotly would take every touch for itself, so it is shown none. The style sheet leaves vertical swipes to the browser,
// and Plotly gets the others as a mouse's drag.

const TOLERANCE_PIXELS = 18; // more than a browser allows a tap, or takes to start scrolling

function asMouse(type, target, { clientX, clientY }, buttons) {
  target.dispatchEvent(new MouseEvent(type, { bubbles: true, cancelable: true, view: window, clientX, clientY, buttons }));
}

export function shareTouches(area) {
  let touch = null; // where it began, where it is, and whether it has become a drag
  for (const type of ["touchstart", "touchmove", "touchend"]) area.addEventListener(type, (event) => event.stopPropagation(), { capture: true, passive: true });
  area.addEventListener("pointerdown", (start) => {
    if (start.pointerType !== "mouse" && start.isPrimary && start.target.closest(".js-plotly-plot")) touch = { start, last: start, dragging: false };
  });
  addEventListener("pointermove", (move) => {
    if (move.pointerId !== touch?.start.pointerId) return;
    const { start } = touch;
    const sideways = Math.abs(move.clientX - start.clientX) > Math.max(TOLERANCE_PIXELS, Math.abs(move.clientY - start.clientY));
    if (sideways && !touch.dragging) {
      touch.dragging = true;
      asMouse("mousemove", start.target, start, 0); // or the 3-D view would jump from where the last drag ended
      asMouse("mousedown", start.target, start, 1);
    }
    if (touch.dragging) asMouse("mousemove", start.target, (touch.last = move), 1);
  });
  for (const type of ["pointerup", "pointercancel"]) {
    addEventListener(type, (end) => {
      if (end.pointerId !== touch?.start.pointerId) return;
      if (touch.dragging) asMouse("mouseup", touch.start.target, touch.last, 0);
      touch = null;
    });
  }
}
