// Each part of the page draws itself from the state, after any change. It asks here for what it lacks.
const parts = [];
const requests = new Map();
let isDue = false;
let round = 0;

export const onDraw = (part) => parts.push(part);

export function redraw() {
  if (isDue) return;
  isDue = true;
  queueMicrotask(() => {
    isDue = false;
    round += 1;
    parts.forEach((part) => part());
  });
}

// What `load` gives for `key`, or undefined until it has. A new `version` loads again, and keeps the old value meanwhile.
// `what` names it in the message if that fails, and there is one request of each name at a time.
export function loaded(what, key, load, version = 0) {
  let request = requests.get(what);
  if (request?.key !== key || request.version !== version) {
    request?.controller.abort();
    const own = { key, version, controller: new AbortController(), value: request?.key === key ? request.value : undefined };
    own.start = () => {
      own.error = null;
      load(own.controller.signal).then((value) => { own.value = value; }, (error) => { own.error = error; }).then(redraw);
    };
    requests.set(what, (request = own));
    own.start();
  }
  request.round = round;
  return request.value;
}

// The requests that have failed and are still wanted.
export function failures() {
  return [...requests].filter(([, one]) => one.error && one.round === round).map(([what, { error }]) => ({ what, error }));
}

export function retryFailures() {
  for (const { what } of failures()) requests.get(what).start();
  redraw();
}
