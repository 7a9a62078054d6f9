// Asking the service. A failure is thrown as a problem document, with a status of 0 if nothing came back.

const KEY = document.querySelector("#key");
const PATIENCE_MS = 20_000;

const problem = (status, message) => ({ status, errors: [{ message }] });

export const hasKey = () => KEY.value.trim() !== "";

export async function ask(route, body, signal) {
  const key = KEY.value.trim();
  if (/[^ -~]/.test(key)) throw problem(401, "The key has a character that no key has. Copy it again.");
  const limit = AbortSignal.timeout(PATIENCE_MS);
  const request = { signal: signal ? AbortSignal.any([signal, limit]) : limit, headers: key ? { Authorization: `Bearer ${key}` } : {} };
  if (body) Object.assign(request, { method: "POST", body: JSON.stringify(body) }).headers["Content-Type"] = "application/json";
  let response, answer;
  try {
    response = await fetch(route, request);
    answer = await response.json();
  } catch {
    throw problem(0, `The service did not answer${limit.aborted ? " in time" : ""}. Trying again.`);
  }
  if (response.status === 401) throw problem(401, key ? "The service refused this key." : "This service needs its key.");
  if (response.status === 503) throw problem(0, "The service is busy. Trying again.");
  if (!response.ok) throw answer.errors ? answer : problem(response.status, `The service answered ${response.status}.`);
  return answer;
}
