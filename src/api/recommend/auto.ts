/** `preset: 'auto'`: a model's shape and its training, from the sizes of a log. docs/recommenders.md lists the rules. */
import type { Interactions } from '../../data/interactions/interactions';
import { type Statistics, statisticsOf } from '../../data/interactions/statistics';
import type { RecommenderFitOptions } from './fit-options';
import type { Recommender, RecommenderFamily } from './recommender';

const within = (value: number, least: number, most: number) => Math.min(most, Math.max(least, value));

/** From 0 where items have a dozen events each, and are easily memorised, to 1 where they have hundreds. */
const plentyOf = ({ events, items }: Statistics) => within(Math.log(events / items / 12) / Math.log(20), 0, 1);

/** For ids that came from no log. */
const middling = { users: 10_000, items: 5000, events: 300_000, longLength: 100, hasTimes: false, eventTypes: [] };

export function autoShape(items: unknown): RecommenderFamily['defaults'] {
  const log = statisticsOf(items) ?? middling;
  const heads = log.events >= 400_000 ? 3 : 2;
  return {
    dim: 32 * heads,
    heads,
    layers: 2,
    maxLength: within(10 * Math.ceil(log.longLength / 10), 50, 200),
    positions: 'rotary',
    activation: 'swiglu',
    scaleEmbeddings: true,
    dropout: Math.round(100 * (0.5 - 0.25 * plentyOf(log))) / 100,
    attentionDropout: 0,
    ...(log.hasTimes && { time: true }),
    ...(log.eventTypes.length > 1 && { eventTypes: log.eventTypes }),
  };
}

export function autoRecipe(data: Interactions, { config, usage }: Recommender): RecommenderFitOptions {
  const log = statisticsOf(data.items) ?? middling;
  const sequences = Math.max(log.users, log.events / config.maxLength);
  const targetsInStep = within(log.events / 150, 256, 3200);
  // A model that has been trained is only nudged.
  const isNew = usage.counts === undefined;
  // Rare items gain from more passes, if a strong decay keeps them from being memorised.
  const isSparse = isNew && log.events < 30 * log.items;
  return {
    epochs: isSparse ? 80 : 40,
    maxSeconds: 900,
    patience: 0,
    batchSize: within(Math.round((targetsInStep * sequences) / log.events), 4, 512),
    learningRate: isNew ? 0.004 : 0.001,
    warmupSteps: isNew ? 100 : 10,
    schedule: 'linear',
    decayTo: 0,
    beta2: 0.98,
    weightDecay: isSparse ? 0.6 : 0.1,
    ...(log.items > 1000 && {
      loss: 'sampled-softmax',
      negatives: log.items > 10_000 ? 4096 : 768,
      sampling: 'popularity',
    }),
    crop: 'all',
    blend: true,
    validationUsers: within(Math.round(6e7 / log.items), 1000, 6500),
  };
}
