// Writing the 24 words down, and the recovery sheet.

onSubmit($("print"), async () => {
  $("sheet").textContent = (await act("sheet")).text;
  print();
});
onafterprint = () => $("sheet").replaceChildren();

onSubmit($("show-words"), async () => {
  const { phrase } = await act("sheet");
  draw("words", phrase.split(" ").map((word) => el("li", {}, word)));
  $("written").hidden = false;
  $("confirm").hidden = true;
});

// Hides the words, and asks for one from each third of the phrase.
$("written").onclick = () => {
  const positions = [0, 8, 16].map((first) => first + Math.floor(8 * Math.random()));
  draw("words");
  $("asked").replaceChildren(...positions.map((it) => textField(it, `Word ${it + 1}`)));
  $("written").hidden = true;
  $("confirm").hidden = false;
  $("asked").querySelector("input").focus();
};

onSubmit($("confirm"), async () => {
  const inputs = [...$("asked").querySelectorAll("input")];
  await act("confirm_phrase", { words: inputs.map(({ name, value }) => [Number(name), value]) });
});

// The words of an identity that has been replaced must not be left on show.
function forgetWords() {
  draw("words");
  $("written").hidden = true;
  $("confirm").hidden = true;
}

