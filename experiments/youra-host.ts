/**
 * Trains a small rotary model to answer bAbI's "Where is …?" from 256 tokens of facts and book sentences. The loss is
 * on the answers alone. It learns on bare facts first, where that is cheap.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/youra-host.ts FOLDER
 */
import { CausalLM, type TokenExample, Tokenizer, useBackend } from '../src';
import { Random } from '../src/data/random';
import { bookSentences, stories } from './youra-prompts';

const stages = [
  { length: 48, bookShare: 0, batchSize: 32, steps: 1200, learningRate: 0.003, decayTo: 0.5 },
  { length: 256, bookShare: 0.3, batchSize: 8, steps: 900, learningRate: 0.002, decayTo: 0.05 },
];

async function main(folder?: string): Promise<void> {
  if (!folder) throw new Error('Name a folder for the model: npx tsx experiments/youra-host.ts FOLDER');
  console.log(`backend ${await useBackend('auto')}, seed 1`);
  const [book, training] = [bookSentences('training'), stories('training')];
  const task = training.flatMap(({ facts, question }) => [...facts, question]);
  const tokenizer = Tokenizer.train([...book, ...task].join(' '), { vocabularySize: 1024, special: 'causal' });
  const encode = (text: string) => tokenizer.encode(` ${text}`, { special: false });
  const filler = book.map(encode).filter(({ length }) => length <= 96);
  const facts = [...new Set(training.flatMap((story) => story.facts))].map((fact) => {
    const words = fact.slice(0, -1).split(' ');
    return { ids: encode(fact), question: `Where is ${words[0]}?`, answer: encode(words[words.length - 1]) };
  });

  const random = new Random(1);
  /** Facts in random order. A person is asked for at most once after each move, so no answer gives away another. */
  function example(length: number, bookShare: number): TokenExample {
    const [tokens, scored]: number[][] = [[], []];
    const add = (ids: number[], mark = 0) => {
      tokens.push(...ids);
      scored.push(...ids.map(() => mark));
    };
    const unasked = new Map<string, number[]>();
    const ask = () => {
      const [question, answer] = [...unasked][random.below(unasked.size)];
      unasked.delete(question);
      add(encode(question));
      add(answer, 1);
    };
    while (tokens.length < length - 24 || unasked.size === 0) {
      const sentence = filler[random.below(filler.length)];
      const fact = facts[random.below(facts.length)];
      if (random.uniform() < bookShare && tokens.length + sentence.length < length - 24) add(sentence);
      else if (unasked.size > 1 && random.uniform() < 0.2) ask();
      else {
        add(fact.ids);
        unasked.set(fact.question, fact.answer);
      }
    }
    while (unasked.size > 0 && tokens.length + 6 <= length) ask();
    return { tokens: Int32Array.from(tokens), scored: Uint8Array.from(scored) };
  }

  const model = new CausalLM({ tokenizer, dim: 64, layers: 2, heads: 4, ffnDim: 128, maxLength: 256, seed: 1 });
  for (const { length, bookShare, steps, ...recipe } of stages) {
    const draw = (count: number) => Array.from({ length: count }, () => example(length, bookShare));
    await model.fit(draw(steps * recipe.batchSize), { ...recipe, epochs: 1, warmupSteps: 30, weightDecay: 0.01 });
    console.log(`length ${length}: ${(await model.evaluate(draw(100))).accuracy.toFixed(3)} of new answers`);
  }
  await model.save(folder);
}

void main(process.argv[2]);
