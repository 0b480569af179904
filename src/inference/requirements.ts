/** What contexts ask of a model. Each check is given the context's name, to start its message. */
import type { TransformerConfig } from '../models/config';

export const refusal =
  (name: string) =>
  (problem: string): never => {
    throw new Error(`${name} context: ${problem}.`);
  };

/** @param lastLayer For a context that runs the model no further than this. */
export function requireDense(name: string, { attention }: TransformerConfig, lastLayer?: number): void {
  const other = attention.slice(0, (lastLayer ?? Infinity) + 1).find(({ type }) => type !== 'dense');
  const where = lastLayer === undefined ? '' : ` up to layer ${lastLayer}`;
  if (other)
    refusal(name)(
      `the model has ${other.type} attention, and needs dense${where}. Swap it with withAttention('dense')`,
    );
}

/** For a context that leaves every token at its position. */
export function requirePositions(name: string, config: TransformerConfig, longest: number): void {
  if (config.positions === 'rotary' || longest <= config.maxLength) return;
  refusal(name)(
    `the model has learned ${config.maxLength} positions, too few for a prompt of ${longest} tokens. Shorten the prompt`,
  );
}

/** How far back a dense layer sees, if that is limited. */
export function windowOf({ attention }: TransformerConfig, layer: number): number | undefined {
  const own = attention[layer];
  return own.type === 'dense' ? own.window : undefined;
}

/**
 * A length that a model reads well and quickly: an eighth of `maxLength`, up to the 4,096 that the papers give their
 * long-context models. A short model gets 512, or half of its length if that is less.
 */
export const easyLength = ({ maxLength }: TransformerConfig) =>
  Math.ceil(Math.min(4096, Math.max(maxLength / 8, Math.min(512, maxLength / 2))));
