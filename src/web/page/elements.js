// Building elements, and keeping them up to date.
//
// Whatever comes from the daemon enters the page as a text node, never as markup.

const SLOW_MILLISECONDS = 300;

const $ = (id) => document.getElementById(id);

// Makes an element. Lists of children are flattened, and children that are falsy are left out.
function el(name, properties, ...children) {
  const element = Object.assign(document.createElement(name), properties);
  element.append(...children.flat(Infinity).filter((child) => child));
  return element;
}

// Gives an element these children. What is there already is changed in place, so that the focus, a
// selection and half-typed text outlast each poll.
function draw(id, ...children) {
  updateChildren($(id), el("div", {}, ...children));
}

function updateChildren(shown, fresh) {
  const wanted = [...fresh.childNodes];
  [...shown.childNodes].slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, index) => {
    const old = shown.childNodes[index];
    if (!old) {
      shown.append(node);
    } else if (old.nodeName !== node.nodeName || old.subject !== node.subject) {
      // An element about one folder or friend never turns into that of another.
      old.replaceWith(node);
    } else if (node instanceof Element) {
      updateElement(old, node);
    } else if (old.data !== node.data) {
      old.data = node.data;
    }
  });
}

function updateElement(old, fresh) {
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (value === old.getAttribute(name)) continue;
    if (name === "style") {
      // The page's security policy forbids setting the attribute itself.
      old.style.cssText = fresh.style.cssText;
    } else if (value === null) {
      old.removeAttribute(name);
    } else {
      old.setAttribute(name, value);
    }
  }
  old.onclick = fresh.onclick;
  updateChildren(old, fresh);
}

const line = (text, tone = "") => el("p", { className: tone }, withLinks(text));
const tonedLine = ({ text, tone }) => line(text, tone);
const tonedWord = ({ text, tone }) => el("b", { className: tone }, text);
const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const buttons = (...children) => el("div", { className: "buttons" }, children);

const when = (time) =>
  new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
const dated = ({ before, time, after }) => before + (time ? when(time) : "") + after;

// Makes a button. The message that its action returns, or its error, is shown as a notice.
function button(label, action, properties) {
  const onclick = () => attempt($("notice"), action);
  return el("button", { type: "button", onclick, ...properties }, label);
}

// The same for one of many cards, whose buttons a screen reader must be able to tell apart.
const buttonFor = (name, label, action) =>
  button(label, action, { ariaLabel: `${label}: ${name}` });

function bar({ text, share, tone }) {
  const fill = el("i");
  fill.style.width = `${100 * share}%`;
  return el("div", {}, el("small", {}, text), el("div", { className: `bar ${tone}` }, fill));
}

// Without a total, the browser shows a bar that only moves to and fro.
function meter({ text, doing, done, total, is_step }) {
  const amounts = total ? { max: total, value: done } : {};
  return [line(text), !is_step && el("progress", { ...amounts, ariaLabel: doing })];
}

function cardHeading(name, condition, detail) {
  return el("h3", {}, `${name}: `, tonedWord(condition), " ", detail && el("small", {}, detail));
}

function textField(name, label, value = "", hint = "") {
  const input = el("input", { name, defaultValue: value, autocomplete: "off", spellcheck: false });
  return el("label", {}, label, input, hint && el("small", {}, hint));
}

function textBox(name, label, value = "", properties = {}) {
  const box = el("textarea", { name, rows: 4, spellcheck: false, ...properties }, value);
  return el("label", {}, label, box);
}

function checkbox(name, label, defaultChecked) {
  const input = el("input", { type: "checkbox", name, defaultChecked });
  return el("label", { className: "check" }, input, label);
}

const isChanged = (control) =>
  control.type === "checkbox"
    ? control.checked !== control.defaultChecked
    : control.value !== control.defaultValue;

// Runs an action, and shows the message that it returns, or its error.
async function attempt(output, action) {
  const show = (text, className) => {
    output.replaceChildren(...withLinks(text));
    output.className = className;
  };
  show("", "");
  // An action that has opened a dialog waits for the user, and is not at work.
  const isWaiting = () => document.querySelector("dialog:modal") !== output.closest("dialog");
  const slow = setTimeout(() => isWaiting() || show("Working…", ""), SLOW_MILLISECONDS);
  try {
    const message = await action();
    show(typeof message === "string" ? message : "", "good");
    poll();
  } catch (error) {
    show(error instanceof Declined ? "" : sentence(error.message), "bad");
  } finally {
    clearTimeout(slow);
  }
}

// The action is given the form's controls, and the button that was pressed. It runs once at a time.
function onSubmit(form, action) {
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    await attempt(form.querySelector("output"), () => action(form.elements, event.submitter));
    form.ariaBusy = null;
  };
}

