// The dashboard's script. It polls the daemon, lays out what it says, and sends the user's actions.
//
// The daemon writes every figure and state word (see overview.rs), so that the page and the
// terminal cannot disagree. Only dates and hours are formatted here, in the browser's own zone.
// Whatever comes from the daemon enters the page as a text node, never as markup.

const POLL_MILLISECONDS = 1000;
const HOURS_IN_WEEK = 168;
const DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

const token = new URLSearchParams(location.search).get("token");
const $ = (id) => document.getElementById(id);

// Talking to the daemon.

async function call(route, body) {
  const response = await fetch(`/api/v1/${route}`, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });
  const answer = await response.json().catch(() => ({ error: response.statusText }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const act = (action, fields) => call("action", { do: action, ...fields });

// Building elements.

// Makes an element. Lists of children are flattened, and children that are falsy are left out.
function el(name, properties, ...children) {
  const element = Object.assign(document.createElement(name), properties);
  element.append(...children.flat().filter((child) => child));
  return element;
}

// Replaces an element's children only if they differ, so that a selection or a screen reader's
// position is kept.
function draw(id, ...children) {
  const fresh = el("div", {}, ...children);
  if (fresh.innerHTML !== $(id).innerHTML) $(id).replaceChildren(...fresh.childNodes);
}

const line = (text, tone = "") => el("p", { className: tone }, text);
const tonedLine = ({ text, tone }) => line(text, tone);

function dated({ before, time, after }) {
  const style = { dateStyle: "medium", timeStyle: "short" };
  return before + (time ? new Date(time).toLocaleString([], style) : "") + after;
}

function bar({ text, share, tone }) {
  const fill = el("i");
  fill.style.width = `${100 * share}%`;
  return el("div", {}, el("small", {}, text), el("div", { className: `bar ${tone}` }, fill));
}

// Without a total, the browser shows a bar that only moves to and fro.
function meter({ text, doing, done, total }) {
  const amounts = total ? { max: total, value: done } : {};
  return [line(text), el("progress", { ...amounts, ariaLabel: doing })];
}

function cardHeading(name, state, detail) {
  return el("h3", {},
    `${name}: `,
    el("b", { className: state.tone }, state.text),
    " ",
    detail && el("small", {}, detail));
}

function folderCard(folder) {
  return el("article", {},
    cardHeading(folder.name, folder.state, folder.path),
    folder.contents && line(dated(folder.contents)),
    folder.safe_up_to && line(dated(folder.safe_up_to)),
    folder.holders.map(tonedLine),
    folder.restore_range && line(folder.restore_range),
    folder.limits.length && el("div", { className: "pair" }, folder.limits.map(bar)),
    folder.warnings.map((warning) => line(warning, "warn")));
}

// Draws one cell for each hour of the week, shaded by how often the holder is online then.
function heatMap({ name, week }) {
  const hoursAheadOfUtc = Math.round(-new Date().getTimezoneOffset() / 60);
  const cell = (day, hour) => {
    const observed = week[(24 * day + hour - hoursAheadOfUtc + HOURS_IN_WEEK) % HOURS_IN_WEEK];
    const element = observed
      ? el("i", { title: `${hour}:00, ${observed.text}` })
      : el("i", { className: "unknown", title: "not observed" });
    element.style.setProperty("--share", `${Math.round(100 * (observed?.share ?? 0))}%`);
    return element;
  };
  const hours = [...Array(24).keys()];
  const dayRow = (label, day) => [el("span", {}, label), ...hours.map((hour) => cell(day, hour))];
  const ariaLabel = `When ${name} is online, by hour of the week`;
  return el("div", { className: "week", role: "img", ariaLabel },
    DAYS.flatMap(dayRow),
    el("span"),
    hours.map((hour) => el("span", {}, hour % 6 ? "" : `${hour}h`)));
}

function holderCard(holder) {
  return el("article", {},
    cardHeading(holder.name, holder.state, holder.availability),
    holder.space.map(bar),
    holder.week && heatMap(holder),
    holder.problem && line(holder.problem, "warn"));
}

// Showing the node's state.

// The folders' newest snapshots when the menu was last filled. A change refills the menu.
let knownSnapshots;

async function refresh() {
  const { overview, status, job, phrase_confirmed } = await call("state");
  $("answer").className = overview.summary.tone;
  draw("summary", overview.summary.text);
  draw("next", overview.advice.map(tonedLine));
  drawProgress(overview, job);
  $("pause").value = status.paused ? "resume" : "pause";
  $("pause").textContent = status.paused ? "Resume" : "Pause";
  $("phrase").hidden = phrase_confirmed;
  draw("folders", overview.folders.map(folderCard));
  draw("friends",
    overview.holders.map(holderCard),
    overview.holders_note && line(overview.holders_note));
  draw("drill", dated(overview.drill));

  const newest = status.folders.map((folder) => folder.last_restorable?.id).join();
  if (newest !== knownSnapshots) {
    await fillSnapshotMenu();
    knownSnapshots = newest;
  }
}

function drawProgress({ job_meter, backup_meter, sending }, job) {
  draw("progress",
    job_meter && [...meter(job_meter), job.note && line(job.note)],
    job && job.outcome.map(tonedLine),
    backup_meter && meter(backup_meter),
    sending && line(sending));
  $("cancel").hidden = !job_meter;
}

async function fillSnapshotMenu() {
  const newestFirst = (await act("snapshots")).reverse();
  const chosen = $("snapshots").value;
  const option = ({ id, folder, label }) =>
    el("option", { value: id, selected: id === chosen, folder }, dated(label));
  $("snapshots").replaceChildren(...newestFirst.map(option));
}

// Older snapshots come and go without a change in the newest, so using the menu also refills it.
function forgetKnownSnapshots() {
  knownSnapshots = "";
}
$("snapshots").onblur = forgetKnownSnapshots;
$("snapshots").onpointerenter = forgetKnownSnapshots;

// Forms.

// Runs an action, and shows the message that it returns, or its error, in the form's output.
async function attempt(form, action) {
  const output = form.querySelector("output");
  const show = (value, className) => Object.assign(output, { value, className });
  try {
    show("Working…", "");
    show((await action()) ?? "", "good");
    await refresh();
  } catch (error) {
    show(error.message, "bad");
  }
}

// The action is given the form's fields, and the button that was pressed.
function onSubmit(id, action) {
  $(id).onsubmit = (event) => {
    event.preventDefault();
    attempt($(id), () => action(Object.fromEntries(new FormData($(id))), event.submitter));
  };
}

onSubmit("controls", async (_, button) => {
  await act(button.value);
});

onSubmit("add-folder", async (fields) => {
  const folder = await act("add_folder", fields);
  return `${folder.name} will be backed up.`;
});

onSubmit("join", async (fields) => (await act("join", fields)).message);

async function invite() {
  const fields = Object.fromEntries(new FormData($("invite")));
  const { code, qr, message, unreachable } = await act("invite", fields);
  $("code-text").value = code;
  $("qr").src = qr ?? "data:,";
  $("qr").hidden = !qr;
  $("code").hidden = false;
  $("unreachable").hidden = !unreachable;
  $("reason").textContent = unreachable?.reason ?? "";
  $("offer").textContent = unreachable?.offer ?? "";
  $("go-public").hidden = !unreachable?.offer;
  return message;
}

onSubmit("invite", invite);

onSubmit("unreachable", async () => {
  await act("use_public_network");
  await attempt($("invite"), invite);
});

// Getting files back.

// The directory that is on show, which is what the restore form restores.
let openDirectory;

// Shows a directory. `trail` lists the directories from the top of the snapshot down to it, each
// with its name and its key, which is its path as hex.
async function browse(snapshot, folder, trail) {
  const path = trail.at(-1).key;
  const { rows, keys, details, more_note } = await act("list", { snapshot, path });
  openDirectory = { snapshot, folder, path };
  const openButton = (target, text) => {
    const onclick = () => attempt($("browse"), () => browse(snapshot, folder, target));
    return el("button", { onclick }, text);
  };
  const item = (row, index) => {
    const name = row.path.split("/").at(-1);
    const key = keys[index];
    if (row.type === "directory") {
      return el("li", {}, openButton([...trail, { name, key }], `${name}/`));
    }
    const href = `/api/v1/file?${new URLSearchParams({ token, snapshot, path: key })}`;
    const label = row.type === "file" ? el("a", { href }, name) : name;
    return el("li", {}, label, el("small", {}, details[index]));
  };
  const crumb = (step, depth) => [openButton(trail.slice(0, depth + 1), step.name), " / "];
  $("crumbs").replaceChildren(...trail.flatMap(crumb));
  $("files").replaceChildren(...rows.map(item));
  if (more_note) $("files").append(el("li", {}, more_note));
  $("browser").hidden = false;
  $("crumbs").focus();
}

onSubmit("browse", async () => {
  const [option] = $("snapshots").selectedOptions;
  if (!option) throw new Error("There is no snapshot yet.");
  await browse(option.value, option.folder, [{ name: option.folder, key: "" }]);
});

onSubmit("restore", async (fields) => {
  await act("restore", { ...openDirectory, ...fields });
  $("answer").scrollIntoView();
});

// The phrase and the recovery sheet.

onSubmit("print", async () => {
  $("sheet").textContent = (await act("sheet")).text;
  print();
});
onafterprint = () => $("sheet").replaceChildren();

onSubmit("show-words", async () => {
  const { phrase } = await act("sheet");
  draw("words", phrase.split(" ").map((word) => el("li", {}, word)));
  $("written").hidden = false;
  $("confirm").hidden = true;
});

// Hides the words, and asks for one from each third of the phrase.
$("written").onclick = () => {
  const positions = [0, 8, 16].map((first) => first + Math.floor(8 * Math.random()));
  const question = (position) => el("label", {},
    `Word ${position + 1}`,
    el("input", { name: position, size: 9, required: true, autocomplete: "off" }));
  draw("words");
  $("asked").replaceChildren(...positions.map(question));
  $("written").hidden = true;
  $("confirm").hidden = false;
  $("asked").querySelector("input").focus();
};

onSubmit("confirm", async (fields) => {
  const words = Object.entries(fields).map(([position, word]) => [Number(position), word]);
  await act("confirm_phrase", { words });
});

// Polling. A hidden tab is drawn once, and is then left alone until it is shown.

for (;;) {
  try {
    if (!document.hidden || knownSnapshots == null) await refresh();
  } catch {
    $("answer").className = "bad";
    draw("summary", "The daemon does not answer, so nothing here is current.");
    draw("next", line("Next: start it, and run `p2pbackup web` for its address."));
  }
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
}
