// Accepting and rejecting an event, and taking a rejection back.

import { byId, element, post } from "./common.js";
import { ask, tell, tellFailure } from "./messages.js";

const analyst = byId("analyst");
analyst.value = localStorage.getItem("analyst") ?? "";

// Throws if there is no name.
function signed(event) {
  const name = analyst.value.trim();
  if (!name) {
    analyst.focus();
    throw new Error("Give your name first: it goes into the log, and each analyst has one vote.");
  }
  localStorage.setItem("analyst", name);
  return { ...event, analyst: name };
}

export async function undoRejection(event) {
  await post("page/undo", signed(event));
  tell("outcome", [["success", `The rejection of event ${event.event_id} is undone. Its box will restore it, with any light that it held.`]]);
}

function tellCount(event, mine, { settled, accepted, reviews, needed }) {
  const name = `Event ${event.event_id}`;
  if (!settled) return tell("outcome", [["warning", `${name} has not changed yet: yours is review ${reviews} of the ${needed} that it needs.`]]);
  const done = accepted ? "accepted. Its box will relocate it." : "rejected.";
  const line = accepted === mine ? ["success", `${name} is ${done}`] : ["warning", `The majority differs from you. ${name} is ${done}`];
  const undo = element("button", { id: "undo-last", onclick: () => undoRejection(event).catch(tellFailure) }, "Undo");
  tell("outcome", [line], ...(accepted ? [] : [undo]));
}

// False if the analyst thinks better of it. `review` has `accepted`, `picks`, and the `revision` that they were made on.
export async function sendReview(event, review) {
  const body = { ...signed(event), ...review };
  let answer = await post("page/review", body);
  while (answer.confirm) {
    if (!await ask(answer.confirm, `${review.accepted ? "Accept" : "Reject"} as ${body.analyst}`)) return false;
    answer = await post("page/review", { ...body, confirmed: answer.confirm });
  }
  tellCount(event, review.accepted, answer);
  return true;
}
