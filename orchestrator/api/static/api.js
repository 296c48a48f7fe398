// Talking to the controller. The token lives in this tab's session storage, and nowhere else.

const KEY = "sfc-token";

export const token = {
  get: () => sessionStorage.getItem(KEY),
  set: (value) => sessionStorage.setItem(KEY, value),
  forget: () => sessionStorage.removeItem(KEY),
};

export class Problem extends Error {
  constructor({ detail, status, field }) {
    super(detail);
    Object.assign(this, { status, field });
  }
}

export const chainPath = (id) => `chains/${encodeURIComponent(id)}`;

/** Return `{status, body, total}`, or throw a Problem. Query values that are empty are left out. */
export async function call(method, path, { query = {}, body } = {}) {
  const parameters = new URLSearchParams(Object.entries(query).filter(([, value]) => value)).toString();
  let response, answer;
  try {
    response = await fetch(`v1/${path}${parameters && "?"}${parameters}`, {
      method,
      headers: { Authorization: `Bearer ${token.get()}`, "Content-Type": "application/json" },
      body: body && JSON.stringify(body),
      redirect: "manual",
      signal: method === "GET" && path !== "layout" ? AbortSignal.timeout(15000) : null,
    });
    if (response.type === "opaqueredirect") answer = { detail: "This controller no longer leads." };
    else answer = response.status === 204 ? null : await response.json();
  } catch {
    throw new Problem({ detail: "The controller does not answer." });
  }
  if (!response.ok) throw new Problem(answer);
  return { status: response.status, body: answer, total: Number(response.headers.get("X-Total-Count")) };
}

export const get = async (path, query) => (await call("GET", path, { query })).body;
