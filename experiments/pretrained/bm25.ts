/** The simplest rival to retrieval by attention: sentences ranked by the words that they share with the question. */
import MiniSearch from 'minisearch';
import { splitSentences } from '../../src/data/text/sentences';
import { takeBest } from '../../src/inference/youra';

/**
 * The best sentences of `text`, in their order, filling the budget as YOURA does.
 * @param count The number of tokens in a text.
 */
export function bestSentences(text: string, question: string, budget: number, count: (text: string) => number): string {
  let to = 0;
  const sentences = splitSentences(text).map((range, id) => {
    const [from, own] = [to, ` ${text.slice(...range)}`];
    to += count(own);
    return { id, text: own, from, to, score: 0 };
  });
  const index = new MiniSearch({ fields: ['text'], searchOptions: { bm25: { k: 1.2, b: 0.75, d: 0 } } });
  index.addAll(sentences);
  // Word by word, since MiniSearch multiplies a score by the number of words that match.
  for (const word of question.match(/\w+/g) ?? [])
    for (const { id, score } of index.search(word)) sentences[id].score += score;
  return takeBest(sentences, { budget })
    .map((sentence) => sentence.text)
    .join('');
}
