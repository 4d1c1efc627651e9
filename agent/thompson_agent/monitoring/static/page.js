// Polls the agent and fills in the page. The chosen experiment and segment are in the address, after the #.

const POLL_MS = 1500;
const COLOURS = 8;
const byId = (id) => document.getElementById(id);
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const amount = (value) =>
  value.toLocaleString("en", Math.abs(value) >= 1e7
    ? { notation: "compact", maximumSignificantDigits: 4 }
    : { maximumFractionDigits: Math.abs(value) < 10 ? 1 : 0 });

let offset = 0;
let latest = null;
let polls = 0;
let timer;
const slots = new Map();
const sources = new WeakMap();

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// What has not changed is left alone, so that focus and selected text survive a poll.
function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function fill(id, items, build) {
  const parent = byId(id);
  items.forEach((item, i) => {
    const [source, old] = [JSON.stringify(item), parent.children[i]];
    if (old && sources.get(old) === source) return;
    const node = build(item);
    sources.set(node, source);
    if (old) old.replaceWith(node);
    else parent.append(node);
  });
  while (parent.children.length > items.length) parent.lastChild.remove();
}

/** An arm keeps its colour for as long as it is drawn. */
function assignColours(arms) {
  for (const arm of slots.keys()) if (!arms.includes(arm)) slots.delete(arm);
  const taken = new Set(slots.values());
  const free = [...Array(COLOURS).keys()].filter((slot) => !taken.has(slot));
  for (const arm of arms) if (!slots.has(arm)) slots.set(arm, free.shift());
}

const colour = (arm) => (slots.has(arm) ? `var(--c${slots.get(arm)})` : REST);

function painted(className, background, width = "") {
  const node = element("span", className);
  Object.assign(node.style, { background, width });
  return node;
}

const legend = (id, entries) =>
  fill(id, entries.map((entry) => entry.slice(0, 2)), ([name, paint]) => element("span", "", painted("swatch", paint), name));

const address = (place) => `#${new URLSearchParams(place)}`;

function showList(data) {
  write("unread", data.unread ? `Other agents' experiments may be missing or old: ${data.unread}` : "");
  byId("find").hidden = data.known <= 8 && !byId("find").value;
  write("unlisted", data.unlisted ? `and ${whole.format(data.unlisted)} more` : "");
  fill("experiments", data.experiments.map(({ name, label }) => ({ name, label })), ({ name, label }) => {
    const link = element("a", "", element("b", "", label), element("span"));
    link.href = address({ experiment: name });
    link.title = label;
    return link;
  });
  data.experiments.forEach(({ name, detail }, i) => {
    const link = byId("experiments").children[i];
    link.lastChild.textContent = detail;
    link.ariaCurrent = name === data.experiment?.name ? "page" : null;
  });
}

function showArms({ rows, lifts, bars, size, matching, arms, offset: first }) {
  offset = first;
  byId("paging").hidden = arms <= size && !byId("arm").value;
  write("range", matching ? `${whole.format(first + 1)}–${whole.format(first + rows.length)} of ${whole.format(matching)}` : "none");
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + size >= matching;
  byId("lift-heading").hidden = !lifts.length;
  fill("arms", rows.map((row, i) => ({ ...row, lift: lifts[i], bar: bars[i], paint: colour(row.arm) })), (row) =>
    element("tr", "",
      element("td", "name", painted("swatch", row.paint), element("bdi", "", row.arm), element("span", "note", row.note)),
      element("td", "", row.best, element("span", "meter", painted("", row.paint, `${100 * row.bar}%`))),
      element("td", "", row.mean),
      element("td", "wide", row.interval),
      ...(row.lift ? [element("td", "", row.lift.lift, element("small", "range", row.lift.interval))] : []),
      element("td", "", row.pulls),
      element("td", "wide", row.successes),
      element("td", "wide", row.failures)));
}

function showWeights({ trend, compares_in_periods: isUsed, positions, position_source: source }) {
  byId("trend-card").hidden = trend.length < 2;
  write("trend-use", isUsed ? "all rates together; arms are compared within periods" : "not corrected for");
  if (trend.length > 1) drawTrend(byId("trend"), trend);
  byId("position-card").hidden = !positions.length;
  write("position-source", `what a pull counts for, as ${source}`);
  if (positions.length) drawPositions(byId("positions"), positions);
}

function showSegments(experiment, { rows, count, size }) {
  byId("segment-card").hidden = !count;
  byId("find-segment").hidden = count <= size;
  write("segment-count", count > size ? `the largest of ${whole.format(count)}` : "");
  fill("segments", rows.map((row) => ({ ...row, experiment })), (row) => {
    const link = element("a", "", row.name);
    link.href = address({ experiment, segment: row.key });
    return element("tr", "", element("td", "name", link), element("td", "name", row.leader),
      element("td", "", row.best), element("td", "", row.pulls));
  });
}

function showAudiences(found) {
  byId("audience-card").hidden = !found;
  if (!found) return;
  write("features", `Features: ${found.features}.`);
  write("forecast", `Forecast: ${found.forecast}.`);
  byId("audience-table").hidden = !found.rows.length;
  fill("audiences", found.rows.map((row) => ({ ...row, paint: colour(row.leader) })), (row) =>
    element("tr", "",
      element("td", "name", element("bdi", "", row.name)),
      element("td", "name", painted("swatch", row.paint), element("bdi", "", row.leader)),
      element("td", "", row["best for"]), element("td", "", row.mean), element("td", "wide", row.share)));
}

