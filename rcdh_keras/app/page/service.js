// Calls to the service. An option that is a list is repeated, and one that is null is left out.
const SECONDS_TO_ANSWER = 60;
const SECONDS_TO_UPLOAD = 600;

export function parameters(options) {
  const pairs = Object.entries(options).flatMap(([name, value]) => [value].flat().map((one) => [name, one]));
  return new URLSearchParams(pairs.filter(([, value]) => value != null));
}

// An error `isFinal` if the same request would fail again. `nearest` has labels for an unknown word.
export async function call(path, options = {}, { method, json, file, key, signal } = {}) {
  // An address with a password in it cannot be fetched, so start from the bare origin.
  const address = new URL(`${path}?${parameters(options)}`, location.origin + location.pathname);
  // The first header shows the service that this is its own page, also behind a proxy.
  const headers = { "X-Requested-With": "rcdh", ...(key && { "Idempotency-Key": key }), ...(json && { "Content-Type": "application/json" }) };
  const body = file ? new FormData() : json && JSON.stringify(json);
  if (file) body.set("image", file);
  const timeout = AbortSignal.timeout(1000 * (file ? SECONDS_TO_UPLOAD : SECONDS_TO_ANSWER));
  const request = { method: method ?? (file ? "POST" : "GET"), headers, body, signal: signal ? AbortSignal.any([signal, timeout]) : timeout };
  const reply = await fetch(address, request).catch(() => null);
  const answer = await reply?.json().catch(() => null);
  if (reply?.ok && answer) return { answer, headers: reply.headers };
  const silence = reply && !reply.ok ? `The service answered ${reply.status}.` : "The service does not answer.";
  // Only the service's own refusal is final. A proxy may say 404 while the service is down.
  const isFinal = reply?.status === 413 || Boolean(answer?.detail && [404, 422].includes(reply.status));
  throw Object.assign(new Error(answer?.detail ?? silence), { isFinal, nearest: answer?.nearest });
}

export const ask = async (...request) => (await call(...request)).answer;
export const picture = (id, size = null) => `thumbnail?${parameters({ id, size })}`;
