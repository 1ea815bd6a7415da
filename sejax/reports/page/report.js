"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

// Text enters the page only through this, as text nodes.
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter(Boolean));
  return element;
}

function card(entry, heading) {
  const lead = [heading, entry.label].filter(Boolean).join(": ");
  const caption = [entry.name, entry.credit].filter(Boolean).join(" · ");
  const playable = Number.isInteger(entry.clip);
  return make("figure", { title: [lead, caption].filter(Boolean).join("\n") },
    make("img", { src: entry.image, alt: entry.name }),
    playable && make("audio", { src: data.clips[entry.clip], controls: true, preload: "none" }),
    make("figcaption", {}, make("b", {}, lead), caption));
}

function showSummary() {
  document.title = byId("title").textContent = data.title;
  for (const [name, value] of Object.entries(data.facts)) {
    byId("facts").append(make("div", {}, make("dt", {}, name), make("dd", {}, value)));
  }
  byId("curves").append(...data.curves.map((c) => make("img", { src: c.image, alt: c.name })));
  byId("scores").hidden = !data.scores.length;
  byId("scores").append(...data.scores.map((cells, row) =>
    make("tr", {}, ...cells.map((text, column) => make(row && column ? "td" : "th", {}, text)))));
}

function showAtlas() {
  const canvas = byId("atlas"), context = canvas.getContext("2d"), full = canvas.width;
  const pictures = data.tiles.map((tile) => make("img", { src: tile.image }));
  const view = { x: 0.5, y: 0.5, zoom: 0.92 };
  let picked = 0, dragged = 0;
  const place = (index) => [view.x, view.y].map(
    (centre, axis) => full * (0.5 + (data.tiles[index].at[axis] - centre) * view.zoom));

  function draw() {
    const side = Math.min(full / 12, 0.8 * full / Math.sqrt(pictures.length)) * Math.sqrt(view.zoom);
    const paint = (index, outline) => {
      const [x, y] = place(index), box = [x - side / 2, y - side / 2, side, side];
      context.drawImage(pictures[index], ...box);
      if (outline) Object.assign(context, { strokeStyle: outline, lineWidth: 6 }).strokeRect(...box);
    };
    context.clearRect(0, 0, full, full);
    pictures.forEach((_, index) => paint(index));
    data.tiles[picked].near.forEach((index) => paint(index, "#f5b700"));
    paint(picked, "#e0243c");
  }

  function pick(index) {
    picked = index;
    byId("picked").replaceChildren(card(data.tiles[index]));
    byId("neighbours").replaceChildren(...data.tiles[index].near.map(
      (other) => Object.assign(card(data.tiles[other]), { onclick: () => pick(other) })));
    draw();
  }

  function zoom(factor) {
    view.zoom = Math.min(Math.max(view.zoom * factor, 0.92), 30);
    [view.x, view.y] = view.zoom > 0.93 ? data.tiles[picked].at : [0.5, 0.5];
    draw();
  }

  canvas.onpointerdown = () => { dragged = 0; };
  canvas.onpointermove = (event) => {
    if (!event.buttons) return;
    dragged += Math.hypot(event.movementX, event.movementY);
    view.x -= event.movementX / canvas.clientWidth / view.zoom;
    view.y -= event.movementY / canvas.clientWidth / view.zoom;
    draw();
  };
  canvas.onclick = (event) => {
    if (dragged > 4) return;
    const scale = full / canvas.clientWidth;
    const gaps = pictures.map((_, index) => place(index))
      .map(([x, y]) => Math.hypot(x - event.offsetX * scale, y - event.offsetY * scale));
    pick(gaps.indexOf(Math.min(...gaps)));
  };
  byId("zoom-in").onclick = () => zoom(1.6);
  byId("zoom-out").onclick = () => zoom(1 / 1.6);
  byId("another").onclick = () => pick(Math.floor(Math.random() * pictures.length));
  Promise.all(pictures.map((picture) => new Promise((done) => { picture.onload = done; })))
    .then(() => pick(0));
}

function showRetrievals() {
  byId("sounds").hidden = false;
  byId("no-test").hidden = Boolean(data.listening);
  for (const row of data.retrievals) {
    const found = row.found.map((sound, rank) => card(sound, `Found ${rank + 1}`));
    byId("retrievals").append(
      make("div", { className: "retrieval" }, card(row), card(row.own, "Its own"), ...found));
  }
}

function showListeningTest({ format_version, test, trials }) {
  const answers = trials.map(() => null);
  let current = 0;

  function show() {
    const answered = answers.filter((answer) => answer !== null).length;
    const end = answered === trials.length ? " All done: save your answers." : "";
    byId("trial-image").src = trials[current].image;
    byId("trial-sound").src = data.clips[trials[current].clip];
    byId("position").textContent = `Pair ${current + 1} of ${trials.length}.${end}`;
    byId("yes").setAttribute("aria-pressed", answers[current] === true);
    byId("no").setAttribute("aria-pressed", answers[current] === false);
    byId("back").disabled = current === 0;
    byId("save").disabled = answered === 0;
  }

  function answer(value) {
    answers[current] = value;
    current = Math.min(current + 1, trials.length - 1);
    show();
  }

  byId("yes").onclick = () => answer(true);
  byId("no").onclick = () => answer(false);
  byId("back").onclick = () => { current -= 1; show(); };
  byId("save").onclick = () => {
    const file = new Blob([JSON.stringify({ format_version, test, answers })]);
    make("a", { href: URL.createObjectURL(file), download: "answers.json" }).click();
  };
  byId("credits").textContent = data.credits.length ? `Recordings: ${data.credits.join("; ")}` : "";
  byId("listening").hidden = false;
  show();
}

// One recording at a time.
document.addEventListener("play", (event) => {
  for (const audio of document.querySelectorAll("audio")) if (audio !== event.target) audio.pause();
}, true);

showSummary();
showAtlas();
if (data.retrievals) showRetrievals();
if (data.listening) showListeningTest(data.listening);
