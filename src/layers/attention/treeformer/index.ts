/**
 * Treeformer (Madaan et al., "Treeformer: Dense Gradient Trees for Efficient Attention Computation", 2023).
 *
 * Queries and keys descend a learned decision tree. Fine attention (eq. 3) is a softmax over the keys in the query's
 * leaf: with even leaves it costs length² / leaves. Coarse attention (eq. 4) mixes the mean values of the nodes on the
 * query's path, and costs length · height.
 *
 * The paper describes encoders only, and does not say how the loss reaches the splits. Ours are the causal forms, the
 * zeros that an empty node gives, the balance loss, and the gradient of the memberships (`TreeCredit`, `TreeMeans`).
 * For fine attention that gradient visits all pairs, unless `learnFrom` limits it to a sample of the queries.
 * For coarse attention it visits every node, so trees that learn cost length · leaves.
 */

import { between, flag, integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import { attendInLeaves } from '../../../ops/treeformer';
import { denseMechanism } from '../dense';
import type { LocalOption } from '../local';
import { type Mechanism, MultiHead } from '../multi-head';
import { sortedSlots } from '../sorted-slots';
import { defineAttention, type Host, presetsBesideLong } from '../types';
import { CoarseAttention } from './coarse';
import { decode } from './decode';
import { Router } from './router';

export interface TreeformerOptions extends LocalOption {
  type: 'treeformer';
  /** Attention within the query's leaf, or a mix of the means along its path. Default 'fine'. */
  variant?: 'fine' | 'coarse';
  /** The levels of a binary tree, which has 2^height leaves. Default 3. */
  height?: number;
  /** In place of `height`: the children of each node, level by level. */
  branching?: readonly number[];
  /**
   * In place of either, the paper's tree: 'bert' has height 2 (coarse: 7), 'lra' 6, and 'k-ary' is [100, 10]. 'long' is
   * ours, and options given beside it win.
   */
  preset?: 'bert' | 'lra' | 'k-ary' | 'long';
  /** Passes no gradient through the routing, which keeps the splits as they are and training sparse. Default false. */
  frozen?: boolean;
  /** The weight of a loss that evens out the leaves. It acts in a model's `fit`, unless frozen. Default 0. */
  balance?: number;
  /**
   * Fine trees learn from about this many queries of each sequence, drawn anew at each step, which makes that gradient
   * linear in length. Default: all of them.
   */
  learnFrom?: number;
}

const mostLevels = 16;
const mostLeaves = 2 ** mostLevels;

const entries = {
  variant: v.optional(oneOf(['fine', 'coarse']), 'fine'),
  height: v.optional(v.pipe(integer(0), v.maxValue(mostLevels, `at most ${mostLevels}`))),
  branching: v.optional(v.array(integer(2), 'an array with the number of children at each level')),
  preset: presetsBesideLong(['bert', 'lra', 'k-ary']),
  frozen: v.optional(flag(), false),
  balance: v.optional(between(0), 0),
  learnFrom: v.optional(integer()),
};

/** The shape of the tree that the options ask for. */
export function branchingOf(options: Omit<TreeformerOptions, 'type'>): number[] {
  const given = (['height', 'branching', 'preset'] as const).filter((name) => options[name] !== undefined);
  if (given.length > 1)
    throw new Error(`treeformer attention: "${given[0]}" and "${given[1]}" both set the tree's shape. Give only one.`);
  if (options.preset === 'k-ary') return [100, 10];
  const heights = { bert: options.variant === 'coarse' ? 7 : 2, lra: 6 };
  const height =
    options.preset === 'bert' || options.preset === 'lra' ? heights[options.preset] : (options.height ?? 3);
  const branching = [...(options.branching ?? new Array<number>(height).fill(2))];
  if (branching.reduce((a, b) => a * b, 1) > mostLeaves)
    throw new Error(`treeformer attention: "branching" [${branching}] gives over ${mostLeaves} leaves. Use fewer.`);
  return branching;
}

/** Beyond this many new tokens, queries do better to share their keys in sorted groups. */
const mostStepTokens = 8;

function fineMechanism(host: Host, router: Router, learnFrom = Infinity): Mechanism {
  const dense = denseMechanism(host);
  return (q, keys, pass) => {
    const { layout, random, window } = pass;
    const isStep = layout.length <= mostStepTokens && router.branching.length > 0 && !router.isWatched(pass);
    const sorted = sortedSlots(pass, host.layer, isStep);
    if (sorted) return decode(q, keys, sorted, router, pass);
    const routes = router.route(q, keys, pass);
    if (router.branching.length === 0) return dense(q, keys, pass);
    const stride = random ? Math.max(1, Math.floor(layout.length / learnFrom)) : 1;
    return attendInLeaves(
      { q, k: keys.k, v: keys.v, queryPositions: layout.positions, keyPositions: keys.positions },
      routes,
      { causal: host.causal, window, stride, ...(random && { dropout: host.dropout, seed: random.bits() }) },
    );
  };
}

export const treeformer = defineAttention({
  joinsWindow: true,
  supports: { causal: true, bidirectional: true, cache: true },
  options: entries,
  long: ({ branching }) => ({ ...(branching === undefined && { height: 5 }), balance: 0.01, learnFrom: 256 }),
  create(parameters, host, options: Parsed<typeof entries>) {
    const router = new Router(parameters.scope('tree'), host, { ...options, branching: branchingOf(options) });
    return options.variant === 'fine'
      ? new MultiHead(parameters, host, fineMechanism(host, router, options.learnFrom))
      : new CoarseAttention(parameters, host, router);
  },
});
