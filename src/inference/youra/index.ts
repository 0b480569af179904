/**
 * YOURA ("You Only Use Reactive Attention Slice When Retrieving From Long Context").
 *
 * A token's reaction is the attention that it gets from the query, set against the attention that it gets without one.
 * The sentences that react most are kept, in their order, and the model reads them as a new prompt. A long context is
 * read in independent pieces, so time grows linearly with it and the cache holds one piece.
 *
 * The paper and its code score differently, and both are here. The default takes the paper's ratio and the code's
 * baseline, with the text before the question as its template, which finds facts better than either. Sentences are found
 * among the tokens by their offsets, and one too long for the budget is cut. Unless asked to, the cap on sentences does
 * not touch a context that fits.
 */

import { between, callback, integer, oneOf, type Parsed, positive } from '../../data/options';
import type { Tokenizer } from '../../data/tokenizers/tokenizer';
import * as v from '../../data/valibot';
import type { TokenNetwork } from '../../models/language';
import { Pace } from '../pace';
import { easyLength } from '../requirements';
import {
  type Asked,
  defineRetrieval,
  type Ids,
  layerFinder,
  type Retriever,
  type ScoredSpan,
  type Source,
  type Span,
  shareOfLength,
  tokenLimit,
} from '../retrieval';
import { groupedBy } from '../sharing';
import { aggregates, type ReactionSettings, reactionsOf } from './reaction';
import { endsByOffsets, endsBySearch, type Splitter, sentencesOf, sourceOf, spansOf } from './sentences';

export interface YOURAOptions {
  type: 'youra';
  /** The most tokens of the context to keep, besides a start token. Default: an eighth of `maxLength`, from 512 to 4096. */
  budget?: number;
  /** The layer whose attention is read, from 0. Default: that of the head that copies best. */
  layer?: number;
  /**
   * The score of the 'paper' or of its 'official' code. With no `preset`, `reaction` or `baseline`, a sentence's score
   * is the mean ratio to the template. With either of those two alone, the preset is 'paper'.
   */
  preset?: 'paper' | 'official';
  /** The query's attention over the baseline (paper), or their absolute difference (official). */
  reaction?: 'ratio' | 'difference';
  /** The attention that a token gets from the context itself (paper), or from an appended `template` (official). */
  baseline?: 'context' | 'template';
  /** What the query says before the question itself, such as an instruction. Default: the 48 tokens before the question, or beside `preset`, `reaction` or `baseline` the last token of each piece. */
  template?: string;
  /** Multiplies the baseline in a difference. Default 1. */
  baselineWeight?: number;
  /** How a sentence's score follows from its tokens' reactions. Default 'mean', or a preset's 'geometric-mean'. */
  aggregate?: 'geometric-mean' | 'mean' | 'max' | 'min';
  /** The largest share of the sentences to keep. Default 0.8, or all of them if they fit the budget. */
  sentenceShare?: number;
  /** Goes between kept sentences that were not neighbours, and is charged to the budget. Default: nothing. */
  separator?: string;
  /** The most tokens in a piece of the context. Default: as for `budget`, or for a short model all beside the query. */
  chunkSize?: number;
  /** Gives a text's sentences, in order. Default: Unicode's rules, with repairs for prose. */
  splitter?: (text: string) => readonly string[];
  /** Finds sentences among tokens by their 'offsets', which is the default, or by the paper's slow 'search'. */
  alignment?: 'offsets' | 'search';
  /** For NaN attention: throw (default), keep the end of the context, leave those heads out, or count them as 0. */
  nan?: 'error' | 'truncate' | 'skip' | 'zero';
}

const entries = {
  budget: v.optional(tokenLimit()),
  layer: v.optional(integer(0)),
  preset: v.optional(oneOf(['paper', 'official'])),
  reaction: v.optional(oneOf(['ratio', 'difference'])),
  baseline: v.optional(oneOf(['context', 'template'])),
  template: v.optional(v.string('a string')),
  baselineWeight: v.optional(between(0)),
  aggregate: v.optional(oneOf(['geometric-mean', 'mean', 'max', 'min'])),
  sentenceShare: v.optional(v.pipe(positive(), v.maxValue(1, 'at most 1'))),
  separator: v.optional(v.string('a string'), ''),
  chunkSize: v.optional(integer()),
  splitter: v.optional(callback<Splitter>()),
  alignment: v.optional(oneOf(['offsets', 'search']), 'offsets'),
  nan: v.optional(oneOf(['error', 'truncate', 'skip', 'zero']), 'error'),
};
type Options = Parsed<typeof entries>;

