/** What a recommender trains on: the stretches of a split's histories, and its validation. */
import { Hash } from '../../data/hash';
import type { Catalogue } from '../../data/interactions/catalogue';
import { detailsIn } from '../../data/interactions/details';
import type { Interactions } from '../../data/interactions/interactions';
import type { Split } from '../../data/interactions/split';
import type { Parsed } from '../../data/options';
import type { SequentialRecommender } from '../../models/sequential-recommender';
import { someOf } from '../../training/counts/mixture';
import type { Objective } from '../../training/objective';
import { PopularItems } from '../../training/objectives/negatives';
import { nextItemLoss, piecesIn } from '../../training/objectives/next-item';
import { rankingMetrics } from '../../training/ranking';
import type { Scorer } from '../../training/scorer';
import type { recommenderFitEntries } from './fit-options';
import { countItems } from './ranker';

type Settings = Parsed<typeof recommenderFitEntries>;
interface Trainee {
  kind: string;
  items: Catalogue;
  network: SequentialRecommender;
}

/** From about here on, updating every embedding costs as much as the rest of a step. */
const manyItems = 50_000;

export function checkSettings({ kind, network }: Trainee, settings: Settings): void {
  const refuse = (problem: string) => {
    throw new Error(`${kind}.fit: ${problem}.`);
  };
  const sampled = (['negatives', 'sampling'] as const).find((name) => settings[name] !== undefined);
  if (settings.loss === 'cross-entropy' && sampled)
    refuse(`"${sampled}" has no meaning for cross-entropy, which uses all items. Choose a sampled loss`);
  if (settings.logQ !== undefined && settings.sampling !== 'popularity')
    refuse(`"logQ" corrects for sampling: 'popularity'. Give that, or leave it out`);
  if (settings.idDropout !== undefined && !network.features)
    refuse('"idDropout" needs a model with "features". Leave it out');
  const obstacle = obstacleToSparse(network, settings);
  if (settings.sparseUpdates && obstacle) refuse(`"sparseUpdates" cannot work: ${obstacle}`);
}

const obstacleToSparse = ({ body }: SequentialRecommender, { loss }: Settings) =>
  (loss === 'cross-entropy' && "cross-entropy reads every item at every step. Choose loss: 'sampled-softmax'") ||
  (body.blocks[0].attention.tokenTable && 'this attention quantises every item at every step');

/** How the validation cases of a log whose items are all known are ranked. */
export function validationProtocol(
  { signals }: SequentialRecommender,
  data: Interactions,
  split: Split,
  settings: Settings,
) {
  const details = signals && detailsIn(data, settings.split.ties);
  const lengths = new Map(details && split.validation.map(({ user, history }) => [user, history.length]));
  const detailsOf = details && ((user: number) => details(user, lengths.get(user)));
  const notes = signals?.readsTimes && data.hasTimes ? ["target's time given"] : [];
  return { k: 10, includeSeen: settings.includeSeen, seed: 0, detailsOf, notes };
}

/** Of all that the network reads, which a resumed run and every rank must share. */
function fingerprintOf(items: Catalogue, { signals, features }: SequentialRecommender, data: Interactions): string {
  const hash = new Hash().text(data.fingerprint());
  // The order of the model's items decides which embedding is whose.
  for (const id of items.ids) hash.text(id);
  if (signals?.readsTypes)
    for (const user of data.users.ids.keys()) for (const type of data.events(user) ?? []) hash.text(type ?? '');
  if (features) {
    hash.text(JSON.stringify(features.features.schema));
    for (const { values } of features.features.tables().values()) hash.floats(values);
  }
  return hash.hex();
}

/** @param split Of `data`, in the model's numbering. */
export function nextItemObjective(
  { kind, items, network }: Trainee,
  scorer: Scorer,
  data: Interactions,
  split: Split,
  settings: Settings,
): Objective {
  const baskets = settings.split.ties === 'basket';
  const timesOf = (user: number) => (data.times(user) ?? new Float64Array()).subarray(0, split.train[user].length);
  const learners = [...split.train.keys()].filter((user) =>
    baskets ? timesOf(user)[0] !== timesOf(user).at(-1) : split.train[user].length >= 2,
  );
  if (learners.length === 0) {
    const advice = baskets ? ` To predict the rest of a basket instead, set "ties" to shuffle.` : '';
    throw new Error(
      `${kind}.fit: no user in ${data.label} has two ${baskets ? 'baskets' : 'items'} left to train on. Leave-one-out holds out two, so it needs users with four.${advice}`,
    );
  }
  const [users, pieces]: number[][] = [[], []];
  for (const user of learners) {
    const places = split.train[user].length - Number(network.causal);
    for (let piece = 0; piece < piecesIn(places, network.body.config.maxLength, settings); piece++) {
      users.push(user);
      pieces.push(piece);
    }
  }

  const sparse = settings.sparseUpdates ?? (!obstacleToSparse(network, settings) && items.size >= manyItems);
  const popular =
    settings.sampling === 'popularity' ? new PopularItems(countItems(items.size, split.train)) : undefined;
  const recipe = { ...settings, popular, idDropout: settings.idDropout ?? 0.2 };
  const details = network.signals && detailsIn(data, settings.split.ties);
  const protocol = validationProtocol(network, data, split, settings);
  const cases = someOf(split.validation, settings.validationUsers ?? Infinity);
  const validate = async () => {
    const metrics = await rankingMetrics(scorer, cases, protocol, split.name);
    return { score: metrics['ndcg@10'], metrics };
  };
  return {
    size: users.length,
    fingerprint: fingerprintOf(items, network, data),
    loss(examples, random, read, share) {
      const own = Array.from(examples, (example) => users[example]);
      const notes = {
        baskets: baskets ? own.map(timesOf) : undefined,
        pieces: examples.map((example) => pieces[example]),
        details: details && own.map((user) => details(user, split.train[user].length)),
      };
      const sequences = own.map((user) => split.train[user]);
      return nextItemLoss(network, sequences, recipe, random, sparse ? read : undefined, share, notes);
    },
    validate: cases.length > 0 ? validate : undefined,
  };
}
