// What is shown around the viewer: warnings, the fit's quality, the cut flow and the run's figures.
const DOWNLOADS = {
  "get-image": ["nifti_gz_base64", ".nii.gz"],
  "get-sigma": ["sigma_nifti_gz_base64", ".sigma.nii.gz"],
  "get-activity": ["activity_nifti_gz_base64", ".activity.nii.gz"],
  "get-regions": ["regions_csv_base64", ".regions.csv"],
  "get-png": ["png_base64", ".png"],
  "get-dicom": ["dicom_zip_base64", ".dicom.zip"],
};

function fillTable(table, rows) {
  table.replaceChildren();
  table.parentElement.hidden = !rows.length;
  for (const cells of rows) {
    const row = add(table, "tr");
    for (const cell of cells) add(row, "td", cell);
  }
}

function fillList(list, texts) {
  list.replaceChildren();
  list.hidden = !texts.length;
  for (const text of texts) add(list, "li", text.replace(/^(body|the acquisition): /, ""));
}

// The events beyond the range have a bar of their own, on the same scale.
function drawChi2({ edges, counts, expected, above }) {
  const svg = $("chi2"), top = Math.max(1, above, ...counts, ...expected), last = edges.at(-1);
  const x = (chi2) => 55 + (295 * chi2) / last, y = (count) => 180 - (170 * count) / top;
  const bar = (left, width, count, more) => add(svg, "rect", "", { x: left, y: y(count), width, height: y(0) - y(count), ...more });
  svg.replaceChildren();
  counts.forEach((count, k) => bar(x(edges[k]), x(edges[1]) - x(0) - 1, count));
  bar(372, 18, above, { class: "beyond" });
  add(svg, "polyline", "", { points: expected.map((count, k) => `${x(edges[k] + edges[1] / 2)},${y(count)}`).join(" ") });
  add(svg, "line", "", { x1: x(0), x2: 394, y1: y(0), y2: y(0) });
  for (let chi2 = 0; chi2 <= last; chi2 += 5) add(svg, "text", chi2, { x: x(chi2), y: 196, "text-anchor": "middle" });
  add(svg, "text", `>${last}`, { x: 382, y: 196, "text-anchor": "middle" });
  for (const count of [0, top / 2, top]) add(svg, "text", number(count), { x: 50, y: y(count) + 4, "text-anchor": "end" });
  add(svg, "text", "χ²", { x: x(last / 2), y: 215, "text-anchor": "middle" });
  $("chi2-note").textContent = `The line is χ² with three degrees of freedom. ${number(above)} events lie above ${last}.`;
}

function cutFlow({ sorting, counts }) {
  if (!sorting) return [];
  const rejected = Object.entries(sorting.rejected), good = counts.ok ?? 0;
  return [
    ["Singles", number(sorting.singles)],
    ["Candidate triples", number(rejected.reduce((sum, [, count]) => sum + count, good))],
    ...rejected.map(([name, count]) => [`− ${name.replaceAll("_", " ")}`, number(count)]),
    ["Good triples", number(good)],
    ["Accidentals among them (estimate)", number(Math.max(sorting.accidentals, 0))],
  ];
}

// Of an image, a ratio or an acquisition. `result` has what can be downloaded.
function showSummary(answer, result) {
  fillList($("warnings"), answer.warnings);
  fillList($("notes"), answer.notes);
  drawChi2(answer.chi2_histogram);
  fillTable($("flow"), cutFlow(answer));
  fillTable($("counts"), [
    ...Object.entries(answer.counts).map(([name, count]) => [name.replaceAll("_", " "), number(count)]),
    ...Object.entries(answer.left_out).map(([reason, count]) => [`rows left out: ${reason}`, number(count)]),
  ]);
  fillTable($("fractions"), (answer.regions ?? []).map(({ label, fraction, sigma, map_shift_error }) => [
    label ? `Region ${label}` : answer.findings.some((each) => each.code === "field-fitted") ? "The whole" : "The given field",
    fraction === null
      ? "too few counts"
      : `${(100 * fraction).toPrecision(3)} ± ${(100 * sigma).toPrecision(2)}%; ` +
        `a 2 mm shift of the map: ± ${(100 * map_shift_error).toPrecision(1)}%`,
  ]));
  const facts = [
    ["Backend", answer.backend],
    ["Reading and fitting", answer.events_per_second && `${number(answer.events_per_second)} events/s`],
    ["Imaging", answer.shape && `${number(answer.image_seconds, 2)} s`],
    ["Voxels", answer.shape && `${answer.shape.join(" × ")}, of ${answer.view.voxel_mm} mm`],
    ["Events in the image", answer.shape && number(answer.events_used)],
    ["Mean vertex error", answer.mean_error_mm && `${number(answer.mean_error_mm, 1)} mm`],
    ["Scanner", `CRT ${number(answer.scanner.crt_ps)} ps, ${number(answer.scanner.energy_eta * FWHM_PER_ETA, 1)}% FWHM, ${crystalsOf(answer.scanner)}`],
  ];
  fillTable($("facts"), facts.filter(([, value]) => value));
  $("get-vertices").hidden = !result.vertices;
  for (const [id, [field]] of Object.entries(DOWNLOADS)) $(id).hidden = !result.answer?.[field];
  $("get-image").textContent = `${result.name === "fraction" ? "Fraction" : "Image"} (NIfTI)`;
  $("summary").hidden = false;
}

// A crystal table comes as its short name, which holds its count.
function crystalsOf(scanner) {
  const count = scanner.crystals?.match(/[\d,]+/)[0] ?? number(scanner.rings * scanner.crystals_per_ring);
  return `${count} crystals${scanner.crystals || scanner.layout ? "" : " in a gapless ring"}`;
}
