// A panel of three linked slices for each volume. In a slice the first axis runs right and the second up, as in the PNG.
const AXES = ["x", "y", "z"];
const PLANES = { transverse: [0, 1], coronal: [0, 2], sagittal: [1, 2] };
const HEAT = [[0, 0, 4], [87, 16, 110], [188, 55, 84], [249, 142, 9], [252, 255, 164]];
const COOL = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const GREY = [[20, 20, 20], [255, 255, 255]];
const NO_VALUE = [214, 218, 226], MU_TINT = [90, 200, 255], MOST_ZOOM = 16;
const PANELS = {
  image: { title: "Activity", colours: HEAT, factor: 1 },
  fraction: { title: "Three-photon fraction", colours: COOL, factor: 100, unit: "%" },
  sigma: { title: "Its standard error", colours: GREY, factor: 100, unit: "percentage points" },
};
const view = { shape: null, volumes: {}, tops: {}, cross: [0, 0, 0], pinned: false, zoom: 1, focus: [0.5, 0.5, 0.5] };

const valueAt = (volume, [x, y, z]) => volume[x + view.shape[0] * (y + view.shape[1] * z)];
const placeOf = (index) => index.map((k, axis) => view.first_mm[axis] + k * view.voxel_mm);
const figure = (value, digits = 6) => (Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "no value");
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const canvasOf = (panel, plane) => $(panel === "image" ? plane : `${panel}-${plane}`);

function colour(scale, level) {
  const place = clamp(level, 0, 1) * (scale.length - 1), k = Math.min(Math.floor(place), scale.length - 2);
  return scale[k].map((low, channel) => low + (place - k) * (scale[k + 1][channel] - low));
}

function describe(index) {
  const place = placeOf(index).map((mm, axis) => `${AXES[axis]} ${figure(mm)}`).join(", ");
  const { image, mu_map: mu, fraction, sigma } = view.volumes;
  const more = [mu && `μ ${valueAt(mu, index).toFixed(3)}/cm`];
  if (fraction) {
    const [value, error] = [fraction, sigma].map((volume) => 100 * valueAt(volume, index));
    more.push(Number.isFinite(value) ? `fraction ${value.toPrecision(3)} ± ${error.toPrecision(2)}%` : "too few counts for a fraction");
  }
  return [`${place} mm: ${figure(valueAt(image, index))} ${view.unit}`, ...more.filter(Boolean)].join("; ");
}

// The values at the two ends of a panel's colours.
function rangeOf(panel) {
  const top = view.tops[panel];
  if (panel !== "image") return [0, top * $(`${panel}-top`).value];
  return [-0.5, 0.5].map((side) => top * (Number($("level").value) + side * $("window").value));
}

function drawPixels(panel, plane) {
  const [across, up] = PLANES[plane], [width, height] = [view.shape[across], view.shape[up]];
  const context = Object.assign(canvasOf(panel, plane), { width, height }).getContext("2d");
  const pixels = context.createImageData(width, height), index = [...view.cross], [low, high] = rangeOf(panel);
  const mu = panel === "image" && view.volumes.mu_map, opacity = Number($("opacity").value);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      [index[across], index[up]] = [column, height - 1 - row];
      const value = valueAt(view.volumes[panel], index);
      const shade = Number.isFinite(value) ? colour(PANELS[panel].colours, (value - low) / (high - low)) : NO_VALUE;
      const share = mu ? opacity * Math.min(valueAt(mu, index) / view.tops.mu_map, 1) : 0;
      pixels.data.set([...shade.map((own, channel) => own + share * (MU_TINT[channel] - own)), 255], 4 * (row * width + column));
    }
  }
  context.putImageData(pixels, 0, 0);
}

// The stretch of an axis that the zoom leaves in sight, as shares of its length.
const inSight = (axis) => [0, 1].map((end) => view.focus[axis] + (end - view.focus[axis]) / view.zoom);

