// One site's events and stages, kept in step with the control room.

import { get } from "./common.js";

const MAGNITUDE_KEYS = { Mw: "mw", ML: "ml", M: "magnitude" };

export const eventKey = (box, id) => JSON.stringify([box, id]);

export class Site {
  constructor(name, run) {
    this.name = name;
    this.run = run; // of the control room
    this.all = new Map(); // by key, with the rejected ones
    this.events = []; // in time order, without them
    this.rejected = []; // in time order
    this.seen = 0;
  }

  async refresh() {
    const [columns, study] = await Promise.all([get("page/points", { site: this.name, after: this.seen }), get("page/study", { site: this.name })]);
    const names = Object.keys(columns);
    columns.number.forEach((number, i) => {
      const event = {};
      for (const name of names) event[name] = columns[name][i];
      event.key = eventKey(event.box, event.event_id);
      event.ms = Date.parse(event.time);
      event.rejected = event.flags.includes("rejected");
      event.outside = event.flags.includes("edge");
      event.located = event.east_m != null && event.north_m != null && event.depth_m != null;
      event.placed = event.located && !event.outside && !event.flags.includes("unconstrained");
      this.all.set(event.key, event);
      this.seen = Math.max(this.seen, number);
    });
    if (columns.number.length) {
      const inOrder = [...this.all.values()].sort((a, b) => a.ms - b.ms);
      this.events = inOrder.filter((event) => !event.rejected);
      this.rejected = inOrder.filter((event) => event.rejected);
    }
    this.study = study;
    this.stages = study.parts.filter((part) => part.start);
    this.parts = this.stages.length ? study.parts : []; // the stages, and then any events in no stage
    this.motions = study.motions.map((motion) => ({ ...motion, ms: Date.parse(motion.time), key: eventKey(motion.box, `motion-${motion.motion_id}`), flags: [] }));
    for (const events of [this.events, this.rejected, this.motions]) this.#assign(events);
  }

  // Times in ISO form sort as text, to the microsecond, so the stages hold just the events that the server counts.
  // An event in no stage gets the index -1.
  #assign(events) {
    const key = MAGNITUDE_KEYS[this.study.magnitude_type];
    let index = -1;
    for (const event of events) {
      while (this.stages[index + 1]?.start <= event.time) index++;
      const ended = this.stages[index]?.end && this.stages[index].end <= event.time;
      event.stage = ended ? -1 : index;
      event.size = event[key];
    }
  }
}
