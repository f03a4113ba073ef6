// The live tail of events.

import { request } from "./api.js";
import { byId, nameOf, row } from "./show.js";

const MAX_ROWS = 200;
const DRAW_PAUSE_MS = 250;
let stream = null;
let isPaused = false;
let unshown = [];

/** Starts the stream, unless it is running or paused. */
export async function follow() {
  if (stream || isPaused) return;
  const mine = (stream = new AbortController());
  try {
    const response = await request("events", { signal: mine.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    byId("events-note").textContent = "live";
    for (let rest = "", read; !(read = await reader.read()).done; ) {
      const lines = (rest + read.value).split("\n");
      rest = lines.pop();
      unshown = unshown.concat(lines.filter((line) => line.startsWith("data: "))).slice(-MAX_ROWS);
    }
  } catch {
    // The note below tells, and the next report starts it again.
  }
  if (stream !== mine) return;
  stream = null;
  byId("events-note").textContent = "interrupted";
}

function draw() {
  const body = byId("events");
  for (const line of unshown.splice(0)) {
    const { event, topic, key, unix_ms: ms } = JSON.parse(line.slice("data: ".length));
    const time = new Date(ms ?? Date.now()).toLocaleTimeString("en-GB");
    body.prepend(row(event === "lagged" ? [time, event, "", "some events were missed"] : [time, event, nameOf(topic), nameOf(key)]));
  }
  while (body.children.length > MAX_ROWS) body.lastChild.remove();
}

byId("pause").onclick = ({ target }) => {
  isPaused = !isPaused;
  target.textContent = isPaused ? "Resume" : "Pause";
  byId("events-note").textContent = isPaused ? "paused" : "";
  stream?.abort();
  stream = null;
  follow();
};
setInterval(draw, DRAW_PAUSE_MS);
