"use strict";
// Whatever comes from a file or from the service is shown through textContent, never as HTML.
const $ = (id) => document.getElementById(id);
const number = (value, digits = 0) => value.toLocaleString("en", { maximumFractionDigits: digits });
const ARROW = "application/vnd.apache.arrow.stream";
const SCANNER_LABELS = {
  crt_ps: "CRT (ps)",
  energy_eta: "Energy eta",
  radius_mm: "Radius (mm)",
  crystal_depth_mm: "Crystal depth (mm)",
  length_mm: "Length (mm)",
  rings: "Rings",
  crystals_per_ring: "Crystals per ring",
};
let shown = null; // the events, options and answer behind the result on the page

function add(parent, tag, text = "", attributes = {}) {
  const child = document.createElementNS(parent.namespaceURI, tag);
  child.textContent = text;
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  return parent.appendChild(child);
}

async function call(path, query = {}, { accept = "application/json", method = "POST", events } = {}) {
  const headers = { Accept: accept };
  if (events) headers["Content-Type"] = /\.json$/i.test(events.name ?? "") ? "application/json" : "application/octet-stream";
  if ($("token").value) headers.Authorization = `Bearer ${$("token").value.trim()}`;
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value !== ""));
  let response;
  try {
    response = await fetch(`${path}?${given}`, { method, headers, body: events });
  } catch {
    throw new Error("The service cannot be reached, or the file cannot be read. Is trio-serve still running?");
  }
  if (response.ok) return response;
  if (response.status === 401) {
    $("token-box").hidden = false;
    throw new Error($("token").value ? "That token is wrong." : "Enter this service's token first.");
  }
  const answer = await response.json().catch(() => null);
  const message = answer?.error?.message ?? `The service answered with status ${response.status}.`;
  throw new Error(message.replace(/^body/, () => events?.name ?? "The events"));
}

// Runs one job at a time, shows what it is doing and for how long, and shows its error in words.
async function busy(job) {
  const began = Date.now();
  let doing = "";
  const tick = () => ($("doing").textContent = `${doing}… ${Math.round((Date.now() - began) / 1000)} s`);
  const lock = (locked) => {
    $("working").hidden = !locked;
    for (const button of document.querySelectorAll("button")) button.disabled = locked;
  };
  const timer = setInterval(tick, 500);
  $("error").hidden = true;
  lock(true);
  try {
    await job((text) => ((doing = text), tick()));
  } catch (error) {
    $("error").textContent = error.message;
    $("error").hidden = false;
  } finally {
    clearInterval(timer);
    lock(false);
  }
}

async function loadScanners() {
  if ($("scanner").length > 1) return;
  const scanners = await (await call("v1/scanners", {}, { method: "GET" })).json();
  if ($("scanner").length > 1) return;
  for (const name of Object.keys(scanners.presets)) add($("scanner"), "option", name, { value: name });
  add($("scanner"), "option", "Your own values", { value: "values" });
  for (const [name, label] of Object.entries(SCANNER_LABELS)) {
    add(add($("values"), "label", label), "input", "", { name, type: "number", step: "any", value: scanners.default[name] });
  }
}

function chosenScanner() {
  if ($("scanner").value !== "values") return $("scanner").value;
  const inputs = [...$("values").querySelectorAll("input")];
  return JSON.stringify(Object.fromEntries(inputs.map((input) => [input.name, Number(input.value)])));
}

function fillTable(table, rows) {
  table.replaceChildren();
  for (const cells of rows) {
    const row = add(table, "tr");
    for (const cell of cells) add(row, "td", cell);
  }
}

function drawChi2({ edges, counts, expected, above }) {
  const svg = $("chi2"), top = Math.max(1, ...counts, ...expected), last = edges.at(-1);
  const x = (chi2) => 55 + (335 * chi2) / last, y = (count) => 180 - (170 * count) / top;
  svg.replaceChildren();
  counts.forEach((count, k) => {
    add(svg, "rect", "", { x: x(edges[k]), y: y(count), width: x(edges[1]) - x(0) - 1, height: y(0) - y(count) });
  });
  add(svg, "polyline", "", { points: expected.map((count, k) => `${x(edges[k] + edges[1] / 2)},${y(count)}`).join(" ") });
  add(svg, "line", "", { x1: x(0), x2: x(last), y1: y(0), y2: y(0) });
  for (let chi2 = 0; chi2 <= last; chi2 += 5) add(svg, "text", chi2, { x: x(chi2), y: 196, "text-anchor": "middle" });
  for (const count of [0, top / 2, top]) add(svg, "text", number(count), { x: 50, y: y(count) + 4, "text-anchor": "end" });
  add(svg, "text", "χ²", { x: x(last / 2), y: 215, "text-anchor": "middle" });
  $("chi2-note").textContent = `The line is χ² with three degrees of freedom. ${number(above)} events lie above ${last}.`;
}