function showPast({ history, gains, is_personal: isPersonal }, arms) {
  for (const card of document.querySelectorAll(".past")) card.hidden = !history || (isPersonal && card.matches(".impersonal"));
  if (!history) return;
  legend("share-legend", drawShare(byId("share"), history, arms, colour));
  drawGain(byId("gains"), history.time, gains);
  if (!isPersonal) legend("regret-legend", drawRegret(byId("regrets"), history));
}

function showRefusals(refusals) {
  byId("refusal-card").hidden = !refusals.length;
  fill("refusals", refusals, ({ time, reason, message, is_own: isOwn }) => {
    const when = time > 0 ? new Date(time).toLocaleString("en-GB") : "";
    const note = element("small", "", isOwn ? when : `${when} · on this agent, of any experiment`);
    return element("li", "", element("strong", "", reason), note, element("div", "", message));
  });
}

function showExperiment(experiment) {
  const { curves, table, segment } = experiment;
  document.title = `${experiment.label} · thompson-agent`;
  write("name", experiment.label);
  write("segment", segment ? ` / ${segment}` : "");
  if (segment) byId("name").href = address({ experiment: experiment.name });
  else byId("name").removeAttribute("href");
  write("verdict", experiment.verdict);
  byId("verdict").className = experiment.is_proven ? "proven" : "";
  write("outlook", experiment.outlook ?? "");
  fill("warnings", experiment.checks, ({ kind, text }) => element("li", "", `Check ${kind}: ${text}`));
  fill("notices", experiment.notices, (text) => element("li", "", text));
  write("pulls", amount(experiment.pulls));
  write("pending", `${whole.format(experiment.pending)} awaiting a reward`);
  write("gain", experiment.gain[0]);
  write("gain-range", experiment.gain[1]);
  write("regret", amount(experiment.regret));
  write("regret-kind", experiment.is_personal ? "regret, as expected at the time" : "regret, in hindsight");
  write("delay", experiment.delay ?? "–");
  write("delay-p90", experiment.delay ? `median; 90% within ${experiment.delay_p90}` : "no reward has joined a decision");
  write("asides", experiment.asides && `Also: ${experiment.asides}.`);
  write("scale", experiment.scale ?? "");

  const arms = curves.map((curve) => curve.arm);
  assignColours([...curves].sort((a, b) => b.chance - a.chance).map((curve) => curve.arm));
  const some = arms.length < table.arms ? `, for ${arms.length} of ${whole.format(table.arms)} arms` : "";
  write("drawn", `where the true mean reward may lie${some}`);
  drawPosteriors(byId("posteriors"), curves, colour, experiment.is_money);
  showAudiences(experiment.personalisation);
  showPast(experiment, arms);
  showWeights(experiment);
  showArms(table);
  showSegments(experiment.name, experiment.segments);
}

function showHealth(fault) {
  write("health", fault ?? "Ready");
  byId("health").className = fault ? "" : "good";
}

function show(data) {
  showHealth(data.fault && `Not ready: ${data.fault}`);
  write("vitals", `lag ${whole.format(data.lag)} · dead letters ${whole.format(data.dead_letters)} · version ${data.version}`);
  showList(data);
  byId("experiment").hidden = !data.experiment;
  byId("empty").hidden = !!data.experiment;
  write("copy", data.copy_age ? `Another agent runs it. This is its stored state of ${data.copy_age} ago.` : "");
  showRefusals(data.refusals);
  if (data.experiment) showExperiment(data.experiment);
  else if (data.looking) write("empty", "Reading the other agents' experiments…");
  else write("empty", data.known ? "No experiment of that name was found." : "No experiment has any state yet.");
}

async function poll() {
  clearTimeout(timer);
  if (document.hidden) return;
  const turn = ++polls;
  const query = new URLSearchParams({
    ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))),
    find: byId("find").value, arm: byId("arm").value, find_segment: byId("find-segment").value, offset,
  });
  const data = await fetch(`page.json?${query}`, { signal: AbortSignal.timeout(15000) })
    .then((response) => response.json())
    .catch(() => null);
  if (turn !== polls) return;
  timer = setTimeout(poll, POLL_MS);
  document.body.className = data ? "" : "offline";
  if (data) show((latest = data));
  else showHealth("No answer from the agent; trying again");
}

/** Soon, so that typing sends one request and not one for each key. */
function goTo(row) {
  offset = row;
  polls += 1;
  clearTimeout(timer);
  timer = setTimeout(poll, 120);
}

byId("find").oninput = byId("find-segment").oninput = () => goTo(offset);
byId("arm").oninput = () => goTo(0);
byId("previous").onclick = () => goTo(Math.max(offset - latest.experiment.table.size, 0));
byId("next").onclick = () => goTo(offset + latest.experiment.table.size);
onhashchange = () => {
  byId("arm").value = "";
  slots.clear();
  scrollTo(0, 0);
  goTo(0);
};
onresize = () => latest?.experiment && showExperiment(latest.experiment);
document.onvisibilitychange = poll;
poll();
