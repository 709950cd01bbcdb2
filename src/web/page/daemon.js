// Talking to the daemon.
//
// The daemon writes every figure and state word, so that the page and the terminal cannot disagree.
// Only dates and hours are formatted here, in the browser's own zone.

const token = new URLSearchParams(location.search).get("token");

// What the daemon said last.
let state;

async function call(route, body, signal) {
  const response = await fetch(`/api/v1/${route}`, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    body: JSON.stringify(body),
    signal,
  });
  const answer = await response.json().catch(() => ({ error: response.statusText }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const post = (route, action, fields, signal) => call(route, { do: action, ...fields }, signal);
const act = (action, fields) => post("action", action, fields);

// Thrown when the user has said no to a question. It is not shown as an error.
class Declined extends Error {}

// Posts a change, and returns the daemon's message. The daemon may first have a question.
async function change(route, action, fields, yes = "Yes") {
  const answer = await post(route, action, fields);
  if (!answer.question) return answer.message;
  await agree(answer.question, yes);
  return (await post(route, action, { ...fields, confirmed: true })).message;
}

const fileAddress = (snapshot, path) =>
  `/api/v1/file?${new URLSearchParams({ token, snapshot, path })}`;

