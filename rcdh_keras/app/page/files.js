// The photos that a person has picked. The browser keeps them, so that Back and a reload find them again.
const DAYS_KEPT = 7;
const inMemory = new Map();
let last = 0;

// Unique, and in the order of time.
export function newKey() {
  last = Math.max(Date.now(), last + 1);
  return `${last}-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;
}

const database = new Promise((resolve, reject) => {
  const request = indexedDB.open("rcdh");
  request.onupgradeneeded = () => request.result.createObjectStore("files");
  request.onsuccess = () => resolve(request.result);
  request.onerror = reject;
}).catch(() => null);

// Gives undefined where the browser keeps nothing, or has no room.
async function inStore(act) {
  const opened = await database;
  return new Promise((resolve) => {
    const transaction = opened.transaction("files", "readwrite");
    const request = act(transaction.objectStore("files"));
    transaction.oncomplete = () => resolve(request.result);
    transaction.onabort = () => resolve();
  }).catch(() => undefined);
}

export function keep(files) {
  const key = newKey();
  inMemory.set(key, files);
  inStore((store) => store.put(files, key));
  return key;
}

export async function kept(key) {
  const files = inMemory.get(key) ?? await inStore((store) => store.get(key));
  if (!files) throw Object.assign(new Error("This browser does not have the file. Choose it again."), { isFinal: true });
  return files;
}

export async function dropOld(needed) {
  const keys = await inStore((store) => store.getAllKeys(IDBKeyRange.upperBound(String(Date.now() - DAYS_KEPT * 864e5))));
  for (const key of keys ?? []) if (!needed.includes(key)) inStore((store) => store.delete(key));
}
