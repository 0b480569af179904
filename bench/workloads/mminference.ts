import * as tf from '@tensorflow/tfjs';
import { patternedMechanism } from '../../dist/layers/attention/mminference';
import { fold, regionsOf } from '../../dist/layers/attention/mminference/boundaries';
import { type MMInferenceOptions, mminferenceSettings } from '../../dist/layers/attention/mminference/options';
import { keysOf } from '../../dist/layers/attention/multi-head';
import { Layout } from '../../dist/layers/layout';
import type { Hooks } from '../../dist/layers/pass';
import { awaitRuns, median } from '../measure';
import type { NodeContender, Workload } from '../workload';
import {
  type Case,
  densityOf,
  host,
  levelFor,
  percent,
  prefillCase,
  repeats,
  structured,
  versusDense,
} from './stem-flash-prefill-anchor';

/** From the sparsest at 0 to well above 10% at 1. */
type Dial = (level: number) => Partial<MMInferenceOptions>;

/** Each pattern's lines are fixed, and its window or its columns make up the rest of the density. */
function dials({ length }: Case): Record<string, Dial> {
  const share = (level: number) => Math.ceil((level * length) / 8);
  const lines = { pattern: 'grid', stride: 256 } as const;
  return {
    'A-shape': (level) => ({ pattern: 'a-shape', sinks: length / 256, window: share(level) }),
    'Vertical-Slash': (level) => ({
      sinks: 4,
      window: length / 256,
      diagonals: Math.ceil(length / 4096),
      columns: share(level),
    }),
    'Grid, frames of 256': (level) => ({ ...lines, window: share(level) }),
    'Grid, frames of 32': (level) => ({ ...lines, stride: 32, window: share(level) }),
    'Grid, stride searched from 32 to 64': (level) => ({
      pattern: 'grid',
      minStride: 32,
      maxStride: 64,
      window: share(level),
    }),
    'Grid, Q-boundary': (level) => ({ ...lines, boundary: 'q', window: share(level) }),
    'Grid, 2D-boundary': (level) => ({ ...lines, boundary: '2d', window: share(level) }),
  };
}

function contender(name: string, dial: Dial, sizes: Case): NodeContender {
  const { length, blockSize } = sizes;
  const settingsAt = (level: number) =>
    mminferenceSettings({ type: 'mminference', preset: 'paper', blockSize, ...dial(level) }, host);
  return {
    name,
    async measure() {
      const heads = structured(sizes);
      const layout = Layout.packed([length]);
      // Eight stretches of frames, each followed by a third as much text.
      const modalities = Int32Array.from({ length }, (_, i) => Number(i % (length / 8) < (3 * length) / 32));
      const runAt = (level: number) => {
        const mechanism = patternedMechanism(host, settingsAt(level));
        return (hooks?: Hooks) =>
          mechanism(heads.q, keysOf(0, heads.k, heads.v, { layout }), { layout, modalities, hooks });
      };
      const level = await levelFor((at) => densityOf(runAt(at)));
      const run = runAt(level);
      const seconds = await awaitRuns(() => run(), repeats);

      const { groups, ...job } = settingsAt(level);
      const tokens = fold({ ...heads, lengths: tf.tensor1d([length]), modalities: [modalities] }, [0]);
      const regions = regionsOf(tokens, groups[0], job).flat();
      const select = () =>
        regions.flatMap((region) => region.select(region.chunks()[0]).listing.sweeps.map(({ runs }) => runs));
      const selection = percent(median(await awaitRuns(select, repeats)) / median(seconds));
      return { seconds, notes: { density: percent(await densityOf(run)), selection } };
    },
  };
}

/** Each kind of head in the paper's form, with the estimate and the permutations included, at 10% density. */
export const mminference: Workload = (quick) => {
  const sizes = prefillCase(quick);
  return [
    versusDense(
      sizes,
      Object.entries(dials(sizes)).map(([name, dial]) => contender(name, dial, sizes)),
    ),
  ];
};
