// Polls the cluster through this node and draws it. Text from the cluster only ever goes into
// textContent and attributes. The admin token stays in its field, and is sent only as a bearer token.
"use strict";

const POLL_MS = 1000;
const HISTORY = 120; // points in a chart, and the width of its viewBox
const RULES_EVERY = 5; // polls
const SHOWN_OVERRIDES = 20;
const SHOWN_RULES = 10;
const MAX_UNITS = 1e15; // the limit of a key that has none
const KEY_HEAD = 20; // characters shown from the start of a long key
const KEY_TAIL = 40; // and from its end
const WRONG_TOKEN = "That is not this node's admin token. Enter the value of http.admin_token from the node's configuration; http.token does not work here.";

// Built from parts, because fetch refuses a base URL that has a password in it.
const base = location.origin + location.pathname;
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const byID = (id) => document.getElementById(id);
const millis = (ms) => `${whole.format(Math.round(ms) || 0)} ms`;
const perSecond = (rate) => (rate > 0 && rate < 10 ? Math.max(rate, 0.1).toFixed(1) : whole.format(rate));
const sentence = (...parts) => parts.filter(Boolean).join(", ");

const IDLE = { allowed: 0, denied: 0 };
const charts = new Map(); // rule to its recent rates, unless they are all zero
let idleChart = []; // the recent rates of every other rule
let rates = []; // the latest of each rule
let silentNodes = []; // those that did not answer the latest poll
const drawn = new Map(); // table id to the text that it shows
const NO_RULES = { rules: [], overrides: [], nodes: [] };
let rules = NO_RULES;
let locked = false; // the node wants the admin token for keys, rules and overrides
let searched = null; // the latest query
let polls = 0;

const escaped = (character) => `\\u{${character.codePointAt(0).toString(16)}}`;

// visible spells out the characters that would hide in a key or reorder the text around it.
function visible(text) {
  return String(text).replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, escaped);
}

function span(ms) {
  const [size, unit] = [[864e5, "d"], [36e5, "h"], [6e4, "min"]].find(([size]) => ms >= 1.5 * size) ?? [1e3, "s"];
  return `${Math.max(1, Math.round(ms / size))} ${unit}`;
}

function refusal(response, body) {
  const message = body?.error?.message ?? (response.status === 503 ? "the node has not joined its cluster, or could not decide" : `HTTP ${response.status}`);
  return Object.assign(new Error(message), { status: response.status });
}

async function ask(path, options = {}) {
  const response = await fetch(new URL(path, base), { signal: AbortSignal.timeout(8 * POLL_MS), ...options });
  const body = await response.json().catch(() => null);
  if (response.ok && body) return body;
  throw refusal(response, body);
}

