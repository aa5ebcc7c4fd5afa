// Three linked slices. In each, the first axis runs to the right and the second upward, as in the PNG.
const AXES = ["x", "y", "z"];
const PLANES = { transverse: [0, 1], coronal: [0, 2], sagittal: [1, 2] };
const HEAT = [[0, 0, 4], [87, 16, 110], [188, 55, 84], [249, 142, 9], [252, 255, 164]];
const COOL = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const OVERLAYS = { mu_map: "μ-map", fraction: "Fraction" };
const view = { shape: null, volumes: {}, tops: {}, cross: [0, 0, 0], pinned: false };

const valueAt = (volume, [x, y, z]) => volume[x + view.shape[0] * (y + view.shape[1] * z)];
const placeOf = (index) => index.map((k, axis) => view.first_mm[axis] + k * view.voxel_mm);
const figure = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(6))) : "no value");

function colour(scale, level) {
  const place = Math.min(Math.max(level, 0), 1) * (scale.length - 1), k = Math.min(Math.floor(place), scale.length - 2);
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

function drawPlane(name) {
  const [across, up] = PLANES[name], [width, height] = [view.shape[across], view.shape[up]];
  const canvas = Object.assign($(name), { width, height }), context = canvas.getContext("2d");
  const pixels = context.createImageData(width, height), index = [...view.cross];
  const span = $("window").value * view.tops.image, low = $("level").value * view.tops.image - span / 2;
  const overlay = $("overlay").value, opacity = Number($("opacity").value);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      [index[across], index[up]] = [column, height - 1 - row];
      let shade = colour(HEAT, (valueAt(view.volumes.image, index) - low) / span);
      const over = view.volumes[overlay] ? valueAt(view.volumes[overlay], index) / view.tops[overlay] : NaN;
      if (Number.isFinite(over)) {
        const [tint, share] = overlay === "mu_map" ? [[90, 200, 255], opacity * Math.min(over, 1)] : [colour(COOL, over), opacity];
        shade = shade.map((own, channel) => own + share * (tint[channel] - own));
      }
      pixels.data.set([...shade, 255], 4 * (row * width + column));
    }
  }
  context.putImageData(pixels, 0, 0);
  const [frame, caption] = [canvas.parentElement, canvas.closest("figure").querySelector("figcaption")];
  frame.style.setProperty("--across", `${(100 * (view.cross[across] + 0.5)) / width}%`);
  frame.style.setProperty("--up", `${(100 * (view.cross[up] + 0.5)) / height}%`);
  frame.style.setProperty("--shape", width / height);
  const [first, last] = [placeOf([0, 0, 0]), placeOf(view.shape.map((size) => size - 1))];
  const range = (axis, arrow) => `${AXES[axis]} ${arrow} ${Math.round(first[axis])} to ${Math.round(last[axis])}`;
  caption.textContent = `${range(across, "→")}, ${range(up, "↑")} mm`;
}

function drawView() {
  if (!view.shape) return;
  Object.keys(PLANES).forEach(drawPlane);
  $("crosshair").textContent = describe(view.cross);
  const [level, span] = ["level", "window"].map((id) => $(id).value * view.tops.image), overlay = $("overlay").value;
  const fraction = overlay === "fraction" ? ` The fraction runs from purple at 0 to yellow at ${(100 * view.tops.fraction).toPrecision(2)}%.` : "";
  $("scale").textContent = `Black is ${+(level - span / 2).toPrecision(3)}, and white ${+(level + span / 2).toPrecision(3)} ${view.unit}.${fraction}`;
}

// The level that few of the voxels with activity exceed, so that one noisy voxel does not darken the rest.
function topOf(volume) {
  const most = volume.reduce((high, value) => (value > high ? value : high), 0);
  const active = volume.filter((value) => value > 0.02 * most).sort();
  return active[Math.floor(0.995 * active.length)] || 1;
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
function showView({ volumes_base64: volumes, ...grid }) {
  view.pinned &&= String(view.shape) === String(grid.shape);
  Object.assign(view, grid, { volumes: {}, tops: {} });
  for (const [name, text] of Object.entries(volumes)) {
    view.volumes[name] = new Float32Array(bytesOf(text).buffer);
    view.tops[name] = topOf(view.volumes[name]);
  }
  if (!view.pinned) view.cross = middleOf(view.volumes.image);
  const offered = Object.keys(OVERLAYS).filter((name) => name in volumes);
  $("overlay").replaceChildren(new Option("None", ""), ...offered.map((name) => new Option(OVERLAYS[name], name)));
  $("overlay").value = offered.at(-1) ?? "";
  $("overlays").hidden = !offered.length;
  $("viewer").hidden = false;
  drawView();
}

function moveTo(index) {
  view.cross = index.map((k, axis) => Math.min(Math.max(k, 0), view.shape[axis] - 1));
  view.pinned = true;
  drawView();
}

for (const [name, [across, up]] of Object.entries(PLANES)) {
  const under = (event) => {
    const box = $(name).getBoundingClientRect(), index = [...view.cross];
    const voxel = (share, axis) => Math.min(Math.max(Math.floor(share * view.shape[axis]), 0), view.shape[axis] - 1);
    index[across] = voxel((event.clientX - box.left) / box.width, across);
    index[up] = voxel((box.bottom - event.clientY) / box.height, up);
    return index;
  };
  for (const kind of ["pointerdown", "pointermove"]) {
    $(name).addEventListener(kind, (event) => {
      $("pointer").textContent = describe(under(event));
      if (event.buttons & 1) moveTo(under(event));
    });
  }
  $(name).addEventListener("keydown", (event) => {
    const through = 3 - across - up;
    const steps = { ArrowLeft: [across, -1], ArrowRight: [across, 1], ArrowDown: [up, -1], ArrowUp: [up, 1], PageDown: [through, -1], PageUp: [through, 1] };
    if (!(event.key in steps)) return;
    event.preventDefault();
    moveTo(view.cross.map((k, axis) => k + (axis === steps[event.key][0] ? steps[event.key][1] : 0)));
  });
}
for (const id of ["window", "level", "overlay", "opacity"]) $(id).addEventListener("input", drawView);
