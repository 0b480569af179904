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
export function requirePositions(name: string, config: TransformerConfig, longest: number, maxTokens: number): void {
  if (config.positions === 'rotary' || longest + maxTokens - 1 <= config.maxLength) return;
  refusal(name)(
    `the model has learned ${config.maxLength} positions, too few for a prompt of ${longest} tokens and ${maxTokens} more. Shorten the prompt or lower maxTokens`,
  );
}
