/**
 * A decoding step of many blocks as one kernel call, where the backend has that kernel. The twenty calls of each
 * `Block.forward` give the same result, but for a few tokens their JavaScript takes longer than their arithmetic.
 */

import { type BlockPlan, type BlockStep, FusedBlock } from '../kernels/definitions/fused-block';
import * as tf from '../kernels/tf';
import { attentionColumns, attrsOf } from '../ops/attention';
import { MultiHead } from './attention/multi-head';
import type { Block } from './block';
import type { FeedForward } from './parts';
import type { Pass } from './pass';

/** With more rows than this, the calls are a small share of the time. */
const mostRows = 64;

interface Plan extends BlockPlan {
  settings: { causal: boolean; window: number; scale: number };
}

const plans = new WeakMap<Block, Plan>();

function planOf(block: Block, attention: MultiHead, ffn: FeedForward, window: number): Plan | undefined {
  const { attentionNorm, ffnNorm, outputNorms, config } = block;
  const { query, key, value, output, norms, host } = attention;
  const { gate, up, down, activation } = ffn;
  // The kernel has one matrix for each linear layer, and its further norms have no bias.
  if ([query, key, value, output, gate, up, down].some((linear) => linear?.lora)) return undefined;
  if ((host.headNorm || config.branchOutputNorm) && config.norm === 'layer') return undefined;
  const parts = {
    ...{ attentionNorm, query, key, value, output, ffnNorm, gate, up, down },
    queryNorm: norms.query,
    keyNorm: norms.key,
    attentionOutputNorm: outputNorms?.attention,
    ffnOutputNorm: outputNorms?.ffn,
  };
  const weights = Object.entries(parts).flatMap(([name, part]) => [
    [name, part?.weight],
    [`${name}Bias`, part?.bias],
  ]);
  const settings = { causal: host.causal, window, scale: (host.queryScale ?? 1) * host.headDim ** -0.5 };
  const own = { epsilon: config.normEpsilon, center: config.norm === 'layer', activation };
  const plan = {
    settings,
    weights: Object.fromEntries(weights.filter(([, tensor]) => tensor)),
    attrs: { ...attrsOf(host.headDim, settings), ...own },
  };
  plans.set(block, plan);
  return plan;
}

/** Makes room in the block's cache, or gives undefined, with nothing changed, if the kernel cannot run the block. */
function stepOf(block: Block, pass: Pass): (BlockStep & { plan: Plan }) | undefined {
  const { attention, ffn } = block;
  if (!(attention instanceof MultiHead && ffn && block.config.normPlacement === 'pre' && !block.cross)) return;
  const reach = attention.denseReach(pass);
  if (!reach) return;
  const [window, known] = [Math.min(reach, pass.window ?? Infinity), plans.get(block)];
  const plan = known?.settings.window === window ? known : planOf(block, attention, ffn, window);
  const room = plan && pass.cache?.makeRoom?.(block.layer, pass.layout);
  const { frequencies } = attention.host;
  return room && { plan, room, angles: frequencies && pass.layout.angles(frequencies) };
}

/** Whether nothing in this pass needs to see or change the inside of a block. */
function isPlain({ layout, cache, random, keyBias, hooks = {} }: Pass): boolean {
  const watched = hooks.tap || hooks.linear || hooks.attend;
  if (!cache || random || keyBias || watched) return false;
  return layout.rows <= mostRows && layout.rows === layout.batch * layout.length;
}

/** Runs as many blocks from `first` on as the kernel can. Undefined, with nothing changed, if that is none. */
export function fusedSteps(blocks: readonly Block[], first: number, x: tf.Tensor2D, pass: Pass) {
  if (!(isPlain(pass) && FusedBlock.available())) return undefined;
  const steps: NonNullable<ReturnType<typeof stepOf>>[] = [];
  for (let i = first; i < blocks.length; i++) {
    const step = stepOf(blocks[i], pass);
    if (!step) break;
    steps.push(step);
  }
  if (steps.length === 0) return undefined;
  const [columns, queryPositions] = [pass.hooks?.columns, pass.layout.positions];
  const [output, ...told] = FusedBlock.run({ x, queryPositions }, { steps, tells: Boolean(columns) });
  for (const [i, { plan, room }] of columns ? steps.entries() : []) {
    const [k, v] = room.stores;
    const compute = () => {
      const keyPositions = tf.tensor(room.positions.slice(), k.shape.slice(0, 3), 'int32');
      return attentionColumns({ q: told[2 * i], k, v, queryPositions, keyPositions }, told[2 * i + 1], plan.settings);
    };
    columns?.(blocks[first + i].layer, compute);
  }
  return { output: output as tf.Tensor2D, count: steps.length };
}
