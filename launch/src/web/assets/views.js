// The page's views of a timeline.

const pointEnd = (view, point) => Math.min(point.at_seconds + view.step_seconds, runSeconds(view));

/** Steps to average over: a few blocks, since transfers complete a block at a time. */
function smoothing(view) {
  const blocks = sum(view.shards, (shard) => shard.blocks) / view.shards.length;
  const seconds = Math.min(3 * Math.max(1, view.now_seconds / Math.max(blocks, 1)), view.now_seconds / 4);
  return Math.max(1, Math.round(seconds / view.step_seconds));
}

/** A moving average per second: trailing while the run goes on, centred once it has ended. */
function perSecond(view, field) {
  const steps = smoothing(view);
  const ahead = view.summary ? Math.floor(steps / 2) : 0;
  const points = view.points.map((point, index) => {
    const end = pointEnd(view, point);
    // An unfinished last step joins the ones before it.
    const unfinished = end < point.at_seconds + view.step_seconds;
    const near = view.points.slice(Math.max(0, index + 1 + ahead - steps - unfinished), index + 1 + ahead);
    return [end, sum(near, (one) => one[field]) / (pointEnd(view, near.at(-1)) - near[0].at_seconds)];
  });
  return [[0, 0], ...points];
}

const samples = (view, field) =>
  view.points.filter((point) => point[field] != null).map((point) => [pointEnd(view, point), point[field]]);

function showHeader(view) {
  const { setup, summary } = view;
  const simulated = setup.mode === "sim";
  byId("mode").className = `badge ${setup.mode}`;
  byId("mode").textContent = simulated ? "simulated" : "live";
  const shared = summary?.sim?.shared_hosts;
  const hosts = shared ? counted(shared, "shared host") : simulated ? "a host each"
    : view.watching ? counted(setup.processes, "host")
    : `${whole(setup.processes)} ${setup.processes === 1 ? "process" : "processes"}`;
  const pace = setup.rate === "max" ? "the highest rate" : `${whole(setup.rate)} tx/s`;
  byId("setting").textContent = [
    `${counted(setup.nodes, "node")} in ${counted(setup.shards, "shard")} on ${hosts}`,
    `Δ ${millis(setup.delta_ms)}`,
    ...(view.watching ? [] : [`${setup.workload} at ${pace}`, `seed ${view.seed}`]),
  ].join(" · ");
  const phase = view.watching ? "watching" : summary ? "finished"
    : view.load_ended_seconds != null ? "draining" : view.now_seconds > 0 ? "running" : "starting";
  showStatus(`${phase} · ${clock(view.now_seconds)}${simulated ? " of virtual time" : ""}`);

  byId("verdict").hidden = !summary;
  if (!summary) return;
  byId("verdict").className = summary.verdict;
  byId("verdict").replaceChildren(html("strong", "", summary.verdict), html("div", "",
    clauses(summary),
    html("p", "", html("b", "", `The ${summary.limit} was the limit:`), ` ${summary.limit_reason}.`)));
}

/** Once the run has ended, its verdict says the same. */
function showTroubles({ summary, troubles }) {
  const [banner, lines] = [byId("troubles"), summary ? [] : troubles.map((text) => `${text}.`)];
  banner.hidden = lines.length === 0;
  if (banner.textContent !== lines.join("")) banner.replaceChildren(...lines.map((text) => html("p", "", text)));
}

function showStatus(text, kind = "") {
  byId("status").className = kind;
  byId("status").textContent = text;
}

function showTiles(view) {
  const { summary, transfers, totals, shards, latency_ms: latency } = view;
  const tile = (name, value, unit, detail, kind = "") =>
    html("div", "tile", html("p", "", name), html("p", "", html("b", kind, value), unit && ` ${unit}`), html("p", "", detail));
  const span = summary?.throughput_span;
  const basis = !span ? `over the last ${clock(smoothing(view) * view.step_seconds)}`
    : `${span.steady ? "steady part" : "whole run"}, ${whole(span.from_seconds)} to ${whole(span.to_seconds)} s`;
  const crossing = `${whole((100 * transfers.cross_shard) / Math.max(transfers.completed, 1))}% cross-shard`;
  const faults = summary?.faults.injected ?? totals.faults;
  const restarts = summary ? summary.faults.actor_restarts + summary.faults.host_restarts
    : totals.actor_restarts + totals.node_restarts + totals.host_restarts;
  const byzantine = summary?.faults.byzantine_nodes ? `, ${whole(summary.faults.byzantine_nodes)} Byzantine` : "";
  const moved = summary?.epochs.nodes_moved ?? totals.nodes_moved;
  byId("tiles").replaceChildren(
    tile("Throughput", rate(summary?.throughput_tps ?? perSecond(view, "completed").at(-1)[1]), "tx/s", basis),
    view.watching || transfers.completed === 0
      ? tile("Latency to the credit", "–", "", view.watching ? "known only to the sender" : "nothing completed")
      : tile("Latency to the credit", millis(latency.mean), "mean", `p50 ${millis(latency.p50)}, p99 ${millis(latency.p99)}`),
    tile("Completed transfers", whole(transfers.completed), "", crossing),
    tile("Final blocks", whole(sum(shards, (shard) => shard.blocks)), "",
      `${counted(sum(shards, (shard) => shard.skipped), "slot")} skipped`),
    tile("Epoch", whole(most(shards, (shard) => shard.epoch)), "", `${counted(moved, "node")} moved`),
    tile("Faults", view.watching ? "–" : whole(faults), "", counted(restarts, "restart") + byzantine, faults ? "fault" : ""),
  );
}

