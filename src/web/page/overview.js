// The answer at the top of the page, the picture of who holds what, and the history.

const FIRST_EVENTS = 8;

function drawAnswer({ overview, status, job }) {
  $("answer").className = overview.summary.tone;
  draw("summary", overview.summary.text);
  draw("next", overview.advice.map(tonedLine));
  const { job_meter, backup_meter, sending_meter } = overview;
  draw("progress",
    job_meter && [meter(job_meter), job.note && line(job.note)],
    job?.outcome.map(tonedLine),
    backup_meter && meter(backup_meter),
    sending_meter && meter(sending_meter));
  draw("controls",
    button("Back up now", () => act("back_up")),
    status.paused ? button("Resume", () => act("resume")) : button("Pause", pause),
    job_meter && button("Stop", () => act("cancel")));
}

function pause() {
  const times = [["For an hour", "1h"], ["For a day", "1d"], ["Until I resume", ""]];
  const options = times.map(([label, value]) => el("option", { value }, label));
  const field = el("label", {}, "How long", el("select", { name: "time" }, options));
  const send = ({ time }) => act("pause", { time: time.value || null });
  return fillIn("Pause backups", field, "Pause", send);
}

function drawMatrix({ folders, holders }) {
  $("picture").hidden = folders.length === 0;
  const cell = (holding, absence) => holding
    ? el("td", {},
      bar({ text: holding.size, share: holding.share, tone: holding.verdict.tone }),
      el("small", { className: holding.verdict.tone }, holding.verdict.text))
    : el("td", {}, el("small", {}, absence));
  const row = (holder) => el("tr", {},
    el("th", { scope: "row" }, holder.name, el("br"), tonedWord(holder.state)),
    holder.cells.map((holding) => cell(holding, holder.absence)));
  draw("matrix",
    el("thead", {}, el("tr", {},
      el("th", { scope: "col" }, "Holder"),
      folders.map(({ name }) => el("th", { scope: "col" }, name)))),
    el("tbody", {}, holders.map(row)),
    el("tfoot", {}, el("tr", {},
      el("th", { scope: "row" }, "In all"),
      folders.map(({ survival }) => el("td", {}, survival && tonedLine(survival))))));
}

// Newest first.
let events = [];
let showsAllEvents = false;

async function updateHistory({ latest_event }) {
  if (JSON.stringify(latest_event) !== JSON.stringify(events[0] ?? null)) {
    events = (await act("history")).reverse();
  }
  drawHistory();
}

function drawHistory() {
  const kind = $("event-kind").value;
  const chosen = events.filter((event) => !kind || event.kind === kind);
  const row = (event) => el("li", {},
    el("p", { className: event.is_problem ? "bad" : "" },
      el("b", { className: "kind" }, sentence(event.kind)), " ", withLinks(event.text)),
    el("small", {}, when(event.time)));
  const shown = showsAllEvents ? chosen : chosen.slice(0, FIRST_EVENTS);
  draw("events", shown.map(row), !chosen.length && el("li", {}, "Nothing yet."));
  $("all-events").hidden = shown.length === chosen.length;
}

$("event-kind").onchange = drawHistory;
$("all-events").onclick = () => {
  showsAllEvents = true;
  drawHistory();
};

