import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { loadInteractions, SASRec, syntheticInteractions } from 'longspan';
import type { Comparison, Workload } from '../workload';

export const config = {
  dim: 64,
  layers: 2,
  heads: 1,
  ffnDim: 64,
  maxLength: 200,
  dropout: 0.1,
  activation: 'relu',
  scaleEmbeddings: true,
} as const;
export const recipe = { batchSize: 128, learningRate: 0.003, beta2: 0.98, weightDecay: 0, clipNorm: 1 };

/** ML-1M if it is there, and otherwise a synthetic log. */
export function logFor(quick: boolean) {
  const folder = process.env.LONGSPAN_DATA && join(process.env.LONGSPAN_DATA, 'ml-1m');
  const real = !quick && folder && existsSync(folder);
  const load = async () =>
    real ? loadInteractions(folder) : syntheticInteractions(quick ? { users: 200 } : { users: 6040, items: 3416 });
  return { name: real ? 'ML-1M' : 'a synthetic log (not ML-1M)', load };
}

function epoch(quick: boolean, attentionDropout: number): Comparison {
  const { name, load } = logFor(quick);
  const warmUp = 2;

  const measure = async () => {
    const data = await load();
    const train = async (limit: { maxSteps: number } | { epochs: number }) => {
      const model = new SASRec({ ...config, attentionDropout, items: data.items });
      const { epochs } = await model.fit(data, { ...recipe, ...limit, loss: 'cross-entropy', progress: false });
      const notes = { Parameters: model.parameterCount, 'First epoch loss': epochs[0].loss };
      model.dispose();
      return { seconds: epochs.map(({ seconds }) => seconds), notes };
    };
    await train({ maxSteps: warmUp });
    return train({ epochs: 3 });
  };
  const parameters = async () => {
    const data = await load();
    // The training part of the leave-one-out split, as `fit` takes it.
    const sequences = data.users.ids
      .map((_, user) => [...data.sequence(user)])
      .map((items) => (items.length < 3 ? items : items.slice(0, -2)).slice(-config.maxLength - 1))
      .filter((items) => items.length >= 2);
    return {
      config: { ...config, attentionDropout, vocabularySize: data.items.size },
      recipe,
      sequences,
      warm_up: warmUp,
      epochs: 3,
    };
  };
  return {
    title: `a training epoch on ${name}, attention dropout ${attentionDropout}`,
    baselines: ['PyTorch'],
    contenders: [
      { name: 'longspan', measure },
      { name: 'PyTorch', script: 'sasrec', hasForms: true, parameters },
    ],
  };
}

/** Attention dropout takes PyTorch off its fused kernel, so both sides are timed without it and with it. */
export const sasrec: Workload = (quick) => [0, config.dropout].map((rate) => epoch(quick, rate));
