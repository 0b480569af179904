/** What the methods share that choose parts of a context for a query, and have the model read those as a new prompt. */

import { integer, type Parsed } from '../data/options';
import type { TextRange } from '../data/text/sentences';
import type { Tokenizer } from '../data/tokenizers/tokenizer';
import * as v from '../data/valibot';
import type { TokenNetwork } from '../models/language';
import { copyingLayer } from './copying';
import { Pace } from './pace';
import { type ContextType, fullContext, type Reader } from './policy';
import { requireDense, windowOf } from './requirements';

export type Ids = readonly number[];

/** The text behind some tokens, and each token's place in it. */
export interface Source {
  text: string;
  offsets: readonly TextRange[];
}

/** The tokens of a context from `from` up to `to`. */
export interface Span {
  from: number;
  to: number;
  /** Its place in the source, if that is known better than its tokens tell. */
  range?: TextRange;
}

export interface ScoredSpan extends Span {
  score: number;
}

/** A query, and the context that it is about, which is not empty. */
export interface Asked {
  context: Ids;
  query: Ids;
  source?: Source;
}

/** A method that is set up for one model. */
export interface Retriever {
  /** Whether this context would be kept whole, whatever the query. */
  keepsAll(context: Ids): boolean;
  /** For each query, the parts to keep, in order. What several contexts begin with is read once. */
  select(asked: readonly Asked[], pace?: Pace): Promise<ScoredSpan[][]>;
  /** What goes in the gap after a kept part, if the next was not its neighbour. Default: nothing. */
  between?(context: Ids, before: Span): Ids;
}

export interface RetrievalType<Entries extends v.ObjectEntries = v.ObjectEntries> {
  name: string;
  options: Entries;
  open(network: TokenNetwork, options: Parsed<Entries>, tokenizer?: Tokenizer): Retriever;
}

export const defineRetrieval = <Entries extends v.ObjectEntries>(type: RetrievalType<Entries>) => type;

/** What a retrieval method also takes as a `context` of `generate`, where the question is not given apart. */
export interface QueryOption {
  /** How many tokens at the end of the prompt are the query. Default 64, or a quarter of `maxLength` if that is less. */
  queryLength?: number;
}

/** A number of tokens, or Infinity. */
export const tokenLimit = (min = 1) =>
  v.union([integer(min), v.literal(Infinity)], `a whole number of at least ${min}, or Infinity`);

/** A share of the length that the model was trained on, in tokens. */
export const shareOfLength = ({ body }: TokenNetwork, share: number) => Math.ceil(share * body.config.maxLength);

/**
 * Checks the layer whose attention is to be read, and gives a function that finds it if none was named: that of the
 * head that copies best, or else `fallback`.
 */
export function layerFinder(name: string, network: TokenNetwork, given: number | undefined, fallback: number) {
  const { config } = network.body;
  if (given !== undefined && given >= config.layers)
    throw new Error(`${name}: "layer" must be from 0 to ${config.layers - 1}, but got ${given}.`);
  requireDense(name, config, given ?? 0);
  let layer = given;
  return async (pace: Pace): Promise<number> => {
    // A layer with a window never learned to look far.
    const far = [...config.attention.keys()].filter((at) => windowOf(config, at) === undefined);
    layer ??=
      (await copyingLayer(network, pace.silent())) ?? far.find((at) => at >= fallback) ?? far.at(-1) ?? fallback;
    requireDense(name, config, layer);
    return layer;
  };
}

const isWhole = (retriever: Retriever, context: Ids) => context.length === 0 || retriever.keepsAll(context);

/** Each prompt as the kept parts of its context and then its query, and where in it those are. */
export async function shortened(
  retriever: Retriever,
  prompts: readonly Ids[],
  queryLength: number,
  pace?: Pace,
): Promise<{ ids: Ids; runs: Span[] }[]> {
  const all = prompts.map((prompt) => ({ context: prompt.slice(0, -queryLength), query: prompt.slice(-queryLength) }));
  const asked = all.filter(({ context }) => !isWhole(retriever, context));
  const selected = asked.length > 0 ? await retriever.select(asked, pace) : [];
  return all.map((one, i) => {
    const { context, query } = one;
    const spans: Span[] = selected[asked.indexOf(one)] ?? [{ from: 0, to: context.length }];
    const kept = spans.flatMap(({ from, to }, j) => [
      ...(j > 0 && from > spans[j - 1].to ? (retriever.between?.(context, spans[j - 1]) ?? []) : []),
      ...context.slice(from, to),
    ]);
    const runs: Span[] = [];
    for (const { from, to } of [...spans, { from: context.length, to: prompts[i].length }]) {
      const last = runs.at(-1);
      if (last?.to === from) last.to = to;
      else runs.push({ from, to });
    }
    return { ids: [...kept, ...query], runs };
  });
}

/** The share of a read's progress that choosing takes. The rest is the model's reading of what was chosen. */
const choosingShare = 0.9;

/** A retrieval method as a `context` of `generate`. */
export function retrievalContext(type: RetrievalType): ContextType {
  return {
    options: { ...type.options, queryLength: v.optional(integer()) },
    create: ({ queryLength, ...options }) => ({
      open(network, prompts, maxTokens, hooks, tokenizer) {
        const retriever = type.open(network, options, tokenizer);
        const { positions, maxLength } = network.body.config;
        let reader: Reader | undefined;
        let short: Awaited<ReturnType<typeof shortened>> = [];
        const textOf = (ids: Ids) => tokenizer?.decode(ids.filter((id) => id < tokenizer.size)) ?? '';
        return {
          async read(tokens, pace = new Pace()) {
            if (reader) return reader.read(tokens, pace);
            const tail = Number(queryLength ?? Math.min(64, shareOfLength(network, 1 / 4)));
            const total = tokens.reduce((sum, { length }) => sum + length, 0);
            const chosen = tokens.every((prompt) => isWhole(retriever, prompt.slice(0, -tail)))
              ? 0
              : choosingShare * total;
            short = await shortened(retriever, tokens, tail, pace.part(0, chosen, total));
            const kept = short.map(({ ids }) => ids);
            const long = kept.find(({ length }) => length > maxLength);
            if (long && positions !== 'rotary') {
              throw new Error(
                `${type.name}: the model has learned ${maxLength} positions, but what is kept of the prompt has ${long.length} tokens. Lower "budget" or "queryLength".`,
              );
            }
            reader = fullContext().open(network, kept, maxTokens, hooks);
            const logits = await reader.read(kept, pace.part(chosen, total, total));
            await pace.rest(total, total);
            return logits;
          },
          kept: (i) =>
            short[i] && {
              promptTokens: prompts[i].length,
              tokens: short[i].ids.length,
              passages: short[i].runs.map((run) => ({ ...run, text: textOf(prompts[i].slice(run.from, run.to)) })),
            },
          dispose: () => reader?.dispose(),
        };
      },
    }),
  };
}
