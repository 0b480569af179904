import { CausalLM, type GenerateOptions } from 'longspan';
import { Laps } from '../measure';
import type { Workload } from '../workload';

/** A model that is little more than its vocabulary. Its logits are nearly level, so the nucleus is as large as can be. */
export const sampling: Workload = (quick) => {
  const [vocabularySize, warmUp, runs] = quick ? [512, 2, 4] : [131_072, 50, 200];
  const contender = (name: string, options: GenerateOptions) => ({
    name,
    async measure() {
      const model = new CausalLM({ vocabularySize, dim: 16, heads: 1, layers: 1, maxLength: 512 });
      const laps = new Laps();
      for await (const _ of model.stream([1], { ...options, maxTokens: warmUp + runs, seed: 1 })) laps.mark();
      return { seconds: laps.seconds.slice(warmUp, -1) };
    },
  });
  return [
    {
      title: `a token from a vocabulary of ${vocabularySize.toLocaleString('en-US')}, with one layer of width 16`,
      baselines: ['greedy'],
      contenders: [
        contender('greedy', {}),
        contender('topP 0.9', { topP: 0.9 }),
        contender('topK 50', { topK: 50 }),
        contender('minP 0.1', { minP: 0.1 }),
        contender('temperature 1', { temperature: 1 }),
      ],
    },
  ];
};