function showPlots(view) {
  const { summary, watching } = view;
  const span = summary?.throughput_span;
  const line = (kind, name, points, filled) => ({ kind, name, points, filled });
  const memory = samples(view, "memory_bytes");
  byId("latency").hidden = byId("pending").hidden = watching;
  byId("throughput").classList.toggle("half", !watching);
  byId("log").classList.toggle("third", !watching);
  byId("resources").hidden = memory.length === 0;
  document.body.classList.toggle("two-up", memory.length === 0);

  plot(byId("throughput"), view, {
    title: "Throughput", unit: `tx/s, ${clock(smoothing(view) * view.step_seconds)} average`,
    lines: [
      line("completed", "completed", perSecond(view, "completed"), true),
      ...(watching ? [] : [line("offered", "offered", perSecond(view, "offered"))]),
    ],
    level: span?.steady
      ? { kind: "steady", name: "steady part", value: summary.throughput_tps, from: span.from_seconds, to: span.to_seconds }
      : null,
    axis: compact, format: rate, height: 200, empty: "no transfers",
  });
  plot(byId("latency"), view, {
    title: "Latency", unit: "from when it was due to the credit",
    lines: [line("mean", "mean", samples(view, "latency_mean_ms"), true), line("slowest", "slowest", samples(view, "latency_max_ms"))],
    axis: millis, format: millis, height: 200, empty: "nothing completed",
  });
  plot(byId("pending"), view, {
    title: "Pending", unit: "accepted, not yet credited",
    lines: [line("pending", "pending", [[0, 0], ...samples(view, "pending")], true)],
    axis: compact, format: whole, height: 150, empty: "none",
  });
  plot(byId("resources"), view, {
    title: "Resources", unit: "all processes",
    lines: [line("memory", "memory", memory, true), line("disk", "disk", samples(view, "disk_bytes"))],
    axis: bytes, format: bytes, height: 150, empty: "not measured",
  });
}

/** One cell per step in which the shard finalised a block. A stall is a gap. */
function strip(view, index) {
  const cells = { final: "", odd: "", skipped: "" };
  const width = view.step_seconds * (view.points.length > 130 ? 1 : 0.82);
  for (const point of view.points) {
    const { blocks, skipped, epoch } = point.shards[index];
    const cell = (height) => `M${point.at_seconds},0h${width}v${height}h${-width}z`;
    if (blocks > 0) cells[epoch % 2 ? "odd" : "final"] += cell(1);
    if (skipped > 0) cells.skipped += cell(Math.max(0.25, skipped / (skipped + blocks)));
  }
  const viewBox = `0 0 ${view.points.length * view.step_seconds} 1`;
  return svg("svg", { viewBox, preserveAspectRatio: "none", "aria-hidden": "true" },
    Object.entries(cells).map(([kind, d]) => svg("path", { class: `solid ${kind}`, d })));
}

function showShards(view) {
  const names = ["Shard", "Height", "Epoch", "Leader", "Skipped", "Debited", ...(view.watching ? [] : ["Load", "Queue"])];
  const offered = Math.max(1, sum(view.loads, (load) => load.offered));
  const usual = view.loads.map((load) => load.queue_mean).sort((a, b) => a - b)[(view.loads.length - 1) >> 1];
  const load = ({ offered: own, queue_mean: mean, queue_most: top }) => {
    const isLong = mean > 2 * usual && mean >= 10;
    const queue = html("td", isLong ? "skipped" : "", `${whole(mean)}, up to ${whole(top)}`, isLong && " · bottleneck");
    queue.title = "Transfers that were due and not debited yet";
    return [html("td", "", `${whole((100 * own) / offered)}%`), queue];
  };
  const ends = html("span", "ends", html("span", "", "0 s"), html("span", "", clock(view.now_seconds)));
  const rows = view.shards.map((shard, index) => html("tr", "",
    html("td", "", index === 0 ? "0 beacon" : whole(index)),
    html("td", "", whole(shard.height)),
    html("td", "", whole(shard.epoch)),
    html("td", "", shard.leader == null ? "–" : `node ${shard.leader}`),
    html("td", shard.skipped ? "skipped" : "", whole(shard.skipped)),
    html("td", "", whole(shard.debited)),
    view.watching ? [] : load(view.loads[index]),
    html("td", "", strip(view, index))));
  byId("shards").style.setProperty("--row", `${Math.max(21, Math.min(44, 200 / rows.length))}px`);
  byId("shards").replaceChildren(
    html("thead", "", html("tr", "", [...names, ends].map((name) => html("th", "", name)))),
    html("tbody", "", rows));
}

