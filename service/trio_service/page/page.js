// The form, and the calls that it makes.
const ARROW = "application/vnd.apache.arrow.stream", LINES = "application/x-ndjson";
const FWHM_PER_ETA = (100 * 2.35482) / Math.sqrt(511); // in percent at 511 keV
const SCANNER_LABELS = {
  crt_ps: "CRT (ps)",
  energy_fwhm: "Energy FWHM (%)",
  radius_mm: "Radius (mm)",
  crystal_depth_mm: "Crystal depth (mm)",
  length_mm: "Length (mm)",
  rings: "Rings",
  crystals_per_ring: "Crystals per ring",
};
let shown = null; // the events, options and answer behind the result on the page
let running = null; // what cancels the job under way

async function call(path, query = {}, { accept = "application/json", method = "POST", body, type, name } = {}) {
  const headers = { Accept: accept, ...(type && { "Content-Type": type }) };
  if ($("token").value) headers.Authorization = `Bearer ${$("token").value.trim()}`;
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value !== ""));
  let response;
  try {
    response = await fetch(`${path}?${given}`, { method, headers, body, signal: running?.signal });
  } catch {
    throw new Error("The service cannot be reached, or the file cannot be read. Is trio-serve still running?");
  }
  if (response.ok) return response;
  if (response.status === 401) {
    $("token-box").hidden = false;
    throw new Error($("token").value ? "That token is wrong." : "Enter this service's token first.");
  }
  throw refusal(await response.json().catch(() => null), name, response.status);
}

function refusal(answer, name, status) {
  const message = answer?.error?.message ?? `The service answered with status ${status}.`;
  return new Error(message.replace(/^body/, () => name ?? "The events"));
}

async function* linesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pieces = [];
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const [first, ...others] = read.value.split("\n");
    pieces.push(first);
    for (const next of others) {
      yield JSON.parse(pieces.join(""));
      pieces = [next];
    }
  }
}

// Runs one job at a time, shows what it is doing and for how long, and shows its error in words.
async function busy(job) {
  const began = Date.now();
  let doing = "";
  const tick = () => ($("doing").textContent = `${doing}… ${Math.round((Date.now() - began) / 1000)} s`);
  const lock = (locked) => {
    $("working").hidden = $("cancel").hidden = !locked;
    for (const button of document.querySelectorAll("button:not(#cancel)")) button.disabled = locked;
  };
  const say = (text, share) => {
    doing = text;
    if (share === undefined) $("progress").removeAttribute("value");
    else $("progress").value = share;
    tick();
  };
  const timer = setInterval(tick, 500);
  $("error").hidden = $("cancelled").hidden = true;
  running = new AbortController();
  lock(true);
  try {
    await job(say);
  } catch (error) {
    $("error").textContent = error.message;
    $(running.signal.aborted ? "cancelled" : "error").hidden = false;
  } finally {
    clearInterval(timer);
    running = null;
    lock(false);
  }
}

async function loadScanners() {
  if ($("scanner").length > 1) return;
  const scanners = await (await call("v1/scanners", {}, { method: "GET" })).json();
  if ($("scanner").length > 1) return;
  for (const name of Object.keys(scanners.presets)) add($("scanner"), "option", name, { value: name });
  add($("scanner"), "option", "Your own values", { value: "values" });
  add($("scanner"), "option", "Your own files", { value: "toml" });
  const values = { ...scanners.default, energy_fwhm: (scanners.default.energy_eta * FWHM_PER_ETA).toFixed(2) };
  for (const [name, label] of Object.entries(SCANNER_LABELS)) {
    add(add($("values"), "label", label), "input", "", { name, type: "number", step: "any", value: values[name] });
  }
}

