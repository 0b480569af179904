/** What contexts ask of a model. Each check is given the context's name, to start its message. */
import type { TransformerConfig } from '../models/config';

export const refusal =
  (name: string) =>
  (problem: string): never => {
    throw new Error(`${name} context: ${problem}.`);
  };

export function requireDense(name: string, { attention }: TransformerConfig): void {
  const other = attention.find(({ type }) => type !== 'dense');
  if (other)
    refusal(name)(`the model has ${other.type} attention, and needs dense. Swap it with withAttention('dense')`);
}

/** For a context that leaves every token at its position. */
export function requirePositions(name: string, config: TransformerConfig, longest: number, maxTokens: number): void {
  if (config.positions === 'rotary' || longest + maxTokens - 1 <= config.maxLength) return;
  refusal(name)(
    `the model has learned ${config.maxLength} positions, too few for a prompt of ${longest} tokens and ${maxTokens} more. Shorten the prompt or lower maxTokens`,
  );
}