/** One token's attention is so uneven that a ratio to it is mostly noise. */
const leadInTokens = 48;
const shortestQuestion = 10;

const presets = {
  default: { reaction: 'ratio', baseline: 'template', aggregate: 'mean' },
  paper: { reaction: 'ratio', baseline: 'context', aggregate: 'geometric-mean' },
  official: { reaction: 'difference', baseline: 'template', aggregate: 'geometric-mean' },
} as const;

/** Section 3.5: the best sentences, up to the first that would pass the budget or the count, in their own order. */
export function takeBest<Sentence extends ScoredSpan>(
  sentences: readonly Sentence[],
  { budget, count = Infinity, separator = 0 }: { budget: number; count?: number; separator?: number },
): Sentence[] {
  const taken: Sentence[] = [];
  let spent = -separator;
  for (const sentence of sentences.toSorted((a, b) => b.score - a.score)) {
    spent += separator + sentence.to - sentence.from;
    if (spent > budget || taken.length >= count) break;
    taken.push(sentence);
  }
  return taken.sort((a, b) => a.from - b.from);
}

/** Runs of whole sentences, each of at most `size` tokens. */
export function piecesOf(sentences: readonly Span[], size: number): Span[] {
  const pieces: Span[] = [];
  for (const { from, to } of sentences) {
    const last = pieces.at(-1);
    if (last && to - last.from <= size) last.to = to;
    else pieces.push({ from, to });
  }
  return pieces;
}

class SentenceRetriever implements Retriever {
  private readonly separator: Ids;
  private readonly budget: number;
  private readonly settings: Omit<ReactionSettings, 'layer'>;
  private readonly aggregate: (reactions: Float64Array) => number;
  /** Whether each query's template is the text before its question. */
  private readonly leadsIn: boolean;
  private readonly findLayer: (pace: Pace) => Promise<number>;

  constructor(
    private readonly network: TokenNetwork,
    private readonly options: Options,
    private readonly tokenizer: Tokenizer,
  ) {
    const preset = presets[options.preset ?? (options.reaction || options.baseline ? 'paper' : 'default')];
    this.leadsIn = preset === presets.default && options.template === undefined;
    const { reaction = preset.reaction, baseline = preset.baseline } = options;
    this.findLayer = layerFinder('youra', network, options.layer, network.body.config.layers - 1);
    this.aggregate = aggregates[options.aggregate ?? preset.aggregate];
    if (options.template !== undefined && baseline !== 'template')
      throw new Error(`youra: "template" needs baseline: 'template' or preset: 'official'.`);
    if (options.baselineWeight !== undefined && reaction !== 'difference')
      throw new Error(`youra: "baselineWeight" needs reaction: 'difference' or preset: 'official'.`);
    const { baselineWeight = 1, nan } = options;
    const template = tokenizer.encode(options.template ?? '', { special: false });
    this.settings = { reaction, baseline, baselineWeight, nan, ...(template.length > 0 && { template }) };
    this.separator = options.separator ? tokenizer.encode(options.separator, { special: false }) : [];
    this.budget = options.budget ?? easyLength(network.body.config);
  }

  keepsAll(context: Ids): boolean {
    return context.length - this.leadOf(context) <= this.budget && (this.options.sentenceShare ?? 1) === 1;
  }

  async select(given: readonly Asked[], pace = new Pace()) {
    const asked = given.map((one) => ({ template: [], ...one, ...(this.leadsIn && this.withLeadIn(one)) }));
    const settings = { ...this.settings, layer: await this.findLayer(pace) };
    const sentences: Span[][] = [];
    const pieces: { owner: number; from: number; lead: number; tokens: Ids }[] = [];
    for (const [owner, { context, query, source = sourceOf(context, this.tokenizer) }] of asked.entries()) {
      const lead = this.leadOf(context);
      const size = this.pieceSize(lead, query);
      sentences.push(this.sentencesOf(context, source, lead, Math.min(size, this.budget)));
      for (const { from, to } of piecesOf(sentences[owner], size))
        pieces.push({ owner, from, lead, tokens: [...context.slice(0, lead), ...context.slice(from, to)] });
      await pace.silent().rest(0, 1);
    }

    const reactions = asked.map(({ context }) => new Float64Array(context.length));
    const total = pieces.reduce((sum, { tokens }) => sum + tokens.length, 0);
    let done = 0;
    for (const alike of groupedBy(pieces, ({ tokens }) => tokens)) {
      const [{ tokens }] = alike;
      const owners = [...new Set(alike.map(({ owner }) => owner))];
      const queries = owners.map((owner) => asked[owner].query);
      const templates = this.leadsIn ? owners.map((owner) => asked[owner].template) : undefined;
      const own = pace.part(done, done + alike.length * tokens.length, total);
      const parts = await reactionsOf(this.network, tokens, queries, settings, own, templates);
      for (const { owner, from, lead } of alike)
        reactions[owner].set(parts[owners.indexOf(owner)].subarray(lead), from);
      done += alike.length * tokens.length;
    }
    return asked.map(({ context }, i) => this.choose(context, sentences[i], reactions[i], settings.layer));
  }

