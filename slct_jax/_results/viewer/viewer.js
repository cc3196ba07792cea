// Draws what payload.py packs. A user's text goes only into textContent, never into a plot.
// Plotly's scene is right-handed with z up, so its (x, y, z) are our (x, z, y).

const FRAME_MS = 100;
const GREY = [[0, "#000"], [1, "#fff"]];
const MAGMA = [[0, "#1d1147"], [0.35, "#822681"], [0.7, "#f8765c"], [1, "#fcfdbf"]];
const TRACKS = ["#c2185b", "#3949ab", "#6d4c41", "#8e24aa"];
const COLOURS = {
  none: { title: "", scale: [[0, "#c4b9a0"], [1, "#c4b9a0"]], of: () => 0 },
  albedo: { title: "albedo", scale: GREY, of: (value) => value },
  depth: { title: "z (m)", scale: "Viridis", of: (value) => value },
  depth_sd: { title: "sd (mm)", scale: MAGMA, of: (value) => Math.log10(1e3 * value) },
};
// Where the eye stands, in lengths of the scene's longest side.
const VIEWS = {
  oblique: [0.85, -1.75, 0.5],
  front: [0, -1.5, 0],
  above: [0, -0.01, 2],
  side: [2, 0, 0],
};
const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage"]],
  plotGlPixelRatio: Math.max(devicePixelRatio, 1), // Plotly's own 2 is slow without a GPU.
};

const items = JSON.parse(document.getElementById("data").textContent);
const [colour, view, frame, play, time] = ["colour", "view", "frame", "play", "time"].map((id) =>
  document.getElementById(id),
);
const span = (values) => [Math.min(...values), Math.max(...values)];
const middle = ([low, high]) => (low + high) / 2;
const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });

// All columns share their axes and their scales, except the albedo's, which has no unit.
const limits = (item, name) =>
  name === "albedo" ? item.limits[name] : span(items.flatMap((each) => each.limits[name] ?? [0, 1]));
const depths = limits(items[0], "depth");
// The coordinates of all that may lie beside the maps: a room, and the ends of the tracks.
const rooms = (axis) =>
  items.flatMap((item) => {
    const along = item.tracks.flat().filter(Boolean).map((place) => place[axis]).sort((a, b) => a - b);
    return [...item.room.flatMap((face) => face[axis]), ...along.slice(0, 1), ...along.slice(-1)];
  });
const across = span(items.flatMap((item) => [...item.wall.slice(0, 2), ...span(item.x), ...rooms(0)]));
const up = span(items.flatMap((item) => [...item.wall.slice(2), ...span(item.y), ...rooms(1)]));
const farthest = Math.max(...items.map((item) => item.volume?.z.at(-1) ?? 0), 1.1 * depths[1], ...rooms(2));
const ranges = [across, [0, farthest], up].map(([a, b]) => [a - (b - a) / 50, b + (b - a) / 50]);
const longest = Math.max(...ranges.map(([low, high]) => high - low));
let camera;
// The range of an axis of the scene, in the order in which it is seen from the wall.
const seen = (item, n) => (n === 0 && item.x_runs_left ? ranges[0].toReversed() : ranges[n]);

async function inflate(text, Kind) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length).map((_, k) => characters.charCodeAt(k));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Kind(await new Response(stream).arrayBuffer());
}

function aim(name) {
  const y = name === "front" ? (middle(depths) - middle(ranges[1])) / longest : 0;
  const [right, ahead, above] = VIEWS[name];
  const eye = { x: right, y: y + ahead, z: above };
  const z = name === "oblique" ? -0.08 : 0; // Perspective enlarges the near, lower corner.
  camera = { center: { x: 0, y, z }, eye, up: { x: 0, y: 0, z: 1 } };
}