// bearer sends a field's token as UTF-8, since fetch takes only bytes in a header.
const bearer = (field) => ({ Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(field.value.trim()))}` });

const unlockField = byID("unlock").elements.token;
const hasToken = () => unlockField.value.trim() !== "";

const withToken = () => (hasToken() ? { headers: bearer(unlockField) } : {});

// confide reads what may need the admin token.
const confide = (path) => ask(`v1/status/${path}`, withToken());

// wantsAdminToken tells a refusal that the right token would lift from others of the same status,
// such as that of a node which has no admin token.
const wantsAdminToken = (error) => error.message.includes("the value of http.admin_token");

// gaps says what an answer lacks.
function gaps({ unanswered = [], warnings = [] }) {
  const silent = unanswered.filter((node) => !warnings.some((warning) => warning.startsWith(`${node} `)));
  return [...(silent.length ? [`No word from ${silent.join(", ")}: too slow, or of an earlier release`] : []), ...warnings];
}

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: visible(text), className });
}

const cell = (text, className) => element("td", text, className);
const ruleCell = (rule) => (rule ? cell(rule, "name") : cell("inline", "faint"));
const button = (text, onclick) => Object.assign(element("button", text), { type: "button", onclick });

function withChildren(parent, ...children) {
  parent.append(...children.filter(Boolean));
  return parent;
}

// keyText also spells out a space at either end of a key, where it would not be seen.
const keyText = (key) => visible(key).replace(/^\s|\s$/g, escaped);

// shortened hides the middle of a long text, since keys tend to differ at the end.
function shortened(text) {
  const characters = [...text];
  if (characters.length <= KEY_HEAD + KEY_TAIL + 1) return [text];
  const part = (from, to) => characters.slice(from, to).join("");
  const middle = Object.assign(element("span", part(KEY_HEAD, -KEY_TAIL)), { hidden: true });
  return [part(0, KEY_HEAD), withChildren(element("span", "", "gap"), middle), part(-KEY_TAIL)];
}

// keyCell shows a key, shortened unless inFull is set. A click looks it up.
function keyCell(key, { note, pattern = false, inFull = false } = {}) {
  const text = keyText(key);
  const link = Object.assign(button("", () => find(key, pattern)), { title: text });
  link.append(...(inFull ? [text] : shortened(text)));
  return withChildren(cell("", "key"), link, note && Object.assign(element("small", note), { title: visible(note) }));
}

// gauge shows how much of a limit is used, in an element with the given tag.
function gauge(tag, used, limit, unlimited = limit >= MAX_UNITS) {
  if (unlimited) return element(tag, `${whole.format(used)}, unlimited`);
  const shown = element(tag, `${whole.format(used)} of ${whole.format(limit)}`, used >= limit ? "bad" : "");
  shown.prepend(Object.assign(element("progress"), { value: limit > 0 ? Math.min(used / limit, 1) : 1 }));
  return shown;
}

// fill leaves a table alone if it has not changed, or if the reader is selecting or pressing in it.
function fill(id, items, cellsOf, always = false) {
  const body = byID(id), selection = getSelection();
  const columns = [...body.parentNode.querySelectorAll("th")].map((th) => th.textContent);
  const rows = items.map((item) => withChildren(element("tr"), ...cellsOf(item).map((td, i) => {
    if (columns[i]) td.dataset.column = columns[i];
    return td;
  })));
  const text = rows.map((tr) => tr.textContent).join("\n");
  if (!always && drawn.get(id) === text || body.matches(":active") || !selection.isCollapsed && body.contains(selection.anchorNode)) return;
  const focused = body.contains(document.activeElement) && document.activeElement.title;
  drawn.set(id, text);
  body.replaceChildren(...rows);
  if (focused) [...body.querySelectorAll("button")].find((b) => b.title === focused)?.focus({ preventScroll: true });
}

const decisions = (rate) => rate.allowed + rate.denied + (rate.shadow_denied ?? 0);

// record adds a poll's rates to the charts. Idle rules share one chart, since there may be thousands.
function record(latest) {
  const extended = (history, rate) => [...history, rate].slice(-HISTORY);
  const busy = new Map(latest.filter(decisions).map((rate) => [rate.rule, rate]));
  for (const rule of new Set([...charts.keys(), ...busy.keys()])) {
    const history = extended(charts.get(rule) ?? idleChart, busy.get(rule) ?? IDLE);
    if (history.some(decisions)) charts.set(rule, history);
    else charts.delete(rule);
  }
  idleChart = extended(idleChart, IDLE);
}

// chartCell scales both lines from zero to the highest value.
function chartCell(rate) {
  const history = charts.get(rate.rule) ?? idleChart;
  const top = Math.max(1, ...history.flatMap((r) => [r.allowed, r.denied]));
  const step = HISTORY / Math.max(history.length - 1, 20);
  const shape = (tag, attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const line = (field) => shape("polyline", {
    points: history.map((r, i) => `${HISTORY - (history.length - 1 - i) * step},${30 - 28 * r[field] / top}`).join(" "),
  });
  const chart = shape("svg", { viewBox: `0 0 ${HISTORY} 32`, preserveAspectRatio: "none", "aria-hidden": "true" });
  return withChildren(cell(), withChildren(chart, line("allowed"), history.some((r) => r.denied > 0) && line("denied")));
}

// filtered returns the items whose rule's name has the text in a table's filter, and what to say if
// there is none. The filter is offered only where there are too many items to show.
function filtered(table, items, nameOf) {
  const field = byID(`filter-${table}`);
  const text = field.value.trim();
  field.hidden = items.length <= SHOWN_RULES && field.value === "";
  const matches = items.filter((item) => nameOf(item).toLowerCase().includes(text.toLowerCase()));
  return { matches, noMatch: text ? `No rule has "${visible(text)}" in its name.` : "No rule." };
}

// busiest returns the rates of the rules with the most decisions in their charts. It keeps them in
// the order of their names, so that rows do not jump about.
function busiest(busy) {
  const total = (rate) => charts.get(rate.rule).reduce((sum, r) => sum + decisions(r), 0);
  const ranked = busy.map((rate) => ({ rate, total: total(rate) })).sort((a, b) => b.total - a.total);
  const chosen = new Set(ranked.slice(0, SHOWN_RULES).map(({ rate }) => rate));
  return busy.filter((rate) => chosen.has(rate));
}

function ratesLeftOut(busy, idle) {
  if (busy + idle === 0) return "";
  const counts = [busy && `${whole.format(busy)} less busy`, idle && `${whole.format(idle)} idle`];
  return `${counts.filter(Boolean).join(" and ")} ${busy + idle === 1 ? "rule is" : "rules are"} not shown. Type part of a name to see one.`;
}

function drawRates() {
  const { matches, noMatch } = filtered("rates", rates, (r) => r.rule || "inline");
  let shown = matches;
  let remark = matches.length ? "" : noMatch;
  if (matches.length > SHOWN_RULES) {
    const busy = matches.filter((r) => charts.has(r.rule));
    shown = busiest(busy);
    remark = ratesLeftOut(busy.length - shown.length, matches.length - busy.length);
  }
  byID("more-rates").textContent = remark;
  fill("rates", shown, (r) => [
    ruleCell(r.rule),
    cell(perSecond(r.allowed), "number"),
    r.shadow_denied ? cell(`${perSecond(r.shadow_denied)} in shadow`, "number faint") : cell(perSecond(r.denied), r.denied ? "number bad" : "number"),
    chartCell(r),
  ], true);
}

function drawTop(top) {
  // A node that is late once would show as a dip that never was. One that stays silent must not stop the charts.
  const { unanswered = [] } = top;
  if (unanswered.every((node) => silentNodes.includes(node))) record(top.rates);
  silentNodes = unanswered;
  rates = top.rates;
  drawRates();
  fill("top", top.keys, (k) => [
    keyCell(k.key), ruleCell(k.rule), cell(whole.format(k.denied), "number"), cell(k.ago_ms < 2000 ? "now" : `${span(k.ago_ms)} ago`, "number faint"),
  ]);
}

function limitText(t) {
  if (t.unlimited) return "unlimited";
  const per = t.algorithm === "concurrency" ? " at once" : t.window || t.calendar ? ` per ${t.window || t.calendar}` : "";
  return sentence(whole.format(t.limit) + per, t.burst && `burst ${whole.format(t.burst)}`);
}

const namedLimitText = (t) => (t.name ? `${t.name}: ${limitText(t)}` : limitText(t));
const overrideText = (o) => (o.plan ? `plan ${o.plan}` : namedLimitText(o));
const afterwards = (o) => (o.standing ? `, then ${overrideText(o.standing)}` : "");
const lasts = (o) => (o.expires ? `${span(Date.parse(o.expires) - Date.now())} more${afterwards(o)}` : o.set ? "until deleted" : "in the file");
const kindText = (t) => sentence(t.algorithm?.replace("_", " "), t.timezone, t.consistency !== "bounded" && t.consistency);
const ruleKindText = (r) => sentence(
  kindText(r), r.anchor && `anchor ${r.anchor}`, r.counts === "requests" && "counts requests", r.keep_usage && "keeps usage",
  r.block && `blocks for ${r.block}`, r.shadow && "shadow",
);

// ruleCells gives each of a rule's limits and plans a line.
function ruleCells(r) {
  const plans = (r.plans ?? []).map((p) => element("span", `Plan ${p.name}: ${sentence(...p.limits.map((l) => `${l.name ?? ""} ${limitText(l)}`.trim())) || "the rule's own limits"}`));
  if (!r.limits && !r.plans) return [ruleCell(r.name), cell(limitText(r), "prose"), cell(ruleKindText(r), "prose faint")];
  const line = (text, kind) => withChildren(element("span", `${text} `), element("small", kind, "faint"));
  const limits = r.limits?.map((l) => line(namedLimitText(l), ruleKindText(l))) ?? [line(limitText(r), ruleKindText(r))];
  const ofAll = r.limits && sentence(r.block && `blocks for ${r.block}`, r.shadow && "shadow");
  return [ruleCell(r.name), withChildren(Object.assign(cell("", "lines"), { colSpan: 2 }), ...limits, ...plans, ofAll && element("small", ofAll, "faint"))];
}

function drawRules() {
  const { matches, noMatch } = filtered("rules", rules.rules, (r) => r.name);
  const more = matches.length > SHOWN_RULES ? `And ${whole.format(matches.length - SHOWN_RULES)} more. Type part of a name to see one.` : "";
  byID("more-rules").textContent = matches.length ? more : noMatch;
  fill("rules", matches.slice(0, SHOWN_RULES), ruleCells);
}

// drawUsage offers the export for the rules that keep usage.
function drawUsage() {
  const names = rules.rules.filter((r) => [r, ...(r.limits ?? [])].some((l) => l.keep_usage)).map((r) => r.name);
  const choice = byID("export").elements.rule, chosen = choice.value;
  byID("usage").hidden = names.length === 0;
  if (names.join("\n") === [...choice.options].map((option) => option.value).join("\n")) return;
  choice.replaceChildren(...names.map((name) => new Option(visible(name), name, false, name === chosen)));
}

// fetchUsage returns all of an export, and why it is incomplete if it is. It throws if the download breaks off.
async function fetchUsage(query) {
  const response = await fetch(new URL(`v1/status/usage.csv?${new URLSearchParams({ ...query, partial: true })}`, base), withToken());
  if (!response.ok) throw refusal(response, await response.json().catch(() => null));
  const text = await response.text().catch(() => { throw new Error("the download broke off"); });
  // Every row of usage ends in a number. Only the row that marks an incomplete export ends in empty cells.
  const mark = "\nINCOMPLETE,,", end = ",,,\n";
  if (!text.endsWith(end)) return { text, incomplete: false };
  return { text, incomplete: true, cause: text.slice(text.lastIndexOf(mark) + mark.length, -end.length).replace(/^"|"$/g, "").replaceAll('""', '"') };
}

function save(name, text) {
  // Without a byte order mark, Excel takes UTF-8 for a local code page.
  const mark = /[^\0-\x7f]/.test(text) ? "\ufeff" : "";
  const link = Object.assign(element("a"), { href: URL.createObjectURL(new Blob([mark, text], { type: "text/csv" })), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60 * POLL_MS);
}

async function exportUsage(form) {
  const say = (text, bad) => Object.assign(byID("exported"), { textContent: visible(text), className: bad ? "bad" : "faint" });
  const rule = form.elements.rule.value, previous = form.elements.previous.value, start = form.querySelector("button");
  start.disabled = true;
  say("Exporting");
  try {
    const { text, incomplete, cause } = await fetchUsage({ rule, previous });
    const name = `usage-${rule.replace(/[^\w-]+/g, "_")}-${previous === "true" ? "previous" : "present"}${incomplete ? "-INCOMPLETE" : ""}.csv`;
    const isEmpty = text.indexOf("\n") === text.length - 1;
    save(name, text);
    if (incomplete) say(`This export is incomplete, so totals may be short or missing: ${cause}. Saved as ${name}.`, true);
    else say(`Saved as ${name}.${isEmpty ? " No key has usage in that period." : ""}`);
  } catch (error) {
    say(`Nothing was saved: ${error.message}.`, true);
  }
  start.disabled = false;
}

function drawOverrides() {
  const shown = [...rules.overrides, ...rules.rules.flatMap((r) => r.overrides ?? [])].slice(0, SHOWN_OVERRIDES);
  fill("overrides", shown, (o) => [
    keyCell(o.key, { note: o.note, pattern: true }), ruleCell(o.rule), cell(overrideText(o), o.plan || o.name ? "name" : ""), cell(lasts(o), "faint"),
    withChildren(cell("", "buttons"), o.set && button("Delete", () => confirmDelete(o))),
  ]);
  const total = rules.rules.reduce((sum, r) => sum + (r.override_count ?? 0), rules.nodes[0]?.overrides ?? 0);
  byID("more-overrides").textContent = total > shown.length ? `And ${whole.format(total - shown.length)} more. Find a key to see its own.` : "";
  byID("add").hidden = rules.rules.length === 0;
}

function state(tag, c) {
  const wait = c.retry_after_ms, seats = c.seats?.length;
  return element(tag, sentence(
    c.blocked_for_ms ? `blocked for ${span(c.blocked_for_ms)}` : wait < 0 ? "always denied" : wait > 0 ? `denied for ${span(wait)}` : !c.unlimited && `${whole.format(c.remaining)} left`,
    seats && `${seats} ${seats === 1 ? "seat" : "seats"} held`, c.waiting && `${whole.format(c.waiting)} waiting`,
    c.override && `override ${lasts(c.override)}`, c.file_override && "override in the file", c.shadow && "shadow", c.stale && "counted under other rules",
  ), wait && !c.shadow && !c.stale ? "prose bad" : "prose");
}

// grouped puts the counters that a key has under a rule with several limits in one list. Each other counter is alone in its list.
function grouped(counters) {
  const groups = new Map();
  counters.forEach((c, i) => {
    const id = c.name && !c.stale ? JSON.stringify([c.rule, c.key]) : i;
    groups.set(id, [...(groups.get(id) ?? []), c]);
  });
  return [...groups.values()];
}

const anchorText = (c) => c.anchor && `anchor ${c.anchor}`;

// limitsCell shows a key's limits side by side.
function limitsCell(counters) {
  const tiles = counters.map((c) => withChildren(
    element("li"), element("b", c.name), gauge("span", c.used, c.burst || c.limit, c.unlimited), state("span", c),
    element("span", sentence(limitText(c), anchorText(c)), "faint"),
  ));
  return withChildren(Object.assign(cell("", "limits"), { colSpan: 6 }), withChildren(element("ul"), ...tiles));
}

// counterRows returns the cells of one row for a single counter, or of two rows for a key's several limits.
function counterRows(counters, inFull) {
  const [c] = counters, plan = counters.find((each) => each.plan)?.plan, planText = plan && `plan ${plan}`;
  const key = keyCell(c.key, { note: counters.find((each) => each.override?.note)?.override.note, inFull });
  const denied = cell(whole.format(c.denied), "number");
  const isCounted = counters.some((each) => !each.unlimited || each.keep_usage);
  const buttons = withChildren(cell("", "buttons"), !c.stale && isCounted && button("Reset", () => confirmReset(counters)), c.rule && button("Override", () => askOverride(c)));
  if (c.name && !c.stale) {
    const denying = counters.filter((each) => each.retry_after_ms && !each.shadow).map((each) => each.name);
    const verdict = denying.length ? cell(`denied by ${sentence(...denying)}`, "prose bad") : cell();
    const wideRule = Object.assign(cell(sentence(c.rule, planText), "name"), { colSpan: 2 }), noGauge = Object.assign(cell(), { hidden: true });
    return [[key, wideRule, noGauge, denied, verdict, buttons], [limitsCell(counters)]];
  }
  const rule = c.rule ? sentence(c.rule, planText, namedLimitText(c), anchorText(c)) : sentence(`inline ${limitText(c)}`, kindText(c), anchorText(c));
  return [[key, cell(rule, "name"), gauge("td", c.used, c.burst || c.limit, c.unlimited), denied, state("td", c), buttons]];
}

async function search() {
  const query = searched;
  let found = { counters: [] }, lines;
  try {
    found = await confide(`inspect?${new URLSearchParams(query)}`);
    lines = [!found.counters.length && "No counter. Keys are exact, letter case too; *text* finds part of one", found.truncated && "There are more", ...gaps(found)];
  } catch (error) {
    lines = [error.message];
  }
  if (query !== searched) return;
  byID("found").textContent = visible(lines.filter(Boolean).map((line) => `${line}.`).join(" "));
  fill("counters", grouped(found.counters).flatMap((counters) => counterRows(counters, "key" in query)), (cells) => cells, true);
  drawHolders(found.counters);
}

function drawHolders(counters) {
  const holders = counters.flatMap((c) => (c.holders ?? []).map((h) => ({ ...h, key: c.key, rule: sentence(c.rule, c.name) })));
  byID("holding").hidden = holders.length === 0;
  fill("holders", holders, (h) => [
    h.holder ? cell(h.holder, "name") : cell("no label", "faint"), keyCell(h.key), ruleCell(h.rule),
    ...[whole.format(h.units), span(h.held_ms), span(h.expires_in_ms)].map((text) => cell(text, "number")),
  ], true);
}

// drawSeats shows nothing on a node that has had no use for seats.
function drawSeats(seats) {
  const mean = seats.served ? seats.waited_ms / seats.served : 0;
  byID("queues").hidden = seats.held + seats.waiting + seats.served === 0;
  fill("seats", [seats], (s) => [
    ...[s.held, s.waiting, s.served].map((n) => cell(whole.format(n), "number")), cell(mean < 1e4 ? millis(mean) : span(mean), "number"),
  ]);
}

function find(text, pattern) {
  byID("search").elements.key.value = text;
  searched = { [pattern && text.includes("*") ? "match" : "key"]: text, count: 20 };
  search().then(() => byID("search").parentNode.scrollIntoView({ block: "nearest" }));
}

function retype(field) {
  field.focus();
  field.select();
}

// act opens the dialog for requests that need the admin token. They are sent in turn, and outcome gets their answers.
function act({ title, subject, route, bodies, outcome }) {
  const form = byID("dialog").firstElementChild, say = (text, bad) => Object.assign(byID("outcome"), { textContent: visible(text), className: bad ? "bad" : "" });
  form.querySelector("h2").textContent = byID("confirm").textContent = title;
  byID("subject").textContent = visible(subject ?? "");
  byID("fields").hidden = byID("fields").disabled = Boolean(subject);
  form.elements.token.value ||= unlockField.value;
  say("");
  form.onsubmit = async (event) => {
    event.preventDefault();
    say("Sending");
    try {
      const answers = [];
      for (const body of bodies(form.elements)) {
        answers.push(await ask(`v1/admin/${route}`, { method: "POST", headers: bearer(form.elements.token), body: JSON.stringify(body) }));
      }
      const lacking = answers.flatMap(gaps);
      say([outcome(...answers), ...lacking].join(". ") + ".", lacking.length > 0);
      polls = 0;
      if (searched) search();
    } catch (error) {
      say(wantsAdminToken(error) ? WRONG_TOKEN : error.message, true);
      if (wantsAdminToken(error)) retype(form.elements.token);
    }
  };
  byID("dialog").showModal();
}

// clearedText sums up the answers to resets. A node of an earlier release does not say what it cleared.
function clearedText(...answers) {
  if (answers.some(({ cleared }) => cleared === undefined)) return "Reset";
  // The units of several limits may differ, so an answer has only the greatest.
  const units = answers.reduce((total, { cleared, limits }) => (limits ? Math.max(total, cleared) : total + cleared), 0);
  return units ? `Cleared ${whole.format(units)}` : "Reset; nothing was spent";
}

// confirmReset sends a reset for each anchor, since one clears only the periods of its own.
function confirmReset(counters) {
  const { key, rule, limit, window, algorithm, burst, calendar, timezone, consistency } = counters[0];
  const plan = counters.find((c) => c.plan)?.plan;
  const anchors = new Set(counters.filter((c) => c.calendar).map((c) => c.anchor));
  const check = rule ? { key, rule, plan } : { key, limit, window, algorithm, burst, calendar, timezone, consistency };
  const usageToo = counters.some((c) => c.keep_usage) ? ", and its usage of the present period" : "";
  act({
    title: "Reset", subject: `${key} under ${rule || limitText(counters[0])}${usageToo}`, route: "reset",
    bodies: () => (anchors.size ? [...anchors].map((anchor) => ({ ...check, anchor })) : [check]), outcome: clearedText,
  });
}

// confirmDelete names the override's limit or plan, since a deletion without either ends all overrides of the key.
function confirmDelete({ key, rule, name, plan }) {
  act({
    title: "Delete override", subject: sentence(`${key} under ${rule}`, name, plan && `plan ${plan}`), route: "override",
    bodies: () => [{ key, rule, name, plan, delete: true }],
    outcome: ({ results: [{ before, others }] }) => (before ? sentence("Deleted", others && `with ${others} more for single limits`) : "It had ended already"),
  });
}

// parseLimit reads "unlimited", digits, or digits with one kind of mark between their thousands. It
// returns null for all else: "1,5" and "1.000" mean different numbers in different countries.
function parseLimit(typed) {
  const text = typed.trim();
  if (text.toLowerCase() === "unlimited") return { unlimited: true };
  const isNumber = /^\d+$/.test(text) || /^[1-9]\d{0,2}([,_\s])\d{3}(\1\d{3})*$/.test(text);
  return isNumber ? { limit: Number(text.replace(/\D/g, "")) } : null;
}

// limitIn returns the limit in a field, or throws an error that says how to write one.
function limitIn(field) {
  const limit = parseLimit(field.value);
  if (limit) return limit;
  retype(field);
  throw new Error(`"${field.value.trim()}" is not a clear limit. Type a whole number, such as 1500 or 1,500, or the word unlimited.`);
}

// offerTargets lists what an override can change under the chosen rule: its plan, or one of its limits. The value of
// an option is the fields of the request.
function offerTargets(fields) {
  const { limits, plans = [] } = rules.rules.find((r) => r.name === fields.rule.value) ?? {};
  const option = (text, request) => new Option(visible(text), JSON.stringify(request));
  fields.target.replaceChildren(
    ...(limits?.map(({ name }) => option(`The limit ${name}`, { name })) ?? [option("The limit", {})]),
    ...plans.map(({ name }) => option(`To the plan ${name}`, { plan: name })),
    ...(limits ? [option("Lift all limits", { unlimited: true })] : []),
  );
  byID("target").hidden = fields.target.length < 2;
  offerLimit(fields);
}

function offerLimit(fields) {
  const { plan, unlimited } = JSON.parse(fields.target.value);
  byID("amount").hidden = fields.limit.disabled = Boolean(plan || unlimited);
}

function askOverride({ key = "", rule }) {
  const fields = byID("dialog").firstElementChild.elements;
  fields.rule.replaceChildren(...rules.rules.map((r) => new Option(r.name, r.name, false, r.name === rule)));
  fields.key.value = key;
  fields.limit.value = fields.note.value = "";
  fields.rule.onchange = () => offerTargets(fields);
  fields.target.onchange = () => offerLimit(fields);
  offerTargets(fields);
  const shown = fields.key.value; // a field drops line ends
  act({
    title: "Set override", route: "override",
    bodies: (f) => [{
      key: f.key.value === shown ? key : f.key.value, rule: f.rule.value, for: f.for.value, note: f.note.value,
      ...JSON.parse(f.target.value), ...(f.limit.disabled ? {} : limitIn(f.limit)),
    }],
    outcome: ({ results }) => `Set to ${overrideText(results[0].after)}, ${lasts(results[0].after)}`,
  });
}

function showHealth(text, bad) {
  const health = byID("health");
  if (health.textContent !== text) health.textContent = text; // a screen reader announces every write
  health.className = bad ? "bad" : "";
}

function drawStatus(status, top) {
  const { members, fullest = [], causes = [], warnings = [] } = status;
  const [self, ...peers] = members;
  peers.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  const problems = [
    !status.ready && "Not ready",
    status.missing > 0 && `${status.missing} missing`,
    members.some((m) => m.rules_differ) && "Rules differ",
    members.some((m) => m.reload_failed) && "Reload failed",
  ].filter(Boolean);
  const count = `${members.length} ${members.length === 1 ? "member" : "members"}`;
  showHealth([count, ...(problems.length ? problems : ["Ready"])].join(" · "), problems.length > 0);
  byID("view").textContent = visible(`Prefix ${status.prefix}, as ${self.name || self.id} sees it`);

  const faults = rules.nodes.flatMap((n, i) => [
    n.reload_error && `${n.name} failed to reload: ${n.reload_error.replaceAll("\n", "; ")}`,
    i > 0 && n.overrides_error && `${n.name} cannot follow the overrides: ${n.overrides_error}`,
  ]);
  const lines = [...causes, ...warnings, ...gaps(top), ...faults].filter(Boolean).map((line) => element("li", line));
  if (lines.map((li) => li.textContent).join("") !== byID("warnings").textContent) byID("warnings").replaceChildren(...lines);
  byID("warnings").hidden = lines.length === 0;

  fill("fullest", fullest, (k) => [keyCell(k.key), ruleCell(sentence(k.rule, k.name)), gauge("td", k.used, k.limit)]);
  fill("members", [self, ...peers], (m) => [
    cell(m.name || m.id, "name"), cell(m.state, m.state === "astray" ? "bad" : ""), cell(m.version, "name"),
    m.rules_differ || m.reload_failed ? cell(sentence(m.rules_differ && "differ", m.reload_failed && "reload failed"), "bad") : cell("same", "faint"),
    ...[whole.format(m.keys), millis(m.interval_ms), m.fan_out, millis(m.skew_ms)].map((text) => cell(text, "number")),
  ]);
}

function showRefusal(text, bad) {
  Object.assign(byID("refusal"), { textContent: text, className: bad ? "bad" : "faint" });
}

// topAndRules makes do with the rates once the node has refused the rest.
async function topAndRules() {
  try {
    if (!locked) return await Promise.all([confide("top?count=10"), polls++ % RULES_EVERY === 0 ? confide("rules") : rules]);
  } catch (error) {
    if (error.status !== 403) throw error;
    locked = true;
    const isWrong = hasToken() && wantsAdminToken(error);
    showRefusal(isWrong ? WRONG_TOKEN : `${error.message[0].toUpperCase()}${error.message.slice(1)}.`, isWrong);
  }
  return [await ask("v1/status/rates"), NO_RULES];
}

async function poll() {
  try {
    const [status, seats, [top, latest]] = await Promise.all([ask("v1/status?fullest=10"), ask("v1/status/seats"), topAndRules()]);
    rules = latest;
    document.body.classList.toggle("locked", rules === NO_RULES);
    drawTop(top);
    drawRules();
    drawOverrides();
    drawUsage();
    drawSeats(seats);
    drawStatus(status, top);
    document.body.classList.remove("stale");
  } catch (error) {
    polls = 0;
    showHealth(`No status from the node: ${error.message}`, true);
    document.body.classList.add("stale");
  }
  setTimeout(poll, POLL_MS);
}

byID("search").onsubmit = (event) => {
  event.preventDefault();
  find(event.target.elements.key.value, true);
};
byID("unlock").onsubmit = (event) => {
  event.preventDefault();
  [locked, polls] = [false, 0];
  showRefusal("Asking", false);
};
byID("export").onsubmit = (event) => {
  event.preventDefault();
  exportUsage(event.target);
};
byID("filter-rates").oninput = drawRates;
byID("filter-rules").oninput = drawRules;
byID("add").onclick = () => askOverride({});
byID("close").onclick = () => byID("dialog").close();
poll();
