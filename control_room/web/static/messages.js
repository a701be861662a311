// Questions and results. The browser's own confirm() and alert() would stop the light and the alarms while they wait.

import { byId, element } from "./common.js";

// Each kind has a word and a shape of its own, beside its colour.
const HEADS = { failure: "✕ Failed", warning: "▲ Warning", success: "✓ Done", progress: "… Working" };
const question = byId("question");

// Whether the user agrees. Enter and Esc both say no, so that no repeated key can agree.
export function ask(sentences, yes, no = "Cancel") {
  if (question.open) return Promise.resolve(false);
  byId("question-text").replaceChildren(...sentences.map((sentence) => element("p", {}, sentence)));
  byId("yes").textContent = yes;
  byId("no").textContent = no;
  question.returnValue = "";
  question.showModal();
  byId("no").focus();
  return new Promise((resolve) => { question.onclose = () => resolve(question.returnValue === "yes"); });
}

// Shows `lines`, each a kind and a text, until they are closed or replaced. The worst come first.
export function tell(id, lines, ...buttons) {
  const rank = ([kind]) => Object.keys(HEADS).indexOf(kind);
  const shown = lines.toSorted((a, b) => rank(a) - rank(b)).map(([kind, text]) => element("p", { className: kind }, element("b", {}, HEADS[kind]), text));
  const close = element("button", { onclick: () => byId(id).replaceChildren() }, "Close");
  byId(id).replaceChildren(element("div", { className: "lines" }, ...shown), element("div", { className: "buttons" }, ...buttons, close));
}

export const tellFailure = (error) => tell("outcome", [["failure", error.message]]);

// The second click of a double click was aimed at whatever lay here before.
byId("yes").onclick = (click) => click.detail < 2 && question.close("yes");
byId("no").onclick = (click) => click.detail < 2 && question.close();
question.onkeydown = (press) => { if (press.repeat) press.preventDefault(); };