function drawFrame(panel, plane) {
  const [across, up] = PLANES[plane], through = 3 - across - up, canvas = canvasOf(panel, plane), slice = canvas.closest("figure");
  const onScreen = (axis) => `${100 * view.zoom * ((view.cross[axis] + 0.5) / view.shape[axis] - inSight(axis)[0])}%`;
  const styles = {
    "--across": onScreen(across), "--up": onScreen(up), "--shape": view.shape[across] / view.shape[up], "--zoom": view.zoom,
    "--focus": `${100 * view.focus[across]}% ${100 * (1 - view.focus[up])}%`,
  };
  for (const [name, value] of Object.entries(styles)) canvas.parentElement.style.setProperty(name, value);
  const ends = (axis) => inSight(axis).map((share) => Math.round(view.first_mm[axis] + (share * view.shape[axis] - 0.5) * view.voxel_mm));
  const range = (axis, arrow) => `${AXES[axis]} ${arrow} ${ends(axis).join(" to ")}`;
  slice.querySelector("figcaption").textContent = `${range(across, "→")}, ${range(up, "↑")} mm`;
  slice.querySelector("output").textContent = `${AXES[through]} ${figure(placeOf(view.cross)[through], 4)} mm`;
  Object.assign(slice.querySelector("input"), { max: view.shape[through] - 1, value: view.cross[through] });
}

function drawColourBar(panel) {
  const { factor, unit = view.unit } = PANELS[panel], [low, high] = rangeOf(panel), ticks = $(`${panel}-ticks`);
  ticks.replaceChildren();
  for (const share of [0, 0.25, 0.5, 0.75, 1]) add(ticks, "span", figure(factor * (low + share * (high - low)), 3));
  $(`${panel}-unit`).textContent = unit;
}

function drawView() {
  if (!view.shape) return;
  for (const panel of Object.keys(PANELS).filter((name) => name in view.volumes)) {
    for (const plane of Object.keys(PLANES)) [drawPixels, drawFrame].forEach((draw) => draw(panel, plane));
    drawColourBar(panel);
  }
  $("crosshair").textContent = describe(view.cross);
  $("zoom").value = Math.log2(view.zoom);
}

// The level that few of the voxels with a value exceed, so that one noisy voxel does not darken the rest.
function topOf(volume, share = 0.995) {
  const most = volume.reduce((high, value) => (value > high ? value : high), 0);
  const active = volume.filter((value) => value > 0.02 * most).sort();
  return active[Math.floor(share * active.length)] || 1;
}

// The activity's centre of mass; or its brightest voxel, where little lies at that centre.
function middleOf(image) {
  const [nx, ny] = view.shape, profiles = view.shape.map((size) => new Float64Array(size));
  const indexOf = (k) => [k % nx, Math.floor(k / nx) % ny, Math.floor(k / (nx * ny))];
  let brightest = 0, total = 1e-30;
  image.forEach((value, k) => {
    if (value > 0) indexOf(k).forEach((place, axis) => (profiles[axis][place] += value));
    if (value > image[brightest]) brightest = k;
    total += value;
  });
  const middle = profiles.map((profile) => Math.round(profile.reduce((sum, value, k) => sum + k * value, 0) / total));
  return profiles.every((profile, axis) => profile[middle[axis]] > 0.1 * Math.max(...profile)) ? middle : indexOf(brightest);
}

// Takes a `view` of the service's. Until the user moves the crosshair, it follows the activity.
function showView({ volumes_base64: volumes, ...grid }, title = PANELS.image.title) {
  view.pinned &&= String(view.shape) === String(grid.shape);
  Object.assign(view, grid, { volumes: {}, tops: {} });
  for (const [name, text] of Object.entries(volumes)) {
    view.volumes[name] = new Float32Array(bytesOf(text).buffer);
    view.tops[name] = topOf(view.volumes[name], name === "fraction" ? 0.999 : 0.995);
  }
  if (!view.pinned) Object.assign(view, { cross: middleOf(view.volumes.image), zoom: 1 });
  for (const panel of Object.keys(PANELS)) $(`${panel}-panel`).hidden = !(panel in volumes);
  $("image-panel").querySelector("h3").textContent = title;
  $("opacity").parentElement.hidden = !volumes.mu_map;
  $("viewer").hidden = false;
  drawView();
}

