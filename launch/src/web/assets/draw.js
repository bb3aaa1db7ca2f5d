// Elements, numbers and plots. Text only ever enters the page as text nodes.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

const html = (tag, classes, ...children) =>
  fill(document.createElement(tag), classes ? { class: classes } : {}, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const byId = (id) => document.getElementById(id);
const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);
const most = (items, value) => items.reduce((top, item) => Math.max(top, value(item) ?? 0), 0);

const numbers = (options) => new Intl.NumberFormat("en-US", options).format;
const whole = numbers({ maximumFractionDigits: 0 });
const rough = numbers({ maximumSignificantDigits: 3 });
const compact = numbers({ notation: "compact", maximumSignificantDigits: 3 });
const rate = (value) => (value < 10 ? rough(value) : whole(value));
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const millis = (ms) => (ms < 1000 ? `${rough(ms)} ms` : `${rough(ms / 1000)} s`);
const bytes = (count) => (count < 1e9 ? `${rough(count / 1e6)} MB` : `${rough(count / 1e9)} GB`);

/** A verdict's reason, a clause to a line. The first of a failed run is its cause. */
const clauses = ({ verdict, reason }) =>
  reason.split("; ").map((text, place) => html("p", "", html(place === 0 && verdict !== "pass" ? "b" : "span", "", `${text}.`)));

function clock(seconds) {
  if (seconds < 120) return `${+seconds.toFixed(1)} s`;
  const two = (value) => String(Math.floor(value) % 60).padStart(2, "0");
  if (seconds < 3600) return `${Math.floor(seconds / 60)}m ${two(seconds)}s`;
  return `${Math.floor(seconds / 3600)}h ${two(seconds / 60)}m`;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 2.5, 5, 10].find((factor) => power * factor >= least);
}

function timeStep(least) {
  const steps = [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200];
  return steps.find((step) => step >= least) ?? Math.ceil(least / 86400) * 86400;
}

const multiples = (step, top) =>
  Array.from({ length: Math.floor(top / step + 1e-9) + 1 }, (_, index) => index * step);

function heading(title, unit, ...keys) {
  return html("div", "head", html("h2", "", title, unit && html("small", "", unit)), ...keys);
}

const runSeconds = (view) => Math.max(view.now_seconds, 1);
const PADDING = { left: 50, right: 10, top: 14, bottom: 20 };
// The page is drawn anew each second, and a tooltip should outlive that.
let pointer = null;

/** Plots `lines` of [seconds, value] over the run, with its faults, restarts and epochs marked. */
function plot(card, view, { title, unit, lines, axis, format, height, level, empty }) {
  const keys = [...lines, level].filter(Boolean).map((one) => html("span", `key ${one.kind}`, one.name));
  const frame = html("div", "plot");
  card.replaceChildren(heading(title, unit, keys.length > 1 && keys), frame);

  const width = Math.max(frame.clientWidth, 200);
  const box = { left: PADDING.left, right: width - PADDING.right, top: PADDING.top, bottom: height - PADDING.bottom };
  const highest = Math.max(most(lines, (line) => most(line.points, ([, value]) => value)), level?.value ?? 0);
  const step = roundStep(Math.max(highest * 1.04, 4) / (height > 160 ? 5 : 3));
  const top = step * Math.max(1, Math.ceil((highest * 1.04) / step));
  const end = runSeconds(view);
  const x = (seconds) => box.left + (Math.min(seconds, end) / end) * (box.right - box.left);
  const y = (value) => box.bottom - (value / top) * (box.bottom - box.top);

  const picture = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title },
    multiples(step, top).flatMap((value) => [
      svg("line", { class: "grid", x1: box.left, x2: box.right, y1: y(value), y2: y(value) }),
      svg("text", { x: box.left - 7, y: y(value) + 4, "text-anchor": "end" }, value ? axis(value) : "0"),
    ]),
    multiples(timeStep(end / ((width - PADDING.left) / 75)), end).map((seconds) =>
      svg("text", { x: x(seconds), y: height - 3, "text-anchor": "middle" }, clock(seconds))),
    drainShade(view, x, box),
    markShapes(view, x, box),
    [...lines].reverse().flatMap((line) => lineShapes(line, x, y)),
    level && svg("line", {
      class: `rule ${level.kind}`, x1: x(level.from), x2: x(level.to), y1: y(level.value), y2: y(level.value),
    }),
    highest === 0 && svg("text", { x: (box.left + box.right) / 2, y: height / 2 - 8, "text-anchor": "middle" }, empty),
  );
  frame.append(picture);
  addTooltip(frame, picture, { id: card.id, view, lines, format, x, box });
}

