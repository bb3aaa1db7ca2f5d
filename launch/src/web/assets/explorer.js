// The explorer's view of each kind of answer.

const link = (q, text, page) => fill(html("a", "", text ?? q), { href: fragment(q, page) }, []);
const links = (items) => html("span", "links", items.length ? items : "none");
const blockLink = ([shard, height]) => link(`block ${shard}:${height}`);
const forkLink = ([shard, height]) => link(`fork ${shard}:${height}`);
const nodeLink = (node, text) => link(`node ${node}`, text);
const epochLink = (epoch, text) => link(`epoch ${epoch}`, text);
const nodeLinks = (nodes) => links(nodes.map((node) => nodeLink(node, `${node}`)));
const partyLink = ({ address, label }) => link(address, html("bdi", "clipped", label ?? address));
const amount = (digits) => whole(BigInt(digits));
const note = (text) => html("p", "empty", text);

const card = (id, title, ...children) =>
  fill(html("section", "card", html("h2", "", title), ...children), { id }, []);
const facts = (rows) =>
  html("dl", "", rows.filter(Boolean).flatMap(([name, value]) => [html("dt", "", name), html("dd", "", value)]));
const table = (names, rows, empty) => (rows.length === 0 ? note(empty) : html("table", "",
  html("thead", "", html("tr", "", names.map((name) => html("th", "", name)))),
  html("tbody", "", rows.map((row) => html("tr", "", row.map((cell) => html("td", "", cell)))))));

function moment(view, ms) {
  if (ms == null) return "–";
  return view.mode === "simulated" ? `${(ms / 1000).toFixed(3)} s` : `${new Date(ms).toISOString().slice(0, 23).replace("T", " ")} UTC`;
}

const reached = (step, otherwise) => (step ? [blockLink(step.block), step.or_earlier && " or earlier"] : otherwise);

function transfers(view, q, title) {
  const { rows, page, pages, total } = view.transfers;
  const cells = rows.map((row) => [
    link(row.id, `${row.id.slice(0, 12)}…`), partyLink(row.sender), partyLink(row.recipient), amount(row.amount),
    reached(row.debited), reached(row.credited, "not yet"), moment(view, row.debited.at_ms),
  ]);
  return card("transfers", [title, html("small", "", whole(total))],
    table(["Transfer", "From", "To", "Amount", "Debited in", "Credited in", "Debited at"], cells, "None."),
    pages > 1 && html("p", "links",
      page > 0 && link(q, "Previous page", Math.min(page, pages) - 1),
      html("span", "", `Page ${whole(page + 1)} of ${whole(pages)}`),
      page + 1 < pages && link(q, "Next page", page + 1)),
    view.debits > total && note(`${whole(view.debits - total)} more were not recorded.`));
}

const HELP = "Search for a transfer's id, an address, an address or a name of the trace, test:0, " +
  "a block's hash, block 1:20, fork 1:20, epoch 2 or node 7.";

const failure = ({ failure: run }) =>
  run && fill(html("section", run.verdict, html("strong", "", run.verdict), html("div", "", clauses(run))), { id: "verdict" }, []);

/** What is known against a member of a shard that forked. */
const standing = (one) => [
  one.byzantine && html("span", "violation key", `Byzantine: ${one.byzantine}`),
  one.has_evidence && html("span", "violation key", "evidence of double signing"),
  one.late_ms != null && html("span", "skipped key", `late: a message took ${millis(one.late_ms)}`),
  one.cut_off && html("span", "skipped key", "late: cut off by a fault"),
  one.lost_votes && html("span", "skipped key", "lost its record of votes"),
].filter(Boolean);

