// Serves a recommender over HTTP. It has no authentication, so it listens on loopback unless told otherwise.
//   npx tsx examples/server.ts MODEL_FOLDER [--port 8080] [--host 127.0.0.1]
//
//   POST /recommend  { "history": ["a", "b"], "k": 10 }  →  { "items": [{ id, score, title? }], "version": 1 }
//   POST /similar    { "id": "a", "k": 10 }              →  the same
//   POST /reload     opens the folder again, while the old model goes on answering
//   GET  /health     counts, and the longest stall of the event loop
//
// Each checkpoint has a process of its own: parsing a large catalogue cannot be paused, and would hold up requests.
import { type ChildProcess, fork } from 'node:child_process';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { parseArgs } from 'node:util';
import type { ItemId } from 'longspan';
import type { Question, Reply } from './server-model';

const limits = { bodyBytes: 65_536, history: 2000, k: 100, requests: 1024 };

class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

class Checkpoint {
  readonly opened: Promise<Reply>;
  private readonly child: ChildProcess;
  private readonly pending = new Map<number, (reply: Reply) => void>();
  private tickets = 0;
  private closing = false;

  constructor(
    folder: string,
    readonly version: number,
  ) {
    this.opened = this.replyTo(0);
    this.child = fork(require.resolve('./server-model'), [folder]);
    this.child.on('message', (replies: Reply[]) => this.settle(replies));
    const lost = () =>
      this.settle([...this.pending.keys()].map((ticket) => ({ ticket, error: 'The model has died.' })));
    this.child.on('exit', lost).on('error', lost);
  }

  get alive(): boolean {
    return this.child.connected;
  }

  ask(question: Question): Promise<Reply> {
    this.child.send({ ...question, ticket: ++this.tickets });
    return this.replyTo(this.tickets);
  }

  /** The process ends once it has answered all that it was asked. */
  close(): void {
    this.closing = true;
    if (this.pending.size === 0 && this.alive) this.child.disconnect();
  }

  private async replyTo(ticket: number): Promise<Reply> {
    const reply = await new Promise<Reply>((resolve) => this.pending.set(ticket, resolve));
    if (reply.error !== undefined) throw new Refusal(reply.status ?? 500, reply.error);
    return reply;
  }

  private settle(replies: Reply[]): void {
    for (const reply of replies) {
      this.pending.get(reply.ticket)?.(reply);
      this.pending.delete(reply.ticket);
    }
    if (this.closing) this.close();
  }
}

async function open(folder: string, version: number): Promise<Checkpoint> {
  const checkpoint = new Checkpoint(folder, version);
  await checkpoint.opened.catch((error) => {
    checkpoint.close();
    throw error;
  });
  return checkpoint;
}

async function readJson(request: IncomingMessage): Promise<Record<string, unknown>> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request) {
    bytes += chunk.length;
    if (bytes <= limits.bodyBytes) chunks.push(chunk);
  }
  if (bytes > limits.bodyBytes) throw new Refusal(413, `The body may have at most ${limits.bodyBytes} bytes.`);
  try {
    return JSON.parse(Buffer.concat(chunks).toString()) ?? {};
  } catch {
    throw new Refusal(400, 'The body must be JSON.');
  }
}

const isId = (value: unknown): value is ItemId => typeof value === 'string' || Number.isSafeInteger(value);

/** Checks all that could fail a batch, so that one bad request cannot spoil the others. */
async function questionOf(request: IncomingMessage): Promise<Question> {
  const { history, id, k = 10 } = await readJson(request);
  if (typeof k !== 'number' || !Number.isInteger(k) || k < 1 || k > limits.k)
    throw new Refusal(400, `"k" must be a whole number from 1 to ${limits.k}.`);
  if (request.url === '/similar') {
    if (isId(id)) return { id, k };
    throw new Refusal(400, '"id" must be an item id.');
  }
  if (Array.isArray(history) && history.length <= limits.history && history.every(isId)) return { history, k };
  throw new Refusal(400, `"history" must be an array of at most ${limits.history} item ids, oldest first.`);
}

async function main() {
  const options = {
    port: { type: 'string', default: process.env.PORT ?? '8080' },
    host: { type: 'string', default: '127.0.0.1' },
  } as const;
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  if (positionals.length !== 1) throw new Error('Give the folder of a model.');
  const [folder] = positionals;
  const delay = monitorEventLoopDelay({ resolution: 1 });
  const counts = { answered: 0, largestBatch: 0 };
  let current = await open(folder, 1);
  let reloading: Promise<unknown> = Promise.resolve();

  /** If the folder cannot be opened, the old model stays. */
  async function reload() {
    const [old, fresh] = [current, await open(folder, current.version + 1)];
    current = fresh;
    old.close();
    return { version: fresh.version };
  }

  function living(): Checkpoint {
    if (!current.alive) throw new Refusal(503, 'The model has died. POST /reload starts it again.');
    return current;
  }

  async function answer(request: IncomingMessage): Promise<unknown> {
    switch (`${request.method} ${request.url}`) {
      case 'POST /recommend':
      case 'POST /similar': {
        const question = await questionOf(request);
        const checkpoint = living();
        const { items, batch = 1 } = await checkpoint.ask(question);
        counts.answered++;
        counts.largestBatch = Math.max(counts.largestBatch, batch);
        return { items, version: checkpoint.version };
      }
      case 'POST /reload':
        reloading = reloading.then(reload, reload);
        return reloading;
      case 'GET /health':
        return { version: living().version, ...counts, longestStallMs: delay.max / 1e6 };
      default:
        throw new Refusal(404, 'Use POST /recommend, POST /similar, POST /reload or GET /health.');
    }
  }

  let underWay = 0;
  const server = createServer({ requestTimeout: 10_000 }, async (request, response) => {
    let body: unknown;
    try {
      if (++underWay > limits.requests) throw new Refusal(503, 'Too many requests are waiting. Try again.');
      body = await answer(request);
    } catch (error) {
      response.statusCode = error instanceof Refusal ? error.status : 500;
      body = { error: (error as Error).message };
    } finally {
      underWay--;
    }
    if (!server.listening) response.setHeader('connection', 'close');
    response.setHeader('content-type', 'application/json').end(`${JSON.stringify(body)}\n`);
  });
  await new Promise<void>((ready, fail) => server.once('error', fail).listen(Number(values.port), values.host, ready));
  delay.enable();
  const { address, family, port } = server.address() as AddressInfo;
  console.log(`Listening on http://${family === 'IPv6' ? `[${address}]` : address}:${port}`);
  // Requests under way are answered first.
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => server.close(() => process.exit()));
}

main().catch((error) => {
  console.error(`error: ${error.message}`);
  process.exit(1);
});