function lineShapes({ kind, points, filled }, x, y) {
  if (points.length === 0) return [];
  const corners = points.map(([seconds, value]) => `${x(seconds).toFixed(1)},${y(value).toFixed(1)}`);
  const outline = `M${corners[0]}L${corners.join("L")}`;
  const floor = `V${y(0)}H${x(points[0][0])}Z`;
  const dots = points.length > 12 ? [] : points;
  return [
    filled && svg("path", { class: `area ${kind}`, d: outline + floor }),
    svg("path", { class: `line ${kind}`, d: outline }),
    ...dots.map(([seconds, value]) => svg("circle", { class: `solid ${kind}`, cx: x(seconds), cy: y(value), r: 2.5 })),
  ];
}

function drainShade(view, x, box) {
  if (view.load_ended_seconds == null) return [];
  const left = x(view.load_ended_seconds);
  const width = box.right - left;
  return [
    svg("rect", { class: "drain", x: left, y: box.top, width, height: box.bottom - box.top }),
    width > 30 && svg("text", { x: left + 3, y: box.top + 12 }, "drain"),
  ];
}

function markShapes(view, x, box) {
  // Epochs that come thick and fast would hide the plot: they keep only their dots.
  const crowded = view.marks.filter((mark) => mark.kind === "epoch").length > (box.right - box.left) / 24;
  return view.marks.map(({ kind, at_seconds, lasts_seconds }) => {
    const left = x(at_seconds);
    const width = x(at_seconds + (lasts_seconds ?? 0)) - left;
    const ruled = kind === "fault" || (kind === "epoch" && !crowded);
    return svg("g", { class: `mark ${kind}` },
      width > 0 && svg("rect", { class: "area", x: left, y: box.top, width, height: box.bottom - box.top }),
      ruled && svg("line", { class: `rule ${kind}`, x1: left, x2: left, y1: box.top - 4, y2: box.bottom }),
      kind === "fault" && svg("path", { class: "solid", d: `M${left - 5},${box.top - 10}h10l-5,8z` }),
      kind === "restart" && svg("path", { class: "solid", d: `M${left - 4},${box.top + 7}h8l-4,-7z` }),
      kind === "epoch" && svg("circle", { class: "solid", cx: left, cy: box.top - 5, r: crowded ? 1.5 : 2.5 }),
    );
  });
}

function addTooltip(frame, picture, { id, view, lines, format, x, box }) {
  const cursor = svg("line", { class: "cursor", y1: box.top, y2: box.bottom, visibility: "hidden" });
  const tip = html("div", "tip");
  picture.append(cursor);
  frame.append(tip);
  const show = () => {
    tip.hidden = pointer?.id !== id;
    cursor.setAttribute("visibility", tip.hidden ? "hidden" : "visible");
    if (tip.hidden) return;
    const left = Math.min(Math.max(pointer.left, box.left), box.right);
    const seconds = ((left - box.left) / (box.right - box.left)) * runSeconds(view);
    const distance = ([at]) => Math.abs(at - seconds);
    const values = lines.filter((line) => line.points.length > 0).map(({ kind, name, points }) => {
      const [, value] = points.reduce((best, one) => (distance(one) < distance(best) ? one : best));
      return html("p", `key ${kind}`, `${name} ${format(value)}`);
    });
    const near = view.marks.filter((mark) =>
      left >= x(mark.at_seconds) - 6 && left <= x(mark.at_seconds + (mark.lasts_seconds ?? 0)) + 6);
    tip.replaceChildren(html("b", "", clock(seconds)), ...values,
      ...near.slice(0, 5).map((mark) => html("p", `key ${mark.kind}`, mark.text)));
    fill(cursor, { x1: left, x2: left }, []);
    const onRight = left > frame.clientWidth / 2;
    tip.style.left = onRight ? "" : `${left + 10}px`;
    tip.style.right = onRight ? `${frame.clientWidth - left + 10}px` : "";
  };
  frame.onpointermove = (event) => {
    pointer = { id, left: event.clientX - frame.getBoundingClientRect().left };
    show();
  };
  frame.onpointerleave = () => {
    pointer = null;
    show();
  };
  show();
}

/** The explorer keeps its search in the address, so that links and the way back work. */
const fragment = (q, page = 0) => `#${new URLSearchParams(page ? { q, page } : { q })}`;

function onSearch(go) {
  byId("search").addEventListener("submit", (event) => {
    event.preventDefault();
    go(byId("query").value.trim());
  });
}
