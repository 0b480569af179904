/** Real calls of the addon's functions, recorded while small models train and run. */
import * as tf from '@tensorflow/tfjs';
import { attentionTypes, BERT, CausalLM, SADA, SASRec, syntheticInteractions } from '../../src';
import { halved } from '../../src/kernels/compact';
import { writeRows } from '../../src/ops/rows';
import { cycle } from '../api/support';

const tiny = { dim: 8, layers: 1, heads: 2, maxLength: 24, dropout: 0.1 };
const step = { maxSteps: 1, batchSize: 2, progress: false };
const text = cycle(41);

/** Options under which a short sequence takes a type's own path rather than the dense one. */
const small = [
  { type: 'lisa', variant: 'soft', books: 2, codewords: 3 },
  { type: 'anchor', blockSize: 4, step: 2 },
  { type: 'flash-prefill', blockSize: 4 },
  { type: 'treeformer', branching: [3, 2] },
  { type: 'treeformer', height: 2, variant: 'coarse' },
  { type: 'zeta', neighbours: 3, chunkSize: 4 },
];

async function work() {
  const models = [];
  const keep = (model) => models[models.push(model) - 1];
  for (const attention of [...Object.keys(attentionTypes).map((type) => ({ type })), ...small]) {
    const options = { ...tiny, attention };
    const model = attentionTypes[attention.type].causal
      ? new CausalLM({ ...options, vocabularySize: 10 })
      : new BERT({ ...options, vocabularySize: 10, maskToken: 0 });
    await keep(model).fit(text, step);
    await model.evaluate(text);
  }
  const base = keep(new CausalLM({ ...tiny, vocabularySize: 10, activation: 'swiglu', norm: 'rms', keyHeads: 1 }));
  await base.generate(cycle(5), { maxTokens: 2 });
  await keep(base.withAttention('treeformer')).generate(cycle(5), { maxTokens: 2 });
  const wide = keep(new CausalLM({ ...tiny, dim: 32, ffnDim: 32, vocabularySize: 10 }));
  const rounded = keep(wide.withQuantization(4));
  await rounded.generate(cycle(5), { maxTokens: 2, cacheBits: 16 });
  tf.tidy(() => void [rounded.weights.get('tokens'), halved(tf.ones([19]))].map((compact) => compact.dataSync()));
  const hooks = { columns: (_layer, compute) => void compute() };
  tf.tidy(() => void base.network.body.forward([cycle(9)], { hooks }));
  await keep(new SADA(base, { window: 8, queries: 2, headDim: 2 })).fit(text, step);
  const data = syntheticInteractions({ users: 4, items: 12 });
  for (const loss of ['sampled-softmax', 'gbce'])
    await keep(new SASRec({ ...tiny, items: data.items })).fit(data, { ...step, loss, negatives: 3 });
  await keep(new SASRec({ ...tiny, items: data.items })).fit(data, { ...step, blend: true });
  await models.at(-1).evaluate(data);
  for (const model of models) model.dispose();
  tf.tidy(() => void writeRows(tf.ones([4, 3]), tf.zeros([2, 3]), tf.tensor1d([3, 0], 'int32')));
  tf.backend().call('alignedStart', { buffer: new Float32Array(1), out: new Int32Array(1) });
  tf.tidy(() => void tf.softmax(tf.transpose(tf.ones([2, 5, 3]), [0, 2, 1])));
}

export const copyOf = (args) =>
  Object.fromEntries(Object.entries(args).map(([key, value]) => [key, value?.slice?.() ?? value]));

/** For each function, the arguments of a few calls that differ in their settings. */
export async function recordCalls() {
  const backend = tf.backend();
  const { addon } = backend;
  const calls = new Map();
  const { call } = addon;
  addon.call = (name, args) => {
    const settings = Object.entries(args).map(([key, value]) =>
      typeof value === 'object' || typeof value === 'number' ? key : key + value,
    );
    if (!calls.has(name)) calls.set(name, new Map());
    const seen = calls.get(name);
    if (!seen.has(`${settings}`)) seen.set(`${settings}`, copyOf(args));
    call(name, args);
  };
  try {
    await work();
  } finally {
    addon.call = call;
  }
  return new Map([...calls].map(([name, seen]) => [name, [...seen.values()]]));
}
