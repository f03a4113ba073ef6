// Draws the daemon's report.

import { byId, count, element, percent, row, size, span, visible } from "./show.js";

const HISTORY = 60;
const MAX_REGIONS = 500;
const history = { reads: [], hits: [], writes: [], evictions: [] };
let last = null;

/** @param {any} report */
export function draw(report) {
  byId("about").textContent = `${report.version} · up ${span(report.uptime_ms)} · ${count(report.keys)} keys`;
  drawRates(report);
  drawMemory(report);
  drawSlabs(report.size_classes);
  byId("regions").replaceChildren(...report.regions.slice(0, MAX_REGIONS).map((it) =>
    row([it.name, visible(it.description)], [count(it.keys), size(it.memory_bytes), count(it.writes), count(it.evicted)])));
  if (report.regions.length > MAX_REGIONS) byId("regions").append(row([`and ${count(report.regions.length - MAX_REGIONS)} more`]));
  byId("attached").textContent = count(report.readers.attached);
  byId("readers").replaceChildren(...report.readers.list.map((it) =>
    row([`${it.pid ?? "?"}`, `${it.uid ?? "?"}`], [it.threads, it.pins, it.hits, it.misses].map(count))));
}

function drawRates({ uptime_ms: ms, reads, regions }) {
  const sum = (of) => regions.reduce((total, region) => total + of(region), 0);
  const now = {
    ms,
    hits: reads.hits,
    reads: reads.hits + reads.misses,
    writes: sum((it) => it.writes + it.deletes),
    evictions: sum((it) => it.evicted),
  };
  if (last && ms > last.ms) {
    // A dropped region takes its counts with it.
    const rate = (name) => (1000 * Math.max(0, now[name] - last[name])) / (ms - last.ms);
    for (const name of ["reads", "writes", "evictions"]) plot(name, rate(name), count(rate(name)));
    const ratio = rate("hits") / rate("reads");
    plot("hits", ratio || 0, Number.isFinite(ratio) ? percent(ratio) : "–");
  }
  last = now;
}

function plot(name, value, text) {
  const values = history[name];
  if (values.push(value) > HISTORY) values.shift();
  const [top, svg] = [Math.max(1, ...values), byId(`${name}-line`)];
  const line = document.createElementNS(svg.namespaceURI, "polyline");
  line.setAttribute("points", values.map((it, at) => `${at + HISTORY - values.length},${1 - it / top}`).join(" "));
  svg.setAttribute("viewBox", `0 0 ${HISTORY - 1} 1`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.replaceChildren(line);
  byId(name).textContent = text;
}

function drawMemory({ memory, pressure, disk, upstream, sinks }) {
  const place = (id, side, share) => (byId(id).style[side] = percent(Math.min(1, share || 0)));
  byId("memory-text").textContent = `Cache: ${size(memory.used_bytes)} of ${size(memory.max_bytes)}`;
  place("memory-bar", "width", memory.used_bytes / memory.max_bytes);
  place("limit-mark", "left", memory.limit_bytes / memory.max_bytes);
  byId("pressure-text").textContent = `Host pressure: ${percent(pressure.level)}, ${pressure.state}`;
  byId("pressure-bar").className = pressure.state;
  place("pressure-bar", "width", pressure.level);
  place("cool-mark", "left", pressure.cool);
  place("hot-mark", "left", pressure.hot);
  const parts = [
    disk && [`Disk: ${size(disk.bytes)}, ${disk.durability}`, disk.failure],
    upstream && [`Upstream: ${upstream.state}`, upstream.failure],
    ...sinks.map((it) => [`Sink ${it.name}: ${count(it.delivered)} delivered, ${count(it.dropped)} dropped`, it.failure]),
  ];
  byId("parts").replaceChildren(...parts.filter(Boolean).map(([text, failure]) =>
    element("li", failure ? "error" : "", visible(failure ? `${text}; ${failure}` : text))));
}

function drawSlabs(classes) {
  const top = Math.max(...classes.map((it) => it.slab_bytes));
  const columns = classes.filter((it) => it.slab_bytes > 0).map((it) => {
    const part = (className, bytes) => {
      const bar = element("i", className);
      bar.style.height = percent(bytes / top);
      return bar;
    };
    const label = it.chunk_bytes === null ? "large" : size(it.chunk_bytes).replace(" ", "").replace("iB", "");
    const column = element("div", "column", part("unused", it.waste_bytes), part("", it.slab_bytes - it.waste_bytes));
    const title = `${label}: ${count(it.items)} items in ${size(it.slab_bytes)}, ${size(it.waste_bytes)} unused`;
    return Object.assign(element("div", "class", column, element("span", "", label)), { title });
  });
  byId("slabs").replaceChildren(...(columns.length ? columns : ["No slabs yet."]));
}
