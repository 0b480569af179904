/** The example server under concurrent clients on loopback, and what single calls cost at its size. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { Agent, request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { Interactions, SASRec } from 'longspan';
import { awaitCalls, randomTokens } from '../measure';
import type { Measurement, Workload } from '../workload';

const clients = 50;
const historyLength = 50;

/** With titles and counts, which make a checkpoint slower to open. The weights make no difference to the time. */
async function modelOf(size: number): Promise<SASRec> {
  const rows = Array.from({ length: size }, (_, i) => ({ user: String(i >> 2), item: `SKU-${i}` }));
  const titles = new Map(rows.map(({ item }) => [item, `The title of the product ${item}`]));
  const data = Interactions.fromRows(rows, { titles });
  const model = new SASRec({ items: data.items });
  await model.fit(data, { loss: 'sampled-softmax', maxSteps: 1, split: { type: 'none' }, progress: false });
  return model;
}

/** Each client sends its next request when it has the answer to its last. */
async function load(url: string, size: number, requests: number, reloads: number): Promise<Measurement> {
  const agent = new Agent({ keepAlive: true });
  const call = async (path: string, body?: object) => {
    const sent = request(url + path, { agent, method: body ? 'POST' : 'GET', signal: AbortSignal.timeout(30_000) });
    const [response] = await once(sent.end(JSON.stringify(body)), 'response');
    const answer = (await json(response)) as Record<string, number>;
    if (response.statusCode !== 200) throw new Error(`${path}: ${answer.error}`);
    return answer;
  };
  const ids = Array.from(randomTokens(requests + historyLength, size), (item) => `SKU-${item}`);
  const seconds: number[] = [];
  const swaps: Promise<unknown>[] = [];
  const between = Math.ceil(requests / (reloads + 1));
  let next = 0;
  const client = async () => {
    for (let own = next++; own < requests; own = next++) {
      if (own > 0 && own % between === 0) swaps.push(call('/reload', {}));
      const sent = performance.now();
      await call('/recommend', { history: ids.slice(own, own + historyLength) });
      seconds.push((performance.now() - sent) / 1000);
    }
  };
  const started = performance.now();
  await Promise.all(Array.from({ length: clients }, client));
  const rate = (1000 * requests) / (performance.now() - started);
  await Promise.all(swaps);
  const { longestStallMs } = await call('/health');
  agent.destroy();
  const notes = {
    'Requests a second': Math.round(rate),
    '99th percentile, ms': Math.round(1000 * seconds.toSorted((a, b) => a - b)[Math.ceil(0.99 * requests) - 1]),
    'Longest stall, ms': Math.round(longestStallMs),
  };
  return { seconds, notes };
}

export const server: Workload = (quick) => {
  const [size, requests] = quick ? [1000, 200] : [200_000, 6000];
  const served = (reloads: number) => async () => {
    const folder = mkdtempSync(join(tmpdir(), 'longspan-'));
    const model = await modelOf(size);
    await model.save(folder);
    model.dispose();
    const args = ['--import', 'tsx', join(__dirname, '../../examples/server.ts'), folder, '--port', '0'];
    const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
    try {
      const [line] = await once(child.stdout, 'data', { signal: AbortSignal.timeout(60_000) });
      return await load(String(line).replace('Listening on', '').trim(), size, requests, reloads);
    } finally {
      child.kill();
      rmSync(folder, { recursive: true });
    }
  };
  const single = (call: (model: SASRec, ids: string[]) => Promise<unknown>) => async () => {
    const model = await modelOf(size);
    const ids = model.items.ids.slice(0, historyLength);
    return { seconds: await awaitCalls(() => call(model, ids), { warmUp: 5, runs: quick ? 3 : 30 }) };
  };
  const items = `${size.toLocaleString('en-US')} items`;
  return [
    {
      title: `a request to the example server, with ${clients} clients, histories of ${historyLength} and ${items}`,
      contenders: [
        { name: 'one checkpoint', measure: served(0) },
        { name: 'three swaps', measure: served(3) },
      ],
    },
    {
      title: `one call for ten of ${items}`,
      baselines: ['recommend'],
      contenders: [
        { name: 'recommend', measure: single((model, ids) => model.recommend(ids)) },
        { name: 'similar', measure: single((model, [id]) => model.similar(id)) },
      ],
    },
  ];
};