const VIEWS = {
  nothing: (view) => [card("nothing", view.reading ? "Nothing found so far" : "Nothing found", note(HELP))],

  overview: (view) => [failure(view), view.forks.length > 0 && card("forks", "Forks", links(view.forks.map(forkLink))), card("latest", ["Latest blocks", html("small", "", "with their transfers")],
    table(["Shard", "Blocks"], view.shards.map((blocks, shard) => [`${shard}`,
      links(blocks.map(({ block, transfers: count }) => link(`block ${block.join(":")}`, `${block[1]} (${whole(count)})`)))])),
    html("p", "", "The latest member table is that of ", epochLink(view.epoch), "."), note(HELP))],

  transfer(view) {
    const { accepted, debited, batched, credited, proof } = view;
    const first = accepted?.at_ms ?? debited?.at_ms;
    const step = (name, where, ms) => [name, where, moment(view, ms), ms == null || first == null ? "–" : `+${millis(Math.max(0, ms - first))}`];
    const party = (one) => [partyLink(one), ` in shard ${one.shard}`];
    return [
      card("about", "Transfer", facts([
        ["Id", view.id],
        ...(debited ? [["From", party(view.sender)], ["To", party(view.recipient)], ["Amount", amount(view.amount)], ["Nonce", whole(view.nonce)]] : []),
      ])),
      card("way", "Its way", table(["Step", "Where", "When", "After"], [
        step("Accepted", accepted ? nodeLink(accepted.node) : "not logged", accepted?.at_ms),
        step("Debited", reached(debited, "in no block that was read"), debited?.at_ms),
        ...(debited ? [
          step("Batched", batched
            ? `batch ${batched.number} to shard ${view.recipient.shard}${batched.receipts ? `, of ${counted(batched.receipts, "receipt")}` : ""}`
            : "no batch: it stays in its shard", batched && debited.at_ms),
          step("Credited", reached(credited, "not yet"), credited?.at_ms),
        ] : []),
      ])),
      debited && card("proof", "Proof", !proof ? note("The simulation did not record all transfers of its block.") : [
        html("p", proof.leads_to_root ? "" : "violation key", proof.leads_to_root
          ? `Its receipt's Merkle path leads to the root in the debiting header, which has ${counted(proof.debit.signers.length, "signer")}.`
          : "Its receipt's Merkle path does NOT lead to the root in the debiting header."),
        proof.credit && html("p", "", `The crediting header counts its batch, and has ${counted(proof.credit.signers.length, "signer")}.`),
        note("This page checks no signature; cluster audit does."),
        html("details", "", html("summary", "", "The proof as JSON"), html("pre", "", JSON.stringify(proof, null, 1))),
      ]),
    ];
  },

  account: (view) => [
    card("about", "Account", facts([
      view.account.label != null && ["In the trace", html("bdi", "", view.account.label)],
      ["Address", view.account.address], ["Shard", `${view.account.shard}`],
      ["Balance", amount(view.balance)], ["Transfers sent", whole(view.nonce)],
    ])),
    transfers(view, view.account.address, "History"),
  ],

  block(view) {
    const [shard, height] = view.block;
    const rounds = view.skipped.map((one) => [`${one.round}`, "skipped", one.leader == null ? "not logged" : nodeLink(one.leader), moment(view, one.at_ms)]);
    const batches = [
      ...(view.credits ?? []).map((one) => ["credits", `batch ${one.number} from shard ${one.shard}`, ["sent by ", reached(one.other, "a block not read yet")].flat()]),
      ...view.sends.map((one) => ["sends", `batch ${one.number} to shard ${one.shard}${one.receipts == null ? "" : `, of ${counted(one.receipts, "receipt")}`}`,
        one.other ? ["credited in ", reached(one.other)].flat() : "not credited yet"]),
    ];
    return [
      card("about", `Block ${shard}:${height}`, facts([
        ["Hash", view.hash], ["Final", moment(view, view.at_ms)],
        view.is_forked && ["Fork", [html("span", "violation key", "Another block was decided at this height: "), forkLink(view.block)]],
        ["Epoch", [epochLink(view.epoch), view.ends_epoch && ", which it ends"]],
        ["Leader", [nodeLink(view.leader), `, in slot ${view.slot}`]],
        [`Signers, ${view.signers.length}${view.members ? ` of ${view.members}` : ""}`, nodeLinks(view.signers)],
        ["Neighbours", links([height > 1 && blockLink([shard, height - 1]), view.has_next && blockLink([shard, height + 1])].filter(Boolean))],
      ])),
      card("rounds", "Rounds", table(["Round", "Outcome", "Proposer", "When"],
        [...rounds, [`${view.round}`, "final", nodeLink(view.leader), moment(view, view.at_ms)]])),
      card("batches", "Batches", table(["It", "Batch", "The other end"], batches, "None."),
        !view.credits && note("Its parent is not kept, so what it credits is not known.")),
      transfers(view, `block ${shard}:${height}`, "Transfers that it debits"),
    ];
  },

  fork(view) {
    const [shard, height] = view.block;
    const name = (place) => `Block ${String.fromCharCode(65 + place)}`;
    const count = (has) => whole(view.members.filter(has).length);
    const rival = (one, place) => fill(card(`rival-${place}`, name(place), facts([
      ["Hash", one.hash],
      ["Leader", one.leader == null ? "not known: no host kept the block" : nodeLink(one.leader)],
      one.round != null && ["Round", `${one.round}`],
      one.transfers != null && ["Transfers", whole(one.transfers)],
      [`Signers, ${one.signers.length} of ${view.members.length}`, nodeLinks(one.signers)],
      ["Final on", counted(one.final_on, view.mode === "simulated" ? "honest host" : "host")],
    ]), !one.certified && note("Nobody was seen to hold its certificate. With the Byzantine members' keys, these signatures make one.")),
    { class: "card half rival" }, []);
    return [
      failure(view),
      card("about", `Fork ${shard}:${height}`, facts([
        view.at_ms != null && ["Found", moment(view, view.at_ms)],
        ["Epoch", epochLink(view.epoch)],
        ["Members", `${whole(view.members.length)}, of whom ${count((one) => one.byzantine)} Byzantine`],
        ["Late", view.measures_lateness ? count((one) => one.late_ms != null || one.cut_off) : "not measured in a live run"],
        view.faults.length > 0 && ["Faults", view.faults.join(", ")],
        height > 1 && ["The height before", blockLink([shard, height - 1])],
      ])),
      ...view.blocks.map(rival),
      card("members", "Members", table(["Node", ...view.blocks.map((_, place) => name(place)), "Seen to be"], view.members.map((one) =>
        [nodeLink(one.node), ...one.signed.map((has) => (has ? "signed" : "–")), html("span", "links", standing(one))]))),
    ];
  },

  epoch: (view) => [
    card("about", `Epoch ${view.epoch}`, facts([
      ["Randomness", view.randomness],
      ["Neighbours", links([view.epoch > 0 && epochLink(view.epoch - 1), view.has_next && epochLink(view.epoch + 1)].filter(Boolean))],
    ])),
    card("moves", ["Who moved", html("small", "", whole(view.moves.length))], table(["Node", "From", "To"], view.moves.map(({ node, from, to }) =>
      [nodeLink(node), from == null ? "joined" : `shard ${from}`, to == null ? "left" : `shard ${to}`]), "Nobody.")),
    card("seats", "Shards", facts(view.shards.map(({ members, first, last }, shard) => [`Shard ${shard}`, [
      html("p", "", first ? [blockLink(first), " to ", blockLink(last)] : "no block"),
      html("details", "", html("summary", "", counted(members.length, "member")), nodeLinks(members)),
    ]]))),
  ],

  node(view) {
    const branch = (name, restarts, ...below) =>
      html("ul", "", html("li", "", name, html("span", restarts ? "restart key" : "empty", ` ${counted(restarts, "restart")}`), below));
    const tree = branch(`node ${view.node} `, view.restarts, ...view.actors.map((actor) => branch(`${actor.name} `, actor.restarts)));
    const unlogged = !view.has_logs && "This folder has no logs; they are on the hosts' machines.";
    return [
      card("about", `Node ${view.node}`, facts([
        view.state && ["State", view.state], view.byzantine && ["Byzantine", view.byzantine],
        ["Seats", links(view.seats.map(({ epoch, shard }) => epochLink(epoch, `epoch ${epoch}: ${shard == null ? "none" : `shard ${shard}`}`)))],
        [`Led ${counted(view.led, "block")}`, links(view.led_last.map(blockLink))],
      ])),
      card("tree", "Supervision", view.host == null ? tree : branch(`host ${view.host} `, view.host_restarts, tree)),
      card("restarts", "Failures and restarts", table(["When", "Event", "Actor", "Reason"],
        view.events.map((one) => [moment(view, one.at_ms), one.event, one.actor ?? "", `${one.reason ?? ""}`]), unlogged || "None.")),
      card("evidence", "Evidence of double signing", table(["Found", "Epoch", "At", "Round"], view.evidence.map((one) =>
        [moment(view, one.at_ms), epochLink(one.epoch), blockLink(one.block), `${one.round}`]), unlogged || "None.")),
    ];
  },
};

