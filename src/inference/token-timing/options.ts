import { between, integer, oneOf, type Parsed, parseOptions } from '../../data/options';
import type { Tokenizer } from '../../data/tokenizers/tokenizer';
import * as v from '../../data/valibot';
import type { TokenNetwork } from '../../models/language';
import type { Path } from './alignment';

export type RuleName = 'exact' | 'standard' | 'tli' | 'paper';

export interface DraftSettings {
  /**
   * 'exact' takes any two tokenizers. 'standard' is speculative sampling within one vocabulary, and 'tli' the same on
   * the tokens that both have. All three keep the target's distribution. 'paper' is the paper's Algorithm 2, which is
   * BIASED towards the draft when sampling. Default: 'exact', with which a seed gives the text that it gives without a
   * draft; or 'standard', which accepts more, when sampling within one vocabulary without a seed.
   */
  rule?: RuleName;
  /**
   * The most tokens that the draft writes for one pass of the target, k. Without this, `confidence` and `cutoff`, the
   * length follows what is accepted and what it costs by the clock. Otherwise the default is 8.
   */
  tokens?: number;
  /** The draft stops after a token whose probability is below this. Default 0.4. */
  confidence?: number;
  /** With 'exact' or 'paper', guesses are dropped from the first whose aligned probability is below this. Default 0. */
  cutoff?: number;
  /** How far the alignment may stray from the diagonal, w. Default 8. */
  band?: number;
  /** @internal Sees each alignment. */
  onAlign?: (path: Path) => void;
}

export const draftEntries = {
  rule: v.optional(oneOf(['exact', 'standard', 'tli', 'paper'])),
  tokens: v.optional(integer()),
  confidence: v.optional(between(0, 1)),
  cutoff: v.optional(between(0, 1), 0),
  band: v.optional(integer(0), 8),
};

export type DraftChoices = Parsed<typeof draftEntries> & { onAlign?: (path: Path) => void };

export interface DraftConfig extends DraftChoices {
  rule: RuleName;
  tokens: number;
  confidence: number;
  /** Whether the draft samples its tokens, and does not take the likeliest. */
  samples: boolean;
  adaptive: boolean;
}

/** A causal model with its vocabulary: the target or the draft. */
export interface Writer {
  network: TokenNetwork;
  tokenizer?: Tokenizer;
  /** Only ids below this are drawn. */
  usableTokens: number;
}

/** What a draft did for one sequence. */
export interface DraftReport {
  /** The target's forward passes, the prompt's included. */
  passes: number;
  /** The guesses that the target scored, in its own tokens. */
  proposed: number;
  accepted: number;
  /** Whether the rule drew from another distribution than the target's. */
  biased: boolean;
}

export function parseDraft(given: DraftSettings, copies: boolean): DraftChoices {
  const { onAlign, ...options } = given;
  const config = parseOptions('generate draft', draftEntries, options);
  if (config.cutoff > 0 && (config.rule === 'standard' || config.rule === 'tli')) {
    throw new Error(
      `generate draft: "cutoff" would bias the rule '${config.rule}', which must judge every token that it draws. Use "confidence".`,
    );
  }
  if (copies && ((config.rule ?? 'exact') !== 'exact' || config.cutoff > 0))
    throw new Error(`generate draft: 'copy' has no probabilities for a "rule" or a "cutoff" to use. Leave them out.`);
  return { ...config, onAlign };
}

/** Beyond 16 rows a pass on a CPU is bound by arithmetic, and a further row is no longer cheap. */
const mostGuesses = 15;

/** @param call `seeded` says whether the caller gave a seed, and so may expect the same text again. */
export function resolveDraft(
  given: DraftChoices,
  call: { temperature: number; seeded: boolean; oneVocabulary: boolean },
): DraftConfig {
  const sampling = call.temperature > 0;
  const mayVary = sampling && !call.seeded && call.oneVocabulary && given.cutoff === 0;
  const { rule = mayVary ? 'standard' : 'exact' } = given;
  // The exact rule accepts t with the chance q(t), so the likeliest token is the best guess at any temperature.
  const samples = sampling && rule !== 'exact';
  // Where the text depends on the guesses, a seed must not give one that depends on the clock.
  const isFixed = rule === 'paper' || (samples && call.seeded);
  const adaptive = !isFixed && given.tokens === undefined && given.confidence === undefined && given.cutoff === 0;
  const { tokens = adaptive ? mostGuesses : 8, confidence = 0.4 } = given;
  return { ...given, rule, tokens, confidence, samples, adaptive };
}
