// Calls to the node that served the page. The token travels in a header, never in a URL.

/** After this long without an answer, what the page shows counts as stale. */
const PATIENCE_MS = 10_000;

/** A call that failed. `kind` is the API's, or `offline` if no answer came. */
export class Failure extends Error {
  /** @param {string} kind @param {string} message */
  constructor(kind, message) {
    super(message);
    this.kind = kind;
  }
}

/** @param {unknown} error @param {string} kind */
export const is = (error, kind) => error instanceof Failure && error.kind === kind;

/**
 * For `catch`: turns one kind of failure into `null`.
 * @param {string} kind
 * @returns {(error: unknown) => null}
 */
export const nullIf = (kind) => (error) => {
  if (is(error, kind)) return null;
  throw error;
};

export class Api {
  #headers;
  /** The highest id seen in each paged list. @type {Map<string, number>} */
  #ends = new Map();

  /** @param {string} token */
  constructor(token) {
    this.#headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  }

  /**
   * @template T
   * @param {string} path
   * @param {(response: Response) => Promise<T>} read
   * @param {RequestInit} [request]
   */
  async #call(path, read, request) {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    try {
      const response = await fetch(`v1/${path}`, { headers: this.#headers, signal, ...request });
      if (response.ok) return await read(response);
      const { kind, message } = await response.json();
      throw new Failure(String(kind), String(message));
    } catch (error) {
      // A node that comes back may have been restored, with shorter lists.
      if (!(error instanceof Failure)) this.#ends.clear();
      throw error instanceof Failure ? error : new Failure("offline", "the node does not answer");
    }
  }

  /** @template T @param {string} path @returns {Promise<T>} */
  get(path) {
    return this.#call(path, (response) => response.json());
  }

  /** @template T @param {string} path @param {object} body @returns {Promise<T>} */
  post(path, body) {
    const request = { method: "POST", body: JSON.stringify(body) };
    return this.#call(path, (response) => response.json(), request);
  }

  /** @param {string} path */
  blob(path) {
    return this.#call(path, (response) => response.blob());
  }

  /**
   * The last `limit` items of a list that pages oldest first, newest first. Its end is found in
   * doubling and then halving steps, so a long history is never read through.
   * @template {{ id: number }} T
   * @param {string} path
   * @param {number} limit
   * @returns {Promise<T[]>}
   */
  async latest(path, limit) {
    /** @type {(after: number, limit: number) => Promise<T[]>} */
    const page = (after, limit) => this.get(`${path}?after=${after}&limit=${limit}`);
    let end = this.#ends.get(path) ?? 0;
    for (let step = 1, isGrowing = true; step >= 1; step *= isGrowing ? 2 : 0.5) {
      const [item] = await page(end + step - 1, 1);
      if (item) end = item.id;
      else isGrowing = false;
    }
    this.#ends.set(path, end);
    return (await page(Math.max(0, end - limit), limit)).reverse();
  }

  /**
   * Calls `changed` whenever a member's event stream carries anything, until the stream ends.
   * @param {() => void} changed
   * @param {AbortSignal} signal
   */
  listen(changed, signal) {
    const read = async (/** @type {Response} */ { body }) =>
      body?.pipeTo(new WritableStream({ write: changed }));
    return this.#call("events/stream", read, { signal });
  }
}
