"use strict";
// Draws the galleries' canvases. A volume is one palette index for each voxel, with x fastest.

async function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// Each pixel shows the strongest voxel in slices first..last: one slice, or a projection.
function draw(canvas, gallery, axis, first, last) {
  const { shape, palette, faintest } = gallery;
  const volume = gallery.volumes[canvas.dataset.volume];
  const strides = [1, shape[0], shape[0] * shape[1]];
  const [across, down] = [0, 1, 2].filter((other) => other !== axis);
  const picture = new ImageData(shape[across], shape[down]);
  for (let row = 0, at = 0; row < shape[down]; row++) {
    for (let column = 0; column < shape[across]; column++, at += 4) {
      const start = column * strides[across] + row * strides[down];
      let strongest = faintest;
      for (let slice = first; slice <= last; slice++) {
        const level = volume[start + slice * strides[axis]];
        if (Math.abs(level - faintest) > Math.abs(strongest - faintest)) strongest = level;
      }
      picture.data.set(palette[strongest], at);
      picture.data[at + 3] = 255;
    }
  }
  canvas.width = picture.width;
  canvas.height = picture.height;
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
  for (const canvas of view.querySelectorAll("canvas")) draw(canvas, gallery, axis, first, last);
}

async function start() {
  const views = [];
  for (const element of document.querySelectorAll(".gallery")) {
    const gallery = JSON.parse(element.querySelector("script").textContent);
    gallery.volumes = await Promise.all(gallery.volumes.map(unpack));
    for (const view of element.querySelectorAll(".view")) views.push([view, gallery]);
  }
  for (const [view, gallery] of views) show(view, gallery);

  // Images and differences move together.
  document.addEventListener("input", ({ target }) => {
    for (const [view, gallery] of views) {
      const slider = view.querySelector("input");
      if (slider && view.dataset.axis === target.closest(".view").dataset.axis) {
        slider.value = target.value;
        show(view, gallery);
      }
    }
  });
  document.body.dataset.ready = "yes";
}

start();
