/** What the methods share that choose parts of a context for a query, and have the model read those as a new prompt. */

import { integer, type Parsed } from '../data/options';
import type { TextRange } from '../data/text/sentences';
import type { Tokenizer } from '../data/tokenizers/tokenizer';
import * as v from '../data/valibot';
import type { TokenNetwork } from '../models/language';
import { type ContextType, fullContext, type Reader } from './policy';
import { requireDense } from './requirements';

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

/** A method that is set up for one model. */
export interface Retriever {
  /** Whether this context would be kept whole, whatever the query. */
  keepsAll(context: Ids): boolean;
  /** For each query, the parts to keep, in order. The context, which is not empty, is read once for all of them. */
  select(context: Ids, queries: readonly Ids[], source?: Source): Promise<ScoredSpan[][]>;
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

/** Refuses a layer whose attention scores cannot be read. */
export function checkLayer(name: string, { body }: TokenNetwork, layer: number): void {
  const { layers } = body.config;
  if (layer >= layers) throw new Error(`${name}: "layer" must be from 0 to ${layers - 1}, but got ${layer}.`);
  requireDense(name, body.config, layer);
}

/** Each prompt as the kept parts of its context and then its query. Prompts with the same context share its reading. */
export async function shortened(retriever: Retriever, prompts: readonly Ids[], queryLength: number): Promise<Ids[]> {
  const groups = new Map<string, number[]>();
  for (const [i, prompt] of prompts.entries()) {
    const key = prompt.slice(0, -queryLength).join();
    groups.set(key, [...(groups.get(key) ?? []), i]);
  }
  const results = [...prompts];
  for (const members of groups.values()) {
    const context = prompts[members[0]].slice(0, -queryLength);
    if (context.length === 0 || retriever.keepsAll(context)) continue;
    const queries = members.map((i) => prompts[i].slice(-queryLength));
    for (const [i, spans] of (await retriever.select(context, queries)).entries()) {
      const kept = spans.flatMap(({ from, to }, j) => [
        ...(j > 0 && from > spans[j - 1].to ? (retriever.between?.(context, spans[j - 1]) ?? []) : []),
        ...context.slice(from, to),
      ]);
      results[members[i]] = [...kept, ...queries[i]];
    }
  }
  return results;
}

/** A retrieval method as a `context` of `generate`. */
export function retrievalContext(type: RetrievalType): ContextType {
  return {
    options: { ...type.options, queryLength: v.optional(integer()) },
    create: ({ queryLength, ...options }) => ({
      open(network, _prompts, maxTokens, hooks, tokenizer) {
        const retriever = type.open(network, options, tokenizer);
        const { positions, maxLength } = network.body.config;
        let reader: Reader | undefined;
        return {
          async read(tokens) {
            if (reader) return reader.read(tokens);
            const tail = Number(queryLength ?? Math.min(64, shareOfLength(network, 1 / 4)));
            const prompts = await shortened(retriever, tokens, tail);
            const long = prompts.find(({ length }) => length > maxLength);
            if (long && positions !== 'rotary') {
              throw new Error(
                `${type.name}: the model has learned ${maxLength} positions, but what is kept of the prompt has ${long.length} tokens. Lower "budget" or "queryLength".`,
              );
            }
            reader = fullContext().open(network, prompts, maxTokens, hooks);
            return reader.read(prompts);
          },
          dispose: () => reader?.dispose(),
        };
      },
    }),
  };
}
