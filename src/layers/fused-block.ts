/**
 * A decoding step of a block as one kernel call, where the backend has that kernel. The twenty calls of `Block.forward`
 * give the same result, but for a few tokens their JavaScript takes a third of the time.
 */

import { type BlockWeights, FusedBlock, type FusedBlockInputs } from '../kernels/definitions/fused-block';
import * as tf from '../kernels/tf';
import { attentionColumns, attrsOf } from '../ops/attention';
import { MultiHead } from './attention/multi-head';
import type { Block } from './block';
import type { Pass } from './pass';

/** With more rows than this, the calls are a small share of the time. */
const mostRows = 64;

/** Each block's inputs are kept and refilled: building an object this large costs as much as a matrix product. */
const inputsByBlock = new WeakMap<Block, FusedBlockInputs>();

function inputsOf(
  block: Block,
  { query, key, value, output, norms }: MultiHead,
  step: Omit<FusedBlockInputs, keyof BlockWeights>,
): FusedBlockInputs {
  const known = inputsByBlock.get(block);
  if (known) return Object.assign(known, step);
  const { attentionNorm, ffnNorm, ffn, outputNorms } = block;
  const inner = {
    queryNorm: norms.query,
    keyNorm: norms.key,
    attentionOutputNorm: outputNorms?.attention,
    ffnOutputNorm: outputNorms?.ffn,
  };
  const parts = { attentionNorm, query, key, value, output, ffnNorm, gate: ffn?.gate, up: ffn?.up, down: ffn?.down };
  const weights = Object.entries({ ...parts, ...inner }).flatMap(([name, part]) => [
    [name, part?.weight],
    [`${name}Bias`, part?.bias],
  ]);
  const inputs = Object.fromEntries([...weights, ...Object.entries(step)].filter(([, tensor]) => tensor));
  inputsByBlock.set(block, inputs);
  return inputs;
}

/** Whether nothing in this pass needs to see or change the inside of a block. */
function isPlain({ layout, random, keyBias, hooks = {} }: Pass): boolean {
  const watched = hooks.tap || hooks.linear || hooks.attend;
  return layout.rows <= mostRows && layout.rows === layout.batch * layout.length && !(random || keyBias || watched);
}

const hasAdapters = ({ query, key, value, output }: MultiHead, { ffn }: Block) =>
  query.lora || key.lora || value.lora || output.lora || ffn?.gate?.lora || ffn?.up.lora || ffn?.down.lora;

/** What `block.forward` gives, or undefined, with nothing changed, if this block or pass does not allow it. */
export function fusedStep(block: Block, x: tf.Tensor2D, pass: Pass): tf.Tensor2D | undefined {
  const { attention, config, layer } = block;
  const { layout, cache } = pass;
  if (!(cache && attention instanceof MultiHead && config.normPlacement === 'pre' && !block.cross)) return;
  // The kernel's further norms have no bias, and it has one matrix for each linear layer.
  const hasInnerNorms = attention.host.headNorm || config.branchOutputNorm;
  if ((hasInnerNorms && config.norm === 'layer') || hasAdapters(attention, block)) return;
  const { ffn } = block;
  const ownReach = attention.denseReach(pass);
  if (!(ffn && ownReach && FusedBlock.available() && isPlain(pass))) return;
  const { causal, frequencies, headDim, queryScale = 1 } = attention.host;
  const reach = Math.min(ownReach, pass.window ?? Infinity);
  const columns = pass.hooks?.columns;
  let y: tf.Tensor2D | undefined;
  cache.appendWith?.(layer, layout, ({ k, v, positions }, at) => {
    const { cos, sin } = (frequencies && layout.angles(frequencies)) ?? {};
    const step = { x, k, v, queryPositions: layout.positions, keyPositions: positions, cos, sin };
    const { normEpsilon: epsilon, norm } = config;
    const own = { epsilon, center: norm === 'layer', activation: ffn.activation, at, tells: Boolean(columns) };
    const settings = { causal, window: reach, scale: queryScale * headDim ** -0.5 };
    const attrs = Object.assign(attrsOf(headDim, settings), own);
    const [out, keys, values, q, lse] = FusedBlock.run(inputsOf(block, attention, step), attrs);
    tf.dispose([k, v]);
    const scored = { q, k: keys, v: values, queryPositions: layout.positions, keyPositions: positions };
    columns?.(layer, () => attentionColumns(scored, lse, settings));
    y = out as tf.Tensor2D;
    return [keys, values] as tf.Tensor4D[];
  });
  return y;
}
