// The daemon's advice names commands. Where the page can do the same, it links there instead.

// A command, what does the same on the page, and the tab that has it or else the action itself.
// The first match counts.
const WAYS = [
  [/^backup$/, "Back up now", () => act("back_up")],
  [/^backup (?!.*--(?!allow-empty))/, "Back up as it is", "folders"],
  [/^resume$/, "Resume", () => act("resume")],
  [/^recover$/, "Get my backup back", "overview"],
  [/^status$/, "Overview", "overview"],
  [/^folder add( PATH)?$/, "Add a folder", "folders"],
  [/^folder move /, "It has moved", "folders"],
  [/^folder remove /, "Remove", "folders"],
  [/^unpin /, "Unpin", "folders"],
  [/^invite$/, "Invite a friend", "holders"],
  [/^disk add PATH$/, "Add a disk", "holders"],
  [/^(friend|disk) remove .* --now$/, "Remove at once", "holders"],
  [/^friend (contact|place) /, "Edit", "holders"],
  [/^doctor$/, "Doctor", "settings"],
  [/^drill$/, "Try a restore", "settings"],
  [/^check --read-data --repair$/, "Check and repair", "settings"],
  [/^hosting reset$/, "Start an empty store", "settings"],
  [/^hosting resume$/, "Host again", "settings"],
];

// Returns the text as nodes, with each `command` in it as a link or as code.
function withLinks(text) {
  const parts = text.split(/((?:\b[Rr]un )?`(?:p2pbackup [^`]+|[a-z_-]+)`)/);
  return parts.flatMap((part, index) => {
    if (index % 2 === 0) return part;
    const [verb, command] = part.split("`");
    const [, words] = command.split("p2pbackup ");
    const way = words && WAYS.find(([pattern]) => pattern.test(words));
    if (!way) return [verb, el("code", {}, command)];
    const [, label, target] = way;
    const link = typeof target === "string"
      ? el("a", { href: `#${target}` }, label)
      : button(label, target, { className: "link" });
    return [verb.replace("run", "use").replace("Run", "Use"), link];
  });
}

