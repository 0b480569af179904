/**
 * LISA with 128 codewords in all, as 8 books of 16: the paper's LISA-128. Its time covers the whole layer, from hidden
 * states to outputs, quantising and projections included. Dense attention is given its queries, keys and values.
 */
import * as tf from '@tensorflow/tfjs';
import { type AttentionConfig, LISAAttention, LISARecommender, lisaPreset, SASRec } from 'longspan';
import { type AttentionCase, fusedAttention, peerAttention } from '../dense-attention';
import { awaitCalls, awaitRuns, Laps, randomTensor, randomTokens } from '../measure';
import type { Comparison, NodeContender, Workload } from '../workload';

const split = { books: 8, codewords: 16 };
const dim = 128;

function lisaLayer({ shape: [batch, , length], causal, backward }: AttentionCase, runs: number): NodeContender {
  return {
    name: 'LISA',
    async measure() {
      const layer = new LISAAttention({ dim, causal, seed: 1, ...split });
      const x = randomTensor([batch, length, dim], 1);
      const upstream = backward ? randomTensor(x.shape, 2) : undefined;
      const forward = (input: tf.Tensor) => layer.apply(input) as tf.Tensor;
      forward(x).dispose();
      const weights = layer.trainableWeights.map((weight) => weight.read());
      const step = () => (backward ? tf.grads(forward)([x, ...weights], upstream) : forward(x));
      return { seconds: await awaitRuns(step, { warmUp: runs, runs }) };
    },
  };
}

const titleOf = ({ shape: [batch, , length], causal, backward }: AttentionCase) =>
  `${causal ? 'causal' : 'bidirectional'}, [${batch}, ${length}, ${dim}], ${split.books} books of ${split.codewords}, ` +
  (backward ? 'forward and backward' : 'forward');

export const lisa: Workload = (quick) =>
  [false, true].flatMap((backward) =>
    [true, false].map((causal): Comparison => {
      const settings: AttentionCase = { shape: [1, 1, quick ? 200 : 16384, dim], causal, backward, warmUp: 1, runs: 3 };
      return {
        title: titleOf(settings),
        baselines: ['PyTorch', 'longspan dense'],
        contenders: [
          lisaLayer(settings, quick ? 1 : 15),
          fusedAttention('longspan dense', settings),
          peerAttention('PyTorch', settings),
        ],
      };
    }),
  );

/** The number of tokens is fixed, as in the paper, so a linear method takes the same time at every length. */
export const lisaLengths: Workload = (quick) =>
  (quick ? [64] : [32, 64, 128, 256, 512, 1024, 4096]).map((length) => {
    const shape: AttentionCase['shape'] = [(quick ? 128 : 16384) / length, 1, length, dim];
    const settings = { shape, causal: true, backward: false, warmUp: quick ? 1 : 15, runs: quick ? 1 : 15 };
    return {
      title: titleOf(settings),
      baselines: ['longspan dense'],
      contenders: [lisaLayer(settings, settings.runs), fusedAttention('longspan dense', settings)],
    };
  });

export const lisaOnline: Workload = (quick) => {
  const [itemCount, warmUp, runs] = quick ? [50, 1, 2] : [3416, 500, 500];
  const after = (events: number): NodeContender => ({
    name: `after ${events} events`,
    async measure() {
      const items = Array.from({ length: itemCount }, (_, i) => String(i));
      const served = await LISARecommender.from(new SASRec({ items, ...lisaPreset({ codewords: 128 }) }));
      const state = await served.observe(served.start(), [...randomTokens(events, itemCount)]);
      const laps = new Laps();
      for (let run = 0; run < warmUp + runs; run++) {
        await served.recommendFor(await served.observe(state, [run % itemCount]));
        laps.mark();
      }
      return { seconds: laps.seconds.slice(warmUp), notes: { 'State (bytes)': state.length } };
    },
  });
  return [
    {
      title: `one event and the top 10 of ${itemCount} items, LISA-Base with 8 books of 128`,
      baselines: ['after 100 events'],
      contenders: [after(100), after(quick ? 200 : 100_000)],
    },
  ];
};

/** The model itself, not its export. The first call quantises the catalogue, and is given apart. */
export const lisaCatalogue: Workload = (quick) => {
  const itemCount = quick ? 100 : 100_000;
  const contender = (name: string, attention: AttentionConfig): NodeContender => ({
    name,
    async measure() {
      const model = new SASRec({ items: Array.from({ length: itemCount }, (_, i) => String(i)), attention });
      const history = Array.from(randomTokens(200, itemCount), String);
      const [first, ...seconds] = await awaitCalls(() => model.recommend(history), { warmUp: 0, runs: quick ? 3 : 60 });
      return { seconds: seconds.slice(seconds.length / 2), notes: { 'First call (ms)': Math.round(1000 * first) } };
    },
  });
  const variants = (['base', 'soft', 'mini'] as const).map((variant) => contender(variant, { type: 'lisa', variant }));
  return [
    {
      title: `the top 10 of ${itemCount} items for a history of 200, from the default SASRec`,
      baselines: ['dense'],
      contenders: [contender('dense', { type: 'dense' }), ...variants],
    },
  ];
};
