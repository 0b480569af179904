/** The ways between the target's tokens and the draft's. */
import type { StreamDecoder } from '../../data/tokenizers/tokenizer';
import type { TokenNetwork } from '../../models/language';
import { certain } from '../sampler';
import { align, mapProbabilities } from './alignment';
import type { DraftConfig, Writer } from './options';
import type { Attempt, Guess } from './rules';
import { Spellings, unfinished } from './spellings';
import { Transcript } from './transcript';
import { vote } from './vote';

/** One sequence, as both models see it. `drafted` is always what the draft has written since `context`. */
export interface Bridge {
  /** Adds tokens of the target's, which are final. */
  commit(ids: readonly number[]): void;
  /** The draft's tokens to go on from. With none, it does not guess. */
  context(): number[];
  /** Sets the logits of the tokens that may not come next to -Infinity. */
  restrict?(logits: Float32Array, drafted: readonly Guess[]): void;
  /** Whether the draft has written enough, given how many tokens the target can take. */
  isDone(drafted: readonly Guess[], room: number): boolean;
  /** The same in the target's tokens. */
  translate(drafted: readonly Guess[]): Guess[];
  /** Guesses by a vote among the draft's continuations, in place of one that is translated. */
  vote?(goesOn: (guesses: readonly Guess[]) => boolean): Attempt;
}

/** One vocabulary: ids pass as they are. */
function sharedIds({ usableTokens }: Writer, target: Writer, { tokens }: DraftConfig): Bridge {
  const written: number[] = [];
  return {
    commit(ids) {
      for (const id of ids) if (id < usableTokens) written.push(id);
    },
    context: () => [...written],
    restrict: (logits) => void logits.fill(-Infinity, target.usableTokens),
    isDone: ({ length }, room) => length >= Math.min(tokens, room),
    translate: (drafted) => [...drafted],
  };
}

/** The bytes of committed text that the target's tokenizer is shown before a guess. */
const leadBytes = 32;

/** The committed text, in the draft's own tokens. The target's ids are never encoded again. */
class Retelling {
  /** The last bytes of the text. */
  lead = '';
  private readonly decoder: StreamDecoder;
  private readonly transcript: Transcript;
  private readonly start: number[];

  constructor(
    private readonly draft: Spellings,
    private readonly target: Spellings,
  ) {
    const { tokenizer } = draft;
    this.decoder = target.tokenizer.streamDecoder();
    this.transcript = new Transcript(tokenizer);
    this.start = tokenizer
      .encode('')
      .filter((id) => id === tokenizer.special.bos)
      .slice(0, 1);
  }

  commit(ids: readonly number[]): void {
    const known = ids.filter((id) => id < this.target.of.length);
    this.transcript.add(known.map((id) => this.decoder.push(id)).join(''));
    this.lead = (this.lead + this.target.join(known.slice(-leadBytes))).slice(-leadBytes);
  }

  /** They stop before a character that is not finished. */
  ids(): number[] {
    return this.start.concat(this.transcript.ids).filter((id) => id < this.draft.of.length);
  }
}

/** TLI (Algorithm 3): the draft keeps to the tokens that the target has too. `shared` is their id there, or -1. */
function intersection(text: Retelling, shared: Int32Array, { tokens }: DraftConfig): Bridge {
  return {
    commit: (ids) => text.commit(ids),
    context: () => (unfinished(text.lead) ? [] : text.ids()),
    restrict(logits) {
      for (let id = 0; id < logits.length; id++) if (shared[id] < 0) logits[id] = -Infinity;
    },
    isDone: ({ length }, room) => length >= Math.min(tokens, room),
    translate: (drafted) =>
      drafted.map(({ id, p, from }) => ({
        id: shared[id],
        p,
        from: { ...from, tokens: from.tokens.map((token) => shared[token]) },
      })),
  };
}

/** The most tokens that the draft takes back, where they spell the start of one longer token. */
const mostRewritten = 4;

/**
 * Section 4.2.1: the draft's text is encoded by the target's tokenizer, and alignment gives each token a probability.
 *
 * The target may stop inside one of the draft's tokens, as after a space that the draft joins to the next word. A model
 * has never seen text cut there, so the draft takes that start back, and must begin by writing its bytes again.
 */
