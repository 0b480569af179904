import { CausalLM } from 'longspan';
import { Laps, randomTokens } from '../measure';
import type { Workload } from '../workload';

const recipe = { batchSize: 8, learningRate: 0.001, beta2: 0.99, weightDecay: 0.1, clipNorm: 1 };

export const lmStep: Workload = (quick) => {
  const sizes = quick
    ? { layers: 2, dim: 32, heads: 4, ffnDim: 64, vocabularySize: 64, maxLength: 32 }
    : { layers: 4, dim: 256, heads: 4, ffnDim: 1024, vocabularySize: 2048, maxLength: 512 };
  const config = { ...sizes, positions: 'learned', activation: 'gelu', dropout: 0, scaleEmbeddings: false } as const;
  const [warmUp, runs] = [2, 5];

  const measure = async () => {
    const model = new CausalLM(config);
    // Exactly enough for full batches of full windows.
    const tokens = randomTokens((warmUp + runs) * recipe.batchSize * config.maxLength + 1, config.vocabularySize);
    const laps = new Laps();
    await model.fit(tokens, { ...recipe, maxSteps: warmUp + runs, progress: false, onStep: () => laps.mark() });
    return { seconds: laps.seconds.slice(warmUp), notes: { Parameters: model.parameterCount } };
  };
  const parameters = () => ({ config, recipe, warm_up: warmUp, runs });
  return [
    {
      title: `a training step, ${config.layers} layers, dim ${config.dim}, ${recipe.batchSize} x ${config.maxLength} tokens`,
      baselines: ['PyTorch'],
      contenders: [
        { name: 'longspan', measure },
        { name: 'PyTorch', script: 'lm_step', hasForms: true, parameters },
      ],
    },
  ];
};