// Triangles between neighbouring pixels, none across a jump, and the pixels that are in none.
function triangulate({ x, y, jump }, depth) {
  const vertex = new Int32Array(depth.length).fill(-1);
  const pixels = [];
  const corners = [[], [], []];
  const joined = (a, b, c) =>
    Math.max(depth[a], depth[b], depth[c]) - Math.min(depth[a], depth[b], depth[c]) < jump;
  const add = (...face) =>
    joined(...face) &&
    face.forEach((pixel, k) => {
      if (vertex[pixel] < 0) vertex[pixel] = pixels.push(pixel) - 1;
      corners[k].push(vertex[pixel]);
    });
  for (let i = 0; i < x.length - 1; i++) {
    for (let a = i * y.length; a < (i + 1) * y.length - 1; a++) {
      const [b, c, d] = [a + y.length, a + y.length + 1, a + 1];
      const faces = joined(a, b, c) || joined(a, c, d) ? [[a, b, c], [a, c, d]] : [[a, b, d], [b, c, d]];
      faces.forEach((face) => add(...face));
    }
  }
  const lone = [...depth.keys()].filter((pixel) => vertex[pixel] < 0 && isFinite(depth[pixel]));
  return { pixels, corners, lone };
}

function colourAxis(item, name) {
  const { title, scale, of } = COLOURS[name];
  const [cmin, cmax] = name === "none" ? [0, 1] : limits(item, name).map(of);
  const colorbar = { title: { text: title }, thickness: 12, len: 0.7 };
  if (name === "depth_sd") {
    const ticks = [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300];
    Object.assign(colorbar, { tickvals: ticks.map(Math.log10), ticktext: ticks.map(String) });
  }
  return { colorscale: scale, cmin, cmax, colorbar, showscale: name !== "none" };
}

function points(item, maps, pixels) {
  const each = (value) => Float32Array.from(pixels, value);
  const sd = maps.depth_sd ? " ± %{customdata[1]:.2f} mm" : "";
  return {
    x: each((pixel) => item.x[Math.floor(pixel / item.y.length)]),
    y: each((pixel) => maps.depth[pixel]),
    z: each((pixel) => item.y[pixel % item.y.length]),
    customdata: pixels.map((pixel) => [maps.albedo[pixel], 1e3 * (maps.depth_sd?.[pixel] ?? 0)]),
    hovertemplate:
      `x %{x:.3f} m<br>y %{z:.3f} m<br>z %{y:.4f} m${sd}<br>` +
      "albedo %{customdata[0]:.3g}<extra></extra>",
  };
}

// The wall is only an outline, so that it hides nothing and the pointer reaches past it.
function wall([left, right, bottom, top]) {
  return {
    type: "scatter3d", mode: "lines", name: "scanned wall", hoverinfo: "skip",
    x: [left, right, right, left, left], y: [0, 0, 0, 0, 0], z: [bottom, bottom, top, top, bottom],
    line: { color: "#d9822b", width: 6 },
  };
}

// So are a room's planes.
function room(faces) {
  const [x, z, y] = [0, 1, 2].map((axis) => faces.flatMap((face) => [...face[axis], face[axis][0], null]));
  return {
    type: "scatter3d", mode: "lines", name: "room", hoverinfo: "skip", x, y, z,
    line: { color: "#2b8ca8", width: 4 },
  };
}

// Each object's way up to this frame, with a dot where it is now.
function ways({ tracks }) {
  const past = tracks.slice(0, +frame.value + 1);
  return past.at(-1).map((_, k) => {
    const [x, z, y] = [0, 1, 2].map((axis) => past.map((places) => places[k]?.[axis] ?? null));
    const size = past.map((_, n) => (n === past.length - 1 ? 10 : 0));
    const color = TRACKS[k % TRACKS.length];
    return { name: `object ${k}`, mode: "lines+markers", x, y, z, line: { color }, marker: { size, color } };
  });
}

// Without a shape, the flat picture is the tracks from above.
function drawAbove({ item, section }) {
  const wall = { name: "scanned wall", mode: "lines", x: item.wall.slice(0, 2), y: [0, 0] };
  const traces = [{ ...wall, line: { color: "#d9822b", width: 6 } }, ...ways(item)];
  const layout = {
    xaxis: { title: { text: "x (m)" }, range: seen(item, 0), constrain: "domain" },
    yaxis: { title: { text: "z (m)" }, range: ranges[1], scaleanchor: "x" },
    showlegend: false, plot_bgcolor: "#e8ecf2", margin: { l: 55, r: 0, t: 25, b: 45 },
  };
  return Plotly.react(section.querySelector(".slice"), traces, layout, CONFIG);
}

