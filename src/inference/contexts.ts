/** Every decoding strategy, by name. A new paper adds one entry and one member of the options union. */
import { describe, parseOptions } from '../data/options';
import { isRecord } from '../data/storage/storage';
import { batchMaxContext } from './batch-max';
import type { BatchMaxContextOptions } from './batch-max/options';
import { type ILReOptions, ilre } from './ilre';
import { ltriContext } from './ltri';
import type { LtriContextOptions } from './ltri/options';
import type { ContextPolicy, ContextType } from './policy';
import { type QueryOption, retrievalContext } from './retrieval';
import { type StarContextOptions, starContext } from './star';
import { type YOURAOptions, youra } from './youra';

/** A way to read a long context, with its own options. */
export type ContextConfig =
  | StarContextOptions
  | (ILReOptions & QueryOption)
  | (YOURAOptions & QueryOption)
  | LtriContextOptions
  | BatchMaxContextOptions;
export type ContextName = ContextConfig['type'];

const registry: Record<ContextName, ContextType> = {
  star: starContext,
  ltri: ltriContext,
  'batch-max': batchMaxContext,
  ilre: retrievalContext(ilre),
  youra: retrievalContext(youra),
};

function parse(given: unknown) {
  const { type: name, ...options } = isRecord(given) ? given : { type: given };
  if (typeof name !== 'string' || !Object.hasOwn(registry, name))
    throw new Error(`The context type must be one of ${Object.keys(registry).join(', ')}, but got ${describe(name)}.`);
  return { name, type: registry[name as ContextName], options };
}

/** The names of the options that a strategy takes, given its name or its config. */
export const contextKeys = (given: unknown): string[] => Object.keys(parse(given).type.options);

/** Checks a strategy's name or config, and makes its policy. */
export function contextPolicy(given: unknown): ContextPolicy {
  const { name, type, options } = parse(given);
  return type.create(parseOptions(`${name} context`, type.options, options));
}
