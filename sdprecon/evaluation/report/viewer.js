"use strict";
// Draws the galleries' canvases. A volume has one byte for each voxel, with x fastest, and that
// byte is an index into the gallery's levels.

const MAP_ON_BLACK = [125, 125, 125];
const MAP_ON_WHITE = [120, 175, 235]; // tinted, or it could not be told from grey activity

async function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

const unpackAll = (texts) => Promise.all(texts.map(unpack));
const otherAxes = (axis) => [0, 1, 2].filter((other) => other !== axis);
const stridesOf = (shape) => [1, shape[0], shape[0] * shape[1]];
const rounded = (value, digits) => String(Number(value.toPrecision(digits)));

// The time frame that an image shows, or undefined if it has none or its mean is wanted.
const frameNow = (gallery, number) => gallery.frameAt?.[number]?.[gallery.stop];
const volumeNow = (gallery, number) =>
  gallery.frames?.[number][frameNow(gallery, number)] ?? gallery.volumes[number];

// The rays through slices first..last, which are one slice or a projection. For each pixel it gives
// the level of the strongest voxel, the slice in which that lies, and the map's density.
function castRays(gallery, number, axis, first, last) {
  const { shape, strengths } = gallery;
  const volume = volumeNow(gallery, number);
  const map = gallery.maps?.[gallery.mapOf[number]];
  const strides = stridesOf(shape);
  const [across, down] = otherAxes(axis);
  const size = shape[across] * shape[down];
  const rays = {
    first,
    volume,
    width: shape[across],
    height: shape[down],
    levels: new Uint8Array(size),
    slices: new Uint32Array(size),
    matter: map && new Float32Array(size),
  };
  for (let row = 0, pixel = 0; row < rays.height; row++) {
    for (let column = 0; column < rays.width; column++, pixel++) {
      let strongest = -1;
      for (let slice = first; slice <= last; slice++) {
        const at = column * strides[across] + row * strides[down] + slice * strides[axis];
        if (map) rays.matter[pixel] += map[at];
        if (strengths[volume[at]] > strongest) {
          strongest = strengths[volume[at]];
          rays.levels[pixel] = volume[at];
          rays.slices[pixel] = slice;
        }
      }
    }
  }
  if (map) {
    // A projected map is a radiograph, which is scaled to its own densest ray.
    const densest = rays.matter.reduce((a, b) => Math.max(a, b));
    const full = first === last ? gallery.mapLevels - 1 : densest;
    rays.matter = rays.matter.map((sum) => sum / (full || 1));
  }
  return rays;
}

// The map lightens a picture on black, and tints one on white. It fades where activity is high.
function overMap(colour, matter, onWhite) {
  return colour.map((value, n) =>
    onWhite
      ? value * (1 - matter * (1 - MAP_ON_WHITE[n] / 255))
      : value + (1 - value / 255) * matter * MAP_ON_BLACK[n],
  );
}

function paint(canvas, look) {
  const { width, height, levels, matter } = canvas.rays;
  const picture = new ImageData(width, height);
  picture.data.fill(255);
  for (let pixel = 0; pixel < levels.length; pixel++) {
    const colour = look.colours[levels[pixel]];
    const seen = look.map && matter ? matter[pixel] * look.transparency[levels[pixel]] : 0;
    picture.data.set(seen ? overMap(colour, seen, look.onWhite) : colour, 4 * pixel);
  }
  canvas.width = width;
  canvas.height = height;
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function show(view, gallery) {
  const axis = Number(view.dataset.axis);
  const slider = view.querySelector("input");
  const first = slider ? slider.valueAsNumber : 0;
  const last = slider ? first : gallery.shape[axis] - 1;
  if (slider) {
    const mm = Number(slider.dataset.firstMm) + first * slider.dataset.stepMm;
    view.querySelector("output").textContent = `${"xyz"[axis]} = ${mm.toFixed(1)} mm`;
  }
  for (const canvas of view.querySelectorAll("canvas")) {
    const volume = volumeNow(gallery, canvas.dataset.volume);
    if (canvas.rays?.first !== first || canvas.rays.volume !== volume) {
      canvas.rays = castRays(gallery, canvas.dataset.volume, axis, first, last);
    }
    paint(canvas, gallery.look);
  }
}

function drawColourBar(bar, palette, low, high) {
  const stops = palette.filter((_, n) => n % 5 === 0).map((colour) => `rgb(${colour.join(" ")})`);
  bar.style.background = `linear-gradient(to right, ${stops.join(", ")})`;
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 2.5, 5, 10].map((n) => n * power).find((size) => (high - low) / size <= 5);
  bar.replaceChildren();
  for (let n = Math.ceil(low / step - 1e-6); n <= high / step + 1e-6; n++) {
    const tick = bar.appendChild(document.createElement("span"));
    tick.textContent = rounded(n * step, 4);
    tick.style.left = `${(100 * (n * step - low)) / (high - low)}%`;
  }
}

