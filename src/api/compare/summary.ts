/** From the outcomes of all methods to the comparison. */
import { distortions, habitsOfTargets } from '../../data/interactions/habits';
import { backendInfo } from '../../kernels/backends';
import type { TransformerConfig } from '../../models/config';
import { type Comparison, comparisonFormat, type Item, type MethodResult } from './result';
import type { Outcome, Trial } from './trial';
import { choose, qualityOf } from './verdict';

/** With fewer users, hits are so few that the normal approximation behind the intervals is poor. */
const fewUsers = 200;

function cautionsOf({ data, split, settings }: Trial, results: MethodResult[]): string[] {
  const protocol = { ties: settings.split.ties, includeSeen: settings.includeSeen };
  const remedies = { ties: 'set "ties" to basket', repeats: 'set "includeSeen"' };
  const cautions = [...data.warnings, ...distortions(habitsOfTargets(data, split.test), protocol, remedies)];
  if (data.label === 'synthetic')
    cautions.push('This is the built-in synthetic log, which says nothing about real data.');
  const users = Math.min(split.validation.length, split.test.length);
  if (users < fewUsers) cautions.push(`With only ${users} held-out users, the intervals are rough.`);
  const rising = results.filter(({ training }) => training && training.bestEpoch === training.curve.length);
  if (rising.length > 0) {
    const names = rising.map(({ name }) => name).join(', ');
    cautions.push(`Still improving when the budget ran out: ${names}. More epochs may change the order.`);
  }
  return cautions;
}

function examplesOf({ data: { users, items }, examples }: Trial, { lists }: Outcome): Comparison['examples'] {
  const itemAt = (index: number): Item => {
    const title = items.titleOf(index);
    return { id: items.ids[index], ...(title !== undefined && { title }) };
  };
  return examples.map(({ user, history, target }, i) => ({
    user: users.ids[user],
    latest: Array.from(history.subarray(-3), itemAt),
    next: itemAt(target),
    recommended: lists[i].map((id) => itemAt(items.indexOf(id))),
  }));
}

export function summarise(
  trial: Trial,
  { dim, layers, heads, maxLength }: TransformerConfig,
  outcomes: Outcome[],
  skipped: Comparison['skipped'],
): Comparison {
  const { data, split, settings } = trial;
  const scoreOf = ({ validation }: Outcome) => qualityOf(validation, validation).ndcg.mean;
  const ordered = outcomes.toSorted((a, b) => scoreOf(b) - scoreOf(a));
  const [leader] = ordered;
  const candidates = ordered.map(({ name, validation, usersPerSecond, training }) => ({
    name,
    validation: qualityOf(validation, leader.validation),
    usersPerSecond,
    ...(training && { training }),
  }));
  const recommendation = choose(candidates, settings.k);
  const chosen = ordered.find(({ name }) => name === recommendation.name) ?? leader;
  const results = candidates.map((candidate, i) => ({ ...candidate, test: qualityOf(ordered[i].test, chosen.test) }));

  const lengths = Int32Array.from(data.users.ids, (_, user) => data.sequence(user).length).sort();
  return {
    format: comparisonFormat,
    version: 1,
    data: {
      label: data.label,
      users: data.users.size,
      items: data.items.size,
      interactions: data.size,
      medianLength: lengths[lengths.length >> 1],
    },
    model: { kind: settings.model, dim, layers, heads, maxLength },
    ...backendInfo(),
    batchSize: settings.fit.batchSize,
    seed: settings.seed,
    k: settings.k,
    protocol: leader.protocol,
    users: { validation: split.validation.length, test: split.test.length },
    results,
    skipped,
    recommendation,
    cautions: cautionsOf(trial, results),
    examples: examplesOf(trial, chosen),
  };
}
