import { flag, integer, oneOf, type Parsed, positive } from '../../../data/options';
import * as v from '../../../data/valibot';
import { mostDirectBuckets } from '../../../ops/reformer/hash';
import { lshLayouts } from '../../../ops/reformer/lsh';
import type { LocalOption } from '../local';

export interface ReformerOptions extends LocalOption {
  type: 'reformer';
  /**
   * 'paper', for 65,536 tokens, sets 8 rounds, 1,024 buckets, chunks of 128, `layout: 'paper'` and a scale of
   * 1/√headDim. Options given beside it win.
   */
  preset?: 'paper';
  /** Independent hashes. A query sees the keys that any of them gives it. Default 4. */
  rounds?: number;
  /** The rounds outside training. Default: the same as `rounds`. */
  evaluationRounds?: number;
  /** 1 or an even number, and above 128 a multiple of 4. About 2 · length / chunkSize is best. Default 16. */
  buckets?: number;
  /** In each round a query sees its own chunk and the one before, and if bidirectional the next. Default 32. */
  chunkSize?: number;
  /**
   * 'bucket', the default, cuts each bucket into chunks. 'paper' cuts the whole sorted sequence, and 'unmasked' also
   * lets a query see other buckets in those chunks. Both let later tokens change earlier outputs.
   */
  layout?: (typeof lshLayouts)[number];
  /** Multiplies the product of a query and a key of length 1. Default 1. */
  scale?: number;
  /** True sees every key without hashing, in time that grows with length squared. Default false. */
  dense?: boolean;
}

const atMost = (limit: number) => v.pipe(integer(), v.maxValue(limit, `at most ${limit}`));
const hashable = (buckets: number) => buckets === 1 || buckets % (buckets > mostDirectBuckets ? 4 : 2) === 0;

export const reformerEntries = {
  preset: v.optional(oneOf(['paper'])),
  rounds: v.optional(atMost(64)),
  evaluationRounds: v.optional(atMost(64)),
  buckets: v.optional(
    v.pipe(atMost(2 ** 20), v.check(hashable, `1 or an even number, and above ${mostDirectBuckets} a multiple of 4`)),
  ),
  chunkSize: v.optional(atMost(2 ** 24)),
  layout: v.optional(oneOf(lshLayouts)),
  scale: v.optional(positive()),
  dense: v.optional(flag(), false),
};

/** A saved model records only its preset and the options given, so these values must never change. */
const presets = {
  default: { rounds: 4, buckets: 16, chunkSize: 32, layout: 'bucket' },
  paper: { rounds: 8, buckets: 1024, chunkSize: 128, layout: 'paper' },
} as const;

type Given = Parsed<typeof reformerEntries>;
export type ReformerSettings = Required<Omit<ReformerOptions, 'type' | 'preset' | 'local'>>;

const layoutOf = ({ layout, preset }: Given) => layout ?? presets[preset ?? 'default'].layout;

export function reformerSettings(options: Given, headDim: number): ReformerSettings {
  const preset = presets[options.preset ?? 'default'];
  const { rounds = preset.rounds, buckets = preset.buckets, chunkSize = preset.chunkSize, dense } = options;
  const { evaluationRounds = rounds, scale = options.preset ? headDim ** -0.5 : 1 } = options;
  return { rounds, evaluationRounds, buckets, chunkSize, layout: layoutOf(options), scale, dense };
}

/** The option that lets later tokens move the borders of earlier tokens' chunks, if there is one. */
export function leakingOption(options: Given): string | undefined {
  if (options.dense || layoutOf(options) === 'bucket') return undefined;
  return options.layout ? `layout: '${options.layout}'` : "preset: 'paper' (unless layout is 'bucket')";
}
