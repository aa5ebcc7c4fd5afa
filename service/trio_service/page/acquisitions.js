// The list of acquisitions, the one that is followed, and sending a file to one. The address names it, so a reload keeps it.
const ROUTE = "v1/acquisitions", PART_BYTES = 32 << 20, RETRY_SECONDS = 600;
const VIEWS = { 3: "Quick image of the triples", 2: "Quick image of the pairs", image: "The image", ratio: "The fraction" };
let followed = null; // its id, its last status, the jobs that were under way then, and what the viewer has of it

function follow(id) {
  followed = id && { id, path: `${ROUTE}/${encodeURIComponent(id)}`, status: null, active: null, viewed: "", result: null };
  history.replaceState(null, "", id ? `#${id}` : location.pathname);
  clearResult();
  $("empty").hidden = Boolean(id || running);
  $("live").hidden = true;
  $("from-acquisition").parentElement.hidden = !id;
  if (id || $("from-acquisition").checked) $(id ? "from-acquisition" : "from-file").checked = true;
  arrange();
}

function showList({ acquisitions }) {
  const list = $("acquisitions"), shape = JSON.stringify(acquisitions.map(({ id }) => id));
  if (list.dataset.shape !== shape) {
    list.replaceChildren();
    for (const { id, name } of acquisitions) add(add(add(list, "li"), "a", name || id, { href: `#${id}` }), "small");
    list.dataset.shape = shape;
  }
  acquisitions.forEach(({ id, error, is_closed, triples, opened_at, bytes_on_disk }, k) => {
    const link = list.children[k].firstChild, opened = new Date(opened_at).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
    link.setAttribute("aria-current", id === followed?.id);
    link.lastChild.textContent = error ?? `${is_closed ? "Closed" : "Open"}; ${opened}; ${number(triples)} triples; ${number(bytes_on_disk / 1e6)} MB`;
  });
  $("shelf").hidden = !acquisitions.length;
}

// Each rate on a scale of its own, from zero.
function drawHistory(points) {
  const svg = $("history"), rows = [[0, 0, 0], ...points], end = rows.at(-1)[0];
  svg.replaceChildren();
  svg.parentElement.hidden = points.length < 2;
  if (points.length < 2) return;
  const x = (seconds) => 10 + (380 * seconds) / end;
  for (const [column, name, left, anchor] of [[1, "singles", 10, "start"], [2, "triples", 390, "end"]]) {
    const rates = points.map((point, k) => (point[column] - rows[k][column]) / (point[0] - rows[k][0])), top = Math.max(1, ...rates);
    const y = (rate) => 160 - ((column === 1 ? 130 : 100) * rate) / top;
    add(svg, "polyline", "", { class: name, points: rates.map((rate, k) => `${x(rows[k][0])},${y(rate)} ${x(points[k][0])},${y(rate)}`).join(" ") });
    add(svg, "text", `${name}, up to ${number(Number(top.toPrecision(3)))}/s`, { class: name, x: left, y: 16, "text-anchor": anchor });
  }
  add(svg, "line", "", { x1: 10, x2: 390, y1: 160, y2: 160 });
  add(svg, "text", "0", { x: 10, y: 178 });
  add(svg, "text", `${figure(end, 3)} s`, { x: 390, y: 178, "text-anchor": "end" });
}

function showRates(status) {
  const { singles, duration_s: seconds, pairs } = status.account, rate = (count) => (seconds ? `, or ${number(Number((count / seconds).toPrecision(3)))}/s` : "");
  fillTable($("rates"), [
    ["State", status.is_closed ? "closed" : `open; last batch at ${new Date(status.changed_at).toLocaleTimeString("en-GB")}`],
    ["Batches", number(status.next_batch)],
    ["Scan time", seconds && `${figure(seconds, 4)} s`],
    ["Singles", singles && number(singles) + rate(singles)],
    ["Pairs", pairs && number(pairs) + rate(pairs)],
    ["Triples", number(status.triples) + rate(status.triples)],
    ["Checks", status.warnings.length ? `${status.warnings.length} warning${status.warnings.length > 1 ? "s" : ""}` : "nothing wrong"],
    ["Maps", status.maps.map((name) => ({ mu_map: "μ-map", ct: "CT" })[name] ?? name).join(", ")],
  ].filter(([, value]) => value));
  drawHistory(status.history);
}

// A result that has just come, or that was there when the page opened, is shown.
function showJobs(of, jobs) {
  const kinds = Object.keys(jobs), active = kinds.filter((kind) => ["queued", "running"].includes(jobs[kind].state));
  const done = kinds.filter((kind) => jobs[kind].state === "done"), fresh = done.filter((kind) => of.active?.includes(kind) ?? true).at(-1);
  const offered = ["3", ...(of.status.account.pairs ? ["2"] : []), ...done], chosen = fresh ?? (of.active && $("showing").value);
  if (String([...$("showing").options].map(({ value }) => value)) !== String(offered)) {
    $("showing").replaceChildren(...offered.map((name) => new Option(VIEWS[name], name)));
  }
  $("showing").value = offered.includes(chosen) ? chosen : "3";
  if (fresh) of.viewed = "";
  of.active = active;
  const job = jobs[active[0]], failed = kinds.find((kind) => jobs[kind].error);
  $("job").hidden = !job;
  $("job-error").hidden = !failed;
  $("job-error").textContent = failed ? `${VIEWS[failed]} failed: ${jobs[failed].error}` : "";
  if (!job) return;
  $("job-step").textContent = `${VIEWS[active[0]]}: ${job.step ?? "waiting for its turn"}… ${Math.round(job.seconds)} s`;
  if (job.share === null) $("job-progress").removeAttribute("value");
  else $("job-progress").value = job.share;
}

