/**
 * Nyströmformer's quality figures: `npx tsx experiments/nystrom.ts movielens|markers [ROW...]`, by default all rows.
 * For `movielens`, LONGSPAN_DATA must hold ml-100k/u.data. mra-nystrom-error.ts measures the error at long lengths.
 */
import { type AttentionConfig, BERTClassifier, useBackend } from 'longspan';
import { chosenRows, run } from './command';
import { movielens, type Rows } from './mra-nystrom-movielens';

const nystrom = { type: 'nystrom', landmarks: 16 } as const;
const rows: Rows = { dense: { type: 'dense' }, nystrom };
const markerRows: Rows = {
  ...rows,
  'no-convolution': { ...nystrom, convolution: 0 },
  // One landmark gives all tokens the same attention, so only the convolution tells them apart.
  'one-landmark': { ...nystrom, landmarks: 1 },
};

// Each marker is a run of tokens, since one token in 256 gives a short training run too little signal.
const [length, fillers, markerLength] = [256, 8, 8];

/** Filler with one marker, of two kinds, in each outer quarter, too far apart for the convolutions to join them. */
function markerExamples(count: number, seed: number) {
  let state = seed;
  const below = (limit: number) => {
    state = (state * 48271) % 2147483647;
    return Math.floor((state / 2147483647) * limit);
  };
  return Array.from({ length: count }, () => {
    const text = Array.from({ length }, () => below(fillers));
    const [first, second] = [below(2), below(2)];
    const [start, end] = [below(length / 4 - markerLength), length - below(length / 4 - markerLength)];
    text.fill(fillers + first, start, start + markerLength).fill(fillers + second, end - markerLength, end);
    return { text, label: first === second ? 'same' : 'different' };
  });
}

async function markers(attention: AttentionConfig): Promise<object> {
  const sizes = {
    vocabularySize: fillers + 2,
    maxLength: length,
    layers: 2,
    dim: 32,
    heads: 2,
    ffnDim: 64,
    dropout: 0,
  };
  const model = new BERTClassifier({ ...sizes, labels: ['same', 'different'], attention });
  const recipe = { epochs: 1, batchSize: 8, learningRate: 0.003, warmupSteps: 50, validation: 0, tokenDropout: 0 };
  await model.fit(markerExamples(300 * 8, 1), { ...recipe, progress: false });
  return model.evaluate(markerExamples(500, 3)).finally(() => model.dispose());
}

run(async ([task, ...names]) => {
  if (task === 'movielens') return movielens('bert4rec', rows, names);
  if (task !== 'markers') throw new Error('Name a task: movielens or markers.');
  const backend = await useBackend('auto');
  for (const [name, attention] of chosenRows(markerRows, names)) {
    console.log(JSON.stringify({ task, name, backend, seed: 0, test: await markers(attention) }));
  }
});