// The share of the object's voxels that do not exceed a value, in words.
function percentileText(gallery, value) {
  const { levels, below } = gallery;
  const next = levels.findIndex((level) => level > value);
  let share = 1;
  if (value === gallery.window[1]) share = gallery.atTop;
  else if (next > 0) {
    const along = (value - levels[next - 1]) / (levels[next] - levels[next - 1]);
    share = below[next - 1] + along * (below[next] - below[next - 1]);
  }
  return `percentile ${Number((100 * share).toFixed(share > 0.99 ? 2 : 0))}`;
}

// Reads the slider for time, and marks its frame on the charts of the curves.
function moveInTime(gallery, control) {
  gallery.stop = control("[name=mean]").checked ? undefined : control("[name=time]").valueAsNumber;
  control(".time output").textContent = gallery.stops[gallery.stop] ?? "all frames";
  for (const marker of gallery.element.querySelectorAll(".now")) {
    const frame = frameNow(gallery, marker.closest("[data-volume]").dataset.volume);
    const [left, right] = JSON.parse(marker.dataset.spans)[frame] ?? [0, 0];
    marker.hidden = right <= left;
    Object.assign(marker.style, { left: `${left}%`, width: `${right - left}%` });
  }
}

// Reads the gallery's controls, and draws all of it.
function restyle(gallery) {
  const control = (selector) => gallery.element.querySelector(`.tools ${selector}`);
  const limit = control("[name=limit]");
  const [low, top] = gallery.window;
  const high = limit ? top * 2 ** (limit.valueAsNumber / limit.dataset.perDoubling) : top;
  const palette = gallery.palettes[control("[name=colours]:checked")?.value ?? 0];
  const fraction = (level) => Math.min(Math.max((level - low) / (high - low), 0), 1);
  gallery.look = {
    colours: gallery.levels.map((level) => palette[Math.round(255 * fraction(level))]),
    transparency: gallery.levels.map((level) => (1 - fraction(level)) ** 2),
    onWhite: palette[0][0] > 128,
    map: control("[name=map]")?.checked,
  };
  if (limit) {
    control(".limit output").textContent = `${rounded(high, 3)} (${percentileText(gallery, high)})`;
  }
  if (gallery.stops) moveInTime(gallery, control);
  drawColourBar(control(".colour-bar > div"), palette, low, high);
  for (const view of gallery.views) show(view, gallery);
}

// Images and differences move together.
function moveTo(galleries, axis, slice) {
  for (const gallery of galleries) {
    for (const view of gallery.views) {
      const slider = view.querySelector("input");
      if (slider && Number(view.dataset.axis) === axis) {
        slider.value = slice;
        show(view, gallery);
      }
    }
  }
}

function jump(galleries, { target: canvas, clientX, clientY }) {
  const { width, height, slices } = canvas.rays;
  const box = canvas.getBoundingClientRect();
  const cell = (share, count) => Math.min(Math.max(Math.floor(share * count), 0), count - 1);
  const column = cell((clientX - box.left) / box.width, width);
  const row = cell((clientY - box.top) / box.height, height);
  const axis = Number(canvas.closest(".view").dataset.axis);
  const [across, down] = otherAxes(axis);
  moveTo(galleries, axis, slices[row * width + column]);
  moveTo(galleries, across, column);
  moveTo(galleries, down, row);
}

async function load(element) {
  const gallery = JSON.parse(element.querySelector("script").textContent);
  // Activity is projected by its maximum, and a difference by its largest size.
  const signed = !element.querySelector("[name=limit]");
  return {
    ...gallery,
    element,
    views: [...element.querySelectorAll(".view")],
    strengths: gallery.levels.map((level, n) => (signed ? Math.abs(level) : n)),
    volumes: await unpackAll(gallery.volumes),
    frames: gallery.frames && (await Promise.all(gallery.frames.map(unpackAll))),
    maps: gallery.maps && (await unpackAll(gallery.maps)),
  };
}

async function start() {
  const galleries = await Promise.all([...document.querySelectorAll(".gallery")].map(load));
  for (const gallery of galleries) {
    restyle(gallery);
    gallery.element.addEventListener("input", ({ target }) => {
      const view = target.closest(".view");
      if (target.name === "time") gallery.element.querySelector("[name=mean]").checked = false;
      if (view) moveTo(galleries, Number(view.dataset.axis), target.valueAsNumber);
      else restyle(gallery);
    });
    gallery.element.addEventListener("click", (event) => {
      if (event.target.rays) jump(galleries, event);
    });
  }
  document.body.dataset.ready = "yes";
}

start();