function drawSurface({ item, section, maps }) {
  const name = maps[colour.value] ? colour.value : "none";
  const shade = (pixels) => pixels.map((pixel) => COLOURS[name].of(maps[name]?.[pixel]));
  const { pixels, corners: [i, j, k], lone } = triangulate(item, maps.depth);
  const mesh = {
    type: "mesh3d", ...points(item, maps, pixels), i, j, k,
    intensity: shade(pixels), coloraxis: "coloraxis",
    lighting: {
      ambient: 0.35, diffuse: 0.75, specular: 0.1, fresnel: 0,
      facenormalsepsilon: 0, vertexnormalsepsilon: 0, // Plotly's own would flatten small faces.
    },
    lightposition: { x: -1e4, y: 1e4, z: 1e4 },
  };
  const dots = {
    type: "scatter3d", mode: "markers", showlegend: false, ...points(item, maps, lone),
    marker: { size: 1.5, color: shade(lone), coloraxis: "coloraxis" },
  };
  const [xaxis, yaxis, zaxis] = [..."xzy"].map((axis, n) => ({
    title: { text: `${axis} (m)` }, range: seen(item, n), nticks: 5, showspikes: false,
    showbackground: true, backgroundcolor: "#e8ecf2", gridcolor: "#fff", zeroline: false,
  }));
  const [x, y, z] = ranges.map(([low, high]) => (high - low) / longest);
  const empty = { text: "no surface found", showarrow: false, xref: "paper", yref: "paper" };
  const layout = {
    scene: { xaxis, yaxis, zaxis, aspectratio: { x, y, z }, camera: structuredClone(camera) },
    coloraxis: colourAxis(item, name),
    annotations: pixels.length + lone.length || item.tracks_only ? [] : [empty],
    showlegend: true, legend: { x: 0, y: 1 }, margin: { l: 0, r: 0, t: 0, b: 0 },
  };
  const traces = [wall(item.wall), ...[mesh, dots, room(item.room)].filter((trace) => trace.x.length)];
  traces.push(...ways(item).map((way) => ({ ...way, type: "scatter3d" })));
  return Plotly.react(section.querySelector(".surface"), traces, layout, CONFIG);
}

function drawFlat({ item, section }, names, [x, y], value, coloraxis, digits) {
  const trace = {
    type: "heatmap", x, y, z: y.map((_, j) => x.map((_, i) => value(i, j))),
    coloraxis: "coloraxis", hoverongaps: false,
    hovertemplate: `${names[0]} %{x:.3f} m<br>${names[1]} %{y:.3f} m<br>${digits}<extra></extra>`,
  };
  const [xaxis, yaxis] = names.map((name) => ({
    title: { text: `${name} (m)` }, constrain: "domain", showgrid: false, zeroline: false,
  }));
  const layout = {
    xaxis: { ...xaxis, autorange: names[0] === "x" && item.x_runs_left ? "reversed" : true },
    yaxis: { ...yaxis, scaleanchor: "x" }, coloraxis, uirevision: true,
    plot_bgcolor: "#e8ecf2", margin: { l: 55, r: 0, t: 25, b: 45 },
  };
  return Plotly.react(section.querySelector(".slice"), [trace], layout, CONFIG);
}

// A video has no volume, so its flat picture is the front view.
function drawFront({ item, section, maps }) {
  const name = colour.value === "depth" ? "depth" : "albedo";
  const value = (i, j) => maps[name][i * item.y.length + j];
  const axes = [item.x, item.y];
  return drawFlat({ item, section }, ["x", "y"], axes, value, colourAxis(item, name), `${name} %{z:.4g}`);
}

