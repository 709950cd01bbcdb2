// The folders that are backed up.

const FOLDER_SWITCHES = [
  ["one_file_system", "Leave out other disks that are mounted inside it"],
  ["keep_caches", "Back up folders that are marked as caches too"],
  ["follow_links", "Follow links that lead out of it"],
];

function drawFolders({ overview, status, folder_options }) {
  const card = (folder) => {
    const isSame = ({ name }) => name === folder.name;
    return folderCard(folder, status.folders.find(isSame), folder_options.find(isSame));
  };
  const cards = overview.folders.map(card);
  draw("folder-cards", cards, !cards.length && line("None yet."));
}

function folderCard(folder, figures, options) {
  const { name } = folder;
  const isHeldBack = options?.awaits_restore || JSON.stringify(figures).includes("--allow-empty");
  const pinned = figures.before_damage;
  return el("article", { subject: name },
    cardHeading(name, folder.state, folder.path),
    folder.contents && line(dated(folder.contents)),
    folder.safe_up_to && line(dated(folder.safe_up_to)),
    folder.holders.map(tonedLine),
    folder.in_house && line(folder.in_house),
    folder.restore_range && line(folder.restore_range),
    folder.limits.length && el("div", { className: "pair" }, folder.limits.map(bar)),
    folder.warnings.map((warning) => line(warning, "warn")),
    buttons(
      buttonFor(name, "Edit", () => editFolder(options)),
      buttonFor(name, "It has moved", () => moveFolder(name)),
      buttonFor(name, "Remove", () => removeFolder(name)),
      isHeldBack && buttonFor(name, "Back up as it is", () => backUpAsItIs(name)),
      pinned && buttonFor(name, "Unpin", () => unpin(pinned))));
}

function editFolder(folder) {
  const fields = [
    textBox("exclude", "Leave out: a name, a path or a pattern such as *.tmp on each line",
      folder.exclude.join("\n")),
    FOLDER_SWITCHES.map(([key, label]) => checkbox(key, label, folder[key])),
  ];
  return fillIn(`Edit ${folder.name}`, fields, "Save", (controls) => {
    const changes = { name: folder.name };
    if (isChanged(controls.exclude)) changes.exclude = controls.exclude.value.split("\n");
    for (const [key] of FOLDER_SWITCHES) {
      if (isChanged(controls[key])) changes[key] = controls[key].checked;
    }
    return change("folders", "edit", changes);
  });
}

function moveFolder(name) {
  const fields = [
    line("Say where you have moved it to. Its history goes on there, and no file is moved."),
    pathField("path", "Where it is now"),
  ];
  const send = ({ path }) => change("folders", "move", { name, path: pathIn(path) });
  return fillIn(`${name} has moved`, fields, "Follow it", send);
}

async function removeFolder(name) {
  await agree(`Stop backing up ${name}? Its files and its snapshots stay.`, "Stop backing it up");
  return change("folders", "remove", { name });
}

async function backUpAsItIs(name) {
  await agree(
    `Back up ${name} as it is now? What it lacks will count as deleted, and is then kept only as ` +
    "long as the older snapshots are.",
    "Back it up");
  await post("folders", "back_up_as_it_is", { name });
}

async function unpin(snapshot) {
  await agree(
    `The snapshot of ${when(snapshot.time)} is kept because most files vanished or were ` +
    "scrambled after it. Was that your own doing, so that it may go in time?",
    "Unpin it");
  await post("files", "pin", { snapshot: snapshot.id });
}

$("add-folder").prepend(pathField("path", "Folder to back up", null, "~/Pictures"));
onSubmit($("add-folder"), async ({ path, title }) => {
  const fields = { path: pathIn(path), name: title.value.trim() || null };
  const message = await change("folders", "add", fields, "Back it up");
  $("add-folder").reset();
  return message;
});

