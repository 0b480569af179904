import { isDeepStrictEqual } from 'node:util';
import { maskingEntries, recommenderFitEntries } from '../../api/recommend/recommender';
import { BERT4Rec, Popularity, SASRec, type SplitOptions } from '../../index';
import { describeReading, describeSize, noteReading, readLog } from '../log';
import { warn } from '../output';
import type { Task } from './task';

type Model = SASRec | BERT4Rec;

const leaveOneOut = { type: 'leave-one-out' } as const;

/** `--split time` is short for `{ type: 'time' }`. */
export const toSplit = (given: unknown) =>
  (typeof given === 'string' ? { type: given } : given) as SplitOptions | undefined;

const trainedSplit = (model: Model) => (model.describe().files['items.json'] as { split?: SplitOptions }).split;

export const rec: Task<Model> = {
  kinds: ['SASRec', 'BERT4Rec'],
  modelKeys: [],
  fitKeys: Object.keys({ ...recommenderFitEntries, ...maskingEntries }),

  async read(run, isTraining) {
    const data = await readLog(run.file, run.data);
    noteReading(data);
    const { evalNegatives: negatives, k, includeSeen } = run.protocol;
    if (negatives !== undefined && !(Number.isInteger(negatives) && negatives > 0))
      throw new Error(`--eval-negatives must be a whole number of at least 1, but got ${negatives}.`);
    const protocol = { k, negatives, includeSeen };
    const popularity = (split: SplitOptions) => new Popularity(data, { split }).evaluate(data, protocol);
    const fingerprint = data.fingerprint();
    return {
      label: run.file === undefined ? 'the built-in synthetic log' : data.label,
      size: describeSize(data),
      reading: describeReading(data),
      fingerprint,
      create: async (kind, options) => new ({ SASRec, BERT4Rec })[kind]({ ...options, items: data.items }),

      async fit(model, options) {
        const split = toSplit(options.split) ?? (options.resume ? trainedSplit(model) : undefined) ?? leaveOneOut;
        if (split.type !== 'none') await popularity(split);
        return model.fit(data, { ...options, split });
      },

      async test(model, given) {
        const trained = trainedSplit(model) ?? leaveOneOut;
        const split = toSplit(given) ?? trained;
        if (split.type === 'none') return {};
        if (isTraining(fingerprint) && !isDeepStrictEqual(split, trained))
          warn(`The model was trained with another split (${trained.type}), so it may have seen these test items.`);
        return { test: await model.evaluate(data, { ...protocol, split }), popularity: await popularity(split) };
      },
    };
  },
};
