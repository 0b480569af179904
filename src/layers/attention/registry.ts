/** Every attention type, by name. A new paper adds one entry and one member of the options union. */
import { describe, integer, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import * as v from '../../data/valibot';
import type { Parameters } from '../parameters';
import { anchor } from './anchor';
import type { AnchorOptions } from './anchor/options';
import { type DenseOptions, dense } from './dense';
import { flashPrefill } from './flash-prefill';
import type { FlashPrefillOptions } from './flash-prefill/options';
import { type HSTUAttentionOptions, hstu } from './hstu';
import { lisa } from './lisa';
import type { LISAOptions } from './lisa/options';
import { WithLocalWindow } from './local';
import { mminference } from './mminference';
import type { MMInferenceOptions } from './mminference/options';
import { mra } from './mra';
import type { MRAOptions } from './mra/options';
import { type NystromOptions, nystrom } from './nystrom';
import { prescoring } from './prescoring';
import type { PrescoringOptions } from './prescoring/options';
import { reformer } from './reformer';
import type { ReformerOptions } from './reformer/options';
import { star } from './star';
import type { StarOptions } from './star/options';
import { stem } from './stem';
import type { StemOptions } from './stem/options';
import { type TreeformerOptions, treeformer } from './treeformer';
import type { Attention, AttentionSupport, AttentionType, Host } from './types';
import { zeta } from './zeta';
import type { ZETAOptions } from './zeta/options';

/**
 * The options of the types given to `registerAttention`, by name. TypeScript accepts a name once it is declared here:
 * `declare module 'longspan' { interface RegisteredAttention { linear: { epsilon?: number } } }`.
 */
// biome-ignore lint/suspicious/noEmptyInterface: users add to it.
export interface RegisteredAttention {}
type RegisteredConfig = {
  [Name in keyof RegisteredAttention]: { type: Name } & RegisteredAttention[Name];
}[keyof RegisteredAttention];

/** An attention type with its own options. */
export type AttentionConfig =
  | DenseOptions
  | LISAOptions
  | MRAOptions
  | NystromOptions
  | PrescoringOptions
  | StarOptions
  | ReformerOptions
  | StemOptions
  | FlashPrefillOptions
  | AnchorOptions
  | MMInferenceOptions
  | TreeformerOptions
  | ZETAOptions
  | HSTUAttentionOptions
  | RegisteredConfig;
export type AttentionName = AttentionConfig['type'];
export type BuiltInName = Exclude<AttentionName, keyof RegisteredAttention>;

const builtIn: Record<BuiltInName, AttentionType> = {
  dense,
  lisa,
  mra,
  nystrom,
  prescoring,
  star,
  reformer,
  stem,
  'flash-prefill': flashPrefill,
  anchor,
  mminference,
  treeformer,
  zeta,
  hstu,
};

const registry = new Map<unknown, AttentionType>();

/** What each attention type supports, registered ones included. */
export const attentionTypes = {} as Readonly<Record<AttentionName, AttentionSupport>>;

export const isBuiltIn = (name: string): name is BuiltInName => Object.hasOwn(builtIn, name);

export function addAttentionType(name: string, type: AttentionType): void {
  registry.set(name, type);
  const value = Object.freeze(type.supports);
  Object.defineProperty(attentionTypes, name, { value, enumerable: true, configurable: true });
}
for (const [name, type] of Object.entries(builtIn)) addAttentionType(name, type);

function typeNamed(name: unknown): AttentionType {
  const type = registry.get(name);
  if (type) return type;
  const advice =
    typeof name === 'string'
      ? ` If it is a type of your own, first call registerAttention with the name ${describe(name)}.`
      : '';
  throw new Error(
    `The attention type must be one of ${[...registry.keys()].join(', ')}, but got ${describe(name)}.${advice}`,
  );
}

/** Checks a type's name or options and fills in the defaults, so that a saved model never depends on them. */
export function resolveAttention(given: unknown, causal: boolean): AttentionConfig {
  const { type: name, ...options } = (typeof given === 'object' && given ? given : { type: given }) as {
    type?: unknown;
  };
  const type = typeNamed(name);
  if (!type.supports[causal ? 'causal' : 'bidirectional']) {
    const reason = type.unsupported ? `: ${type.unsupported}` : '';
    throw new Error(
      `${name} attention cannot be ${causal ? 'causal' : 'bidirectional'}${reason}. See attentionTypes for those that can.`,
    );
  }
  const entries = type.joinsWindow ? { ...type.options, local: v.optional(integer()) } : type.options;
  return { type: name, ...parseOptions(`${name} attention`, entries, spelledOut(type, options)) } as AttentionConfig;
}

/** Replaces `preset: 'long'` by what it stands for. Options given beside it win. */
function spelledOut({ long }: AttentionType, options: Record<string, unknown>): Record<string, unknown> {
  if (!long || options.preset !== 'long') return options;
  const given = Object.entries(options).filter(([key, value]) => key !== 'preset' && value !== undefined);
  return { ...(typeof long === 'function' ? long(options) : long), ...Object.fromEntries(given) };
}

/** `config` must come from `resolveAttention`. */
export function buildAttention(parameters: Parameters, host: Host, config: AttentionConfig): Attention {
  const type = typeNamed(config.type);
  const method = type.create(parameters, host, { ...config });
  const window = type.joinsWindow && 'local' in config && config.local;
  return window ? new WithLocalWindow(parameters.scope('local'), host, method, window) : method;
}

/** Whether a choice has sparse prefill types, and gives each of them by name alone. No saved config does. */
export function isSparseByName(choice: unknown): boolean {
  const sparse = [choice]
    .flat()
    .map((one) => (isRecord(one) ? one : { type: one }))
    .filter(({ type }) => registry.get(type)?.prefills);
  const isBare = (one: object) => Object.entries(one).every(([key, value]) => key === 'type' || value === undefined);
  return sparse.length > 0 && sparse.every(isBare);
}

/** Refuses attention that would let a next-token loss see its own answers. */
export function requireNoLeak(config: AttentionConfig): void {
  const option = typeNamed(config.type).leak?.({ ...config });
  if (option) {
    throw new Error(
      `${config.type} attention with ${option} lets later tokens change earlier outputs, so it cannot be trained to predict the next token. Leave that option out.`,
    );
  }
}

/** The sizes of the heads, with their defaults, checked against each other. */
export function headSizes(where: string, given: { dim: number; heads: number; keyHeads?: number; headDim?: number }) {
  const { dim, heads, keyHeads = heads, headDim = dim / heads } = given;
  if (!Number.isInteger(headDim)) throw new Error(`${where}: dim (${dim}) must be a multiple of heads (${heads}).`);
  if (heads % keyHeads !== 0)
    throw new Error(`${where}: heads (${heads}) must be a multiple of keyHeads (${keyHeads}).`);
  return { dim, heads, keyHeads, headDim };
}
