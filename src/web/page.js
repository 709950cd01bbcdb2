// Whatever comes from the daemon enters the page as a text node, never as markup.
const token = new URLSearchParams(location.search).get("token");
const $ = (id) => document.getElementById(id);

function el(name, properties, ...children) {
  const element = Object.assign(document.createElement(name), properties);
  element.append(...children.flat().filter((child) => child));
  return element;
}

// Redraws only on a change, so that a selection or a screen reader's place is kept.
function draw(id, ...children) {
  const fresh = el("div", {}, ...children);
  if (fresh.innerHTML !== $(id).innerHTML) $(id).replaceChildren(...fresh.childNodes);
}

async function call(path, body) {
  const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  const response = await fetch(`/api/v1/${path}`, { headers, method: body ? "POST" : "GET", body: JSON.stringify(body) });
  const answer = await response.json().catch(() => ({ error: response.statusText }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}
const act = (action, fields) => call("action", { do: action, ...fields });

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(bytes || 1) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function span(seconds) {
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"], [1, "second"]];
  const [length, unit] = units.find(([length]) => seconds >= length) ?? units[3];
  return count(Math.max(1, Math.round(seconds / length)), unit);
}

const count = (n, noun) => `${n.toLocaleString()} ${noun}${n === 1 ? "" : "s"}`;
const odds = (p) => (p < 1e-9 ? "under 1 in a billion" : `1 in ${Math.round(Number((1 / p).toPrecision(2))).toLocaleString()}`);
const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
const line = (text, className = "") => el("p", { className }, text);

function bar(text, share, className = "") {
  const fill = el("i");
  fill.style.width = `${Math.min(100, Math.max(0, 100 * share)) || 0}%`;
  return el("div", {}, el("small", {}, text), el("div", { className: `bar ${className}` }, fill));
}

const STATES = {
  safe: ["safe", "good"],
  restorable: ["restorable, but not safe", "warn"],
  uploading: ["not restorable yet", "warn"],
  empty: ["not backed up yet", "warn"],
  damaged: ["damaged", "bad"],
};

function folderCard(folder, holdings, maxLoss) {
  const [state, tone] = STATES[folder.state];
  const { loss_probability: loss, restore_seconds: seconds, restore_limit_seconds: limit } = folder;
  const against = (text, value, most) => bar(text, value / most, value <= most ? "good" : "bad");
  const names = (list) => list.map((holding) => holding.name).join(", ");
  const vital = holdings.filter((holding) => !holding.can_be_lost);
  return el("article", {},
    el("h3", {}, `${folder.name}: `, el("b", { className: tone }, state), " ", el("small", {}, folder.path)),
    folder.time && line(`${count(folder.files, "file")}, ${size(folder.data_bytes)}, as of ${when(folder.time)}.`),
    holdings.length && line(`Held by ${holdings.map((holding) => `${holding.name} (${size(holding.bytes)})`).join(", ")}.`),
    holdings.length && (vital.length
      ? line(`It would not survive the loss of: ${names(vital)}.`, "warn")
      : line(`It survives the loss of any ${folder.n - folder.k > 1 ? folder.n - folder.k : "one"} of them.`)),
    seconds != null && el("div", { className: "pair" },
      against(`Risk of loss ${odds(loss)}; your limit is ${odds(maxLoss)}`, loss, maxLoss),
      against(`A restore takes about ${span(seconds)}; your limit is ${span(limit)}`, seconds, limit)),
    folder.warnings.map((warning) => line(warning, "warn")));
}

function heatMap(peer) {
  const ahead = Math.round(-new Date().getTimezoneOffset() / 60);
  const cell = (hour) => {
    const share = peer.week[(hour - ahead + 168) % 168];
    const square = el("i", { className: share == null ? "unknown" : "", title: share == null ? "not observed" : `${hour % 24}:00, ${Math.round(100 * share)}% online` });
    square.style.setProperty("--share", `${Math.round(100 * (share ?? 0))}%`);
    return square;
  };
  const hours = [...Array(24).keys()];
  const days = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
  return el("div", { className: "week", role: "img", ariaLabel: `When ${peer.name} is online, by hour of the week` },
    days.flatMap((day, number) => [el("span", {}, day), ...hours.map((hour) => cell(24 * number + hour))]),
    el("span"), hours.map((hour) => el("span", {}, hour % 6 ? "" : `${hour}h`)));
}

function friendCard(peer) {
  const [state, tone] = peer.online ? [peer.disk ? "plugged in" : "online", "good"] : peer.gone ? ["gone", "bad"] : [peer.disk ? "unplugged" : "offline", "warn"];
  return el("article", {},
    el("h3", {}, `${peer.name}: `, el("b", { className: tone }, state), " ",
      !peer.availability_assumed && el("small", {}, `${Math.round(100 * peer.availability)}% of the time`)),
    bar(`Holds ${size(peer.holds_bytes)} for you, of ${size(peer.offers_bytes)}`, peer.holds_bytes / peer.offers_bytes),
    !peer.disk && bar(`You hold ${size(peer.hosted_bytes)}, of ${size(peer.quota_bytes)}`, peer.hosted_bytes / peer.quota_bytes),
    !peer.disk && heatMap(peer),
    peer.problem && line(peer.problem, "warn"));
}

function meter({ doing, done, total }) {
  return [line(`${doing}: ${size(done)}${total ? ` of ${size(total)}` : ""}`), el("progress", total ? { max: total, value: done, ariaLabel: doing } : { ariaLabel: doing })];
}

function outcome({ Ok: report, Err: failure }) {
  if (failure) return [line(failure.message, "bad")];
  const problems = (list, what) => list.count && line(`${count(list.count, "file")} ${what}, such as ${list.named[0].path}: ${list.named[0].reason}`, "bad");
  if (!report.failed) return report.folders.map((folder) => (folder.error ? line(folder.error, "bad") : problems(folder.skipped, "could not be read")));
  return [
    line(`Restored ${count(report.files, "file")} (${size(report.bytes)}) into ${report.folders[0].path}.`),
    report.folders[0].partial && line("That snapshot is a checkpoint, and has only some of the files.", "warn"),
    problems(report.failed, "could not be restored"),
    ...report.warnings.map((warning) => line(warning, "warn")),
  ];
}

let knownSnapshots;

async function refresh() {
  const { status, holdings, progress, job, phrase_confirmed } = await call("state");
  const tones = status.folders.map((folder) => (folder.advice && folder.state === "safe" ? "warn" : STATES[folder.state][1]));
  if (status.drill.failed) tones.push("bad");
  $("answer").className = ["bad", "warn", "good"].find((tone) => tones.includes(tone)) ?? "warn";
  draw("summary", status.folders.length ? status.summary : "Nothing is backed up yet.");
  draw("next",
    !status.folders.length && line("Next: add a folder below."),
    status.folders.filter((folder) => folder.advice).map((folder) => line(`Next, for ${folder.name}: ${folder.advice}.`)),
    status.warnings.map((warning) => line(warning, "warn")));
  const isWorking = job && !job.result;
  draw("progress",
    isWorking ? [...meter(job.progress), job.note && line(job.note)] : job && outcome(job.result),
    progress.doing && meter(progress),
    status.sending_bytes && line(`${size(status.sending_bytes)} still to send.`));
  $("cancel").hidden = !isWorking;
  Object.assign($("pause"), status.paused ? { value: "resume", textContent: "Resume" } : { value: "pause", textContent: "Pause" });
  $("phrase").hidden = phrase_confirmed;
  draw("folders", status.folders.map((folder) => folderCard(folder, holdings[folder.name] ?? [], status.max_loss_probability)));
  const dormant = status.peers.filter((peer) => peer.dormant).length;
  draw("friends", status.peers.filter((peer) => !peer.dormant).map(friendCard),
    dormant && line(`And ${count(dormant, "group member")} not in use.`),
    !status.peers.length && line("None yet. One makes a backup restorable, and three make it safe."));
  draw("drill", status.drill.last_passed ? `A restore drill last passed on ${when(status.drill.last_passed)}.` : "No restore drill has passed yet.",
    status.drill.problem && ` The latest did not pass: ${status.drill.problem}.`);

  const newest = status.folders.map((folder) => folder.last_restorable?.id).join();
  if (newest !== knownSnapshots) {
    const [rows, chosen] = [(await act("snapshots")).reverse(), $("snapshots").value];
    $("snapshots").replaceChildren(...rows.map((row) => {
      const text = `${row.folder}, ${when(row.time)}${row.partial ? " (checkpoint)" : ""}`;
      return el("option", { value: row.id, selected: row.id === chosen, folder: row.folder }, text);
    }));
    knownSnapshots = newest;
  }
}

async function attempt(form, action) {
  const output = form.querySelector("output");
  try {
    Object.assign(output, { className: "", value: "Working…" });
    Object.assign(output, { className: "good", value: (await action()) ?? "" });
    await refresh();
  } catch (error) {
    Object.assign(output, { className: "bad", value: error.message });
  }
}

function onSubmit(id, action) {
  $(id).onsubmit = (event) => {
    event.preventDefault();
    attempt($(id), () => action(Object.fromEntries(new FormData($(id))), event.submitter));
  };
}

let place;

// `trail` is the directories from the snapshot's top down, each as a name and a key.
async function browse(snapshot, folder, trail) {
  const path = trail.at(-1).key;
  const { rows, keys, more } = await act("list", { snapshot, path });
  place = { snapshot, folder, path };
  const opener = (trail, text) => el("button", { onclick: () => attempt($("browse"), () => browse(snapshot, folder, trail)) }, text);
  const item = (row, number) => {
    const [name, key] = [row.path.split("/").at(-1), keys[number]];
    if (row.type === "directory") return el("li", {}, opener([...trail, { name, key }], `${name}/`));
    const href = `/api/v1/file?${new URLSearchParams({ token, snapshot, path: key })}`;
    return el("li", {}, row.type === "file" ? el("a", { href }, name) : name, el("small", {}, row.type === "file" ? size(row.size) : row.type));
  };
  $("crumbs").replaceChildren(...trail.flatMap((step, depth) => [opener(trail.slice(0, depth + 1), step.name), " / "]));
  $("files").replaceChildren(...rows.map(item), ...(more ? [el("li", {}, `And ${more} more, which a restore includes.`)] : []));
  $("browser").hidden = false;
  $("crumbs").focus();
}

onSubmit("controls", async (_, button) => void (await act(button.value)));
onSubmit("add-folder", async (fields) => `${(await act("add_folder", fields)).name} will be backed up.`);
onSubmit("join", async (fields) => {
  const { name, members, quota_bytes } = await act("join", fields);
  return members ? `Joined the group of ${name}, which now has ${count(members, "member")}. You offer each ${size(quota_bytes)}.` : `Paired with ${name}.`;
});
// Older snapshots come and go without a change in the newest.
$("snapshots").onblur = $("snapshots").onpointerenter = () => { knownSnapshots = ""; };
onSubmit("invite", async (fields) => {
  const { code, qr, quota_bytes } = await act("invite", fields);
  [$("code-text").value, $("qr").src, $("qr").hidden, $("code").hidden] = [code, qr ?? "data:,", !qr, false];
  return `This code offers ${size(quota_bytes)}.`;
});
onSubmit("browse", async () => {
  const [option] = $("snapshots").selectedOptions;
  if (!option) throw new Error("There is no snapshot yet.");
  await browse(option.value, option.folder, [{ name: option.folder, key: "" }]);
});
onSubmit("restore", async (fields) => {
  await act("restore", { ...place, ...fields });
  $("answer").scrollIntoView();
});
onSubmit("print", async () => {
  $("sheet").textContent = (await act("sheet")).text;
  print();
});
onafterprint = () => $("sheet").replaceChildren();

onSubmit("show-words", async () => {
  draw("words", (await act("sheet")).phrase.split(" ").map((word) => el("li", {}, word)));
  [$("written").hidden, $("confirm").hidden] = [false, true];
});
$("written").onclick = () => {
  const places = [0, 8, 16].map((first) => first + Math.floor(8 * Math.random()));
  draw("words");
  $("asked").replaceChildren(...places.map((name) => el("label", {}, `Word ${name + 1}`, el("input", { name, size: 9, required: true, autocomplete: "off" }))));
  [$("written").hidden, $("confirm").hidden] = [true, false];
  $("asked").querySelector("input").focus();
};
onSubmit("confirm", async (fields) => {
  await act("confirm_phrase", { words: Object.entries(fields).map(([place, word]) => [Number(place), word]) });
});

for (;;) {
  await (document.hidden && knownSnapshots != null ? Promise.resolve() : refresh()).catch(() => {
    $("answer").className = "bad";
    draw("summary", "The daemon does not answer, so nothing here is current.");
    draw("next", line("Next: start it, and run `p2pbackup web` for its address."));
  });
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
