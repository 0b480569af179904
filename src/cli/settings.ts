/** Sends each flag and `--set` key to the options of the API that have its name. */
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../data/options';
import { isRecord } from '../data/storage/storage';
import type { AnyModel, AttentionChoice } from '../index';
import { type ContextConfig, contextKeys } from '../inference/contexts';
import { resolveAttention } from '../layers/attention/registry';
import { flagName, pick, type RunningFlags } from './flags';

export type Options = Record<string, unknown>;

export class Settings {
  private readonly values: Options;
  private readonly attentionOptions: Options;
  private readonly contextKeys: readonly string[];
  private readonly contextOptions: Options;

  /**
   * @param keys Every option that the command takes. The `--set` keys that remain belong to the context, if it has
   * them, and otherwise to the attention type.
   */
  constructor(
    flags: RunningFlags,
    private readonly keys: readonly string[],
  ) {
    const set = Object.entries(flags.set ?? {});
    const isOwn = (key: string) => key === 'attention' || keys.includes(key);
    this.values = pick(flags, ['attention', ...keys]);
    for (const [key, value] of set.filter(([key]) => isOwn(key))) {
      if (key in this.values && !isDeepStrictEqual(this.values[key], value))
        throw new Error(`${flagName(key)} and --set ${key} disagree. Give one of them.`);
      this.values[key] = value;
    }
    this.contextKeys = this.values.context === undefined ? [] : contextKeys(this.values.context);
    const isContext = (key: string) => this.contextKeys.includes(key.replace(/^context\./, ''));
    const optionsWhere = (belongs: (key: string) => boolean, prefix: RegExp) =>
      Object.fromEntries(
        set.filter(([key]) => !isOwn(key) && belongs(key)).map(([key, value]) => [key.replace(prefix, ''), value]),
      );
    this.contextOptions = optionsWhere(isContext, /^context\./);
    this.attentionOptions = optionsWhere((key) => !isContext(key), /^attention\./);
    if ('type' in this.attentionOptions) throw new Error('Choose the attention type with --attention, not with --set.');
  }

  /** The options under these keys that were given. */
  take(keys: readonly string[]): Options {
    return pick(this.values, keys);
  }

  /** The context that was asked for, if any, with its options. The API checks their values. */
  context(): ContextConfig | undefined {
    const { context } = this.values;
    if (context === undefined) return undefined;
    const config = isRecord(context) ? context : { type: context };
    return { ...config, type: config.type, ...this.contextOptions } as ContextConfig;
  }

  /** The attention that was asked for, with its defaults filled in, or undefined if `current` is to stay. */
  attention(causal: boolean, current: AttentionChoice = 'dense'): AttentionChoice | undefined {
    if (this.values.attention === undefined && Object.keys(this.attentionOptions).length === 0) return undefined;
    const resolve = (one: unknown) => {
      try {
        return resolveAttention({ ...(isRecord(one) ? one : { type: one }), ...this.attentionOptions }, causal);
      } catch (cause) {
        const [, type, key, own] =
          /^(\S+) attention: unknown option (".*")\. The options are (.*)\.$/.exec(messageOf(cause)) ?? [];
        if (!key) throw cause;
        const others = [...new Set([...this.keys, ...this.contextKeys])].sort().join(', ');
        throw new Error(`--set has no key ${key}. The keys of ${type} attention: ${own}. The others: ${others}.`, {
          cause,
        });
      }
    };
    const choice = this.values.attention ?? current;
    return Array.isArray(choice) ? choice.map(resolve) : resolve(choice);
  }

  /** The same for an existing model. */
  attentionFor(model: AnyModel): AttentionChoice | undefined {
    return this.attention(isCausal(model.kind), model.config.attention);
  }

  /** The model with the attention that was asked for. It takes over `model`. */
  swapAttention<Model extends AnyModel>(model: Model): Model {
    const attention = this.attentionFor(model);
    if (attention === undefined) return model;
    // A name alone means more than the same type with its defaults filled in.
    const given =
      Object.keys(this.attentionOptions).length === 0 ? (this.values.attention as AttentionChoice) : attention;
    const swapped = model.withAttention(given) as Model;
    model.dispose();
    return swapped;
  }
}

export const isCausal = (kind: AnyModel['kind']) => ['SASRec', 'HSTU', 'CausalLM'].includes(kind);

/** Refuses any of `given` that differs from what a folder has fixed. */
export function requireSame(given: object, saved: object, folder: string): void {
  for (const [key, value] of Object.entries(given)) {
    const was = (saved as Options)[key];
    if (isDeepStrictEqual(value, was)) continue;
    const before = was === undefined ? 'left out' : JSON.stringify(was);
    throw new Error(
      `"${key}" was ${before} in ${folder}, and cannot change to ${JSON.stringify(value)}. Leave it out.`,
    );
  }
}
