// The tabs, and polling the daemon.

const POLL_MILLISECONDS = 1000;
const TABS = ["overview", "folders", "holders", "files", "settings"];
// What a tab fetches when it is opened.
const LOADERS = { files: loadSnapshots, settings: loadSettings };

const chosenTab = () => TABS.find((tab) => location.hash === `#${tab}`) ?? "overview";

function showTab() {
  const atStart = !state || isAtStart(state);
  const shown = atStart ? "overview" : chosenTab();
  for (const tab of TABS) $(`${tab}-tab`).hidden = tab !== shown;
  for (const link of $("tabs").children) {
    link.ariaCurrent = link.hash === `#${shown}` ? "page" : null;
  }
  for (const id of ["tabs", "history", "controls"]) $(id).hidden = atStart;
}

function openTab() {
  showTab();
  return attempt($("notice"), () => LOADERS[chosenTab()]?.());
}

function drawState(previous) {
  const atStart = isAtStart(state);
  drawAnswer(state);
  if (atStart) {
    $("answer").className = "";
    draw("summary", "Welcome to p2pbackup");
    draw("next");
  }
  if (previous?.status.peer_id !== state.status.peer_id) forgetWords();
  $("phrase").hidden = state.phrase_confirmed || state.recovery.is_undecided || atStart;
  drawRecovery(state);
  drawMatrix(state.overview.matrix);
  drawFolders(state);
  drawHolders(state);
  drawSettings(state);
  showTab();
}

function drawSilence() {
  const isRestarting = Date.now() < restartsUntil;
  $("answer").className = isRestarting ? "" : "bad";
  draw("progress");
  if (isRestarting) {
    draw("summary", "One moment…");
  } else {
    draw("summary", "The daemon does not answer, so nothing here is current.");
  }
  draw("next", !isRestarting && line(
    "Next: open p2pbackup from your list of applications, or run `p2pbackup web --launch`."));
}

const newestSnapshots = (it) => it?.status.folders.map((it) => it.last_restorable?.id).join();

// Counts the polls, so that a slow answer cannot undo a later one.
let polls = 0;
let lastDrawn = 0;

async function poll() {
  const number = ++polls;
  const answer = await call("state").catch(() => null);
  if (number < lastDrawn) return;
  lastDrawn = number;
  if (!answer) return drawSilence();
  const previous = state;
  state = answer;
  drawState(previous);
  // If one of these fails, so does the next poll.
  await updateHistory(state).catch(() => {});
  if (newestSnapshots(previous) !== newestSnapshots(state)) await loadSnapshots().catch(() => {});
}

onhashchange = openTab;
await poll();
await openTab();
// A hidden tab is left alone until it is shown.
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
  if (!document.hidden) await poll();
}
