// The key browser.

import { bytesOf, json, percentEncoded, request } from "./api.js";
import { byId, count, element, nameOf, size, span, textOf } from "./show.js";

const MAX_LISTED = 5000;
const MAX_SHOWN_BYTES = 64 << 10;
const MAX_SHOWN_ELEMENTS = 1000;
const COLLECTIONS = ["hash", "list", "set", "zset"];
// Each is replaced by a later search or choice, which makes an answer to the earlier one moot.
let search = null;
let chosen = null;

/** @param {string[]} names */
export function offerRegions(names) {
  const select = byId("region");
  if (names.join() === Array.from(select.options, (option) => option.value).join()) return;
  const kept = [select.value, "default", names[0]].find((name) => names.includes(name));
  const isChanged = kept !== select.value;
  select.replaceChildren(...names.map((name) => new Option(name, name, false, name === kept)));
  if (isChanged && kept) find();
}

function find() {
  search = { region: encodeURIComponent(byId("region").value), pattern: byId("pattern").value || "*", cursor: "0" };
  chosen = null;
  for (const id of ["keys", "facts", "value"]) byId(id).replaceChildren();
  listMore();
}

async function listMore() {
  const [mine, list] = [search, byId("keys")];
  byId("more").hidden = true;
  try {
    const page = await json(`cache/${mine.region}?${new URLSearchParams({ pattern: mine.pattern, cursor: mine.cursor })}`);
    if (mine !== search) return;
    mine.cursor = page.cursor;
    const named = page.keys.map((entry) => [nameOf(entry.key), entry]);
    for (const [name, entry] of named.sort(([one], [other]) => one.localeCompare(other, "en", { numeric: true }))) {
      const button = Object.assign(element("button", "", name), { title: name });
      button.onclick = () => open(button, mine.region, entry);
      list.append(element("li", "", button));
    }
    const isFull = list.children.length >= MAX_LISTED;
    byId("more").hidden = page.cursor === null || isFull;
    const rest = page.cursor === null ? "" : isFull ? "; narrow the pattern to see others" : " so far";
    byId("keys-note").textContent = `${count(list.children.length)} found${rest}`;
  } catch (error) {
    if (mine === search) byId("keys-note").textContent = error.message;
  }
}

async function open(button, region, { key, format }) {
  chosen?.removeAttribute("aria-current");
  (chosen = button).setAttribute("aria-current", "true");
  let [facts, text] = ["", ""];
  try {
    const isCollection = COLLECTIONS.includes(format);
    const route = isCollection ? `/elements?limit=${MAX_SHOWN_ELEMENTS}&` : "?";
    const response = await request(`cache/${region}/-${route}key=${percentEncoded(bytesOf(key))}`);
    const read = await (isCollection ? readElements(response) : readValue(response, format));
    const ttl = Number(response.headers.get("x-ttl-ms"));
    text = read.text;
    facts = [
      read.format,
      read.extent,
      ttl ? `expires in ${span(ttl)}` : "no deadline",
      ...(response.headers.has("x-stale") ? ["stale"] : []),
    ].join(" · ");
  } catch (error) {
    facts = error.message;
  }
  if (chosen !== button) return;
  byId("facts").textContent = facts;
  byId("value").textContent = text;
}

async function readValue(response, format) {
  const length = Number(response.headers.get("content-length"));
  const isCut = length > MAX_SHOWN_BYTES;
  const extent = size(length) + (isCut ? `, of which ${size(MAX_SHOWN_BYTES)} are shown` : "");
  return { format, extent, text: textOf(await start(response), isCut) };
}

// A line for each element. A tab comes before a field's value or a member's score.
async function readElements(response) {
  const { format, length, elements } = await response.json();
  const cell = (part) => (typeof part === "number" ? String(part) : nameOf(part));
  const text = elements.map((parts) => [parts].flat().map(cell).join("\t")).join("\n");
  const shown = text.slice(0, MAX_SHOWN_BYTES);
  const lines = shown.split("\n").length;
  const rest = lines < length ? `, of which ${count(lines)} ${lines === 1 ? "is" : "are"} shown` : "";
  const extent = `${count(length)} ${length === 1 ? "element" : "elements"}${rest}`;
  return { format, extent, text: shown + (shown.length < text.length ? "…" : "") };
}

async function start(response) {
  const [reader, bytes] = [response.body.getReader(), new Uint8Array(MAX_SHOWN_BYTES)];
  let length = 0;
  while (length < bytes.length) {
    const { value, done } = await reader.read();
    if (done) break;
    const part = value.subarray(0, bytes.length - length);
    bytes.set(part, length);
    length += part.length;
  }
  await reader.cancel();
  return bytes.subarray(0, length);
}

byId("find").onsubmit = (event) => {
  event.preventDefault();
  find();
};
byId("region").onchange = find;
byId("more").onclick = listMore;
