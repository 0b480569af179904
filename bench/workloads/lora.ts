import { CausalLM } from 'longspan';
import { Laps, randomTokens } from '../measure';
import type { Contender, Workload } from '../workload';

const adapters = { rank: 8, alpha: 16 };
const recipe = { batchSize: 1, learningRate: 0.0005, beta2: 0.99, weightDecay: 0.1, clipNorm: 1 };
const llama = { norm: 'rms', activation: 'swiglu', attentionBias: false, ffnBias: false, rotaryBase: 100000 } as const;

/** SmolLM2-135M's shape. Its weights are random, since their values do not change the time. */
export const lora: Workload = (quick) => {
  const sizes = quick
    ? { layers: 2, dim: 32, heads: 4, keyHeads: 2, ffnDim: 64, vocabularySize: 64, maxLength: 32 }
    : { layers: 30, dim: 576, heads: 9, keyHeads: 3, ffnDim: 1536, vocabularySize: 49152, maxLength: 1024 };
  const config = { ...sizes, ...llama };
  const [warmUp, runs] = [1, 3];

  const ours = (name: string, recompute: boolean): Contender => ({
    name,
    async measure() {
      const model = new CausalLM(config).withLoRA(adapters);
      const tokens = randomTokens((warmUp + runs) * config.maxLength + 1, config.vocabularySize);
      const laps = new Laps();
      const limits = { maxSteps: warmUp + runs, progress: false };
      await model.fit(tokens, { ...recipe, ...limits, recompute, onStep: () => laps.mark() });
      const trained = [...model.weights.values()].reduce((sum, { size, trainable }) => sum + (trainable ? size : 0), 0);
      return { seconds: laps.seconds.slice(warmUp), notes: { Trained: trained } };
    },
  });
  const parameters = () => ({ config, adapters, recipe, warm_up: warmUp, runs });
  return [
    {
      title: `a LoRA step of rank ${adapters.rank}, ${config.layers} layers, dim ${config.dim}, ${config.maxLength} tokens`,
      baselines: ['PyTorch', 'PEFT'],
      contenders: [
        ours('longspan', false),
        ours('longspan, recomputing', true),
        { name: 'PyTorch', script: 'lora', hasForms: true, parameters },
        { name: 'PEFT', script: 'lora_peft', parameters },
      ],
    },
  ];
};