// The file that describes a scanner comes first, then the table that it names, then YRT-PET's mask.
function scannerParts() {
  const rank = ({ name }) => (/\.toml$/i.test(name) ? 0 : /\.(json|hscan|geom)$/i.test(name) ? 1 : /mask/i.test(name) ? 3 : 2);
  const files = [...$("toml").files].sort((a, b) => rank(a) - rank(b));
  if (!files.length) throw new Error("Choose the scanner's file first.");
  if (files.length > 3) throw new Error("Choose the scanner's file, and the crystal table if it names one.");
  return Object.fromEntries(files.map((file, k) => [["scanner", "crystals", "mask"][k], file]));
}

function formOf(parts) {
  const body = new FormData();
  for (const [name, part] of Object.entries(parts)) if (part) body.append(name, part);
  return body;
}

// A preset's name or values for the query, or else files to send as parts.
function chosenScanner() {
  if ($("scanner").value === "toml") return { option: "", parts: scannerParts() };
  if ($("scanner").value !== "values") return { option: $("scanner").value, parts: {} };
  const inputs = [...$("values").querySelectorAll("input")];
  const { energy_fwhm: percent, ...values } = Object.fromEntries(inputs.map((input) => [input.name, Number(input.value)]));
  return { option: JSON.stringify({ ...values, energy_fwhm_at_511: percent / 100 }), parts: {} };
}

function download(name, blob) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

const valuesOf = (...ids) => Object.fromEntries(ids.filter((id) => !$(id).disabled).map((id) => [id, $(id).value]));

// The parts of the body, by the origin that was chosen.
async function chosenParts(scanner, say) {
  const phantom = { scanner: scanner.option, ...valuesOf("phantom") }, subject = $("phantom").selectedOptions[0].textContent;
  const body = scanner.parts.scanner && formOf(scanner.parts);
  const fetched = async (path, query, accept) => (await call(path, query, { accept, body })).blob();
  if ($("from-phantom").checked) {
    say("Simulating");
    return [`Ideal triples: ${subject}`, { events: await fetched("v1/simulate", { ...phantom, ...valuesOf("n") }, ARROW) }];
  }
  if ($("from-scan").checked) {
    say("Simulating the scan");
    const scan = { ...phantom, ...valuesOf("activity_mbq", "seconds", "isotope"), three_photon_fraction: $("percent").value / 100 };
    const parts = { events: await fetched("v1/simulate-scan", scan, ARROW), mu_map: await fetched("v1/simulate-scan", scan, "application/gzip") };
    return [`A simulated scan in water: ${subject}`, $("correct").checked ? parts : { events: parts.events }];
  }
  const parts = { events: $("file").files[0], [$("map-kind").value]: $("map").files[0], regions: $("regions").files[0] };
  if (!parts.events) throw new Error("Choose or drop an event file first.");
  return [parts.events.name, parts];
}

// Where the body's map lies, and in which frame the results are wanted.
function placing() {
  const wanted = $("given-as").value, frame = wanted === "scanner" ? wanted : "ct";
  return { ...valuesOf("map_axes", "map_shift_mm"), align_map: $("align_map").checked, frame, dicom: wanted === "dicom" };
}

async function makeImage(say) {
  $("empty").hidden = $("viewer").hidden = $("summary").hidden = $("warnings").hidden = true;
  $("subject").textContent = "";
  view.pinned = false;
  say("Connecting");
  await loadScanners();
  const scanner = chosenScanner(), fit = { scanner: scanner.option, ...valuesOf("select", "min_probability") };
  if ($("from-file").checked) Object.assign(fit, valuesOf("units", "isotope"), { smear: $("smear").checked });
  const [subject, chosen] = await chosenParts(scanner, say), ratio = $("what").value === "ratio";
  const parts = { ...chosen, ...scanner.parts }, body = formOf({ ...parts, regions: ratio && parts.regions });
  const options = valuesOf("voxel_mm", "fov_mm", "centre_mm", "iterations", "smooth_fwhm_mm", "method");
  if (!ratio) options.photons = $("what").value;
  if ($("from-file").checked) Object.assign(options, placing());
  $("subject").textContent = subject;
  // Unless the user chose the voxels, they grow until the image is within the service's limits.
  for (let voxel = ratio ? 4 : 2; ; voxel *= 2) {
    try {
      return await watchImage(ratio, parts, body, fit, { ...options, voxel_mm: options.voxel_mm || voxel }, say);
    } catch (error) {
      if (options.voxel_mm || voxel >= 16 || !/larger voxels/.test(error.message)) throw error;
    }
  }
}

