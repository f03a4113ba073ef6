// Signs in if need be, and asks for the report every second.

import { isSignedIn, json, signIn } from "./api.js";
import { follow } from "./events.js";
import { offerRegions } from "./keys.js";
import { draw } from "./overview.js";
import { byId } from "./show.js";

const REFRESH_MS = 1000;
const main = document.querySelector("main");

/** @param {string} text @param {boolean} isError */
function tell(text, isError) {
  Object.assign(byId("state"), { textContent: text, className: isError ? "error" : "" });
}

async function refresh() {
  try {
    const report = await json("stats");
    byId("sign-in").hidden = true;
    byId("sign-out").hidden = !isSignedIn();
    main.hidden = false;
    // A user who is limited to some regions is told nothing of the rest.
    main.classList.toggle("limited", report.memory.max_bytes === 0);
    draw(report);
    offerRegions(report.regions.map((region) => region.name));
    follow();
    tell("Live", false);
  } catch (error) {
    if (error.status === 401) return askForCredentials(error.message);
    tell(error.status ? error.message : "The daemon does not answer; these are its last numbers", true);
  }
  setTimeout(refresh, REFRESH_MS);
}

/** @param {string} reason */
function askForCredentials(reason) {
  // What the last user saw must not stay for the next.
  if (!main.hidden) return location.reload();
  tell("", false);
  byId("sign-in").hidden = false;
  byId("sign-in-error").textContent = isSignedIn() ? reason : "";
  byId("sign-in").onsubmit = (event) => {
    event.preventDefault();
    event.target.onsubmit = (again) => again.preventDefault();
    signIn(byId("user").value.trim(), byId("secret").value);
    byId("secret").value = "";
    refresh();
  };
}

byId("sign-out").onclick = () => location.reload();
refresh();
