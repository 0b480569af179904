/** What SADA asks of a base model, and how saved adapters recognise theirs. */
import { describe } from '../../../data/options';
import { isRecord } from '../../../data/storage/storage';
import { fingerprintOf as fingerprintOfWeights } from '../../../training/checkpoint';
import { CausalLM } from '../../text/causal-lm';

export function requireAdaptable(base: CausalLM): void {
  if (!(base instanceof CausalLM))
    throw new Error(`SADA: the base model must be a CausalLM, but got ${describe(base)}.`);
  if (base.weights.size === 0)
    throw new Error('SADA: the base model is disposed. Keep it for as long as its adapters.');
  const other = base.config.attention.find(({ type }) => type !== 'dense');
  if (other) {
    throw new Error(
      `SADA slides a window over dense attention, but the base model has ${other.type}. Swap it with withAttention('dense').`,
    );
  }
}

export function requirePositions({ config }: CausalLM, length: number): void {
  if (config.positions !== 'rotary' && length > config.maxLength) {
    throw new Error(
      `SADA: this takes ${length} positions, but the base model has learned ${config.maxLength}. Use fewer tokens, or a base with rotary positions.`,
    );
  }
}

/** The options that decide what a base model's weights compute. */
export function architectureOf({ config, vocabularySize }: CausalLM): Record<string, unknown> {
  const { seed: _seed, dropout: _dropout, attentionDropout: _rate, maxLength: _length, ...rest } = config;
  return { ...rest, vocabularySize };
}

export const fingerprintOf = (base: CausalLM): Promise<string> => fingerprintOfWeights(base.weights);

/** Refuses a base that is not built like the one recorded in `folder`, and returns the recorded fingerprint. */
export function requireArchitecture(base: CausalLM, recorded: unknown, folder: string): string {
  if (!isRecord(recorded) || !isRecord(recorded.architecture) || typeof recorded.weights !== 'string')
    throw new Error(`The config.json in ${folder} does not describe a base model. Restore it from a copy.`);
  const [saved, now] = [recorded.architecture, architectureOf(base)];
  for (const key of new Set([...Object.keys(saved), ...Object.keys(now)])) {
    const [was, is] = [JSON.stringify(saved[key]), JSON.stringify(now[key])];
    if (was !== is) {
      throw new Error(
        `The adapters in ${folder} are for a base model whose "${key}" is ${was}, but this one's is ${is}. Load them on their own base.`,
      );
    }
  }
  return recorded.weights;
}
