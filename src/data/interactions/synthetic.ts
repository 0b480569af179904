/**
 * A generated viewing log, for demonstrations and tests. Items are the parts of series, and each series has a topic.
 * A viewer mostly plays the next part, and otherwise starts a popular series, usually in one of two favourite topics.
 * Order therefore says much that popularity does not. Scores on this data say nothing about real data.
 */

import { integer, parseOptions } from '../options';
import { deriveSeed, Random } from '../random';
import * as v from '../valibot';
import { LogBuilder } from './builder';
import { Interactions } from './interactions';
import { withTitles } from './titles';

export interface SyntheticOptions {
  /** Default: 1,500. */
  users?: number;
  /** Default: 300. With very few users, some items never occur and are left out. */
  items?: number;
  /** Default: 1. */
  seed?: number;
}

const TOPICS = ['Space', 'Ocean', 'Mystery', 'Cooking', 'History', 'Wildlife', 'Music', 'Travel', 'Science', 'Sport'];
const ADJECTIVES = ['Silent', 'Golden', 'Hidden', 'Distant', 'Restless', 'Frozen', 'Crimson', 'Endless', 'Hollow'];
const NOUNS = ['Horizon', 'Harbour', 'Lantern', 'Compass', 'Orchard', 'Summit', 'Archive', 'Current'];

const PARTS = { min: 3, max: 8 };
const EVENTS = { min: 15, max: 60 };
const CHANCE_OF_NEXT_PART = 0.75;
const CHANCE_OF_STRAY_PICK = 0.08;
const FAVOURITE_TOPIC_WEIGHT = 15;
const POPULARITY_EXPONENT = 0.8;
const START = Date.UTC(2024, 0, 1);
const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;

/** The items `first` up to `end`. */
interface Series {
  first: number;
  end: number;
  topic: number;
  popularity: number;
}

/** Generates a log labelled 'synthetic', with times and titles. No user repeats an item. */
export function syntheticInteractions(options: SyntheticOptions = {}): Interactions {
  const entries = {
    users: v.optional(integer(), 1500),
    items: v.optional(integer(4), 300),
    seed: v.optional(integer(0), 1),
  };
  const { users, items, seed } = parseOptions('syntheticInteractions', entries, options);
  const series = drawSeries(items, new Random(deriveSeed(seed, 'series')));
  const builder = new LogBuilder();
  for (let user = 0; user < users; user++) {
    const random = new Random(deriveSeed(seed, 'user', user));
    let time = START + random.below(180) * DAY;
    for (const item of drawHistory(series, items, random)) {
      time += 30 * MINUTE + random.below((8 * DAY) / MINUTE) * MINUTE;
      builder.add(String(user + 1), String(item + 1), time);
    }
  }
  return new Interactions(withTitles(builder.finish('syntheticInteractions'), titlesOf(series)), 'synthetic');
}

function drawSeries(items: number, random: Random): Series[] {
  const series: Series[] = [];
  for (let first = 0; first < items; ) {
    const end = Math.min(items, first + PARTS.min + random.below(PARTS.max - PARTS.min + 1));
    const rank = series.length;
    series.push({ first, end, topic: rank % TOPICS.length, popularity: (rank + 1) ** -POPULARITY_EXPONENT });
    first = end;
  }
  return series;
}

function drawHistory(series: Series[], items: number, random: Random): Set<number> {
  // Someone who has seen most of a small catalogue leaves nothing to rank.
  const length = Math.min(EVENTS.min + random.below(EVENTS.max - EVENTS.min + 1), Math.max(3, items >> 1));
  const favourites = random.distinct(2, TOPICS.length);
  const weights = series.map((one) => one.popularity * (favourites.includes(one.topic) ? FAVOURITE_TOPIC_WEIGHT : 1));
  const seen = new Set<number>();
  while (seen.size < length) {
    if (random.uniform() < CHANCE_OF_STRAY_PICK) {
      seen.add(random.below(items));
      continue;
    }
    const chosen = drawWeighted(weights, random);
    let item = series[chosen].first;
    for (; item < series[chosen].end && seen.size < length; item++) {
      if (seen.has(item)) continue;
      seen.add(item);
      if (random.uniform() >= CHANCE_OF_NEXT_PART) break;
    }
    if (item === series[chosen].end) weights[chosen] = 0;
  }
  return seen;
}

function drawWeighted(weights: number[], random: Random): number {
  let remaining = random.uniform() * weights.reduce((sum, weight) => sum + weight);
  for (let i = 0; i < weights.length - 1; i++) {
    remaining -= weights[i];
    if (remaining < 0) return i;
  }
  return weights.length - 1;
}

function titlesOf(series: Series[]): Map<string, string> {
  const titles = new Map<string, string>();
  series.forEach(({ first, end, topic }, i) => {
    // The two list lengths share no factor, so every pair is used before any repeats.
    const round = Math.floor(i / (ADJECTIVES.length * NOUNS.length));
    const name = `${ADJECTIVES[i % ADJECTIVES.length]} ${NOUNS[i % NOUNS.length]}${round > 0 ? ` ${round + 1}` : ''}`;
    for (let item = first; item < end; item++) {
      titles.set(String(item + 1), `${name}, part ${item - first + 1} (${TOPICS[topic]})`);
    }
  });
  return titles;
}
