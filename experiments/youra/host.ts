/**
 * Trains a small rotary model to answer bAbI's "Where is …?" from 256 tokens of facts and book sentences. It learns on
 * bare facts first, where that is cheap. It is not trained to predict the book.
 *
 * On answers alone, a short run learns only to name a recent place. So the first layer sees about one fact at a time,
 * and on bare facts its own output is also trained to name the person at the end of each fact and question.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/youra/host.ts FOLDER
 */
import * as tf from '@tensorflow/tfjs';
import { CausalLM, Tokenizer, useBackend } from '../../src';
import { parseOptions } from '../../src/data/options';
import type { Random } from '../../src/data/random';
import type { Objective } from '../../src/training/objective';
import { type Example, predictionLoss, statesWithTargets } from '../../src/training/objectives/tokens';
import { fitEntries } from '../../src/training/options';
import { train } from '../../src/training/trainer';
import { bookSentences, stories } from './prompts';

const stages = [
  { length: 44, bookShare: 0, examples: 16, steps: 1600, learningRate: 0.003, decayTo: 0.5 },
  { length: 256, bookShare: 0.3, examples: 8, steps: 500, learningRate: 0.002, decayTo: 0.05 },
];
/** What an example keeps free for its last fact and questions. */
const reserved = 24;

async function main(folder?: string): Promise<void> {
  if (!folder) throw new Error('Name a folder for the model: npx tsx experiments/youra/host.ts FOLDER');
  console.log(`backend ${await useBackend('auto')}, seed 1`);
  const [book, training] = [bookSentences('training'), stories('training')];
  const task = training.flatMap(({ facts, question }) => [...facts, question]);
  const tokenizer = Tokenizer.train([...book, ...task].join(' '), { vocabularySize: 1024, special: 'causal' });
  const encode = (text: string) => tokenizer.encode(` ${text}`, { special: false });
  const filler = book.map(encode).filter(({ length }) => length <= 96);
  // The task's words are frequent enough to be one token each.
  const facts = [...new Set(training.flatMap((story) => story.facts))].map((fact) => ({
    ids: encode(fact),
    question: `Where is ${fact.split(' ')[0]}?`,
  }));

  /** Facts in random order. A person is asked for at most once after each move. */
  function example(length: number, bookShare: number, random: Random): Example & { people: Int32Array } {
    const [input, targets, people]: number[][] = [[], [], []];
    const add = (ids: number[], at = -1, person = -1, answer = -1) => {
      input.push(...ids);
      people.push(...ids.map((_, i) => (i === at ? person : -1)));
      targets.push(...ids.map((_, i) => (i === at ? answer : -1)));
    };
    const unasked = new Map<string, number>();
    const ask = () => {
      const [question, place] = [...unasked][random.below(unasked.size)];
      const ids = encode(question);
      unasked.delete(question);
      add(ids, ids.length - 1, ids[ids.length - 2], place);
    };
    while (input.length < length - reserved || unasked.size === 0) {
      const sentence = filler[random.below(filler.length)];
      const { ids, question } = facts[random.below(facts.length)];
      if (random.uniform() < bookShare && input.length + sentence.length < length - reserved) add(sentence);
      else if (unasked.size > 1 && random.uniform() < 0.25) ask();
      else {
        add(ids, ids.length - 2, ids[0]);
        unasked.set(question, ids[ids.length - 2]);
      }
    }
    while (unasked.size > 0) ask();
    return { input: Int32Array.from(input), targets: Int32Array.from(targets), people: Int32Array.from(people) };
  }

  const attention = [{ type: 'dense', window: 6 }, { type: 'dense' }] as const;
  const model = new CausalLM({
    tokenizer,
    attention,
    dim: 64,
    layers: 2,
    heads: 4,
    ffnDim: 128,
    maxLength: 256,
    scaleEmbeddings: true,
    seed: 1,
  });
  const { network } = model;
  for (const { length, bookShare, examples, steps, ...recipe } of stages) {
    const objective: Objective = {
      size: steps,
      fingerprint: `facts in ${length}`,
      loss(_, random) {
        const batch = Array.from({ length: examples }, () => example(length, bookShare, random));
        const { states, targets } = statesWithTargets(network.body, batch, {});
        const answers = predictionLoss(network.predict(states), targets, []);
        if (bookShare > 0) return answers;
        const named = batch.map(({ input, people }) => ({ input, targets: people }));
        const first = statesWithTargets(network.body, named, { layers: 1 });
        // The factor stands in for the final norm, which a pass that stops early lacks.
        const names = predictionLoss(network.predict(tf.mul(first.states, 5)), first.targets, []);
        return { sum: tf.add(answers.sum, names.sum), count: answers.count };
      },
    };
    const settings = { ...recipe, epochs: 1, batchSize: 1, warmupSteps: 30, schedule: 'cosine', beta2: 0.99, seed: 1 };
    await train(model, objective, parseOptions('stage', fitEntries, settings));
    const checks = stories('calibration').slice(0, 100);
    const prompts = checks.map((story) => ` ${[...story.facts, story.question].join(' ')}`);
    const replies = await model.generateBatch(prompts, { maxTokens: 1 });
    const right = replies.filter(({ text }, i) => text.trim() === checks[i].answer);
    console.log(`length ${length}: ${right.length} of ${checks.length} stories from the training file`);
  }
  await model.save(folder);
}

void main(process.argv[2]);
