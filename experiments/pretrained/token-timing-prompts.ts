/** What experiments/pretrained/token-timing.ts asks for. The first of each list is for warming up, and is not scored. */
import { readFileSync } from 'node:fs';
import type { ChatMessage } from '../../src';
import { dataPath } from '../command';

const ask = (content: string): ChatMessage[] => [{ role: 'user', content }];
const storyAbout = (topic: string) => ask(`Write a simple story for a three-year-old about ${topic}.`);

/** No hero and no deed here is among those that a draft is tuned on. */
const topics = [
  'a dog who finds a ball',
  'a frog who wants to fly',
  'a grandmother who plants a tree',
  'a pig who gets stuck in the mud',
  'two sisters who go to the beach',
  'a squirrel who hides a nut',
  'a penguin who has a birthday',
  'a farmer who hears a strange noise',
  'a snail who wins a race',
];

const heroes = 'girl,boy,cat,bird,bear,rabbit,duck,mouse,fish,lion,robot,dragon,princess,horse,fox,monkey'.split(',');
const deeds = [
  'loses a toy',
  'learns to share',
  'makes a new friend',
  'is afraid of the dark',
  'bakes a cake',
  'goes to school',
  'helps a neighbor',
  'builds a house',
  'plays in the rain',
  'looks for treasure',
  'cannot sleep',
  'paints a picture',
];

/** The requests whose answers a draft is tuned on. */
export const lessons = heroes.flatMap((hero) => deeds.map((deed) => storyAbout(`a ${hero} who ${deed}`)));

const functions = [
  'def mean(values):\n    total = 0\n    for value in values:\n        total += value\n    return total / len(values)',
  'def count_words(path):\n    counts = {}\n    with open(path) as file:\n        for line in file:\n            for word in line.split():\n                counts[word] = counts.get(word, 0) + 1\n    return counts',
  'def binary_search(items, wanted):\n    low, high = 0, len(items)\n    while low < high:\n        middle = (low + high) // 2\n        if items[middle] < wanted:\n            low = middle + 1\n        else:\n            high = middle\n    return low',
  'def load_prices(rows):\n    prices = []\n    for row in rows:\n        name, amount = row.split(",")\n        if float(amount) > 0:\n            prices.append((name.strip(), float(amount)))\n    return sorted(prices)',
];
const edits = ['Add a docstring to', 'Add type hints to', 'Add comments to', 'Add error handling to'];

export function workloads(): Record<string, ChatMessage[][]> {
  const paragraphs = readFileSync(dataPath('wikitext-2/test.txt'), 'utf8')
    .split('\n')
    .filter((line) => line.length > 400 && line.length < 600 && !/<unk>|@/.test(line))
    .map((line) => line.trim().replace(/ ([,.;:)]|'s)/g, '$1'));
  return {
    stories: topics.map(storyAbout),
    code: functions.map((code, i) => ask(`${edits[i]} this function:\n\n\`\`\`python\n${code}\n\`\`\``)),
    summaries: paragraphs.slice(0, 4).map((text) => ask(`Summarize this text.\n\n${text}`)),
  };
}
