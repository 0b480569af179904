/**
 * Guesses in the target's tokens, by a vote among the draft's continuations. A draft may have many ways to spell one
 * word, so its likeliest token need not begin its likeliest word, and it may stop inside a token of the target's.
 */
import { topIndices } from '../../data/top';
import { certain } from '../sampler';
import type { Attempt, Guess } from './rules';
import type { Spellings } from './spellings';

/** The tokens that a continuation branches into. */
const width = 16;
/** An undecided continuation is followed if it has these shares of the leading token's votes, and of all. */
const worthFollowing = { ofLeader: 0.8, ofAll: 0.04 };
/** The most steps of the draft for one guess. A draft that writes bytes takes one for each. */
const mostSteps = 16;

/** One continuation of the draft's context. */
interface Branch {
  /** Absent if it stands for all that are too unlikely to list, or that end the text. */
  ids?: number[];
  bytes: string;
  probability: number;
}

const sum = (branches: readonly Branch[]) => branches.reduce((all, { probability }) => all + probability, 0);

export function logSumExp(logits: Float32Array): number {
  const most = logits[topIndices(logits, 1)[0]];
  let total = 0;
  for (let id = 0; id < logits.length; id++) total += Math.exp(logits[id] - most) || 0;
  return most + Math.log(total);
}

/** The choice with the most probability behind it. */
function leaderOf(branches: readonly Branch[], choiceOf: (branch: Branch) => number | undefined) {
  const votes = new Map<number, number>();
  let leader: { id?: number; votes: number } = { votes: 0 };
  for (const branch of branches) {
    const id = choiceOf(branch);
    if (id === undefined) continue;
    const count = (votes.get(id) ?? 0) + branch.probability;
    votes.set(id, count);
    if (count > leader.votes) leader = { id, votes: count };
  }
  return leader;
}

/** What `branch` becomes after one more token that agrees with the bytes `settled`. */
function branchesAfter(branch: Branch, logits: Float32Array, settled: string, draft: Spellings): Branch[] {
  const total = logSumExp(logits);
  const owed = settled.slice(branch.bytes.length);
  draft.restrict(logits, owed);
  const listed = topIndices(logits, width)
    .filter((id) => draft.of[id])
    .map((id) => ({
      ids: [...(branch.ids ?? []), id],
      bytes: branch.bytes + draft.of[id],
      probability: branch.probability * Math.exp(logits[id] - total),
    }))
    .filter(({ probability }) => probability > 0);
  const others = branch.probability - sum(listed);
  return owed === '' && others > 0 ? [...listed, { bytes: branch.bytes, probability: others }] : listed;
}

/**
 * @param text.lead The last bytes of the committed text.
 * @param text.owed Those at its end that are not in the draft's context.
 */
export function* vote(
  draft: Spellings,
  target: Spellings,
  { lead, owed }: { lead: string; owed: string },
  goesOn: (guesses: readonly Guess[]) => boolean,
): Attempt {
  const guesses: Guess[] = [];
  let settled = owed;
  let branches: Branch[] = [{ ids: [], bytes: '', probability: 1 }];
  const restOf = ({ bytes }: Branch) => bytes.slice(settled.length);
  const choiceOf = (branch: Branch) => target.longestAt(restOf(branch), 0);
  for (let steps = 0; ; ) {
    const listed = branches.filter(({ ids }) => ids).sort((a, b) => b.probability - a.probability);
    const leader = leaderOf(listed, choiceOf);
    const undecided = listed.find((branch) => target.begins(restOf(branch)));
    const least = Math.max(worthFollowing.ofLeader * leader.votes, worthFollowing.ofAll * sum(branches));
    if (undecided?.ids && undecided.probability > least && steps++ < mostSteps) {
      const after = branchesAfter(undecided, yield undecided.ids, settled, draft);
      branches = [...branches.filter((branch) => branch !== undecided), ...after];
      continue;
    }
    const winner = listed.find((branch) => leader.id !== undefined && choiceOf(branch) === leader.id);
    if (!winner) return guesses;
    // The longest token that fits is not always the one that the tokenizer takes.
    const [id] = target.encode(lead + settled.slice(owed.length), restOf(winner));
    const voters = branches.filter((branch) => choiceOf(branch) === leader.id);
    guesses.push({ id, p: sum(voters) / sum(branches), from: certain(id) });
    if (!goesOn(guesses)) return guesses;
    settled += target.of[id];
    branches = voters.filter(({ bytes }) => bytes.startsWith(settled));
    steps = 0;
  }
}
