// Friends and disks: their cards, pairing, and changing them.

const HOURS_IN_WEEK = 168;
const DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

function drawHolders({ overview, status }) {
  const card = (holder) => holderCard(holder, status.peers.find((it) => it.name === holder.name));
  draw("holder-cards", overview.holders.map(card));
  draw("holders-note", overview.holders_note);
}

function holderCard(holder, peer) {
  const { name } = holder;
  const remove = (now) => change("holders", "remove", { name, now }, "Remove");
  return el("article", { subject: name },
    cardHeading(name, holder.state, holder.availability),
    holder.notes && el("small", {}, sentence(holder.notes)),
    holder.space.map(bar),
    holder.week && heatMap(holder),
    holder.problem && line(holder.problem, "warn"),
    buttons(
      !peer.disk && buttonFor(name, "Help them recover", () => helpRecover(name)),
      buttonFor(name, "Edit", () => editHolder(holder, peer)),
      peer.leaving
        ? buttonFor(name, "Remove at once", () => remove(true))
        : buttonFor(name, "Remove", () => remove(false))));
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

function helpRecover(name) {
  showCode(`Help ${name} recover`,
    `Send this to ${name}, and leave this computer on. On their new computer they choose "Get my ` +
    'backup back", and give it with their 24 words. You never need those words.',
    "Your contact",
    state.status.contact);
}

function editHolder(holder, peer) {
  const fields = [
    textField("title", "Name", peer.name),
    textField("place", "Place", peer.place ?? "",
      '"here" if it is in this house, "apart" if on its own, or a word for a shared building'),
    !peer.disk && [
      textField("quota", "Space you offer", holder.quota),
      textField("contact", "Their contact, if they cannot be found"),
      checkbox("guardian", "Let them repair my backup while I am away", peer.guardian),
    ],
  ];
  const { name } = peer;
  const messages = [];
  return fillIn(`Edit ${name}`, fields, "Save", async (controls) => {
    // Each change that has worked counts as saved, so a second try sends only the rest.
    const save = async (control, action, field) => {
      if (!control || !isChanged(control)) return;
      const value = control.type === "checkbox" ? control.checked : control.value;
      messages.push(await change("holders", action, { name, [field]: value }, "Lower it"));
      control.defaultChecked = control.checked;
      control.defaultValue = control.value;
    };
    await save(controls.quota, "quota", "quota");
    await save(controls.place, "place", "place");
    await save(controls.contact, "contact", "contact");
    await save(controls.guardian, "guardian", "guardian");
    // This is last, since the others go by the old name.
    await save(controls.title, "rename", "new_name");
    return messages.join(" ");
  });
}

async function invite({ quota }) {
  const { code, qr, message, unreachable } = await act("invite", { quota: quota.value });
  $("code-text").value = code;
  $("qr").src = qr ?? "data:,";
  $("qr").hidden = !qr;
  $("code").hidden = false;
  $("unreachable").hidden = !unreachable;
  draw("reason", withLinks(unreachable?.reason ?? ""));
  draw("offer", unreachable?.offer);
  $("go-public").hidden = !unreachable?.offer;
  return message;
}

onSubmit($("invite"), invite);

onSubmit($("unreachable"), async () => {
  await act("use_public_network");
  $("invite").requestSubmit();
});

onSubmit($("join"), ({ code, quota }) =>
  change("action", "join", { code: code.value, quota: quota.value }));

$("add-disk").prepend(
  pathField("path", "A folder on the disk", null, "/media/…"),
  checkbox("off_site", "I keep it in another building", false));
onSubmit($("add-disk"), ({ path, off_site }) =>
  change("holders", "add_disk", { path: pathIn(path), off_site: off_site.checked }));

