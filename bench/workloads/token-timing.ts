import { CausalLM } from 'longspan';
import { Decoder } from '../../dist/inference/decoder';
import type { TokenNetwork } from '../../dist/models/language';
import { awaitCalls, randomTokens } from '../measure';
import type { NodeContender, Workload } from '../workload';
import { decodingModel } from './decode';

/** One pass over a few new tokens, with the logits of each, and the rollback after it. */
export const verify: Workload = (quick) => {
  const [prompt, warmUp, runs] = quick ? [8, 1, 2] : [128, 4, 24];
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
      contenders: [1, 5, 9, 13, 16].map(pass),
    },
  ];
};

/** What a draft that is never right costs. experiments/pretrained/token-timing.ts times those that are. */
export const tokenTiming: Workload = (quick) => {
  const [prompt, maxTokens, runs] = quick ? [8, 4, 1] : [32, 96, 2];
  const contender = (name: string, draftOf?: (target: CausalLM) => CausalLM): NodeContender => ({
    name,
    async measure() {
      const target = decodingModel(quick);
      const [tokens, draft] = [randomTokens(prompt, target.vocabularySize), draftOf?.(target)];
      // Sampled, since any two models with random weights agree on repeating the last token.
      const write = (count: number) => target.generate(tokens, { maxTokens: count, temperature: 1, seed: 0, draft });
      await write(4);
      return { seconds: await awaitCalls(() => write(maxTokens), { warmUp: 0, runs }) };
    },
  });
  const shallow = ({ config, vocabularySize }: CausalLM) =>
    new CausalLM({ ...config, attention: 'dense', vocabularySize, layers: 2, seed: 1 });
  return [
    {
      title: `${maxTokens} tokens after ${prompt}, ${quick ? 'a tiny model' : "SmolLM2-135M's shape"}, random weights`,
      baselines: ['plain'],
      contenders: [contender('plain'), contender('a useless draft of 2 layers', shallow)],
    },
  ];
};
