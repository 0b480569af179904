import * as tf from '@tensorflow/tfjs';
import { CausalLM } from 'longspan';
import { awaitRuns, Laps, median, randomTokens } from '../measure';
import type { Workload } from '../workload';

const smolLM2 = { layers: 30, dim: 576, heads: 9, keyHeads: 3, ffnDim: 1536, vocabularySize: 49152 };
const tiny = { layers: 2, dim: 48, heads: 6, keyHeads: 2, ffnDim: 64, vocabularySize: 128 };
const llama = { positions: 'rotary', norm: 'rms', activation: 'swiglu', attentionBias: false, ffnBias: false } as const;

export const decodingModel = (quick: boolean) =>
  new CausalLM({ ...(quick ? tiny : smolLM2), ...llama, maxLength: 2048, dropout: 0 });

export const decode: Workload = (quick) => {
  const sizes = quick ? tiny : smolLM2;
  // The warm-up takes in the first token, whose time is that of reading the prompt.
  const [prompt, warmUp, runs] = quick ? [8, 3, 4] : [128, 16, 64];

  const measure = async () => {
    const model = decodingModel(quick);
    const laps = new Laps();
    for await (const { id } of model.stream(randomTokens(prompt, sizes.vocabularySize), { maxTokens: warmUp + runs })) {
      if (id !== undefined) laps.mark();
    }
    return { seconds: laps.seconds.slice(warmUp), notes: { Parameters: model.parameterCount } };
  };
  const parameters = () => ({ config: sizes, prompt, warm_up: warmUp, runs });
  // As many bytes as the weights, read in one call: the floor that memory sets.
  const matrix = { rows: quick ? 1000 : 233_533, dim: sizes.dim };
  const read = async () => {
    const [weights, x] = [matrix.rows, 1].map((rows) => tf.fill([rows, matrix.dim], 0.5));
    const seconds = await awaitRuns(() => tf.matMul(x, weights, false, true), { warmUp, runs });
    return { seconds, notes: { 'GB/s': (4 * weights.size) / median(seconds) / 1e9 } };
  };
  return [
    {
      title: `one greedy token after a prompt of ${prompt}, ${quick ? 'a tiny model' : "SmolLM2-135M's shape"}, random weights`,
      baselines: ['PyTorch', 'only reading, longspan', 'only reading, PyTorch'],
      contenders: [
        { name: 'longspan', measure },
        { name: 'PyTorch', script: 'decode', hasForms: true, parameters },
        { name: 'only reading, longspan', measure: read },
        {
          name: 'only reading, PyTorch',
          script: 'bandwidth',
          parameters: () => ({ ...matrix, warm_up: warmUp, runs }),
        },
      ],
    },
  ];
};