function show(subject, answer) {
  $("subject").textContent = subject;
  $("views").src = `data:image/png;base64,${answer.png_base64}`;
  $("warnings").replaceChildren();
  for (const text of answer.warnings) add($("warnings"), "li", text.replace(/^body: /, ""));
  drawChi2(answer.chi2_histogram);
  fillTable($("counts"), [
    ...Object.entries(answer.counts).map(([name, count]) => [name.replaceAll("_", " "), number(count)]),
    ...Object.entries(answer.left_out).map(([reason, count]) => [`rows left out: ${reason}`, number(count)]),
  ]);
  const facts = [
    ["Backend", answer.backend],
    ["Reading and fitting", answer.events_per_second && `${number(answer.events_per_second)} events/s`],
    ["Imaging", `${number(answer.image_seconds, 2)} s`],
    ["Events in the image", number(answer.events_used)],
    ["Mean vertex error", answer.mean_error_mm && `${number(answer.mean_error_mm, 1)} mm`],
    ["Scanner", `CRT ${number(answer.scanner.crt_ps)} ps, eta ${number(answer.scanner.energy_eta, 2)}`],
  ];
  fillTable($("facts"), facts.filter(([, value]) => value));
  $("get-vertices").hidden = answer.events_per_second === null; // the file already held vertices
  $("result").hidden = false;
}

function download(name, blob) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

const valuesOf = (...ids) => Object.fromEntries(ids.map((id) => [id, $(id).value]));

async function makeImage(say) {
  $("result").hidden = $("empty").hidden = true;
  say("Connecting");
  await loadScanners();
  const fit = { scanner: chosenScanner(), ...valuesOf("min_probability") };
  let events = $("file").files[0], subject = events?.name;
  if ($("from-phantom").checked) {
    say("Simulating");
    const response = await call("v1/simulate", { scanner: fit.scanner, ...valuesOf("phantom", "n") }, { accept: ARROW });
    events = await response.blob();
    subject = `Simulated: ${$("phantom").selectedOptions[0].textContent}`;
  } else if (events) {
    Object.assign(fit, valuesOf("units"), { smear: $("smear").checked });
  } else {
    throw new Error("Choose or drop an event file first.");
  }
  say("Fitting vertices and making the image");
  const options = valuesOf("method", "voxel_mm", "fov_mm", "centre_mm", "iterations", "smooth_fwhm_mm");
  const answer = await (await call("v1/image", { ...fit, ...options }, { events })).json();
  shown = { events, fit, answer };
  show(subject, answer);
}

$("form").addEventListener("submit", (event) => {
  event.preventDefault();
  if (!$("run").disabled) busy(makeImage);
});
$("get-vertices").addEventListener("click", () => busy(async (say) => {
  say("Fetching the vertices");
  const response = await call("v1/reconstruct", shown.fit, { accept: "text/csv", events: shown.events });
  download("vertices.csv", await response.blob());
}));
$("get-image").addEventListener("click", () => {
  download("image.nii.gz", new Blob([Uint8Array.from(atob(shown.answer.nifti_gz_base64), (c) => c.charCodeAt(0))]));
});
$("scanner").addEventListener("change", () => ($("values").hidden = $("scanner").value !== "values"));
$("method").addEventListener("change", () => ($("iterations").disabled = $("method").value !== "mlem"));
$("phantom").addEventListener("change", () => ($("from-phantom").checked = true));
$("file").addEventListener("change", () => ($("from-file").checked = true));
$("token").addEventListener("change", () => loadScanners().catch(() => {}));
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name !== "drop" || !event.dataTransfer.files.length) return;
    $("file").files = event.dataTransfer.files;
    $("from-file").checked = true;
    $("form").requestSubmit();
  });
}
loadScanners().catch(() => {}); // a missing token shows its field; any other fault is told on the first run