  between(context: Ids, before: Span): Ids {
    return before.to > this.leadOf(context) ? this.separator : [];
  }

  /** A query that is cut from a prompt's end begins with some of the text. The question is taken to start a new line. */
  private withLeadIn({ context, query }: Asked): { template: Ids; query: Ids } {
    const breaks = query.findIndex((id) => id < this.tokenizer.size && this.tokenizer.decode([id]).includes('\n'));
    // What follows a late break is only a cue for the answer.
    const start = breaks > query.length - shortestQuestion ? 0 : Math.max(0, breaks);
    const size = Math.min(leadInTokens, shareOfLength(this.network, 1 / 8));
    const template = [...context.slice(-size), ...query.slice(0, start)].slice(-size);
    const led = [...template, ...query.slice(start)];
    return { template, query: led.length <= this.usualRoom() ? led : query };
  }

  private choose(context: Ids, sentences: readonly Span[], reactions: Float64Array, layer: number): ScoredSpan[] {
    const lead = this.leadOf(context);
    const start: ScoredSpan[] = lead > 0 ? [{ from: 0, to: lead, score: 0 }] : [];
    if (reactions.some(Number.isNaN)) return [...start, this.fallback(lead, context.length, layer)];
    const scored = sentences.map((span) => ({
      ...span,
      score: this.aggregate(reactions.subarray(span.from, span.to)),
    }));
    if (this.keepsAll(context)) return [...start, ...scored];
    const count = Math.max(1, Math.floor((this.options.sentenceShare ?? 0.8) * sentences.length));
    return [...start, ...takeBest(scored, { budget: this.budget, count, separator: this.separator.length })];
  }

  /** 1 if the context opens with a start token, which models lean on: it opens every piece and is always kept. */
  private leadOf(context: Ids): number {
    return Number(this.tokenizer.isSpecial(context[0]));
  }

  /** The same room for every short query, so that they all share the same pieces. */
  private usualRoom(): number {
    return Math.min(200, shareOfLength(this.network, 1 / 4));
  }

  private pieceSize(lead: number, query: Ids): number {
    const { maxLength, positions } = this.network.body.config;
    const { chunkSize } = this.options;
    const longest = Math.max(query.length, this.settings.template?.length ?? 1);
    const room = Math.max(longest, this.usualRoom());
    const size = chunkSize ?? Math.min(maxLength - lead - room, Math.max(512, easyLength(this.network.body.config)));
    if (size < 1)
      throw new Error(`youra: a query of ${longest} tokens leaves no room in the model's ${maxLength}. Shorten it.`);
    if (positions !== 'rotary' && lead + size + longest > maxLength) {
      throw new Error(
        `youra: the model has learned ${maxLength} positions, too few for a piece of ${size} tokens and a query of ${longest}. Lower "chunkSize".`,
      );
    }
    return size;
  }

  private sentencesOf(context: Ids, source: Source, first: number, limit: number): Span[] {
    const ranges = sentencesOf(source.text, this.options.splitter);
    const ends =
      this.options.alignment === 'offsets'
        ? endsByOffsets(source, ranges)
        : endsBySearch(context.slice(first), source.text, ranges, this.tokenizer).map((end) => first + end);
    return spansOf(source, ranges, ends, { first, limit });
  }

  private fallback(lead: number, length: number, layer: number): ScoredSpan {
    if (this.settings.nan === 'truncate') return { from: Math.max(lead, length - this.budget), to: length, score: 0 };
    throw new Error(`youra: the attention of layer ${layer} is NaN. Set "nan" to skip, zero or truncate.`);
  }
}

export const youra = defineRetrieval({
  name: 'youra',
  options: entries,
  open(network, options, tokenizer) {
    if (!tokenizer)
      throw new Error('youra: the model has no tokenizer, so there are no sentences. Use ilre, which works on ids.');
    return new SentenceRetriever(network, options, tokenizer);
  },
});
