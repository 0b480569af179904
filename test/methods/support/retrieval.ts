import * as tf from '@tensorflow/tfjs';
import { vi } from 'vitest';
import { CausalLM } from '../../../src';
import { generate } from '../../../src/cli/generate';
import { anglesOf, rotate } from '../../../src/ops/rotary';
import { temporaryFolder } from '../../api/support';

/** One layer's rotated queries and keys in a full pass, each [heads, length, headDim]. */
export function headsOf({ network: { body } }, ids, layer) {
  let found = {};
  const attend = (at, heads, usual) => {
    const angles = body.frequencies && anglesOf(tf.tensor2d([[...ids.keys()]]), body.frequencies);
    const turned = (x) => (angles ? rotate(x, angles) : x).arraySync()[0];
    if (at === layer) found = { q: turned(heads.q), k: turned(heads.k) };
    return usual();
  };
  tf.tidy(() => void body.forward([ids], { hooks: { attend } }));
  return found;
}

/** The attention of every head's rows from `from` on, one after another. A row sees the first `reach(row)` keys. */
export function attentionRows({ q, k }, from, reach) {
  return q.flatMap((rows, head) =>
    rows.slice(from).map((query, i) => {
      const keys = k[Math.floor((head * k.length) / q.length)].slice(0, reach(from + i));
      const dots = keys.map((key) => key.reduce((sum, x, d) => sum + x * query[d], 0) / Math.sqrt(query.length));
      const total = dots.reduce((sum, dot) => sum + Math.exp(dot), 0);
      return dots.map((dot) => Math.exp(dot) / total);
    }),
  );
}

/** Fills the weights that make one head's queries. */
export function fillQueries(model, layer, head, value) {
  const { query } = model.network.body.blocks[layer].attention;
  const { headDim } = model.config;
  for (const variable of [query.weight, query.bias]) {
    const width = variable.size / variable.shape[0];
    const values = variable.dataSync().slice();
    values.fill(value, head * headDim * width, (head + 1) * headDim * width);
    tf.tidy(() => variable.assign(tf.tensor(values, variable.shape)));
  }
}

/** What `longspan generate --json` prints for a model. */
export async function runCommand(model, flags) {
  const folder = temporaryFolder();
  await model.save(folder);
  const log = vi.spyOn(console, 'log').mockReturnValue();
  // The command leaves its model to the end of the process.
  const stream = vi.spyOn(CausalLM.prototype, 'stream');
  try {
    await generate(folder, { ...flags, json: true });
    return JSON.parse(log.mock.calls[0][0]);
  } finally {
    for (const loaded of stream.mock.contexts) loaded.dispose();
    vi.restoreAllMocks();
  }
}
