// The first start, and getting a backup back after a crash.

// The daemon starts again when it takes on the recovered identity, and is given this long for it.
const RESTART_MILLISECONDS = 30_000;
let restartsUntil = 0;

const recover = (action, fields) => post("recovery", action, fields);
const contactField = (label) => pathField("from", label, null, "p2pb…");

// Whether there is nothing to show yet but the first question, or the search.
function isAtStart({ recovery, status }) {
  const isEmpty = !status.folders.length && !status.peers.length;
  return Boolean(recovery.search) || (recovery.is_undecided && isEmpty);
}

function drawRecovery({ recovery }) {
  const { search, waiting, restored } = recovery;
  $("question").hidden = !recovery.is_undecided || Boolean(search);
  $("searching").hidden = !search;
  if (search) drawSearch(search);
  $("homecoming").hidden = !waiting.length && !restored.length;
  drawHomecoming(recovery);
}

function askForWords(is_addition) {
  const fields = [
    textBox("phrase", "Your 24 words", "", { autocomplete: "off", autocapitalize: "off" }),
    contactField("A friend’s contact, or a disk with your backup"),
    line('Ask a friend to press "Help them recover" on their page, and to send you what it shows.'),
  ];
  const title = is_addition ? "Add this computer to my others" : "Get my backup back";
  return fillIn(title, fields, "Find my backup", ({ phrase, from }) =>
    recover("search", { phrase: phrase.value, from: pathIn(from), is_addition }));
}

function drawSearch({ is_addition, contacts, computers, out_of_reach }) {
  const card = (computer) => el("article", { subject: computer.number },
    el("h3", {}, computer.name),
    line(computer.folders),
    !is_addition && buttons(button(
      `This computer replaces ${computer.name}`,
      () => replaceComputer(computer),
      { className: "primary" })));
  draw("search-title", computers.length ? "Your backup has been found" : "Looking for your backup");
  draw("found",
    contacts.map(tonedLine),
    contacts.length && line("The search goes on, also if you close this page or restart."),
    computers.map(card),
    out_of_reach && line(out_of_reach, "warn"),
    computers.length && buttons(button("Add this computer as another one", joinHousehold, {
      className: is_addition ? "primary" : "",
    })));
}

async function replaceComputer({ number, name }) {
  const { dropped_folders, dropped_friends } = state.recovery;
  await agree(
    `This computer becomes ${name}, and gets its folders back. If ${name} still works, it stops ` +
    `backing up. ${dropped_folders ?? ""} ${dropped_friends ?? ""}`,
    `Replace ${name}`);
  await recover("replace", { number });
  expectRestart();
}

async function joinHousehold() {
  const fields = [
    line("It gets backups of its own, with the same 24 words and the same friends."),
    line("It offers them as much space as your other computers do."),
    line(state.recovery.dropped_friends ?? "", "warn"),
    textField("title", "A name for this computer", state.status.name),
  ];
  await fillIn("Add this computer", fields, "Add it", ({ title }) =>
    recover("join", { name: title.value }));
  expectRestart();
}

function expectRestart() {
  restartsUntil = Date.now() + RESTART_MILLISECONDS;
  location.hash = "overview";
}

function drawHomecoming({ waiting, restored, meter: progress, notes }) {
  const card = (folder) => el("article", { subject: folder.name },
    el("h3", {}, folder.name),
    line(dated(folder.contents)),
    folder.is_pending ? line(`It is being restored into ${folder.place.path}.`) : choices(folder));
  const choices = ({ name, place, warning, outcome }) => [
    outcome.map(tonedLine),
    el("div", { className: "placement", folder: name },
      checkbox("wanted", `Restore ${name}`, true),
      pathField("place", `Place for ${name}`, place),
      outcome.length && checkbox("replace", "Replace what differs, and keep it beside", false)),
    warning && line(`But ${warning}.`, "warn"),
  ];
  draw("waiting", waiting.map(card));
  draw("restored",
    restored.map(tonedLine),
    restored.length && !waiting.length && line("Your files are back, and backups go on.", "good"),
    progress && meter(progress),
    notes.map((note) => line(note)));
  $("restore-all").hidden = waiting.every((folder) => folder.is_pending);
  $("stop-restores").hidden = !waiting.some((folder) => folder.is_pending);
}

onSubmit($("places"), async (_, { value }) => {
  if (value === "stop") return recover("stop");
  const control = (row, name) => row.querySelector(`[name=${name}]`);
  const placement = (row) => ({
    name: row.folder,
    place: pathIn(control(row, "place")),
    keep_replaced: control(row, "replace")?.checked,
  });
  const rows = [...$("waiting").querySelectorAll(".placement")];
  const folders = rows.filter((row) => control(row, "wanted").checked).map(placement);
  if (!folders.length) throw new Error("Tick at least one folder.");
  await recover("restore", { folders });
});

$("answers").append(
  button("Start a new backup", () => recover("start_new"), { className: "primary" }),
  button("Get my backup back", () => askForWords(false)),
  button("Add this computer to my others", () => askForWords(true)));

$("more-contacts").prepend(contactField("Another friend’s contact, or a disk"));
onSubmit($("more-contacts"), async ({ from }, { value }) => {
  await recover(value, { from: pathIn(from) });
  from.value = "";
});

