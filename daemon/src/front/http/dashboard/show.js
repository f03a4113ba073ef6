// Puts data on the page, and only ever as text.

import { bytesOf } from "./api.js";

/** @param {string} id */
export const byId = (id) => document.getElementById(id);

/** @param {string} tag @param {string} className @param {...(Node | string)} children */
export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** @param {string[]} texts @param {string[]} [numbers] */
export function row(texts, numbers = []) {
  const cell = (className) => (text) => Object.assign(element("td", className, text), { title: text });
  return element("tr", "", ...texts.map(cell("")), ...numbers.map(cell("number")));
}

/** @param {number} number */
export const count = (number) => Math.round(number).toLocaleString("en");

/** @param {number} share */
export const percent = (share) => `${(100 * share).toFixed(1)}%`;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} ms */
export function span(ms) {
  const [unit, name] = [[864e5, "d"], [36e5, "h"], [6e4, "min"]].find(([unit]) => ms >= 2 * unit) ?? [1e3, "s"];
  return `${count(ms / unit)} ${name}`;
}

/** Escapes what is invisible or would reorder the text around it. @param {string} text */
export const visible = (text) =>
  text.replace(/(?![\n\t])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (letter) => `\\u{${letter.codePointAt(0).toString(16)}}`);

/** @param {Uint8Array} bytes @param {boolean} [isCut] Whether it may end inside a character. */
export function textOf(bytes, isCut = false) {
  try {
    return visible(new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes, { stream: isCut }));
  } catch {
    const shown = (byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : `\\x${byte.toString(16).padStart(2, "0")}`);
    return Array.from(bytes, shown).join("");
  }
}

/** A key or an element, on one line. @param {string | {base64: string}} blob */
export const nameOf = (blob) => textOf(bytesOf(blob)).replaceAll("\n", "\\n").replaceAll("\t", "\\t") || "(empty)";
