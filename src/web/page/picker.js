// Fields for a folder on this computer, and the picker that fills them.

// `place` is a path from the daemon, with its key, to start with.
function pathField(name, label, place, placeholder = "") {
  const field = textField(name, label, place?.path);
  Object.assign(field.querySelector("input"), { placeholder, place });
  const onclick = async (event) => {
    const input = event.target.parentElement.querySelector("input");
    const place = await pickFolder(pathIn(input)).catch(() => null);
    if (place) Object.assign(input, { value: place.path, place }).focus();
  };
  const ariaLabel = `Choose: ${label}`;
  return el("div", { className: "path" },
    field,
    el("button", { type: "button", onclick, ariaLabel }, "Choose…"));
}

// What to post for such a field. Only the key is exact for a name that is not plain text.
const pathIn = ({ place, value }) => (place?.path === value ? { key: place.key } : value);

// Lets the user walk through this computer's folders, and returns the one that they choose.
async function pickFolder(start) {
  const places = el("div", { className: "buttons" });
  const heading = el("p", { className: "here", tabIndex: -1 });
  const list = el("ul", { className: "rows" });
  let here;
  let measuring = new AbortController();

  const open = async (path) => {
    const listing = await post("picker", "list", { path });
    measuring.abort();
    measuring = new AbortController();
    here = listing.here;
    const opener = ({ name, key }, className = "") => {
      const onclick = () => attempt(output, () => open({ key }));
      return el("button", { type: "button", className, onclick }, name);
    };
    const ways = listing.above ? [{ ...listing.above, name: "Up" }] : [];
    places.replaceChildren(...[...ways, ...listing.shortcuts].map((way) => opener(way)));
    heading.replaceChildren(el("b", {}, here.path), " ", el("small", {}, listing.free));
    const row = (folder) => el("li", { key: folder.key }, opener(folder, "plain"), el("small"));
    list.replaceChildren(...listing.folders.map(row));
    showSizes(list, measuring.signal);
    heading.focus();
    if (listing.has_more) return "There are more folders here. Type the path of any other.";
  };

  const fields = [places, heading, list];
  const chosen = fillIn("Choose a folder", fields, "Choose this folder", async () => {
    if (!here) throw new Error("Open a folder first.");
    return here;
  });
  const output = list.closest("form").querySelector("output");
  attempt(output, () => open(start).catch(() => open(null)));
  return chosen.finally(() => measuring.abort());
}

// Measures the folders one by one, as they scroll into view.
function showSizes(list, signal) {
  let queue = Promise.resolve();
  const measure = async (row) => {
    const answer = await post("picker", "measure", { path: { key: row.key } }, signal);
    row.querySelector("small").textContent = answer.message;
  };
  const observer = new IntersectionObserver((entries) => {
    for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
      observer.unobserve(target);
      // A folder that cannot be read simply has no size.
      queue = queue.then(() => measure(target)).catch(() => {});
    }
  });
  [...list.children].forEach((row) => observer.observe(row));
  signal.addEventListener("abort", () => observer.disconnect());
}