let searches = 0;

/** Asks again while the server is reading, and while a live transfer is on its way. */
async function search() {
  const [own, words] = [++searches, new URLSearchParams(location.hash.slice(1))];
  const say = (text, kind = "") => fill(byId("status"), { class: kind }, []).replaceChildren(text);
  byId("query").value = words.get("q") ?? "";
  say("searching");
  for (let shown = null; ;) {
    const view = await fetch(`dashboard/find.json?${words}`).then((response) => response.json())
      .catch(() => ({ error: "no answer: if the run has ended, use cluster dashboard DIR" }));
    if (own !== searches) return;
    if (!view.kind) {
      if (shown == null) byId("found").replaceChildren();
      return say(view.error ?? view.message, "lost");
    }
    fill(byId("mode"), { class: `badge ${view.mode}` }, []).replaceChildren(view.mode);
    byId("plots").href = view.mode === "live" ? "./" : "report.html";
    byId("mode").hidden = byId("plots").hidden = false;
    say(`${counted(view.blocks_read, "block")}${view.reading ? " so far; reading" : view.whole ? "" : "; the others are not searched"}`);
    const text = JSON.stringify({ ...view, blocks_read: 0 });
    const warning = view.unrecorded > 0 && html("p", "key skipped",
      `The simulation's last ${counted(view.unrecorded, "transfer")} were not recorded, and are in no search or history; see export_transfers.`);
    if (text !== shown) byId("found").replaceChildren(...[warning, ...VIEWS[view.kind](view)].filter(Boolean));
    shown = text;
    if (!view.reading && !(view.mode === "live" && view.kind === "transfer" && !view.credited)) return;
    await new Promise((resolve) => setTimeout(resolve, view.reading ? 100 : 1000));
  }
}

onSearch((text) => (location.hash === fragment(text) ? search() : (location.hash = fragment(text))));
window.addEventListener("hashchange", search);
search();
