// Calls to the service. An option that is a list is repeated, and one that is null is left out.
export function parameters(options) {
  const pairs = Object.entries(options).flatMap(([name, value]) => [value].flat().map((one) => [name, one]));
  return new URLSearchParams(pairs.filter(([, value]) => value !== null));
}

export async function ask(path, options = {}, request = {}) {
  // An address with a password in it cannot be fetched, so start from the bare origin.
  const address = new URL(`${path}?${parameters(options)}`, location.origin + location.pathname);
  // The header shows the service that this is its own page, also behind a proxy.
  const headers = { ...request.headers, "X-Requested-With": "rcdh" };
  const reply = await fetch(address, { ...request, headers }).catch((error) => {
    throw request.signal?.aborted ? error : new Error("The service does not answer.");
  });
  const body = await reply.json().catch((error) => {
    if (reply.ok) throw error;
    return {};
  });
  if (!reply.ok) throw new Error(body.detail ?? `The service answered ${reply.status}.`);
  return body;
}

export function send(path, file, options = {}, signal = null) {
  const body = new FormData();
  body.set("image", file);
  return ask(path, options, { method: "POST", body, signal });
}

export function patch(edits) {
  const headers = { "Content-Type": "application/json" };
  return ask("photos/labels", {}, { method: "PATCH", headers, body: JSON.stringify(edits) });
}

export const picture = (id, size = null) => `thumbnail?${parameters({ id, size })}`;