async function startSlices({ item, section }) {
  const { x, y, z, unit, top, brightest, roots } = item.volume;
  const [axis, slider, shown] = section.querySelectorAll(".flat :is(select, input, output)");
  const [axes, voxels] = [[x, y, z], await inflate(roots, Uint8Array)];
  const strides = [y.length * z.length, z.length, 1];
  const coloraxis = { ...colourAxis(item, "albedo"), cmin: 0, cmax: top || 1 };
  slider.oninput = () => {
    const [fixed, at] = [+axis.value, +slider.value];
    const [a, b] = [[2, 1], [0, 2], [0, 1]][fixed];
    const value = (i, j) => unit * voxels[at * strides[fixed] + i * strides[a] + j * strides[b]] ** 2;
    shown.textContent = `${axes[fixed][at].toFixed(3)} m`;
    const names = ["xyz"[a], "xyz"[b]];
    return drawFlat({ item, section }, names, [axes[a], axes[b]], value, coloraxis, "albedo %{z:.2g}");
  };
  axis.onchange = () => {
    Plotly.purge(section.querySelector(".slice")); // Or the last plane's shape would stay.
    Object.assign(slider, { max: axes[axis.value].length - 1, value: brightest[axis.value] });
    return slider.oninput();
  };
  return axis.onchange();
}

function addColumn(item) {
  const section = document.querySelector("template").content.firstElementChild.cloneNode(true);
  const merged = item.volume?.merged > 1 ? item.volume.merged : 0;
  const notes = item.notes.concat(merged ? [`A slice shows the brightest of ${merged} depths.`] : []);
  section.querySelector("h1").textContent = item.label;
  section.querySelector(".doubt").textContent = `Doubtful: ${item.doubt}`;
  section.querySelector(".doubt").hidden = !item.doubt;
  section.querySelector("ul").append(...notes.map((note) => element("li", note)));
  section.querySelector(".notes").hidden = !notes.length;
  section.querySelector(".controls").hidden = !item.volume;
  for (const [name, value] of item.settings) {
    section.querySelector("dl").append(element("dt", name), element("dd", value));
  }
  document.querySelector("main").append(section);
  return { item, section };
}

async function drawAll() {
  const at = +frame.value;
  for (const column of columns) {
    const { frames, volume } = column.item;
    column.maps = {};
    for (const [name, text] of Object.entries(frames[Math.min(at, frames.length - 1)])) {
      column.maps[name] = await inflate(text, Float32Array);
    }
    await drawSurface(column);
    if (!volume) await (column.item.tracks_only ? drawAbove : drawFront)(column);
  }
  time.querySelector("output").textContent = `frame ${at}`;
}

// One drawing at a time. Requests that come meanwhile are served together by the next.
let [drawing, waiting] = [Promise.resolve(), false];
function redraw() {
  if (!waiting) drawing = drawing.then(() => ((waiting = false), drawAll()));
  waiting = true;
  return drawing;
}

function followCamera({ section }) {
  const plot = section.querySelector(".surface");
  plot.on("plotly_relayouting", (change) => (camera = change["scene.camera"] ?? camera));
  plot.on("plotly_relayout", (change) => {
    if (!change["scene.camera"]) return;
    [camera, view.value] = [change["scene.camera"], ""];
    if (columns.length > 1) redraw();
  });
}

let player = 0;
play.onclick = () => {
  const advance = () => ((frame.value = (+frame.value + 1) % (+frame.max + 1)), redraw());
  player = player ? clearInterval(player) : setInterval(advance, FRAME_MS);
  play.textContent = player ? "Pause" : "Play";
};
colour.onchange = frame.oninput = redraw;
view.onchange = () => (aim(view.value), redraw());

document.title = items.map((item) => item.label).join(", ") || document.title;
frame.max = Math.max(...items.map((item) => item.frames.length)) - 1;
time.hidden = frame.max === "0";
colour.querySelector("[value=depth_sd]").disabled = !items.some((item) => item.frames[0].depth_sd);
const columns = items.map(addColumn);
aim(view.value);
await Promise.all(columns.filter(({ item }) => item.volume).map(startSlices));
await redraw();
columns.forEach(followCamera);
document.body.dataset.ready = "";
