// Fills the status page, index.html, and updates it every second.
//
// All data comes from page.json: the proxy's status (see admin/status.rs), with a history of its
// main counts. Some of it, such as a filter's shape, stems from clients. So text only ever enters
// the page as text nodes, and none of it can become markup.
"use strict";

// The outcomes of a search, in the order in which the load plot stacks them from the bottom up.
// Each is a key in page.json, and a class in page.css.
const OUTCOMES = ["hit", "shared", "stale", "miss", "bypass", "error"];

// The edges of a plot's drawing area, and the baseline of the labels below it, in viewBox units.
const PLOT = { left: 46, right: 552, top: 8, bottom: 148, timeLabels: 165 };

// The shortest time that a plot spans, so that the first few seconds do not fill its width.
const MIN_PLOT_SECONDS = 30;

// The least number of searches per second that the load plot's axis reaches.
const MIN_LOAD_AXIS = 10;

// The pause between the end of one update and the start of the next.
const UPDATE_INTERVAL_MS = 1000;

// The longest that an update waits for the proxy.
const FETCH_TIMEOUT_MS = 5000;

// Fetches the status, shows it, and schedules the next update. After a failure, the page keeps the
// last figures and says that the proxy does not answer.
async function update() {
  try {
    const response = await fetch("page.json", { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) });
    const status = await response.json();

    const uptime = formatDuration(status.uptime_seconds);
    setChildren("about", [`version ${status.version}, up ${uptime}`]);
    showFigures(status);
    showPlots(status.history);
    showOperations(status);
    showResults(status.results);
    showSuggestions(status.suggestions);
    showHealth(status);
    showShapes(status.shapes);
    showState(status.ready ? "ready" : "not ready", status.ready);
  } catch {
    showState("the proxy does not answer", false);
  }
  setTimeout(update, UPDATE_INTERVAL_MS);
}

// ---- The header, the figures and the tables ----

// Shows the proxy's state in the header.
function showState(text, isGood) {
  const element = document.getElementById("state");
  element.textContent = text;
  element.className = isGood ? "good" : "bad";
}

// Shows the row of main figures.
function showFigures({ spared, searches, cache, index, connections, invalidations }) {
  const figure = (name, value) => html("div", [html("dt", name), html("dd", value)]);
  const hitRatio = total(searches) ? formatPercent(searches.hit / total(searches)) : "none yet";

  setChildren("figures", [
    figure("Directory spared", spared === null ? "none yet" : formatPercent(spared)),
    figure("Search hit ratio", hitRatio),
    figure("Answers", formatNumber(cache.answers)),
    ...(index.loads ? [figure("Indexed entries", formatNumber(index.entries))] : []),
    figure(`Used of ${formatBytes(cache.max_bytes)}`, formatBytes(cache.bytes)),
    figure("Invalidations", formatNumber(total(invalidations))),
    figure("Clients", formatNumber(connections.open)),
  ]);
}

// Shows a row for each kind of operation that has occurred, and one for connections.
function showOperations({ operations: { received, sent }, connections, upstream_connections }) {
  const row = (name, ...counts) => html("tr", [
    html("td", name),
    ...counts.map((count) => html("td", formatNumber(count), "number")),
  ]);

  const kinds = Object.keys(received).filter((kind) => received[kind] || sent[kind]);
  setChildren("operations", [
    ...kinds.map((kind) => row(kind, received[kind], sent[kind])),
    row("connections", connections.accepted, upstream_connections.opened),
  ]);
}

// Shows how often the directory has answered with each result code, the commonest first.
function showResults(results) {
  const sorted = Object.entries(results).sort(([, a], [, b]) => b - a);
  setChildren("results", sorted.map(([name, count]) => html("tr", [
    html("td", name, "code"),
    html("td", formatNumber(count), "number"),
  ])));
}

// Shows the settings that would have spared the directory the most. Only `ttldap stats` names the
// account that one is about.
function showSuggestions(suggestions) {
  setRowsOrNone("suggestions", suggestions.map((suggestion) => html("tr", [
    html("td", formatNumber(suggestion.spares), "number"),
    html("td", suggestion.setting, "code"),
    html("td", suggestion.text, "faint"),
  ])));
}