function throughText(text: Retelling, draft: Spellings, target: Spellings, config: DraftConfig): Bridge {
  /** The committed bytes that are not in the draft's context. */
  let owed = '';
  const bytesOf = (drafted: readonly Guess[]) => draft.join(drafted.map(({ id }) => id));
  /** The drafted tokens that reach past what is owed, with the bytes that each adds. */
  const additions = (drafted: readonly Guess[]) => {
    let end = -owed.length;
    return drafted.flatMap(({ id, p }) => {
      end += draft.of[id].length;
      return end > 0 && draft.of[id] ? [{ p, bytes: draft.of[id].slice(-end) }] : [];
    });
  };
  return {
    commit: (ids) => text.commit(ids),
    context() {
      const ids = text.ids();
      owed = unfinished(text.lead);
      // The first token stays, for its logits, and so does a special one, which has no bytes to write again.
      for (let kept = Math.max(1, ids.length - mostRewritten); kept < ids.length; kept++) {
        const last = ids.slice(kept);
        const bytes = draft.join(last) + owed;
        if (last.some((id) => !draft.of[id]) || !draft.begins(bytes)) continue;
        owed = bytes;
        return ids.slice(0, kept);
      }
      return ids;
    },
    restrict: (logits, drafted) => draft.restrict(logits, owed.slice(bytesOf(drafted).length)),
    // A special token has no bytes, and ends the draft's text.
    isDone: (drafted) => drafted.some(({ id }) => !draft.of[id]) || additions(drafted).length >= config.tokens,
    translate(drafted) {
      const added = additions(drafted);
      const pieces = added.map(({ bytes }) => bytes);
      const ids = pieces.length > 0 ? target.encode(text.lead, pieces.join('')) : [];
      let mapped: number[] = [];
      // Nothing else reads the probabilities.
      if (ids.length > 0 && (config.rule === 'paper' || config.cutoff > 0)) {
        const { path } = align(
          pieces,
          ids.map((id) => target.of[id]),
          config.band,
        );
        config.onAlign?.(path);
        mapped = mapProbabilities(
          path,
          added.map(({ p }) => p),
        );
      }
      return ids.map((id, j) => ({ id, p: mapped[j] ?? 1, from: certain(id) }));
    },
    vote: (goesOn) => vote(draft, target, { lead: text.lead, owed }, goesOn),
  };
}

/** By the body, since each generation may have its own view of a network. */
const knownSpellings = new WeakMap<TokenNetwork['body'], Spellings>();

function spellingsOf({ network: { body }, tokenizer, usableTokens }: Writer): Spellings | undefined {
  if (tokenizer && !knownSpellings.has(body)) knownSpellings.set(body, new Spellings(tokenizer, usableTokens));
  return knownSpellings.get(body);
}

/** Whether ids mean the same to both. */
export function haveOneVocabulary(draft: Writer, target: Writer): boolean {
  if (draft.tokenizer && draft.tokenizer === target.tokenizer) return true;
  const [from, to] = [spellingsOf(draft), spellingsOf(target)];
  return (
    draft.usableTokens === target.usableTokens && (!from || !to || from.of.every((bytes, id) => bytes === to.of[id]))
  );
}

/** Checks that the rule can join the two models, and gives what makes each sequence's bridge. */
export function bridgesBetween(draft: Writer, target: Writer, config: DraftConfig): () => Bridge {
  if (haveOneVocabulary(draft, target)) return () => sharedIds(draft, target, config);
  const [from, to] = [spellingsOf(draft), spellingsOf(target)];
  if (!from || !to) {
    throw new Error(
      `generate draft: the draft has ${draft.usableTokens} tokens and the target ${target.usableTokens}. Different vocabularies meet in text, so both models need a tokenizer.`,
    );
  }
  if (config.rule === 'standard')
    throw new Error(
      "generate draft: the rule 'standard' needs one vocabulary, but the models have two. Use 'exact' or 'tli'.",
    );
  if (config.rule !== 'tli') return () => throughText(new Retelling(from, to), from, to, config);

  const common = Int32Array.from(from.of, (bytes, id) => (from.ids.get(bytes) === id ? (to.ids.get(bytes) ?? -1) : -1));
  if (common.every((id) => id < 0))
    throw new Error(
      "generate draft: the rule 'tli' needs tokens that both models have, but there are none. Use 'exact'.",
    );
  return () => intersection(new Retelling(from, to), common, config);
}
