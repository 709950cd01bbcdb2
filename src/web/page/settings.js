// Limits and retention, the checks, the user's other computers, and hosting.

async function loadSettings() {
  const field = ({ key, label, hint, value }) =>
    typeof value === "boolean" ? checkbox(key, label, value) : textField(key, label, value, hint);
  const group = ([heading, fields]) =>
    el("fieldset", {}, el("legend", {}, heading), fields.map(field));
  $("setting-groups").replaceChildren(...(await post("settings", "read")).map(group));
}

onSubmit($("limits"), async () => {
  const changed = [...$("setting-groups").querySelectorAll("input")].filter(isChanged);
  const entry = ({ name, type, checked, value }) => [name, type === "checkbox" ? checked : value];
  const values = Object.fromEntries(changed.map(entry));
  const message = await change("settings", "write", { values }, "Save them");
  await loadSettings();
  return message;
});

const CHECK_TONES = { ok: "good", warning: "warn", problem: "bad" };

onSubmit($("checks"), async (_, { value }) => {
  if (value !== "doctor") {
    await act(value);
    return scrollTo(0, 0);
  }
  const row = ({ name, result, detail, advice }) => el("li", {},
    el("div", {},
      line(`${sentence(name)}: ${detail}`),
      advice && el("small", {}, withLinks(sentence(advice)))),
    tonedWord({ text: result, tone: CHECK_TONES[result] }));
  draw("findings", (await act("doctor")).checks.map(row));
});

function drawSettings({ overview, status, recovery, is_store_missing }) {
  draw("drill", dated(overview.drill));
  draw("computers",
    line(status.siblings.length
      ? `This is ${status.name}. The same 24 words back up ${status.siblings.join(", ")}.`
      : `This is ${status.name}. Your other computers can use the same 24 words and friends.`),
    buttons(
      button("Add another computer", addComputer),
      recovery.is_unused && button("Get my backup back", () => askForWords(false))));
  draw("hosting",
    line(status.handover?.text ??
      "Before you uninstall p2pbackup, let your friends move their data to their other holders."),
    buttons(
      status.handover
        ? button("Host again", () => act("resume_hosting"))
        : button("Stop hosting", stopHosting),
      is_store_missing && button("Start an empty store", resetStore)));
}

async function addComputer() {
  const { friends } = await act("sheet");
  const isOnline = ({ name }) => state.status.peers.some((it) => it.name === name && it.online);
  const holder = friends.find(isOnline) ?? friends[0];
  if (!holder) throw new Error("Pair with a friend, or add a disk, first.");
  showCode("Add another computer",
    'Install p2pbackup there, open it, and choose "Add this computer to my others". It asks for ' +
    "your 24 words, and for this.",
    `The way to ${holder.name}`,
    holder.contact);
}

async function stopHosting() {
  await agree(
    "Take no more of your friends' data, and ask them to move what is here? Nothing is deleted " +
    "before they have.",
    "Stop hosting");
  await act("stop_hosting");
}

async function resetStore() {
  await agree(
    "If the disk with your friends' data is only unplugged, plug it in instead. If it is gone " +
    "for good, an empty store has them send everything again.",
    "Start an empty store");
  await act("reset_store");
}

