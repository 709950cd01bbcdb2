// Previews of stored files.
//
// A picture is shown by an <img>, from bytes that are given a raster type, and text is shown as a
// text node. So nothing in a file can run. SVG could carry script, and is shown as its text.

const PICTURE_TYPES = new Map([
  ["jpg", "jpeg"], ["jpeg", "jpeg"], ["png", "png"], ["gif", "gif"], ["webp", "webp"],
  ["avif", "avif"], ["bmp", "bmp"],
]);
const MAX_PICTURE_BYTES = 50_000_000;
const MAX_TEXT_BYTES = 65_536;

// Returns what to show for a version. It is given up, and its memory freed, once `signal` aborts.
async function preview(version, key, signal) {
  if (version.type === "symlink") return line(`A link to ${version.target}`);
  if (version.type !== "file") return line("There is no preview of this.");
  const type = PICTURE_TYPES.get(version.path.split(".").at(-1).toLowerCase());
  if (type && version.size > MAX_PICTURE_BYTES) return line("It is too large for a preview.");
  const response = await fetch(fileAddress(version.snapshot, key), { signal });
  if (!response.ok) throw new Error((await response.json()).error);
  return type ? picturePreview(response, type, signal) : textPreview(response, version.size);
}

async function picturePreview(response, type, signal) {
  const src = URL.createObjectURL(new Blob([await response.blob()], { type: `image/${type}` }));
  signal.addEventListener("abort", () => URL.revokeObjectURL(src));
  const picture = el("img", { src, alt: "A preview of the picture" });
  return picture.decode().then(() => picture, () => line("This browser cannot show the picture."));
}

async function textPreview(response, size) {
  const bytes = await firstBytes(response, MAX_TEXT_BYTES);
  const encoding = { 0xfffe: "utf-16le", 0xfeff: "utf-16be" }[256 * bytes[0] + bytes[1]] ?? "utf-8";
  const text = new TextDecoder(encoding).decode(bytes, { stream: true });
  const undecoded = text.split("\ufffd").length - 1;
  if (text.includes("\0") || undecoded > text.length / 10) {
    return line("There is no preview of this kind of file.");
  }
  const properties = { tabIndex: 0, role: "region", ariaLabel: "A preview of the text" };
  return el("pre", properties, text, size > bytes.length && "\n…");
}

async function firstBytes(response, most) {
  const reader = response.body.getReader();
  const parts = [];
  for (let length = 0; length < most; length += parts.at(-1).length) {
    const { done, value } = await reader.read();
    if (done) break;
    parts.push(value);
  }
  await reader.cancel();
  return new Uint8Array(await new Blob(parts).slice(0, most).arrayBuffer());
}