function moveTo(index) {
  view.cross = index.map((k, axis) => clamp(k, 0, view.shape[axis] - 1));
  view.pinned = true;
  drawView();
}

const stepAlong = (axis, step) => moveTo(view.cross.map((k, each) => k + (each === axis ? step : 0)));

// From no zoom, it closes in on the crosshair.
function zoomTo(zoom) {
  if (view.zoom === 1) view.focus = view.cross.map((k, axis) => (k + 0.5) / view.shape[axis]);
  view.zoom = clamp(zoom, 1, MOST_ZOOM);
  moveTo(view.cross);
}

// The mouse works as in 3D Slicer.
function listen(canvas, [across, up]) {
  const through = 3 - across - up;
  const under = (event) => {
    const box = canvas.getBoundingClientRect(), index = [...view.cross];
    const voxel = (share, axis) => clamp(Math.floor(share * view.shape[axis]), 0, view.shape[axis] - 1);
    index[across] = voxel((event.clientX - box.left) / box.width, across);
    index[up] = voxel((box.bottom - event.clientY) / box.height, up);
    return index;
  };
  const pan = ({ movementX, movementY }) => {
    const box = canvas.parentElement.getBoundingClientRect();
    for (const [axis, share] of [[across, -movementX / box.width], [up, movementY / box.height]]) {
      view.focus[axis] = clamp(view.focus[axis] + share / Math.max(view.zoom - 1, 0.01), 0, 1);
    }
    drawView();
  };
  const point = (event) => {
    $("pointer").textContent = describe(under(event));
    if (event.buttons & 2) zoomTo(view.zoom * 1.01 ** event.movementY);
    else if (event.buttons & 4 || (event.buttons && event.shiftKey)) pan(event);
    else if (event.buttons || event.shiftKey) moveTo(under(event));
  };
  for (const kind of ["pointerdown", "pointermove"]) canvas.addEventListener(kind, point);
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    if (event.ctrlKey || event.metaKey) zoomTo(view.zoom * 1.25 ** -Math.sign(event.deltaY));
    else stepAlong(through, -Math.sign(event.deltaY));
  }, { passive: false });
  canvas.addEventListener("keydown", (event) => {
    const steps = { ArrowLeft: [across, -1], ArrowRight: [across, 1], ArrowDown: [up, -1], ArrowUp: [up, 1], PageDown: [through, -1], PageUp: [through, 1] };
    if (!(event.key in steps)) return;
    event.preventDefault();
    stepAlong(...steps[event.key]);
  });
}

function addSlice(parent, panel, plane) {
  const slice = add(parent, "figure", "", { class: plane }), head = add(slice, "div", "", { class: "head" });
  const name = plane[0].toUpperCase() + plane.slice(1), through = 3 - PLANES[plane][0] - PLANES[plane][1];
  add(head, "span", name);
  const slider = add(head, "input", "", { type: "range", min: 0, "aria-label": `${name} position` });
  slider.addEventListener("input", () => stepAlong(through, slider.value - view.cross[through]));
  add(head, "output");
  const attributes = { id: panel === "image" ? plane : `${panel}-${plane}`, tabindex: 0, "aria-label": `${name} slice` };
  listen(add(add(slice, "div", "", { class: "frame" }), "canvas", "", attributes), PLANES[plane]);
  add(slice, "figcaption");
}

for (const [panel, { title, colours }] of Object.entries(PANELS)) {
  const box = $(`${panel}-panel`), controls = box.firstElementChild;
  add(box, "h3", title);
  const slices = add(box, "div", "", { class: "slices" }), scale = add(add(box, "div", "", { class: "bar" }), "div", "", { class: "scale" });
  for (const plane of Object.keys(PLANES)) addSlice(slices, panel, plane);
  add(scale, "div", "", { class: "colours" }).style.background = `linear-gradient(to right, ${colours.map((rgb) => `rgb(${rgb})`)})`;
  add(scale, "div", "", { id: `${panel}-ticks`, class: "ticks" });
  add(scale, "small", "", { id: `${panel}-unit` });
  scale.after(controls);
  controls.addEventListener("input", drawView);
}
$("zoom").addEventListener("input", () => zoomTo(2 ** $("zoom").value));
