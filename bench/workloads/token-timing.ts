import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { CausalLM, type DraftOptions, loadModel, Tokenizer } from 'longspan';
import { Decoder } from '../../dist/inference/decoder';
import type { TokenNetwork } from '../../dist/models/language';
import { awaitCalls, Laps, median, randomTokens } from '../measure';
import type { NodeContender, Workload } from '../workload';
import { decodingModel } from './decode';

/** One pass over a few new tokens, with the logits of each, and the rollback after it. */
export const verify: Workload = (quick) => {
  const [prompt, warmUp, runs] = quick ? [8, 1, 2] : [128, 8, 40];
  const pass = (count: number): NodeContender => ({
    name: count === 1 ? '1 token' : `${count} tokens`,
    async measure() {
      const model = decodingModel(quick) as CausalLM & { network: TokenNetwork };
      const decoder = new Decoder(model.network, [0]);
      await decoder.next([randomTokens(prompt, model.vocabularySize)]);
      const tokens = randomTokens(count, model.vocabularySize);
      const check = async () => {
        await decoder.last([tokens], [count]);
        decoder.truncate([prompt]);
      };
      return { seconds: await awaitCalls(check, { warmUp, runs }) };
    },
  });
  return [
    {
      title: `one pass after a prompt of ${prompt}, ${quick ? 'a tiny model' : "SmolLM2-135M's shape"}, random weights`,
      baselines: ['1 token'],
      contenders: [1, 5].map(pass),
    },
  ];
};

const openings = ['Once upon a time', 'One day, a big dog', 'Tom and Sue were friends.', 'There was a little bird'];

/** The story model and a draft of experiments/token-timing.ts, or for a quick run two untrained models. */
async function open(name: 'target' | 'own' | 'shared', quick: boolean): Promise<CausalLM> {
  if (quick) {
    const tokenizer = name === 'own' ? Tokenizer.characters(openings) : Tokenizer.bytes();
    return new CausalLM({ tokenizer, dim: 16, layers: 1 });
  }
  const { LONGSPAN_DATA: data, LONGSPAN_DRAFTS: drafts } = process.env;
  if (!data || !drafts)
    throw new Error('Set LONGSPAN_DATA, and LONGSPAN_DRAFTS to the folder that experiments/token-timing.ts wrote.');
  return loadModel(name === 'target' ? join(data, 'hf-llama-story-656k') : join(drafts, name), { kind: 'CausalLM' });
}

/** More layers and wider feed-forward networks, all zeros: the same tokens, at the cost of a larger model. */
function padded(model: CausalLM, sizes: { layers: number; ffnDim: number }): CausalLM {
  const { config, tokenizer, stopTokens } = model;
  const large = new CausalLM({ ...config, ...sizes, attention: 'dense', tokenizer, stopTokens });
  for (const [name, variable] of large.weights) {
    const small = model.weights.get(name);
    const margins = variable.shape.map((size, axis): [number, number] => [0, size - (small?.shape[axis] ?? 0)]);
    tf.tidy(() => variable.assign(small ? tf.pad(small, margins) : tf.fill(variable.shape, 0)));
  }
  return large;
}

export const tokenTiming: Workload = (quick) => {
  const maxTokens = quick ? 4 : 64;
  const contender = (name: string, large: boolean, draftName?: 'own' | 'shared', rule?: DraftOptions['rule']) => ({
    name,
    async measure() {
      const story = await open('target', quick);
      const target = large ? padded(story, { layers: 30, ffnDim: quick ? 96 : 11520 }) : story;
      const draft = draftName && { model: await open(draftName, quick), rule };
      await target.generate(openings[0], { maxTokens: large ? 16 : 256, draft });
      const firsts: number[] = [];
      let [tokens, passes, later] = [0, 0, 0];
      for (const opening of openings) {
        const laps = new Laps();
        for await (const piece of target.stream(opening, { maxTokens, draft })) {
          if (piece.id !== undefined) laps.mark();
          else passes += piece.draft?.passes ?? laps.seconds.length;
        }
        firsts.push(laps.seconds[0]);
        later += laps.seconds.slice(1).reduce((a, b) => a + b, 0);
        tokens += laps.seconds.length;
      }
      const total = firsts.reduce((a, b) => a + b, later);
      const notes = {
        'Tokens per second': Math.round(tokens / total),
        'Tokens per pass': (tokens / passes).toFixed(2),
        'First token, ms': (1000 * median(firsts)).toFixed(1),
        'Between tokens, ms': ((1000 * later) / (tokens - firsts.length)).toFixed(2),
      };
      return { seconds: [total], notes };
    },
  });
  const work = `${maxTokens} greedy tokens after each of ${openings.length} prompts`;
  return [
    {
      title: `${work}, ${quick ? 'tiny models' : 'the 656K story model'}`,
      baselines: ['plain'],
      contenders: [
        contender('plain', false),
        contender('TokenTiming', false, 'own'),
        contender('TLI', false, 'own', 'tli'),
        contender('one vocabulary', false, 'shared', 'standard'),
      ],
    },
    {
      title: `${work}, the same target padded with zeros${quick ? '' : ' to 134M parameters'}`,
      baselines: ['plain'],
      contenders: [contender('plain', true), contender('TokenTiming', true, 'own')],
    },
  ];
};
