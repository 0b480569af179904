import { CausalLM, type ContextConfig } from 'longspan';
import { type AttentionCase, fusedAttention } from '../dense-attention';
import { layerContender } from '../layer';
import type { Repeats } from '../measure';
import type { NodeContender, Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';

function firstToken(name: string, length: number, { warmUp, runs }: Repeats, context?: ContextConfig): NodeContender {
  return {
    name,
    async measure() {
      const model = new CausalLM({ vocabularySize: 512, dim: 128, layers: 2, heads: 2, maxLength: length + 1 });
      const prompt = Array.from({ length }, (_, i) => (i * i) % 509);
      const seconds: number[] = [];
      for (let run = 0; run < warmUp + runs; run++) {
        const started = performance.now();
        await model.generate(prompt, { maxTokens: 1, context });
        seconds.push((performance.now() - started) / 1000);
      }
      return { seconds: seconds.slice(warmUp) };
    },
  };
}

/** Blocks of 1,152 keep 10% of the causal pairs of 32,768 tokens. */
export const star: Workload = (quick) => {
  const [length, blockSize] = quick ? [512, 64] : [32768, 1152];
  const repeats = quick ? { warmUp: 0, runs: 1 } : { warmUp: 2, runs: 5 };
  const settings: AttentionCase = { shape: [1, 1, length, dim], causal: true, backward: false, ...repeats };
  const query = { type: 'star', blockSize, contextLength: length - 64 } as const;
  return [
    {
      title: `causal, one head of ${dim}, length ${length}, forward`,
      baselines: [fused],
      contenders: [
        layerContender(`Star layer, blocks of ${blockSize}, a query of 64`, query, settings),
        layerContender("Star layer, the paper's four blocks", { type: 'star', preset: 'paper' }, settings),
        fusedAttention(fused, settings),
      ],
    },
    {
      title: `time to the first token, 2 layers of width 128, a prompt of ${length}`,
      baselines: ['dense'],
      contenders: [
        firstToken(`two phases, blocks of ${blockSize}`, length, repeats, { type: 'star', blockSize }),
        firstToken('two phases, four blocks', length, repeats, { type: 'star' }),
        firstToken('dense', length, repeats),
      ],
    },
  ];
};
