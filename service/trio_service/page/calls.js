// Requests to the service, and the one piece of work that the user waits for.
const ARROW = "application/vnd.apache.arrow.stream", LINES = "application/x-ndjson";
let running = null; // what cancels that work
const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

// An error has the answer's `status`, which is 0 if there was none. Only the work that the user waits for can be cancelled.
async function call(path, query = {}, { accept = "application/json", method = "POST", body, name, aside } = {}) {
  const headers = { Accept: accept };
  if ($("token").value) headers.Authorization = `Bearer ${$("token").value.trim()}`;
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value !== ""));
  let response;
  try {
    response = await fetch(`${path}?${given}`, { method, headers, body, signal: aside ? null : running?.signal });
  } catch {
    throw Object.assign(new Error("The service cannot be reached, or the file cannot be read. Is trio-serve still running?"), { status: 0 });
  }
  if (response.ok) return response;
  if (response.status === 401) {
    $("token-box").hidden = false;
    throw new Error($("token").value ? "That token is wrong." : "Enter this service's token first.");
  }
  throw refusal(await response.json().catch(() => null), name, response.status);
}

const look = async (path, query) => (await call(path, query, { method: "GET", aside: true })).json();

function refusal(answer, name, status) {
  const message = answer?.error?.message ?? `The service answered with status ${status}.`;
  return Object.assign(new Error(message.replace(/^(body|the acquisition(?=:)|batch \d+(?=:))/, () => name ?? "The events")), { status });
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

function download(name, blob) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
