// Getting files back: by search, by date, and by a file's versions.

// Newest first.
let snapshots = [];
// The directories from the top of the folder down to the one on show. Each has its name, its key,
// and the snapshot that it is shown from. It is empty while a search is on show.
let trail = [];
// Counts what has been asked for, so that a slow answer cannot replace a later one.
let listingNumber = 0;

const nameOf = (row) => row.path.split("/").at(-1);

async function loadSnapshots() {
  snapshots = (await act("snapshots")).reverse();
  const folders = [...new Set(snapshots.map(({ folder }) => folder))].sort();
  fillMenu($("browse").elements.folder, folders.map((folder) => [folder, folder]));
  $("no-snapshots").hidden = folders.length > 0;
  $("finders").hidden = folders.length === 0;
  // Until the user has opened a snapshot, the menu follows the newest.
  fillSnapshotMenu(trail.length > 0);
}

// Each choice is a value and its label. What was chosen stays so, if it is still there.
function fillMenu(menu, choices, chosen = menu.value) {
  const option = ([value, label]) => el("option", { value, selected: value === chosen }, label);
  menu.replaceChildren(...choices.map(option));
}

// Offers the chosen folder's snapshots up to the end of the chosen day.
function fillSnapshotMenu(keepsChoice) {
  const { folder, day, snapshot } = $("browse").elements;
  const end = day.value ? new Date(`${day.value}T23:59:59`) : Infinity;
  const isOffered = (row) => row.folder === folder.value && new Date(row.time) <= end;
  const offered = snapshots.filter(isOffered);
  // A checkpoint has only some of the files.
  const usual = offered.find((row) => !row.partial)?.id;
  const choices = offered.map(({ id, label }) => [id, dated({ ...label, before: "" })]);
  const isKept = keepsChoice && offered.some(({ id }) => id === snapshot.value);
  fillMenu(snapshot, choices, isKept ? snapshot.value : usual);
}

// Opens the chosen snapshot, as near as it can to the directory that was on show.
async function openSnapshot({ folder, snapshot }) {
  if (!snapshot.value) throw new Error(`${folder.value} has no snapshot from before that day.`);
  const top = { name: folder.value, key: "" };
  const steps = trail[0]?.name === top.name ? trail : [top];
  const wanted = steps.map((step) => ({ ...step, snapshot: snapshot.value }));
  await browse(wanted).catch(() => browse(wanted.slice(0, 1)));
}

async function browse(steps) {
  const { snapshot, key, name } = steps.at(-1);
  const number = ++listingNumber;
  const listing = await post("files", "list", { snapshot, path: key });
  if (number !== listingNumber) return;
  trail = steps;
  const crumb = (step, depth) =>
    [button(step.name, () => browse(steps.slice(0, depth + 1)), { className: "plain" }), " / "];
  const restore = button("Restore this folder…", () => restoreFolder(name, snapshot, key));
  const rowFor = (row, key) => {
    const found = { name: nameOf(row), key, snapshot: row.snapshot ?? snapshot };
    return row.type === "directory"
      ? [`${found.name}/`, () => browse([...steps, found])]
      : [found.name, () => openFile(found)];
  };
  showListing([steps.map(crumb)], listing, rowFor, restore);
}

async function search({ text, deleted }) {
  const number = ++listingNumber;
  const listing = await post("files", "search", { text: text.value, deleted: deleted.checked });
  if (number !== listingNumber) return;
  trail = [];
  const rowFor = (row, key) => {
    const found = { name: nameOf(row), key, snapshot: row.snapshot };
    const top = { name: row.folder, key: "", snapshot: row.snapshot };
    return row.type === "directory"
      ? [`${row.folder}/${row.path}/`, () => browse([top, { ...found, name: row.path }])]
      : [`${row.folder}/${row.path}`, () => openFile(found)];
  };
  showListing(el("b", {}, "Found in all snapshots"), listing, rowFor);
}

// `rowFor` gives a row's label, and what opens it.
function showListing(heading, { rows, keys, details, deleted, more_note }, rowFor, action) {
  const item = (row, index) => el("li", {},
    el("span", {},
      button(...rowFor(row, keys[index]), { className: "plain" }),
      deleted[index] && el("small", { className: "warn" }, " deleted")),
    row.type !== "directory" && el("small", {}, `${details[index]} · ${when(row.mtime)}`));
  $("crumbs").replaceChildren(el("span", {}, heading), action ?? "");
  $("listing").replaceChildren(...rows.map(item));
  if (more_note || !rows.length) $("listing").append(el("li", {}, more_note ?? "Nothing."));
  $("browser").hidden = false;
  $("crumbs").focus();
}

// Shows a file's versions, starting with the one in `snapshot`.
async function openFile({ name, key, snapshot }) {
  const { versions, doubt } = await post("files", "versions", { snapshot, path: key });
  const time = snapshots.find(({ id }) => id === snapshot)?.time;
  const wasThere = (version) => version.first_seen <= time && time <= version.time;
  let chosen = versions.find((it) => it.snapshot === snapshot) ?? versions.findLast(wasThere);
  chosen ??= versions[0];

  const picture = el("div", { className: "preview" });
  const download = el("a", { className: "button", download: "" }, "Download");
  let loading = new AbortController();
  const show = async (version) => {
    loading.abort();
    loading = new AbortController();
    const { signal } = loading;
    chosen = version;
    download.href = fileAddress(version.snapshot, key);
    download.hidden = version.type !== "file";
    picture.replaceChildren(line("Fetching it from your holders…"));
    const failed = (error) => line(`${sentence(error.message)}.`, "warn");
    const shown = await preview(version, key, signal).catch(failed);
    if (!signal.aborted) picture.replaceChildren(shown);
  };
  const choice = (version) => el("label", { className: "check" },
    el("input", {
      type: "radio", name: "version", checked: version === chosen, onchange: () => show(version),
    }),
    el("span", {},
      `Changed ${when(version.mtime)}, ${version.detail} `,
      el("small", {}, version.current ? "the newest" : `there until ${when(version.time)}`)));

  const fields = [
    el("fieldset", { className: "versions" }, el("legend", {}, "Versions"), versions.map(choice)),
    doubt && line(`${sentence(doubt)}.`, "warn"),
    picture,
    targetField(),
    line("A file that is in the way is kept beside it, under another name."),
  ];
  const restore = ({ target }) => startRestore(chosen.snapshot, key, target, true);
  const restoring = fillIn(name, fields, "Restore", restore, [download, closeButton("Close")]);
  show(chosen);
  await restoring.finally(() => loading.abort());
}

function restoreFolder(name, snapshot, key) {
  const fields = [
    targetField(),
    checkbox("replace", "Also replace files that differ, and keep those beside them", false),
  ];
  return fillIn(`Restore ${name}`, fields, "Restore", ({ target, replace }) =>
    startRestore(snapshot, key, target, replace.checked));
}

const targetField = () => pathField("target", "Restore into", null, "Where it was");

async function startRestore(snapshot, path, input, replace) {
  const target = input.value.trim() ? pathIn(input) : null;
  await post("files", "restore", { snapshot, path, target, replace });
  scrollTo(0, 0);
}

onSubmit($("search"), search);
onSubmit($("browse"), openSnapshot);
$("browse").onchange = ({ target }) => {
  if (target.name !== "snapshot") fillSnapshotMenu(false);
};