function showFlow(view) {
  const { cells, shards_per_cell: perCell } = view.flow;
  const frame = html("div", "plot");
  const top = most(cells.flat(), (count) => count);
  byId("flow").replaceChildren(heading("Cross-shard flow", "from row to column"), frame,
    html("p", "head",
      html("span", "key final", `transfers, up to ${whole(top)}`), html("span", "key local", "within a shard")));

  const margin = 24;
  const width = Math.max(frame.clientWidth, 200);
  const across = (width - margin) / cells.length;
  const down = Math.min(across, 44, Math.max(180 / cells.length, Math.min(20, 400 / cells.length)));
  const gap = down > 10 ? 1.5 : 0;
  const name = (index) => (perCell === 1 ? `shard ${index}` : `shards from ${index * perCell}`);
  const labelled = cells.map((_, index) => index).filter((index) => index % Math.ceil(cells.length / 16) === 0);
  const squares = cells.flatMap((row, from) => row.flatMap((count, to) => {
    const [x, y, strength] = [margin + to * across, 16 + from * down, count / Math.max(top, 1)];
    return [
      svg("rect", { class: `solid ${from === to ? "local" : "final"}`, x, y, width: across - gap, height: down - gap, rx: gap, opacity: 0.05 + 0.6 * strength },
        svg("title", {}, `${name(from)} to ${name(to)}: ${whole(count)}`)),
      across > 42 && svg("text", { class: "value", x: x + across / 2, y: y + down / 2 + 3, "text-anchor": "middle" },
        count < 100_000 ? whole(count) : compact(count)),
    ];
  }));
  frame.append(svg("svg", { viewBox: `0 0 ${width} ${22 + down * cells.length}`, role: "img", "aria-label": "Cross-shard flow" },
    labelled.flatMap((index) => [
      svg("text", { x: margin + (index + 0.5) * across, y: 10, "text-anchor": "middle" }, `${index * perCell}`),
      svg("text", { x: margin - 6, y: 19 + (index + 0.5) * down, "text-anchor": "end" }, `${index * perCell}`),
    ]), squares));
}

function showEvents(view) {
  const marks = view.summary ? view.marks : [...view.marks].reverse();
  const items = marks.map((mark) =>
    html("li", "", html("time", "", clock(mark.at_seconds)), html("span", `key ${mark.kind}`, mark.kind), html("span", "", mark.text)));
  byId("events").replaceChildren(...(items.length ? items : [html("li", "empty", "No faults, restarts or epochs.")]));
}

function showNotes({ setup, summary, transfers, boundary_gap: gap }) {
  const audit = summary?.audit;
  const notes = [
    audit && `Audit: ${counted(audit.forks, "fork")}, ${counted(audit.double_credits, "double credit")}, ` +
      `${counted(audit.bad_certificates, "bad certificate")}, supply off by ${audit.supply_delta}.`,
    transfers.offered > 0 && `Load: ${whole(transfers.offered)} offered, ${whole(transfers.accepted)} accepted, ` +
      `${whole(transfers.resubmitted)} sent again, ${whole(transfers.held_back)} held back.`,
    gap && `Gap between final blocks: at most ${millis(gap.longest_ms)} at an epoch boundary, usually ${millis(gap.usual_ms)}.`,
    summary && !summary.faults.honest_majority && "Some shard had no honest majority.",
    ...setup.notes,
  ];
  byId("notes").replaceChildren(...notes.filter(Boolean).map((note) => html("p", "", note)));
}

function show(view) {
  for (const part of [showHeader, showTroubles, showTiles, showPlots, showShards, showFlow, showEvents, showNotes]) part(view);
  window.onresize = () => show(view);
}

async function follow() {
  try {
    const response = await fetch("dashboard/timeline.json", { signal: AbortSignal.timeout(10_000) });
    const view = await response.json();
    show(view);
    if (view.summary) return;
  } catch {
    showStatus("no answer: if the run has ended, see its report.html", "lost");
  }
  setTimeout(follow, 1000);
}

// A report carries its timeline; the dashboard asks for it.
if (byId("timeline")) show(JSON.parse(byId("timeline").textContent));
else {
  byId("search").hidden = false;
  onSearch((text) => { location.href = `explorer${fragment(text)}`; });
  follow();
}