// Shows a row for each upstream, for each change feed, and for the fleet if there is one.
function showHealth({ upstreams, feeds, fleet }) {
  const rows = [];

  // The proxy sends its requests to the first upstream that is up.
  const inUse = upstreams.find((upstream) => upstream.up);
  for (const upstream of upstreams) {
    const detail = upstream === inUse ? "in use" : "standing by";
    rows.push(healthRow("Upstream", upstream.url, upstream, detail));
  }

  for (const feed of feeds) {
    rows.push(healthRow("Change feed", feed.base, feed, feed.protocol));
  }

  if (fleet) {
    const taken = formatNumber(fleet.events.used);
    const given = formatNumber(fleet.events.filled);
    const detail = `namespace ${fleet.namespace}; answers taken: ${taken}, given: ${given}`;
    rows.push(healthRow("Fleet", fleet.url, fleet, detail));
  }

  setChildren("health", rows);
}

// Returns a row of the health table. For a part that is down, `cause` replaces `detail`.
function healthRow(part, name, { up, cause }, detail) {
  return html("tr", [
    html("td", part),
    html("td", name, "code"),
    html("td", up ? "up" : "down", up ? "good" : "bad"),
    html("td", cause ?? detail ?? "", "faint"),
  ]);
}

// Shows the commonest shapes of the searches and compares that were not hits. A shape is a filter
// without its values.
function showShapes(shapes) {
  const rows = shapes.map((shape) => html("tr", [
    html("td", formatNumber(shape.count), "number"),
    html("td", shape.operation === "compare" ? `compare ${shape.filter}` : shape.filter, "code"),
    html("td", shape.outcome),
    html("td", shape.control ? `${shape.reason} ${shape.control}` : shape.reason, "code"),
    // The sentence is Markdown, with backticks around the names of settings.
    html("td", shape.meaning.replaceAll("`", ""), "faint"),
  ]));
  setRowsOrNone("shapes", rows);
}

// Fills the table body `id` with `rows`, or else says that there are none.
function setRowsOrNone(id, rows) {
  const none = html("tr", [html("td", ""), html("td", "None so far", "faint")]);
  setChildren(id, rows.length ? rows : [none]);
}

// ---- The plots ----

// Shows the colour of each outcome, beside the load plot's heading.
function showLegend() {
  setChildren("legend", OUTCOMES.map((outcome) => html("span", outcome, outcome)));
}

// Draws both plots. `history` has a sample for each second, oldest first. A sample has totals since
// the proxy started: the searches by outcome, and the operations that were received and not spared.
function showPlots(history) {
  // A rate has the counts under `keys` within one second.
  const ratesOf = (keys) => history.slice(1).map((sample, index) => Object.fromEntries(
    keys.map((key) => [key, sample[key] - history[index][key]]),
  ));

  showSparedPlot(ratesOf(["received", "unspared"]));
  showLoadPlot(ratesOf(OUTCOMES));
}

// Draws the share of each second's operations that the directory was spared, as a line. A second
// without any leaves a gap.
function showSparedPlot(rates) {
  const scale = plotScale(rates.length, 100);

  let path = "";
  let isAfterGap = true;
  for (const [index, { received, unspared }] of rates.entries()) {
    if (!received) {
      isAfterGap = true;
      continue;
    }

    // "h0" is a line of no length, which makes a point between two gaps show as a dot.
    const point = scale.point((100 * Math.max(received - unspared, 0)) / received, index);
    path += isAfterGap ? `M${point}h0` : `L${point}`;
    isAfterGap = false;
  }

  const line = svg("path", { class: "hit", d: path });
  setChildren("ratio", [...axes(scale, (percent) => `${percent}%`), line]);
}