async function watchImage(ratio, parts, body, fit, options, say) {
  say("Sending the events");
  const response = await call(ratio ? "v1/ratio" : "v1/image", { ...fit, ...options }, { accept: LINES, body, name: parts.events.name });
  for await (const line of linesOf(response)) {
    if (line.error) throw refusal(line, parts.events.name);
    if (line.view) showView(line.view);
    if (line.iteration === 0) say(options.align_map ? "Aligning the map" : body.has("mu_map") || body.has("ct") ? "Finding triples, and simulating scatter" : "Fitting vertices");
    else if (line.iteration) say(`Iteration ${line.iteration} of ${line.iterations}`, line.iteration / line.iterations);
    else {
      shown = { parts, fit, answer: line, name: ratio ? "fraction" : "image" };
      $("get-dicom").hidden = !line.dicom_zip_base64;
      return showSummary(line);
    }
  }
  throw new Error("The service's answer broke off.");
}

// Shows the fields that the choices made so far leave open.
function arrange() {
  for (const element of document.querySelectorAll("[data-with]")) {
    element.hidden = !element.dataset.with.split(" ").some((id) => $(id).checked || $(id).selected);
  }
  $("values").hidden = $("scanner").value !== "values";
  $("toml").hidden = $("scanner").value !== "toml";
  $("method").disabled = $("what").value === "ratio";
  const defaults = $("what").value === "ratio" ? [4, 10, 25] : [2, 20, 0];
  ["voxel_mm", "iterations", "smooth_fwhm_mm"].forEach((id, k) => ($(id).placeholder = defaults[k]));
  $("iterations").disabled = !$("method").disabled && $("method").value !== "mlem";
  $("centre_mm").disabled = $("fov_mm").value.trim() === "auto";
}

$("form").addEventListener("submit", (event) => {
  event.preventDefault();
  if (!running) busy(makeImage);
});
$("cancel").addEventListener("click", () => running?.abort());
$("get-vertices").addEventListener("click", () => busy(async (say) => {
  say("Fetching the vertices");
  const { events, scanner, crystals, mask } = shown.parts;
  const response = await call("v1/reconstruct", shown.fit, { accept: "text/csv", body: formOf({ events, scanner, crystals, mask }) });
  download("vertices.csv", await response.blob());
}));
$("get-image").addEventListener("click", () => download(`${shown.name}.nii.gz`, new Blob([bytesOf(shown.answer.nifti_gz_base64)])));
$("get-dicom").addEventListener("click", () => download(`${shown.name}.dicom.zip`, new Blob([bytesOf(shown.answer.dicom_zip_base64)])));
$("form").addEventListener("input", arrange);
$("token").addEventListener("change", () => loadScanners().catch(() => {}));
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name !== "drop" || !event.dataTransfer.files.length) return;
    const named = (pattern) => [...event.dataTransfer.files].some((file) => pattern.test(file.name));
    const target = named(/\.(toml|geom|hscan|lut)$/i) ? "toml" : named(/\.(nii|nii\.gz|mha|nrrd|zip)$/i) ? "map" : "file";
    $(target).files = event.dataTransfer.files;
    if (target === "toml") $("scanner").value = "toml";
    else $("from-file").checked = true;
    arrange();
    if (target === "file") $("form").requestSubmit();
  });
}
arrange();
loadScanners().catch(() => {}); // a missing token shows its field; any other fault is told on the first run
