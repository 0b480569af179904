/**
 * Hu et al., "LoRA: Low-Rank Adaptation of Large Language Models" (2021).
 *
 * A frozen matrix W acts as W + (alpha / rank) · B · A, and only A [rank, inputs] and B [outputs, rank] are trained. B
 * starts at zero, so new adapters change nothing. The paper adapts attention alone; we default to every linear layer.
 */

import { integer, oneOf, type Parsed, parseOptions, positive } from '../data/options';
import * as v from '../data/valibot';
import type { Parameters } from './parameters';

const targetNames = ['query', 'key', 'value', 'output', 'gate', 'up', 'down'] as const;

export interface LoRAOptions {
  /** Default 8. */
  rank?: number;
  /** What an adapter adds is multiplied by alpha / rank. Default 16. */
  alpha?: number;
  /** The linear layers of each block to adapt. Default: all. */
  targets?: readonly (typeof targetNames)[number][];
}

const list = `a list of some of ${targetNames.join(', ')}`;
const entries = {
  rank: v.optional(integer(), 8),
  alpha: v.optional(positive(), 16),
  targets: v.optional(v.pipe(v.array(oneOf(targetNames), list), v.nonEmpty(list))),
};
export type LoRAConfig = Parsed<typeof entries>;

export function resolveLoRA(given: unknown): LoRAConfig {
  const { rank, alpha, targets } = parseOptions('LoRA', entries, given);
  return { rank, alpha, ...(targets && { targets: targetNames.filter((name) => targets.includes(name)) }) };
}

export const isAdapterWeight = (name: string) => /\.lora[AB]$/.test(name);

/** Gives the chosen layers of a model that is fully built their adapters. */
export function addAdapters({ linears }: Parameters, { rank, alpha, targets }: LoRAConfig): void {
  const inBlocks = [...linears].flatMap(([name, layer]) => {
    const part = /\bblocks\.\d+\.\w+\.(\w+)\./.exec(name)?.[1];
    return part ? [{ part, layer }] : [];
  });
  const absent = targets?.find((target) => !inBlocks.some(({ part }) => part === target));
  if (absent) throw new Error(`LoRA: this model's blocks have no "${absent}" layer. Take it out of the targets.`);
  for (const { part, layer } of inBlocks)
    if (!targets || targets.some((target) => target === part)) layer.adapt(rank, alpha / rank);
}
