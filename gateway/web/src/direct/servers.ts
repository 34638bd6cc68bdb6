// Calls to block servers over WebTransport, laid out as docs/direct.md says.

import { type Bytes, CHECKSUM_BYTES, type Shard, type Stripe } from "./coder";

const CONNECT_LIMIT_MS = 4000;
const CALL_LIMIT_MS = 60_000;
/** Before the server would end it. */
const IDLE_LIMIT_MS = 8000;
/** Browsers slow down a page whose handshakes keep failing. */
const SHUNNED_MS = 60_000;
/** A server takes 32, and is late in saying that one has ended. */
const MAX_STREAMS = 12;
const PIECE_RECORD_BYTES = 4 + CHECKSUM_BYTES;
/** For what precedes a reply's bytes, and for the rest of the pieces that its range ends in. */
const REPLY_SLACK_BYTES = 256 << 10;

export interface Server {
  url: string;
  hash: string;
}

/** A stripe, and leave to read or to store it. */
export interface Pass extends Stripe {
  grant: string;
  servers: (Server | null)[];
}

interface Line {
  ready: Promise<WebTransport>;
  calls: number;
  waiting: (() => void)[];
  timer?: number;
}

const lines = new Map<string, Line>();

function fromBase64(text: string): Bytes {
  return Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
}

async function within<T>(limit: number, work: Promise<T>): Promise<T> {
  let timer: number | undefined;
  const late = new Promise<never>((_, reject) => (timer = setTimeout(reject, limit, new Error("no answer"))));
  return Promise.race([work, late]).finally(() => clearTimeout(timer));
}

async function dial({ url, hash }: Server, forget: () => void): Promise<WebTransport> {
  let transport: WebTransport | undefined;
  try {
    transport = new WebTransport(url, { serverCertificateHashes: [{ algorithm: "sha-256", value: fromBase64(hash) }] });
    const ended = transport.closed.catch(() => undefined);
    await within(CONNECT_LIMIT_MS, transport.ready);
    void ended.then(forget);
    return transport;
  } catch (error) {
    setTimeout(forget, SHUNNED_MS);
    transport?.close();
    throw error;
  }
}

/** Runs the work on the one connection to that server. */
async function over<T>(server: Server | null, work: (transport: WebTransport) => Promise<T>): Promise<T> {
  if (!server) throw new Error("the server is down, or takes no browsers");
  const name = server.url + server.hash;
  const forget = (): void => void (lines.get(name) === line && lines.delete(name));
  const line: Line = lines.get(name) ?? { ready: dial(server, forget), calls: 0, waiting: [] };
  lines.set(name, line);
  const transport = await line.ready;
  clearTimeout(line.timer);
  if (++line.calls > MAX_STREAMS) await new Promise<void>((turn) => line.waiting.push(turn));
  try {
    return await work(transport);
  } finally {
    line.waiting.shift()?.();
    const hangUp = (): void => {
      forget();
      transport.close();
    };
    if (--line.calls === 0) line.timer = setTimeout(hangUp, IDLE_LIMIT_MS);
  }
}

export function answers(server: Server | null): Promise<boolean> {
  return over(server, async () => true).catch(() => false);
}

/** Returns the reply after its first byte. */
function call(pass: Pass, index: number, start: number, end: number, body: Bytes[]): Promise<Bytes> {
  const grant = fromBase64(pass.grant);
  const head = new DataView(new ArrayBuffer(16 + grant.length));
  [index, start, end, grant.length].forEach((value, place) => head.setUint32(4 * place, value, true));
  new Uint8Array(head.buffer).set(grant, 16);
  return over(pass.servers[index], async (transport) => {
    const { readable, writable } = await within(CONNECT_LIMIT_MS, transport.createBidirectionalStream());
    const [reader, writer] = [readable.getReader(), writable.getWriter()];
    const receive = async (): Promise<Bytes> => {
      const reply = new Uint8Array(body.length ? 1024 : end - start + REPLY_SLACK_BYTES);
      for (let len = 0; ;) {
        const { value, done } = await reader.read();
        if (done) return reply.subarray(0, len);
        reply.set(value, len);
        len += value.length;
      }
    };
    // A server that refuses stops reading, and its reply says why.
    const sent = [...[new Uint8Array(head.buffer), ...body].map((part) => writer.write(part)), writer.close()];
    void Promise.allSettled(sent);
    const reply = await within(CALL_LIMIT_MS, receive()).catch((error) => {
      void Promise.allSettled([reader.cancel(), writer.abort()]);
      throw error;
    });
    if (reply[0] !== 0) throw new Error(new TextDecoder().decode(reply.subarray(1)) || "no answer");
    return reply.subarray(1);
  });
}

/** Returns once the shard is on disk. */
export async function put(pass: Pass, index: number, { checksums, bytes }: Shard): Promise<void> {
  await call(pass, index, 0, bytes.length, [checksums, bytes]);
}

/** The pieces that cover the range, unchecked. */
export async function get(
  pass: Pass,
  index: number,
  start: number,
  end: number,
): Promise<Shard & { start: number; ends: number[] }> {
  const reply = await call(pass, index, start, end, []);
  const view = new DataView(reply.buffer, reply.byteOffset, reply.length);
  const count = view.getUint32(4, true);
  if (count * PIECE_RECORD_BYTES > reply.length) throw new Error("the reply is malformed");
  const checksums = new Uint8Array(count * CHECKSUM_BYTES);
  const ends = Array.from({ length: count }, (_, piece) => {
    const at = 8 + piece * PIECE_RECORD_BYTES;
    checksums.set(reply.subarray(at + 4, at + PIECE_RECORD_BYTES), piece * CHECKSUM_BYTES);
    return view.getUint32(at, true);
  });
  return { start: view.getUint32(0, true), ends, checksums, bytes: reply.subarray(8 + count * PIECE_RECORD_BYTES) };
}
