/**
 * A decoding step in few kernel calls, where the backend has those kernels: one for many blocks with dense attention, and
 * otherwise one for all that follows a block's attention. The twenty calls of each `Block.forward` give the same result,
 * but for a few tokens their JavaScript takes longer than their arithmetic.
 */

import {
  type BlockPlan,
  type BlockStep,
  FinishBlock,
  type FinishPlan,
  FusedBlock,
} from '../kernels/definitions/fused-block';
import * as tf from '../kernels/tf';
import { attentionColumns, attrsOf } from '../ops/attention';
import { MultiHead } from './attention/multi-head';
import type { Block } from './block';
import { isPlainStep, type Pass } from './pass';

type Plan = BlockPlan & { settings: { causal: boolean; window: number; scale: number } };

type Parts = Record<string, { weight: tf.Tensor; bias?: tf.Tensor } | undefined>;

const plans = new WeakMap<Block, Plan>();
const finishPlans = new WeakMap<Block, FinishPlan>();

function weightsOf(parts: Parts) {
  const weights = Object.entries(parts).flatMap(([name, part]) => [
    [name, part?.weight],
    [`${name}Bias`, part?.bias],
  ]);
  return Object.fromEntries(weights.filter(([, tensor]) => tensor));
}

/** The kernels have one matrix for each linear layer, and no bias in the norms of heads and of outputs. */
function finishPlanOf(block: Block): FinishPlan | undefined {
  const { ffn, ffnNorm, outputNorms, config } = block;
  if (!ffn || config.normPlacement !== 'pre' || block.cross) return undefined;
  const { gate, up, down, activation } = ffn;
  if (gate?.lora || up.lora || down.lora || (outputNorms && config.norm === 'layer')) return undefined;
  const plan = finishPlans.get(block) ?? {
    weights: weightsOf({
      ffnNorm,
      gate,
      up,
      down,
      attentionOutputNorm: outputNorms?.attention,
      ffnOutputNorm: outputNorms?.ffn,
    }),
    attrs: { epsilon: config.normEpsilon, center: config.norm === 'layer', activation },
  };
  finishPlans.set(block, plan);
  return plan;
}

function planOf(block: Block, attention: MultiHead, window: number): Plan | undefined {
  const [{ attentionNorm, config }, finish] = [block, finishPlanOf(block)];
  const { query, key, value, output, norms, host } = attention;
  if (!finish || [query, key, value, output].some(({ lora }) => lora)) return undefined;
  if (host.headNorm && config.norm === 'layer') return undefined;
  const own = weightsOf({ attentionNorm, query, key, value, output, queryNorm: norms.query, keyNorm: norms.key });
  const settings = { causal: host.causal, window, scale: (host.queryScale ?? 1) * host.headDim ** -0.5 };
  const plan = {
    settings,
    weights: { ...own, ...finish.weights },
    attrs: { ...attrsOf(host.headDim, settings), ...finish.attrs },
  };
  plans.set(block, plan);
  return plan;
}

/** Makes room in the block's cache, or gives undefined, with nothing changed, if the kernel cannot run the block. */
function stepOf(block: Block, pass: Pass): (BlockStep & { plan: Plan }) | undefined {
  const { attention } = block;
  if (!(attention instanceof MultiHead)) return;
  const reach = attention.denseReach(pass);
  if (!reach) return;
  const [window, known] = [Math.min(reach, pass.window ?? Infinity), plans.get(block)];
  const plan = known?.settings.window === window ? known : planOf(block, attention, window);
  const room = plan && pass.cache?.makeRoom?.(block.layer, pass.layout);
  const { frequencies } = attention.host;
  return room && { plan, room, angles: frequencies && pass.layout.angles(frequencies) };
}

/** Runs as many blocks from `first` on as the kernel can. Undefined, with nothing changed, if that is none. */
export function fusedSteps(blocks: readonly Block[], first: number, x: tf.Tensor2D, pass: Pass) {
  if (!(isPlainStep(pass) && !pass.hooks?.attend && FusedBlock.available())) return undefined;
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

/** `block.forward` with any attention. Undefined, with nothing changed, if the kernel cannot finish this block. */
export function finishedStep(block: Block, x: tf.Tensor2D, pass: Pass): tf.Tensor2D | undefined {
  const plan = isPlainStep(pass) && FinishBlock.available() && finishPlanOf(block);
  if (!plan) return undefined;
  return tf.tidy(() => FinishBlock.run({ x, attended: block.attend(block.attentionNorm.forward(x), pass) }, { plan }));
}
