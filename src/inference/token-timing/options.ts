import { between, integer, oneOf, type Parsed, parseOptions } from '../../data/options';
import type { Tokenizer } from '../../data/tokenizers/tokenizer';
import * as v from '../../data/valibot';
import type { TokenNetwork } from '../../models/language';
import type { Path } from './alignment';

export interface DraftSettings {
  /**
   * 'exact' takes any two tokenizers. 'standard' is speculative sampling within one vocabulary, and 'tli' the same on
   * the tokens that both have. All three keep the target's distribution. 'paper' is the paper's Algorithm 2, which is
   * BIASED towards the draft when sampling. Default 'exact'.
   */
  rule?: 'exact' | 'standard' | 'tli' | 'paper';
  /** The most tokens that the draft writes for one pass of the target, k. Default 8. */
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
  rule: v.optional(oneOf(['exact', 'standard', 'tli', 'paper']), 'exact'),
  tokens: v.optional(integer(), 8),
  confidence: v.optional(between(0, 1), 0.4),
  cutoff: v.optional(between(0, 1), 0),
  band: v.optional(integer(0), 8),
};

export type DraftConfig = Parsed<typeof draftEntries> & { onAlign?: (path: Path) => void };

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

export function resolveDraft(given: DraftSettings): DraftConfig {
  const { onAlign, ...options } = given;
  const config = parseOptions('generate draft', draftEntries, options);
  if (config.cutoff > 0 && (config.rule === 'standard' || config.rule === 'tli')) {
    throw new Error(
      `generate draft: "cutoff" would bias the rule '${config.rule}', which must judge every token that it draws. Use "confidence".`,
    );
  }
  return { ...config, onAlign };
}
