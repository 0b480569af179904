import { CausalLM, SADA } from 'longspan';
import { Laps, randomTokens } from '../measure';
import type { Workload } from '../workload';

export const sada: Workload = (quick) => {
  const sizes = quick
    ? { layers: 2, dim: 32, heads: 2, vocabularySize: 64, maxLength: 64 }
    : { layers: 4, dim: 256, heads: 4, vocabularySize: 2048, maxLength: 2048 };
  const stride = quick ? 4 : 128;

  const measure = (prompt: number, adapted: boolean) => async () => {
    const base = new CausalLM(sizes);
    const tokens = randomTokens(prompt, sizes.vocabularySize);
    const maxTokens = 6 * stride;
    const pieces = adapted
      ? new SADA(base, { stride }).stream(tokens, { maxTokens })
      : base.stream(tokens, { maxTokens, overflow: 'extend' });
    // A lap is a whole stride, so that each includes an eviction. The first takes in the prompt.
    const laps = new Laps();
    let count = 0;
    for await (const { id } of pieces) if (id !== undefined && ++count % stride === 0) laps.mark();
    return { seconds: laps.seconds.slice(1).map((seconds) => seconds / stride) };
  };
  return (quick ? [32] : [2048, 8192, 32768]).map((prompt) => ({
    title: `one greedy token after a prompt of ${prompt}, ${sizes.layers} layers, dim ${sizes.dim}, random weights`,
    baselines: ['full context'],
    contenders: [
      { name: `SADA, window ${2 * stride}`, measure: measure(prompt, true) },
      { name: 'full context', measure: measure(prompt, false) },
    ],
  }));
};
