// The form, and the calls that it makes.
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
const MOST_AT_ONCE = 64 << 20; // bytes. A larger file goes to an acquisition
let shown = null; // the answer on the page, its name, and how to fetch its vertices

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
  const parts = { events: $("file").files[0], ...chosenMaps() };
  if (!parts.events) throw new Error("Choose or drop an event file first.");
  return [parts.events.name, parts];
}

// Where the body's map lies, and in which frame the results are wanted.
function placing() {
  const wanted = $("given-as").value, frame = wanted === "scanner" ? wanted : "ct";
  return { ...valuesOf("map_axes", "map_shift_mm"), align_map: $("align_map").checked, frame, dicom: wanted === "dicom" };
}

function clearResult() {
  $("empty").hidden = $("regions-box").hidden = $("viewer").hidden = $("summary").hidden = $("warnings").hidden = true;
  $("subject").textContent = "";
  view.pinned = false;
}

function imageOptions() {
  const options = valuesOf("voxel_mm", "fov_mm", "centre_mm", "iterations", "smooth_fwhm_mm", "method", "accept");
  if ($("what").value !== "ratio") options.photons = $("what").value;
  return $("from-file").checked || $("from-acquisition").checked ? { ...options, ...placing() } : options;
}

const chosenMaps = () => ({ [$("map-kind").value]: $("map").files[0], regions: $("what").value === "ratio" && $("regions").files[0] });

async function makeImage(say) {
  if ($("from-acquisition").checked) return startJob(say);
  follow(null);
  say("Connecting");
  await loadScanners();
  const scanner = chosenScanner(), fit = { scanner: scanner.option, ...valuesOf("select", "min_probability") };
  if ($("from-file").checked) Object.assign(fit, valuesOf("units", "isotope"), { smear: $("smear").checked });
  const [subject, parts] = await chosenParts(scanner, say), isFile = $("from-file").checked;
  $("subject").textContent = subject;
  try {
    if (!isFile || !($("keep").checked || parts.events.size > MOST_AT_ONCE)) return await imageAtOnce({ ...parts, ...scanner.parts }, fit, say);
  } catch (error) {
    if (!isFile || error.status !== 413) throw error;
  }
  await sendInParts(parts.events, fit, scanner.parts.scanner && formOf(scanner.parts), say);
  return startJob(say);
}

async function imageAtOnce(parts, fit, say) {
  const ratio = $("what").value === "ratio", body = formOf(parts), options = imageOptions();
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
      const { events, scanner, crystals, mask } = parts, again = { accept: "text/csv", body: formOf({ events, scanner, crystals, mask }) };
      shown = { answer: line, name: ratio ? "fraction" : "image", vertices: line.events_per_second !== null && (() => call("v1/reconstruct", { ...fit, accept: options.accept }, again)) };
      return showSummary(line, shown);
    }
  }
  throw new Error("The service's answer broke off.");
}

// Shows the fields that the choices made so far leave open.
function arrange() {
  for (const element of document.querySelectorAll("[data-with]")) {
    element.hidden = !element.dataset.with.split(" ").some((id) => $(id).checked || $(id).selected);
  }
  $("run").textContent = $("what").value === "ratio" ? "Map the fraction" : "Make the image";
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
  download("vertices.csv", await (await shown.vertices()).blob());
}));
for (const [id, [field, ending]] of Object.entries(DOWNLOADS)) {
  $(id).addEventListener("click", () => download(shown.name + ending, new Blob([bytesOf(shown.answer[field])])));
}
$("form").addEventListener("input", arrange);
$("token").addEventListener("change", () => {
  sessionStorage.token = $("token").value;
  loadScanners().catch(() => {});
});
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name !== "drop" || !event.dataTransfer.files.length) return;
    const named = (pattern) => [...event.dataTransfer.files].some((file) => pattern.test(file.name));
    const target = named(/\.(toml|geom|hscan|lut)$/i) ? "toml" : named(/\.(nii|nii\.gz|mha|nrrd|zip)$/i) ? "map" : "file";
    $(target).files = event.dataTransfer.files;
    if (target === "toml") $("scanner").value = "toml";
    else if (target === "file" || !$("from-acquisition").checked) $("from-file").checked = true;
    arrange();
    if (target === "file") $("form").requestSubmit();
  });
}
$("token").value = sessionStorage.token ?? "";
$("token-box").hidden = !$("token").value;
follow(location.hash.slice(1) || null);
watch();
loadScanners().catch(() => {}); // a missing token shows its field; any other fault is told on the first run
