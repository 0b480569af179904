import { integer, oneOf, type Parsed } from '../../data/options';
import * as v from '../../data/valibot';
import { world } from '../../training/ranks/world';
import { type AnchorSettings, anchorContents, anchorPlaces } from './anchors';

export interface StarContextOptions {
  type: 'star';
  /** How many tokens at the end of the prompt are the query, which sees everything. Default 64. */
  queryLength?: number;
  /** How many blocks the rest is cut into. Default 4, or under `mpirun` one for each rank. A short context is one. */
  blocks?: number;
  /** The tokens in a block, in place of `blocks`. */
  blockSize?: number;
  /** The tokens put before each block but the first, from 0 to a whole block, which is the default. */
  anchorSize?: number;
  /** Default 'first-block'. */
  anchorContent?: AnchorSettings['anchorContent'];
  /** Default: 'previous-block' if that is the content, and otherwise 'first-block'. */
  anchorPositions?: AnchorSettings['anchorPositions'];
  /** The token that a 'constant' anchor repeats. Default 0. */
  anchorToken?: number;
  /** Fixes the random and shuffled anchors. Default 0. */
  anchorSeed?: number;
  /** Runs the two phases literally, dealing the blocks to this many caches. It changes no result. */
  hosts?: number;
}

export const starEntries = {
  queryLength: v.optional(integer(), 64),
  blocks: v.optional(integer()),
  blockSize: v.optional(integer()),
  anchorSize: v.optional(integer(0)),
  anchorContent: v.optional(oneOf(anchorContents), 'first-block'),
  anchorPositions: v.optional(oneOf(anchorPlaces)),
  anchorToken: v.optional(integer(0), 0),
  anchorSeed: v.optional(integer(0), 0),
  hosts: v.optional(integer()),
};
export type StarOptions = Parsed<typeof starEntries>;

/** Whether blocks must be encoded apart: on hosts, or behind an anchor that is not the first block as it was read. */
export const needsHosts = ({ hosts, anchorContent, anchorPositions = 'first-block' }: StarOptions) =>
  world().size > 1 || hosts !== undefined || anchorContent !== 'first-block' || anchorPositions !== 'first-block';

/** How a context of this length is cut. One too short for blocks to save time is left whole, unless options say how. */
export function blocksOf(options: StarOptions, length: number, maxLength: number) {
  const isWhole = length < Math.min(2048, maxLength / 4) && options.anchorSize === undefined && !needsHosts(options);
  const { blocks = world().size > 1 ? world().size : isWhole ? 1 : 4 } = options;
  const { blockSize = Math.max(1, Math.ceil(length / blocks)) } = options;
  const anchorSize = Math.min(options.anchorSize ?? blockSize, blockSize);
  return { blockSize, anchorSize, count: Math.ceil(length / blockSize) };
}

/** The causal pairs among n tokens. */
export const triangle = (n: number) => (n * (n + 1)) / 2;
