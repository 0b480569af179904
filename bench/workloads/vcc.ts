import { BERT, BERTClassifier, type TransformerOptions } from 'longspan';
import { awaitRuns, Laps, randomTokens } from '../measure';
import type { NodeContender, Workload } from '../workload';

type Compression = TransformerOptions['compression'];

const vocabularySize = 256;
/** The paper's segments and its 320 VIP tokens, with the first layer local. */
const paper = { type: 'vcc', preset: 'paper', localLayers: 1, vipFirst: 320 } as const;
const tree = { ...paper, segmentSize: [256, 16] };

/** Whole steps of `fit`: embeddings, selection, blocks, rebuilding the tokens, backward pass and optimizer. */
function training(name: string, length: number, compression?: Compression): NodeContender {
  const [warmUp, runs] = [1, 3];
  return {
    name,
    async measure() {
      const sizes = { dim: 64, heads: 1, layers: 4, maxLength: length, dropout: 0 };
      const model = new BERTClassifier({ ...sizes, vocabularySize, labels: ['a', 'b'], compression });
      const example = { text: randomTokens(length, vocabularySize), label: 'a' };
      const laps = new Laps();
      const options = { epochs: warmUp + runs, batchSize: 1, validation: 0, tokenDropout: 0, progress: false };
      await model.fit([example], { ...options, onStep: () => laps.mark() });
      return { seconds: laps.seconds.slice(warmUp) };
    },
  };
}

function encoding(name: string, length: number, sizes: TransformerOptions, compression?: Compression): NodeContender {
  return {
    name,
    async measure() {
      const model = new BERT({ ...sizes, vocabularySize, maxLength: length, compression });
      const tokens = randomTokens(length, vocabularySize);
      return { seconds: await awaitRuns(() => model.hiddenStates(tokens), { warmUp: 1, runs: length > 8192 ? 1 : 9 }) };
    },
  };
}

export const vcc: Workload = (quick) => {
  const length = quick ? 1200 : 16384;
  return [
    {
      title: `a training step of a whole encoder, 4 layers, dim 64, length ${length}`,
      baselines: ['dense'],
      contenders: [
        training('VCC, k 16, h 44', length, paper),
        training('VCC, k 16, h 176', length, { ...paper, expanded: 176 }),
        training('dense', length),
      ],
    },
  ];
};

export const vccMemory: Workload = (quick) => {
  const length = quick ? 1200 : 131072;
  const sizes = { dim: 256, heads: 4, layers: 4 };
  return [
    {
      title: `encoding ${length} tokens, 4 layers, dim 256`,
      contenders: [
        encoding('VCC, k 16, h 44', length, sizes, paper),
        encoding('VCC, tree of 256 and 16, h 44', length, sizes, tree),
      ],
    },
  ];
};

/** The model of the lookup experiment, at each length. */
export const vccLengths: Workload = (quick) =>
  (quick ? [256] : [256, 1024, 4096, 8192]).map((length) => {
    const sizes = { dim: 32, heads: 2, layers: 3 };
    const compression = { type: 'vcc', localSize: 64, segmentSize: 8, expanded: 4, vipFirst: 1 } as const;
    return {
      title: `encoding ${length} tokens, 3 layers, dim 32`,
      baselines: ['dense'],
      contenders: [encoding('VCC, k 8, h 4', length, sizes, compression), encoding('dense', length, sizes)],
    };
  });
