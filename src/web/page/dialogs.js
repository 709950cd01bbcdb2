// Dialogs. The browser keeps the focus inside one, closes it on Escape, and gives the focus back.

// Shows a dialog, which is removed once it has been closed. `closed` says when that is.
function openDialog(title, ...children) {
  const dialog = el("dialog", { ariaLabel: title }, el("h2", {}, title), children);
  dialog.closed = new Promise((resolve) => dialog.addEventListener("close", resolve));
  dialog.closed.then(() => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

function closeButton(label, properties) {
  const onclick = (event) => event.target.closest("dialog").close();
  return el("button", { type: "button", onclick, ...properties }, label);
}

// Shows a form until its action has worked, and returns the action's result. If the user closes it
// before they have sent it, this throws `Declined`.
async function fillIn(title, fields, yes, action, otherButtons = closeButton("Cancel")) {
  const form = el("form", { className: "stack" },
    fields,
    el("output"),
    buttons(el("button", { className: "primary" }, yes), otherButtons));
  const dialog = openDialog(title, form);
  let running;
  onSubmit(form, async (controls) => {
    running = action(controls);
    try {
      await running;
    } catch (error) {
      running = undefined;
      throw error;
    }
    dialog.close();
  });
  await dialog.closed;
  if (!running) throw new Declined();
  return running;
}

// Returns only if the user agrees. The focus starts on Cancel, so that a second Enter does no harm.
function agree(question, yes) {
  const cancel = closeButton("Cancel", { autofocus: true });
  return fillIn("Are you sure?", line(question), yes, async () => {}, cancel);
}

// Shows a code for the user to pass on.
function showCode(title, explanation, label, code) {
  const output = el("output");
  const copy = async () => {
    await navigator.clipboard.writeText(code);
    return "Copied.";
  };
  openDialog(title,
    line(explanation),
    textBox("code", label, code, { readOnly: true, rows: 6 }),
    output,
    buttons(
      el("button", { className: "primary", onclick: () => attempt(output, copy) }, "Copy"),
      closeButton("Close")));
}

