/** A decoding step of each trainable type after a long prompt, through `stream`, beside dense attention. */
import { type AttentionConfig, CausalLM } from 'longspan';
import { Laps, randomTokens } from '../measure';
import type { NodeContender, Workload } from '../workload';

const types: Record<string, AttentionConfig> = {
  dense: { type: 'dense' },
  'a window of 128': { type: 'dense', window: 128 },
  lisa: { type: 'lisa' },
  'treeformer, fine': { type: 'treeformer' },
  'treeformer, coarse': { type: 'treeformer', variant: 'coarse' },
  zeta: { type: 'zeta' },
  reformer: { type: 'reformer' },
  mra: { type: 'mra' },
  prescoring: { type: 'prescoring' },
};

export const decodeTypes: Workload = (quick) => {
  // CausalLM's defaults. Narrow heads are the hard case: dense attention is cheapest beside the fixed cost of a call.
  const sizes = { vocabularySize: 256, layers: 4, dim: quick ? 16 : 128, heads: 4 };
  // A run is the mean of enough steps to take in the work that a type does only when a chunk or a segment ends.
  const [prompts, steps, warmUp, runs] = quick ? [[140], 2, 1, 1] : [[8192, 32768], 128, 2, 3];
  const contender = (prompt: number, [name, attention]: [string, AttentionConfig]): NodeContender => ({
    name,
    async measure() {
      const maxTokens = steps * (warmUp + runs);
      const model = new CausalLM({ ...sizes, attention, maxLength: prompt + maxTokens });
      const laps = new Laps();
      let done = 0;
      for await (const { id } of model.stream(randomTokens(prompt, sizes.vocabularySize), { maxTokens }))
        if (id !== undefined && ++done % steps === 0) laps.mark();
      return { seconds: laps.seconds.slice(warmUp).map((seconds) => seconds / steps) };
    },
  });
  return prompts.map((prompt) => ({
    title: `one greedy token after a prompt of ${prompt}, ${sizes.layers} layers of width ${sizes.dim} with ${sizes.heads} heads, random weights`,
    baselines: ['dense'],
    contenders: Object.entries(types).map((type) => contender(prompt, type)),
  }));
};
