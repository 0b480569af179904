import { CausalLM, calibrateBatchMax } from 'longspan';
import { firstToken } from '../first-token';
import { Laps, median, megabytes, randomTokens } from '../measure';
import type { NodeContender, Workload } from '../workload';

export const ltri: Workload = (quick) => {
  const context = { type: 'ltri', window: 512, blockSize: 128, topBlocks: 4 } as const;
  const model = { dim: 128, layers: 2, heads: 2, maxLength: 2048 };
  const repeats = { warmUp: quick ? 0 : 1, runs: quick ? 1 : 3 };
  return (quick ? [1024] : [8192, 32768]).map((length) => ({
    title: `time to the first token, 2 layers of width 128, a prompt of ${length}`,
    baselines: ['dense'],
    contenders: [
      firstToken('Ltri-LLM, a window of 512 and 4 blocks of 128', { model, length, ...repeats }, context),
      firstToken('dense', { model, length, ...repeats }),
    ],
  }));
};

/** Each method gets the largest batch that fits the memory in which the full cache holds two prompts. */
export const batchMax: Workload = (quick) => {
  const sizes = quick
    ? { layers: 2, dim: 32, heads: 2, vocabularySize: 64 }
    : { layers: 4, dim: 512, heads: 8, keyHeads: 4, vocabularySize: 8192 };
  // The lengths and caps are those whose quality experiments/batch-max.ts measures.
  const [promptLength, maxTokens] = quick ? [64, 4] : [448, 64];
  const caps = quick ? [{ budget: 16 }] : [{ budget: 336, chunkSize: 56 }, { budget: 128 }];

  const contender = (
    name: string,
    options: Omit<Parameters<typeof calibrateBatchMax>[2], 'maxBytes'>,
  ): NodeContender => ({
    name,
    async measure() {
      const model = new CausalLM({ ...sizes, maxLength: promptLength + maxTokens });
      const prompt = randomTokens(promptLength, sizes.vocabularySize);
      const samples = [{ prompt, answer: prompt.subarray(0, maxTokens) }];
      const roomy = await calibrateBatchMax(model, samples, { variant: 'full', maxBytes: 2 ** 40 });
      const maxBytes = (2 * roomy.bytes) / roomy.batchSize;
      const { batchSize, context } = await calibrateBatchMax(model, samples, { ...options, maxBytes });
      const prompts = new Array(batchSize).fill(prompt);
      await model.generate(prompt, { context, maxTokens: 2 });
      const laps = new Laps();
      let peak = 0;
      for (let run = 0; run < (quick ? 1 : 3); run++) {
        const [{ memory: used }] = await model.generateBatch(prompts, { context, maxTokens });
        peak = batchSize * (used?.peakCacheBytes ?? 0);
        laps.mark();
      }
      const seconds = laps.seconds.map((whole) => whole / (batchSize * maxTokens));
      const notes = {
        'Tokens/s': Math.round(1 / median(seconds)),
        Batch: batchSize,
        'Allowed, MB': megabytes(maxBytes),
        'Peak cache, MB': megabytes(peak),
      };
      return { seconds, notes };
    },
  });
  return [
    {
      title: `one of ${maxTokens} new tokens after prompts of ${promptLength}, prefill included, at equal memory, ${sizes.layers} layers of width ${sizes.dim}, random weights`,
      baselines: ['full cache', 'decoding-only eviction'],
      contenders: [
        ...caps.map((cap) => contender(`Batch-Max, a cap of ${cap.budget}`, cap)),
        contender('full cache, read in chunks', { variant: 'chunked' }),
        contender('full cache', { variant: 'full' }),
        contender('decoding-only eviction', { variant: 'decode-only' }),
      ],
    },
  ];
};