// Draws the searches per second as stacked areas, one for each outcome.
function showLoadPlot(rates) {
  // The axis ends at a multiple of 2, 20, 200 and so on, so that its middle is a round number too.
  const peak = Math.max(MIN_LOAD_AXIS, ...rates.map(total));
  const step = 2 * 10 ** Math.floor(Math.log10(peak / 2));
  const scale = plotScale(rates.length, Math.ceil(peak / step) * step);

  const areas = [];
  let lowerEdge = rates.map(() => 0);
  for (const outcome of OUTCOMES) {
    const upperEdge = lowerEdge.map((height, index) => height + rates[index][outcome]);

    // The outline runs along the upper edge, and back along the lower one.
    const outline = [...upperEdge.map(scale.point), ...lowerEdge.map(scale.point).reverse()];
    areas.push(svg("polygon", { class: outcome, points: outline.join(" ") }));
    lowerEdge = upperEdge;
  }

  setChildren("load", [...axes(scale, formatCompactNumber), ...areas]);
}

// Returns the scale of a plot of `count` values, one for each second, from 0 up to `maxValue`. The
// newest value is at the right edge. `point(value, index)` gives a value's position as "x,y".
function plotScale(count, maxValue) {
  const seconds = Math.max(count - 1, MIN_PLOT_SECONDS);
  const x = (index) => {
    const secondsAgo = count - 1 - index;
    return PLOT.right - (secondsAgo / seconds) * (PLOT.right - PLOT.left);
  };
  const y = (value) => PLOT.bottom - (value / maxValue) * (PLOT.bottom - PLOT.top);
  const point = (value, index) => `${x(index).toFixed(1)},${y(value).toFixed(1)}`;
  return { seconds, maxValue, y, point };
}

// Returns the elements of a plot's axes: three grid lines with labels, and the times at both ends.
function axes(scale, formatValue) {
  const elements = [];
  for (const value of [0, scale.maxValue / 2, scale.maxValue]) {
    const y = scale.y(value);
    elements.push(
      svg("line", { x1: PLOT.left, x2: PLOT.right, y1: y, y2: y }),
      svg("text", { x: PLOT.left - 6, y: y + 4, "text-anchor": "end" }, formatValue(value)),
    );
  }

  elements.push(
    svg("text", { x: PLOT.left, y: PLOT.timeLabels }, `${formatDuration(scale.seconds)} ago`),
    svg("text", { x: PLOT.right, y: PLOT.timeLabels, "text-anchor": "end" }, "now"),
  );
  return elements;
}

// ---- Numbers ----

// Returns the sum of the values in an object of counts.
function total(counts) {
  return Object.values(counts).reduce((sum, count) => sum + count, 0);
}

// Formats a share from 0 to 1, as in "97.5%".
function formatPercent(share) {
  return `${(100 * share).toFixed(1)}%`;
}

// Formats a number, as in "12,345".
function formatNumber(value) {
  return value.toLocaleString("en");
}

// Formats a number briefly, as in "12K".
function formatCompactNumber(value) {
  return value.toLocaleString("en", { notation: "compact" });
}

// Formats a size with at most one decimal, as in "1.5 MiB" or "256 MiB".
function formatBytes(count) {
  const units = ["B", "KiB", "MiB", "GiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(count || 1) / 10));
  const rounded = Number((count / 1024 ** power).toFixed(1));
  return `${rounded} ${units[power]}`;
}

// Formats a duration in the largest unit of which it has at least two, as in "90 min" or "2 h".
function formatDuration(seconds) {
  for (const [unit, unitSeconds] of Object.entries({ d: 86400, h: 3600, min: 60 })) {
    if (seconds >= 2 * unitSeconds) return `${Math.floor(seconds / unitSeconds)} ${unit}`;
  }
  return `${Math.floor(seconds)} s`;
}

// ---- Elements ----

// Replaces the content of the element `id` with `children`, which are elements or strings.
function setChildren(id, children) {
  document.getElementById(id).replaceChildren(...children);
}

// Creates an HTML element. `content` is either its text or an array of its children.
function html(tag, content, className = "") {
  const element = document.createElement(tag);
  element.className = className;
  if (Array.isArray(content)) {
    element.append(...content);
  } else {
    element.textContent = content;
  }
  return element;
}

// Creates an SVG element.
function svg(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  element.textContent = text;
  return element;
}

showLegend();
update();
