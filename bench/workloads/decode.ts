import { CausalLM } from 'longspan';
import { Laps, randomTokens } from '../measure';
import type { Workload } from '../workload';

const smolLM2 = { layers: 30, dim: 576, heads: 9, keyHeads: 3, ffnDim: 1536, vocabularySize: 49152 };
const tiny = { layers: 2, dim: 48, heads: 6, keyHeads: 2, ffnDim: 64, vocabularySize: 128 };
const llama = { positions: 'rotary', norm: 'rms', activation: 'swiglu', attentionBias: false, ffnBias: false } as const;

export const decodingModel = (quick: boolean) =>
  new CausalLM({ ...(quick ? tiny : smolLM2), ...llama, maxLength: 2048, dropout: 0 });

export const decode: Workload = (quick) => {
  const sizes = quick ? tiny : smolLM2;
  // The warm-up takes in the first token, whose time is that of reading the prompt.
  const [prompt, warmUp, runs] = quick ? [8, 2, 4] : [128, 16, 64];

  const measure = async () => {
    const model = decodingModel(quick);
    const laps = new Laps();
    for await (const { id } of model.stream(randomTokens(prompt, sizes.vocabularySize), { maxTokens: warmUp + runs })) {
      if (id !== undefined) laps.mark();
    }
    return { seconds: laps.seconds.slice(warmUp), notes: { Parameters: model.parameterCount } };
  };
  const parameters = () => ({ config: sizes, prompt, warm_up: warmUp, runs });
  return [
    {
      title: `one greedy token after a prompt of ${prompt}, ${quick ? 'a tiny model' : "SmolLM2-135M's shape"}, random weights`,
      baselines: ['PyTorch'],
      contenders: [
        { name: 'longspan', measure },
        { name: 'PyTorch', script: 'decode', profile: 'decoding', parameters },
      ],
    },
  ];
};
