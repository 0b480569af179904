import { flag, integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import type { LocalOption } from '../local';
import { presetsBesideLong } from '../types';

export interface MRAOptions extends LocalOption {
  type: 'mra';
  /**
   * 'paper' has the settings for 4,096 tokens: blocks of 32, 16 to a row, 1 first and 5 diagonal.
   * 'long' has 8 to a row and 3 diagonal. Options beside a preset win.
   */
  preset?: 'paper' | 'long';
  /** Tokens in a block, b. A list such as [16, 4] gives several scales, each a multiple of the next. Default 16. */
  blockSize?: number | number[];
  /** The tiles to refine, as an average for each row of blocks: one number, or one for each scale. Default 8. */
  blocksPerRow?: number | number[];
  /** True is MRA-2-s, which leaves out the tiles that were not refined. Default false. */
  sparse?: boolean;
  /** 'relative', the default, ranks a tile by its logit less the largest in its row. 'raw' ranks by the logit. */
  ranking?: 'relative' | 'raw';
  /** The width of a band of tiles around the diagonal that are refined first: an odd number, or 0. Default 3. */
  diagonalBlocks?: number;
  /** The rows and columns of this many leading blocks are refined first. Default 0. */
  firstBlocks?: number;
}

const wanted = 'a whole number of at least 1, or a list of them with one for each scale';
const perScale = v.union([integer(), v.pipe(v.array(integer()), v.minLength(1, wanted))], wanted);
const listOf = (given: number | number[]) => [given].flat();

export const mraEntries = {
  preset: presetsBesideLong(['paper']),
  blockSize: v.optional(perScale),
  blocksPerRow: v.optional(perScale),
  sparse: v.optional(flag(), false),
  ranking: v.optional(oneOf(['relative', 'raw']), 'relative'),
  diagonalBlocks: v.optional(
    v.pipe(
      integer(0),
      v.check((width) => width === 0 || width % 2 === 1, 'an odd number, or 0 for no band'),
    ),
  ),
  firstBlocks: v.optional(integer(0)),
};

/** A saved model records only its preset and the options given, so these values must never change. */
const presets = {
  default: { blockSize: 16, blocksPerRow: 8, diagonalBlocks: 3, firstBlocks: 0 },
  paper: { blockSize: 32, blocksPerRow: 16, diagonalBlocks: 5, firstBlocks: 1 },
};

export interface Scale {
  /** Tokens in a block. */
  size: number;
  /** Tiles to refine for each row of blocks. */
  budget: number;
}

export interface MRASettings
  extends Required<Pick<MRAOptions, 'sparse' | 'ranking' | 'diagonalBlocks' | 'firstBlocks'>> {
  /** From the coarsest on. Single tokens follow the last. */
  scales: Scale[];
}

/** Fills in the preset, and checks the options against each other. */
export function mraSettings(options: Parsed<typeof mraEntries>, causal: boolean): MRASettings {
  const preset = presets[options.preset ?? 'default'];
  const { blockSize = preset.blockSize, blocksPerRow = preset.blocksPerRow, sparse, ranking } = options;
  const { diagonalBlocks = preset.diagonalBlocks, firstBlocks = preset.firstBlocks } = options;
  const sizes = listOf(blockSize);
  const budgets = Array.isArray(blocksPerRow) ? blocksPerRow : sizes.map(() => blocksPerRow);
  if (sizes.some((size, i) => i > 0 && (size >= sizes[i - 1] || sizes[i - 1] % size !== 0))) {
    throw new Error(
      `mra attention: each "blockSize" must be a larger multiple of the next, as in [16, 4], but got [${sizes.join(', ')}].`,
    );
  }
  if (budgets.length !== sizes.length) {
    throw new Error(
      `mra attention: "blocksPerRow" lists ${budgets.length} budgets, but "blockSize" has ${sizes.length}. Give one number, or one for each scale.`,
    );
  }
  if (causal && sizes.length > 1) {
    throw new Error(
      `mra attention: the causal form has one scale of blocks, but "blockSize" lists ${sizes.length}. Give one number.`,
    );
  }
  return {
    scales: sizes.map((size, i) => ({ size, budget: budgets[i] })),
    sparse,
    ranking,
    diagonalBlocks,
    firstBlocks,
  };
}
