// Draws the figure that holds this script; see capture_map.py. A 2D canvas works where WebGL is switched off.
// The view is orthographic. In its frame the scene has radius 1, with z up.
"use strict";
{
  const figure = document.currentScript.parentElement;
  const canvas = figure.querySelector("canvas");
  const control = (name) => figure.querySelector(`[name=${name}]`);
  const context = canvas.getContext("2d");
  const scene = JSON.parse(canvas.dataset.scene);
  const cards = figure.querySelectorAll(".card");

  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const floats = (text) => new Float32Array(bytes(text).buffer);
  const cloud = (text) => ({ points: floats(text.split(" ")[0]), colours: bytes(text.split(" ")[1]) });
  const clouds = { colour: cloud(canvas.dataset.points), coverage: cloud(canvas.dataset.coverage) };
  const cameras = floats(canvas.dataset.cameras); // each a centre and four corners
  const before = floats(canvas.dataset.before);

  const EDGES = [[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]];
  const TOP = { yaw: 0, tilt: 0, zoom: 0.42, right: 0, down: 0 };
  let view = { ...TOP };
  let centres = []; // of the cameras, on the canvas
  let chosen = -1;
  let isScheduled = false;

  const pixelsPerUnit = () => view.zoom * Math.min(canvas.width, canvas.height);

  // A function from the point that starts at `values[i]` to [x, y, depth] on the canvas.
  function projection() {
    const [cosYaw, sinYaw] = [Math.cos(view.yaw), Math.sin(view.yaw)];
    const [cosTilt, sinTilt] = [Math.cos(view.tilt), Math.sin(view.tilt)];
    const [middleX, middleY, scale] = [canvas.width / 2, canvas.height / 2, pixelsPerUnit()];
    return (values, i) => {
      const along = (row) => row[0] * values[i] + row[1] * values[i + 1] + row[2] * values[i + 2] + row[3];
      const [x, y, z] = scene.transform.map(along);
      const [right, ahead] = [cosYaw * x + sinYaw * y, cosYaw * y - sinYaw * x];
      const down = -cosTilt * ahead - sinTilt * z;
      const depth = sinTilt * ahead - cosTilt * z;
      return [middleX + scale * (right + view.right), middleY + scale * (down + view.down), depth];
    };
  }

  function drawPoints(project, { points, colours }) {
    const { width, height } = canvas;
    const size = Math.max(1, Math.round((points.length < 30000 ? 3 : 2) * devicePixelRatio));
    const picture = context.createImageData(width, height);
    const nearest = new Float32Array(width * height).fill(Infinity);
    for (let i = 0; i < points.length; i += 3) {
      const [x, y, depth] = project(points, i);
      const [left, top] = [Math.floor(x), Math.floor(y)];
      if (!(left >= 0 && top >= 0 && left + size <= width && top + size <= height)) continue;
      for (let row = top; row < top + size; row++) {
        for (let pixel = row * width + left; pixel < row * width + left + size; pixel++) {
          if (depth >= nearest[pixel]) continue;
          nearest[pixel] = depth;
          picture.data.set([colours[i], colours[i + 1], colours[i + 2], 255], 4 * pixel);
        }
      }
    }
    context.putImageData(picture, 0, 0);
  }

  function stroke(spots, edges, colour, lineWidth) {
    context.beginPath();
    for (const [from, to] of edges) {
      context.moveTo(spots[from][0], spots[from][1]);
      context.lineTo(spots[to][0], spots[to][1]);
    }
    context.strokeStyle = context.fillStyle = colour;
    context.lineWidth = lineWidth * devicePixelRatio;
    context.stroke();
  }

  // The world's axes, in a corner and at the scale of the scene.
  function drawAxes(project) {
    const spots = [0, 3, 6, 9].map((i) => project(scene.axes, i));
    const corner = 0.2 * canvas.height;
    context.font = `bold ${14 * devicePixelRatio}px system-ui, sans-serif`;
    context.translate(corner - spots[0][0], canvas.height - corner - spots[0][1]);
    ["#ff5555", "#44dd66", "#cc88ff"].forEach((colour, axis) => {
      stroke(spots, [[0, axis + 1]], colour, 2.5);
      context.fillText("xyz"[axis], spots[axis + 1][0] + 4, spots[axis + 1][1] - 4);
    });
    context.resetTransform();
  }

  // A camera as it was before, with its centre `factor` times as far from where it is now.
  function magnified(index, factor) {
    const start = 15 * index;
    return before.slice(start, start + 15).map((value, i) => {
      return value + (factor - 1) * (before[start + (i % 3)] - cameras[start + (i % 3)]);
    });
  }

  function draw() {
    isScheduled = false;
    canvas.width = Math.max(1, Math.round(canvas.clientWidth * devicePixelRatio));
    canvas.height = Math.max(1, Math.round(canvas.clientHeight * devicePixelRatio));
    const project = projection();
    const frustum = (values, start) => [0, 3, 6, 9, 12].map((i) => project(values, start + i));
    const colours = scene.colours[control("cameras").value];
    const shown = [control("cameras").value, control("points").value];
    for (const legend of figure.querySelectorAll(".legend")) legend.hidden = !shown.includes(legend.dataset.of);
    context.lineCap = "round";
    drawPoints(project, clouds[control("points").value]);
    drawAxes(project);
    if (before.length) {
      const factor = Math.round(10 ** control("magnify").value);
      figure.querySelector("label span").textContent = factor;
      colours.forEach((_, index) => stroke(frustum(magnified(index, factor), 0), EDGES, "#8b94a3", 1));
    }
    const frusta = colours.map((_, index) => frustum(cameras, 15 * index));
    centres = frusta.map(([centre]) => centre);
    scene.path.forEach((step) => stroke(centres, [step], colours[step[1]], 4));
    frusta.forEach((spots, index) => stroke(spots, EDGES, colours[index], 1.25));
    for (const link of scene.weakLinks) {
      stroke(centres, [link], "#ff3cf0", 3);
      const [x, y] = [0, 1].map((axis) => (centres[link[0]][axis] + centres[link[1]][axis]) / 2);
      context.beginPath();
      context.arc(x, y, 14 * devicePixelRatio, 0, 2 * Math.PI);
      context.stroke();
    }
    if (chosen < 0) return;
    const neighbours = [...cards[chosen].querySelectorAll("button")].map((button) => [chosen, button.value]);
    stroke(centres, neighbours, "#ffffff90", 1);
    stroke(frusta[chosen], EDGES, "#ffffff", 2.5);
  }

  function redraw() {
    if (!isScheduled) requestAnimationFrame(draw);
    isScheduled = true;
  }

  function orbit(right, down) {
    view.yaw -= right;
    view.tilt = Math.min(Math.PI, Math.max(0, view.tilt - down));
    redraw();
  }

  function zoom(amount) {
    view.zoom = Math.min(500, Math.max(0.005, view.zoom * Math.exp(-amount)));
    redraw();
  }

  function choose(index) {
    chosen = index;
    cards.forEach((card, other) => (card.hidden = other !== index));
    redraw();
  }

  // The camera under the pointer, or -1.
  function cameraAt(event) {
    const [x, y] = [event.offsetX * devicePixelRatio, event.offsetY * devicePixelRatio];
    const distances = centres.map((spot) => Math.hypot(spot[0] - x, spot[1] - y));
    const nearest = distances.reduce((best, distance, index) => (distance < distances[best] ? index : best), 0);
    return distances[nearest] < 20 * devicePixelRatio ? nearest : -1;
  }

  let pressed = null; // where the pointer went down
  let dragged = null; // and where it last was
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    pressed = dragged = event;
  });
  canvas.addEventListener("lostpointercapture", () => (dragged = null));
  canvas.addEventListener("click", (event) => {
    if (Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 4) choose(cameraAt(event));
  });
  canvas.addEventListener("pointermove", (event) => {
    canvas.title = cards[cameraAt(event)]?.querySelector("h3").textContent ?? "";
    if (!dragged) return;
    const [right, down] = [event.clientX - dragged.clientX, event.clientY - dragged.clientY];
    dragged = event;
    if (!event.shiftKey) return orbit((4 * right) / canvas.clientHeight, (4 * down) / canvas.clientHeight);
    view.right += (right * devicePixelRatio) / pixelsPerUnit();
    view.down += (down * devicePixelRatio) / pixelsPerUnit();
    redraw();
  });
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoom(event.deltaY / 600);
  });
  canvas.addEventListener("dblclick", () => {
    view = { ...TOP };
    redraw();
  });
  canvas.addEventListener("keydown", (event) => {
    const steps = { ArrowLeft: [-0.1, 0], ArrowRight: [0.1, 0], ArrowUp: [0, -0.1], ArrowDown: [0, 0.1] };
    const zooms = { "+": -0.15, "=": -0.15, "-": 0.15 };
    if (event.ctrlKey || event.metaKey) return;
    if (event.key in steps) orbit(...steps[event.key]);
    else if (event.key in zooms) zoom(zooms[event.key]);
    else return;
    event.preventDefault();
  });
  // Each button of the figure names a camera.
  figure.addEventListener("click", ({ target }) => target.matches("button") && choose(Number(target.value)));
  figure.addEventListener("input", redraw);
  new ResizeObserver(redraw).observe(canvas);
  draw();
}