async function showChosen(of) {
  const chosen = $("showing").value, isQuick = chosen === "2" || chosen === "3";
  const wanted = isQuick ? `${chosen} ${of.status.next_batch} ${of.status.is_closed}` : chosen;
  if (of.viewed === wanted || (isQuick && !of.status.rows_read)) return;
  const answer = await (isQuick ? look(`${of.path}/image`, { photons: chosen, smooth_fwhm_mm: 8 }).catch(() => look(`${of.path}/image`, { photons: chosen })) : look(`${of.path}/${chosen}`));
  if (of !== followed || !answer.view) return;
  Object.assign(of, { viewed: wanted, result: isQuick ? null : { answer, name: chosen === "ratio" ? "fraction" : "image" } });
  showView(answer.view, isQuick ? `${VIEWS[chosen]}, not corrected` : undefined);
}

// A result's warnings and figures, with the cut flow of the whole acquisition.
function showAccount({ status, result, path }) {
  const { sorting, counts, left_out, notes } = status, answer = result?.answer;
  const isEarlier = answer && answer.next_batch < status.next_batch;
  const earlier = isEarlier ? [`This result is of the first ${number(answer.next_batch)} of ${number(status.next_batch)} batches.`] : [];
  const inherited = answer?.findings?.filter((each) => each.inherited) ?? [];
  const ofResult = answer?.warnings.filter((text) => !inherited.some((each) => text.startsWith(each.text))) ?? [];
  const warnings = [...earlier, ...status.warnings, ...ofResult];
  shown = { ...result, vertices: status.triples && (() => call(`${path}/vertices`, valuesOf("accept"), { method: "GET", accept: "text/csv" })) };
  showSummary({ ...status, ...answer, sorting, counts, left_out, warnings, notes: [...notes, ...(answer?.notes ?? [])] }, shown);
}

async function refresh(of) {
  const status = await look(of.path);
  if (of !== followed) return;
  of.status = status;
  $("subject").textContent = status.name || status.id;
  $("live").hidden = false;
  $("close").hidden = status.is_closed;
  showRates(status);
  showJobs(of, status.jobs);
  await showChosen(of).finally(() => of === followed && showAccount(of));
}

// For as long as the page is open. A service that is away is told of only while an acquisition is followed.
async function watch() {
  for (; ; await pause(followed ? 0.5 : 2)) {
    const of = followed;
    try {
      showList(await look(ROUTE));
      if (of) await refresh(of);
    } catch (error) {
      if (!of || of !== followed) continue;
      $("job-error").textContent = error.message;
      $("live").hidden = $("job-error").hidden = false;
    }
  }
}

async function patiently(request, say) {
  for (const began = Date.now(); ; await pause(1)) {
    try {
      return await (await request()).json();
    } catch (error) {
      if (running.signal.aborted || ![0, 408, 502, 503, 504].includes(error.status) || Date.now() > began + 1000 * RETRY_SECONDS) throw error;
      say("Waiting for the service");
    }
  }
}

// The same file with the same options goes on where it broke off.
async function sendInParts(file, options, scannerFiles, say) {
  const given = [file.name, options, ...[...(scannerFiles?.values() ?? [])].map(({ size, lastModified }) => [size, lastModified])];
  const hash = [...JSON.stringify(given)].reduce((sum, letter) => (Math.imul(sum, 31) + letter.codePointAt(0)) >>> 0, 0);
  const query = { ...options, name: [...file.name].slice(-200).join(""), key: `page-${file.size}-${file.lastModified}-${hash}` };
  const partBytes = Math.min(PART_BYTES, Math.floor((await look(ROUTE)).max_body_bytes / 2));
  let status = await (await call(ROUTE, query, { body: scannerFiles })).json();
  follow(status.id);
  const { path } = followed;
  while (!status.is_closed && status.bytes_received < file.size) {
    const { bytes_received: start, next_batch: batch } = status;
    say(`Sending ${number(start / 1e6)} of ${number(file.size / 1e6)} MB`, start / file.size);
    const body = file.slice(start, start + partBytes);
    status = await patiently(() => call(`${path}/batches/${batch}`, { part: true }, { method: "PUT", body, name: file.name }), say);
  }
  say("Reading the rest");
  await patiently(() => call(`${path}/close`, {}, { name: file.name }), say);
}

async function startJob(say) {
  const of = followed, kind = $("what").value === "ratio" ? "ratio" : "image";
  for (const [name, file] of Object.entries(chosenMaps()).filter(([, file]) => file)) {
    say(`Sending ${file.name}`);
    await call(`${of.path}/${name}`, {}, { method: "PUT", body: file, name: file.name });
  }
  await call(`${of.path}/${kind}`, imageOptions());
  of.active = [...(of.active ?? []), kind];
}

// Each asks first, since neither can be undone.
const ask = (question, work) => () => confirm(question) && busy(work);
$("close").addEventListener("click", ask("Close this acquisition? It will take no more batches.", async (say) => {
  say("Closing");
  await call(`${followed.path}/close`);
}));
$("delete").addEventListener("click", ask("Delete this acquisition, with its maps and results?", async (say) => {
  say("Deleting");
  await call(followed.path, {}, { method: "DELETE" });
  follow(null);
}));
$("cancel-job").addEventListener("click", () => busy(() => call(`${followed.path}/${followed.active[0]}`, {}, { method: "DELETE" })));
addEventListener("hashchange", () => (running ? history.replaceState(null, "", followed ? `#${followed.id}` : location.pathname) : follow(location.hash.slice(1) || null)));
